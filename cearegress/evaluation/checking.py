"""Check a whole plan against its files, and prepare each analysis's patients."""

from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing, suggestion
from cearegress._arrays import Array
from cearegress.evaluation import columns
from cearegress.evaluation.contradictions import check_plan
from cearegress.evaluation.files import Files
from cearegress.evaluation.plan import Plan, Source, base_plan, scenario_plan
from cearegress.evaluation.problems import Path, Problems, as_path
from cearegress.evaluation.reshaping import visit_labels, wide_table
from cearegress.evaluation.study import Prices, Study, arm_label, arms_in
from cearegress.evaluation.value_checks import check_study
from cearegress.exceptions import DataError
from cearegress.io.lookup import get_column
from cearegress.prepare.eq5d import eq5d
from cearegress.prepare.resources import prices_of, unit_cost_table

_OTHER_COLUMNS = ("data.id", "data.visit", "analysis.categories", "report.characteristics")


def checked_studies(source: Source, files: Files) -> list[Study]:
    """The base case and each scenario, or a `PlanError` with all that is wrong with them."""
    problems, scenarios = Problems(), source.tables.get("scenarios", {})
    base = base_plan(source, problems)
    studies = [_study(base, files, problems)]
    if not hasattr(scenarios, "items"):
        problems.add(
            "scenarios", 'Give each a table with its name, as in [scenarios."Unadjusted"].'
        )
        scenarios = {}
    for name, given in scenarios.items():
        problems.prefix = ("scenarios", str(name))
        if plan := scenario_plan(base, str(name), given, problems):
            studies.append(_study(plan, files, problems))
    problems.raise_any()
    return [study for study in studies if study is not None]


def _study(plan: Plan, files: Files, problems: Problems) -> Study | None:
    check_plan(plan, problems)
    data = value_set = None
    with problems.under("data.read" if "data.read" in plan else "data.file"):
        if (data := files.patients(plan, not problems.prefix)) is None:
            problems.lacks("data.file", "Name the file of patients.")
    if "effect.eq5d" in plan and "effect.value_set" in plan:
        with problems.under("effect.value_set"):
            if isinstance(value_set := files.value_set(plan), str):
                eq5d(11111, value_set=value_set)
    if data is None:
        return None
    _check_columns(plan, data, problems)
    prices = _check_arms(plan, data, files, problems)
    # The values are only read once it is clear what each column means.
    if problems:
        return None
    with problems.under("data"):
        study = Study(plan, *wide_table(plan, data, value_set), prices)
        study.totalled(study.data)
        check_study(study, problems)
        return study
    return None


def _check_columns(plan: Plan, data: pd.DataFrame, problems: Problems) -> None:
    used = [*columns.measured(plan), *columns.totals(plan)]
    keys = (*columns.DESIGN, *columns.TRAITS, *_OTHER_COLUMNS)
    used += [(as_path(key), name) for key in keys for name in plan.listed(key)]
    used += [(("levels", name), name) for name in plan["levels"]]
    for key, name in used:
        if name not in data.columns:
            advice = suggestion(name, data.columns) or f" It has {listing(data.columns, 20)}."
            problems.add(key, f"The data have no column {name!r}.{advice}")
            continue
        with problems.under(key):
            get_column(data, name)
    items = [
        item for table in columns.outcome_tables(plan) for item in columns.items_of(plan, table)
    ]
    for name in (name for name in plan["labels"] if name not in (*data.columns, *items)):
        problems.add(("labels", name), f"There is no such column.{suggestion(name, data.columns)}")
    with problems.under("analysis.formula"):
        columns.in_formula(plan)
    if plan["data.visit"] in data.columns and "visits.times" in plan:
        with problems.under("visits.values"):
            if not problems.follows("visits.values"):
                visit_labels(plan, data)
    id = plan["data.id"]
    if id in data.columns and not plan.is_long and data[id].dropna().duplicated().any():
        problems.lacks("data.visit", f"Values of {id!r} repeat, so name the column of visits.")


def _check_arms(plan: Plan, data: pd.DataFrame, files: Files, problems: Problems) -> Prices:
    """Check every key that names an arm, and find each arm's prices."""
    arms: tuple[Any, ...] = ()
    prices: dict[tuple[str, Any], Array] = {}
    if plan["data.arm"] in data.columns and not problems.follows("data.control"):
        with problems.under("data.control"):
            arms = arms_in(plan, data)
    if not arms:
        return {}
    column = data[plan["data.arm"]]
    changes = [
        ("analysis", kind, side) for kind in ("shift", "scale") for side in ("cost", "effect")
    ]
    for key in (*(key for key in changes if hasattr(plan[key], "keys")), ("tipping_point", "arms")):
        for name in plan.listed(key):
            with problems.under(key):
                arm_label(name, column)
    dated = False
    for name in plan["costs"]:
        if (key := ("costs", name, "by_arm")) in plan:
            with problems.under(key):
                prices[name, None] = _by_arm(plan[key], column, arms)
        if (key := ("costs", name, "unit_costs")) in plan:
            with problems.under(key):
                given = files.table(plan[key])
                dated |= (has_years := "year" in getattr(given, "columns", ()))
                index = plan["analysis.price_index"] if has_years else None
                table = unit_cost_table(given, plan["analysis.price_year"], index)
                prices |= _unit_costs(plan, key, table, column, arms, problems)
    if "analysis.price_index" in plan and not dated and not problems:
        problems.add("analysis.price_index", "No unit costs have a column 'year' for it to adjust.")
    return prices


def _by_arm(given: Any, column: pd.Series, arms: tuple[Any, ...]) -> Array:
    prices = {arm_label(name, column): price for name, price in given.items()}
    if len(prices) < len(given):
        raise DataError(f"Two of {listing(given)} are the same arm. Name each arm in one way.")
    if lacking := [arm for arm in arms if arm not in prices]:
        raise DataError(f"Arm {listing(lacking)} has no price. Give one, even if it is 0.")
    return np.array([prices[arm] for arm in arms], dtype=float)


def _unit_costs(
    plan: Plan, key: Path, table: pd.DataFrame, column: pd.Series, arms: Any, problems: Problems
) -> dict[tuple[str, Any], Array]:
    prices, rows = {}, [np.flatnonzero(column.isin([arm]))[0] for arm in arms]
    for item in columns.items_of(plan, key[:-1]):
        with problems.under(key):
            prices[key[1], item] = prices_of(item, table, column, len(column))[rows]
    if plan.states(".".join(key)) and problems.prefix and isinstance(plan[key], dict):
        items = columns.items_of(plan, key[:-1])
        for item in (
            item for item in plan.stated["costs"][key[1]]["unit_costs"] if item not in items
        ):
            problems.add(key, f"{item!r} is not among its quantities.{suggestion(item, items)}")
    return prices
