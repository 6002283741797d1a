"""Small pieces of linear algebra on batches of matrices."""

import numpy as np

from cearegress._arrays import Array

_LOST_RANK = 1e-9
# A patient this close to leverage 1 is fitted exactly, and has no residual to inflate.
EXACTLY_FITTED = 1e-8


def full_rank(grams: Array) -> Array:
    """Find which fits in a batch still have a design of full rank.

    A resample can lose a rare category. The tolerance is absolute, so make the design orthonormal
    in the full sample first.

    Parameters
    ----------
    grams : ndarray of shape (batch, terms, terms)
        The weighted cross-products X'WX of each fit.

    Returns
    -------
    ndarray of bool
        For each fit, whether the smallest eigenvalue is above 1e-9.

    Examples
    --------
    >>> import numpy as np
    >>> import cearegress as cea
    >>> grams = np.array([np.eye(2), np.ones((2, 2))])
    >>> cea.extend.full_rank(grams).tolist()
    [True, False]
    """
    try:
        np.linalg.cholesky(grams - _LOST_RANK * np.eye(grams.shape[-1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(grams)[:, 0] > _LOST_RANK
    return np.ones(len(grams), dtype=bool)


def _spectrum(covariance: Array) -> tuple[Array, Array, Array]:
    """Standard errors, and the eigenvalues and vectors of the correlations that are not noise.

    Judged on the raw scale, a direction in QALYs would vanish beside one in money.
    """
    se = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    se = np.where(se > 0, se, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(se, se))
    kept = values > 1e-12 * values.max()
    return se, values[kept], vectors[:, kept]


def scale_free_inverse(covariance: Array) -> tuple[Array, int]:
    """A generalised inverse and the rank, neither depending on units."""
    se, values, vectors = _spectrum(covariance)
    return (vectors / values) @ vectors.T / np.outer(se, se), len(values)


def inverse_root(covariance: Array) -> Array:
    """Rows that turn estimates with this covariance into independent ones of variance 1."""
    se, values, vectors = _spectrum(covariance)
    return (vectors / np.sqrt(values)).T / se


def correlation_root(covariance: Array) -> Array:
    """As few columns as make the correlation matrix by their outer product, the largest first."""
    _, values, vectors = _spectrum(covariance)
    return (vectors * np.sqrt(values))[:, ::-1]


def correlate(noise: Array, covariance: Array) -> Array:
    """Give rows of independent standard noise this covariance, which may be singular."""
    se, values, vectors = _spectrum(covariance)
    return noise @ ((vectors * np.sqrt(values)) @ vectors.T) * se


def leverage_inflation(cov_type: str, leverage: Array) -> Array:
    """The factor that HC2 or HC3 applies to each residual."""
    free = 1 - leverage
    if free.min(initial=1.0) > EXACTLY_FITTED:
        inflation = np.reciprocal(free)
    else:
        inflation = (free > EXACTLY_FITTED) / np.maximum(free, EXACTLY_FITTED)
    return np.sqrt(inflation) if cov_type == "HC2" else inflation
