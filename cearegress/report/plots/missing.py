"""Plots of missing values, their imputation, and departures from it."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.report import numbers
from cearegress.report.plots import decisions, style
from cearegress.report.plots.style import GUIDE, Look, Pen

_MOST_PATTERNS = 10
_MOST_CURVES = 20
_CELLS = {
    "observed": {"facecolor": "#DDDDDD"},
    "missing": {"facecolor": style.colour(2)},
    "dead": {"facecolor": style.colour(0)},
}


def patterns(table: pd.DataFrame, ax: Any) -> Any:
    """A grid with a row for each of an arm's commonest patterns."""
    rows, labels, place = [], [], 0.0
    for arm, own in table.groupby(level="arm", sort=False):
        for *states, count, share in own.head(_MOST_PATTERNS).itertuples(index=False):
            rows.append((place, states))
            labels.append(f"{arm}: {count:,} ({share:.1%})")
            place += 1
        if len(rest := own.iloc[_MOST_PATTERNS:]):
            rows.append((place, []))
            labels.append(f"{arm}: {rest['patients'].sum():,} in {len(rest):,} rarer patterns")
            place += 1
        place += 0.5
    ax, legend, names = style.axes(ax, 1.6 + 0.24 * place), [], table.columns[:-2]
    for state, look in _CELLS.items():
        cells = [(y, x - 0.47) for y, own in rows for x, item in enumerate(own) if item == state]
        if cells:
            heights, lefts = zip(*cells, strict=True)
            legend.append((ax.barh(heights, 0.94, 0.86, left=lefts, **look), state.capitalize()))
    style.finish(ax, "Variable", None, legend)
    ax.set_xticks(range(len(names)), [style.text(name) for name in names])
    ax.xaxis.set_major_formatter(lambda x, _: style.text(names[round(x) % len(names)]))
    if sum(len(str(name)) + 2 for name in names) > 50:
        ax.xaxis.tick_top()
        ax.tick_params(axis="x", labelrotation=90)
    ax.set_yticks([y for y, _ in rows], [style.text(label) for label in labels])
    ax.set(xlim=(-0.5, len(names) - 0.5), ylim=(place - 1, -0.5), ylabel="Patients")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    return ax


def predictors(table: pd.DataFrame, alpha: float, ax: Any) -> Any:
    """A forest of log odds ratios. Numbers are per SD, so that they share an axis."""
    terms, series = list(dict.fromkeys(table.index.get_level_values("term"))), {}
    for variable, own in table.groupby(level="variable", sort=False):
        rows = own.droplevel("variable").reindex(terms)
        with np.errstate(divide="ignore"):
            logs = np.log(rows[["odds_ratio", "lower", "upper"]].to_numpy())
        penalised = " (Firth)" if own["method"].iloc[0] == "firth" else ""
        series[f"{variable}{penalised}"] = logs * rows[["sd"]].fillna(1).to_numpy()
    scaled = set(table.dropna(subset="sd").index.get_level_values("term"))
    labels = [f"{term}, per SD" if term in scaled else term for term in terms]
    xlabel = f"Log odds ratio of being missing, with {numbers.level(alpha)} interval"
    return decisions.forest(labels, series, xlabel, ax)


def imputed(values: Mapping[Hashable, tuple[Array, Array]], name: Hashable, ax: Any) -> Any:
    """By arm, the distribution function of the observed values and of the imputed ones."""
    ax, legend = style.axes(ax), []

    def curve(own: Array, **look: Any) -> Any:
        ordered = np.sort(own, axis=None)
        shares = np.linspace(0, 1, len(ordered) + 1)
        return ax.step(np.r_[ordered[0], ordered], shares, where="post", **look)[0]

    for series, (arm, (seen, filled)) in enumerate(values.items(), start=1):
        # Without colour, the arms differ by marker and the kinds of value by dash.
        look = {"color": style.colour(series), "marker": style.marker(series), "markevery": 0.15}
        if seen.size:
            legend.append((curve(seen, ms=5, **look), f"{arm}, observed ({len(seen):,})"))
        if filled.size:
            for own in filled[:_MOST_CURVES]:
                curve(own, color=look["color"], alpha=0.15, linewidth=0.6, zorder=1)
            line = curve(filled, linestyle="--", ms=5, mfc="white", **look)
            legend.append((line, f"{arm}, imputed ({filled.shape[1]:,})"))
    ax.set_ylim(0, 1.02)
    return style.finish(ax, f"{name} (faint: single imputations)", "Share at or below", legend)


def traces(table: pd.DataFrame, name: Hashable, statistic: str, ax: Any) -> Any:
    """A line for each chain of each arm, from one variable's rows of the traces."""
    ax, legend = style.axes(ax), []
    for series, (arm, own) in enumerate(table.groupby(level="arm", sort=False), start=1):
        wide = own[statistic].droplevel("arm").unstack("chain")
        lines = ax.plot(wide.index, wide.to_numpy(), **style.look(series), linewidth=0.8, alpha=0.7)
        legend.append((lines[0], f"{arm} (R-hat {own[f'{statistic}_rhat'].iloc[0]:.2f})"))
    ax.margins(x=0)
    kind = "Mean" if statistic == "mean" else "SD"
    style.finish(ax, "Cycle", f"{kind} of the imputed {name}", legend)
    ax.locator_params(axis="x", integer=True)
    return ax


def tipping(table: pd.DataFrame, xlabel: str | None, ylabel: str, ax: Any, look: Look) -> Any:
    """Net benefit against the change to the imputed values, and where it crosses zero."""
    pen, kind = Pen(ax, look), table.index.names[1]
    for series, (arm, own) in enumerate(table.groupby(level=0, sort=False), start=1):
        own = own.droplevel(0).sort_index()
        amounts, colour = own.index.to_numpy(dtype=float), pen.colour(series)
        (line,) = pen.ax.plot(amounts, own["estimate"], **{"marker": "."} | pen.line(series))
        band = pen.ax.fill_between(
            amounts, own["lower"], own["upper"], color=colour, alpha=0.15, lw=0
        )
        pen.entry((band, line), f"{arm}, with confidence band")
        if np.isfinite(point := own["tipping_point"].iloc[0]):
            dot = {"marker": pen.marker(series), "color": colour, "mec": "white", "ms": 10}
            pen.guide(pen.ax.plot(point, 0, linestyle="", **dot)[0], f"Tipping point: {point:.3g}")
    pen.ax.axhline(0, **GUIDE)
    pen.guide(pen.ax.axvline(float(kind == "scale"), **GUIDE, linestyle=":"), "As imputed")
    plain = "Factor on the imputed values" if kind == "scale" else "Shift of the imputed values"
    return pen.finish(xlabel or plain, ylabel)
