"""Warn when costs are too skewed for the normal approximation."""

import numpy as np

from cearegress._arrays import Array
from cearegress.data.sample import Patients
from cearegress.exceptions import SkewnessWarning, warn

# By the Edgeworth expansion, a 95% interval loses about a quarter of the square of its estimate's
# skewness in coverage: one point at this value.
_TOLERATED = 0.2


def skewness_notes(patients: Patients, used: Array | slice = slice(None)) -> tuple[str, ...]:
    """A warning if a mean cost, or an increment between unequal arms, is markedly skewed.

    The costs' skewness comes from all arms together: a small arm that happens to lack large
    costs shows little of it, and that is just when its interval misses.
    """
    cost, arm = patients.outcomes[used, 0], patients.arm[used]
    sizes = np.bincount(arm)
    if not (len(sizes) and sizes.all()):
        return ()
    deviations = cost - (np.bincount(arm, cost) / sizes)[arm]
    deviations /= np.sqrt(np.mean(deviations**2)) or 1.0
    skewness = np.mean(deviations**2 * deviations)
    shares = np.r_[1 / sizes, 0.0] if len(sizes) == 1 else 1 / sizes
    kept = np.abs(shares[1:] ** 2 - shares[0] ** 2) / (shares[1:] + shares[0]) ** 1.5
    if abs(skewness) * kept.max() <= _TOLERATED:
        return ()
    counts = " and ".join(f"{size:,}" for size in dict.fromkeys((sizes.min(), sizes.max())))
    advice = (
        "Use method='bootstrap-fieller' for the ratio."
        if len(sizes) == 1
        else "A bootstrap does little better. If its cost margin fits, CopulaCEModel with "
        "share_shapes=True and method='profile' comes closest."
    )
    message = (
        f"Costs have skewness {skewness:.1f}. With {counts} patients"
        f"{' in the arms' * (len(sizes) > 1)}, the default intervals are likely to cover too "
        f"rarely. {advice}"
    )
    return (warn(message, SkewnessWarning),)
