"""The descriptive tables, as a journal prints them."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import pandas as pd

from cearegress.evaluation.tables import ALL, TOTAL
from cearegress.report import numbers
from cearegress.report.numbers import Format
from cearegress.report.text_table import Table
from cearegress.report.wording import Wording, capital, with_span

Name = Callable[[Any], str]


def _groups(table: pd.DataFrame, arms: int) -> Iterable[tuple[tuple[Hashable, ...], list[Any]]]:
    """The rows of a table whose last level is the arm, an arm's worth at a time."""
    rows = [*table.itertuples()]
    return ((rows[i].Index[:-1], rows[i : i + arms]) for i in range(0, len(rows), arms))


def _mean_and_sd(number: Format, row: Any) -> str:
    if not row.n:
        return "no values"
    return number(row.mean) + (f" ({number(row.sd)})" if row.sd > 0 else "")


def _count(count: float, total: float) -> str:
    return f"{count:,.0f} ({count / total:.0%})" if total else "0"


def baseline(table: pd.DataFrame, arms: list[str], wording: Wording) -> Table:
    """Means with standard deviations, and counts with percentages."""
    lines: list[tuple[str, ...]] = []
    groups = [*_groups(table, len(arms))]
    for place, ((name, level), rows) in enumerate(groups):
        label = capital(wording.name(name))
        if math.isnan(rows[0].count):
            number = numbers.to_precision_of([row.sd for row in rows], 2)
            lines.append((f"{label}, mean (SD)", *(_mean_and_sd(number, row) for row in rows)))
        else:
            if not place or groups[place - 1][0][0] != name:
                lines.append((f"{label}, n (%)", *[""] * len(arms)))
            lines.append((f"  {wording.level(name, level)}", *(_count(r.count, r.n) for r in rows)))
        is_last = place + 1 == len(groups) or groups[place + 1][0][0] != name
        if is_last and any(row.missing for row in rows):
            lines.append(("  Missing, n", *(f"{row.missing:,}" for row in rows)))
    sizes = (row.n + row.missing for row in groups[0][1])
    header = ("", *(f"{arm} (n = {size:,})" for arm, size in zip(arms, sizes, strict=True)))
    return Table("Baseline characteristics", header, tuple(lines))


def completeness(
    table: pd.DataFrame, arms: list[str], outcomes: dict[str, str], when: Name
) -> Table:
    """The patients whose value at each visit is known."""
    lines: list[tuple[str, ...]] = []
    deaths, blank = {}, [""] * len(arms)
    for (outcome, time), rows in _groups(table, len(arms)):
        cells = [_count(row.n - row.missing, row.n) for row in rows]
        if outcome == ALL:
            lines.append(("All of these", *cells))
            continue
        if (outcomes[str(outcome)], *blank) not in lines:
            lines.append((outcomes[str(outcome)], *blank))
        lines.append((f"  {'Total' if time == TOTAL else capital(when(time))}", *cells))
        if any(row.died for row in rows):
            end = "the horizon" if time == TOTAL else when(time)
            deaths[end] = (f"  By {end}", *(_count(row.died, row.n) for row in rows))
    if deaths:
        lines += [("Deaths", *blank), *deaths.values()]
    return Table("Patients with known values, n (%)", ("", *arms), tuple(lines))


def by_arm(
    title: str, table: pd.DataFrame, arms: list[str], name: Name, limits: str, number: Format | None
) -> Table:
    """Each arm's mean, and its difference from the control's. Two arms stand side by side."""
    lines: list[tuple[str, ...]] = []
    counted = any(rows.nunique() > 1 for _, rows in table["n"].groupby(level=-1, sort=False))
    for (variable,), rows in _groups(table, len(arms)):
        own = number or numbers.to_precision_of([row.se for row in rows], 2)
        means = [(*[f"{row.n:,}"] * counted, _mean_and_sd(own, row)) for row in rows]
        gaps = [
            ""
            if math.isnan(row.difference)
            else with_span(own, row.difference, row.difference_lower, row.difference_upper)
            for row in rows
        ]
        if len(arms) == 2:
            lines.append((capital(name(variable)), *means[0], *means[1], gaps[1]))
        else:
            lines.append((capital(name(variable)), *[""] * (2 + counted)))
            lines += [(f"  {a}", *m, gap) for a, m, gap in zip(arms, means, gaps, strict=True)]
    own_columns = [[*["n"] * counted, f"{arm}, mean (SD)"] for arm in arms]
    means_header = [*own_columns[0], *own_columns[1]]
    if len(arms) > 2:
        means_header = [*["n"] * counted, "Mean (SD)"]
    return Table(title, ("", *means_header, f"Difference ({limits})"), tuple(lines))


def unit_costs(table: pd.DataFrame, arms: list[str], category: Name, wording: Wording) -> Table:
    """Each item's price, by arm if that matters."""
    alike = (table.nunique(axis=1) == 1).all()
    header = ["Unit cost"] if alike else [f"Unit cost, {arm}" for arm in arms]
    lines = [
        (
            capital(wording.name(item)),
            capital(category(name)),
            *(f"{x:,.2f}" for x in own[: len(header)]),
        )
        for (name, item), own in zip(table.index, table.to_numpy(), strict=True)
    ]
    return Table(
        "Unit costs", ("Item", "Category", *map(wording.units.of_money, header)), tuple(lines), 2
    )


def break_even(table: pd.DataFrame, arm: Name, limits: str, wording: Wording) -> Table:
    """The price at which net benefit is zero, at each threshold."""
    units, priced = wording.units, bool(table["price"].any())
    lines = [
        (
            *(
                arm(row.Index[0]),
                units.threshold(row.Index[1]),
                *[wording.money(row.price)] * priced,
            ),
            with_span(wording.money, row.estimate, row.lower, row.upper),
        )
        for row in table.itertuples()
    ]
    last = f"{units.in_money('Break-even price' if priced else 'Change in price')} ({limits})"
    header = ("Arm", "Threshold", *[units.in_money("Present price")] * priced, last)
    what = "Price" if priced else "Change in price"
    return Table(f"{what} per patient at which net benefit would be zero", header, tuple(lines), 2)


def balance(table: pd.DataFrame, arm: Name, wording: Wording) -> Table:
    """Each covariate's standardised difference, before and after weighting."""
    lines: list[tuple[str, ...]] = []
    for (first, second), own in table.groupby(level=[0, 1], sort=False):
        lines.append((f"{arm(first)} minus {arm(second)}", "", ""))
        for (*_, term), before, after in own.itertuples():
            code, _, level = term.partition("[T.")
            name = code.removeprefix("Q('").removesuffix("')")
            label = wording.name(name) + f": {wording.level(name, level[:-1])}" * bool(level)
            lines.append((f"  {label}", f"{before:z.3f}", f"{after:z.3f}"))
    return Table("Balance of the covariates", ("", "Before weighting", "After"), tuple(lines))
