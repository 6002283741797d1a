"""The bias-reduced clustered sandwich (CR2), from each cluster's share of the information."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, transposed
from cearegress._linear import leverage_inflation
from cearegress.inference.freedom import Satterthwaite


@dataclass(frozen=True)
class Correction:
    """A matrix for each cluster's influence on the coefficients, and their degrees of freedom.

    ``hidden`` is the share of each coefficient's variance that lies where one cluster alone gives
    information, and so leaves no residual to estimate it from.
    """

    matrices: Array
    freedom: Satterthwaite
    hidden: Array


def cr2(information: Array, to_coefficients: Array) -> Correction:
    """The correction for clusters' information shaped (clusters, k, k).

    The information is in well-scaled coordinates, which ``to_coefficients`` maps back. Only k by k
    matrices are needed, because Q'(I - QQ')^(-1/2) = (I - Q'Q)^(-1/2) Q' for a cluster's rows Q.
    """
    whitener = linalg.inv(linalg.cholesky(information.sum(axis=0)))
    shares, vectors = np.linalg.eigh(whitener.T @ information @ whitener)
    inflation, outward = leverage_inflation("HC2", shares), to_coefficients @ whitener

    def spectral(values: Array) -> Array:
        return (vectors * values[:, None]) @ transposed(vectors)

    freedom = Satterthwaite(spectral(shares * inflation**2), spectral(shares * inflation))
    inward = linalg.solve_triangular(outward, np.eye(len(outward)))
    alone = spectral(inflation == 0).sum(axis=0)
    hidden = np.diag(outward @ alone @ outward.T) / (outward**2).sum(axis=1)
    return Correction(outward @ spectral(inflation) @ inward, freedom.linear(outward), hidden)
