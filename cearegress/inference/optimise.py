"""Maximise a batch of smooth functions at once, within bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cearegress._arrays import Array, diagonals, transposed

# (points, their positions in the batch, order) -> values, gradients and, at order 2, curvatures,
# which are minus the Hessians.
Objective: TypeAlias = Callable[[Array, Array, int], tuple[Array, Array, Array]]

_LONGEST_STEP = 2.0
_SHORTEST_FRACTION = 1e-9


@dataclass(frozen=True)
class Optimum:
    """Where each search ended, and whether its gradient had vanished there."""

    x: Array
    value: Array
    curvature: Array
    converged: Array
    iterations: int


def maximise(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    *,
    tolerance: float,
    maxiter: int,
    curvature: Array | None = None,
) -> Optimum:
    """Newton's method or, given a first ``curvature``, BFGS; both with backtracking.

    A search retires when g' H^-1 g, its squared distance from the top in standard errors, is
    below ``tolerance``. Every round evaluates all remaining searches in one call.
    """
    order = 2 if curvature is None else 1
    lower, upper = (np.broadcast_to(bound, start.shape) for bound in (lower, upper))
    x, active = np.clip(start, lower, upper), np.arange(len(start))
    converged, fraction = np.zeros(len(x), dtype=bool), np.ones(len(x))
    with np.errstate(all="ignore"):
        value, gradient, bend = objective(x, active, order)
        active = active[_usable(value, gradient, bend, order)]
        if curvature is not None:
            bend = np.array(np.broadcast_to(curvature, (*x.shape, x.shape[1])))
        rounds = 0
        while len(active):
            here, slope, low, high = x[active], gradient[active], lower[active], upper[active]
            held = ((here <= low) & (slope <= 0)) | ((here >= high) & (slope >= 0))
            direction = _direction(bend[active], slope, held, repair=order == 2)
            distance = (direction * slope).sum(axis=1)
            done = np.abs(distance) < tolerance
            trial = _step(here, direction, np.where(done, 1.0, fraction[active]), low, high)
            x[active[done]], converged[active[done]] = trial[done], True
            value[active[done]] += distance[done] / 2
            going = ~done & (fraction[active] > _SHORTEST_FRACTION) & (distance > 0)
            active, trial = active[going], trial[going]
            if not len(active) or rounds == maxiter:
                break
            rounds += 1
            new_value, new_gradient, new_bend = objective(trial, active, order)
            move = trial - x[active]
            # Close to the top, the gain is smaller than the rounding of the function.
            wanted = 1e-4 * (move * gradient[active]).sum(axis=1) - 1e-11 * (1 + np.abs(new_value))
            better = _usable(new_value, new_gradient, new_bend, order)
            better &= new_value - value[active] >= wanted
            moved = active[better]
            if order == 2:
                bend[moved] = new_bend[better]
            else:
                fall = gradient[moved] - new_gradient[better]
                bend[moved] = _bfgs(bend[moved], move[better], fall)
            x[moved], value[moved] = trial[better], new_value[better]
            gradient[moved] = new_gradient[better]
            fraction[active] = np.where(better, 1.0, 0.3 * fraction[active])
    return Optimum(x, value, bend, converged, rounds)


def _usable(value: Array, gradient: Array, bend: Array, order: int) -> Array:
    return np.isfinite(value + gradient.sum(axis=1) + (bend.sum(axis=(1, 2)) if order == 2 else 0))


def without(curvature: Array, held: Array) -> Array:
    """Curvatures in which the held coordinates stand apart, with a curvature of one."""
    if not held.any():
        return curvature
    return np.where(held[:, :, None] | held[:, None, :], np.eye(held.shape[1]), curvature)


def _unit_diagonal(curvature: Array) -> tuple[Array, Array]:
    scale = np.sqrt(np.maximum(np.abs(diagonals(curvature)), 1e-100))
    return curvature / (scale[:, :, None] * scale[:, None, :]), scale


def _direction(curvature: Array, gradient: Array, held: Array, repair: bool) -> Array:
    matrix, scale = _unit_diagonal(without(curvature, held))
    slope = (np.where(held, 0.0, gradient) / scale)[..., None]
    if not repair:
        try:
            return np.linalg.solve(matrix, slope)[..., 0] / scale
        except np.linalg.LinAlgError:
            pass
    # Away from the top the surface may bend the wrong way; then go uphill all the same.
    values, vectors = np.linalg.eigh(matrix)
    along = transposed(vectors) @ slope / np.maximum(np.abs(values), 1e-10)[..., None]
    return np.where(held, 0.0, (vectors @ along)[..., 0] / scale)


def _step(x: Array, direction: Array, fraction: Array, lower: Array, upper: Array) -> Array:
    """Go along ``direction``, stopping exactly on the first bound that is met."""
    bound = np.where(direction < 0, lower, upper)
    room = (bound - x) / direction
    room = np.where(room > 0, room, np.inf)
    length = np.minimum(1.0, _LONGEST_STEP / np.abs(direction).max(axis=1))
    length = (fraction * np.minimum(length, room.min(axis=1)))[:, None]
    return np.where(length >= room, bound, np.clip(x + length * direction, lower, upper))


def _bfgs(curvature: Array, move: Array, fall: Array) -> Array:
    """Powell's damped update, which keeps the curvature positive definite."""
    expected = (curvature @ move[..., None])[..., 0]
    old, new = (np.sum(move * change, axis=1, keepdims=True) for change in (expected, fall))
    share = np.where(new < 0.2 * old, 0.8 * old / (old - new), 1.0)
    fall = share * fall + (1 - share) * expected
    new = np.sum(move * fall, axis=1, keepdims=True)
    update = (fall / new)[:, :, None] * fall[:, None] - (expected / old)[:, :, None] * expected[
        :, None
    ]
    return curvature + np.where(old[..., None] > 0, update, 0.0)


def inverse_curvature(curvature: Array, held: Array) -> Array:
    """The inverse over the free coordinates, zero for held ones; NaN unless at a strict maximum."""
    finite = np.isfinite(without(curvature, held).sum(axis=(1, 2)))
    matrix, scale = _unit_diagonal(without(curvature, held | ~finite[:, None]))
    values, vectors = np.linalg.eigh(matrix)
    values[~finite | (values[:, 0] < 1e-8)] = np.nan
    vectors = vectors / scale[:, :, None] * ~held[:, :, None]
    return (vectors / values[:, None]) @ transposed(vectors)
