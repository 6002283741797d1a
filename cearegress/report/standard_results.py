"""The standard results table, as numbers and as journals print it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.decision import comparisons
from cearegress.decision.acceptability import ceac_table
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.frontier import frontier_table
from cearegress.decision.labels import arm_index
from cearegress.report import numbers
from cearegress.report.sections import control_name, unit_of
from cearegress.report.text_table import Table
from cearegress.report.wording import Wording, capital, ratio, set_in_words, span


def standard_table(
    means: ArmMeans, wtp: Array, methods: tuple[str, str], alpha: float, wtp_level: bool
) -> pd.DataFrame:
    """A row for each arm, group and threshold. The control has no increments.

    ``methods`` are for differences, then for the ICER, which a dominant arm does not have.
    """
    increments = comparisons.increments_table(means, methods[0], alpha)
    icer = comparisons.icer_table(means, methods[1], alpha)
    inb = comparisons.inb_table(means, wtp, methods[0], alpha, wtp_level=True)
    known, each = means.counts is not None, len(wtp)
    levels: Array = means.values.swapaxes(0, 1).reshape(-1, 2) + (0 if known else np.nan)
    columns: dict[str, Any] = {
        "n": np.nan if means.counts is None else means.counts.T.ravel().repeat(each),
        "cost": levels[:, 0].repeat(each),
        "effect": levels[:, 1].repeat(each),
    }
    compared = {
        f"delta_{key}{end}": increments[key + end]
        for key in ("cost", "effect")
        for end in ("", "_lower", "_upper")
    }
    compared |= {
        "icer": icer["estimate"].where(icer["quadrant"].str.contains("-")),
        "quadrant": icer["quadrant"],
        "icer_set": icer["confidence_set"],
    }
    compared = {name: column.repeat(each) for name, column in compared.items()}
    compared |= {"inb": inb["estimate"], "inb_lower": inb["lower"], "inb_upper": inb["upper"]}
    control = [np.nan] * (len(means.groups) * each)
    columns |= {name: [*control, *column] for name, column in compared.items()}
    columns["probability"] = ceac_table(means, wtp).to_numpy().T.ravel()
    index = arm_index(means, list(means.cells()), wtp if wtp_level else None)
    return pd.DataFrame(columns, index=index)


def icer_in_words(value: float, quadrant: str) -> str:
    """An ICER, or the word that replaces a ratio which would mislead."""
    return (
        ratio(value) + " (south-west)" * (quadrant == "south-west") if "-" in quadrant else quadrant
    )


def interval_word(means: ArmMeans, alpha: float) -> str:
    """Such as "95% confidence"."""
    return f"{numbers.level(alpha)} {'credible' if means.posterior else 'confidence'}"


def formatted(
    means: ArmMeans, frame: pd.DataFrame, group: int, wtp: Array, alpha: float, wording: Wording
) -> Table:
    """One group's rows of the standard table, with a column for each arm.

    If the frame also has ``raw_cost`` and ``raw_effect``, its own means are called adjusted.
    """
    records = np.array(frame.to_dict("records")).reshape(len(means.arms), -1, len(wtp))[:, group]
    units, level, lines = wording.units, f"  {interval_word(means, alpha)}", []

    limits = numbers.limits if wording.bracketed else span

    def add(name: str, cell: Callable[[Any], str], rows: Any) -> None:
        lines.append((name, *[""] * (len(means.arms) - len(rows)), *map(cell, rows)))

    def with_limits(name: str, key: str, number: numbers.Format, rows: Any) -> None:
        add(name, lambda row: number(row[key]), rows)
        add(
            f"{level} interval",
            lambda r: limits(number, r[f"{key}_lower"], r[f"{key}_upper"]),
            rows,
        )

    def levels(name: str, key: str, number: numbers.Format) -> None:
        if f"raw_{key}" in frame:
            add(f"{name}, raw", lambda row: number(row[f"raw_{key}"]), records[:, 0])
        add(name + ", adjusted" * (f"raw_{key}" in frame), lambda r: number(r[key]), records[:, 0])

    if means.counts is not None:
        add(
            "Patients who received it" if means.first_stage else "Patients",
            lambda row: f"{row['n']:,}",
            records[:, 0],
        )
        levels(units.of_money("Mean cost"), "cost", wording.money)
        levels(units.mean_effect, "effect", lambda x: wording.effect(-x if units.avoided else x))
    compared = records[1:, 0]
    with_limits(units.of_money("Incremental cost"), "delta_cost", wording.money, compared)
    with_limits(units.of_effect("Incremental effect"), "delta_effect", wording.effect, compared)
    add(f"ICER ({units.per_effect})", lambda r: icer_in_words(r["icer"], r["quadrant"]), compared)
    add(f"{level} set", lambda row: set_in_words(row["icer_set"]), compared)
    chance = "Probability cost-effective" if len(records) == 2 else "Probability best of all arms"
    for value, rows in zip(wtp, records.T, strict=True):
        add(f"At {units.threshold(value)}", str, [])
        with_limits(units.of_money("Incremental net benefit"), "inb", wording.money, rows[1:])
        add(chance, lambda row: numbers.probability(row["probability"]), rows)
    subject = "".join(f", {n} {v}" for n, v in zip(means.by, means.groups[group], strict=True))
    header = ("", control_name(means), *map(str, means.arms[1:]))
    return Table(
        capital(f"costs, effects and net benefit per {unit_of(means)}{subject}"),
        header,
        tuple(lines),
    )


def frontier(means: ArmMeans, wording: Wording) -> Table:
    """The fully incremental analysis, as journals print it."""
    units, sign = wording.units, -1 if wording.units.avoided else 1
    rows = tuple(
        (
            str(row.Index),
            *(wording.money(row.cost), wording.effect(sign * row.effect)),
            ("cheapest" if row.status == "frontier" else row.status)
            if row.comparator is None
            else f"{ratio(row.icer)} against {row.comparator}",
        )
        for row in frontier_table(means).itertuples()
    )
    header = ("Arm", units.of_money("Mean cost"), units.mean_effect, f"ICER ({units.per_effect})")
    return Table("All arms, from cheapest to dearest", header, rows)
