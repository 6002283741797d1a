"""Write values and plans as TOML, which the standard library only reads."""

import json
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import pandas as pd


def quoted(text: Any) -> str:
    """A string."""
    return json.dumps(str(text), ensure_ascii=False).replace("\x7f", r"\u007f")


def dotted(path: Iterable[Any]) -> str:
    """A key, or a path of keys."""
    return ".".join(str(x) if re.fullmatch(r"[A-Za-z0-9_-]+", str(x)) else quoted(x) for x in path)


def value_text(value: Any) -> str:
    """A value on one line. A DataFrame is only named, since it may hold patients."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Real):
        return repr(int(value) if isinstance(value, Integral) else float(value))
    if isinstance(value, pd.DataFrame | pd.Series):
        return quoted(f"(a table of {len(value):,} rows)")
    if isinstance(value, Mapping):
        pairs = (f"{dotted([key])} = {value_text(own)}" for key, own in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple | range):
        return "[" + ", ".join(map(value_text, value)) + "]"
    return quoted(value)


def plan_text(tables: Mapping[str, Any], path: tuple[str, ...] = ()) -> str:
    """A whole plan, with a heading for each table, category and scenario."""
    headed = not path or path in (("costs",), ("scenarios",))
    inner = {key: own for key, own in tables.items() if headed and isinstance(own, Mapping)}
    lines = [f"{dotted([k])} = {value_text(v)}" for k, v in tables.items() if k not in inner]
    if path and (lines or not inner):
        lines.insert(0, f"[{dotted(path)}]")
    parts = ["\n".join(lines), *(plan_text(own, (*path, key)) for key, own in inner.items())]
    return "\n\n".join(filter(None, parts))
