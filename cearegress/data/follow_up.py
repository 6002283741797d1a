"""Read who was censored: by the end of follow-up, or on an outcome's own scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_number, listing
from cearegress._arrays import Array
from cearegress.data.columns import as_flags, as_labels, as_numbers, is_missing, read_numbers
from cearegress.data.formula import OUTCOMES, parse_formula, read_expression
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import chosen_rows, sample_from_formula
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

    def options(self) -> dict[str, Any]:
        """The checked settings, as plain values that can be saved."""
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
        if not timing:
            if self.strata is not None and not observed:
                raise CEAError("strata= divides the censoring curves. Give time= and event= too.")
            return {"censoring": "own scale" if observed else None}
        if self.time is None or self.event is None:
            raise CEAError("Give both time=, the follow-up, and event=, which is 1 for death.")
        if bool(periods) != (self.cuts is not None):
            raise CEAError("Give periods=, the columns, and cuts=, their ends, together.")
        cuts = check_cuts(self.cuts) if periods else None
        return {
            "censoring": "follow-up",
            "horizon": check_horizon(self.horizon, cuts),
            "cuts": cuts,
        }

    @property
    def _extra(self) -> dict[str, Any]:
        flags = {f"{k}_observed": v for k, v in by_outcome("observed", self.observed).items()}
        return {"time": self.time, "event": self.event, "strata": self.strata, **flags}

    def from_formula(
        self, formula: Any, data: Any, *, subset: Any, **keywords: Any
    ) -> tuple[Sample, dict[str, Any]]:
        """The sample and the settings. Keywords go to `sample_from_formula`."""
        options, (data, steps) = self.options(), chosen_rows(data, subset)
        parsed, data = parse_formula(formula, keywords.get("optional", ())), data.copy(deep=False)
        periods, carried = by_outcome("periods", self.periods), {}
        totals: list[str] = []
        for key in OUTCOMES if options["censoring"] else ():
            code = str(parsed[key].outcome)
            if key in periods:
                columns = [get_column(data, name) for name in _listed(periods[key])]
                carried[f"{key}_periods"] = _period_values(key, columns, options)
                data[_label(code, self.time)] = 0.0
                steps.append(
                    f"The {key} was the sum of {', '.join(map(str, periods[key]))}, for periods "
                    f"ending at {', '.join(f'{end:g}' for end in options['cuts'])}."
                )
                continue
            names = read_expression(code, data, caller_namespace()).columns
            totals += names
            if (flag := by_outcome("observed", self.observed).get(key)) is not None:
                _check_limits_known(data[list(names)], get_column(data, flag))
        if options["censoring"] == "follow-up":
            # A baseline value inside an outcome must stay missing if it is also a covariate.
            needed = {self.time} | {
                name
                for equation in parsed.values()
                for code in equation.codes
                for name in read_expression(code, data, caller_namespace()).columns
            }
            columns = [get_column(data, n) for n in dict.fromkeys(totals) if n not in needed]
            follow_up = get_column(data, self.time), get_column(data, self.event)
            filled, unrecorded = _stand_ins(columns, *follow_up, options, keywords["missing"])
            for name, values in filled.items():
                data[name] = values
            carried |= unrecorded
        sample = sample_from_formula(
            formula, data, subset=None, extra=self._extra, carried=carried, **keywords
        )
        return self._finished(sample.noting(steps=steps), options, self._extra)

    def from_arrays(self, endog: Any, exog: Any, **keywords: Any) -> tuple[Sample, dict[str, Any]]:
        """The sample and the settings. Keywords go to `sample_from_arrays`."""
        options, carried = self.options(), {}
        shaped = np.ndim(endog) == 2 and np.shape(endog)[1] == 2
        for key, flags in by_outcome("observed", self.observed).items():
            if shaped and np.shape(flags) == (len(endog),):
                total = pd.DataFrame(endog).iloc[:, [OUTCOMES.index(key)]]
                _check_limits_known(total, pd.Series(flags))
        if (
            options["censoring"] == "follow-up"
            and shaped
            and np.shape(self.time) == np.shape(self.event) == (len(endog),)
        ):
            table, totals = pd.DataFrame(endog).copy(), []
            for side, key in enumerate(OUTCOMES):
                if key in by_outcome("periods", self.periods):
                    columns = [column for _, column in pd.DataFrame(self.periods[key]).items()]
                    carried[f"{key}_periods"] = _period_values(key, columns, options)
                    table.isetitem(side, np.zeros(len(table)))
                else:
                    totals.append(table.iloc[:, side])
            follow_up = pd.Series(self.time), pd.Series(self.event)
            filled, unrecorded = _stand_ins(totals, *follow_up, options, keywords["missing"])
            for name, values in filled.items():
                table[name] = values
            carried |= unrecorded
            endog = table if isinstance(endog, pd.DataFrame) else table.to_numpy()
        sample = sample_from_arrays(endog, exog, extra=self._extra, carried=carried, **keywords)
        return self._finished(sample, options, {role: role for role in self._extra})

    def _finished(
        self, sample: Sample, options: dict[str, Any], names: dict[str, Any]
    ) -> tuple[Sample, dict[str, Any]]:
        """Check the extra columns, and put the recorded totals in the outcomes' place."""
        patients = sample.patients
        assert patients is not None
        extra, outcomes = dict(patients.extra), patients.outcomes.copy()
        for role in extra.keys() & {"cost_observed", "effect_observed"}:
            extra[role] = as_flags(names[role], extra[role], "a fully observed value")
        if "strata" in extra:
            extra["strata"] = as_labels(extra["strata"])
        sample = Sample(sample.layout, replace(patients, outcomes=outcomes, extra=extra))
        if options["censoring"] != "follow-up":
            return sample, options
        time = check_times(names["time"], as_numbers(names["time"], extra["time"]))
        extra["time"] = snapped(time, _landmarks(options))
        extra["event"] = as_flags(names["event"], extra["event"], "death")
        notes = missing_code_notes(names["time"], time, costs=False)
        for side, key in enumerate(OUTCOMES):
            if (role := f"{key}_periods") in extra:
                self._check_periods(key, extra, options["cuts"], patients.index)
                extra[role][np.isnan(extra[role])] = 0.0
                outcomes[:, side] = extra[role].sum(axis=1)
                notes += missing_code_notes(f"{key} by period", extra[role].ravel(), not side)
            elif "unrecorded" in extra:
                outcomes[extra["unrecorded"], side] = 0.0
        return stop_at_horizon(_noting_unrecorded(sample.noting(notes)), options)

    def _check_periods(self, key: str, extra: dict[str, Any], cuts: Array, index: pd.Index) -> None:
        if not np.isnan(extra[f"{key}_periods"]).any():
            return
        time, died = extra["time"][:, None], extra["event"][:, None]
        needed = (time >= cuts) | (died & (time > np.r_[-1, cuts[:-1]]))
        if (gaps := needed & np.isnan(extra[f"{key}_periods"])).any():
            row, period = np.argwhere(gaps)[0]
            given = self.periods[key]
            name = list(given)[period] if np.ndim(given) == 1 else f"{key} period {period + 1}"
            raise DataError(
                f"Column {name!r} is missing in row {listing([index[row]])}, although that patient "
                f"was observed through the period ({gaps.sum():,} such values). Fill in 0 if "
                "nothing accrued; otherwise impute it, or censor the patient before it."
            )


