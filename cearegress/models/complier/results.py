"""The results for compliers, with the strength of the first stage."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from cearegress._arguments import listing, strict_keywords
from cearegress.data.subgroups import By, Subgroups, by_columns
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.instrumented import WEAK_BELOW, strength_table
from cearegress.decision.labels import make_index
from cearegress.report.text_table import Table
from cearegress.results.fitted import CEResults

if TYPE_CHECKING:
    from cearegress.models.complier.model import ComplierCEModel


class ComplierCEResults(CEResults):
    """The results of `ComplierCEModel.fit`, with every table of `CEResults`.

    The arm means are those of compliers, and can fall outside the outcome's range. By default,
    increments and net benefit have Anderson-Rubin sets, whose hulls are ``lower`` and ``upper``.
    The ICER and the probabilities of being cost-effective are those by intention to treat.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_noncompliance(rng=1)
    >>> res = cea.ComplierCEModel.from_formula(
    ...     "cost + qaly ~ received + x", trial, treatment="received", assigned="assigned"
    ... ).fit()
    >>> res.compliance
    received    0    1
    assigned
    0         185   15
    1          41  159
    """

    _title = "Complier means by two-stage least squares (ComplierCEModel)"
    model: "ComplierCEModel"

    @strict_keywords
    def first_stage(self, by: By = None) -> pd.DataFrame:
        """How strongly the assignment moved the treatment received.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups, each of which is fitted alone.

        Returns
        -------
        DataFrame
            The ``share`` of compliers, its ``se``, and the ``F`` statistic, which is weak below 10.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_noncompliance(rng=1)
        >>> res = cea.ComplierCEModel.from_formula(
        ...     "cost + qaly ~ received + x", trial, treatment="received", assigned="assigned"
        ... ).fit()
        >>> res.first_stage().round(2)
               share    se       F
        group
        all     0.73  0.03  538.92
        """
        return strength_table(self._arm_means(by_columns(by)))

    @property
    def compliance(self) -> pd.DataFrame:
        """The numbers of patients, by the arm assigned and the arm received."""
        rows, columns = (
            make_index([x], [(a,) for a in self.model.arms]) for x in ("assigned", "received")
        )
        return pd.DataFrame(self._fit.details.counts, index=rows, columns=columns, copy=True)

    def _subgroups(self, by: tuple[Hashable, ...]) -> Subgroups:
        groups = super()._subgroups(by)
        if by:
            self.model.check_groups(self.model.estimator(self._fit), groups)
        return groups

    def _checked(self, means: ArmMeans, groups: Subgroups) -> ArmMeans:
        table = strength_table(means)
        if not groups.by or not len(weak := table.index[table["F"] < WEAK_BELOW]):
            return replace(means, misfit=())
        note = (
            f"The assignment is a weak instrument where {listing(groups.by)} is {listing(weak)}. "
            "Anderson-Rubin sets stay valid there, but a test between subgroups does not."
        )
        return replace(means, misfit=(note,))

    def _estimand(self) -> str:
        return "compliers, the patients who would take whichever arm they were assigned"

    def _method(self) -> str:
        return (
            "The mean cost and effect of compliers, with and without the treatment, were estimated "
            "by two-stage least squares, with the randomised arm as the instrument. This assumes "
            "that the assignment acted only through the treatment received, and that nobody did "
            "the opposite of their assignment."
        )

    def _facts(self) -> dict[str, str]:
        return {"Estimand": self._estimand(), **super()._facts()}

    def _statistics(self) -> dict[str, str]:
        own = self.first_stage().iloc[0]
        return {"First stage": f"{own['share']:.1%} are compliers (F = {own['F']:,.1f})"}

    def _tables(self) -> tuple[Table, ...]:
        arms, counts = self.model.arms, self._fit.details.counts.tolist()
        rows = tuple(
            (str(arm), *(f"{n:,}" for n in own)) for arm, own in zip(arms, counts, strict=True)
        )
        return (Table("Compliance", ("Assigned", *(f"Received {arm}" for arm in arms)), rows),)
