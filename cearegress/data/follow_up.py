"""Read who was censored: by the end of follow-up, or on an outcome's own scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_number, listing
from cearegress._arrays import Array
from cearegress.data.censoring import CENSORING, CensoringColumns, CensoringPlan
from cearegress.data.columns import as_flags, as_labels, as_numbers, is_missing, read_numbers
from cearegress.data.formula import OUTCOMES, parse_formula, read_expression, with_equations
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import chosen_rows, sample_from_formula
from cearegress.data.further import WithGaps
from cearegress.data.horizon import stop_at_horizon
from cearegress.data.plausible import missing_code_notes
from cearegress.data.precision import nearly_equal, snapped
from cearegress.data.sample import Sample
from cearegress.exceptions import CEAError, DataError, FormulaError, MissingDataWarning, warn
from cearegress.io.lookup import get_column
from cearegress.parallel.caller import caller_namespace


def check_cuts(cuts: Any) -> Array:
    """The ends of the periods, which must rise from above zero."""
    if isinstance(cuts, str) or not np.iterable(cuts) or not np.size(list(cuts)):
        raise CEAError(f"cuts must list the periods' ends, as in [1, 2, 3], not {cuts!r}.")
    ends = np.array([check_number("cuts", end) for end in cuts])
    if (np.diff(ends, prepend=0) <= 0).any():
        raise CEAError(f"cuts must rise from above zero, but are {listing(ends)}. Leave out the 0.")
    return ends


def check_horizon(horizon: Any, cuts: Array | None = None) -> float:
    """The horizon, which the last cut supplies or must agree with."""
    if horizon is None and cuts is None:
        raise CEAError(
            "Give horizon=, the time up to which costs and effects are counted. Under censoring "
            "a mean can only be estimated up to a fixed time."
        )
    value = check_number("horizon", cuts[-1] if cuts is not None and horizon is None else horizon)
    if value <= 0:
        raise CEAError(f"horizon must be positive, not {horizon!r}.")
    if cuts is not None and not nearly_equal(cuts[-1], value):
        raise CEAError(f"The last of cuts, {cuts[-1]:g}, must equal horizon={value:g}.")
    return value if cuts is None else float(cuts[-1])


def check_times(name: Any, times: Array) -> Array:
    """Refuse negative times."""
    if (times < 0).any():
        raise DataError(
            f"Column {name!r} holds the negative time {np.nanmin(times):g}. "
            "Measure time from each patient's start."
        )
    return times


def by_outcome(name: str, value: Any) -> dict[str, Any]:
    """A dict with the key "cost", "effect" or both; empty for None."""
    if value is not None and not (isinstance(value, Mapping) and set() < set(value) <= {*OUTCOMES}):
        raise CEAError(f"{name} must be a dict with the key 'cost', 'effect' or both.")
    return dict(value or {})


@dataclass(frozen=True)
class Censoring:
    """The keywords that describe censoring: column names for formulas, values for arrays."""

    time: Any = None
    event: Any = None
    horizon: Any = None
    strata: Any = None
    observed: Any = None
    periods: Any = None
    cuts: Any = None
    covariates: Any = None

    def plan(self) -> CensoringPlan:
        """The checked settings."""
        observed = by_outcome("observed", self.observed)
        periods = by_outcome("periods", self.periods)
        timing = [
            name
            for name in ("time", "event", "horizon", "periods", "cuts")
            if getattr(self, name) is not None
        ]
        if observed and timing:
            raise CEAError(
                f"observed= states censoring on an outcome's own scale, and {timing[0]}= loss to "
                "follow-up. Give one kind only."
            )
        if self.covariates is not None and not timing:
            raise CEAError("censoring= models loss to follow-up. Give time=, event= and horizon=.")
        if not timing:
            if self.strata is not None and not observed:
                raise CEAError("strata= divides the censoring curves. Give time= and event= too.")
            return CensoringPlan("own scale" if observed else None)
        if self.time is None or self.event is None:
            raise CEAError("Give both time=, the follow-up, and event=, which is 1 for death.")
        if bool(periods) != (self.cuts is not None):
            raise CEAError("Give periods=, the columns, and cuts=, their ends, together.")
        cuts = check_cuts(self.cuts) if periods else None
        return CensoringPlan("follow-up", check_horizon(self.horizon, cuts), cuts)

    def _columns(self, periods: Mapping[str, Array], unrecorded: Array | None) -> CensoringColumns:
        observed = by_outcome("observed", self.observed)
        arrays = [*map(periods.get, OUTCOMES), unrecorded]
        return CensoringColumns(
            *(self.time, self.event, self.strata),
            *map(observed.get, OUTCOMES),
            *(None if values is None else WithGaps(values) for values in arrays),
        )

    def from_formula(
        self, formula: Any, data: Any, *, subset: Any, missing: str, **keywords: Any
    ) -> tuple[Sample, CensoringPlan]:
        """The sample and its plan. Keywords go to `sample_from_formula`."""
        plan, (data, steps) = self.plan(), chosen_rows(data, subset)
        if self.covariates is not None:
            keywords["optional"] = (CENSORING, *keywords.get("optional", ()))
            own = {
                key: item.text for key, item in parse_formula(formula, keywords["optional"]).items()
            }
            formula = with_equations(
                {k: own.pop(k) for k in OUTCOMES}, {CENSORING: self.covariates} | own
            )
        parsed, data = parse_formula(formula, keywords.get("optional", ())), data.copy(deep=False)
        named, periods, unrecorded = by_outcome("periods", self.periods), {}, None
        totals: list[str] = []
        for key in OUTCOMES if plan.kind else ():
            code = str(parsed[key].outcome)
            if key in named:
                columns = [get_column(data, name) for name in _listed(named[key])]
                periods[key] = _period_values(key, columns, plan)
                data[_label(code, self.time)] = 0.0
                steps.append(
                    f"The {key} was the sum of {', '.join(map(str, named[key]))}, for periods "
                    f"ending at {', '.join(f'{end:g}' for end in plan.ends)}."
                )
                continue
            names = read_expression(code, data, caller_namespace()).columns
            totals += names
            if (flag := by_outcome("observed", self.observed).get(key)) is not None:
                _check_limits_known(data[list(names)], get_column(data, flag))
        if plan.by_time:
            # A baseline value inside an outcome must stay missing if it is also a covariate.
            needed = {
                name
                for equation in parsed.values()
                for code in equation.codes
                for name in read_expression(code, data, caller_namespace()).columns
            }
            later = [self.time, self.event, *(x for own in named.values() for x in _listed(own))]
            for name in (name for name in later if name in needed):
                raise FormulaError(
                    f"{name!r} is known only after treatment began, but is on the right of a "
                    "formula, which would bias the increments. Use baseline values only."
                )
            needed.add(self.time)
            columns = [get_column(data, n) for n in dict.fromkeys(totals) if n not in needed]
            follow_up = get_column(data, self.time), get_column(data, self.event)
            unrecorded = _fill_unused(data, columns, *follow_up, plan, missing)
        further = self._columns(periods, unrecorded)
        sample = sample_from_formula(formula, data, missing=missing, further=further, **keywords)
        return self._checked(sample.noting(steps=steps), plan, further)

    def from_arrays(
        self, endog: Any, exog: Any, *, missing: str, **keywords: Any
    ) -> tuple[Sample, CensoringPlan]:
        """The sample and its plan. Keywords go to `sample_from_arrays`."""
        plan, periods, unrecorded = self.plan(), {}, None
        shaped = np.ndim(endog) == 2 and np.shape(endog)[1] == 2
        for key, flags in by_outcome("observed", self.observed).items():
            if shaped and np.shape(flags) == (len(endog),):
                total = pd.DataFrame(endog).iloc[:, [OUTCOMES.index(key)]]
                _check_limits_known(total, pd.Series(flags))
        if plan.by_time and shaped and np.shape(self.time) == np.shape(self.event) == (len(endog),):
            table, totals = pd.DataFrame(endog).copy(), []
            for side, key in enumerate(OUTCOMES):
                if key in by_outcome("periods", self.periods):
                    columns = [column for _, column in pd.DataFrame(self.periods[key]).items()]
                    periods[key] = _period_values(key, columns, plan)
                    table.isetitem(side, np.zeros(len(table)))
                else:
                    totals.append(table.iloc[:, side])
            follow_up = pd.Series(self.time), pd.Series(self.event)
            unrecorded = _fill_unused(table, totals, *follow_up, plan, missing)
            endog = table if isinstance(endog, pd.DataFrame) else table.to_numpy()
        further = self._columns(periods, unrecorded)
        keywords["optional"] = {CENSORING: self.covariates} | keywords.get("optional", {})
        sample = sample_from_arrays(endog, exog, missing=missing, further=further, **keywords)
        names = CensoringColumns(**{role: role for role in further.given()})
        return self._checked(sample, plan, names)

    def _checked(
        self, sample: Sample, plan: CensoringPlan, names: CensoringColumns
    ) -> tuple[Sample, CensoringPlan]:
        """Check the further columns, and put the recorded totals in the outcomes' place."""
        assert sample.patients is not None
        own, outcomes = sample.patients.own(CensoringColumns), sample.patients.outcomes.copy()
        cost, effect = (
            None if values is None else as_flags(name, values, "a fully observed value")
            for name, values in zip(names.observed, own.observed, strict=True)
        )
        strata = None if own.strata is None else as_labels(own.strata)
        own, notes = replace(own, strata=strata, cost_observed=cost, effect_observed=effect), []
        if plan.by_time:
            time = check_times(names.time, as_numbers(names.time, own.time))
            event = as_flags(names.event, own.event, "death")
            own = replace(own, time=snapped(time, plan.ends), event=event)
            notes += missing_code_notes(names.time, time, costs=False)
        for side, (key, periods) in enumerate(zip(OUTCOMES, own.periods, strict=True)):
            if periods is not None:
                self._check_periods(key, periods, own, plan.ends, sample.patients.index)
                periods[np.isnan(periods)] = 0.0
                outcomes[:, side] = periods.sum(axis=1)
                notes += missing_code_notes(f"{key} by period", periods.ravel(), not side)
            elif own.unrecorded is not None:
                outcomes[own.unrecorded, side] = 0.0
        sample = Sample(sample.layout, replace(sample.patients, outcomes=outcomes, further=own))
        if not plan.by_time:
            return sample, plan
        return stop_at_horizon(_noting_unrecorded(sample.noting(notes), own), plan)

    def _check_periods(
        self, key: str, periods: Array, own: CensoringColumns, cuts: Array, index: pd.Index
    ) -> None:
        if not np.isnan(periods).any():
            return
        time, died = own.time[:, None], own.event[:, None]
        needed = (time >= cuts) | (died & (time > np.r_[-1, cuts[:-1]]))
        if (gaps := needed & np.isnan(periods)).any():
            row, period = np.argwhere(gaps)[0]
            given = self.periods[key]
            name = list(given)[period] if np.ndim(given) == 1 else f"{key} period {period + 1}"
            raise DataError(
                f"Column {name!r} is missing in row {listing([index[row]])}, although that patient "
                f"was observed through the period ({gaps.sum():,} such values). Fill in 0 if "
                "nothing accrued; otherwise impute it, or censor the patient before it."
            )


