"""The tables of a paper, as unrounded numbers."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.data.columns import as_labels
from cearegress.evaluation import columns
from cearegress.evaluation.fitting import adjusted_for
from cearegress.evaluation.keys import COMPLETE_CASE, COMPLIER, IMPUTE, REPEATED, WEIGHTED
from cearegress.evaluation.running import Analysis
from cearegress.evaluation.study import Study
from cearegress.inference.intervals import SMALL_SAMPLE, WALD_METHODS
from cearegress.models.by_arm import arm_table
from cearegress.prepare.imputation import missingness
from cearegress.results.descriptive import MOST_LEVELS, baseline_table, intracluster_correlation
from cearegress.results.post_estimation import linear_twin

TOTAL, ALL = "(total)", "(all)"
Variables = Callable[[pd.DataFrame], dict[Hashable, Array]]


def descriptive_tables(base: Analysis) -> Iterator[tuple[str, pd.DataFrame]]:
    """Those that describe the base case's patients, where the plan gives them a meaning."""
    study, plan = base.study, base.plan
    if names := characteristics(study):
        table = study.totalled(study.data)
        coded = (n for n in plan.listed("analysis.subgroups") if n not in plan["analysis.cuts"])
        table = table.assign(
            **{n: as_labels(table[n]) for n in (*coded, *plan["levels"]) if n in names}
        )
        yield "baseline", baseline_table(table, names, treatment=study.arm, control=study.arms[0])
    if plan.model == WEIGHTED:
        fits = getattr(base.results, "results", [base.results])
        for name in ("balance", "overlap"):
            own = [getattr(fit, name)().select_dtypes("number") for fit in fits]
            yield name, sum(own[1:], own[0]) / len(own)
    yield "completeness", completeness(study)
    if priced := {key: own for key, own in study.prices.items() if key[1] is not None}:
        index = pd.MultiIndex.from_tuples([*priced], names=["category", "item"])
        prices = [own * plan["costs", name, "multiplier"] for (name, _), own in priced.items()]
        arms = pd.Index(study.arms, name="arm")
        yield "unit_costs", pd.DataFrame(prices, index=index, columns=arms)
        yield "resource_use", _by_arm(base, lambda table: _resource_use(study, table), True)
    yield "costs", _by_arm(base, lambda table: _categories(study, table), True)
    if plan.has_utilities:
        table = _by_arm(base, lambda table: _utilities(study, table), False)
        yield "utilities", table.rename_axis(["time", "arm"])
    yield "effect", _by_arm(base, lambda table: {TOTAL: study.total_effect(table)}, True)
    if "data.cluster" in plan:
        yield "intracluster", _intracluster(base)


def characteristics(study: Study) -> list[str]:
    """The baseline table's rows: those chosen, or else all that the analysis uses."""
    plan = study.plan
    names = plan.listed("report.characteristics")
    if "report.characteristics" not in plan:
        used = [
            *adjusted_for(study),
            *columns.named(plan, "analysis.subgroups", "analysis.auxiliary"),
        ]
        names = [name for name in used if name in study.data and _can_be_shown(study.data[name])]
    baselines = [name for name in map(study.baseline, (False, True)) if name is not None]
    return [*dict.fromkeys(name for name in names if name not in baselines), *baselines]


def _can_be_shown(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column.dtype) or column.nunique() <= MOST_LEVELS


def completeness(study: Study) -> pd.DataFrame:
    """By outcome, time and arm, how many values are missing. Those after a death are not."""
    data, known, ends = study.data, {}, {}
    for side in ("effect", "cost"):
        parts = [*study.baselines(side == "cost"), *study.counted(side == "cost")]
        for end in sorted({part.end for part in parts}):
            own = [part for part in parts if part.end == end]
            key = side, TOTAL if any(part.is_total for part in own) else end
            values = study.amount(data, own, discounted=False)
            known[key], ends[key] = np.where(study.censored_before(end), np.nan, values), end
    known[ALL, ALL], ends[ALL, ALL] = np.sum([*known.values()], axis=0), max(ends.values())
    frame = pd.DataFrame(dict(enumerate(known.values()))).assign(arm=data[study.arm].array)
    counts, rows = missingness(frame, treatment="arm"), {}
    for place, key in enumerate(known):
        for arm in study.arms:
            dead = (study.died_by(ends[key]) & frame["arm"].isin([arm])).sum()
            rows[*key, arm] = {**counts.loc[arm].iloc[place], "died": dead}
    table = pd.DataFrame(rows.values()).astype({"n": int, "missing": int})
    levels = (pd.Index(level, dtype=object) for level in zip(*rows, strict=True))
    return table.set_axis(pd.MultiIndex.from_arrays([*levels], names=["outcome", "time", "arm"]))


