"""Plots of how a model meets its data."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from cearegress._arrays import Array
from cearegress._optional import require
from cearegress.exceptions import CEAError
from cearegress.report.plots import style
from cearegress.report.plots.style import GUIDE

_MOST_POINTS = 1500


def three_axes(ax: Any) -> Any:
    """The user's three axes, or a new row of them."""
    if ax is None:
        return require("matplotlib.pyplot").subplots(1, 3, figsize=(10, 4), layout="constrained")[1]
    if np.size(ax) != 3:
        raise CEAError(
            "Give ax three axes, or choose one panel with which='cost', 'effect' or 'dependence'."
        )
    return ax


def quantiles(
    observed: Mapping[Hashable, Array], fitted: Mapping[Hashable, Array], name: str, ax: Any
) -> Any:
    """Observed against fitted quantiles, by arm."""
    ax, legend = style.axes(ax), []
    for arm, label in enumerate(observed):
        step = -(-len(observed[label]) // _MOST_POINTS)
        x, y = fitted[label][::-step], observed[label][::-step]
        (points,) = ax.plot(
            x, y, style.marker(arm), color=style.colour(arm), ms=3.5, mfc="none", mew=0.7
        )
        legend.append((points, label))
    ax.axline((0, 0), slope=1, **GUIDE)
    everything = np.concatenate([*observed.values(), *fitted.values()])
    span = (
        everything.min() - 0.04 * np.ptp(everything),
        everything.max() + 0.04 * np.ptp(everything),
    )
    ax.set(xlim=span, ylim=span)
    style.finish(ax, f"Fitted quantile of {name}", f"Observed {name}", legend)
    ax.locator_params(axis="x", nbins=4)
    return ax


def dependence(
    observed: Mapping[Hashable, Array], fitted: Mapping[Hashable, Array], ax: Any
) -> Any:
    """The mean rank of effect along the ranks of cost, observed (points) and fitted (lines)."""
    ax, legend = style.axes(ax), []
    for arm, label in enumerate(observed):
        (line,) = ax.plot(*fitted[label].T, **style.look(arm))
        (points,) = ax.plot(*observed[label].T, style.marker(arm), color=style.colour(arm), ms=5)
        legend.append(((line, points), label))
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return style.finish(ax, "Rank of cost (line: fitted)", "Mean rank of effect", legend)


def censoring(curves: Sequence[tuple[str, Array, Array]], xlabel: str, ax: Any) -> Any:
    """Step curves of the chance of not yet being censored."""
    ax, legend = style.axes(ax), []
    for series, (name, times, remaining) in enumerate(curves):
        (line,) = ax.step(times, remaining, where="post", **style.look(series))
        legend.append((line, name))
    ax.set_ylim(0, 1.02)
    ax.margins(x=0)
    return style.finish(ax, xlabel, "Probability of remaining uncensored", legend)
