"""Gather everything that is wrong with a plan, so that one error can list it all."""

import difflib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from cearegress._arguments import listing, suggestion
from cearegress.evaluation.keys import ANY, Key, every_path, key_at
from cearegress.evaluation.toml_text import dotted, value_text
from cearegress.exceptions import CEAError, PlanError

Path = tuple[str, ...]


# The library's advice on its keywords, and the same for a plan's keys.
_IN_A_PLAN = {
    r"pass death_period='pro-rata'": 'set analysis.death_period = "pro-rata"',
    r"[Pp]ass missing=\[(.*?)\] to read_trial": r'set data.read.missing = ["", \1]',
    r"use CensoredCostRegression": "give a [censoring] table in place of data.death",
    r"\btimes=": "visits.times",
    r"with control=": "with data.control",
    r"estimand='(\w+)'": r'analysis.options.estimand = "\1"',
    r"\btrim=([\d.]*\d)": r"analysis.options.trim = \1",
    r"\bcensoring=": "censoring.covariates",
    r"\bstrata=('\w+')?": "censoring.strata",
}


def in_a_plan(message: str) -> str:
    """A message of the library, with a plan's keys in place of the commonest keywords."""
    for pattern, words in _IN_A_PLAN.items():
        message = re.sub(pattern, words, message)
    return message


def as_path(key: str | Path) -> Path:
    return tuple(key.split(".")) if isinstance(key, str) else key


class Problems:
    """The problems of the base case, and then of each scenario in turn."""

    def __init__(self) -> None:
        self.prefix: Path = ()
        self._found: dict[tuple[Path, str], Path] = {}
        self._doubtful: set[Path] = set()

    def __len__(self) -> int:
        return len(self._found)

    def add(self, key: str | Path, cause: str) -> None:
        """Record a problem, unless the base case has it too."""
        self._found.setdefault((as_path(key), " ".join(cause.split())), self.prefix)

    def doubt(self, path: Path) -> None:
        """Mark a key that was given, but in a form that has been reported as wrong."""
        self._doubtful.add(path)

    def follows(self, *keys: str | Path) -> bool:
        """Whether the absence of these keys may only follow from a problem already reported."""
        paths = [as_path(key) for key in keys]
        return any(path[: len(own)] == own for path in paths for own in self._doubtful)

    def lacks(self, key: str | Path, advice: str) -> None:
        if not self.follows(key):
            self.add(key, f"This is needed. {advice}")

    @contextmanager
    def under(self, key: str | Path) -> Iterator[None]:
        """Record the library's refusal of a key's value."""
        try:
            yield
        except (CEAError, OSError) as error:
            self.add(key, in_a_plan(str(error)))

    def raise_any(self) -> None:
        if not self._found:
            return
        listed = [
            (dotted((*prefix, *path)), cause) for (path, cause), prefix in self._found.items()
        ]
        count = "a problem" if len(listed) == 1 else f"{len(listed)} problems"
        lines = [f"The plan has {count}.", *(f"- {key}: {cause}" for key, cause in listed)]
        raise PlanError("\n".join(lines), listed)


def well_formed(tables: Mapping[Any, Any], problems: Problems, path: Path = ()) -> dict[str, Any]:
    """The entries that have a known key and a value of the right kind."""
    kept: dict[str, Any] = {}
    for given, value in tables.items():
        place = (*path, name := str(given))
        key = key_at(place)
        if key is None:
            _unknown(place, problems)
        elif problems.prefix and (value is False or value is None):
            kept[name] = value
        elif value is None:
            continue
        elif isinstance(key, dict) and isinstance(value, Mapping):
            kept[name] = well_formed(value, problems, place)
        elif isinstance(key, Key) and key.accepts(value):
            kept[name] = value
        else:
            problems.doubt(place)
            problems.add(place, _wrong_value(key, value))
    return kept


def _wrong_value(key: Any, value: Any) -> str:
    shown = value_text(value)[:60]
    if isinstance(key, Key):
        return f"It is {shown}, but must be {key.wanted}.{suggestion(value, key.choices)}"
    inside = "" if ANY in key else f" with the keys {listing(key, most=30)}"
    return f"It is {shown}, but must be a table{inside}."


def _unknown(path: Path, problems: Problems) -> None:
    *table, name = path
    siblings = [*key_at(table), *["scenarios"] * (not table and not problems.prefix)]
    close = difflib.get_close_matches(name.casefold(), siblings, n=1)
    elsewhere = [own for own in every_path() if own[-1] == name]
    if table == ["costs"] or not (close or elsewhere):
        advice = f"The keys here are {listing(siblings, most=30)}."
    elif elsewhere and not (close and close[0].rstrip("s") == name.rstrip("s")):
        homes = " or ".join(f"[{'.'.join(own[:-1]).replace(ANY, 'NAME')}]" for own in elsewhere)
        advice = f"It belongs under {homes}." if len(elsewhere[0]) > 1 else "Put it at the top."
        for own in elsewhere:
            problems.doubt(own)
    else:
        advice = f"Did you mean {close[0]!r}?"
        problems.doubt((*table, close[0]))
    problems.add(path, f"There is no such key. {advice}")
