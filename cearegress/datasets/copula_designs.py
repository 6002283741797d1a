"""The one-arm designs of Chen, and of Fontaine, Daures and Landais."""

import math

import numpy as np
import pandas as pd
from scipy import special

from cearegress._arguments import (
    check_choice,
    check_count,
    check_generator,
    check_number,
    strict_keywords,
)
from cearegress._arrays import Array, Seed
from cearegress.distributions.copulas import COPULAS
from cearegress.distributions.elementary import normal_score, softplus
from cearegress.exceptions import CEAError

_CENSORING_RATES = {0.0: 0.0, 0.15: 0.041, 0.3: 0.090, 0.7: 0.308}
_FONTAINE_MEAN_COST = {"normal": 1500.0, "gamma": 1500.0, "lognormal": math.exp(7.3 + 0.25**2 / 2)}


def _logits(n: int, name: str, tau: float, generator: np.random.Generator) -> tuple[Array, Array]:
    """Draw pairs from a copula with this Kendall's tau, as logits of the two uniform variables."""
    copula, tau = COPULAS[check_choice("copula", name, COPULAS)], check_number("tau", tau)
    params = [np.array(copula.theta(tau)), np.array(4.0)] if copula.parameters else []
    if abs(float(copula.tau(params[0]) if params else 0.0) - tau) > 1e-9:
        raise CEAError(f"The {name} copula cannot have tau={tau:g}. Change tau, or the copula.")
    return copula.sample(check_count("n", n, 2), params[: len(copula.parameters)], generator)


@strict_keywords
def simulate_chen(
    n: int = 200, *, copula: str = "frank", tau: float = 0.5, rng: Seed = None
) -> pd.DataFrame:
    """Simulate Chen's design: Weibull cost and lifetime, with a true RCE of 547.884.

    Parameters
    ----------
    n : int, default 200
        Patients.
    copula : str, default "frank"
        Any of `CopulaCEModel`'s; the paper uses "frank" and "clayton". Student's has 4 degrees
        of freedom.
    tau : float, default 0.5
        Kendall's tau; the paper uses 0.2, 0.5 and 0.8.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``cost`` (scale 2819.8, shape 0.5) and ``time`` (scale 11.6, shape 1.9).
        ``attrs["truth"]`` holds their means and ratio.

    References
    ----------
    Chen, Y.-I. Interval estimation of the cost-effectiveness ratio. Institute of Statistics,
    National Central University.

    Examples
    --------
    >>> import cearegress as cea
    >>> sample = cea.datasets.simulate_chen(copula="clayton", tau=0.5, rng=1)
    >>> round(cea.kendall_tau(sample["cost"], sample["time"]), 2)
    0.48
    >>> round(sample.attrs["truth"]["rce"], 3)
    547.884
    """
    u, v = _logits(n, copula, tau, check_generator(rng))
    sample = pd.DataFrame(
        {"cost": 2819.8 * softplus(u) ** 2, "time": 11.6 * softplus(v) ** (1 / 1.9)}
    )
    cost, effect = 2 * 2819.8, 11.6 * math.gamma(1 + 1 / 1.9)
    sample.attrs.update(
        simulated=True, truth={"cost": cost, "effect": effect, "rce": cost / effect}
    )
    return sample


@strict_keywords
def simulate_fontaine(
    n: int = 1000,
    *,
    copula: str = "gaussian",
    cost_family: str = "lognormal",
    censoring: float = 0.0,
    tau: float = 0.6,
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate the designs of Fontaine, Daures and Landais, with QALYs of mean 4 and SD 0.75.

    Parameters
    ----------
    n : int, default 1000
        Patients.
    copula : str, default "gaussian"
        Any of `CopulaCEModel`'s; the paper uses "gaussian", "clayton" and "gumbel".
    cost_family : {"lognormal", "gamma", "normal"}
        Lognormal(7.3, 0.25), gamma of shape 12 and scale 125, or normal(1500, 400).
    censoring : {0, 0.15, 0.3, 0.7}
        The share of QALYs that an independent exponential censors.
    tau : float, default 0.6
        Kendall's tau.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``cost``, the recorded ``qaly``, and ``observed``, which is 0 where it is censored.
        ``attrs["truth"]`` holds the means and tau.

    References
    ----------
    Fontaine, C., Daurès, J.-P. and Landais, P. (2017). On the censored cost-effectiveness analysis
    using copula information. *BMC Medical Research Methodology* 17, 27.

    Examples
    --------
    >>> import cearegress as cea
    >>> sample = cea.datasets.simulate_fontaine(censoring=0.3, rng=1)
    >>> sample.head(3).round(2)
          cost  qaly  observed
    0  1491.31  4.06         1
    1  2235.77  0.35         0
    2  1135.18  1.43         0
    >>> round(float(1 - sample["observed"].mean()), 2)
    0.33
    """
    check_choice("cost_family", cost_family, _FONTAINE_MEAN_COST)
    if check_number("censoring", censoring) not in _CENSORING_RATES:
        raise CEAError(f"censoring must be 0, 0.15, 0.3 or 0.7, not {censoring!r}.")
    generator = check_generator(rng)
    u, v = _logits(n, copula, tau, generator)
    if cost_family == "gamma":
        cost = 125 * special.gammaincinv(12, special.expit(u))
    else:
        z = normal_score(u)
        cost = 1500 + 400 * z if cost_family == "normal" else np.exp(7.3 + 0.25 * z)
    qaly, rate = 4 + 0.75 * normal_score(v), _CENSORING_RATES[censoring]
    cut = generator.exponential(1 / rate, n) if rate else np.full(n, np.inf)
    sample = pd.DataFrame(
        {"cost": cost, "qaly": np.minimum(qaly, cut), "observed": (qaly <= cut) * 1}
    )
    truth = {"cost": _FONTAINE_MEAN_COST[cost_family], "effect": 4.0, "tau": tau}
    sample.attrs.update(simulated=True, truth=truth)
    return sample