def _landmarks(options: dict[str, Any]) -> Array:
    return np.array([options["horizon"]]) if options["cuts"] is None else options["cuts"]


def _is_zero(flags: pd.Series) -> Array:
    try:
        return read_numbers(flags) == 0
    except DataError:  # refused later, with the coding that is wanted
        return np.zeros(len(flags), dtype=bool)


def _stand_ins(
    totals: list[pd.Series],
    time: pd.Series,
    event: pd.Series,
    options: dict[str, Any],
    missing: str,
) -> tuple[dict[Any, Array], dict[str, Array]]:
    """Fill the gaps in totals that will get no weight, and flag the complete patients among them.

    A patient who was cut short needs no total. Dropping only the complete patients who lack one
    would overstate censoring, so they too stay for the censoring curves.
    """
    cut_short = _is_zero(event) & (
        snapped(read_numbers(time), _landmarks(options)) < options["horizon"]
    )
    kept = np.ones_like(cut_short) if missing == "drop" and cut_short.any() else cut_short
    filled, unrecorded = {}, np.zeros(len(time), dtype=bool)
    for column in totals:
        absent = is_missing(column)
        if (gaps := absent & kept).any() and not absent.all():
            values = read_numbers(column)
            stand_in = np.where(cut_short, 0.0, np.nanmedian(values))
            filled[column.name] = np.where(gaps, stand_in, values)
            unrecorded |= gaps & ~cut_short
    return filled, {"unrecorded": unrecorded} if unrecorded.any() else {}


def _noting_unrecorded(sample: Sample) -> Sample:
    assert sample.patients is not None
    extra = sample.patients.extra
    if not (count := int(np.sum(extra.get("unrecorded", 0)))):
        return sample
    names = [sample.layout.equations[k].outcome for k in OUTCOMES if f"{k}_periods" not in extra]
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


def _period_values(key: str, columns: list[pd.Series], options: dict[str, Any]) -> Array:
    if len(columns) != len(options["cuts"]):
        raise CEAError(
            f"periods has {len(columns)} {key} columns, but cuts has {len(options['cuts'])} ends. "
            "Give one column for each period."
        )
    return np.array([read_numbers(column) for column in columns]).T


def _label(code: str, time: Any) -> str:
    """The name that stands on the left of a formula for an outcome made from periods."""
    name = code[3:-2] if code.startswith("Q(") else code
    if name == time or not (code.isidentifier() or code.startswith("Q(")):
        raise FormulaError(f"With periods, the left side only names the outcome. Replace {code!r}.")
    return name
