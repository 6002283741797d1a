"""Total a table, and fit the plan's model to it."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cearegress.data.checks import as_term
from cearegress.data.from_formula import sample_from_formula
from cearegress.data.sample import Sample
from cearegress.evaluation import columns
from cearegress.evaluation.keys import COMPLIER, WEIGHTED
from cearegress.evaluation.options import model_class, model_keywords
from cearegress.evaluation.reshaping import unused_name
from cearegress.evaluation.study import Study, arm_label
from cearegress.models.repeated import RepeatedMeasuresCEModel
from cearegress.results.imputed_bootstrap import BatchAnalysis

SIDES = ("cost", "effect")


def terms(study: Study, side: str, baseline: bool = True) -> str:
    """The right of one equation: the plan's own formula, or its columns' names, quoted as text."""
    if own := columns.own_terms(study.plan):
        return own[side]
    names = study.plan.listed("analysis.covariates")
    if baseline and study.plan["analysis.baseline"]:
        names.append(study.baseline(side == "cost"))
    covariates = [as_term(name) for name in dict.fromkeys(names) if name is not None]
    if study.plan.model == WEIGHTED and covariates:
        return f"{as_term(study.arm)} * ({' + '.join(covariates)})"
    return " + ".join([as_term(study.treated), *covariates])


def adjusted_for(study: Study) -> list[str]:
    """The columns of the totalled table that the equations use, apart from the arm."""
    names: list[Any] = [
        *columns.named(study.plan, "analysis.covariates", columns.ABSORBED),
        *columns.in_formula(study.plan),
    ]
    if study.plan["analysis.baseline"] and "analysis.formula" not in study.plan:
        names += [study.baseline(True), study.baseline(False)]
    return [name for name in dict.fromkeys(names) if name not in (None, study.arm, study.treated)]


class Fitter(BatchAnalysis):
    """The analysis of one table. Workers can be sent it, to repeat it on resamples.

    ``numeric`` are columns that the imputation takes as categories, but the model as numbers.
    """

    def __init__(self, study: Study, numeric: Iterable[str] = ()) -> None:
        self._study, self._numeric = study, dict.fromkeys(numeric, float)
        self._building, self._fitting = model_keywords(study.plan)
        self._building |= {"treatment": study.treated, "control": study.arms[0]}
        if study.plan.model == COMPLIER:
            self._building["assigned"] = study.arm
        if study.plan.model == WEIGHTED:
            self._building["propensity"] = "~ " + " + ".join(map(as_term, adjusted_for(study)))
        if "treated" in self._building:
            self._building["treated"] = arm_label(self._building["treated"], study.data[study.arm])
        pairs = zip(SIDES, (study.cost, study.effect), strict=True)
        self._formulas = {side: f"{total} ~ {terms(study, side)}" for side, total in pairs}

    def __call__(self, table: pd.DataFrame) -> Any:
        study, building = self._study, dict(self._building)
        table = study.totalled(table.astype(self._numeric) if self._numeric else table)
        if study.plan.is_censored and study.plan.model != "copula":
            table, periods = self._with_periods(table)
            if periods and self._fitting.get("method") != "buckley-james":
                building |= {"periods": periods, "cuts": study.ends}
        model = model_class(study.plan).from_formula(self._formulas, table, **building)
        return model.fit(**self._fitting)

    def samples(self, tables: Sequence[pd.DataFrame]) -> list[Sample] | None:
        study, plan = self._study, self._study.plan
        # A formula's knots and centres, and other models' options, depend on each table.
        if (
            plan.model not in ("sur", "glm")
            or "analysis.formula" in plan
            or "absorb" in self._building
        ):
            return None
        stacked = pd.concat(tables, ignore_index=True).astype(self._numeric)
        keywords: dict[str, Any] = {
            key: self._building.get(key) for key in ("treatment", "control", "weights")
        }
        whole = sample_from_formula(
            self._formulas, study.totalled(stacked), missing="raise", **keywords
        )
        ends = np.cumsum([0, *map(len, tables)]).tolist()
        return [whole.part(slice(start, stop)) for start, stop in pairwise(ends)]

    def _with_periods(self, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, list[str]]]:
        """Each period's values, with which a censored patient's earlier periods still count."""
        periods, added = {}, dict[str, Any]()
        for side in SIDES:
            if (values := self._study.by_period(table, side == "cost")) is not None:
                names = (f"{side}_to_{end:g}" for end in self._study.ends)
                periods[side] = [unused_name(name, table.columns) for name in names]
                added |= dict(zip(periods[side], values.T, strict=True))
        return table.assign(**added), periods


def _visit_keywords(study: Study) -> dict[str, Any]:
    plan = study.plan
    return {
        "utilities": [part.column for part in study.parts if part.category is None],
        "costs": [part.column for part in study.parts if part.category is not None],
        "times": [0, *study.ends],
        "time_unit": plan["visits.unit"],
        "treatment": study.arm,
        "control": study.arms[0],
        "missing": "drop",
    }


def fit_visits(study: Study) -> Any:
    """The repeated-measures fit of a study that has one cost for each visit."""
    plan, (building, fitting) = study.plan, model_keywords(study.plan)
    first = study.counted(True)[0]
    # A price falls at the start, but this model discounts a period's cost from its end.
    priced = study.data[first.column] + study.price(study.data) / study.factor(first.end)
    return RepeatedMeasuresCEModel.from_formula(
        {side: f"~ {terms(study, side, baseline=False)}" for side in SIDES},
        study.data.assign(**{first.column: priced}),
        discount_rate=plan["analysis.discount_rate"],
        timing=plan["analysis.timing"],
        **_visit_keywords(study),
        **building,
    ).fit(**fitting)


def imputing_model(study: Study) -> RepeatedMeasuresCEModel:
    """The repeated-measures model that fills such a study's gaps, with its subgroups in it."""
    plan, arm = study.plan, as_term(study.arm)
    visits = {part.column for part in study.parts}
    further = [as_term(name) for name in study.traits() if name not in visits]
    for name in (name for name in plan.listed("analysis.subgroups") if name not in visits):
        term = as_term(name) if name in plan["analysis.cuts"] else f"C({as_term(name)})"
        further = [*(own for own in further if own != as_term(name)), f"{arm} * {term}"]
    return RepeatedMeasuresCEModel.from_formula(
        "~ " + " + ".join([arm, *further]),
        study.data,
        death=study.death,
        weights=plan["data.weights"],
        **_visit_keywords(study),
    )
