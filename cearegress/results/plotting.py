"""The plots of every results object."""

from typing import Any

import numpy as np

from cearegress._arguments import check_alpha, check_wtp, strict_keywords
from cearegress._arrays import Array
from cearegress.data.subgroups import By, by_columns
from cearegress.decision.arm_means import ArmMeans
from cearegress.exceptions import CEAError
from cearegress.report.narrative import named
from cearegress.report.plots import decisions
from cearegress.report.plots.style import Units
from cearegress.results.post_estimation import PostEstimation, Wtp


def wtp_grid(wtp: Wtp) -> Array:
    """The values along a curve: those given or, around one value, from zero to twice it."""
    values = np.unique(check_wtp(wtp))
    if len(values) == 1 and not values[0]:
        raise CEAError("A curve needs a positive wtp, or a range of values.")
    if len(values) > 2:
        return values
    return (
        np.linspace(0, 2 * values[0], 201)
        if len(values) == 1
        else np.linspace(values[0], values[1], 201)
    )


class Plotting(PostEstimation):
    """Plots, which need the ``report`` extra. Each draws on ``ax`` or new axes, and returns it."""

    def _named(self, by: By = None, method: str = "wald", joint: bool = True) -> ArmMeans:
        return named(self._description, self._grouped(by, method, joint=joint))

    @strict_keywords
    def plot_plane(
        self,
        wtp: Wtp | None = None,
        by: By = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
    ) -> Any:
        """The cost-effectiveness plane: the draws if there are any, otherwise ellipses.

        Parameters
        ----------
        wtp : float or sequence of float, optional
            Where to draw threshold lines.
        by : str or list of str, optional
            Columns that define subgroups.
        alpha : float, default 0.05
            One minus the ellipses' joint confidence level.
        ax : matplotlib.axes.Axes, optional
        currency, effect_unit : str, optional
            For the labels, such as "£" and "QALYs".

        Returns
        -------
        matplotlib.axes.Axes
        """
        values = np.empty(0) if wtp is None else check_wtp(wtp)
        return decisions.plane(
            self._named(by), values, check_alpha(alpha), Units(currency, effect_unit), ax
        )

    @strict_keywords
    def plot_ceac(
        self,
        wtp: Wtp,
        by: By = None,
        *,
        frontier: bool = True,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
    ) -> Any:
        """The acceptability curves.

        Parameters
        ----------
        wtp : float or sequence of float
            The values to plot; two give a range, and one a range from zero to twice it.
        frontier : bool, default True
            Whether to mark the arm with the highest expected net benefit; not with ``by``.
        by, ax, currency, effect_unit
            As for `plot_plane`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return decisions.ceac(
            self._named(by), wtp_grid(wtp), frontier, Units(currency, effect_unit), ax
        )

    @strict_keywords
    def plot_inb(
        self,
        wtp: Wtp,
        by: By = None,
        *,
        method: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
    ) -> Any:
        """Incremental net benefit against willingness to pay, with its band.

        Parameters
        ----------
        wtp, by, ax, currency, effect_unit
            As for `plot_ceac`.
        method, alpha
            As for ``inb``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        source, method = self._for_method(method, False, None, None, None, None)
        means, units = source._named(by, method), Units(currency, effect_unit)
        return decisions.inb(means, wtp_grid(wtp), method, check_alpha(alpha), units, ax)

    @strict_keywords
    def plot_evpi(
        self,
        wtp: Wtp,
        by: By = None,
        *,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
    ) -> Any:
        """The expected value of perfect information against willingness to pay.

        Parameters
        ----------
        wtp, by, ax, currency, effect_unit
            As for `plot_ceac`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return decisions.evpi(self._named(by), wtp_grid(wtp), Units(currency, effect_unit), ax)

    @strict_keywords
    def plot_frontier(
        self, *, ax: Any = None, currency: str | None = None, effect_unit: str | None = None
    ) -> Any:
        """The arms' means, with those on the frontier joined.

        Parameters
        ----------
        ax, currency, effect_unit
            As for `plot_plane`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return decisions.frontier(self._named(joint=False), Units(currency, effect_unit), ax)

    @strict_keywords
    def plot_subgroups(
        self,
        by: By,
        wtp: float,
        *,
        method: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
    ) -> Any:
        """A forest plot of net benefit in each subgroup, and overall.

        Parameters
        ----------
        by : str or list of str
            Columns that define the subgroups.
        wtp : float
            Willingness to pay for one unit of effect.
        method, alpha, ax, currency, effect_unit
            As for `plot_inb`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        source, method = self._for_method(method, False, None, None, None, None)
        groupings = [source._named(names, method) for names in dict.fromkeys([by_columns(by), ()])]
        value, units = check_wtp([wtp])[0], Units(currency, effect_unit)
        return decisions.subgroups(groupings, value, method, check_alpha(alpha), units, ax)
