"""Run each analysis of a plan: impute, fit, bootstrap, subgroups and tipping point."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cearegress.evaluation import completing
from cearegress.evaluation.completing import Imputation
from cearegress.evaluation.fitting import Fitter, fit_visits
from cearegress.evaluation.keys import IMPUTE, REPEATED
from cearegress.evaluation.options import fits_visits, imputes_from_visits
from cearegress.evaluation.plan import BASE_CASE, Plan
from cearegress.evaluation.problems import in_a_plan
from cearegress.evaluation.study import Study, arm_label
from cearegress.exceptions import CEAError, CEAWarning, warn
from cearegress.inference.intervals import BOOTSTRAP_METHODS, SMALL_SAMPLE
from cearegress.results.imputed_bootstrap import bootstrap_imputed
from cearegress.results.pooled import pool
from cearegress.results.post_estimation import linear_twin
from cearegress.results.subgroup_analysis import SubgroupAnalysis
from cearegress.results.tipping_point import tipping_point


@dataclass
class Analysis:
    """One analysis's results. ``completed`` is empty if nothing was imputed."""

    study: Study
    results: Any
    completed: list[pd.DataFrame] = field(default_factory=list)
    subgroups: SubgroupAnalysis | None = None
    tipping: pd.DataFrame | None = None

    @property
    def plan(self) -> Plan:
        return self.study.plan

    @property
    def method(self) -> str | None:
        """The interval method."""
        return self.plan["analysis.interval"] or self.direct_method

    @property
    def direct_method(self) -> str | None:
        """The method for what is not resampled."""
        chosen = self.plan["analysis.interval"]
        if chosen and chosen not in BOOTSTRAP_METHODS:
            return linear_twin(chosen)
        return SMALL_SAMPLE if self.plan.is_frequentist else None


class Log:
    """The warnings of an evaluation. Fifty imputations, or five scenarios, give each only once."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[str, type[Warning]]] = {}

    @contextmanager
    def of(self, name: str) -> Iterator[None]:
        """Keep the warnings of one analysis, and put its name on them and on any error."""
        prefix = "" if name == BASE_CASE else f"{name}: "
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CEAWarning)
            try:
                yield
            except CEAError as error:
                error.args = (prefix + in_a_plan(str(error)),)
                raise
        for item in caught:
            self._found.setdefault(
                gist(str(item.message)), (prefix + in_a_plan(str(item.message)), item.category)
            )

    @property
    def notes(self) -> dict[str, str]:
        """The library's own warnings, by their gist."""
        return {
            key: text for key, (text, kind) in self._found.items() if issubclass(kind, CEAWarning)
        }

    def give(self) -> None:
        for text, category in self._found.values():
            warn(text, category)


def gist(message: str) -> str:
    """A message without its estimates, which vary from one imputation to the next."""
    return re.sub(r"\d[\d,]*\.\d+|\d+%", "#", message)


def _resamples(plan: Plan) -> bool:
    """Scenarios are bootstrapped only if their intervals need it, or they ask for it."""
    return plan.states("analysis.bootstrap") or plan["analysis.interval"] in BOOTSTRAP_METHODS


def _has_subgroups(plan: Plan) -> bool:
    return plan.states("analysis.subgroups") and bool(plan["analysis.subgroups"])


class Runner:
    """Runs analyses in turn, keeping their imputations for later ones, and moves a progress bar."""

    def __init__(self, bar: Any, n_jobs: int | None, progress: bool | None) -> None:
        self._bar, self._imputations = bar, list[Imputation]()
        self._running: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress and None}

    @staticmethod
    def steps(plan: Plan) -> int:
        """How far an analysis moves the bar."""
        return 1 + _has_subgroups(plan) + ("tipping_point" in plan)

    def run(self, study: Study) -> Analysis:
        plan = study.plan
        self._bar.set_description(plan.name, refresh=False)
        modelled = study.with_visit_costs() if plan.route == REPEATED else study
        imputation, fitter = None, Fitter(modelled)
        if imputes_from_visits(plan):
            imputation = completing.from_visits(modelled)
        elif plan.route == IMPUTE:
            imputation = completing.chained(study, self._imputations, **self._running)
            fitter = Fitter(study, completing.coded_subgroups(study))
        if imputation is None:
            results = fit_visits(modelled) if fits_visits(plan) else fitter(study.data)
            analysis = Analysis(study, self._resampled(results, plan))
            self._bar.update()
        else:
            tables = completing.changed_tables(modelled, imputation)
            analysis = Analysis(study, self._pooled(study, fitter, imputation, tables), tables)
        if _has_subgroups(plan):
            self._bar.set_description(f"{plan.name}, subgroups")
            analysis.subgroups = analysis.results.subgroups(
                plan.listed("analysis.subgroups"),
                plan.wtp[0],
                cuts=plan["analysis.cuts"],
                method=analysis.direct_method,
                alpha=plan["analysis.alpha"],
            )
            self._bar.update()
        if imputation is not None and "tipping_point" in plan:
            self._bar.set_description(f"{plan.name}, tipping point")
            analysis.tipping = _tipping(modelled, fitter, imputation, analysis.direct_method)
            self._bar.update()
        return analysis

    def _resampled(self, results: Any, plan: Plan) -> Any:
        if not _resamples(plan):
            return results
        reps, seed = plan["analysis.bootstrap"], plan["analysis.seed"]
        return results.bootstrap(reps, rng=seed, **self._running)

    def _pooled(
        self, study: Study, fitter: Fitter, imputation: Imputation, tables: list[pd.DataFrame]
    ) -> Any:
        if study.plan.route == IMPUTE and _resamples(study.plan):
            keywords = imputation.keywords | completing.change_keywords(study) | self._running
            reps = study.plan["analysis.bootstrap"]
            results = bootstrap_imputed(imputation.data, fitter, reps=reps, **keywords)
            self._bar.update()
            return results
        fits, start = [], self._bar.n
        for table in tables:
            fits.append(fitter(table))
            self._bar.update(start + len(fits) / len(tables) - self._bar.n)
        return self._resampled(pool(fits), study.plan)


def tipping_arms(study: Study) -> list[Any]:
    """The arms whose imputed values the tipping point changes: by default all but the control."""
    given = study.plan.listed("tipping_point.arms")
    return [arm_label(name, study.data[study.arm]) for name in given] or [*study.arms[1:]]


def _tipping(study: Study, fitter: Fitter, imputation: Imputation, method: Any) -> pd.DataFrame:
    plan, side = study.plan, study.plan["tipping_point.outcome"]
    kind = "shift" if "tipping_point.shift" in plan else "scale"
    amounts = [float(kind == "scale"), *plan.listed(("tipping_point", kind))]
    keywords: dict[str, Any] = {kind: amounts, **completing.death_keywords(study)}
    return tipping_point(
        imputation.data,
        imputation.tables,
        fitter,
        wtp=plan.wtp[0],
        columns=completing.changed_columns(study, side),
        treatment=study.arm,
        arms=tipping_arms(study),
        bounds=completing.ceilings(study, side, kind, amounts) or None,
        method=method,
        alpha=plan["analysis.alpha"],
        **keywords,
    )
