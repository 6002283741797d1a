"""Plots of arm means: the plane, the curves and the frontier."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import special

from cearegress._arrays import Array
from cearegress._linear import correlate
from cearegress.decision import acceptability, comparisons
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.bands import simultaneous_limits
from cearegress.decision.frontier import frontier_table
from cearegress.decision.pooled_draws import T_SOURCE, has_only_t, t_draws
from cearegress.decision.research import quadrant_table
from cearegress.inference.combinations import Joint
from cearegress.report import numbers
from cearegress.report.plots import style
from cearegress.report.plots.style import GUIDE, Look, Pen, Units
from cearegress.report.standard_results import interval_word

_MOST_POINTS = 2000
# In the order of `quadrant_table`'s columns.
_CORNERS = (
    (0.99, 0.99, "More costly,\nmore effective"),
    (0.99, 0.01, "Dominant"),
    (0.01, 0.01, "Less costly,\nless effective"),
    (0.01, 0.99, "Dominated"),
)
_FRONTIER_MARKS = 25
# A forest's axes lie to the right of its names, so a longer label would leave the figure.
_LONGEST_CENTRED = 60


def _name(means: ArmMeans, arm: int, group: int) -> str:
    return ", ".join(
        [
            str(means.arms[arm]),
            *(f"{n} {v}" for n, v in zip(means.by, means.groups[group], strict=True)),
        ]
    )


def _wtp_label(units: Units) -> str:
    return f"Willingness to pay ({units.per_effect})"


@contextmanager
def _without_limits(ax: Any) -> Iterator[None]:
    """What is drawn inside does not move the axes' limits."""
    limits = ax.dataLim.frozen()
    yield
    ax.dataLim.set(limits)


def _cloud(draws: Array, colour: Any, ax: Any) -> None:
    ax.scatter(*draws.T[::-1], s=6, color=colour, alpha=0.25, linewidths=0, rasterized=True)


def _ellipse(pair: Joint, alpha: float) -> Array:
    df = pair.fewest_df
    square = -2 * math.log(alpha) if math.isinf(df) else 2 * special.fdtri(2, df, 1 - alpha)
    turn = np.linspace(0, 2 * math.pi, 200)
    return pair.values + correlate(
        math.sqrt(square) * np.c_[np.cos(turn), np.sin(turn)], pair.covariance
    )


