"""The test that net benefit is the same in every subgroup."""

import html
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from cearegress._linear import scale_free_inverse
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.comparisons import inb_table
from cearegress.exceptions import CEAError
from cearegress.inference.combinations import Joint
from cearegress.inference.freedom import joint_test
from cearegress.inference.intervals import interval, pvalue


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
        Finite with clusters or imputations, whose p-value comes from Hotelling's F.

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
        return float(stats.f.isf(self.pvalue, self.df, self.df_denom))

    def _heading(self) -> str:
        if math.isnan(self.pvalue):
            result = "not possible, as a subgroup's variance cannot be estimated"
        elif math.isinf(self.df_denom):
            result = f"chi-square = {self.statistic:.3f}, df = {self.df}, p = {self.pvalue:.3g}"
        else:
            freedom = f"{self.df} and {self.df_denom:.1f}"
            result = f"F = {self.fvalue:.3f}, df = {freedom}, p = {self.pvalue:.3g}"
        return (
            f"Test that incremental net benefit at a willingness to pay of {self.wtp:,.10g} is "
            f"the same across {', '.join(map(str, self.by))}:\n{result}"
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
    """Compare each arm's net benefit in every subgroup with that in the first."""
    table = inb_table(means, np.array([wtp]), "wald", alpha)
    if len(means.groups) < 2:
        raise CEAError(f"by={means.by!r} gives only one subgroup, so there is nothing to compare.")
    net = np.array([-1.0, wtp])
    groups = np.eye(len(means.groups))
    contrasts = np.array(
        [
            np.kron(groups[group] - groups[0], net @ (means.selector(arm) - means.selector(0)))
            for arm, group in means.cells(first_arm=1)
        ]
    )
    differences = Joint(means.values.ravel(), means.covariance, means.df).linear(contrasts)
    compared = contrasts.any(axis=1)
    rows = np.full((len(table), 5), np.nan)
    unknown = table["se"].isna().to_numpy().reshape(-1, len(groups))
    for row in np.flatnonzero(compared):
        item = differences.scalar(*np.eye(len(table))[row])
        if (unknown | unknown[:, :1]).flat[row]:
            item = replace(item, se=math.nan)
        rows[row] = item.value, item.se, *interval(item, "wald", alpha), pvalue(item, "wald")
    table[[f"difference{end}" for end in ("", "_se", "_lower", "_upper", "_pvalue")]] = rows

    if unknown.any():
        return SubgroupTest(math.nan, int(compared.sum()), math.nan, table, means.by, wtp)
    # Differences that the formulas force to zero would otherwise be tested on rounding noise.
    compared &= np.diag(differences.covariance) > 1e-12 * table["se"].to_numpy() ** 2
    if not compared.any():
        raise CEAError(
            f"At wtp={wtp:g} the formulas force net benefit to be the same across {means.by!r}. "
            "Add the interaction with the arm to both formulas."
        )
    tested = differences.linear(np.eye(len(table))[compared])
    inverse, rank = scale_free_inverse(tested.covariance)
    statistic = float(tested.values @ inverse @ tested.values)
    _, denominator, probability = joint_test(statistic, rank, tested.fewest_df)
    return SubgroupTest(statistic, rank, probability, table, means.by, wtp, denominator)
