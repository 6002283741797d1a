"""The standard results table, as numbers and as formatted text."""

from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.decision import comparisons
from cearegress.decision.acceptability import ceac_table
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.labels import arm_index
from cearegress.report import numbers
from cearegress.report.plots.style import Units
from cearegress.report.sections import control_name, icer_text
from cearegress.report.text_table import Table


def standard_table(
    means: ArmMeans, wtp: float, linear_method: str, ratio_method: str, alpha: float
) -> pd.DataFrame:
    """A row for each arm. The control has no increments, and a dominant arm no ICER."""
    increments = comparisons.increments_table(means, linear_method, alpha)
    icer, value = comparisons.icer_table(means, ratio_method, alpha), np.array([wtp])
    inb = comparisons.inb_table(means, value, linear_method, alpha)
    known = means.counts is not None
    levels: Array = means.values.swapaxes(0, 1).reshape(-1, 2) + (0 if known else np.nan)
    columns: dict[str, Any] = {
        "n": np.nan if means.counts is None else means.counts.T.ravel(),
        "cost": levels[:, 0],
        "effect": levels[:, 1],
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
    compared |= {"inb": inb["estimate"], "inb_lower": inb["lower"], "inb_upper": inb["upper"]}
    control = [np.nan] * len(means.groups)
    columns |= {name: [*control, *column] for name, column in compared.items()}
    columns["probability"] = ceac_table(means, value).to_numpy().T.ravel()
    return pd.DataFrame(columns, index=arm_index(means, list(means.cells())))


def formatted(
    means: ArmMeans, frame: pd.DataFrame, group: int, wtp: float, alpha: float, units: Units
) -> Table:
    """One group's rows of the standard table, with a column for each arm as journals print it."""
    rows = frame.iloc[group :: len(means.groups)].to_dict("records")
    level = f"  {numbers.level(alpha)} {'credible' if means.posterior else 'confidence'}"
    lines = []

    def add(name: str, cells: list[str]) -> None:
        lines.append((name, *[""] * (len(rows) - len(cells)), *cells))

    def formatter(key: str) -> numbers.Format:
        return numbers.to_precision_of(
            (r[f"{key}_upper"] - r[f"{key}_lower"]) / 4 for r in rows[1:]
        )

    def with_limits(name: str, key: str) -> None:
        number = formatter(key)
        add(name, [number(row[key]) for row in rows[1:]])
        add(
            f"{level} interval",
            [numbers.limits(number, r[f"{key}_lower"], r[f"{key}_upper"]) for r in rows[1:]],
        )

    if means.counts is not None:
        add("Patients", [f"{row['n']:,}" for row in rows])
        add(units.of_money("Mean cost"), [formatter("delta_cost")(row["cost"]) for row in rows])
        add(
            units.of_effect("Mean effect"),
            [formatter("delta_effect")(row["effect"]) for row in rows],
        )
    with_limits(units.of_money("Incremental cost"), "delta_cost")
    with_limits(units.of_effect("Incremental effect"), "delta_effect")
    marks = [" (south-west)" * (row["quadrant"] == "south-west") for row in rows[1:]]
    ratios = [icer_text(row["icer"], row["quadrant"]) for row in rows[1:]]
    add(
        f"ICER ({units.per_effect})",
        [ratio + mark for ratio, mark in zip(ratios, marks, strict=True)],
    )
    add(f"{level} set", [row["icer_set"].describe(numbers.significant) for row in rows[1:]])
    with_limits(units.of_money("Incremental net benefit"), "inb")
    chance = "Probability cost-effective" if len(rows) == 2 else "Probability best of all arms"
    add(chance, [numbers.probability(row["probability"]) for row in rows])
    subject = "".join(
        f", {name} {value}" for name, value in zip(means.by, means.groups[group], strict=True)
    )
    title = f"Results at {units.threshold(wtp)}{subject}"
    return Table(title, ("", control_name(means), *map(str, means.arms[1:])), tuple(lines))
