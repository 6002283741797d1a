"""The keys of a plan, what each one takes, and its default."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import pandas as pd

from cearegress._arguments import MOST_REPEATS, as_list, listing
from cearegress.models.registry import BUILT_IN
from cearegress.models.repeated.rules import MAR, RULES
from cearegress.prepare.discounting import UNITS_PER_YEAR
from cearegress.prepare.imputation_steps import DEATH_PERIODS
from cearegress.report.documents.content import PAPERS
from cearegress.report.sections import METHOD_NAMES

FORMAT = 1
IMPUTE, COMPLETE_CASE, REPEATED = ROUTES = ("impute", "complete-case", "repeated-measures")
WEIGHTED, COMPLIER = "doubly-robust", "complier"
# The keys that each say, in a different way, where an outcome's values are.
EFFECT_FORMS = ("utilities", "eq5d", "columns", "column")
COST_FORMS = ("columns", "column", "quantities", "by_arm")
# Stands for any name that the user chooses, such as a category's.
ANY = "*"

Test = Callable[[Any], bool]


@dataclass(frozen=True)
class Key:
    """What a key takes, in words and as a test."""

    wanted: str
    accepts: Test
    default: Any = None
    choices: tuple[str, ...] = ()


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_label(value: Any) -> bool:
    return isinstance(value, str | Real)


def _list_of(test: Test, empty: bool = False) -> Test:
    """A list whose items pass, or one such item."""

    def accepts(value: Any) -> bool:
        items = value if isinstance(value, list | tuple | range) else [value]
        return (empty or bool(items)) and all(map(test, items))

    return accepts


def _table_of(test: Test) -> Test:
    return lambda value: isinstance(value, Mapping) and all(map(test, value.values()))


def _either(*tests: Test) -> Test:
    return lambda value: any(test(value) for test in tests)


def _one_of(choices: Iterable[str], default: str | None = None) -> Key:
    names = tuple(choices)
    wanted = f"one of {listing(names, most=30)}"
    return Key(wanted, lambda value: _is_text(value) and value in names, default, names)


def _count(least: int, default: int | None = None, most: float = MOST_REPEATS) -> Key:
    return Key(
        f"a whole number from {least}" + (f" to {most:,}" if most < math.inf else ""),
        lambda x: _is_number(x) and least <= x <= most and isinstance(x, Integral),
        default,
    )


def _rise(value: Any) -> bool:
    return _list_of(_is_number)(value) and (times := as_list(value)) == sorted({*times})


def _is_source(value: Any) -> bool:
    return _is_text(value) or isinstance(value, os.PathLike | pd.DataFrame | pd.Series)


_TEXT = Key("text in quotes", _is_text)
_COLUMN = Key("the name of one column, in quotes", _is_text)
_COLUMNS = Key("the name of a column, or a list of them", _list_of(_is_text))
_ANY_COLUMNS = Key('a list of columns, such as ["age", "sex"]', _list_of(_is_text, True), ())
_FLAG = Key("true or false, without quotes", lambda value: isinstance(value, bool))
_OPTIONS = Key("a table of options", lambda value: isinstance(value, Mapping), {})
_AMOUNTS = Key("a list of numbers", _list_of(_is_number))
_CHANGE = Key(
    'a number, or one for each arm as in { "new" = -0.1 }',
    _either(_is_number, _table_of(_is_number)),
)
_RULE = _one_of(RULES, MAR)

KEYS: dict[str, Any] = {
    "format": _count(1, most=math.inf),
    "title": _TEXT,
    "data": {
        "file": Key("a file's name", lambda value: isinstance(value, str | os.PathLike)),
        "read": _OPTIONS,
        "control": Key("the label of an arm", _is_label),
        **dict.fromkeys(("id", "arm", "cluster", "death", "visit", "weights", "received"), _COLUMN),
    },
    "visits": {
        "values": Key("a list of the visit column's values", _list_of(_is_label)),
        "times": Key(
            "two or more times that rise from 0, such as [0, 6, 12]",
            lambda value: _rise(value) and len(times := as_list(value)) > 1 and times[0] == 0,
        ),
        "unit": _one_of(UNITS_PER_YEAR),
    },
    "censoring": dict.fromkeys(("time", "event", "strata"), _COLUMN) | {"covariates": _ANY_COLUMNS},
    "effect": {
        "utilities": _COLUMNS,
        "eq5d": Key("columns of answers, or of states", _list_of(_list_of(_is_text))),
        "value_set": Key("a value set's name or file", _either(_is_source, _table_of(_is_number))),
        "columns": _COLUMNS,
        "column": _COLUMN,
        "baseline": _COLUMN,
        "unit": _TEXT,
        "lower_is_better": replace(_FLAG, default=False),
    },
    "costs": {
        ANY: {
            "columns": _COLUMNS,
            "column": _COLUMN,
            "by_arm": Key(
                'a price for each arm, as in { "usual care" = 0, "new" = 250 }',
                _table_of(lambda value: _is_number(value) and value >= 0),
            ),
            "quantities": Key(
                "a list of columns, or a table of each item's columns",
                _either(_list_of(_is_text), lambda x: _table_of(_list_of(_is_text))(x) and bool(x)),
            ),
            "unit_costs": Key(
                "a file's name, or a table of prices such as { gp = 42 }",
                _either(_is_source, _table_of(_is_number)),
            ),
            "times": Key("a list of times that rise, such as [6, 12]", _rise),
            "baseline": _COLUMN,
            "multiplier": Key("a number from 0", lambda x: _is_number(x) and x >= 0, 1.0),
            "label": _TEXT,
        }
    },
    "analysis": {
        "wtp": Key(
            "one or more amounts from 0, such as [20000, 30000]",
            _list_of(lambda value: _is_number(value) and value >= 0),
        ),
        "currency": _TEXT,
        "perspective": _TEXT,
        "horizon": Key("a time above 0", lambda value: _is_number(value) and value > 0),
        "price_year": _count(1, most=math.inf),
        "price_index": Key("a table such as { 2022 = 100, 2024 = 109.3 }", _table_of(_is_number)),
        "discount_rate": Key(
            "a fraction, such as 0.035", lambda value: _is_number(value) and 0 <= value < 1, 0.0
        ),
        "timing": _one_of(("continuous", "annual"), "continuous"),
        "model": _one_of(BUILT_IN),
        "options": _OPTIONS,
        "covariates": _ANY_COLUMNS,
        "categories": _ANY_COLUMNS,
        "baseline": replace(_FLAG, default=True),
        "formula": Key(
            'terms such as "~ arm + age", or a table of those for cost and effect',
            _either(_is_text, lambda x: _table_of(_is_text)(x) and {*x} == {"cost", "effect"}),
        ),
        "missing": _one_of(ROUTES),
        "imputations": _count(2, 50),
        "auxiliary": _ANY_COLUMNS,
        "death_period": _one_of(DEATH_PERIODS, "matched"),
        "shift": dict.fromkeys(("cost", "effect"), _CHANGE),
        "scale": dict.fromkeys(("cost", "effect"), _CHANGE),
        "rule": _RULE,
        "subgroups": _ANY_COLUMNS,
        "cuts": Key("a table such as { age = [65, 75] }", _table_of(_rise), {}),
        "interval": _one_of(METHOD_NAMES),
        "alpha": Key("a level such as 0.05", lambda x: _is_number(x) and 0 < x < 1, 0.05),
        "bootstrap": _count(2),
        "seed": _count(0, 1, math.inf),
    },
    "tipping_point": {
        "outcome": _one_of(("effect", "cost"), "effect"),
        "shift": _AMOUNTS,
        "scale": _AMOUNTS,
        "arms": Key("a list of arms", _list_of(_is_label)),
    },
    "labels": {ANY: _TEXT},
    "levels": {ANY: {ANY: _TEXT}},
    "report": {
        "paper": _one_of(PAPERS, "A4"),
        "characteristics": _ANY_COLUMNS,
        "text": {ANY: _TEXT},
    },
}


def key_at(path: Iterable[str]) -> Any:
    """The `Key` at a path, or the dict of the keys below it; None if there is neither."""
    found: Any = KEYS
    for name in path:
        found = found.get(name, found.get(ANY)) if isinstance(found, dict) else None
    return found


def every_path(below: Mapping[str, Any] = KEYS) -> list[tuple[str, ...]]:
    """The paths of all keys and tables that have fixed names."""
    paths: list[tuple[str, ...]] = []
    for name, own in below.items():
        inner = every_path(own) if isinstance(own, dict) else []
        paths += [(name,)] * (name != ANY) + [(name, *path) for path in inner]
    return paths