def _is_zero(flags: pd.Series) -> Array:
    try:
        return read_numbers(flags) == 0
    except DataError:  # refused later, with the coding that is wanted
        return np.zeros(len(flags), dtype=bool)


def _fill_unused(
    table: pd.DataFrame,
    totals: list[pd.Series],
    time: pd.Series,
    event: pd.Series,
    plan: CensoringPlan,
    missing: str,
) -> Array | None:
    """Fill the table's gaps in totals that get no weight, and flag the complete patients with one.

    A patient who was cut short needs no total. Dropping only the complete patients who lack one
    would overstate censoring, so they too stay for the censoring curves.
    """
    cut_short = _is_zero(event) & (snapped(read_numbers(time), plan.ends) < plan.horizon)
    kept = np.ones_like(cut_short) if missing == "drop" and cut_short.any() else cut_short
    unrecorded = np.zeros(len(time), dtype=bool)
    for column in totals:
        absent = is_missing(column)
        if (gaps := absent & kept).any() and not absent.all():
            values = read_numbers(column)
            stand_in = np.where(cut_short, 0.0, np.nanmedian(values))
            table[column.name] = np.where(gaps, stand_in, values)
            unrecorded |= gaps & ~cut_short
    return unrecorded if unrecorded.any() else None


def _noting_unrecorded(sample: Sample, own: CensoringColumns) -> Sample:
    if own.unrecorded is None or not (count := int(own.unrecorded.sum())):
        return sample
    sides = zip(OUTCOMES, own.periods, strict=True)
    names = [sample.layout.equations[key].outcome for key, periods in sides if periods is None]
    step = (
        f"{count:,} patients who died or reached the horizon have a missing total "
        f"({' or '.join(map(repr, names))}). They count in the censoring curves, but not in the "
        "regressions of totals."
    )
    caution = " The results can be biased if they differ from the other complete patients."
    return sample.noting([warn(step + caution, MissingDataWarning)], [step])


def _check_limits_known(totals: pd.DataFrame, observed: pd.Series) -> None:
    censored = _is_zero(observed)
    if censored.any() and totals[censored].isna().any(axis=1).all():
        raise DataError(
            f"Column {totals.columns[0]!r} is missing wherever it is censored, so only uncensored "
            "patients would be left. Fill in the value at which each was censored."
        )


def _listed(names: Any) -> list[Any]:
    if isinstance(names, str) or not np.iterable(names):
        raise CEAError(f"periods must give a list of columns for each outcome, not {names!r}.")
    return list(names)


def _period_values(key: str, columns: list[pd.Series], plan: CensoringPlan) -> Array:
    if len(columns) != len(plan.ends):
        raise CEAError(
            f"periods has {len(columns)} {key} columns, but cuts has {len(plan.ends)} ends. "
            "Give one column for each period."
        )
    return np.array([read_numbers(column) for column in columns]).T


def _label(code: str, time: Any) -> str:
    """The name that stands on the left of a formula for an outcome made from periods."""
    name = code[3:-2] if code.startswith("Q(") else code
    if name == time or not (code.isidentifier() or code.startswith("Q(")):
        raise FormulaError(f"With periods, the left side only names the outcome. Replace {code!r}.")
    return name
