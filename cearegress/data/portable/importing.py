"""Find the name under which a function or class can be imported again."""

import functools
import importlib
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

SCRIPTS = ("__main__", "__mp_main__")


def imported(module: str, name: str | None) -> Any:
    """A module, or what it holds under a dotted name."""
    found = importlib.import_module(module)
    return found if name is None else functools.reduce(getattr, name.split("."), found)


def home_of(value: Any) -> tuple[str, str | None] | None:
    """The module and name that lead to this very object, or None.

    An object's own ``__name__`` cannot be trusted: patsy's ``bs`` calls itself ``BS``.
    The outermost package that holds it is preferred, since private modules move between releases.
    """
    if isinstance(value, ModuleType):
        return (value.__name__, None) if _importable(value.__name__) else None
    own = str(getattr(value, "__qualname__", None) or getattr(value, "__name__", ""))
    for module in filter(_importable, _candidates(value)):
        names = [name for name, item in list(vars(sys.modules[module]).items()) if item is value]
        if names:
            return module, min(names, key=lambda name: (name.startswith("_"), name != own))
        try:
            if "." in own and imported(module, own) is value:
                return module, own
        except AttributeError:
            continue
    return None


def _importable(name: str) -> bool:
    module = sys.modules.get(name)
    return module is not None and (name in SCRIPTS or getattr(module, "__spec__", None) is not None)


def _candidates(value: Any) -> Iterator[str]:
    for owner in (value, type(value)):
        if isinstance(module := getattr(owner, "__module__", None), str):
            parts = module.split(".")
            if parts[0] == "patsy":  # whose documented homes are these two
                yield from ("patsy", "patsy.builtins")
            yield from (".".join(parts[: depth + 1]) for depth in range(len(parts)))
    if isinstance(value, np.ufunc):  # which need not say where it comes from
        yield "scipy.special"
