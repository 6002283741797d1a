"""Joint Wald tests that do not depend on the units of the restrictions."""

import numpy as np

from cearegress._arrays import Array
from cearegress.inference.estimates import root


def scale_free_inverse(covariance: Array) -> tuple[Array, int]:
    """A generalised inverse and the rank, both judged on the correlation scale.

    Judged on the raw scale, a restriction in QALYs vanishes beside one in money.
    """
    se = root(np.diag(covariance))
    scales = np.outer(*[np.where(se > 0, se, 1.0)] * 2)
    values, vectors = np.linalg.eigh(covariance / scales)
    kept = values > 1e-12 * values.max()
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / scales, int(kept.sum())
