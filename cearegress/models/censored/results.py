"""The results of a regression of censored costs and effects."""

from typing import Any

import pandas as pd

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.estimation.censoring import censoring_facts, censoring_tables
from cearegress.exceptions import CEAError, UnavailableError
from cearegress.report.text_table import Table
from cearegress.results.censored import CensoredResults
from cearegress.results.source import ANALYTIC_METHODS


class CensoredCostResults(CensoredResults):
    """The results of `CensoredCostRegression.fit`, with every table of `CEResults`.

    ``resid`` is the recorded total less its prediction, and so too low for censored patients.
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
        columns = {name: self._fit.details[name] for name in ("iterations", "cycle")}
        return pd.DataFrame(columns, index=list(OUTCOMES))

    @property
    def _methods(self) -> tuple[str, ...]:
        return super()._methods if self.method == "ipcw" else (*ANALYTIC_METHODS, "percentile")

    @property
    def _joint(self) -> bool:
        return self.cov_type != "classical"

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        matrix, values = super()._restrictions(r_matrix)
        if not self._joint and all(matrix[:, s].any() for s in self.model._layout.spans.values()):
            raise CEAError("The classical covariance cannot test cost and effect together.")
        return matrix, values

    def _facts(self) -> dict[str, str]:
        options, settings = self.model._options, self._fit.settings
        if self.method == "ipcw":
            cuts = options.get("cuts")
            kind = "simple" if cuts is None else f"partitioned into {len(cuts)} periods"
            estimator = f"inverse probability of censoring weights, {kind}"
            errors = f"influence function ({self.cov_type}), allowing for the censoring curves"
        else:
            estimator = "Buckley-James; " + ", ".join(
                f"{row.Index} {row.iterations} iterations (cycle {row.cycle})"
                for row in self.convergence.itertuples()
            )
            errors = f"bootstrap, {settings['reps']:,} replicates, seed {settings['rng']}"
            errors = errors if self._joint else "classical"
        return {"Estimator": estimator, "Standard errors": errors, **censoring_facts(options)}

    def _tables(self) -> tuple[Table, ...]:
        return censoring_tables(self.model._layout, self._fit.details["censoring"])
