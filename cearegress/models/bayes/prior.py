"""An informative prior, and its reading against a model's arms and terms."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cearegress._arguments import check_number, listing, suggestion
from cearegress.data.sample import Layout
from cearegress.exceptions import CEAError
from cearegress.models.bayes.records import PriorTerms


@dataclass(frozen=True, kw_only=True)
class ConjugatePrior:
    """A normal-inverse-Wishart prior for each arm, stated as earlier patients.

    Parts that are left out keep the reference prior.

    Parameters
    ----------
    mean : (float, float) or dict, optional
        The expected mean cost and effect at the average covariates: one pair for all arms, or a
        dict with a pair for some of them.
    n : float or dict, optional
        How many patients each ``mean`` is worth.
    sd : (float, float), optional
        The expected residual standard deviations of cost and effect.
    df : float, optional
        How many patients ``sd`` is worth.
    correlation : float, default 0
        The expected residual correlation.
    coefficients : dict, optional
        Independent normal priors, as ``{"cost_age": (mean, sd)}``.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)

    Earlier evidence on usual care, worth 100 patients, pulls that arm's means towards it:

    >>> prior = cea.ConjugatePrior(mean={"usual care": (2500, 0.6)}, n=100)
    >>> res = cea.BayesianCEModel.from_formula(
    ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
    ...     prior=prior,
    ... ).fit(2000, rng=1)
    >>> res.means()[["cost", "effect"]].round(2)
                    cost  effect
    arm
    usual care   3008.06    0.62
    new therapy  3901.94    0.71
    """

    mean: Any = None
    n: Any = None
    sd: Any = None
    df: float | None = None
    correlation: float = 0.0
    coefficients: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def _pair(name: str, value: Any) -> list[float]:
    if isinstance(value, str | Mapping) or np.shape(value) != (2,):
        raise CEAError(f"The prior's {name} must be a pair of numbers, not {value!r}.")
    return [check_number(f"The prior's {name}", item) for item in value]


def _positive(name: str, value: Any) -> float:
    if check_number(f"The prior's {name}", value) <= 0:
        raise CEAError(f"The prior's {name} must be positive, not {value!r}.")
    return float(value)


def read_prior(prior: Any, layout: Layout) -> PriorTerms:
    """The prior as plain arrays. The reference prior has weights of zero throughout."""
    if isinstance(prior, str) and prior == "reference":
        prior = ConjugatePrior()
    if not isinstance(prior, ConjugatePrior):
        raise CEAError(f"prior must be 'reference' or a ConjugatePrior, not {prior!r:.80}.")
    for value, weight in (("mean", "n"), ("sd", "df")):
        if (getattr(prior, value) is None) != (getattr(prior, weight) is None):
            raise CEAError(f"Give the prior's {value} and its weight, {weight}, together.")
    means, weights = np.zeros((len(layout.arms), 2)), np.zeros(len(layout.arms))
    if prior.mean is not None:
        given = (
            prior.mean
            if isinstance(prior.mean, Mapping)
            else dict.fromkeys(layout.arms, prior.mean)
        )
        for arm, mean in given.items():
            if arm not in layout.arms:
                raise CEAError(f"The prior names {arm!r}, but the arms are {listing(layout.arms)}.")
            position = layout.arms.index(arm)
            means[position] = _pair("mean", mean)
            weights[position] = _positive(
                "n", prior.n.get(arm) if isinstance(prior.n, Mapping) else prior.n
            )
    df, squares = 0.0, np.zeros((2, 2))
    if prior.sd is not None:
        df, sd = _positive("df", prior.df), [_positive("sd", x) for x in _pair("sd", prior.sd)]
        if abs(rho := check_number("The prior's correlation", prior.correlation)) >= 1:
            raise CEAError(f"The prior's correlation must lie between -1 and 1, not {rho!r}.")
        squares = df * np.outer(sd, sd) * [[1, rho], [rho, 1]]
    elif prior.correlation:
        raise CEAError("The prior's correlation needs sd and df too.")
    names = layout.names[: layout.spans["effect"].stop]
    centres, precisions = np.zeros((2, len(names)))
    for name, pair in prior.coefficients.items():
        if name not in names:
            raise CEAError(
                f"The prior names {name!r}, which is no coefficient.{suggestion(name, names)}"
            )
        centre, spread = _pair(name, pair)
        centres[names.index(name)] = centre
        precisions[names.index(name)] = _positive(f"sd of {name}", spread) ** -2
    return PriorTerms(means, weights, df, squares, centres, precisions)
