"""Leave out the patients who had almost no chance of some arm, and say who they were."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cearegress.exceptions import CEAError, CEAWarning, OverlapWarning, warn

Model = TypeVar("Model")


def trimmed(
    build: Callable[[pd.DataFrame, Any], Model], data: pd.DataFrame, steps: list[str], limit: float
) -> Model:
    """The model of the patients whose smallest propensity, in a fit to all, reaches the limit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CEAWarning)  # the second model gives them
        whole: Any = build(data.reset_index(drop=True), None)
    if not 0 < limit < 1 / len(whole.arms):
        raise CEAError(f"trim must lie between 0 and {1 / len(whole.arms):.3g}, such as 0.1.")
    outside, left_out = whole.tilt.chances[0].min(axis=0) < limit, np.zeros(len(data), dtype=bool)
    left_out[whole.patients.index[outside]] = True
    counts = np.bincount(whole.patients.arm[outside], minlength=len(whole.arms))
    if (counts > np.array(whole.layout.counts) - 2).any():
        raise CEAError(f"trim={limit:g} would leave an arm with under two patients. Lower it.")
    model: Any = build(data[~left_out], None)
    each = ", ".join(f"{n:,} in arm {arm}" for n, arm in zip(counts, whole.arms, strict=True))
    step = (
        f"Of {whole.nobs:,} patients, {counts.sum():,} had less than a {100 * limit:g}% chance of "
        f"some arm, and were left out ({each}) before the models were fitted again."
    )
    changed = f"{step} The results describe only the others."
    sample = model.sample.noting(
        [warn(changed, OverlapWarning)] if counts.any() else [], [*steps, step]
    )
    model = model.from_sample(
        sample, replace(model.options, trim=limit, trimmed=tuple(counts.tolist()))
    )
    model._trimmed = data.index[left_out]
    return model
