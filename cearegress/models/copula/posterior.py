"""Posterior draws for a copula model, by an independence Metropolis sampler."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cearegress._arrays import Array
from cearegress.exceptions import ConvergenceError
from cearegress.inference.optimise import inverse_curvature, maximise
from cearegress.models.copula.contribution import GRADIENT, VALUE
from cearegress.models.copula.estimator import CopulaEstimator, finite_means

_PROPOSAL_DF = 8.0
_PILOT_DRAWS = 1500
_PILOTS = 3
_LOCATION_SD = 10.0
_LOG_SHAPE_SD = 3.0
_Q_SD = 2.0


@dataclass(frozen=True)
class Chain:
    """Draws of the parameters, and what is known about their quality and fit."""

    params: Array
    dic: float
    effective_parameters: float
    acceptance: float
    infinite_share: float


class _Posterior:
    """The posterior in coordinates without bounds: a bounded one becomes its place's logit."""

    def __init__(self, estimator: CopulaEstimator) -> None:
        self._estimator, self._likelihood = estimator, estimator.likelihood
        structure, coordinates = self._likelihood.structure, estimator.coordinates
        self._boxed = np.isfinite(coordinates.lower)
        self._lower = coordinates.lower[self._boxed]
        self._width = coordinates.upper[self._boxed] - self._lower
        self._centre, self._sd = np.full((2, len(structure.names)), [[0.0], [_LOCATION_SD]])
        self._spikes = [i for outcome in structure.outcomes for i in outcome.spike.values()]
        self._sd[[*self._spikes, *range(structure.margin_size, len(self._sd))]] = np.inf
        for side, outcome in enumerate(structure.outcomes):
            for first, *rest in outcome.shapes:
                self._sd[first], self._sd[rest] = _LOG_SHAPE_SD, _Q_SD
                family = structure.options.families[side]
                scale = np.log(self._likelihood.scales[side])
                self._centre[first] = {"normal": scale, "beta": 2.0}.get(family, 0.0)
        pairs = zip(structure.dependence, structure.copulas, strict=True)
        self._copulas = {positions[0]: copula for positions, copula in pairs if positions}

    def bounded(self, z: Array) -> Array:
        x = z.copy()
        x[:, self._boxed] = self._lower + self._width * special.expit(z[:, self._boxed])
        return x

    def start(self) -> Array:
        z = self._estimator.top.copy()
        z[self._boxed] = special.logit(
            ((z[self._boxed] - self._lower) / self._width).clip(5e-3, 0.995)
        )
        return z

    def log_prior(self, z: Array) -> Array:
        x = self.bounded(z)
        logistic = np.c_[z[:, self._boxed], x[:, self._spikes]]
        total = (special.log_expit(logistic) + special.log_expit(-logistic)).sum(axis=1)
        total -= (((x - self._centre) / self._sd) ** 2).sum(axis=1) / 2
        for position, copula in self._copulas.items():
            ends = (copula.parameters[0].natural(x[:, position] + h) for h in (-1e-3, 1e-3))
            total += np.log(np.abs(np.subtract(*map(copula.tau, ends))))
        return total

    def log_likelihood(self, z: Array) -> Array:
        return self._likelihood.evaluate(self._likelihood.blocks, self.bounded(z), None, VALUE)[0]

    def objective(self, z: Array, *_: object) -> tuple[Array, Array, Array]:
        """The log-posterior at one point, with its gradient and curvature."""
        size = z.shape[1]
        points = np.vstack([z, z + 1e-4 * np.eye(size)])
        x = self.bounded(points)
        value, slopes, _bend = self._likelihood.evaluate(self._likelihood.blocks, x, None, GRADIENT)
        share = special.expit(points[:, self._boxed])
        slopes[:, self._boxed] *= self._width * share * (1 - share)
        # The prior is a sum over coordinates, so its Hessian is diagonal.
        here = self.log_prior(z)
        up, down = (self.log_prior(z + h * np.eye(size)) for h in (1e-2, -1e-2))
        bend = (slopes[0] - slopes[1:]) / 1e-4 + np.diag(2 * here - up - down) / 1e-4
        return value[:1] + here, slopes[:1] + (up - down) / 2e-2, (bend + bend.T)[None] / 2


def sample(estimator: CopulaEstimator, draws: int, generator: np.random.Generator) -> Chain:
    """Propose from a multivariate t at the mode, refitted to a few weighted pilot batches."""
    posterior = _Posterior(estimator)
    start = posterior.start()[None]
    everywhere = np.full(start.shape, np.inf)
    mode = maximise(
        posterior.objective, start, -everywhere, everywhere, tolerance=1e-4, maxiter=100
    )
    centre = mode.x[0]
    spread = inverse_curvature(posterior.objective(mode.x)[2], np.zeros(start.shape, dtype=bool))[0]
    if np.isnan(spread).any():
        raise ConvergenceError("The posterior's mode was not found. Use simpler families.")

    def propose(count: int) -> tuple[Array, Array, Array]:
        noise = generator.standard_normal((count, len(centre)))
        noise /= np.sqrt(generator.chisquare(_PROPOSAL_DF, (count, 1)) / _PROPOSAL_DF)
        z = centre + noise @ np.linalg.cholesky(spread).T
        distance = np.log1p((noise**2).sum(axis=1) / _PROPOSAL_DF)
        with np.errstate(all="ignore"):
            height = posterior.log_likelihood(z)
            weight = height + posterior.log_prior(z) + (_PROPOSAL_DF + len(centre)) / 2 * distance
        return z, height, np.where(np.isfinite(weight), weight, -np.inf)

    for _ in range(_PILOTS):
        z, _height, weight = propose(_PILOT_DRAWS)
        share = special.softmax(weight)
        # Weight the pilot's moments by its effective sample size.
        trust = 1 / (1 + 3 * len(centre) * (share**2).sum())
        moved = z - share @ z
        centre = centre + trust * (share @ z - centre)
        spread = spread + trust * ((moved.T * share) @ moved - spread)

    z, height, weight = propose(draws + 1)
    params = estimator.coordinates.params(posterior.bounded(z))
    finite = finite_means(estimator.predictor, params)
    infinite_share = float(special.softmax(weight)[~finite].sum())
    weight[~finite] = -np.inf
    if not np.isfinite(weight).any():
        raise ConvergenceError("No posterior draw has a finite mean. Use another family.")
    # Starting from a weighted pick of the proposals makes a burn-in unnecessary.
    current = int(generator.choice(len(weight), p=special.softmax(weight)))
    states = np.empty(draws, dtype=np.intp)
    for step, slack in enumerate(generator.exponential(size=draws).tolist()):
        if weight[step] + slack > weight[current]:
            current = step
        states[step] = current

    at_mean = posterior.bounded(z[states]).mean(axis=0, keepdims=True)
    likelihood = estimator.likelihood
    height_at_mean = float(likelihood.evaluate(likelihood.blocks, at_mean, None, VALUE)[0][0])
    effective = 2 * (height_at_mean - float(height[states].mean()))
    dic = -2 * float(likelihood.loglike(at_mean)[0]) + 2 * effective
    acceptance = float(np.mean(states == np.arange(draws)))
    return Chain(params[states], dic, effective, acceptance, infinite_share)
