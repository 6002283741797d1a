"""The results of a regression of censored costs and effects."""

from dataclasses import dataclass

import pandas as pd

from cearegress.data.censoring import CENSORING
from cearegress.data.formula import OUTCOMES
from cearegress.estimation.censoring import CensoredArm
from cearegress.exceptions import UnavailableError
from cearegress.results.censored import CensoredResults, censoring_facts, cox_sentence


@dataclass(frozen=True)
class CensoredDetails:
    """Each arm's censoring and, for Buckley-James, how each equation's iterations ended."""

    censoring: tuple[CensoredArm, ...]
    cycle: list[int] | None = None
    iterations: list[int] | None = None


class CensoredCostResults(CensoredResults):
    """The results of `CensoredCostRegression.fit`, with every table of `CEResults`.

    ``resid`` is the recorded total less its prediction, and so too low for censored patients.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_censored_trial(rng=1)
    >>> res = cea.CensoredCostRegression.from_formula(
    ...     "cost + qaly ~ treat + z", trial, treatment="treat",
    ...     time="time", event="event", horizon=5,
    ... ).fit()
    >>> res.inb(20_000)[["estimate", "lower", "upper"]].round()
         estimate   lower    upper
    arm
    1      6713.0  1517.0  11909.0
    """

    _title = "Censored cost regression (CensoredCostRegression)"

    @property
    def convergence(self) -> pd.DataFrame:
        """For Buckley-James, each equation's ``iterations`` and the length of its ``cycle``.

        A cycle of 1 is convergence, and 0 means that the iterations never repeated.
        """
        if self.method == "ipcw":
            raise UnavailableError(
                "IPCW does not iterate; convergence is for method='buckley-james'."
            )
        own: CensoredDetails = self._fit.details
        return pd.DataFrame(
            {"iterations": own.iterations, "cycle": own.cycle}, index=list(OUTCOMES)
        )

    def _method(self) -> str:
        plan = self.model.options
        if self.method != "ipcw":
            return "Censored costs and effects were analysed by Buckley-James regression."
        periods = "" if plan.cuts is None else f", in each of {len(plan.cuts)} periods"
        return (
            "Cost and effect were analysed by linear regressions in which complete patients were "
            f"weighted by the inverse of their chance of escaping censoring{periods}."
            + cox_sentence(self.model.layout)
        )

    def _facts(self) -> dict[str, str]:
        plan, settings = self.model.options, self._fit.settings
        if self.method == "ipcw":
            kind = "simple" if plan.cuts is None else f"partitioned into {len(plan.cuts)} periods"
            estimator = f"inverse probability of censoring weights, {kind}"
            estimator += ", from a Cox model" * (CENSORING in self.model.layout.equations)
            errors = f"influence function ({self.cov_type}), allowing for the censoring curves"
        else:
            estimator = "Buckley-James; " + ", ".join(
                f"{row.Index} {row.iterations} iterations (cycle {row.cycle})"
                for row in self.convergence.itertuples()
            )
            errors = f"bootstrap, {settings.reps:,} replicates, seed {settings.seed}"
            errors = errors if self._joint else "classical"
        return {"Estimator": estimator, "Standard errors": errors, **censoring_facts(plan)}
