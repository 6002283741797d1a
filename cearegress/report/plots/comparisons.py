"""Plots that set several analyses, or several visits, side by side."""

from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.report.plots import style
from cearegress.report.plots.decisions import forest_height
from cearegress.report.plots.style import GUIDE, Look, Pen, Units


def tornado(
    net: dict[str, Array], labels: list[str], wtp: float, units: Units, ax: Any, look: Look
) -> Any:
    """Bars from the first analysis's net benefit to each other's, the longest on top.

    ``net`` holds each comparison's estimates and limits, shaped (analyses, 3).
    """
    pen = Pen(ax, look, forest_height(len(labels), len(net)))
    ax, moved = pen.ax, np.nanmax([np.abs(own[:, 0] - own[0, 0]) for own in net.values()], axis=0)
    order = [0, *(1 + np.argsort(-moved[1:], kind="stable"))]
    thickness = 0.7 / len(net)
    for series, (name, own) in enumerate(net.items(), start=1):
        places = np.arange(len(labels)) + thickness * (series - (len(net) + 1) / 2) + pen.nudge
        values, colour = own[order], pen.colour(series)
        bars = ax.barh(
            places, values[:, 0] - own[0, 0], thickness, left=own[0, 0], color=colour, alpha=0.35
        )
        ax.hlines(places, values[:, 1], values[:, 2], color=colour, linewidth=1)
        (point,) = ax.plot(values[:, 0], places, pen.marker(series), color=colour, ms=5)
        ax.axvline(own[0, 0], color=colour, linestyle=":", linewidth=1)
        pen.entry((bars[0], point), name)
    ax.axvline(0, **GUIDE)
    ax.use_sticky_edges = False
    ax.set_yticks(range(len(labels)), [style.wrapped(labels[i]) for i in order])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return pen.finish(units.net_benefit_at(wtp), None)


def visits(table: pd.DataFrame, times: Array, unit: str, outcome: str, ax: Any, look: Look) -> Any:
    """Each arm's means at these times, set a little apart so that the intervals can be seen."""
    pen, arms = Pen(ax, look), table.index.get_level_values("arm").unique()
    values = table[["mean", "lower", "upper"]].to_numpy(dtype=float).reshape(len(times), -1, 3)
    for series, arm in enumerate(arms):
        places = times + 0.012 * np.ptp(times) * (series - (len(arms) - 1) / 2 + 5 * pen.nudge)
        own = {"marker": pen.marker(series)} | pen.line(series)
        (line,) = pen.ax.plot(places, values[:, series, 0], **own)
        pen.ax.vlines(places, *values[:, series, 1:].T, color=pen.colour(series), linewidth=1)
        pen.entry(line, str(arm))
    pen.finish(f"Time ({unit})", outcome)
    if len(times) <= 12:
        pen.ax.set_xticks(times, [f"{time:g}" for time in times])
    return pen.ax
