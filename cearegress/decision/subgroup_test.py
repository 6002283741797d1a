"""The test that net benefit is the same in every subgroup."""

import html
import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from cearegress._linear import scale_free_inverse
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.comparisons import inb_table
from cearegress.exceptions import CEAError
from cearegress.inference.combinations import Joint
from cearegress.inference.freedom import (
    BarnardRubin,
    Freedom,
    Satterthwaite,
    fewest_degrees,
    joint_test,
)
from cearegress.inference.intervals import SMALL_SAMPLE, interval, pvalue
from cearegress.inference.leverage import cluster_hotelling
from cearegress.inference.pooled_freedom import joint_degrees


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupTest:
    """A Wald test that incremental net benefit (INB) is equal in all subgroups.

    The ``subgroup_test`` method of any results returns one.

    Attributes
    ----------
    statistic : float
        The chi-square statistic, over all comparisons with the control together.
    df : int
        Its degrees of freedom.
    pvalue : float
        Missing, like the statistic, if some subgroup's variance cannot be estimated.
    table : DataFrame
        For each arm and subgroup, the INB (``estimate``, ``se``, ``lower``, ``upper``) and its
        ``difference`` from the first subgroup's, with standard error, limits and p-value.
    by : tuple
        The subgroup columns.
    wtp : float
        The willingness to pay.
    df_denom : float
        Finite with clusters, imputations or the small-sample method, whose p-value comes from
        Hotelling's F.

    References
    ----------
    Nixon, R. and Thompson, S. (2005). Methods for incorporating covariate adjustment, subgroup
    analysis and between-centre differences into cost-effectiveness evaluations. *Health Economics*
    14, 1217-1229.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> res = cea.SURRatioModel.from_formula(
    ...     "cost + qaly ~ arm * sex", trial, treatment="arm", control="usual care"
    ... ).fit()
    >>> test = res.subgroup_test("sex", wtp=20_000)
    >>> print(test)
    Test that incremental net benefit at a willingness to pay of 20,000 is the same across sex:
    chi-square = 5.034, df = 1, p = 0.0249
    <BLANKLINE>
                         INB  lower upper vs first its SE  its p
    arm         sex
    new therapy female 1,606    489 2,723
                male    -116 -1,123   892   -1,722    767 0.0249
    """

    statistic: float
    df: int
    pvalue: float
    table: pd.DataFrame
    by: tuple[Hashable, ...]
    wtp: float
    df_denom: float = math.inf

    @property
    def fvalue(self) -> float:
        """The F statistic, on ``df`` and ``df_denom`` degrees of freedom."""
        if math.isinf(self.df_denom):
            return self.statistic / self.df
        if self.df_denom > 1:
            return self.statistic * self.df_denom / ((self.df_denom + self.df - 1) * self.df)
        return float(stats.f.isf(self.pvalue, self.df, self.df_denom))

    def _outcome(self) -> str:
        if math.isnan(self.pvalue):
            return "not possible, as a subgroup's variance cannot be estimated"
        if math.isinf(self.df_denom):
            return f"chi-square = {self.statistic:.3f}, df = {self.df}, p = {self.pvalue:.3g}"
        freedom = f"{self.df} and {self.df_denom:.1f}"
        return f"F = {self.fvalue:.3f}, df = {freedom}, p = {self.pvalue:.3g}"

    def _heading(self) -> str:
        return (
            f"Test that incremental net benefit at a willingness to pay of {self.wtp:,.10g} is "
            f"the same across {', '.join(map(str, self.by))}:\n{self._outcome()}"
        )

    def _repr_html_(self) -> str:
        heading = html.escape(self._heading()).replace("\n", "<br/>")
        return f"<p>{heading}</p>{self.table.to_html(na_rep='', float_format='{:,.3f}'.format)}"

    def __repr__(self) -> str:
        shown = self.table[
            ["estimate", "lower", "upper", "difference", "difference_se", "difference_pvalue"]
        ].set_axis(["INB", "lower", "upper", "vs first", "its SE", "its p"], axis=1)
        size = float(self.table["se"].max())
        decimals = max(0, 2 - math.floor(math.log10(size))) if size > 0 else 0
        formats = dict.fromkeys(shown, f"{{:,.{decimals}f}}".format) | {"its p": "{:.3g}".format}
        return f"{self._heading()}\n\n{shown.to_string(formatters=formats, na_rep='')}"


def subgroup_test(means: ArmMeans, wtp: float, alpha: float) -> SubgroupTest:
    """Compare each arm's net benefit in every subgroup with that in the first.

    Means that carry small-sample corrections get that method's limits and test.
    """
    method = SMALL_SAMPLE if means.corrections else "wald"
    table = inb_table(means, np.array([wtp]), method, alpha)
    if len(means.groups) < 2:
        raise CEAError(f"by={means.by!r} gives only one subgroup, so there is nothing to compare.")
    cells, net = list(means.cells(first_arm=1)), np.array([-1.0, wtp])
    compared, rows = np.array([group > 0 for _, group in cells]), np.full((len(table), 5), np.nan)
    items = {row: means.departure(*cells[row]).scalar(*net) for row in np.flatnonzero(compared)}
    for row, item in items.items():
        rows[row] = item.value, item.se, *interval(item, method, alpha), pvalue(item, method)
    table[[f"difference{end}" for end in ("", "_se", "_lower", "_upper", "_pvalue")]] = rows

    if table["se"].isna().any():
        return SubgroupTest(math.nan, int(compared.sum()), math.nan, table, means.by, wtp)
    # Differences that the formulas force to zero would otherwise be tested on rounding noise.
    free = np.flatnonzero(rows[:, 1] > 1e-6 * table["se"].to_numpy())
    if not len(free):
        raise CEAError(
            f"At wtp={wtp:g} the formulas force net benefit to be the same across {means.by!r}. "
            "Add the interaction with the arm to both formulas."
        )
    contrasts = np.array([net @ means.departure_selector(*cells[row]) for row in free])
    tested = Joint(means.values.ravel(), means.covariance, means.df).linear(contrasts)
    inverse, rank = scale_free_inverse(tested.covariance)
    statistic = float(tested.values @ inverse @ tested.values)
    if means.corrections is None:
        df = tested.fewest_df
    elif len(free) == 1:
        df = items[free[0]].df
    else:
        df = _hotelling_degrees(tested.df, len(free), means.corrections.joint)
    _, denominator, probability = joint_test(statistic, rank, df)
    return SubgroupTest(statistic, rank, probability, table, means.by, wtp, denominator)


def _hotelling_degrees(rule: Freedom, size: int, of_patients: float | None) -> float:
    """Those of the approximate Hotelling test, for ``size`` estimates that follow ``rule``."""
    if isinstance(rule, BarnardRubin):
        complete = _hotelling_degrees(rule.complete, size, of_patients)
        return joint_degrees(rule, np.eye(size), complete)
    if isinstance(rule, Satterthwaite):
        return cluster_hotelling(rule)
    return of_patients or fewest_degrees(rule, np.eye(size))
