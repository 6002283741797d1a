"""What the results of censored fits share."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from cearegress._arguments import strict_keywords
from cearegress.data.censoring import CENSORING, CensoringPlan
from cearegress.data.sample import Layout
from cearegress.decision.labels import make_index
from cearegress.estimation.censoring import CensoredArm
from cearegress.exceptions import CEAError
from cearegress.report.documents.content import Figure
from cearegress.report.plots import diagnostics
from cearegress.report.plots.style import Units
from cearegress.report.text_table import Table
from cearegress.results.fitted import CEResults

_COLUMNS = {
    "outcome": ("Outcome", ""),
    "complete": ("Complete", ","),
    "censored": ("Censored", ".1%"),
    "largest_weight": ("Largest weight", ".2f"),
    "effective_size": ("Effective sample size", ",.1f"),
}


def censoring_facts(plan: CensoringPlan) -> dict[str, str]:
    """The line on censoring at the top of a summary."""
    if not plan.by_time:
        return {"Censoring": "on the outcomes' own scales"} if plan.kind else {}
    effect = "" if plan.longest is None else "; the effect is restricted survival"
    return {"Censoring": f"loss to follow-up, horizon {plan.horizon:g}{effect}"}


def cox_sentence(layout: Layout) -> str:
    """How the chances of escaping censoring were found, if they depend on covariates."""
    if CENSORING not in layout.equations:
        return ""
    return " Those chances came from a Cox model on baseline covariates, stratified by arm."


class CensoredResults(CEResults):
    """Results whose ``details`` describe the censoring, which the model has as ``censored``."""

    def censoring(self) -> pd.DataFrame:
        """How much each arm is censored.

        Returns
        -------
        DataFrame
            By arm: the ``outcome`` concerned, the number ``complete``, the share ``censored``
            and, for a weighted fit, the ``largest_weight`` and the weights' ``effective_size``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_censored_trial(rng=1)
        >>> res = cea.CensoredCostRegression.from_formula(
        ...     "cost + qaly ~ treat + z", trial, treatment="treat",
        ...     time="time", event="event", horizon=5,
        ... ).fit()
        >>> res.censoring().round(2)
            outcome  complete  censored  largest_weight  effective_size
        arm
        0      both       215      0.14            1.27          213.55
        1      both       198      0.21            1.40          195.20
        """
        rows: tuple[CensoredArm, ...] = self._fit.details.censoring
        if not rows:
            raise CEAError("No value is censored.")
        index = make_index(["arm"], [(self.model.arms[row.arm],) for row in rows])
        return pd.DataFrame(map(asdict, rows), index=index).drop(columns="arm").dropna(axis=1)

    @strict_keywords
    def plot_censoring(self, outcome: str | None = None, *, ax: Any = None) -> Any:
        """The Kaplan-Meier curves of censoring, by arm and stratum.

        Parameters
        ----------
        outcome : {"cost", "effect"}, optional
            Whose curves, if both are censored on their own scales; by default the first.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_censored_trial(rng=1)
        >>> res = cea.CensoredCostRegression.from_formula(
        ...     "cost + qaly ~ treat + z", trial, treatment="treat",
        ...     time="time", event="event", horizon=5,
        ... ).fit()
        >>> ax = res.plot_censoring()
        >>> ax.figure.savefig("censoring.png")
        >>> ax.get_ylabel()
        'Probability of remaining uncensored'
        """
        first, sample = self.censoring()["outcome"].iloc[0], self.model.censored
        curves, scale = sample.steps(outcome or ("cost" if first == "both" else first))
        return diagnostics.censoring(curves, scale, ax)

    def _tables(self) -> tuple[Table, ...]:
        if not self._fit.details.censoring:
            return ()
        table = self.censoring()
        header = ("Arm", *(_COLUMNS[name][0] for name in table))
        rows = tuple(
            (str(arm), *(format(row[name], _COLUMNS[name][1]) for name in table))
            for arm, row in zip(table.index, table.to_dict("records"), strict=True)
        )
        return (Table("Censoring", header, rows, labels=2),)

    def _figures(self, wtp: float, units: Units) -> list[Figure]:
        if not self._fit.details.censoring or self.model.sample.patients is None:
            return []
        return [Figure("censoring", "Censoring curves", lambda ax: self.plot_censoring(ax=ax))]
