"""Row labels for the tables."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.decision.arm_means import ArmMeans

_MOST_NAMED = 4


def make_index(names: Sequence[Hashable], rows: Sequence[tuple[Any, ...]]) -> pd.Index:
    """An index whose levels keep their order of appearance, so that lookups need no sorting."""
    columns = list(zip(*rows, strict=True))
    if len(names) == 1:
        return pd.Index(list(columns[0]), name=names[0], tupleize_cols=False)
    positions = [{label: i for i, label in enumerate(dict.fromkeys(item))} for item in columns]
    return pd.MultiIndex(
        levels=[pd.Index(list(level), tupleize_cols=False) for level in positions],
        codes=[[at[label] for label in item] for at, item in zip(positions, columns, strict=True)],
        names=names,
    )


def arm_index(
    means: ArmMeans, cells: Sequence[tuple[int, int]], wtp: Array | None = None
) -> pd.Index:
    """Rows by arm, then subgroup, then willingness to pay if a vector is given."""
    rows = [(means.arms[arm], *means.groups[group]) for arm, group in cells]
    if wtp is None:
        return make_index(["arm", *means.by], rows)
    return make_index(["arm", *means.by, "wtp"], [(*r, w) for r in rows for w in _plain(wtp)])


def wtp_index(means: ArmMeans, wtp: Array) -> pd.Index:
    """Rows by subgroup, then willingness to pay."""
    rows = [(*group, value) for group in means.groups for value in _plain(wtp)]
    return make_index([*means.by, "wtp"], rows)


def cell_names(
    arms: Sequence[Hashable],
    by: Sequence[Hashable],
    groups: Sequence[tuple[Any, ...]],
    cells: Sequence[tuple[int, int]],
) -> str:
    """The first few (arm, group) positions, for a message."""
    names = []
    for arm, group in cells[:_MOST_NAMED]:
        levels = (f"{name} {level!r}" for name, level in zip(by, groups[group], strict=True))
        names.append(", ".join([*levels, f"arm {arms[arm]!r}"]))
    more = len(cells) - len(names)
    return "; ".join(names) + (f"; and {more:,} more such groups" if more else "")


def _plain(wtp: Array) -> list[float]:
    return np.asarray(wtp, dtype=float).tolist()
