"""Posterior draws from a random-intercept regression, for a batch of data sets at once.

The intraclass correlation is drawn from a grid, weighted by its restricted likelihood, and the
other parameters follow in closed form. So there is no optimiser or inner chain, and an estimate of
zero for the variance between clusters cannot erase the clustering.
"""

import numpy as np
from scipy import sparse

from cearegress._arrays import Array, transposed

# Keeps the regressions solvable when predictors are collinear.
RIDGE = 1e-5
# Equally likely a priori: the square root of the intraclass correlation is uniform.
CORRELATIONS = ((np.arange(32) + 0.5) / 32) ** 2


class Membership:
    """Each row's cluster, numbered from zero in every data set of a batch."""

    def __init__(self, codes: Array) -> None:
        self._batch, self._count = len(codes), int(codes.max()) + 1
        self._flat = codes + self._count * np.arange(len(codes))[:, None]
        self._adder = sparse.csr_matrix(
            (np.ones(codes.size), (self._flat.ravel(), np.arange(codes.size))),
            shape=(self._batch * self._count, codes.size),
        )

    def sums(self, values: Array) -> Array:
        """From (batch, rows, columns) to (batch, clusters, columns)."""
        totals = self._adder @ values.reshape(self._flat.size, values.shape[2])
        return totals.reshape(self._batch, self._count, values.shape[2])

    def spread(self, values: Array) -> Array:
        """From (batch, clusters, columns) to (batch, rows, columns)."""
        return values.reshape(self._batch * self._count, values.shape[2])[self._flat]

    def means(self, values: Array, counted: Array) -> Array:
        """Each row's cluster mean, over the ``counted`` rows."""
        share = 1.0 * counted[..., None]
        return self.spread(self.sums(values * share) / np.maximum(self.sums(share), 1))


class RandomIntercepts:
    """The regression of ``target`` on ``predictors`` in the rows ``seen``, at each correlation.

    ``log_weights`` is the restricted log-likelihood, shaped (batch, correlations).
    """

    def __init__(
        self,
        predictors: Array,
        target: Array,
        seen: Array,
        clusters: Membership,
        correlations: Array = CORRELATIONS,
    ) -> None:
        self._predictors, self._clusters = predictors, clusters
        batch, _, k = predictors.shape
        joined = np.concatenate([predictors, target[..., None]], axis=2) * seen[..., None]
        sizes, self._sums = clusters.sums(1.0 * seen[..., None])[..., 0], clusters.sums(joined)
        count = np.maximum(seen.sum(axis=1), 1)[:, None, None]
        self._ridge = RIDGE * count
        # The target's own small ridge keeps an exact fit positive definite.
        gram = transposed(joined) @ joined + self._ridge * np.diag([*[1.0] * k, 1e-5])
        ratio = (correlations / (1 - correlations))[:, None]
        inflation = 1 + sizes[:, None] * ratio
        self._shrinkage = ratio / inflation
        outer = (self._sums[..., None] * self._sums[..., None, :]).reshape(batch, -1, (k + 1) ** 2)
        between = (self._shrinkage @ outer).reshape(batch, -1, k + 1, k + 1)
        self._factors = np.linalg.cholesky(gram[:, None] - between)
        rank = k - (self._ridge * np.linalg.inv(gram[:, :k, :k])).trace(axis1=1, axis2=2).round()
        self._freedom = np.maximum(count[:, 0, 0] - rank, 1.0)
        logs = np.log(np.diagonal(self._factors, axis1=2, axis2=3))
        self.log_weights = (
            -0.5 * np.log(inflation).sum(axis=2)
            - logs[..., :k].sum(axis=2)
            - self._freedom[:, None] * logs[..., k]
        )

    def estimates(self, chosen: Array) -> Array:
        """The generalised least-squares coefficients at each data set's ``chosen`` correlation."""
        factor = self._factors[np.arange(len(chosen)), chosen]
        return np.linalg.solve(transposed(factor[:, :-1, :-1]), factor[:, -1, :-1, None])

    def predictions(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Predictions from the estimates with their shrunken intercepts, and from a draw."""
        # The largest log weight plus Gumbel noise is a draw in proportion to the weights.
        chosen = (self.log_weights + generator.gumbel(size=self.log_weights.shape)).argmax(axis=1)
        each = np.arange(len(chosen))
        factor, shrinkage = self._factors[each, chosen], self._shrinkage[each, chosen][..., None]
        sigma = (factor[:, -1, -1] / np.sqrt(generator.chisquare(self._freedom)))[:, None, None]
        root = np.linalg.inv(transposed(factor[:, :-1, :-1]))
        estimate = self.estimates(chosen)
        noise = root @ generator.standard_normal(estimate.shape)
        drawn = estimate + sigma * identified(noise, root @ transposed(root), self._ridge)

        def predict(coefficients: Array, deviations: Array | float) -> Array:
            residuals = self._sums[..., -1:] - self._sums[..., :-1] @ coefficients
            intercepts = shrinkage * residuals + deviations
            return self._predictors @ coefficients + self._clusters.spread(intercepts)

        deviations = sigma * np.sqrt(shrinkage) * generator.standard_normal(shrinkage.shape)
        return predict(estimate, 0.0), predict(drawn, deviations)


def identified(noise: Array, inverse: Array, ridge: Array) -> Array:
    """The coefficients' noise, less its part in directions that only the ridge determines.

    That part is huge, and would send every recipient of a kind that no donor has to the most
    extreme donors.
    """
    return noise - ridge * (inverse @ noise)
