"""One analysis's settings: the base case's, or those with a scenario's laid over them."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cearegress._arguments import as_list, check_path
from cearegress.evaluation.keys import (
    COMPLETE_CASE,
    COST_FORMS,
    EFFECT_FORMS,
    FORMAT,
    IMPUTE,
    Key,
    key_at,
)
from cearegress.evaluation.problems import Problems, as_path, well_formed
from cearegress.evaluation.toml_text import plan_text
from cearegress.exceptions import CEAError, PlanError
from cearegress.models.base import FrequentistModel
from cearegress.models.registry import BUILT_IN

BASE_CASE = "Base case"
_LARGEST_PLAN = 2**20
# What a scenario stops inheriting when it changes each key of [analysis].
_DISPLACED = {
    "model": ("options",),
    "missing": ("shift", "scale", "rule"),
    "formula": ("covariates", "baseline"),
    "covariates": ("formula",),
    "baseline": ("formula",),
    "subgroups": ("cuts",),
}


@dataclass(frozen=True)
class Source:
    """A plan as the user wrote it, and the folder that its files are relative to."""

    tables: Mapping[str, Any]
    text: str
    folder: Path
    path: Path | None = None


def read_source(plan: Any) -> Source:
    """Open a plan's file, or take a dict."""
    if isinstance(plan, Mapping):
        return Source(plan, plan_text(plan), Path())
    if not isinstance(plan, str) and not hasattr(plan, "__fspath__"):
        raise CEAError(
            f"plan must be the name of a TOML file, or a dict, not {type(plan).__name__}."
        )
    with (path := check_path(plan)).open("rb") as file:
        content = file.read(_LARGEST_PLAN + 1)
    try:
        if len(content) > _LARGEST_PLAN:
            raise ValueError("it is too large")
        text = content.decode("utf-8-sig")
        return Source(tomllib.loads(text), text, path.parent, path)
    except (ValueError, RecursionError) as error:
        raise PlanError(
            f"Cannot read {path.name} as a plan: {error}. A plan is TOML, saved as UTF-8; "
            "`cearegress init FILE` writes one for a data file."
        ) from None


@dataclass(frozen=True)
class Plan:
    """Settings, looked up as ``plan["analysis.wtp"]``. ``stated`` are those not inherited."""

    name: str
    tables: Mapping[str, Any]
    stated: Mapping[str, Any]

    def __getitem__(self, key: str | tuple[str, ...]) -> Any:
        found, own = _at(self.tables, as_path(key)), key_at(as_path(key))
        if found is not None:
            return found
        return own.default if isinstance(own, Key) else {}

    def __contains__(self, key: str | tuple[str, ...]) -> bool:
        return _at(self.tables, as_path(key)) is not None

    def states(self, key: str) -> bool:
        """Whether this analysis gives the key itself."""
        return key in self and _at(self.stated, as_path(key)) is not None

    def listed(self, key: str | tuple[str, ...]) -> list[Any]:
        """A value that may be one item or several."""
        return [] if self[key] is None else as_list(self[key])

    @property
    def is_long(self) -> bool:
        return "data.visit" in self

    @property
    def is_censored(self) -> bool:
        return "censoring" in self

    @property
    def has_utilities(self) -> bool:
        return "effect.utilities" in self or "effect.eq5d" in self

    @property
    def horizon(self) -> float | None:
        """The time up to which costs and effects count, if it is known."""
        return self["analysis.horizon"] or next(reversed(self.listed("visits.times")), None)

    @property
    def model(self) -> str:
        default = "complier" if "data.received" in self else "sur"
        return self["analysis.model"] or ("censored" if self.is_censored else default)

    @property
    def is_frequentist(self) -> bool:
        return issubclass(BUILT_IN[self.model].model, FrequentistModel)

    @property
    def route(self) -> str:
        """How missing values are dealt with."""
        return self["analysis.missing"] or (COMPLETE_CASE if self.is_censored else IMPUTE)

    @property
    def wtp(self) -> list[float]:
        return list(dict.fromkeys(self.listed("analysis.wtp")))