def plane(
    means: ArmMeans, wtp: Array, alpha: float, shares: bool, units: Units, ax: Any, look: Look
) -> Any:
    """Increments, as draws if there are any and otherwise as ellipses; pooled ones have both."""
    comparisons.require_comparison(means)
    pen = Pen(ax, look, 4.8)
    ax, simulated = pen.ax, t_draws(means, _MOST_POINTS, 0) if has_only_t(means) else None
    for series, cell in enumerate(means.cells(first_arm=1), start=1):
        pair, colour = means.increment(*cell), pen.colour(series)
        if pair.draws is not None:
            _cloud(pair.draws[:: -(-len(pair.draws) // _MOST_POINTS)], colour, ax)
        elif simulated is not None and pair.has_variance:
            draws = simulated[:, cell[1], cell[0]] - simulated[:, cell[1], 0]
            # With few degrees of freedom, the farthest draws must not set the axes' limits.
            with _without_limits(ax):
                _cloud(draws, colour, ax)
            ax.update_datalim(np.quantile(draws[:, ::-1], [0.005, 0.995], axis=0))
        # Beside draws that are too tight or too wide, the ellipse shows the true uncertainty.
        if outlined := pair.has_variance and not means.draws_suffice(cell[1]):
            ring = _ellipse(pair, alpha).T[::-1]
            ax.fill(*ring, color=colour, alpha=0.1, linewidth=0)
            ax.plot(*ring, **{"linewidth": 1.2} | pen.line(series) | {"marker": ""})
        dot = {"marker": pen.marker(series), "color": colour, "mec": "white", "ms": 9, "zorder": 5}
        (point,) = ax.plot(*pair.values[::-1], linestyle="", **dot)
        spread = f" ({numbers.level(alpha)} ellipse)" if outlined else ""
        pen.entry(point, f"{_name(means, *cell)} vs {means.arms[0]}{spread}")
    if simulated is not None:
        pen.guide(
            ax.plot([], [], ".", color=GUIDE["color"], alpha=0.5)[0], f"Draws from {T_SOURCE}"
        )
    # Show some of every quadrant, with room in the corners for their names.
    for (low, high), limit in zip(
        (ax.dataLim.intervalx, ax.dataLim.intervaly), (ax.set_xlim, ax.set_ylim), strict=True
    ):
        width = max(high, 0) - min(low, 0) or 1.0
        limit(min(low - 0.2 * width, -0.35 * width), max(high + 0.2 * width, 0.35 * width))
    with _without_limits(ax):
        ax.axhline(0, **GUIDE)
        ax.axvline(0, **GUIDE)
        ends = 20 * np.array(ax.get_xlim())  # a later call may widen the axes
        for place, value in enumerate(wtp):
            dashes = style.look(2 * place)["linestyle"]
            (line,) = ax.plot(ends, value * ends, color="black", linestyle=dashes, linewidth=1)
            pen.guide(line, f"Threshold: {units.threshold(value)}")
    _label_corners(pen, quadrant_table(means).to_numpy() if shares else np.empty((0, 4)))
    return pen.finish(units.of_effect("Incremental effect"), units.of_money("Incremental cost"))


def _label_corners(pen: Pen, shares: Array) -> None:
    """Name each quadrant, and stack each series' share of it towards the centre."""
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    for (x, y, name), own in zip(_CORNERS, shares.T, strict=True):
        sides = {"ha": "right" if x > 0.5 else "left", "va": "top" if y > 0.5 else "bottom"}
        common = {"fontsize": "small", "bbox": box, **sides}
        if pen.is_first:
            pen.ax.text(x, y, name, transform=pen.ax.transAxes, color="#444444", **common)
        for series, share in enumerate(own, start=1):
            lines = name.count("\n") + pen.earlier + series
            pen.ax.annotate(
                "" if np.isnan(share) else f"{share:.1%}",
                (x, y),
                (0, math.copysign(11 * lines, 0.5 - y)),
                xycoords="axes fraction",
                textcoords="offset points",
                color=pen.colour(series),
                fontweight="bold",
                **common,
            )


def ceac(
    means: ArmMeans,
    wtp: Array,
    thresholds: Array,
    frontier: bool,
    skip_control: bool,
    units: Units,
    ax: Any,
    look: Look,
    only: Any = None,
) -> Any:
    """Each arm's probability of being best. Of two arms, the control's only mirrors the other's."""
    shape = (len(means.groups), len(wtp), len(means.arms))
    chances, pen = acceptability.ceac_table(means, wtp).to_numpy().reshape(shape), Pen(ax, look)
    ax, first = pen.ax, int(skip_control and len(means.arms) == 2)
    cells = [cell for cell in means.cells(first_arm=first) if only in (None, means.arms[cell[0]])]
    for series, (arm, group) in enumerate(cells, start=first):
        (line,) = ax.plot(wtp, chances[group, :, arm], **pen.line(series))
        pen.entry(line, _name(means, arm, group))
    if frontier and not means.by:
        best = (np.outer(wtp, means.values[0, :, 1]) - means.values[0, :, 0]).argmax(axis=1)
        at = np.arange(0, len(wtp), max(1, len(wtp) // _FRONTIER_MARKS))
        rings = {"mfc": "none", "mec": "#444444", "ms": 5, "mew": 0.8}
        (marks,) = ax.plot(wtp[at], chances[0, at, best[at]], "o", **rings)
        pen.guide(marks, "Frontier: highest expected net benefit")
    for value in thresholds:
        mark = ax.axvline(value, linestyle=":", **GUIDE)
        pen.guide(mark, "Threshold" + "s" * (len(thresholds) > 1))
    ends = [wtp[0], wtp[-1], *thresholds]
    ax.set(ylim=(-0.02, 1.02), xlim=(min(ends), max(ends)))
    best_of = "cost-effective" if len(means.arms) == 2 else "best of all arms"
    return pen.finish(_wtp_label(units), f"Probability {best_of}")


def _band(pen: Pen, series: int, x: Any, curve: Array, limits: Array, name: str) -> None:
    (line,) = pen.ax.plot(x, curve, **pen.line(series))
    area = pen.ax.fill_between(x, *limits.T, color=pen.colour(series), alpha=0.15, linewidth=0)
    pen.entry((area, line), name)


def inb(
    means: ArmMeans, wtp: Array, method: str, alpha: float, units: Units, ax: Any, look: Look
) -> Any:
    """Net benefit against willingness to pay, with its pointwise band."""
    table, pen = comparisons.inb_table(means, wtp, method, alpha, wtp_level=True), Pen(ax, look)
    curves = table[["estimate", "lower", "upper"]].to_numpy().reshape(-1, len(wtp), 3)
    for series, (cell, own) in enumerate(zip(means.cells(1), curves, strict=True), start=1):
        name = f"{_name(means, *cell)} vs {means.arms[0]}, with {interval_word(means, alpha)} band"
        _band(pen, series, wtp, own[:, 0], own[:, 1:], name)
    pen.ax.axhline(0, **GUIDE)
    pen.ax.set_xlim(wtp[0], wtp[-1])
    return pen.finish(_wtp_label(units), units.of_money("Incremental net benefit"))


def modifier(
    means: ArmMeans, wtp: float, method: str, alpha: float, units: Units, ax: Any, look: Look
) -> Any:
    """Net benefit along the last of the groups' columns, with its simultaneous band."""
    weights, x = comparisons.net_weights(np.array([wtp])), [*{g[-1]: 0 for g in means.groups}]
    bands = simultaneous_limits(means, weights, method, alpha).reshape(-1, len(x), 2)
    cells, pen = list(means.cells(first_arm=1)), Pen(ax, look)
    curves = np.reshape([means.increment(*c).values @ weights[0] for c in cells], (-1, len(x)))
    for series, ((arm, group), curve, band) in enumerate(
        zip(cells[:: len(x)], curves, bands, strict=True), start=1
    ):
        levels = zip(means.by[:-1], means.groups[group], strict=False)
        name = f"{means.arms[arm]} vs {means.arms[0]}" + "".join(f", {n} {v}" for n, v in levels)
        name += f", with simultaneous {interval_word(means, alpha)} band"
        _band(pen, series, x, curve, band, name)
    pen.ax.axhline(0, **GUIDE)
    pen.ax.margins(x=0)
    return pen.finish(str(means.by[-1]), units.net_benefit_at(wtp))


def evpi(means: ArmMeans, wtp: Array, units: Units, ax: Any, look: Look) -> Any:
    """The value of perfect information against willingness to pay."""
    curves, pen = acceptability.evpi_table(means, wtp).to_numpy(), Pen(ax, look)
    for series, (group, curve) in enumerate(
        zip(means.groups, curves.reshape(-1, len(wtp)), strict=True), start=1
    ):
        (line,) = pen.ax.plot(wtp, curve, **pen.line(series))
        pen.entry(line, ", ".join(f"{n} {v}" for n, v in zip(means.by, group, strict=True)))
    pen.ax.autoscale(axis="y")
    pen.ax.set(ylim=(0, None), xlim=(wtp[0], wtp[-1]))
    return pen.finish(_wtp_label(units), units.of_money("EVPI per patient"))


def frontier(means: ArmMeans, units: Units, ax: Any, look: Look) -> Any:
    """The arms' means, with the efficient ones joined."""
    table, pen = frontier_table(means), Pen(ax, look)
    efficient = table[table["status"] == "frontier"]
    joining = {"color": "#666666", "linewidth": look.linewidth or 1.2, "zorder": 1}
    pen.ax.plot(efficient["effect"], efficient["cost"], linestyle=look.linestyle or "-", **joining)
    for row in table.itertuples():
        arm = means.arms.index(row.Index)
        face = pen.colour(arm) if row.status == "frontier" else "white"
        dot = {"marker": pen.marker(arm), "color": pen.colour(arm), "mfc": face, "ms": 8}
        (point,) = pen.ax.plot(row.effect, row.cost, linestyle="", **dot)
        status = row.status if row.status != "frontier" else "cheapest"
        if row.comparator is not None:
            icer = units.amount(numbers.significant(row.icer, 3))
            status = f"ICER {icer} {units.per} vs {row.comparator}"
        pen.entry(point, f"{row.Index}: {status}")
    pen.ax.margins(0.12)
    kind = "Incremental" if means.counts is None else "Mean"
    return pen.finish(units.of_effect(f"{kind} effect"), units.of_money(f"{kind} cost"))


def forest(
    labels: list[str],
    series: dict[str, Array],
    xlabel: str,
    ax: Any,
    zero: bool = True,
    look: Look | None = None,
) -> Any:
    """Estimates with limits, shaped (rows, 3) for each series; NaN leaves a gap."""
    look = look or Look()
    pen, shown = (
        Pen(ax, look, forest_height(len(labels), len(series))),
        [*map(style.wrapped, labels)],
    )
    ax, shifts = pen.ax, 0.6 * ((np.arange(len(series)) + 0.5) / len(series) - 0.5)
    # Rows that an earlier call did not have go below its own.
    earlier = [] if pen.is_first else [tick.get_text() for tick in ax.get_yticklabels()]
    start = 0 if earlier == shown else len(earlier)
    rows = start + np.arange(len(labels)) + pen.nudge * (not start)
    # A row with only one series has it on the line.
    alone = sum(np.isfinite(other[:, 0]) for other in series.values()) == 1
    for number, (name, values) in enumerate(series.items()):
        places, colour = rows + np.where(alone, 0, shifts[number]), pen.colour(number + 1)
        bars = {"linewidth": look.linewidth or 1.4, "linestyle": look.linestyle or "-"}
        ax.hlines(places, values[:, 1], values[:, 2], color=colour, **bars)
        dot = {"marker": pen.marker(number + 1), "color": colour, "ms": 5}
        pen.entry(ax.plot(values[:, 0], places, linestyle="", **dot)[0], name)
    if zero:
        ax.axvline(0, **GUIDE)
    ax.set_yticks(range(start + len(labels)), [*earlier[:start], *shown])
    ax.set_ylim(start + len(labels) - 0.5, -0.5)
    pen.finish(xlabel, None)
    if len(xlabel) > _LONGEST_CENTRED:
        ax.xaxis.label.set(x=1, horizontalalignment="right")
    return ax


def forest_height(rows: int, series: int) -> float:
    """The inches that a forest plot needs."""
    return 1.3 + rows * (0.15 + 0.1 * series) + 0.2 * series


def subgroups(
    groupings: list[ArmMeans],
    wtp: float,
    method: str,
    alpha: float,
    units: Units,
    ax: Any,
    look: Look,
) -> Any:
    """Net benefit in each subgroup of each grouping."""
    first, labels, parts = groupings[0], [], []
    for means in groupings:
        table = comparisons.inb_table(means, np.array([wtp]), method, alpha)
        limits = table[["estimate", "lower", "upper"]].to_numpy()
        parts.append(limits.reshape(len(means.arms) - 1, -1, 3))
        for group, counts in zip(means.groups, comparisons.require_levels(means), strict=True):
            name = ", ".join(f"{n}: {v}" for n, v in zip(means.by, group, strict=True))
            labels.append(f"{name or 'All patients'} (n = {counts.sum():,})")
    names = (
        f"{arm} vs {first.arms[0]}, with {interval_word(first, alpha)} interval"
        for arm in first.arms[1:]
    )
    series = dict(zip(names, np.concatenate(parts, axis=1), strict=True))
    return forest(labels, series, units.net_benefit_at(wtp), ax, look=look)
