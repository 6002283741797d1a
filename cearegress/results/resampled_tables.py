"""Check that a user's analysis still follows its patients when they are resampled."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.decision.arm_means import ArmMeans
from cearegress.exceptions import BootstrapWarning, CEAError, warn
from cearegress.results.fitted import CEResults
from cearegress.results.pooled import unwrapped

_ADVICE = (
    "Join every other table to the data first, and let analyse use only the table that it is "
    "given, in which a patient can appear several times."
)
# In standard errors: what an iterative fit may change by when the rows come in another order.
_SAME = 1e-3


def needs_labels(
    analyse: Callable[[pd.DataFrame], Any], table: pd.DataFrame, fitted: CEResults
) -> bool:
    """Whether resamples must keep their row labels, for an analysis that looks patients up by them.

    Otherwise rows are numbered afresh, since repeated labels multiply the rows of a join.
    ``fitted`` is the analysis of ``table``. One that works in neither way is refused.
    """
    means = fitted._arm_means(())
    limit = _SAME * np.sqrt(np.diag(means.covariance)) + 1e-9 * np.abs(means.values.ravel())
    shuffled = np.random.default_rng(0).permutation(len(table))

    def attempt(rows: Array, labelled: bool) -> CEResults | None:
        own = table.take(rows)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return unwrapped(analyse(own if labelled else own.reset_index(drop=True)))
            except Exception:  # a failed look-up in the user's code can raise anything
                return None

    def agrees(results: CEResults | None) -> bool:
        if results is None or results.model.arms != means.arms:
            return False
        values = results._sampling.values(results._subgroups(()))
        return not (np.abs(values.ravel() - means.values.ravel()) > limit).any()

    def counts_repeats(labelled: bool) -> bool:
        doubled = attempt(np.repeat(shuffled, 2), labelled)
        return doubled is not None and abs(doubled.nobs / fitted.nobs - 2) < 0.2

    for labelled in (False, True):
        if agrees(attempt(shuffled, labelled)) and counts_repeats(labelled):
            return labelled
    # An analysis with random numbers of its own cannot be compared. `centring_notes` remains.
    if not agrees(attempt(np.arange(len(table)), True)) and counts_repeats(False):
        return False
    raise CEAError(
        "analyse fails, or gives another answer, when the rows are shuffled or repeated, so it "
        f"would mix patients up in the resamples. {_ADVICE}"
    )


def centring_notes(means: ArmMeans, draws: Array) -> list[str]:
    """Warn if the replicates of an arm's mean, or of an increment, lie to one side of it."""
    if len(draws) < 2:
        return []
    own = np.eye(means.values.size)
    contrasts = np.r_[own[2:] - np.tile(own[:2], (len(means.arms) - 1, 1)), own]
    estimates, found = contrasts @ means.values.ravel(), draws.reshape(len(draws), -1) @ contrasts.T
    errors = np.sqrt(np.abs(((contrasts @ means.covariance) * contrasts).sum(axis=1)))
    spread = np.fmax(found.std(axis=0, ddof=1), errors) + 1e-9 * np.abs(estimates)
    # One standard error allows for few imputations and for skew, and the rest for few replicates.
    off = np.abs(found.mean(axis=0) - estimates) > spread * (1 + 4 / np.sqrt(len(draws)))
    if not off.any():
        return []
    place = int(off.argmax())
    arm = [*means.arms[1:], *means.arms][place // 2]
    kind = "incremental" if place < len(contrasts) - len(own) else "mean"
    message = (
        f"The replicates of the {kind} {('cost', 'effect')[place % 2]} of arm {arm!r} centre on "
        f"{found[:, place].mean():.4g}, far from its estimate of {estimates[place]:.4g}, so "
        f"percentile intervals cannot be trusted. Raise m if it is small. {_ADVICE}"
    )
    return [warn(message, BootstrapWarning)]
