"""Guess the roles of a file's columns, from their names and values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cearegress.data.arms import COMPARATOR
from cearegress.data.columns import as_labels, levels_of

_PATIENT = "p|pat|patient|subj|usubj|subject|participant|person|study|record"
_ID = rf"id|patient|subject|participant|({_PATIENT})[ _.]?(id|no|number)"
_ARM = r"arm|trt|tr|tx|treat.*|.*group|alloc.*|therapy|intervention|rand.*|.*[ _.]arm"
_VISIT = r"visit.*|time.*|month|week|day|year|wave|period|.*[ _.](visit|month|week)s?"
_CLUSTER = r"(site|cluster|centre|center|practice|hospital|clinic|school)([ _.]?(id|no|code))?"
DEATH = r".*(death|died|dead).*"
_FOLLOW_UP = r"surv.*|follow.*|fu|fu[ _.].*|futime|time|time[ _.]to.*"
_COST = r"c|cm|.*cost.*"
_EFFECT = r"e|.*qaly.*|effect.*"
_UTILITY = r"u|e|em|.*(util|eq5d|eq.5d|sf6d|qol|index).*"
_COVARIATE = r"age|sex|gender|male|female"
_DIMENSIONS = (r"mo|mob.*", r"sc|self.*", r"ua|usual.*|act.*", r"pd|pain.*", r"ad|anx.*")
_UNITS = {"month": "months", "week": "weeks", "day": "days", "year": "years"}
_MOST_ARMS = 8


@dataclass
class Guesses:
    """The values guessed for each table of a plan. What is absent could not be guessed."""

    data: dict[str, Any] = field(default_factory=dict)
    visits: dict[str, Any] = field(default_factory=dict)
    censoring: dict[str, Any] = field(default_factory=dict)
    effect: dict[str, Any] = field(default_factory=dict)
    costs: dict[str, dict[str, Any]] = field(default_factory=dict)
    covariates: list[str] = field(default_factory=list)


def _matching(pattern: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def guess(data: pd.DataFrame) -> Guesses:
    """The likeliest plan for a table."""
    found, names = Guesses(), [name for name in data.columns if isinstance(name, str)]
    _design(data, names, found)
    free = [name for name in names if name not in (*found.data.values(), *found.censoring.values())]
    numeric = [name for name in free if pd.api.types.is_numeric_dtype(data[name].dtype)]
    if "visit" in found.data:
        _long(data, free, numeric, found)
    else:
        _wide(data, numeric, found)
    found.covariates = _matching(_COVARIATE, free)
    return found


def _design(data: pd.DataFrame, names: list[str], found: Guesses) -> None:
    roles, counts = found.data, data[names].nunique()
    for id in _matching(_ID, names)[:1]:
        roles["id"] = id
        visits = _matching(_VISIT, names) if data[id].duplicated().any() else []
        for name in [name for name in visits if not data.duplicated([id, name]).any()][:1]:
            roles["visit"] = name
    for arm in [name for name in _matching(_ARM, names) if 2 <= counts[name] <= _MOST_ARMS][:1]:
        levels = levels_of(as_labels(data[arm]))
        control = next((own for own in levels if COMPARATOR.search(str(own))), levels[0])
        roles |= {"arm": arm, "control": control}
        # Sites that hold both arms need not be clusters of the design.
        for name in _matching(_CLUSTER, names)[:1]:
            if (data.groupby(name, observed=True)[arm].nunique() <= 1).all():
                roles["cluster"] = name
    for name in _matching(DEATH, names)[:1]:
        if data[name].isna().any() and pd.api.types.is_numeric_dtype(data[name].dtype):
            roles["death"] = name
        elif times := [own for own in _matching(_FOLLOW_UP, names) if own != roles.get("visit")]:
            found.censoring = {"time": times[0], "event": name}


def _could_be_utility(column: pd.Series) -> bool:
    values = column.dropna()
    return bool(values.between(-1, 1).all() and (values % 1 != 0).any())


def _unit(text: str) -> str:
    return next((unit for stem, unit in _UNITS.items() if stem in text.lower()), "months")


def stated_time(label: Any) -> tuple[int, str] | None:
    """The time and its unit, if a visit's label is like "Baseline", "6 months" or "Week 12"."""
    text = str(label).strip().lower()
    if text in ("baseline", "bl"):
        return 0, ""
    match = re.fullmatch(r"(\d+)[ _-]?([a-z]+)|([a-z]+)[ _-]?(\d+)", text)
    unit = _UNITS.get((match[2] or match[3]).removesuffix("s")) if match else None
    return (int(match[1] or match[4]), unit) if match and unit else None


