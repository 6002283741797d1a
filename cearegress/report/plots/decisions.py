"""Plots of arm means: the plane, the curves and the frontier."""

import math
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
from cearegress.report import numbers
from cearegress.report.plots import style
from cearegress.report.plots.style import GUIDE, Units

_MOST_POINTS = 2000
_CORNERS = (
    (0.99, 0.99, "More costly,\nmore effective"),
    (0.01, 0.99, "Dominated"),
    (0.01, 0.01, "Less costly,\nless effective"),
    (0.99, 0.01, "Dominant"),
)


def _name(means: ArmMeans, arm: int, group: int) -> str:
    return ", ".join(
        [
            str(means.arms[arm]),
            *(f"{n} {v}" for n, v in zip(means.by, means.groups[group], strict=True)),
        ]
    )


def _wtp_label(units: Units) -> str:
    return f"Willingness to pay ({units.per_effect})"


def interval_name(means: ArmMeans, alpha: float) -> str:
    """Such as "95% confidence"."""
    return f"{numbers.level(alpha)} {'credible' if means.posterior else 'confidence'}"


def _simulated_cloud(draws: Array, colour: str, ax: Any) -> None:
    # With few degrees of freedom, the farthest draws must not set the axes' limits.
    limits = ax.dataLim.frozen()
    ax.scatter(*draws.T[::-1], s=6, color=colour, alpha=0.25, linewidths=0, rasterized=True)
    ax.dataLim.set(limits)
    ax.update_datalim(np.quantile(draws[:, ::-1], [0.005, 0.995], axis=0))


