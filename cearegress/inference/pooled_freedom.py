"""Degrees of freedom for a joint test of estimates pooled over imputations."""

import numpy as np

from cearegress._arrays import Array
from cearegress._linear import scale_free_inverse
from cearegress.inference.freedom import BarnardRubin, observed_degrees


def joint_degrees(rule: BarnardRubin, matrix: Array, complete: float | None = None) -> float:
    """Hotelling's degrees of freedom for the k restrictions in the rows of ``matrix``.

    The covariance between m imputations, B, is Wishart on m - 1 degrees of freedom. With T the
    total covariance and L = B inv(T), a Wishart matrix whose standardised entries vary as much in
    all as those of T has k (k + 1) (m - 1) / (tr(L L) + tr(L)^2). Barnard and Rubin's limit from
    the observed data is then added, for the worst restriction, so that k = 1 gives their rule. If
    Hotelling's degrees of freedom for ``complete`` data are given, the limit comes from those and
    the restrictions' mean share of missing information.
    """
    own, spare = rule.linear(matrix), rule.imputations - 1
    inverse, rank = scale_free_inverse(own.total)
    shares = own.between @ inverse
    between = (np.trace(shares @ shares) + np.trace(shares) ** 2) / max(rank * (rank + 1), 1)
    if complete is None:
        observed = max(1 / rule.of(row) - rule.share(row) ** 2 / spare for row in matrix)
    else:
        observed = 1 / observed_degrees(complete, np.trace(shares) / max(rank, 1))
    return float(1 / (between / spare + observed))
