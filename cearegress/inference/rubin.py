"""Rubin's rules."""

import numpy as np

from cearegress._arrays import Array
from cearegress.inference.freedom import BarnardRubin, Freedom


def rubin(
    values: Array, covariances: Array, complete: Freedom
) -> tuple[Array, Array, BarnardRubin]:
    """The pooled estimates, covariance and degrees of freedom; imputations are the first axis."""
    count = len(values)
    between = (1 + 1 / count) * np.cov(values.reshape(count, -1).T)
    total = covariances.mean(axis=0) + between
    return values.mean(axis=0), total, BarnardRubin(between, total, count, complete)
