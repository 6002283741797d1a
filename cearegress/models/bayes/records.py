"""The Bayesian model's options, as they are saved."""

from dataclasses import dataclass, field

from cearegress._arrays import Array

# The key of the optional formula that splits each arm's error covariance.
SPREAD = "variance"


@dataclass(frozen=True)
class PriorTerms:
    """A `ConjugatePrior` as arrays. The reference prior has weights of zero throughout.

    ``means`` and their worth ``n`` are by arm. ``squares`` is the inverse Wishart's scale matrix on
    ``df`` degrees of freedom. ``centres`` and ``precisions`` are by coefficient.
    """

    means: Array
    n: Array
    df: float
    squares: Array
    centres: Array
    precisions: Array


@dataclass(frozen=True)
class Spread:
    """The groups of a "variance" formula: each one's arm and design row, and its label."""

    keys: Array = field(repr=False)
    labels: tuple[str, ...]


@dataclass(frozen=True)
class BayesOptions:
    """Whether errors are "bivariate" or "independent", the prior, and any groups within arms."""

    dependence: str
    prior: PriorTerms
    spread: Spread | None = None
