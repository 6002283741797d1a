"""The printed tables of several analyses side by side."""

from typing import Any

import pandas as pd

from cearegress.report import numbers
from cearegress.report.standard_results import icer_in_words
from cearegress.report.text_table import Table
from cearegress.report.wording import Wording, with_span


def scenario_tables(
    frame: pd.DataFrame, treatment: Any, control: Any, limits: str, wording: Wording
) -> list[Table]:
    """The increments and net benefits in a table of `compare` that has a level of thresholds."""
    units, by = wording.units, frame.index.names[2:-1]
    several = len(frame.index.droplevel([0, -1]).unique()) > 1
    thresholds = frame.index.get_level_values(-1).unique()

    def name(row: Any) -> tuple[str, ...]:
        analysis, arm, *levels, _ = row.Index
        within = "".join(f", {wording.level(*pair)}" for pair in zip(by, levels, strict=True))
        return (str(analysis), *[wording.arm(treatment, arm) + within] * several)

    increments, net = [], []
    for row in frame.iloc[:: len(thresholds)].itertuples():
        cost = with_span(wording.money, row.delta_cost, row.delta_cost_lower, row.delta_cost_upper)
        effect = row.delta_effect, row.delta_effect_lower, row.delta_effect_upper
        patients = "" if pd.isna(row.n) else f"{row.n:,.0f}"
        icer = icer_in_words(row.icer, row.quadrant)
        increments.append((*name(row), patients, cost, with_span(wording.effect, *effect), icer))
    for place, value in enumerate(thresholds):
        net.append((f"At {units.threshold(value)}", *[""] * (2 + several)))
        for row in frame.iloc[place :: len(thresholds)].itertuples():
            benefit = with_span(wording.money, row.inb, row.inb_lower, row.inb_upper)
            first, *arm = name(row)
            net.append((f"  {first}", *arm, benefit, numbers.probability(row.probability)))
    labels, against = ("Analysis", *["Arm"] * several), wording.arm(treatment, control)
    chance = (
        "Probability best"
        if frame.index.get_level_values(1).nunique() > 1
        else "Probability cost-effective"
    )
    return [
        Table(
            f"Increments against {against} in each analysis",
            (
                *(*labels, "Patients", f"{units.in_money('Cost')} ({limits})"),
                *(f"{units.heading} ({limits})", f"ICER, {units.per_effect}"),
            ),
            tuple(increments),
            len(labels),
        ),
        Table(
            f"Net benefit against {against} in each analysis",
            (*labels, f"{units.in_money('Net benefit')} ({limits})", chance),
            tuple(net),
            len(labels),
        ),
    ]