def plane(means: ArmMeans, wtp: Array, alpha: float, units: Units, ax: Any) -> Any:
    """Increments, as draws if there are any and otherwise as ellipses; pooled ones have both."""
    comparisons.require_comparison(means)
    ax, legend = style.axes(ax, 4.8), []
    simulated = t_draws(means, _MOST_POINTS, 0) if has_only_t(means) else None
    for series, cell in enumerate(means.cells(first_arm=1), start=1):
        pair, colour = means.increment(*cell), style.colour(series)
        if pair.draws is not None:
            shown = pair.draws[:: -(-len(pair.draws) // _MOST_POINTS)]
            ax.scatter(*shown.T[::-1], s=6, color=colour, alpha=0.25, linewidths=0, rasterized=True)
        elif simulated is not None and pair.has_variance:
            _simulated_cloud(simulated[:, cell[1], cell[0]] - simulated[:, cell[1], 0], colour, ax)
        # Beside draws that are too tight or too wide, the ellipse shows the true uncertainty.
        if outlined := pair.has_variance and not means.draws_suffice(cell[1]):
            df = pair.fewest_df
            square = -2 * math.log(alpha) if math.isinf(df) else 2 * special.fdtri(2, df, 1 - alpha)
            turn = np.linspace(0, 2 * math.pi, 200)
            ring = pair.values + correlate(
                math.sqrt(square) * np.c_[np.cos(turn), np.sin(turn)], pair.covariance
            )
            ax.fill(*ring.T[::-1], color=colour, alpha=0.1, linewidth=0)
            ax.plot(*ring.T[::-1], **style.look(series), linewidth=1.2)
        (point,) = ax.plot(
            *pair.values[::-1], style.marker(series), color=colour, mec="white", ms=9, zorder=5
        )
        spread = f" ({numbers.level(alpha)} ellipse)" if outlined else ""
        legend.append((point, f"{_name(means, *cell)} vs {means.arms[0]}{spread}"))
    if simulated is not None:
        (dot,) = ax.plot([], [], ".", color=GUIDE["color"], alpha=0.5)
        legend.append((dot, f"Draws from {T_SOURCE}"))
    # Show some of every quadrant, with room in the corners for their names.
    for (low, high), limit in zip(
        (ax.dataLim.intervalx, ax.dataLim.intervaly), (ax.set_xlim, ax.set_ylim), strict=True
    ):
        width = max(high, 0) - min(low, 0) or 1.0
        limit(min(low - 0.15 * width, -0.3 * width), max(high + 0.15 * width, 0.3 * width))
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ends = np.array(ax.get_xlim())
    for place, value in enumerate(wtp):
        (line,) = ax.plot(
            ends,
            value * ends,
            color="black",
            linestyle=style.look(2 * place)["linestyle"],
            linewidth=1,
        )
        legend.append((line, f"Threshold: {units.threshold(value)}"))
    for x, y, name in _CORNERS:
        sides = {"ha": "right" if x > 0.5 else "left", "va": "top" if y > 0.5 else "bottom"}
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        ax.text(
            x, y, name, transform=ax.transAxes, fontsize="small", color="#444444", bbox=box, **sides
        )
    return style.finish(
        ax, units.of_effect("Incremental effect"), units.of_money("Incremental cost"), legend
    )


def ceac(means: ArmMeans, wtp: Array, frontier: bool, units: Units, ax: Any) -> Any:
    """Each arm's probability of being best, and that of the arm which is expected to be."""
    shape = (len(means.groups), len(wtp), len(means.arms))
    chances = acceptability.ceac_table(means, wtp).to_numpy().reshape(shape)
    ax, legend = style.axes(ax), []
    # With subgroups and two arms, the control's curves only mirror the others.
    mirrored = bool(means.by) and len(means.arms) == 2
    for series, (arm, group) in enumerate(means.cells(first_arm=mirrored), start=mirrored):
        (line,) = ax.plot(wtp, chances[group, :, arm], **style.look(series))
        legend.append((line, _name(means, arm, group)))
    if frontier and not means.by:
        best = (np.outer(wtp, means.values[0, :, 1]) - means.values[0, :, 0]).argmax(axis=1)
        for arm in np.unique(best):
            (band,) = ax.plot(
                wtp[best == arm],
                chances[0, best == arm, arm],
                color="#D0D0D0",
                linewidth=7,
                solid_capstyle="butt",
                zorder=1,
            )
        legend.append((band, "Frontier: best on average"))
    ax.set(ylim=(-0.02, 1.02), xlim=(wtp[0], wtp[-1]))
    best_of = "cost-effective" if len(means.arms) == 2 else "best of all arms"
    return style.finish(ax, _wtp_label(units), f"Probability {best_of}", legend)


def inb(means: ArmMeans, wtp: Array, method: str, alpha: float, units: Units, ax: Any) -> Any:
    """Net benefit against willingness to pay, with its pointwise band."""
    table = comparisons.inb_table(means, wtp, method, alpha, wtp_level=True)
    ax, legend = style.axes(ax), []
    curves = table[["estimate", "lower", "upper"]].to_numpy().reshape(-1, len(wtp), 3)
    for series, (cell, curve) in enumerate(
        zip(means.cells(first_arm=1), curves, strict=True), start=1
    ):
        (line,) = ax.plot(wtp, curve[:, 0], **style.look(series))
        band = ax.fill_between(
            wtp, curve[:, 1], curve[:, 2], color=style.colour(series), alpha=0.15, linewidth=0
        )
        legend.append(
            (
                (band, line),
                f"{_name(means, *cell)} vs {means.arms[0]}, with "
                f"{interval_name(means, alpha)} band",
            )
        )
    ax.axhline(0, **GUIDE)
    ax.set_xlim(wtp[0], wtp[-1])
    return style.finish(ax, _wtp_label(units), units.of_money("Incremental net benefit"), legend)


def modifier(means: ArmMeans, wtp: float, method: str, alpha: float, units: Units, ax: Any) -> Any:
    """Net benefit along the last of the groups' columns, with its simultaneous band."""
    weights, x = comparisons.net_weights(np.array([wtp])), [*{g[-1]: 0 for g in means.groups}]
    bands = simultaneous_limits(means, weights, method, alpha).reshape(-1, len(x), 2)
    cells = list(means.cells(first_arm=1))
    curves = np.reshape(
        [means.increment(*cell).values @ weights[0] for cell in cells], (-1, len(x))
    )
    ax, legend = style.axes(ax), []
    for series, ((arm, group), curve, band) in enumerate(
        zip(cells[:: len(x)], curves, bands, strict=True), start=1
    ):
        (line,) = ax.plot(x, curve, **style.look(series))
        area = ax.fill_between(x, *band.T, color=style.colour(series), alpha=0.15, linewidth=0)
        levels = zip(means.by[:-1], means.groups[group], strict=False)
        name = f"{means.arms[arm]} vs {means.arms[0]}" + "".join(f", {n} {v}" for n, v in levels)
        legend.append(
            ((area, line), f"{name}, with simultaneous {interval_name(means, alpha)} band")
        )
    ax.axhline(0, **GUIDE)
    ax.margins(x=0)
    ylabel = units.of_money("Incremental net benefit") + f"\nat {units.threshold(wtp)}"
    return style.finish(ax, str(means.by[-1]), ylabel, legend)


def evpi(means: ArmMeans, wtp: Array, units: Units, ax: Any) -> Any:
    """The value of perfect information against willingness to pay."""
    curves = acceptability.evpi_table(means, wtp).to_numpy().reshape(-1, len(wtp))
    ax, legend = style.axes(ax), []
    for series, (group, curve) in enumerate(zip(means.groups, curves, strict=True), start=1):
        (line,) = ax.plot(wtp, curve, **style.look(series))
        legend.append((line, ", ".join(f"{n} {v}" for n, v in zip(means.by, group, strict=True))))
    ax.set(ylim=(0, None), xlim=(wtp[0], wtp[-1]))
    return style.finish(
        ax, _wtp_label(units), units.of_money("EVPI per patient"), legend if means.by else None
    )


def frontier(means: ArmMeans, units: Units, ax: Any) -> Any:
    """The arms' means, with the efficient ones joined."""
    table, ax, legend = frontier_table(means), style.axes(ax), []
    efficient = table[table["status"] == "frontier"]
    ax.plot(efficient["effect"], efficient["cost"], color="#666666", linewidth=1.2, zorder=1)
    for row in table.itertuples():
        arm = means.arms.index(row.Index)
        face = style.colour(arm) if row.status == "frontier" else "white"
        (point,) = ax.plot(
            row.effect, row.cost, style.marker(arm), color=style.colour(arm), mfc=face, ms=8
        )
        status = row.status if row.status != "frontier" else "cheapest"
        if row.comparator is not None:
            status = f"ICER {numbers.significant(row.icer)} {units.per_effect} vs {row.comparator}"
        legend.append((point, f"{row.Index}: {status}"))
    ax.margins(0.12)
    kind = "Incremental" if means.counts is None else "Mean"
    return style.finish(
        ax, units.of_effect(f"{kind} effect"), units.of_money(f"{kind} cost"), legend
    )


def forest(
    labels: list[str], series: dict[str, Array], xlabel: str, ax: Any, zero: bool = True
) -> Any:
    """Estimates with limits, shaped (rows, 3) for each series; NaN leaves a gap."""
    ax, legend = style.axes(ax, forest_height(len(labels), len(series))), []
    shifts = 0.6 * ((np.arange(len(series)) + 0.5) / len(series) - 0.5)
    for number, (name, values) in enumerate(series.items()):
        # A row with only one series has it on the line.
        alone = sum(np.isfinite(other[:, 0]) for other in series.values()) == 1
        places = np.arange(len(labels)) + np.where(alone, 0, shifts[number])
        colour = style.colour(number + 1)
        ax.hlines(places, values[:, 1], values[:, 2], color=colour, linewidth=1.4)
        (point,) = ax.plot(values[:, 0], places, style.marker(number + 1), color=colour, ms=5)
        legend.append((point, name))
    if zero:
        ax.axvline(0, **GUIDE)
    ax.set_yticks(range(len(labels)), [style.text(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return style.finish(ax, xlabel, None, legend)


def forest_height(rows: int, series: int) -> float:
    """The inches that a forest plot needs."""
    return 1.7 + rows * (0.15 + 0.1 * series) + 0.2 * series


def subgroups(
    groupings: list[ArmMeans], wtp: float, method: str, alpha: float, units: Units, ax: Any
) -> Any:
    """Net benefit in each subgroup of each grouping."""
    first, labels, parts = groupings[0], [], []
    for means in groupings:
        table = comparisons.inb_table(means, np.array([wtp]), method, alpha)[
            ["estimate", "lower", "upper"]
        ]
        parts.append(table.to_numpy().reshape(len(means.arms) - 1, -1, 3))
        for group, counts in zip(means.groups, comparisons.require_levels(means), strict=True):
            name = (
                ", ".join(f"{n}: {v}" for n, v in zip(means.by, group, strict=True))
                or "All patients"
            )
            labels.append(f"{name} (n = {counts.sum():,})")
    names = (
        f"{arm} vs {first.arms[0]}, with {interval_name(first, alpha)} interval"
        for arm in first.arms[1:]
    )
    xlabel = units.of_money("Incremental net benefit") + f" at {units.threshold(wtp)}"
    return forest(labels, dict(zip(names, np.concatenate(parts, axis=1), strict=True)), xlabel, ax)
