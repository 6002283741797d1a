"""A simulated five-year trial with deaths and loss to follow-up."""

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice, check_count, check_generator, strict_keywords
from cearegress._arrays import Array, Seed

_YEARS = 5
_LATEST_CENSORING = {"light": 20.0, "heavy": 6.5}


def _means(treat: Array | int, z: Array) -> tuple[Array, ...]:
    """Mean survival, first cost, yearly cost and utility."""
    return (
        5 * np.exp(0.3 * treat - 0.3 * z),
        3000.0 + 4000 * treat + 0 * z,
        2000 * np.exp(0.2 * treat + 0.2 * z),
        0.7 + 0.05 * treat + 0 * z,
    )


def _truth() -> dict[str, float]:
    """The true five-year increments, averaged over the covariate by Gauss-Hermite quadrature."""
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    totals = []
    for treat in (0, 1):
        survival, first, yearly, utility = _means(treat, z)
        dies = -np.expm1(-_YEARS / survival)
        outcomes = [first + yearly * survival * dies + 8000 * dies, utility * survival * dies]
        totals.append(np.average(outcomes, axis=1, weights=weights))
    cost, effect = (totals[1] - totals[0]).tolist()
    return {"cost": cost, "effect": effect, "icer": cost / effect}


@strict_keywords
def simulate_censored_trial(
    n: int = 500, *, censoring: str = "light", rng: Seed = None
) -> pd.DataFrame:
    """Simulate a trial with costs at the start, for each year alive, and at death.

    Parameters
    ----------
    n : int, default 500
        Patients in both arms together.
    censoring : {"light", "heavy"}
        Uniform up to 20 or 6.5 years, which leaves 17% or 51% incomplete at five years.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``treat``, the covariate ``z``, follow-up ``time`` and ``event``, what accrued in each
        year as ``cost_1`` to ``cost_5`` and ``qaly_1`` to ``qaly_5``, and their totals ``cost``
        and ``qaly``. ``attrs["truth"]`` holds the five-year increments.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_censored_trial(censoring="heavy", rng=1)
    >>> trial[["treat", "time", "event", "cost_1", "cost_2", "cost"]].head(3).round(1)
       treat  time  event  cost_1  cost_2    cost
    0      0   4.8      0  1720.1   719.9  4437.9
    1      0   0.7      0  4459.0     0.0  4459.0
    2      1   0.4      0  4774.5     0.0  4774.5

    The share of patients whose five-year totals are incomplete:

    >>> round(float(((trial["event"] == 0) & (trial["time"] < 5)).mean()), 2)
    0.54
    """
    latest = _LATEST_CENSORING[check_choice("censoring", censoring, _LATEST_CENSORING)]
    n, generator = check_count("n", n, 4), check_generator(rng)
    treat, z = (generator.permutation(n) < n // 2).astype(int), generator.standard_normal(n)
    survival, first, yearly, utility = _means(treat, z)
    death, lost = generator.exponential(survival), generator.uniform(0, latest, n)
    time, event = np.minimum(death, lost), death <= lost
    starts = np.arange(_YEARS)
    alive = (time[:, None] - starts).clip(0, 1)
    cost = alive * (yearly * generator.lognormal(-(0.7**2) / 2, 0.7, n))[:, None]
    cost[:, 0] += first * generator.gamma(4, 1 / 4, n)
    dies_in = event[:, None] & (np.ceil(time)[:, None] == starts + 1)
    cost += dies_in * 8000 * generator.gamma(2, 1 / 2, n)[:, None]
    qaly = alive * generator.beta(8 * utility, 8 * (1 - utility))[:, None]
    columns = {"treat": treat, "z": z, "time": time, "event": event.astype(int)}
    for name, values in (("cost", cost), ("qaly", qaly)):
        columns |= {name: values.sum(axis=1), **{f"{name}_{k + 1}": values[:, k] for k in starts}}
    trial = pd.DataFrame(columns)
    trial.attrs.update(simulated=True, truth=_truth())
    return trial
