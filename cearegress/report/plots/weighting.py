"""Plots of what propensity weights achieve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.report.plots import style
from cearegress.report.plots.style import GUIDE, Look, Pen


def balance(table: pd.DataFrame, limit: float, ax: Any, look: Look) -> Any:
    """Each covariate's absolute standardised difference, before and after."""
    pen = Pen(ax, look, 1.6 + 0.22 * len(table))
    rows, colour = np.arange(len(table)) + pen.nudge, pen.colour(1)
    pen.ax.hlines(rows, table["before"], table["after"], color=colour, linewidth=0.6, alpha=0.5)
    for name, fill in (("before", "white"), ("after", colour)):
        dots = pen.ax.plot(table[name], rows, pen.marker(1), color=colour, mfc=fill)
        pen.entry(dots[0], f"{name.capitalize()} weighting")
    pen.guide(pen.ax.axvline(limit, linestyle=":", **GUIDE), f"Limit of {limit:g}")
    pen.ax.axvline(0, **GUIDE)
    pen.ax.set_yticks(range(len(table)), [style.wrapped(term) for term in table.index])
    pen.ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    return pen.finish("Absolute standardised difference", None)


def overlap(chances: Mapping[str, Array], xlabel: str, ax: Any) -> Any:
    """A histogram of propensities for each arm's patients."""
    pen, edges = Pen(ax, Look()), np.linspace(0, 1, 26)
    for series, (name, own) in enumerate(chances.items()):
        shares = np.histogram(own, edges)[0] / len(own)
        pen.ax.stairs(shares, edges, fill=True, color=pen.colour(series), alpha=0.12)
        pen.entry(
            pen.ax.stairs(shares, edges, linewidth=1.5, **pen.line(series)), f"Patients of {name}"
        )
    pen.ax.set_xlim(0, 1)
    return pen.finish(xlabel, "Share of the arm's patients")
