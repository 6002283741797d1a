"""Rubin's rules."""

import numpy as np

from cearegress._arrays import Array
from cearegress.inference.freedom import BarnardRubin, Freedom


def rubin(
    values: Array, covariances: Array, complete: Freedom
) -> tuple[Array, Array, BarnardRubin]:
    """Pool the estimates of m imputations, which lie along the first axis.

    Returns their mean; its covariance, which is the mean covariance within imputations plus
    (1 + 1 / m) times that between them; and the Barnard-Rubin degrees of freedom, given those of
    the analysis of ``complete`` data.

    References
    ----------
    Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. Wiley.

    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    *Biometrika* 86, 948-955.
    """
    count = len(values)
    between = (1 + 1 / count) * np.cov(values.reshape(count, -1).T)
    total = covariances.mean(axis=0) + between
    return values.mean(axis=0), total, BarnardRubin(between, total, count, complete)
