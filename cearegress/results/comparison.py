"""Compare a base case with its sensitivity analyses."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_wtp, strict_keywords
from cearegress.data.subgroups import By
from cearegress.exceptions import CEAError
from cearegress.report.plots.style import Look, Units
from cearegress.report.wording import Wording
from cearegress.results.plotting import wtp_grid
from cearegress.results.post_estimation import Wtp
from cearegress.results.presenting import write_report
from cearegress.results.side_by_side import Comparison


@strict_keywords
def compare(
    analyses: Mapping[Hashable, Any],
    wtp: Wtp,
    *,
    by: By = None,
    method: str | Mapping[Hashable, str] | None = None,
    alpha: float = 0.05,
    report: str | os.PathLike[str] | None = None,
    currency: str | None = None,
    effect_unit: str | None = None,
    title: str | None = None,
    paper: str = "A4",
    extra: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """A base case and its sensitivity analyses, side by side.

    Parameters
    ----------
    analyses : dict
        Results of any kind, under their labels. All must have the same control.
    wtp : float or sequence of float
        Willingness to pay for one unit of effect.
    by : str or list of str, optional
        Columns that define subgroups.
    method : str or dict, optional
        The intervals, for all analyses or by label; by default each one's own default.
    alpha : float, default 0.05
        One minus the confidence level.
    report : str or path, optional
        Also write the comparison as a report, in any format of ``report``. The first analysis is
        its base case.
    currency, effect_unit, title : str, optional
        The report's units, such as "£" and "QALYs", and its title.
    paper : {"A4", "Letter"}
        The size of the page.
    extra : dict, optional
        Your own items under each heading, new or existing: text, and pairs of a caption and a
        DataFrame or a matplotlib figure, as in ``{"Discussion": ["Text", ("Events", table)]}``.

    Returns
    -------
    DataFrame
        By analysis and arm, the rows of ``table`` for all arms but the control. ``n`` counts the
        patients of both arms, and ``probability`` is still that of being best among all.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> def fit(formula):
    ...     return cea.SURRatioModel.from_formula(
    ...         formula, trial, treatment="arm", control="usual care"
    ...     ).fit()
    >>> analyses = {
    ...     "Base case": fit("cost + qaly ~ arm + age + baseline_utility"),
    ...     "Unadjusted": fit("cost + qaly ~ arm"),
    ... }
    >>> cea.compare(analyses, wtp=20_000)[["n", "inb", "inb_lower", "inb_upper"]].round()
                              n    inb  inb_lower  inb_upper
    analysis   arm
    Base case  new therapy  600  507.0     -129.0     1143.0
    Unadjusted new therapy  600  765.0       16.0     1515.0
    """
    if report is None and (currency or effect_unit or title or extra or paper != "A4"):
        raise CEAError("currency, effect_unit, title, paper and extra are for a report=. Add one.")
    comparison = Comparison(analyses, method, alpha, Wording(Units(currency, effect_unit)))
    if report is not None:
        write_report(report, lambda: comparison.document(check_wtp(wtp), by), title, paper, extra)
    return comparison.frame(wtp, by)


@strict_keywords
def plot_scenarios(
    analyses: Mapping[Hashable, Any],
    wtp: Wtp,
    *,
    thresholds: Wtp | None = None,
    method: str | Mapping[Hashable, str] | None = None,
    ax: Any = None,
    currency: str | None = None,
    effect_unit: str | None = None,
) -> Any:
    """Overlay the acceptability curves of several analyses.

    To style one, call its own ``plot_ceac`` with ``ax=`` and ``label=``.

    Parameters
    ----------
    analyses : dict
        Results of any kind, under their labels, with the base case first.
    wtp : float or sequence of float
        One value gives a range from zero to twice it, and two the range between them.
    thresholds : float or sequence of float, optional
        Values of willingness to pay to mark.
    method : str or dict, optional
        The method, for all analyses or by label, as in `compare`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.
    currency, effect_unit : str, optional
        The units in the labels, such as "£" and "QALYs".

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import cearegress as cea
    >>> errors = {"se_cost": 200, "se_effect": 0.02, "correlation": 0}
    >>> analyses = {
    ...     "Base case": cea.from_summary(delta_cost=900, delta_effect=0.05, **errors),
    ...     "Half price": cea.from_summary(delta_cost=450, delta_effect=0.05, **errors),
    ... }
    >>> [text.get_text() for text in cea.plot_scenarios(analyses, 20_000).get_legend().texts]
    ['Base case', 'Half price']
    """
    comparison = Comparison(analyses, method, 0.05, Wording(Units(currency, effect_unit)))
    marked = np.empty(0) if thresholds is None else check_wtp(thresholds)
    return comparison.curves(wtp_grid(wtp), marked, ax)


@strict_keywords
def plot_tornado(
    analyses: Mapping[Hashable, Any],
    wtp: float,
    *,
    method: str | Mapping[Hashable, str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
    currency: str | None = None,
    effect_unit: str | None = None,
    label: str | None = None,
    color: Any = None,
    marker: Any = None,
) -> Any:
    """Plot how far each analysis moves net benefit from the base case, the furthest first.

    Parameters
    ----------
    analyses : dict
        Results of any kind, under their labels, with the base case first.
    wtp : float
        Willingness to pay for one unit of effect.
    method : str or dict, optional
        The method, for all analyses or by label, as in `compare`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.
    currency, effect_unit : str, optional
        The units in the labels, such as "£" and "QALYs".
    alpha : float, default 0.05
        One minus the confidence level.
    label : str, optional
        The name in the legend, which tells this call from another on the same axes.
    color, marker : optional
        As in matplotlib. By default each series, and each call on the same axes, has its own.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import cearegress as cea
    >>> errors = {"se_cost": 200, "se_effect": 0.02, "correlation": 0}
    >>> analyses = {
    ...     "Base case": cea.from_summary(delta_cost=900, delta_effect=0.05, **errors),
    ...     "Half price": cea.from_summary(delta_cost=450, delta_effect=0.05, **errors),
    ... }
    >>> cea.plot_tornado(analyses, 20_000).get_yticklabels()[1].get_text()
    'Half price'
    """
    comparison = Comparison(analyses, method, alpha, Wording(Units(currency, effect_unit)))
    value = float(check_wtp([wtp])[0])
    return comparison.tornado(comparison.frame(value), value, ax, Look(label, color, marker=marker))