def _at(tables: Any, path: tuple[str, ...]) -> Any:
    for name in path:
        tables = tables.get(name) if isinstance(tables, Mapping) else None
    return tables


def base_plan(source: Source, problems: Problems) -> Plan:
    """The base case, without the entries that are reported as malformed."""
    version = source.tables.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise PlanError(
            f"The plan has format = {version}, but this version of cearegress reads formats up to "
            f"{FORMAT}. Upgrade cearegress."
        )
    tables = well_formed({k: v for k, v in source.tables.items() if k != "scenarios"}, problems)
    if "format" not in tables:
        problems.lacks("format", f"Begin the plan with format = {FORMAT}.")
    return Plan(BASE_CASE, tables, tables)


def scenario_plan(base: Plan, name: str, given: Any, problems: Problems) -> Plan | None:
    """The base case with a scenario's keys; None if the scenario is no table of keys."""
    if not isinstance(given, Mapping) or not given or name == BASE_CASE:
        example = 'analysis.missing = "complete-case"'
        problems.add((), f"A scenario needs a name of its own, and keys such as {example}.")
        return None
    stated = well_formed(given, problems)
    for key in ("format", "report"):
        if stated.pop(key, None) is not None:
            problems.add(key, "This belongs to the whole plan. Move it out of the scenario.")
    inherited = {
        key: own for key, own in base.tables.items() if key not in ("title", "tipping_point")
    }
    tables = _merged(inherited, stated, (), problems)
    plan = Plan(name, tables, stated)
    for key in ("effect.unit", "effect.lower_is_better"):
        removed = key.partition(".")[2] in (stated.get("effect") or {})
        if base[key] and key not in plan and not (plan.has_utilities or removed):
            problems.add(key, "The scenario has another outcome, so state this for it too.")
    if not plan.is_frequentist and base.is_frequentist:
        for key in ("interval", "bootstrap"):
            if not plan.states(f"analysis.{key}"):
                tables["analysis"].pop(key, None)
    return plan


def _displaced(path: tuple[str, ...], old: Mapping[str, Any], new: Mapping[str, Any]) -> set[str]:
    """The inherited keys of a table that its new keys make meaningless."""
    if path == ("analysis",):
        changed = (key for key in _DISPLACED if key in new and new[key] != old.get(key))
        return {rival for key in changed for rival in _DISPLACED[key]}
    is_category = len(path) == 2 and path[0] == "costs"
    forms = EFFECT_FORMS if path == ("effect",) else COST_FORMS if is_category else ()
    if any(form in new and form not in old for form in forms):
        return {*old} - {"label", "multiplier"}
    return set()


def _merged(old: Any, new: Mapping[str, Any], path: tuple[str, ...], problems: Problems) -> Any:
    dropped = {*_displaced(path, old, new)}
    if path == ("analysis", "options") and new.get("estimand", "att") != "att":
        dropped.add("treated")
    tables = {str(key): own for key, own in old.items() if key not in dropped}
    for given, value in new.items():
        place = (*path, name := str(given))
        key = key_at(place)
        is_value = key is None or (isinstance(key, Key) and key.accepts(False))
        if path == ("analysis", "options") and not isinstance(old.get(name, False), bool):
            is_value = False  # an option that is no flag is removed by false, like any key
        if value is None or (value is False and not (is_value and place != ("data", "control"))):
            if tables.pop(name, None) is None and name not in dropped:
                problems.add(
                    place, "false removes a key, but the base case does not have this one."
                )
        elif isinstance(value, Mapping) and place != ("effect", "value_set"):
            inner = tables[name] if isinstance(tables.get(name), Mapping) else {}
            tables[name] = _merged(inner, value, place, problems)
        else:
            tables[name] = value
    return tables