def _resource_use(study: Study, table: pd.DataFrame) -> dict[Hashable, Array]:
    used: dict[Hashable, Any] = {}
    for part in study.counted(True):
        if part.item is not None:
            used[part.item] = used.get(part.item, 0.0) + study.values(table, part)
    return used


def _categories(study: Study, table: pd.DataFrame) -> dict[Hashable, Array]:
    costs = {name: study.total_cost(table, name) for name in study.plan["costs"]}
    return {**costs, TOTAL: np.sum([*costs.values()], axis=0)}


def _utilities(study: Study, table: pd.DataFrame) -> dict[Hashable, Array]:
    parts = [*study.baselines(False), *study.counted(False)]
    if not study.plan.is_censored:
        return {part.end: study.values(table, part) for part in parts}
    # All deaths in follow-up are seen, but only some survivors, so zeros would be over-counted.
    unseen = {part: study.censored_before(part.end) | study.died_by(part.end) for part in parts}
    return {p.end: np.where(unseen[p], np.nan, study.values(table, p)) for p in parts}


def _sources(base: Analysis, totals: bool) -> list[pd.DataFrame]:
    """The tables to describe. Complete cases' totals are those of the patients analysed."""
    study, plan = base.study, base.plan
    if base.completed and (plan.route == IMPUTE or not totals):
        return base.completed
    if totals and plan.route == COMPLETE_CASE and not plan.is_censored:
        used = [study.cost, study.effect, *adjusted_for(study)]
        used += columns.named(plan, "data.cluster", "data.weights", "data.received")
        return [study.data[study.totalled(study.data)[used].notna().all(axis=1).to_numpy()]]
    return [study.data]


def _by_arm(base: Analysis, variables: Variables, totals: bool) -> pd.DataFrame:
    """`arm_table` of derived variables, in the base case's design."""
    study, plan = base.study, base.plan
    roles = {"treatment": "data.arm", "cluster": "data.cluster", "weights": "data.weights"}
    keywords: dict[str, Any] = {"control": study.arms[0], "alpha": plan["analysis.alpha"]}
    keywords["method"] = "wald" if base.direct_method in WALD_METHODS else SMALL_SAMPLE
    if totals and plan.is_censored:
        roles |= {"time": "censoring.time", "event": "censoring.event"}
        keywords["horizon"] = plan.horizon
    roles = {role: plan[key] for role, key in roles.items() if key in plan}
    # Under its key, no role can clash with the name of a category or an item.
    keywords |= {role: ("role", role) for role in roles}
    tables, names = [], []
    for table in _sources(base, totals):
        names = [*(own := variables(table))]
        own |= {("role", role): table[name].array for role, name in roles.items()}
        labels = pd.Index([*own], dtype=object, tupleize_cols=False)
        tables.append(pd.DataFrame(dict(enumerate(own.values()))).set_axis(labels, axis=1))
    return arm_table(tables, names, **keywords)


def _intracluster(base: Analysis) -> pd.DataFrame:
    study, tables = base.study, []
    lost = study.censored_before(base.plan.horizon or 0)
    for table in _sources(base, True):
        own = {"cost": study.total_cost(table), "effect": study.total_effect(table)}
        roles = {"arm": table[study.arm].array, "cluster": table[base.plan["data.cluster"]].array}
        frame = pd.DataFrame(own | roles)
        tables.append(frame[~lost] if lost.any() else frame)
    return intracluster_correlation(tables, ["cost", "effect"], treatment="arm", cluster="cluster")


def raw_means(base: Analysis, tables: Mapping[str, pd.DataFrame]) -> Array | None:
    """Each arm's unadjusted cost and effect, where they are of the same patients as the results."""
    if base.plan.route == REPEATED or base.plan.is_censored or base.plan.model == COMPLIER:
        return None
    totals = (tables[name]["mean"].iloc[-len(base.study.arms) :] for name in ("costs", "effect"))
    return np.column_stack([*totals])


def break_even(base: Analysis) -> pd.DataFrame:
    """The price of each arm at which it would break even, given the prices that the plan has."""
    study, plan = base.study, base.plan
    one_each = pd.DataFrame({study.treated: pd.Series(study.arms, dtype=object)})
    prices = dict(zip(study.arms, study.price(one_each).tolist(), strict=True))
    method = base.method and linear_twin(base.method)
    return base.results.break_even_price(
        plan.wtp, prices, method=method, alpha=plan["analysis.alpha"]
    )
