"""The published EQ-5D value sets, as utilities for every state.

The decrements are in thousandths, by dimension in the questionnaire's order and then by level from
the second. They were read from the R package eq5d, and not from the papers whose DOIs are given.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from cearegress._arrays import Array

DIMENSIONS = 5


@dataclass(frozen=True)
class ValueSet:
    """A country's decrements, with any for a state short of full health or with a worst level."""

    country: str
    doi: str
    decrements: str
    any_problem: int = 0
    any_worst: int = 0

    @property
    def levels(self) -> int:
        return len(self.decrements.split()) // DIMENSIONS + 1

    def utilities(self) -> Array:
        """An array with an axis for each dimension, whose first position is level 1."""
        steps = np.array(self.decrements.split(), dtype=int).reshape(DIMENSIONS, -1)
        steps = np.c_[np.zeros(DIMENSIONS, dtype=int), steps]
        states = np.array([*itertools.product(range(self.levels), repeat=DIMENSIONS)])
        lost = steps[np.arange(DIMENSIONS), states].sum(axis=1)
        lost += self.any_problem * states.any(axis=1)
        lost += self.any_worst * (states == self.levels - 1).any(axis=1)
        return ((1000 - lost) / 1000).reshape([self.levels] * DIMENSIONS)


_DIRECT = {
    "UK-5L": ValueSet(
        "United Kingdom",
        "10.1016/j.jval.2026.03.008",
        "32 58 179 279  38 60 162 206  49 86 184 212  56 66 371 479  41 126 313 391",
    ),
    "England-5L": ValueSet(
        "England",
        "10.1002/hec.3564",
        "58 76 207 274  50 80 164 203  50 63 162 184  63 84 276 335  78 104 285 289",
    ),
    "Netherlands-5L": ValueSet(
        "Netherlands",
        "10.1016/j.jval.2016.01.003",
        "35 57 166 203  38 61 168 168  39 87 192 192  66 92 360 415  70 145 356 421",
        any_problem=47,
    ),
    "Germany-5L": ValueSet(
        "Germany",
        "10.1007/s40273-018-0615-8",
        "26 42 139 224  50 56 169 260  36 49 129 209  57 109 404 612  30 82 244 356",
    ),
    "USA-5L": ValueSet(
        "United States",
        "10.1016/j.jval.2019.02.009",
        "96 122 237 322  89 107 220 261  68 101 255 255  60 98 318 414  57 123 299 321",
    ),
    "Australia-5L": ValueSet(
        "Australia",
        "10.1007/s40273-023-01243-0",
        "39 67 237 242  30 58 213 221  0 55 162 162  44 81 276 285  32 66 238 238",
        any_worst=153,
    ),
    "China-5L": ValueSet(
        "China",
        "10.1016/j.jval.2016.11.016",
        "66 158 287 345  48 116 210 253  45 107 194 233  58 138 252 302  49 118 215 258",
    ),
    "UK-3L": ValueSet(
        "United Kingdom",
        "10.1097/00005650-199711000-00002",
        "69 314  104 214  36 94  123 386  71 236",
        any_problem=81,
        any_worst=269,
    ),
    "Netherlands-3L": ValueSet(
        "Netherlands",
        "10.1002/hec.1124",
        "36 161  82 152  32 57  86 329  124 325",
        any_problem=71,
        any_worst=234,
    ),
    "Germany-3L": ValueSet(
        "Germany",
        "10.1007/s10198-004-0264-z",
        "99 327  87 174  0 0  112 315  0 65",
        any_problem=1,
        any_worst=323,
    ),
    "Spain-3L": ValueSet(
        "Spain",
        "10.1177/0272989X0102100102",
        "106 430  134 309  71 195  89 261  62 144",
        any_problem=24,
        any_worst=291,
    ),
}
_CROSSWALKS = {
    name.replace("3L", "5L-crosswalk"): own for name, own in _DIRECT.items() if own.levels == 3
}
NAMES = (*_DIRECT, *_CROSSWALKS)

_CROSSWALK_DOI = "10.1016/j.jval.2012.02.008"
# By dimension, the chances that level 2 of five is level 1 of three, and that level 4 is level 2.
_SECOND_IS_FIRST = (0.1766, 0.1672, 0.1962, 0.1998, 0.2075)
_FOURTH_IS_SECOND = (0.9278, 0.7570, 0.6715, 0.6006, 0.5093)


@functools.cache
def utilities(name: str) -> Array:
    """A named set's utilities, with an axis for each dimension."""
    if name in _DIRECT:
        return _DIRECT[name].utilities()
    values = _CROSSWALKS[name].utilities()
    for low, high in zip(_SECOND_IS_FIRST, _FOURTH_IS_SECOND, strict=True):
        chances = [[1, 0, 0], [low, 1 - low, 0], [0, 1, 0], [0, high, 1 - high], [0, 0, 1]]
        values = np.tensordot(values, np.array(chances), axes=(0, 1))
    return values


def described(name: str) -> str:
    """A named set, for a report's methods."""
    own = (_DIRECT | _CROSSWALKS)[name]
    text = f"the EQ-5D-{own.levels}L value set for {'the ' * (own.country in _WITH_ARTICLE)}"
    text += f"{own.country} (doi:{own.doi})"
    if name in _CROSSWALKS:
        text += f", through van Hout's crosswalk from five levels (doi:{_CROSSWALK_DOI})"
    return text


_WITH_ARTICLE = ("United Kingdom", "United States", "Netherlands")
