"""How alike the arms are after weighting, and how far their patients overlap."""

import itertools

import numpy as np

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data.sample import Layout, Patients
from cearegress.data.subgroups import Subgroups
from cearegress.models.doubly_robust.propensity import Tilt
from cearegress.models.doubly_robust.records import PROPENSITY

IMBALANCED = 0.1
OVERLAP_COLUMNS = ("n", "effective_size", "largest_share", "p01", "p25", "median", "p75", "p99")
# By convention: the share of patients who may have a propensity below the limit over the arms.
_TOLERATED, _LIMIT = 0.02, 0.1


def balanced_columns(layout: Layout) -> dict[str, int]:
    """Every covariate column of any equation but the censoring's, with its place in the design."""
    places: dict[str, int] = {}
    for key in (PROPENSITY, "cost", "effect"):
        equation, start = layout.equations[key], layout.spans[key].start
        arm = {
            code for code, factor in layout.factors.items() if layout.treatment in factor.columns
        }
        with_arm = [bool(arm & {*own.codes}) for own in equation.products for _ in range(own.width)]
        for place, term in enumerate(equation.terms):
            is_arm = any(with_arm[place : place + 1]) or term.startswith(f"{layout.treatment}[T.")
            if not is_arm and term not in ("Intercept", "const"):
                places.setdefault(term, start + place)
    return places


def pairs_of(arms: int) -> list[tuple[int, int]]:
    """Each arm with every earlier one, so that those with the control come first."""
    return [(arm, other) for other, arm in itertools.combinations(range(arms), 2)]


def _cells(patients: Patients, groups: Subgroups, arms: int) -> Array:
    return groups.member * arms + patients.arm


def balance(layout: Layout, patients: Patients, weights: Array, groups: Subgroups) -> Array:
    """Standardised differences, shaped (pairs, groups, columns, before or after).

    Both divide by the root of the two arms' average unweighted variance.
    """
    arms, places = len(layout.arms), balanced_columns(layout)
    cell, (first, second) = _cells(patients, groups, arms), np.array(pairs_of(arms)).T
    sizes, totals = np.bincount(cell), np.bincount(cell, weights)
    found = np.zeros((len(first), groups.count, len(places), 2))
    for column, place in enumerate(places.values()):
        values = patients.exog[:, place]
        plain = np.bincount(cell, values) / sizes
        centred = values - plain[cell]
        means = np.array([plain, plain + np.bincount(cell, centred * weights) / totals])
        means, variances = means.reshape(2, -1, arms), np.bincount(cell, centred**2) / (sizes - 1)
        variances = variances.reshape(-1, arms)
        gaps, spread = (
            means[..., first] - means[..., second],
            variances[:, first] + variances[:, second],
        )
        varies = spread > (1e-12 * np.abs(plain).max()) ** 2
        found[:, :, column] = (gaps * varies / np.sqrt(np.where(varies, spread / 2, 1.0))).T
    return found


def overlap(patients: Patients, tilt: Tilt, groups: Subgroups) -> Array:
    """`OVERLAP_COLUMNS` for each arm and group; the quantiles are of the chance of that arm."""
    arms, rows = len(tilt.member), []
    cell = _cells(patients, groups, arms)
    for arm, group in itertools.product(range(arms), range(groups.count)):
        inside = cell == group * arms + arm
        shares = tilt.weights[0, inside] / tilt.weights[0, inside].sum()
        quantiles = np.quantile(tilt.chances[0, arm, inside], [0.01, 0.25, 0.5, 0.75, 0.99])
        rows.append([len(shares), 1 / (shares @ shares), shares.max(), *quantiles])
    return np.array(rows)


def overlap_problem(tilt: Tilt) -> str | None:
    """A message if too many patients have a tiny propensity by which a weight would be divided."""
    chances, limit = tilt.chances[0], _LIMIT / len(tilt.member)
    dividing = np.delete(chances, tilt.target, axis=0) if tilt.estimand == "att" else chances
    share = np.mean(dividing.min(axis=0) < limit)
    if tilt.estimand == "ato" or share <= _TOLERATED:
        return None
    return (
        f"The arms overlap poorly: {share:.1%} of the patients had less than a {limit:.1%} chance "
        "of one of them. A few patients then carry large weights, and intervals cover too rarely. "
        "Use estimand='ato', or leave such patients out with trim=0.1."
    )


def imbalance_notes(layout: Layout, found: Array) -> list[str]:
    """A remark on the covariates in which the arms still differ, given `balance`."""
    names = [*balanced_columns(layout)]
    after = np.abs(found.reshape(-1, len(names), 2)[..., 1]).max(axis=0) if names else np.zeros(0)
    if not (left := [name for name, own in zip(names, after, strict=True) if own > IMBALANCED]):
        return []
    return [
        f"After weighting, the arms still differ in {listing(left)}, by up to "
        f"{np.nanmax(after):.2f} standard deviations. The model of the arms may need further terms."
    ]
