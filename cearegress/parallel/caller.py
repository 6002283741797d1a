"""The user's own variables, as a formula sees them here or on a worker.

A function from a script reaches a worker with only the globals that its code names, and a formula
is a string. So a worker knows which other names the script has, and asks for those it meets.
"""

import sys
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from cearegress.exceptions import calling_frame


class NotSent(BaseException):
    """A worker needs the variable ``args[1]`` of the script ``args[0]``.

    It is no `Exception`, so that the user's own handlers let it pass.
    """


class _Script(Mapping[str, Any]):
    def __init__(self, title: str, names: Collection[str], sent: dict[str, Any]) -> None:
        self._title, self._names, self._sent = title, frozenset(names), sent

    def __getitem__(self, name: str) -> Any:
        if name in self._names and name not in self._sent:
            raise NotSent(self._title, name)
        return self._sent[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


Scripts = Mapping[str, Mapping[str, Any]]
_SCRIPTS: ContextVar[Scripts | None] = ContextVar("scripts", default=None)


def scripts_to_send(wanted: Collection[tuple[str, str]]) -> Scripts:
    """The names in the main script and the calling one, with the values of those ``wanted``."""
    homes = (vars(sys.modules["__main__"]), calling_frame()[0].f_globals)
    return {
        title: _Script(title, home, {name: home[name] for own, name in wanted if own == title})
        for title, home in {home.get("__name__", ""): home for home in homes}.items()
    }


@contextmanager
def seeing(scripts: Scripts) -> Iterator[None]:
    """Let formulas on this worker find the scripts' variables."""
    token = _SCRIPTS.set(scripts)
    try:
        yield
    finally:
        _SCRIPTS.reset(token)


def caller_namespace() -> Mapping[str, Any]:
    """The variables visible where the user called us."""
    frame = calling_frame()[0]
    script: Any = (_SCRIPTS.get() or {}).get(frame.f_globals.get("__name__", ""), {})
    return ChainMap({**frame.f_globals, **frame.f_locals}, script)
