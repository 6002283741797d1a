"""Buckley-James regression: replace censored values by their conditional means, and refit.

The conditional means come from the Kaplan-Meier distribution of the residuals, so no error
distribution is assumed. The estimating function is discontinuous, and the iteration may cycle among
a few values instead of converging; their average is then the estimate.

References
----------
Buckley, J. and James, I. (1979). Linear regression with censored data. *Biometrika* 66, 429-436.
"""

from dataclasses import dataclass

import numpy as np

from cearegress._arrays import Array
from cearegress._linear import full_rank

LONGEST_CYCLE = 30


@dataclass(frozen=True)
class Iteration:
    """The outcome of a batch of Buckley-James fits.

    ``step`` holds each fit's coefficients on the orthonormal basis, or NaN if its uncensored rows
    do not identify them. ``cycle`` is 1 if it converged, the cycle's length if it cycled, and 0 if
    it did neither. ``iterations`` counts the refits.
    """

    step: Array
    cycle: Array
    iterations: Array


def _imputed(residuals: Array, observed: Array, cases: Array, tiny: float) -> Array:
    """Residuals, with each censored one replaced by the Kaplan-Meier mean of those above it.

    The largest residual counts as uncensored, so that the Kaplan-Meier masses sum to one.
    """
    largest = np.where(cases > 0, residuals, -np.inf).max(axis=1, keepdims=True)
    known = observed | (residuals >= largest - tiny)
    # At ties, events come before censorings.
    order = np.argsort(residuals + tiny * ~known, axis=1)
    order += residuals.shape[1] * np.arange(len(order))[:, None]
    value, weight, known = residuals.take(order), cases.take(order), known.take(order)
    at_risk = np.cumsum(weight[:, ::-1], axis=1)[:, ::-1]
    surviving = np.cumprod(1 - weight * known / np.maximum(at_risk, 1e-300), axis=1)
    mass = -np.diff(surviving, axis=1, prepend=1.0)
    above = np.cumsum((mass * value)[:, ::-1], axis=1)[:, ::-1]
    imputed = np.empty_like(value)
    imputed.put(order, np.divide(above, surviving, out=value, where=~known & (surviving > 0)))
    return imputed


def buckley_james(
    basis: Array, y: Array, observed: Array, cases: Array, tolerance: float, maxiter: int
) -> Iteration:
    """Iterate on an orthonormal design until the fit repeats itself, and average over a cycle.

    ``basis`` is the design, ``observed`` flags the uncensored values of ``y``, and each row of
    ``cases`` holds the case weights of one fit.
    """
    gram = (basis.T * cases[:, None]) @ basis
    active = np.flatnonzero(full_rank((basis.T * (cases * observed)[:, None]) @ basis))
    inverse = np.linalg.inv(gram[active])
    step = np.full((len(cases), basis.shape[1]), np.nan)
    cycle, iterations = np.zeros((2, len(cases)), dtype=int)
    scale = float(y.std())

    def solved(values: Array) -> Array:
        return (inverse @ ((cases[active] * values) @ basis)[..., None])[..., 0]

    history = solved(y)[:, None]  # the latest iterate first
    for count in range(1, maxiter + 1):
        if not len(active):
            break
        residuals = y - history[:, 0] @ basis.T
        new = history[:, 0] + solved(_imputed(residuals, observed, cases[active], 1e-11 * scale))
        repeats = np.linalg.norm(history - new[:, None], axis=2) < tolerance * scale * np.sqrt(
            len(y)
        )
        history = np.concatenate([new[:, None], history[:, : LONGEST_CYCLE - 1]], axis=1)
        settled = repeats.any(axis=1)
        length = np.where(settled, repeats.argmax(axis=1) + 1, history.shape[1])
        done = settled | (count == maxiter)
        if done.any():
            totals = np.cumsum(history[done], axis=1)[np.arange(done.sum()), length[done] - 1]
            step[active[done]] = totals / length[done, None]
            cycle[active[done]], iterations[active[done]] = (length * settled)[done], count
            active, history, inverse = active[~done], history[~done], inverse[~done]
    return Iteration(step, cycle, iterations)


def classical_covariance(basis: Array, y: Array, observed: Array, step: Array) -> Array:
    """Buckley and James's covariance: that of least squares over the uncensored rows alone."""
    rows = basis[observed]
    variance = (y[observed] - rows @ step).var(ddof=basis.shape[1])
    return variance * np.linalg.inv(rows.T @ rows)
