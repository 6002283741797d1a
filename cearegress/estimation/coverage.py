"""Warn when arms are too small, or costs too skewed, for the normal approximation."""

import numpy as np

from cearegress._arrays import Array
from cearegress.data.sample import Patients
from cearegress.exceptions import CoverageWarning, warn

# By the Edgeworth expansion, a 95% interval loses about this share of the square of its estimate's
# skewness in coverage, and this much over its standard error's degrees of freedom.
_LOSS_BY_SKEWNESS = 0.25
_LOSS_BY_FREEDOM = 0.277
_TOLERATED = 0.015

_ONE_GROUP_ADVICE = (
    "Without imputation, means(method='bootstrap-t') and rce('bootstrap-fieller') cover better."
)
_BOOTSTRAP_ADVICE = (
    "Without imputation, inb(wtp, 'bootstrap-t') and icer('bootstrap-fieller') cover better."
)
_PROFILE_ADVICE = (
    "A bootstrap does little better. With complete data, no weights or clusters, and margins that "
    "fit, CopulaCEModel with share_shapes=True covers well through inb(wtp, 'profile') and "
    "icer('profile'). Otherwise report the intervals as approximate."
)


def coverage_notes(patients: Patients, used: Array | slice = slice(None)) -> tuple[str, ...]:
    """A warning if a 95% interval for a mean cost, or an increment, should cover under 93.5%.

    The costs' skewness comes from all arms together: a small arm that happens to lack large
    costs shows little of it, and that is just when its interval misses.
    """
    cost, arm = patients.outcomes[used, 0], patients.arm[used]
    sizes = np.bincount(arm)
    if not len(sizes) or sizes.min() < 2:
        return ()
    deviations = cost - (np.bincount(arm, cost) / sizes)[arm]
    deviations /= np.sqrt(np.mean(deviations**2)) or 1.0
    skewness = float(np.mean(deviations**2 * deviations))
    by_skewness, by_freedom = _losses(skewness, sizes)
    worst = np.argmax(by_skewness + by_freedom)
    if by_skewness[worst] + by_freedom[worst] <= _TOLERATED:
        return ()
    counts = " and ".join(f"{size:,}" for size in dict.fromkeys((sizes.min(), sizes.max())))
    message = (
        f"With {counts} patients{' in the arms' * (len(sizes) > 1)}, and costs of skewness "
        f"{skewness:z.1f}, the default intervals are likely to cover too rarely. "
    )
    # Resampling repairs a small sample's standard error, but not a small arm's lack of large costs.
    if len(sizes) > 1 and by_skewness[worst] > _TOLERATED / 3:
        advice = _PROFILE_ADVICE
    else:
        advice = _BOOTSTRAP_ADVICE if len(sizes) > 1 else _ONE_GROUP_ADVICE
    return (warn(message + advice, CoverageWarning),)


def _losses(skewness: float, sizes: Array) -> tuple[Array, Array]:
    """The coverage that each comparison loses to skewness, and to few patients (Welch's count)."""
    shares, noise = 1 / sizes, 1 / (sizes**2.0 * (sizes - 1))
    if len(sizes) == 1:
        shares, noise = np.r_[shares, 0.0], np.r_[noise, 0.0]
    variance = shares[1:] + shares[0]
    surviving = skewness * (shares[1:] ** 2 - shares[0] ** 2) / variance**1.5
    freedom = variance**2 / (noise[1:] + noise[0])
    return _LOSS_BY_SKEWNESS * surviving**2, _LOSS_BY_FREEDOM / freedom