def _over_a_year(count: int) -> list[float]:
    return [int(x) if x % 1 == 0 else round(x, 2) for x in np.linspace(0, 12, count).tolist()]


def _long(data: pd.DataFrame, free: list[str], numeric: list[str], found: Guesses) -> None:
    visit = found.data["visit"]
    values = levels_of(as_labels(data[visit]))
    are_times = values[0] == 0 and all(isinstance(value, int | float) for value in values)
    times = [*values] if are_times else _over_a_year(len(values))
    found.visits = {"values": [*values], "times": times, "unit": _unit(visit * are_times)}
    if None not in (stated := [*map(stated_time, values)]) and len({*stated}) == len(stated):
        pairs = sorted((own, value) for own, value in zip(stated, values, strict=True) if own)
        if pairs[0][0][0] == 0 and len({unit for (time, unit), _ in pairs if time}) == 1:
            found.visits = {
                "values": [value for _, value in pairs],
                "times": [time for (time, _), _ in pairs],
                "unit": pairs[-1][0][1],
            }
    answers = [_matching(rf"(eq.?5d.?)?({pattern})", free) for pattern in _DIMENSIONS]
    if utilities := [n for n in _matching(_UTILITY, numeric) if _could_be_utility(data[n])]:
        found.effect = {"utilities": utilities[0]}
    elif all(answers):
        found.effect = {"eq5d": [own[0] for own in answers]}
    found.costs = {name: {"columns": name} for name in _matching(_COST, numeric)}


def _series(names: list[str]) -> dict[str, dict[int, str]]:
    """Columns whose names differ only by a number at the end, by their stem."""
    stems: dict[str, dict[int, str]] = {}
    for name in names:
        if match := re.fullmatch(r"(.*?)[ _.]?[mt]??(\d{1,4})m?", name):
            stems.setdefault(match[1], {})[int(match[2])] = name
    return {stem: dict(sorted(own.items())) for stem, own in stems.items() if len(own) > 1}


def _with_baseline(stem: str, own: dict[int, str], names: list[str]) -> list[str]:
    """A series, after any column that seems to be its baseline, as C is for Cm1 and Cm2."""
    stems = f"{re.escape(stem)}|{re.escape(stem.removesuffix('m'))}"
    first = _matching(rf"(base(line)?.?)?({stems})(.?(bl|base|baseline))?", names)
    return [*first[: 0 not in own], *own.values()]


def _wide(data: pd.DataFrame, numeric: list[str], found: Guesses) -> None:
    series = _series(numeric)
    lists = {stem: _with_baseline(stem, own, numeric) for stem, own in series.items()}
    utilities = [
        s for s in _matching(_UTILITY, series) if all(_could_be_utility(data[n]) for n in lists[s])
    ]
    effects = [*utilities, *_matching(_EFFECT, series)]
    if effects:
        stem, form = effects[0], "utilities" if utilities else "columns"
        numbers = [0, *(number for number in series[stem] if number)]
        counted = numbers == [*range(len(numbers))]
        times = _over_a_year(len(numbers)) if counted and utilities else numbers
        unit = "years" if counted and not utilities else "months"
        found.effect, found.visits = {form: lists[stem]}, {"times": times, "unit": unit}
        found.costs = {stem: {"columns": lists[stem]} for stem in _matching(_COST, series)}
    is_baseline = _matching(r".*(\D0|base.*|_bl)", numeric)
    totals = [name for name in numeric if name not in is_baseline]
    if not found.effect and (effects := _matching(_EFFECT, totals)):
        found.effect = {"column": effects[0]}
        for name in [name for name in is_baseline if _could_be_utility(data[name])][:1]:
            found.effect["baseline"] = name
    if not found.costs and (costs := _matching(_COST, totals)):
        total = [*_matching(r".*tot.*", costs), *costs][0]
        found.costs = {total: {"column": total}}
        for name in _matching(r"c.?0|.*cost.*", is_baseline)[:1]:
            found.costs[total]["baseline"] = name
