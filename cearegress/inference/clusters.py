"""The bias-reduced clustered sandwich (CR2), from each cluster's share of the information.

A fit is drawn towards each cluster's own data, so the plain sandwich is too small when clusters are
few. CR2 multiplies a cluster's residuals by (I - H)^(-1/2), where H is its block of the hat matrix.
That makes the variance unbiased under a working model of independent errors. With one patient in
each cluster it is HC2.

References
----------
Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
with multi-stage samples. *Survey Methodology* 28, 169-181.

Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
estimation and hypothesis testing in fixed effects models. *Journal of Business & Economic
Statistics* 36, 672-683.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, transposed
from cearegress._linear import leverage_inflation
from cearegress.inference.freedom import Satterthwaite


@dataclass(frozen=True)
class Correction:
    """A matrix for each cluster's influence on the coefficients, and their degrees of freedom.

    ``total`` is the coefficients' covariance under the working model. ``hidden`` holds each
    cluster's part of it that the cluster alone informs, and so leaves no residual to estimate.
    """

    matrices: Array
    freedom: Satterthwaite
    total: Array
    hidden: Array


@dataclass(frozen=True)
class ClusterInformation:
    """Each cluster's share of the information on the first k parameters.

    Attributes
    ----------
    shares : ndarray of shape (clusters, k, k)
        In well-scaled coordinates.
    to_coefficients : ndarray
        The upper triangular matrix that maps those coordinates to the parameters.
    stretch : ndarray, optional
        If the fit's own information is H, and not the shares' sum I, the matrix inv(H) I. The
        correction then applies to the scores, and not to the influences.
    """

    shares: Array
    to_coefficients: Array
    stretch: Array | None = None


def cr2(given: ClusterInformation) -> Correction:
    """The correction for these clusters.

    Only k by k matrices are needed, because Q'(I - QQ')^(-1/2) = (I - Q'Q)^(-1/2) Q' for a
    cluster's rows Q.
    """
    information, to_coefficients = given.shares, given.to_coefficients
    whitener = linalg.inv(linalg.cholesky(information.sum(axis=0)))
    shares, vectors = np.linalg.eigh(whitener.T @ information @ whitener)
    inflation, outward = leverage_inflation("HC2", shares), to_coefficients @ whitener

    def spectral(values: Array) -> Array:
        return (vectors * values[:, None]) @ transposed(vectors)

    freedom = Satterthwaite(spectral(shares * inflation**2), spectral(shares * inflation))
    inward = linalg.solve_triangular(outward, np.eye(len(outward)))
    adjustment, hidden = spectral(inflation), outward @ spectral(inflation == 0) @ outward.T
    if given.stretch is not None:
        stretch = np.linalg.solve(whitener, given.stretch @ whitener)
        adjustment = stretch @ adjustment @ np.linalg.inv(stretch)
    return Correction(
        outward @ adjustment @ inward, freedom.linear(outward), outward @ outward.T, hidden
    )
