"""The table of several factors' subgroups, each from a fit of its own."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.decision import comparisons
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.labels import make_index


def holm(pvalues: Array) -> Array:
    """Holm's step-down adjustment. A test that could not be run still counts among the tests."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1.0)


def factor_table(
    factors: Mapping[Hashable, ArmMeans],
    pvalues: Array,
    wtp: float,
    methods: tuple[str, str],
    alpha: float,
) -> pd.DataFrame:
    """A row for each arm, factor and level. ``methods`` are for differences, then for the ICER."""
    rows: dict[tuple[int, int, int], tuple[Any, dict[str, Any]]] = {}
    for place, ((name, means), p, adjusted) in enumerate(
        zip(factors.items(), pvalues, holm(pvalues), strict=True)
    ):
        tables = (
            comparisons.increments_table(means, methods[0], alpha),
            comparisons.icer_table(means, methods[1], alpha),
            comparisons.inb_table(means, np.array([wtp]), methods[0], alpha),
        )
        counts, records = comparisons.require_levels(means), (t.to_dict("records") for t in tables)
        for (arm, group), increment, icer, inb in zip(means.cells(1), *records, strict=True):
            row: dict[str, Any] = {"n": int(counts[group, arm]), "n_control": int(counts[group, 0])}
            ends = ("", "_lower", "_upper")
            row |= {key + end: increment[key + end] for key in ("cost", "effect") for end in ends}
            row |= {
                "icer": icer["estimate"] if "-" in icer["quadrant"] else np.nan,
                "quadrant": icer["quadrant"],
                "icer_set": icer["confidence_set"],
                "inb": inb["estimate"],
                **{f"inb_{key}": inb[key] for key in ("se", "lower", "upper")},
                "probability": inb["probability"],
                "interaction_pvalue": p,
                "holm_pvalue": adjusted,
            }
            rows[arm, place, group] = (means.arms[arm], name, *means.groups[group]), row
    labels, ordered = zip(*(rows[key] for key in sorted(rows)), strict=True)
    return pd.DataFrame(ordered, index=make_index(["arm", "factor", "level"], labels))
