"""The keywords with which a plan builds and fits its model."""

import inspect
from collections.abc import Callable
from typing import Any

from cearegress._arguments import as_list
from cearegress.data.checks import as_term
from cearegress.evaluation.keys import REPEATED
from cearegress.evaluation.plan import Plan
from cearegress.models.registry import BUILT_IN
from cearegress.models.repeated import RepeatedMeasuresCEModel
from cearegress.models.repeated.rules import MAR

# Other keys of the plan decide these.
_SET_BY_PLAN = {
    *("self", "formula", "data", "treatment", "control", "subset", "missing", "weights"),
    *("time", "event", "horizon", "strata", "periods", "cuts", "observed", "centre"),
    *("utilities", "costs", "times", "time_unit", "discount_rate", "timing", "death"),
    *("cov_kwds", "rng", "n_jobs", "prior", "propensity", "censoring", "assigned"),
}


def _keywords(function: Callable[..., Any]) -> set[str]:
    return {*inspect.signature(function).parameters}


def imputes_from_visits(plan: Plan) -> bool:
    """Whether the repeated-measures model fills the gaps, and another model gives the results."""
    return plan.route == REPEATED and ("data.death" in plan or plan["analysis.rule"] != MAR)


def fits_visits(plan: Plan) -> bool:
    """Whether the results are those of the repeated-measures model itself."""
    return plan.route == REPEATED and not imputes_from_visits(plan)


def model_class(plan: Plan) -> Any:
    return RepeatedMeasuresCEModel if fits_visits(plan) else BUILT_IN[plan.model].model


def option_names(plan: Plan) -> list[str]:
    """What analysis.options may hold."""
    model = model_class(plan)
    return sorted((_keywords(model.from_formula) | _keywords(model.fit)) - _SET_BY_PLAN)


def model_keywords(plan: Plan) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options, weights, clusters and seed, split between ``from_formula`` and ``fit``."""
    model, given = model_class(plan), dict(plan["analysis.options"])
    if "data.weights" in plan:
        given["weights"] = plan["data.weights"]
    if "data.cluster" in plan and plan.is_frequentist:
        given |= {"cov_type": "cluster", "cov_kwds": {"groups": plan["data.cluster"]}}
    elif "data.cluster" in plan:
        given["centre"] = plan["data.cluster"]
    if plan.is_censored:
        given |= {**plan["censoring"], "horizon": plan.horizon}
        if names := as_list(given.pop("covariates", ())):
            given["censoring"] = "~ " + " + ".join(map(as_term, names))
    if "rng" in (fitting := _keywords(model.fit)):
        given["rng"] = plan["analysis.seed"]
    return (
        {key: value for key, value in given.items() if key not in fitting},
        {key: value for key, value in given.items() if key in fitting},
    )
