"""The printed table and the forest plot of several factors' subgroups."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cearegress.decision.arm_means import ArmMeans
from cearegress.report import numbers
from cearegress.report.plots import decisions
from cearegress.report.plots.style import GUIDE, Look
from cearegress.report.sections import versus
from cearegress.report.standard_results import icer_in_words, interval_word
from cearegress.report.text_table import Table
from cearegress.report.wording import Wording, capital, with_span


def _comparisons(table: pd.DataFrame, means: ArmMeans) -> Iterator[tuple[Any, list[Any]]]:
    """Each arm but the control, with its rows."""
    rows, each = list(table.itertuples()), len(table) // (len(means.arms) - 1)
    for place, arm in enumerate(means.arms[1:]):
        yield arm, rows[place * each : (place + 1) * each]


def _starts_factor(rows: list[Any], place: int) -> bool:
    return not place or rows[place].Index[1] != rows[place - 1].Index[1]


def factor_tables(
    table: pd.DataFrame, means: ArmMeans, wtp: float, alpha: float, wording: Wording
) -> list[Table]:
    """A table for each comparison with the control."""
    units, limits = wording.units, f"{numbers.level(alpha)} {'CrI' if means.posterior else 'CI'}"
    header = (
        *("Subgroup", "Patients", units.in_money("Cost"), units.heading, "ICER"),
        *(
            f"{units.in_money('Net benefit')} ({limits})",
            "p" + ", all arms" * (len(means.arms) > 2),
            "Holm's p",
        ),
    )
    tables = []
    for arm, rows in _comparisons(table, means):
        lines = []
        for place, row in enumerate(rows):
            if _starts_factor(rows, place):
                tests = map(numbers.probability, (row.interaction_pvalue, row.holm_pvalue))
                lines.append((capital(wording.name(row.Index[1])), *[""] * 5, *tests))
            lines.append(
                (
                    *(f"  {wording.level(*row.Index[1:])}", f"{row.n + row.n_control:,}"),
                    *(wording.money(row.cost), wording.effect(row.effect)),
                    icer_in_words(row.icer, row.quadrant),
                    *(with_span(wording.money, row.inb, row.inb_lower, row.inb_upper), "", ""),
                )
            )
        title = f"Increments by subgroup, {versus(means, arm)}, at {units.threshold(wtp)}"
        tables.append(Table(title, header, tuple(lines)))
    return tables


def factor_forest(
    table: pd.DataFrame,
    overall: pd.DataFrame,
    means: ArmMeans,
    wtp: float,
    alpha: float,
    wording: Wording,
    ax: Any,
    look: Look,
) -> Any:
    """Net benefit at each level, under a heading for its factor that gives the test."""
    assert means.counts is not None
    comparisons = list(_comparisons(table, means))
    first, labels, headings = comparisons[0][1], [], []
    for place, row in enumerate(first):
        if _starts_factor(first, place):
            headings.append(place)
            test = numbers.probability(row.interaction_pvalue)
            name = capital(wording.name(row.Index[1]))
            labels.append(f"{name} (p {'' if test[0] in '<>' else '= '}{test})")
        patients = row.n_control + sum(rows[place].n for _, rows in comparisons)
        labels.append(f"{wording.level(*row.Index[1:])} (n = {patients:,})")
    labels.append(f"All patients (n = {means.counts.sum():,})")
    series = {}
    everybody = overall[["estimate", "lower", "upper"]].to_numpy()
    for (arm, rows), last in zip(comparisons, everybody, strict=True):
        values = np.array([(row.inb, row.inb_lower, row.inb_upper) for row in rows])
        name = f"{versus(means, arm)}, with {interval_word(means, alpha)} interval"
        series[name] = np.vstack([np.insert(values, headings, np.nan, axis=0), last])
    ax = decisions.forest(labels, series, wording.units.net_benefit_at(wtp), ax, look=look)
    if len(everybody) == 1:
        ax.axvline(everybody[0, 0], linestyle=":", **GUIDE)
    for place in [*(np.arange(len(headings)) + headings - len(labels)), -1]:
        ax.get_yticklabels()[place].set_fontweight("bold")
    ax.tick_params(axis="y", length=0)
    return ax
