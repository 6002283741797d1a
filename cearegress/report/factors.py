"""The printed table and the forest plot of several factors' subgroups."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cearegress.decision.arm_means import ArmMeans
from cearegress.report import numbers
from cearegress.report.plots import decisions
from cearegress.report.plots.style import GUIDE, Units
from cearegress.report.sections import icer_text, versus
from cearegress.report.text_table import Table


def _comparisons(table: pd.DataFrame, means: ArmMeans) -> Iterator[tuple[Any, list[Any]]]:
    """Each arm but the control, with its rows."""
    rows, each = list(table.itertuples()), len(table) // (len(means.arms) - 1)
    for place, arm in enumerate(means.arms[1:]):
        yield arm, rows[place * each : (place + 1) * each]


def _starts_factor(rows: list[Any], place: int) -> bool:
    return not place or rows[place].Index[1] != rows[place - 1].Index[1]


def factor_tables(
    table: pd.DataFrame, means: ArmMeans, wtp: float, alpha: float, units: Units
) -> list[Table]:
    """A table for each comparison with the control."""
    cost, effect, net = (
        numbers.to_precision_of((table[f"{key}_upper"] - table[f"{key}_lower"]) / 4)
        for key in ("cost", "effect", "inb")
    )
    header = (
        *("Factor", "Level", "Patients", units.of_money("Extra cost")),
        *(units.of_effect("Extra effect"), "ICER", units.of_money("INB")),
        *(f"{numbers.level(alpha)} {'CrI' if means.posterior else 'CI'}", "p", "Holm's p"),
    )
    tables = []
    for arm, rows in _comparisons(table, means):
        lines = []
        for place, row in enumerate(rows):
            first, tests = _starts_factor(rows, place), (row.interaction_pvalue, row.holm_pvalue)
            lines.append(
                (
                    *(str(row.Index[1]) * first, str(row.Index[2]), f"{row.n + row.n_control:,}"),
                    *(cost(row.cost), effect(row.effect), icer_text(row.icer, row.quadrant)),
                    *(net(row.inb), numbers.limits(net, row.inb_lower, row.inb_upper)),
                    *(numbers.probability(p) * first for p in tests),
                )
            )
        title = f"Subgroups, {versus(means, arm)}, at {units.threshold(wtp)}"
        tables.append(Table(title, header, tuple(lines), 2))
    return tables


def factor_forest(
    table: pd.DataFrame,
    overall: pd.DataFrame,
    means: ArmMeans,
    wtp: float,
    alpha: float,
    units: Units,
    ax: Any,
) -> Any:
    """Net benefit at each level, under a heading for its factor that gives the test."""
    assert means.counts is not None
    comparisons = list(_comparisons(table, means))
    first, labels, headings = comparisons[0][1], [], []
    for place, row in enumerate(first):
        if _starts_factor(first, place):
            headings.append(place)
            test = numbers.probability(row.interaction_pvalue)
            labels.append(f"{row.Index[1]} (p {'' if test[0] in '<>' else '= '}{test})")
        patients = row.n_control + sum(rows[place].n for _, rows in comparisons)
        labels.append(f"{row.Index[2]} (n = {patients:,})")
    labels.append(f"All patients (n = {means.counts.sum():,})")
    series = {}
    everybody = overall[["estimate", "lower", "upper"]].to_numpy()
    for (arm, rows), last in zip(comparisons, everybody, strict=True):
        values = np.array([(row.inb, row.inb_lower, row.inb_upper) for row in rows])
        name = f"{versus(means, arm)}, with {decisions.interval_name(means, alpha)} interval"
        series[name] = np.vstack([np.insert(values, headings, np.nan, axis=0), last])
    xlabel = units.of_money("Incremental net benefit") + f" at {units.threshold(wtp)}"
    ax = decisions.forest(labels, series, xlabel, ax)
    if len(everybody) == 1:
        ax.axvline(everybody[0, 0], linestyle=":", **GUIDE)
    for place in [*(np.arange(len(headings)) + headings), -1]:
        ax.get_yticklabels()[place].set_fontweight("bold")
    ax.tick_params(axis="y", length=0)
    return ax
