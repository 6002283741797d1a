"""Dates, times and periods as built-in types, with the same meaning in every release of pandas."""

import datetime as dt
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

# pandas 2.2 renamed these frequencies. Files hold the new names.
_FREQUENCIES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}

Zone = tuple[str | None, float] | None


def encode_time(value: Any) -> tuple[str, Any] | None:
    """The kind of time and its content, or None for any other value."""
    if value is pd.NaT:
        return "NaT", None
    if isinstance(value, pd.Timestamp):
        return "Timestamp", (_ticks(value.asm8), _zone(value))
    if isinstance(value, pd.Timedelta):
        return "Timedelta", _ticks(value.asm8)
    if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex):
        known = value.dropna()
        zone = _zone(known[0]) if isinstance(value, pd.DatetimeIndex) and len(known) else None
        naive = value if getattr(value, "tz", None) is None else value.tz_convert(None)
        return "times", (_ticks(naive.to_numpy()), zone)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        return "ticks", _ticks(value)
    if isinstance(value, pd.Period):
        return "Period", (int(value.ordinal), _renamed(value.freqstr, _FREQUENCIES))
    if isinstance(value, dt.datetime | dt.time):
        naive = value.replace(tzinfo=None).isoformat()
        kind = "datetime" if isinstance(value, dt.datetime) else "time"
        return kind, (naive, value.fold, _zone(value))
    if isinstance(value, dt.date):
        return "date", value.toordinal()
    if isinstance(value, dt.timedelta):
        return "timedelta", (value.days, value.seconds, value.microseconds)
    return None


def _renamed(frequency: str, names: dict[str, str]) -> str:
    return re.sub(r"[A-Za-z]+", lambda unit: names.get(unit[0], unit[0]), frequency, count=1)


def _period(content: tuple[int, str]) -> pd.Period:
    ordinal, frequency = content
    try:
        return pd.Period(ordinal=ordinal, freq=frequency)
    except ValueError:
        older = _renamed(frequency, {new: old for old, new in _FREQUENCIES.items()})
        return pd.Period(ordinal=ordinal, freq=older)


def _ticks(value: Any) -> tuple[str, Any]:
    """Whole units since 1970, in UTC."""
    return value.dtype.name, np.asarray(value).astype(np.int64).tolist()


def _from_ticks(content: tuple[str, Any]) -> Any:
    return np.array(content[1], dtype=np.int64).astype(content[0])[()]


def _zone(value: dt.datetime | dt.time) -> Zone:
    """The zone's name, whether from zoneinfo, pytz or dateutil, and its offset in seconds."""
    if (offset := value.utcoffset()) is None:
        return None
    file = str(getattr(value.tzinfo, "_filename", "")).rpartition("zoneinfo/")[2]
    name = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
    return name or file or None, offset.total_seconds()


def _from_zone(zone: Zone) -> dt.tzinfo | None:
    if zone is None:
        return None
    try:
        return zoneinfo.ZoneInfo(zone[0] or "")
    except (KeyError, ValueError, OSError):  # without the name, the offset gives the same moment
        return dt.timezone(dt.timedelta(seconds=zone[1]))


def _zoned(kind: Any, content: tuple[Any, Zone]) -> Any:
    moments, zone = kind(_from_ticks(content[0])), _from_zone(content[1])
    if zone is None:
        return moments
    # Given the name, each release of pandas uses its own kind of zone.
    return moments.tz_localize("UTC").tz_convert(getattr(zone, "key", zone))


def _clock(kind: Any, content: tuple[str, int, Zone]) -> Any:
    return kind.fromisoformat(content[0]).replace(fold=content[1], tzinfo=_from_zone(content[2]))


TIME_DECODERS: dict[str, Any] = {
    "NaT": lambda _: pd.NaT,
    "Timestamp": lambda content: _zoned(pd.Timestamp, content),
    "Timedelta": lambda content: pd.Timedelta(_from_ticks(content)),
    "times": lambda content: _zoned(pd.Index, content),
    "ticks": _from_ticks,
    "Period": _period,
    "datetime": lambda content: _clock(dt.datetime, content),
    "time": lambda content: _clock(dt.time, content),
    "date": dt.date.fromordinal,
    "timedelta": lambda content: dt.timedelta(*content),
}
