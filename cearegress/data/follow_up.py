"""Read who was censored: by the end of follow-up, or on an outcome's own scale."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_number, listing
from cearegress._arrays import Array
from cearegress.data.caller import caller_namespace
from cearegress.data.columns import as_flags, as_labels, as_numbers, get_column, read_numbers
from cearegress.data.formula import OUTCOMES, parse_formula, read_expression
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import sample_from_formula
from cearegress.data.rows import as_frame
from cearegress.data.sample import Sample
from cearegress.exceptions import CEAError, DataError, FormulaError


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
    if cuts is not None and cuts[-1] != value:
        raise CEAError(f"The last of cuts, {cuts[-1]:g}, must equal horizon={value:g}.")
    return value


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
        options, data = self.options(), as_frame(data, subset).copy(deep=False)
        parsed, periods = parse_formula(formula, keywords.get("optional", ())), {}
        if options["censoring"] == "follow-up":
            cut_short = self._cut_short(
                get_column(data, self.time), get_column(data, self.event), options
            )
            for key in OUTCOMES:
                code = str(parsed[key].outcome)
                if key in by_outcome("periods", self.periods):
                    names = self.periods[key]
                    periods[key] = _period_values(
                        key, [get_column(data, n) for n in _listed(names)], options
                    )
                    data[_label(code, self.time)] = 0.0
                    continue
                for name in read_expression(code, data, caller_namespace()).columns:
                    if (
                        name != self.time
                        and (gaps := cut_short & get_column(data, name).isna().to_numpy()).any()
                    ):
                        data[name] = np.where(gaps, 0.0, read_numbers(data[name]))
        carried = {f"{key}_periods": values for key, values in periods.items()}
        sample = sample_from_formula(
            formula, data, subset=None, extra=self._extra, carried=carried, **keywords
        )
        return self._finished(sample, options, self._extra)

    def from_arrays(self, endog: Any, exog: Any, **keywords: Any) -> tuple[Sample, dict[str, Any]]:
        """The sample and the settings. Keywords go to `sample_from_arrays`."""
        options, carried = self.options(), {}
        shaped = np.ndim(endog) == 2 and np.shape(endog)[1] == 2
        if (
            options["censoring"] == "follow-up"
            and shaped
            and np.shape(self.time) == np.shape(self.event) == (len(endog),)
        ):
            cut_short = self._cut_short(pd.Series(self.time), pd.Series(self.event), options)
            unused = np.c_[cut_short, cut_short]
            for key, values in by_outcome("periods", self.periods).items():
                columns = [column for _, column in pd.DataFrame(values).items()]
                carried[f"{key}_periods"] = _period_values(key, columns, options)
                unused[:, OUTCOMES.index(key)] = True
            table = pd.DataFrame(endog)
            table = table.mask(unused & table.isna().to_numpy(), 0.0)
            endog = table if isinstance(endog, pd.DataFrame) else table.to_numpy()
        sample = sample_from_arrays(endog, exog, extra=self._extra, carried=carried, **keywords)
        return self._finished(sample, options, {role: role for role in self._extra})

    @staticmethod
    def _cut_short(time: pd.Series, event: pd.Series, options: dict[str, Any]) -> Array:
        censored = pd.to_numeric(event, errors="coerce").to_numpy(float, na_value=np.nan) == 0
        return censored & (read_numbers(time) < options["horizon"])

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
        if options["censoring"] == "follow-up":
            time = check_times(names["time"], as_numbers(names["time"], extra["time"]))
            extra |= {"time": time, "event": as_flags(names["event"], extra["event"], "death")}
            options["survival"] = bool(np.array_equal(outcomes[:, 1], time))
            if options["survival"]:
                outcomes[:, 1] = np.minimum(time, options["horizon"])
                if options["cuts"] is not None:
                    starts = np.r_[0, options["cuts"][:-1]]
                    extra["effect_periods"] = (time[:, None] - starts).clip(
                        0, options["cuts"] - starts
                    )
            for side, key in enumerate(OUTCOMES):
                if (role := f"{key}_periods") in extra:
                    self._check_periods(key, extra, options["cuts"], patients.index)
                    extra[role][np.isnan(extra[role])] = 0.0
                    outcomes[:, side] = extra[role].sum(axis=1)
        return Sample(sample.layout, replace(patients, outcomes=outcomes, extra=extra)), options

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
