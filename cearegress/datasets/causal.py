"""Simulated studies in which the arm received is confounded."""

import numpy as np
import pandas as pd
from scipy import special, stats

from cearegress._arguments import check_count, check_generator, check_number, strict_keywords
from cearegress._arrays import Seed
from cearegress.exceptions import CEAError


@strict_keywords
def simulate_observational(
    n: int = 1000, *, confounding: float = 1.0, rng: Seed = None
) -> pd.DataFrame:
    """Simulate a study in which costlier and sicker patients are likelier to be treated.

    Parameters
    ----------
    n : int, default 1000
        The patients.
    confounding : float, default 1
        A factor on the log odds of treatment. At 2 the arms overlap poorly.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``arm`` (0 or 1), ``cost`` and ``qaly``, with the confounders ``x``, its centred square
        ``x2``, and a binary ``b``. ``attrs["truth"]`` holds the increments among all patients.

    Examples
    --------
    >>> import cearegress as cea
    >>> study = cea.datasets.simulate_observational(rng=1)
    >>> round(study.attrs["truth"]["cost"]), study.attrs["truth"]["effect"]
    (1530, 0.05)
    """
    n, generator = check_count("n", n, 4), check_generator(rng)

    def log_cost(arm: np.ndarray | int, x: np.ndarray, b: np.ndarray | int) -> np.ndarray:
        return 8 + 0.3 * arm + (0.3 + 0.1 * arm) * x + 0.2 * b + 0.2 * (x**2 - 4 / 3)

    x, b = generator.uniform(-2, 2, n), 1 * (generator.random(n) < 0.4)
    x2 = x**2 - 4 / 3
    odds = check_number("confounding", confounding) * (-0.2 + 0.5 * x + 0.5 * b + 0.4 * x2)
    arm = 1 * (generator.random(n) < special.expit(odds))
    cost = np.exp(log_cost(arm, x, b)) * generator.gamma(2, 1 / 2, n)
    qaly = generator.normal(0.7 + 0.05 * arm - (0.06 - 0.02 * arm) * x - 0.04 * (b + x2), 0.15)
    study = pd.DataFrame({"arm": arm, "cost": cost, "qaly": qaly, "x": x, "x2": x2, "b": b})
    points, weights = np.polynomial.legendre.leggauss(30)
    gaps = [np.exp(log_cost(1, 2 * points, k)) - np.exp(log_cost(0, 2 * points, k)) for k in (0, 1)]
    extra = float(np.array([0.6, 0.4]) @ gaps @ weights / 2)
    study.attrs.update(simulated=True, truth={"cost": extra, "effect": 0.05, "icer": extra / 0.05})
    return study


@strict_keywords
def simulate_noncompliance(
    n: int = 400, *, compliers: float = 0.7, selection: float = 0.0, rng: Seed = None
) -> pd.DataFrame:
    """Simulate a trial in which the healthiest refuse treatment, and the sickest always get it.

    Parameters
    ----------
    n : int, default 400
        The patients, of whom half are assigned to treatment.
    compliers : float, default 0.7
        The share who take what they are assigned. Two thirds of the others are never treated.
    selection : float, default 0
        By how much the effect of those who are always treated is lowered, in either arm.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``assigned`` and ``received`` (0 or 1), ``cost``, ``qaly``, and a baseline measure of
        illness, ``x``. ``attrs["truth"]`` holds the compliers' increments.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_noncompliance(rng=1)
    >>> round(trial.attrs["truth"]["cost"]), round(trial.attrs["truth"]["effect"], 3)
    (969, 0.053)
    """
    n, generator = check_count("n", n, 4), check_generator(rng)
    if not 0 < check_number("compliers", compliers) <= 1:
        raise CEAError(f"compliers is a share, above 0 and up to 1, not {compliers!r}.")
    low, high = special.ndtri([2 * (1 - compliers) / 3, 1 - (1 - compliers) / 3])
    assigned, illness = 1 * (generator.permutation(n) < n // 2), generator.normal(size=n)
    received = np.where(illness < low, 0, np.where(illness > high, 1, assigned))
    mean = 0.7 + (0.05 + 0.02 * illness) * received - 0.1 * illness
    columns = {
        "assigned": assigned,
        "received": received,
        "cost": np.exp(7.5 + 0.4 * (received + illness)) * generator.gamma(2, 1 / 2, n),
        "qaly": generator.normal(
            mean - check_number("selection", selection) * (illness > high), 0.05
        ),
        "x": illness / 2 + generator.normal(size=n),
    }
    tilted = np.exp(7.58) * (special.ndtr(high - 0.4) - special.ndtr(low - 0.4)) / compliers
    cost = float(np.expm1(0.4) * tilted)
    effect = float(0.05 + 0.02 * (stats.norm.pdf(low) - stats.norm.pdf(high)) / compliers)
    trial = pd.DataFrame(columns)
    trial.attrs.update(
        simulated=True, truth={"cost": cost, "effect": effect, "icer": cost / effect}
    )
    return trial
