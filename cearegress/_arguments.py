"""Checks of the arguments that many public functions share."""

import difflib
import functools
import inspect
import math
import os
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

from cearegress._arrays import Array, Seed
from cearegress.exceptions import CEAError, KeywordError

MOST_REPEATS = 1_000_000

P = ParamSpec("P")
T = TypeVar("T")


def listing(values: Iterable[Any], most: int = 10) -> str:
    """Quote values for a message, cutting a long list short."""
    shown = [repr(value.item() if isinstance(value, np.generic) else value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence naming the closest known name, or nothing."""
    spellings = {str(item).casefold(): item for item in known}
    close = difflib.get_close_matches(str(name).casefold(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""


def strict_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Turn an unknown or absent argument into a `KeywordError` that lists the known ones.

    Parameters
    ----------
    function : callable
        A function or method that names all its parameters.

    Returns
    -------
    callable
        The function, with its arguments checked on every call.

    Examples
    --------
    >>> import cearegress as cea
    >>> @cea.extend.strict_keywords
    ... def fit(*, maxiter=100):
    ...     return maxiter
    >>> try:
    ...     fit(maxitr=5)
    ... except cea.KeywordError as error:
    ...     print(error)
    fit() has no keyword 'maxitr'. Did you mean 'maxiter'? It takes 'maxiter'.
    """
    signature = inspect.signature(function)
    known = [name for name in signature.parameters if name not in ("self", "cls")]
    title = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in known:
                raise KeywordError(
                    f"{title}() has no keyword {name!r}."
                    f"{suggestion(name, known)} It takes {listing(known, most=30)}."
                )
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            raise KeywordError(f"{title}(): {error}. It takes {listing(known, most=30)}.") from None
        return function(*args, **kwargs)

    return checked


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise CEAError(
            f"{name}={value!r} is not available here. Use one of {listing(choices, most=30)}."
        )
    return value


def check_number(name: str, value: Any) -> float:
    """Return ``value`` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise CEAError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, least: int) -> int:
    """Return ``value`` as an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise CEAError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > MOST_REPEATS and name in ("reps", "draws", "m"):
        raise CEAError(f"{name}={int(value):,} is past the limit of {MOST_REPEATS:,}. Use fewer.")
    return int(value)


def check_alpha(alpha: Any) -> float:
    """Return a significance level."""
    level = check_number("alpha", alpha)
    if not 0 < level < 1:
        raise CEAError(f"alpha must lie between 0 and 1, not {alpha!r}. Use 0.05 for 95% limits.")
    return level


def check_path(path: Any) -> Path:
    """The name of a file, with a leading ~ as the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise CEAError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def as_list(given: Any) -> list[Any]:
    """An argument that may be one value or several. Text is one value."""
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)


def check_wtp(wtp: Any) -> Array:
    """Return one or several willingness-to-pay values as a vector."""
    if wtp is None:
        raise CEAError(
            "Give wtp, the willingness to pay for one unit of effect, as in wtp=25_000. "
            "There is no default."
        )
    given = as_list(wtp)
    values = np.array([check_number("wtp", value) for value in given])
    if not len(values):
        raise CEAError("wtp is empty. Give at least one willingness to pay.")
    if values.min() < 0:
        raise CEAError(f"wtp cannot be negative, but holds {values.min():g}.")
    return values


def check_seed(rng: Seed) -> int:
    """Reduce ``rng`` to one integer from which a run can be repeated."""
    if isinstance(rng, Integral) and not isinstance(rng, bool):
        return check_count("rng", rng, 0)
    return int(check_generator(rng).integers(2**63))


def check_generator(rng: Seed) -> np.random.Generator:
    """Return a NumPy generator for ``rng``."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise CEAError(
            f"rng must be a non-negative whole number, a NumPy Generator or None, not {rng!r}."
        ) from None
