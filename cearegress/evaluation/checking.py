"""Check a whole plan against its files, and prepare each analysis's patients."""

from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing, suggestion
from cearegress._arrays import Array
from cearegress.data.columns import MOST_CODES, is_missing
from cearegress.evaluation import columns
from cearegress.evaluation.contradictions import check_plan
from cearegress.evaluation.files import Files
from cearegress.evaluation.keys import COMPLETE_CASE, IMPUTE
from cearegress.evaluation.plan import Plan, Source, base_plan, scenario_plan
from cearegress.evaluation.problems import Path, Problems, as_path
from cearegress.evaluation.reshaping import visit_labels, wide_table
from cearegress.evaluation.study import Prices, Study, arm_label, arms_in
from cearegress.exceptions import DataError
from cearegress.inference.intervals import BOOTSTRAP_METHODS
from cearegress.io.lookup import get_column
from cearegress.prepare.eq5d import eq5d
from cearegress.prepare.resources import arm_named, prices_of, unit_cost_table
from cearegress.results.descriptive import MOST_LEVELS, baseline_table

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
        _check_study(study, problems)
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


def _check_study(study: Study, problems: Problems) -> None:
    """What can only be told from the wide table."""
    plan, data = study.plan, study.data
    known = [*data.columns, study.baseline_cost, study.baseline_effect]
    later = {part.column for part in study.parts if not part.is_baseline}
    for name in columns.in_formula(plan):
        if name not in known:
            problems.add(
                "analysis.formula", f"There is no column {name!r}.{suggestion(name, known)}"
            )
    for key in ("analysis.covariates", "analysis.subgroups", "analysis.formula"):
        names = columns.in_formula(plan) if key == "analysis.formula" else plan.listed(key)
        for name in (name for name in names if name in later or name == study.death):
            problems.add(
                key, f"{name!r} is an outcome, so the arms cannot be compared at equal values."
            )
    if "analysis.formula" in plan and study.arm not in columns.in_formula(plan):
        problems.add("analysis.formula", f"It lacks the arm. Add {study.arm!r} to its terms.")
    adjusts = plan.states("analysis.baseline") and plan["analysis.baseline"]
    if adjusts and not (study.baseline(True) or study.baseline(False)):
        problems.add("analysis.baseline", "No outcome has a baseline value. Leave it out.")
    for name in plan.listed("analysis.subgroups"):
        is_number = pd.api.types.is_numeric_dtype(data[name].dtype)
        count, most = data[name].nunique(), MOST_CODES if is_number else MOST_LEVELS
        if name not in plan["analysis.cuts"] and not 2 <= count <= most:
            advice = f"Cut it, as in cuts = {{ {name} = [...] }}." * (is_number and count > 1)
            problems.add("analysis.subgroups", f"{name!r} has {count:,} different values. {advice}")
    for name, levels in plan["levels"].items():
        for value in (v for v in levels if name in data and arm_named(v, data[name]) is None):
            held = listing(data[name].dropna().unique())
            problems.add(("levels", name, value), f"The column has no such value. It has {held}.")
    for name in plan.listed("report.characteristics"):
        with problems.under("report.characteristics"):
            baseline_table(data, [name], treatment=study.arm, control=study.arms[0])
    _check_gaps(study, problems)


def has_gaps(study: Study, costs: bool) -> bool:
    """Whether a living patient lacks a follow-up value of the cost, or of the effect."""
    return any(np.isnan(study.values(study.data, part)).any() for part in study.counted(costs))


def _check_gaps(study: Study, problems: Problems) -> None:
    plan = study.plan
    for side in ("cost", "effect"):
        keys = [f"analysis.shift.{side}", f"analysis.scale.{side}"]
        keys += ["tipping_point"] * (plan["tipping_point.outcome"] == side)
        for key in (key for key in keys if key in plan and not has_gaps(study, side == "cost")):
            problems.add(key, f"No {side} is missing, so there are no imputed values to change.")
    for part in study.parts:
        if is_missing(study.data[part.column]).all():
            problems.add(
                ("costs", part.category) if part.category else "effect",
                f"{part.column!r} is empty for everybody. If costs were not recorded at that "
                "visit, give the category the times at which they were.",
            )
    pooled = plan.route != COMPLETE_CASE and (has_gaps(study, True) or has_gaps(study, False))
    method = plan["analysis.interval"]
    if pooled and plan.route == IMPUTE and method in ("profile", *BOOTSTRAP_METHODS[1:]):
        problems.add("analysis.interval", 'Imputed data have "small-sample" or "percentile" ones.')
