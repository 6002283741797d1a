"""Read and check the visits' columns, and build the sample around them."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice, check_number, listing
from cearegress._arrays import Array
from cearegress.data.checks import as_term
from cearegress.data.columns import read_numbers
from cearegress.data.formula import OUTCOMES, parse_formula
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import chosen_rows, sample_from_formula
from cearegress.data.further import WithGaps
from cearegress.data.plausible import missing_codes
from cearegress.data.precision import snapped
from cearegress.data.sample import Layout, Patients, Sample
from cearegress.exceptions import CEAError, DataError, FormulaError
from cearegress.io.lookup import get_column
from cearegress.models.repeated.records import Endpoint, RepeatedOptions, VisitValues
from cearegress.prepare.deaths import late_deaths, read_deaths
from cearegress.prepare.discounting import Discounter
from cearegress.prepare.visits import IMPOSSIBLE_UTILITY

_NAMES = {"cost": "cost", "effect": "qaly"}
_FEWEST_DEAD = 3
_FAR_ABOVE_FULL_HEALTH = 2


@dataclass(frozen=True)
class Schedule:
    """The keywords that say what was measured when."""

    utilities: Any
    costs: Any
    times: Any
    discounter: Discounter
    baseline: str = "outcome"

    def endpoints(self) -> tuple[Endpoint, Endpoint]:
        """The costs and the utilities, each column with its weight in the total."""
        check_choice("baseline", self.baseline, ("outcome", "covariate"))
        given = {"utilities": self.utilities, "costs": self.costs, "times": self.times}
        for name, value in given.items():
            if isinstance(value, str | Mapping) or not np.iterable(value):
                raise CEAError(
                    f"{name} must be a list with an entry for each visit, not {value!r:.80}. This "
                    "model takes a row for each patient; see to_wide() for a row for each visit."
                )
        utilities, costs = tuple(self.utilities), tuple(self.costs)
        times = np.array([check_number("times", time) for time in self.times])
        if len(times) < 2 or times[0] != 0 or (np.diff(times) <= 0).any():
            raise CEAError(
                f"times must rise from 0, the baseline, as in [0, 6, 12], not [{listing(times)}]."
            )
        if len(utilities) != len(times) or len(costs) not in (len(times), len(times) - 1):
            raise CEAError(
                f"There are {len(times)} times, {len(utilities)} utilities and {len(costs)} costs. "
                "Give a utility for each time, and a cost for each time or each but the baseline."
            )
        if len({*utilities, *costs}) < len(utilities) + len(costs):
            raise CEAError("A column is named twice among utilities and costs. Name each once.")
        self.discounter.years(times[-1])
        corners = np.eye(len(times))
        lines = (
            self.discounter.integrals(times[:-1], times[1:], u[:-1], u[1:], times[-1:])
            for u in corners
        )
        areas = tuple(float(area.sum() / self.discounter.year) for area in lines)
        factors, skipped = (
            (0.0, *self.discounter.factor(times[1:]).tolist()),
            len(times) - len(costs),
        )
        at = tuple(times.tolist())
        return (
            Endpoint(costs, at[skipped:], factors[skipped:], None if skipped else self.baseline),
            Endpoint(utilities, at, areas, self.baseline),
        )

    def sentence(self) -> str:
        """For the methods paragraph."""
        unit, rate = self.discounter.time_unit, self.discounter.rate
        discounting = f"discounted at {100 * rate:g}% a year" if rate else "not discounted"
        return (
            f"Utilities ({', '.join(map(str, self.utilities))}) at "
            f"{', '.join(f'{time:g}' for time in self.times)} {unit} gave QALYs by the trapezium "
            f"rule, and costs ({', '.join(map(str, self.costs))}) after baseline were added up; "
            f"both were {discounting}. Baseline values entered as {self.baseline}s."
        )


def from_formula(
    formula: Any,
    data: Any,
    schedule: Schedule,
    death: Hashable | None,
    subset: Any,
    **keywords: Any,
) -> tuple[Sample, RepeatedOptions, pd.DataFrame]:
    """The sample, the options, and a copy of the analysed rows. Keywords go to the sample."""
    endpoints, (data, steps) = schedule.endpoints(), chosen_rows(data, subset)
    baselines = [own.columns[0] for own in endpoints if own.baseline == "covariate"]
    formulas, names = _formulas(formula, baselines)
    died = None if death is None else read_deaths(data, death, endpoints[1].times[-1])
    further = _read_visits(data, RepeatedOptions(endpoints), died, death)
    table = data.copy(deep=False)
    for name in names:
        table[name] = 0.0
    sample = sample_from_formula(formulas, table, further=further, **keywords)
    if both := set(RepeatedOptions(endpoints).columns) & set(sample.layout.covariates):
        raise FormulaError(
            f"{listing(both)} is among the visits, so it cannot be in the formula too. Baseline "
            "values are adjusted for already; to have them as covariates, pass "
            "baseline='covariate'."
        )
    assert sample.patients is not None
    rows = data.iloc[sample.patients.own(VisitValues).position].copy()
    if died is not None:
        steps += [f"Times of death were given by {death}."]
        final = np.column_stack([read_numbers(data[own.columns[-1]]) for own in endpoints])
        doubts = (*sample.layout.suspect, *late_deaths(death, died, endpoints[1].times[-1], final))
        sample = Sample(replace(sample.layout, suspect=doubts), sample.patients)
    sample, options = _finished(sample.noting(steps=[*steps, schedule.sentence()]), endpoints)
    return sample, replace(options, death=death), rows


def from_arrays(
    utilities: Any, costs: Any, exog: Any, times: Any, discounter: Discounter, **keywords: Any
) -> tuple[Sample, RepeatedOptions]:
    """The sample and the options, from a table of each endpoint."""
    tables = []
    for name, values in (("utilities", utilities), ("costs", costs)):
        if np.ndim(values) != 2:
            raise DataError(f"{name} must be a table with a column for each visit.")
        table = pd.DataFrame(values)
        tables.append(table if isinstance(values, pd.DataFrame) else table.add_prefix(name[0]))
    if not tables[0].index.equals(tables[1].index):
        raise DataError("utilities and costs have different rows. Align them.")
    schedule = Schedule(tables[0].columns, tables[1].columns, times, discounter)
    endpoints, data = schedule.endpoints(), pd.concat(tables, axis=1)
    further = _read_visits(data, RepeatedOptions(endpoints), None, None)
    labelled = isinstance(utilities, pd.DataFrame)
    endog = (
        pd.DataFrame(0.0, data.index, [*_NAMES.values()]) if labelled else np.zeros((len(data), 2))
    )
    sample = sample_from_arrays(endog, exog, further=further, **keywords)
    return _finished(sample.noting(steps=[schedule.sentence()]), endpoints)


def _formulas(formula: Any, baselines: Sequence[Hashable]) -> tuple[dict[str, str], list[str]]:
    """A formula for each total, with any baselines added, and the names of the totals."""

    def with_left(text: Any, left: str) -> Any:
        return (
            f"{left} {text.strip()}"
            if isinstance(text, str) and text.strip().startswith("~")
            else text
        )

    if isinstance(formula, Mapping):
        formula = {key: with_left(text, _NAMES.get(key, "")) for key, text in formula.items()}
    parsed = parse_formula(with_left(formula, " + ".join(_NAMES.values())))
    names = [_total_name(str(parsed[key].outcome)) for key in OUTCOMES]
    added = "".join(f" + {as_term(name)}" for name in baselines)
    return {key: parsed[key].text + added for key in OUTCOMES}, names


def _total_name(code: str) -> str:
    if code.isidentifier():
        return code
    if quoted := re.fullmatch(r"""Q\((["'])([^"'\\]*)\1\)""", code):
        return quoted[2]
    raise FormulaError(
        f"In this model the left side only names a total, which cannot be transformed. Replace "
        f"{code!r}, or leave it out. The robust errors allow for skewed costs; for a log-link "
        "model, impute the visits and fit GLMCEModel to the totals."
    )


def _read_visits(
    data: pd.DataFrame, options: RepeatedOptions, died: Array | None, death: Hashable | None
) -> VisitValues:
    values = np.column_stack([read_numbers(get_column(data, name)) for name in options.columns])
    lived = None if died is None else _shares_lived(options, died, values)
    if lived is not None and (late := (lived == 0) & (np.nan_to_num(values) != 0)).any():
        row, column = np.argwhere(late)[0]
        raise DataError(
            f"Column {options.columns[column]!r} holds {values[row, column]:g} in row "
            f"{listing([data.index[row]])}, after that patient's death. Check {death!r}, which "
            "must be the time of death in the unit of times, and empty for the living."
        )
    dying = None if lived is None or lived.min() == 1 else WithGaps(lived)
    return VisitValues(WithGaps(values), dying, WithGaps(np.arange(len(data))))


def _shares_lived(options: RepeatedOptions, died: Array, values: Array) -> Array:
    times = np.array(options.endpoints[1].times)
    died = np.nan_to_num(snapped(died, times), nan=np.inf)
    shares = []
    for (side, visit), reported in zip(options.cells, np.nan_to_num(values).T != 0, strict=True):
        end = options.endpoints[side].times[visit]
        if not end:
            shares.append(np.ones(len(died)))
        elif side:  # at the very time of death, only a recorded utility is a living patient's
            shares.append((died > end) | ((died == end) & reported))
        else:
            start = times[times < end].max()
            shares.append(((died - start) / (end - start)).clip(0, 1))
    return np.column_stack(shares).astype(float)


def _finished(sample: Sample, endpoints: tuple[Endpoint, ...]) -> tuple[Sample, RepeatedOptions]:
    """Tie each baseline to the design, and put the totals, where known, in the outcomes' place."""
    layout, patients = sample.layout, sample.patients
    assert patients is not None
    own = replace(patients.own(VisitValues), position=None)
    options = RepeatedOptions(
        tuple(_tied(sample, side, item) for side, item in enumerate(endpoints))
    )
    outcomes = totals(layout, patients, options, own.values)
    layout = replace(layout, suspect=(*layout.suspect, *_doubts(options, own)))
    return Sample(layout, replace(patients, outcomes=outcomes, further=own)), options


def totals(layout: Layout, patients: Patients, options: RepeatedOptions, values: Array) -> Array:
    """Each patient's discounted cost and QALYs, from values of the modelled columns."""
    found, effect = np.zeros((len(patients), 2)), options.endpoints[1]
    for column, (side, visit) in zip(values.T, options.cells, strict=True):
        if weight := options.endpoints[side].weights[visit]:
            found[:, side] += weight * column
    if effect.own_term is not None:
        found[:, 1] += (
            effect.weights[0] * patients.exog[:, layout.spans["effect"]][:, effect.own_term]
        )
    return found


def tied_to(sample: Sample, options: RepeatedOptions) -> RepeatedOptions:
    """The options, with each baseline tied to this sample's design."""
    endpoints = (_tied(sample, side, item) for side, item in enumerate(options.endpoints))
    return replace(options, endpoints=tuple(endpoints))


def _tied(sample: Sample, side: int, endpoint: Endpoint) -> Endpoint:
    key, patients = OUTCOMES[side], sample.patients
    assert patients is not None
    terms, span = sample.layout.equations[key].terms, sample.layout.spans[key]
    if endpoint.baseline == "covariate":
        if (term := as_term(endpoint.columns[0])) not in terms:
            raise DataError(f"Column {endpoint.columns[0]!r} must hold numbers, not categories.")
        return replace(endpoint, own_term=terms.index(term))
    inside = (patients.varying >= span.start) & (patients.varying < span.stop)
    if endpoint.baseline == "outcome" and patients.assigned[0][:, inside].any():
        raise FormulaError(
            f"At baseline the arms do not differ, so in the {key} formula every term with the arm "
            "must vanish for the control. Keep the intercept and the default coding, and write "
            "arm * age in place of arm:age."
        )
    shared = np.setdiff1d(np.arange(len(terms)), patients.varying[inside] - span.start)
    return replace(endpoint, shared_terms=tuple(shared.tolist()))


def _impossible(name: Hashable, values: Array) -> list[str]:
    """A value far outside a column that otherwise holds utilities."""
    seen = values[~np.isnan(values)]
    outside = (seen < IMPOSSIBLE_UTILITY) | (seen > _FAR_ABOVE_FULL_HEALTH)
    if not outside.any() or np.mean(np.abs(seen) <= 1) < 0.9:
        return []
    return [
        f"Column {name!r} holds {seen[outside][0]:g}, which is no utility. Correct or blank it."
    ]


def _doubts(options: RepeatedOptions, own: VisitValues) -> list[str]:
    """Missing-value codes, percentages, and the zeros of patients who have died."""
    notes, sides = [], np.array([side for side, _ in options.cells])
    for name, values, side in zip(options.columns, own.values.T, sides, strict=True):
        notes += missing_codes(name, values, costs=not side) or (
            _impossible(name, values) if side else []
        )
    last_cost, last = own.values[:, sides == 0][:, -1], own.values[:, -1]
    seen = last[~np.isnan(last)]
    if len(seen) and seen.min() >= 0 and seen.max() <= 100 and np.median(seen) > 20:
        notes.append(
            f"Column {options.columns[-1]!r} looks like percentages. Rescale it to utilities."
        )
    dead = (last == 0) & (np.nan_to_num(last_cost) == 0)
    # In whole points, zero is a value like any other.
    if own.lived is None and dead.sum() >= _FEWEST_DEAD and (seen % 1).any():
        notes.append(
            f"{dead.sum():,} patients end with a utility of exactly 0 and no cost. If they died, "
            "pass death=: fitted as values of the living, those zeros bias the increments."
        )
    return notes
