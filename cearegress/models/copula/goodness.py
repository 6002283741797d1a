"""A copula model's data beside trials simulated from it."""

from collections.abc import Callable, Hashable

import numpy as np
from scipy import stats

from cearegress._arrays import Array
from cearegress.models.copula.likelihood import Likelihood

_SIMULATED_PATIENTS = 20_000
_BINS = 8


def _ranked_profile(outcomes: Array) -> Array:
    """The mean ranks of cost and effect, within bins of cost."""
    ranks = (stats.rankdata(outcomes, axis=0) - 0.5) / len(outcomes)
    bins = (ranks[:, 0] * _BINS).astype(int)
    return np.array([ranks[bins == k].mean(axis=0) for k in np.unique(bins)])


def observed_and_fitted(
    likelihood: Likelihood, draw: Callable[[Array, int], Array]
) -> dict[str, tuple[dict[Hashable, Array], dict[Hashable, Array]]]:
    """For each panel and arm, what the data show and what the model expects of the same patients.

    Censored values are left out of the points, and weights allow for them.
    """
    patients, censored = likelihood.patients, likelihood.censored
    panels: dict[str, tuple[dict[Hashable, Array], dict[Hashable, Array]]] = {
        name: ({}, {}) for name in ("cost", "effect", "dependence")
    }
    for arm, label in enumerate(likelihood.structure.layout.arms):
        rows = np.flatnonzero(patients.arm == arm)
        simulated = draw(patients.exog[np.resize(rows, max(_SIMULATED_PATIENTS, len(rows)))], arm)
        for side, name in enumerate(("cost", "effect")):
            known = rows[censored.observed[rows, side]]
            known = known[np.argsort(patients.outcomes[known, side])]
            weights = censored.weights(side)[0]
            levels = (np.cumsum(weights[known]) - weights[known] / 2) / weights[rows].sum()
            panels[name][0][label] = patients.outcomes[known, side]
            panels[name][1][label] = np.quantile(simulated[:, side], levels)
        whole = rows[censored.observed[rows].all(axis=1)]
        weights = censored.weights(0)[0, whole] * (
            1
            if likelihood.by_time
            else censored.weights(1)[0, whole] / likelihood.weights[whole].clip(1e-300)
        )
        repeated = np.repeat(whole, np.round(10 * weights).astype(int) if np.ptp(weights) else 1)
        panels["dependence"][0][label] = _ranked_profile(patients.outcomes[repeated])
        panels["dependence"][1][label] = _ranked_profile(simulated)
    return panels
