"""What is wrong with a plan, or doubtful, given the values in its wide table."""

import re

import numpy as np
import pandas as pd

from cearegress._arguments import listing, suggestion
from cearegress.data.columns import MOST_CODES, as_labels, is_missing, levels_of
from cearegress.data.plausible import missing_code_notes
from cearegress.evaluation import columns, completing
from cearegress.evaluation.fitting import adjusted_for
from cearegress.evaluation.guessing import DEATH
from cearegress.evaluation.keys import COMPLETE_CASE, IMPUTE, WEIGHTED
from cearegress.evaluation.options import fits_visits
from cearegress.evaluation.problems import Problems
from cearegress.evaluation.study import Study
from cearegress.exceptions import DesignWarning, MissingDataWarning, warn
from cearegress.inference.intervals import BOOTSTRAP_METHODS
from cearegress.prepare.resources import arm_named
from cearegress.prepare.visits import IMPOSSIBLE_UTILITY
from cearegress.results.descriptive import MOST_LEVELS, baseline_table


def check_study(study: Study, problems: Problems) -> None:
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
    if "analysis.formula" in plan and study.treated not in columns.in_formula(plan):
        problems.add("analysis.formula", f"It lacks the arm. Add {study.treated!r} to its terms.")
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
    for check in (_check_gaps, _check_costs, _check_design, _check_deaths, _check_imputation):
        check(study, problems)


def _check_gaps(study: Study, problems: Problems) -> None:
    plan = study.plan
    for side in ("cost", "effect"):
        keys = [f"analysis.shift.{side}", f"analysis.scale.{side}"]
        keys += ["tipping_point"] * (plan["tipping_point.outcome"] == side)
        for key in (key for key in keys if key in plan and not study.has_gaps(side == "cost")):
            problems.add(key, f"No {side} is missing, so there are no imputed values to change.")
    for part in study.parts:
        if is_missing(study.data[part.column]).all():
            problems.add(
                ("costs", part.category) if part.category else "effect",
                f"{part.column!r} is empty for everybody. If costs were not recorded at that "
                "visit, give the category the times at which they were.",
            )
    pooled = plan.route != COMPLETE_CASE and (study.has_gaps(True) or study.has_gaps(False))
    method = plan["analysis.interval"]
    if pooled and plan.route == IMPUTE and method in ("profile", *BOOTSTRAP_METHODS[1:]):
        problems.add("analysis.interval", 'Imputed data have "small-sample" or "percentile" ones.')


def _check_costs(study: Study, problems: Problems) -> None:
    """Look for codes among costs, and for a treatment's cost among the baseline's."""
    data = study.data
    for part in study.parts:
        if part.category is not None and part.item is None:
            missing_code_notes(part.column, study.values(data, part))
    for name in study.plan["costs"]:
        first = pd.Series(
            study.amount(data, (p for p in study.baselines(True) if p.category == name))
        )
        later = study.amount(data, (p for p in study.counted(True) if p.category == name))
        by_arm = (
            first.groupby(as_labels(data[study.arm]).codes)
            .agg(["mean", "std"])
            .drop(-1, errors="ignore")
        )
        advice = "Baseline costs are adjusted for, and not counted. Move a cost of the treatment "
        advice += "to the first period, or give it as by_arm."
        gap, spread = np.ptp(by_arm["mean"].to_numpy()), by_arm["std"].max()
        if np.nan_to_num(first).any() and not np.nan_to_num(later).any():
            problems.add(("costs", name), f"It has costs only at baseline. {advice}")
        elif gap > spread and study.plan.model != WEIGHTED and len(data) > 20 * len(by_arm):
            warn(f"The baseline costs of {name!r} differ greatly by arm. {advice}", DesignWarning)


def _check_design(study: Study, problems: Problems) -> None:
    plan, data = study.plan, study.data
    for key in ("data.weights", "data.cluster", "data.received"):
        if key in plan and (absent := is_missing(data[plan[key]]).sum()):
            problems.add(key, f"{plan[key]!r} is missing for {absent:,} patients. Fill it in.")
    if {*(received := levels_of(as_labels(data[study.treated])))} != {*study.arms}:
        problems.add("data.received", f"It holds {listing(received)}. Give it the arms' labels.")
    if plan.model == WEIGHTED and not adjusted_for(study):
        problems.lacks("analysis.covariates", "Name the confounders, by which to weight patients.")
    if plan.route == COMPLETE_CASE or fits_visits(plan):
        used = _analysed(study) | fits_visits(plan)
        for name in plan.listed("analysis.subgroups") if plan.states("analysis.subgroups") else ():
            if name not in adjusted_for(study) and (
                absent := (is_missing(data[name]) & used).sum()
            ):
                problems.add(
                    "analysis.subgroups",
                    f"{name!r} is missing for {absent:,} patients. Impute it, or make it a "
                    "covariate too, so that they are left out.",
                )
    by_period = plan.is_censored and plan.model != "copula"
    for part in (*study.counted(False), *study.counted(True)) if by_period else ():
        gaps = np.isnan(study.values(data, part)) & ~study.censored_before(part.end)
        if gaps.any() and not part.is_total:
            problems.add(
                "censoring",
                f"{part.column!r} is missing for {gaps.sum():,} patients who were still followed. "
                "Fill those in, or censor each such patient at their last complete visit.",
            )


def _analysed(study: Study) -> np.ndarray:
    """Who is a complete case."""
    used = [study.cost, study.effect, *adjusted_for(study)]
    return study.totalled(study.data).filter(items=used).notna().all(axis=1).to_numpy()


def _check_deaths(study: Study, problems: Problems) -> None:
    plan, data = study.plan, study.data
    if study.death is None and (study.has_gaps(True) or study.has_gaps(False)):
        named = (name for name in data if re.fullmatch(DEATH, str(name), re.IGNORECASE))
        if unused := [n for n in named if data[n].nunique() and n not in study.traits()]:
            warn(
                f"The plan does not use {listing(unused)}, so every patient is taken to be alive "
                "throughout. If some died, give data.death, or a [censoring] table.",
                DesignWarning,
            )
    if "data.death" in plan and plan.route == COMPLETE_CASE:
        died, kept = study.died_by(plan.horizon or np.inf), _analysed(study)
        if died.any() and 2 * kept[died].sum() * (~died).sum() < kept[~died].sum() * died.sum():
            warn(
                f"Only {kept[died].sum():,} of the {died.sum():,} patients who died are complete "
                "cases, so the results are mostly those of survivors. Give the costs of the period "
                "of each death, or impute them.",
                MissingDataWarning,
            )


def _check_imputation(study: Study, problems: Problems) -> None:
    plan = study.plan
    if plan.route != IMPUTE or problems:
        return
    with problems.under("analysis.missing"):
        completing.check_chained(study)
    lowest = min(study.data[part.column].min() for part in study.counted(False))
    keys = [
        "analysis.shift.effect",
        *["tipping_point.shift"] * (plan["tipping_point.outcome"] == "effect"),
    ]
    for key in (key for key in keys if key in plan and plan.has_utilities):
        given = plan[key].values() if hasattr(plan[key], "values") else plan.listed(key)
        if lowest + min(given, default=0) <= IMPOSSIBLE_UTILITY:
            problems.add(key, "It could take a utility below that of any health state. Reduce it.")
