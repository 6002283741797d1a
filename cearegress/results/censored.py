"""What the results of censored fits share."""

from typing import Any

import pandas as pd

from cearegress._arguments import strict_keywords
from cearegress.decision.labels import make_index
from cearegress.estimation.censoring import CensoredSample
from cearegress.exceptions import CEAError
from cearegress.report.documents.content import Figure
from cearegress.report.plots import diagnostics
from cearegress.report.plots.style import Units
from cearegress.results.fitted import CEResults


class CensoredResults(CEResults):
    """Results whose ``details`` describe their censoring."""

    def censoring(self) -> pd.DataFrame:
        """How much each arm is censored.

        Returns
        -------
        DataFrame
            By arm: the ``outcome`` concerned, the number ``complete``, the share ``censored``
            and, for a weighted fit, the ``largest_weight`` and the weights' ``effective_size``.
        """
        rows = self._fit.details["censoring"]
        if not rows:
            raise CEAError("No value is censored.")
        index = make_index(["arm"], [(self.model.arms[row["arm"]],) for row in rows])
        return pd.DataFrame(rows, index=index).drop(columns="arm")

    @strict_keywords
    def plot_censoring(self, outcome: str | None = None, *, ax: Any = None) -> Any:
        """The Kaplan-Meier curves of censoring, by arm and stratum.

        Parameters
        ----------
        outcome : {"cost", "effect"}, optional
            Whose curves, if both are censored on their own scales; by default the first.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        first, model = self.censoring()["outcome"].iloc[0], self.model
        sample = CensoredSample(model._layout, model._patients, model._options)
        return diagnostics.censoring(
            *sample.steps(outcome or ("cost" if first == "both" else first)), ax
        )

    def _figures(self, wtp: float, units: Units) -> list[Figure]:
        if not self._fit.details["censoring"] or self.model._sample.patients is None:
            return []
        return [Figure("censoring", "Censoring curves", lambda ax: self.plot_censoring(ax=ax))]
