"""The subgroups of several factors, as a trial report shows them."""

import html
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cearegress._arguments import strict_keywords
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.subgroup_test import SubgroupTest
from cearegress.report.factors import factor_forest, factor_tables
from cearegress.report.plots.style import Look, Units
from cearegress.report.wording import Wording


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupAnalysis:
    """Several factors' subgroups, each from a refit with that factor's interaction alone.

    The ``subgroups`` method of fitted or pooled results returns one. Printed, it is a table.

    Attributes
    ----------
    table : DataFrame
        By arm, factor and level: the patients ``n`` and ``n_control``; the increments ``cost`` and
        ``effect``; ``icer`` (missing if dominant or dominated), ``quadrant`` and ``icer_set``;
        ``inb`` and its ``probability`` of being positive; limits, such as ``inb_lower``; and each
        factor's ``interaction_pvalue`` and ``holm_pvalue``, which allows for the other factors.
    tests : dict
        Each factor's `SubgroupTest`.
    results : dict
        Each factor's refitted results. Bands of ``age`` are their column ``age_band``.
    overall : DataFrame
        The net benefit of all patients, from the original fit.
    wtp, alpha : float
        The willingness to pay, and one minus the confidence level.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> res = cea.SURRatioModel.from_formula(
    ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
    ... ).fit()
    >>> found = res.subgroups(["sex", "age"], 20_000, cuts={"age": [65]}, method="small-sample")
    >>> list(found.tests)
    ['sex', 'age']
    """

    table: pd.DataFrame
    tests: dict[Hashable, SubgroupTest]
    results: dict[Hashable, Any]
    overall: pd.DataFrame
    wtp: float
    alpha: float
    _means: ArmMeans = field(repr=False)

    @strict_keywords
    def plot(
        self,
        *,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
        label: str | None = None,
        color: Any = None,
        linestyle: Any = None,
        linewidth: float | None = None,
        marker: Any = None,
    ) -> Any:
        """A forest plot of net benefit at every level, and overall.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default those of a new figure.
        currency : str, optional
            The currency in the labels, such as "£".
        effect_unit : str, optional
            The unit of effect in the labels, such as "QALYs".
        label : str, optional
            The name in the legend, which tells this call from another on the same axes.
        color, linestyle, linewidth, marker : optional
            As in matplotlib. By default each series, and each call on the same axes, has its own.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> ax = res.subgroups("sex", 20_000).plot(currency="£", effect_unit="QALYs")
        >>> ax.get_yticklabels()[1].get_text()
        'female (n = 292)'
        """
        wording, look = (
            Wording(Units(currency, effect_unit)),
            Look(label, color, linestyle, linewidth, marker),
        )
        return self._drawn(self._means, wording, ax, look)

    def _drawn(self, means: ArmMeans, wording: Wording, ax: Any, look: Look) -> Any:
        return factor_forest(
            self.table, self.overall, means, self.wtp, self.alpha, wording, ax, look
        )

    def __repr__(self) -> str:
        wording = Wording().steadied(self._means)
        tables = factor_tables(self.table, self._means, self.wtp, self.alpha, wording)
        return "\n\n".join(table.as_text() for table in tables)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
