"""The cost-effectiveness frontier of several arms."""

import math

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.comparisons import require_comparison
from cearegress.decision.labels import arm_index


def frontier_table(means: ArmMeans) -> pd.DataFrame:
    """Arms by cost, each with its status and its ICER against the previous frontier arm."""
    require_comparison(means)
    cells, rows, comparators = [], [], []
    for group, points in enumerate(means.values):
        order = np.lexsort([-points[:, 1], points[:, 0]])
        for arm, (status, previous) in zip(order, _classify(points, order), strict=True):
            icer = math.nan if previous is None else _slope(points[previous], points[arm])
            cells.append((int(arm), group))
            rows.append((*points[arm], status, icer))
            comparators.append(None if previous is None else means.arms[previous])
    index = arm_index(means, cells)
    table = pd.DataFrame(rows, index=index, columns=["cost", "effect", "status", "icer"])
    table.insert(3, "comparator", pd.Series(comparators, index=index, dtype=object))
    return table


def _slope(cheaper: Array, dearer: Array) -> float:
    """The ICER between two (cost, effect) points."""
    return float((dearer[0] - cheaper[0]) / (dearer[1] - cheaper[1]))


def _classify(points: Array, order: Array) -> list[tuple[str, int | None]]:
    """The status and comparator of each arm in ``order``. Identical arms are treated alike.

    The frontier is the lower convex hull of the (effect, cost) points. Going up in cost, an arm
    that adds no effect is dominated. An earlier arm is extendedly dominated, and leaves the hull,
    if its ICER exceeds that of the step from it to the new arm.
    """
    first_at: dict[tuple[float, ...], int] = {}
    for arm in order:
        first_at.setdefault(tuple(points[arm]), int(arm))
    verdict: dict[int, tuple[str, int | None]] = {}
    hull: list[int] = []
    for arm in first_at.values():
        if hull and points[arm, 1] <= points[hull[-1], 1]:
            verdict[arm] = ("dominated", None)
            continue
        # An arm on the line between its neighbours stays, whichever way rounding falls.
        while len(hull) > 1 and _slope(points[hull[-2]], points[hull[-1]]) > (1 + 1e-12) * _slope(
            points[hull[-1]], points[arm]
        ):
            verdict[hull.pop()] = ("extendedly dominated", None)
        verdict[arm] = ("frontier", hull[-1] if hull else None)
        hull.append(arm)
    return [verdict[first_at[tuple(points[arm])]] for arm in order]
