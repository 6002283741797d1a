"""One analysis's patients, and how their totals follow from the parts."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing, suggestion
from cearegress._arrays import Array
from cearegress.data.arms import read_arms
from cearegress.data.columns import as_flags, as_labels, levels_of, read_column, read_numbers
from cearegress.evaluation import columns
from cearegress.evaluation.plan import Plan
from cearegress.evaluation.reshaping import Part, unused_name
from cearegress.exceptions import DataError
from cearegress.prepare.deaths import Deaths
from cearegress.prepare.discounting import discount
from cearegress.prepare.qalys import qaly
from cearegress.prepare.resources import arm_named, read_quantities

# Each arm's price, by category and item. A category that is only a price has no item.
Prices = Mapping[tuple[str, str | None], Array]


def arm_label(name: Any, column: pd.Series) -> Hashable:
    """The arm that a plan's label or code stands for."""
    if (found := arm_named(name, column)) is None:
        arms = levels_of(as_labels(column))
        raise DataError(
            f"{name!r} is not an arm.{suggestion(name, arms)} The arms are {listing(arms)}."
        )
    return found


def arms_in(plan: Plan, data: pd.DataFrame) -> tuple[Hashable, ...]:
    """The arms, control first."""
    column = data[plan["data.arm"]]
    control = arm_label(plan["data.control"], column) if "data.control" in plan else None
    return read_arms(column, control, len(data))[0]


