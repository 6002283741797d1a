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
from cearegress.report.plots.style import Look, Units
from cearegress.results.coverage_check import Asked
from cearegress.results.post_estimation import PostEstimation, Wtp


def wtp_grid(wtp: Wtp) -> Array:
    """A curve's willingness-to-pay values: 0 to twice one value, between two, or those given."""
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
        """The arm means, labelled as plots and reports show them."""
        return named(self._description, self._grouped(by, method, joint=joint))

    @strict_keywords
    def plot_plane(
        self,
        wtp: Wtp | None = None,
        by: By = None,
        *,
        alpha: float = 0.05,
        shares: bool = False,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
        label: str | None = None,
        color: Any = None,
        linestyle: Any = None,
        linewidth: float | None = None,
        marker: Any = None,
    ) -> Any:
        """The cost-effectiveness plane: the draws if there are any, otherwise ellipses.

        Each arm's incremental cost is plotted against its incremental effect, with the control at
        the origin. Points below a threshold line have a positive net benefit at that willingness to
        pay.

        Parameters
        ----------
        wtp : float or sequence of float, optional
            Where to draw threshold lines.
        by : str or list of str, optional
            Columns that define subgroups.
        alpha : float, default 0.05
            One minus the ellipses' joint confidence level.
        shares : bool, default False
            Whether to write each quadrant's share of the draws, from `quadrants`, in its corner.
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
            The axes drawn on. ``ax.figure.savefig`` writes the plot to a file.

        References
        ----------
        van Hout, B. A., Al, M. J., Gordon, G. S. and Rutten, F. F. (1994). Costs, effects and
        C/E-ratios alongside a clinical trial. *Health Economics* 3, 309-319.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> ax = res.plot_plane(wtp=20_000, currency="£", effect_unit="QALYs")
        >>> ax.get_xlabel()
        'Incremental effect (QALYs)'

        After a bootstrap, the plane shows the cloud of replicates:

        >>> ax = res.bootstrap(reps=500, rng=1).plot_plane(wtp=[20_000, 30_000])
        >>> ax.figure.savefig("plane.png")
        """
        values = np.empty(0) if wtp is None else check_wtp(wtp)
        look = Look(label, color, linestyle, linewidth, marker)
        units = Units(currency, effect_unit)
        return decisions.plane(self._named(by), values, check_alpha(alpha), shares, units, ax, look)

    @strict_keywords
    def plot_ceac(
        self,
        wtp: Wtp,
        by: By = None,
        *,
        method: str | None = None,
        frontier: bool | None = None,
        thresholds: Wtp | None = None,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
        label: str | None = None,
        color: Any = None,
        linestyle: Any = None,
        linewidth: float | None = None,
        marker: Any = None,
    ) -> Any:
        """The cost-effectiveness acceptability curves.

        Each curve is an arm's probability of having the highest mean net benefit, as in `ceac`.

        Parameters
        ----------
        wtp : float or sequence of float
            The willingness to pay along the horizontal axis. One value gives a range from zero to
            twice it, two give the range between them, and more are plotted as they are.
        by : str or list of str, optional
            Columns that define subgroups.
        method : {"wald", "small-sample"}, optional
            "small-sample" gives the probabilities that go with that method's intervals, and uses
            no draws.
        frontier : bool, optional
            Whether to mark the arm with the highest expected net benefit; not with ``by``. It is
            marked unless there is a ``label``, which also leaves out the control of two arms.
        thresholds : float or sequence of float, optional
            Values of willingness to pay to mark.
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
            The axes drawn on. ``ax.figure.savefig`` writes the plot to a file.

        References
        ----------
        Fenwick, E., Claxton, K. and Sculpher, M. (2001). Representing uncertainty: the role of
        cost-effectiveness acceptability curves. *Health Economics* 10, 779-787.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> ax = res.plot_ceac([0, 50_000], currency="£")
        >>> ax.get_ylabel()
        'Probability cost-effective'
        """
        means = self._named(by, self._test_method(method))
        look = Look(label, color, linestyle, linewidth, marker)
        marked, overlaid = (
            np.empty(0) if thresholds is None else check_wtp(thresholds),
            label is not None,
        )
        frontier = not overlaid if frontier is None else frontier
        skip_control, units = overlaid or bool(means.by), Units(currency, effect_unit)
        return decisions.ceac(means, wtp_grid(wtp), marked, frontier, skip_control, units, ax, look)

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
        label: str | None = None,
        color: Any = None,
        linestyle: Any = None,
        linewidth: float | None = None,
        marker: Any = None,
    ) -> Any:
        """Incremental net benefit against willingness to pay, with its band.

        The line crosses zero at the ICER. The band is pointwise; the Wald band's edges cross zero
        at Fieller's limits for the ICER.

        Parameters
        ----------
        wtp : float or sequence of float
            The willingness to pay along the horizontal axis. One value gives a range from zero to
            twice it, two give the range between them, and more are plotted as they are.
        by : str or list of str, optional
            Columns that define subgroups.
        method : str, default "wald"
            How the limits are found, such as "wald", "profile" or "bca". `conf_int` describes every
            method.
        alpha : float, default 0.05
            One minus the confidence level.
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
            The axes drawn on. ``ax.figure.savefig`` writes the plot to a file.

        References
        ----------
        Stinnett, A. A. and Mullahy, J. (1998). Net health benefits: a new framework for the
        analysis of uncertainty in cost-effectiveness analysis. *Medical Decision Making* 18,
        S68-S80.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> ax = res.plot_inb([0, 50_000], alpha=0.1, currency="£")
        >>> ax.get_ylabel()
        'Incremental net benefit (£)'
        """
        source, method = self._for_method(method, False, None, None, None, None)
        grid, units = wtp_grid(wtp), Units(currency, effect_unit)
        means = named(self._description, source._judged(by, method, Asked(wtp=check_wtp(wtp))))
        look = Look(label, color, linestyle, linewidth, marker)
        return decisions.inb(means, grid, method, check_alpha(alpha), units, ax, look)

    @strict_keywords
    def plot_evpi(
        self,
        wtp: Wtp,
        by: By = None,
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
        """The expected value of perfect information against willingness to pay.

        The values are those of `evpi`. The curve has a kink wherever the best arm changes.

        Parameters
        ----------
        wtp : float or sequence of float
            The willingness to pay along the horizontal axis. One value gives a range from zero to
            twice it, two give the range between them, and more are plotted as they are.
        by : str or list of str, optional
            Columns that define subgroups.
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
            The axes drawn on. ``ax.figure.savefig`` writes the plot to a file.

        References
        ----------
        Claxton, K. (1999). The irrelevance of inference: a decision-making approach to the
        stochastic evaluation of health care technologies. *Journal of Health Economics* 18,
        341-364.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> ax = res.plot_evpi([0, 50_000], currency="£")
        >>> ax.get_ylabel()
        'EVPI per patient (£)'
        """
        look = Look(label, color, linestyle, linewidth, marker)
        return decisions.evpi(
            self._named(by), wtp_grid(wtp), Units(currency, effect_unit), ax, look
        )

    @strict_keywords
    def plot_frontier(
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
        """The arms' means, with those on the frontier joined.

        The slope of each segment is an ICER of `frontier`. Arms off the line are dominated or
        extendedly dominated.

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
            The axes drawn on. ``ax.figure.savefig`` writes the plot to a file.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> ax = res.plot_frontier(currency="£", effect_unit="QALYs")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('Mean effect (QALYs)', 'Mean cost (£)')
        """
        look = Look(label, color, linestyle, linewidth, marker)
        return decisions.frontier(self._named(joint=False), Units(currency, effect_unit), ax, look)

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
        label: str | None = None,
        color: Any = None,
        linestyle: Any = None,
        linewidth: float | None = None,
        marker: Any = None,
    ) -> Any:
        """A forest plot of net benefit in each subgroup, and overall.

        Whether the subgroups differ is a question for `subgroup_test`, not for the overlap of the
        intervals.

        Parameters
        ----------
        by : str or list of str
            Columns that define the subgroups.
        wtp : float
            Willingness to pay for one unit of effect.
        method : str, default "wald"
            How the limits are found, such as "wald", "profile" or "bca". `conf_int` describes every
            method.
        alpha : float, default 0.05
            One minus the confidence level.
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
            The axes drawn on. ``ax.figure.savefig`` writes the plot to a file.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm * sex", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> ax = res.plot_subgroups("sex", wtp=20_000, currency="£")
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['sex: female (n = 292)', 'sex: male (n = 308)', 'All patients (n = 600)']
        """
        source, method = self._for_method(method, False, None, None, None, None)
        values, units = check_wtp([wtp]), Units(currency, effect_unit)
        groupings = [
            named(self._description, source._judged(names, method, Asked(wtp=values)))
            for names in dict.fromkeys([by_columns(by), ()])
        ]
        look = Look(label, color, linestyle, linewidth, marker)
        return decisions.subgroups(
            groupings, values[0], method, check_alpha(alpha), units, ax, look
        )
