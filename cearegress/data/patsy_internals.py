"""All that we use of patsy beyond its documented interface.

Saved files hold our names for what a transform has learnt, so if patsy renames something, only
this module has to follow.
"""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import patsy
import patsy.builtins
import patsy.categorical
import patsy.parse_formula

from cearegress.exceptions import FormulaError

# What one stateful transform learnt, under the names below. "own" has any other attributes, which
# are those of a transform that the user wrote.
Learnt: TypeAlias = dict[str, Any]

# Our names are part of the saved format. Format 1 holds patsy's, as they stood from 0.5.6 to 1.0.
_OUR_NAMES = {
    "_sum": "total",  # center
    "_count": "summed",
    "current_n": "count",  # standardize
    "current_mean": "mean",
    "current_M2": "squares",
    "_degree": "degree",  # bs, cr, cc and te
    "_all_knots": "knots",
    "_constraints": "constraints",
    "_name": "basis",
    "_cyclic": "cyclic",
}
_ATTRIBUTES = {ours: theirs for theirs, ours in _OUR_NAMES.items()}


class Declared(NamedTuple):
    """The arguments of a call to ``C()``."""

    data: Any
    contrast: Any
    levels: Any


def declared(value: Any) -> Declared | None:
    """What ``C()`` was given, if the value came from it."""
    if isinstance(value, type(patsy.builtins.C(0))):
        return Declared(value.data, value.contrast, value.levels)
    return None


def is_categorical(value: Any) -> bool:
    """Whether patsy would code the value as categories."""
    return bool(patsy.categorical.guess_categorical(value))


def right_side(formula: str) -> str:
    """The text after the formula's tilde. Another may stand inside ``Q("...")``."""
    return formula[patsy.parse_formula.parse_formula(formula).token.origin.end :].strip()


def contrast_arguments(value: Any) -> list[Any] | None:
    """The arguments that make one of patsy's contrasts again, or None for any other value.

    Contrasts refuse to pickle, but keep each argument under its own name.
    """
    if type(value).__module__ != "patsy.contrasts":
        return None
    return [getattr(value, name) for name in inspect.signature(type(value)).parameters]


def public_object(module: str, name: str | None) -> Any:
    """What format 1 meant by a name in one of patsy's inner modules, or None for any other."""
    if not module.startswith("patsy.") or name is None:
        return None
    # It knew a transform by its class: BS for bs, Center for center.
    names = (name, name.lower())
    homes = (patsy, patsy.builtins)
    return next((getattr(home, n) for n in names for home in homes if hasattr(home, n)), None)


def learnt_by(state: Mapping[str, Any]) -> tuple[Learnt, ...]:
    """What the transforms in an ``EvalFactor``'s state have learnt, in the order of its code."""
    return tuple(in_our_names(vars(transform)) for transform in state["transforms"].values())


def in_our_names(attributes: Mapping[str, Any]) -> Learnt:
    """A transform's attributes in the form that is saved."""
    learnt = {_OUR_NAMES[name]: item for name, item in attributes.items() if name in _OUR_NAMES}
    own = {name: item for name, item in attributes.items() if name not in _OUR_NAMES}
    return {**learnt, "own": own}


def restore(state: Mapping[str, Any], learnt: Sequence[Learnt], code: str) -> None:
    """The inverse of `learnt_by`, for the fresh state of the expression ``code``."""
    transforms = state["transforms"].values()
    if len(transforms) != len(learnt):
        raise FormulaError(
            f"The functions in the term {code!r} are not those that it was fitted with. "
            "Define them as they were, or fit again."
        )
    for transform, saved in zip(transforms, learnt, strict=True):
        attributes = {_ATTRIBUTES[name]: item for name, item in saved.items() if name != "own"}
        attributes |= saved["own"]
        is_patsys = type(transform).__module__.startswith("patsy.")
        if is_patsys and not attributes.keys() <= vars(transform).keys():
            raise FormulaError(
                f"patsy {patsy.__version__} cannot take back what the term {code!r} learnt from "
                "the data. Upgrade cearegress, or fit again."
            )
        vars(transform).update(attributes)
