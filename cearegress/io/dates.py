"""Dates that Stata, SAS and SPSS store as numbers with a display format."""

import re

import numpy as np
import pandas as pd

_DAY = 86_400_000
_SAS_MOMENT = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|([BE]|IS)8601D[NTXZ]|TOD")
_SAS_DAY = re.compile(
    r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|([BE]|IS)8601DA|JUL(DAY|IAN)|"
    r"MON(NAME|TH|YY)|DOWNAME|QTRR?|WEEK(DATE|DATX|DAY|V)|WORDDAT[EX]|YEAR|YYMON|NENGO|MINGUO"
)
_SPSS_MOMENT = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR")
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def as_dates(column: pd.Series, kind: str, shown: str) -> pd.Series:
    """The column as dates or durations if its format says so, and otherwise as it is."""
    name = re.sub(r"[\d.]*$", "", shown.upper())
    if kind == "dta" and (unit := re.match(r"%-?(?:t([cdwmqhy])|d)", shown)):
        return _stata(column, unit[1] or "d")
    if kind == "sas7bdat" and _SAS_DAY.fullmatch(name):
        return _after("1960-01-01", column, _DAY)
    if kind == "sas7bdat" and _SAS_MOMENT.fullmatch(name):
        return _after("1960-01-01", column, 1000)
    if kind == "sav" and _SPSS_MOMENT.fullmatch(name):
        return _after("1582-10-14", column, 1000)
    if kind == "sav" and name in ("TIME", "DTIME", "MTIME"):
        return pd.to_timedelta(column, unit="s")
    return column


def _after(origin: str, counts: pd.Series, milliseconds: int) -> pd.Series:
    elapsed = np.round(counts.to_numpy(dtype=float) * milliseconds).astype("m8[ms]")
    return pd.Series(np.datetime64(origin) + elapsed, index=counts.index)


def _stata(column: pd.Series, unit: str) -> pd.Series:
    if unit in "cd":
        return _after("1960-01-01", column, 1 if unit == "c" else _DAY)
    counts, days = np.floor(column.to_numpy(dtype=float)), np.zeros(len(column))
    if unit == "w":  # every year has 52 weeks
        months, days = counts // 52 * 12, counts % 52 * 7
    else:
        months = (counts - 1960) * 12 if unit == "y" else counts * _STATA_MONTHS[unit]
    starts = (np.datetime64("1960-01") + months.astype("m8[M]")).astype("M8[ms]")
    return pd.Series(starts + days.astype("m8[D]"), index=column.index)