class Study:
    """A wide table with its gaps, and the arithmetic that totals it or any completed copy."""

    def __init__(self, plan: Plan, data: pd.DataFrame, parts: list[Part], prices: Prices) -> None:
        self.plan, self.parts, self.prices = plan, parts, prices
        self.arm, self.arms, self.death = plan["data.arm"], arms_in(plan, data), plan["data.death"]
        # The column of the treatment that patients had, which is their arm unless some refused it.
        self.treated = plan["data.received"] or self.arm
        self.cost, self.effect, self.baseline_cost, self.baseline_effect = (
            unused_name(name, data.columns)
            for name in ("total_cost", "total_effect", "baseline_cost", "baseline_effect")
        )
        self.data = data.assign(
            **{
                n: as_labels(data[n])
                for n in columns.named(plan, "analysis.categories", columns.ABSORBED)
            }
        )
        for part in parts:
            read_quantities(data, part.column) if part.item else read_numbers(data[part.column])
        if plan.is_censored:
            self.death = unused_name("died", data.columns)
            self.data[self.death] = np.where(self._ended_in_death(), self._followed(), np.nan)
        elif self.death is not None:
            died = Deaths(data, self.death, self.times).died
            self.data[self.death] = np.where(np.isfinite(died), died, np.nan)

    def _followed(self) -> Array:
        return read_numbers(self.data[self.plan["censoring.time"]])

    def _ended_in_death(self) -> Array:
        column = self.data[name := self.plan["censoring.event"]]
        known, died = column.notna().to_numpy(), np.zeros(len(column), dtype=bool)
        died[known] = as_flags(name, read_column(column.iloc[known]), "death")
        return died

    def censored_before(self, time: float) -> Array:
        """Who was lost to follow-up alive before this time."""
        if not self.plan.is_censored:
            return np.zeros(len(self.data), dtype=bool)
        return ~self._ended_in_death() & (self._followed() < time)

    def died_by(self, time: float, table: pd.DataFrame | None = None) -> Array:
        table = self.data if table is None else table
        if self.death is None or not time:
            return np.zeros(len(table), dtype=bool)
        return read_numbers(table[self.death]) <= time

    @property
    def times(self) -> dict[Hashable, Any]:
        """Each follow-up column's visit or period, as `impute` takes them."""
        later = (part for part in self.parts if not part.is_baseline)
        return {p.column: p.end if p.start == p.end else (p.start, p.end) for p in later}

    def counted(self, costs: bool) -> list[Part]:
        """The parts of the cost, or of the effect, after the baseline and up to the horizon."""
        parts = (part for part in self.parts if (part.category is not None) == costs)
        return [part for part in parts if 0 < part.end <= (self.plan.horizon or np.inf)]

    def baselines(self, costs: bool) -> list[Part]:
        return [p for p in self.parts if p.is_baseline and (p.category is not None) == costs]

    def baseline(self, costs: bool) -> str | None:
        """The column of an outcome's baseline value, if there is one and it varies."""
        parts = self.baselines(costs)
        if not any(self.data[part.column].nunique() > 1 for part in parts):
            return None
        as_it_is = len(parts) == 1 and parts[0].item is None
        return parts[0].column if as_it_is else self.baseline_cost

    def values(self, table: pd.DataFrame, part: Part) -> Array:
        """A part's values. After death a blank is a zero."""
        values = read_numbers(table[part.column])
        return np.where(self.died_by(part.start, table) & np.isnan(values), 0.0, values)

    def has_gaps(self, costs: bool) -> bool:
        """Whether a living patient lacks a follow-up value of the cost, or of the effect."""
        return any(np.isnan(self.values(self.data, part)).any() for part in self.counted(costs))

    def factor(self, time: float) -> float:
        """The present value of one unit that falls at a time."""
        if not (rate := self.plan["analysis.discount_rate"]):
            return 1.0
        clock = {"time_unit": self.plan["visits.unit"], "timing": self.plan["analysis.timing"]}
        return float(discount(1.0, time, rate, **clock))

    def _priced(self, table: pd.DataFrame, category: str, item: str | None) -> Array:
        labels = as_labels(table[self.treated])
        own = [self.prices[category, item][self.arms.index(arm)] for arm in levels_of(labels)]
        return np.array([*own, np.nan])[labels.codes]

    def amount(self, table: pd.DataFrame, parts: Iterable[Part], discounted: bool = True) -> Array:
        """The sum of some parts, in money if they are costs. Each is discounted from its end."""
        total = np.zeros(len(table))
        for part in parts:
            values = self.values(table, part) * (self.factor(part.end) if discounted else 1.0)
            if part.category is not None:
                values = values * self.plan["costs", part.category, "multiplier"]
                values = values * (
                    self._priced(table, part.category, part.item) if part.item else 1
                )
            total += values
        return total

    def price(self, table: pd.DataFrame, category: str | None = None) -> Array:
        """What each patient's arm costs at the start, in one category or in all."""
        names = (name for name, item in self.prices if item is None and category in (None, name))
        own = (self._priced(table, n, None) * self.plan["costs", n, "multiplier"] for n in names)
        return sum(own, np.zeros(len(table)))

    def total_cost(self, table: pd.DataFrame, category: str | None = None) -> Array:
        parts = (part for part in self.counted(True) if category in (None, part.category))
        return self.amount(table, parts) + self.price(table, category)

    def qalys(self, table: pd.DataFrame, cuts: list[float] | None = None) -> Array:
        parts, plan = [*self.baselines(False), *self.counted(False)], self.plan
        return qaly(
            table,
            [part.column for part in parts],
            [part.end for part in parts],
            death=self.death,
            cuts=cuts,
            time_unit=plan["visits.unit"],
            discount_rate=plan["analysis.discount_rate"],
            timing=plan["analysis.timing"],
        ).to_numpy()

    @property
    def sign(self) -> float:
        """What turns the outcome into an effect, of which more is better."""
        return -1.0 if self.plan["effect.lower_is_better"] else 1.0

    def total_effect(self, table: pd.DataFrame) -> Array:
        if self.plan.has_utilities:
            return self.qalys(table)
        return self.sign * self.amount(table, self.counted(False))

    def totalled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with each patient's total cost and effect, and their baseline values."""
        added = {self.cost: self.total_cost(table), self.effect: self.total_effect(table)}
        for costs, name in ((True, self.baseline_cost), (False, self.baseline_effect)):
            if parts := self.baselines(costs):
                added[name] = self.amount(table, parts)
        return table.assign(**added)

    @property
    def ends(self) -> list[float]:
        """The ends of the periods up to the horizon."""
        return [time for time in self.plan.listed("visits.times") if 0 < time <= self.plan.horizon]

    def by_period(self, table: pd.DataFrame, costs: bool) -> Array | None:
        """An outcome in each period, shaped (patients, periods); None if it is partly a total."""
        parts = self.counted(costs)
        if any(part.is_total for part in parts):
            return None
        if not costs and self.plan.has_utilities:
            return self.qalys(table, self.ends)
        own = [self.amount(table, (p for p in parts if p.end == end)) for end in self.ends]
        own[0] = own[0] + self.price(table) if costs else own[0]
        return np.column_stack(own) * (1.0 if costs else self.sign)

    def with_visit_costs(self) -> "Study":
        """The study with one undiscounted cost for each visit, for a model of the visits."""
        study, data = copy.copy(self), self.data.copy(deep=False)
        study.parts = [*self.baselines(False), *self.counted(False)]
        parts = [*self.baselines(True)] * (self.baseline(True) is not None) + self.counted(True)
        for start, end in sorted({(part.start, part.end) for part in parts}):
            name = unused_name(f"cost_{end:g}", data.columns)
            data[name] = self.amount(data, (p for p in parts if p.end == end), discounted=False)
            study.parts.append(Part(name, start, end, category=""))
        study.data = data
        return study

    def traits(self) -> list[str]:
        """The patients' columns that any step of the analysis uses."""
        plan = self.plan
        names = [*columns.named(plan, "analysis.covariates"), *columns.in_formula(plan)]
        names += columns.named(plan, "analysis.subgroups", "analysis.auxiliary", "data.weights")
        names += columns.named(plan, "data.received", "censoring.covariates", columns.ABSORBED)
        roles = (self.arm, plan["data.cluster"], self.death)
        return [name for name in dict.fromkeys(names) if name in self.data and name not in roles]
