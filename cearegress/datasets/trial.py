"""A simulated two-arm trial with the awkward features of real ones."""

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_generator, strict_keywords
from cearegress._arrays import Seed

_CENTRE_COST = np.array([0.85, 0.9, 0.95, 1.0, 1.0, 1.05, 1.1, 1.15])
_MEAN_CARE_COST = 3000.0
_THERAPY_PRICE = 1200.0
_CARE_SAVED = 0.1
_UPTAKE = 0.95
_NO_CARE = 0.1
_GAIN = {"female": 0.07, "male": 0.03}


@strict_keywords
def simulate_trial(n: int = 600, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate a one-year randomised trial of a new therapy against usual care.

    Costs are skewed, and zero for some patients. Sicker patients cost more and have fewer
    QALYs. Women gain 0.07 QALYs and men 0.03, for 840 more in cost: an ICER of 16,800.

    Parameters
    ----------
    n : int, default 600
        Patients in both arms together.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``arm`` ("usual care" or "new therapy"), ``centre``, ``sex``, ``age``,
        ``baseline_utility``, ``cost`` and ``qaly``. ``attrs["truth"]`` holds the increments.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> trial.head(3)
               arm centre     sex  age  baseline_utility     cost    qaly
    0   usual care      D    male   72             0.633  3530.68  0.8059
    1  new therapy      D  female   50             0.573  2568.18  0.6064
    2   usual care      B    male   67             0.710  3971.08  0.7979
    >>> round(trial.attrs["truth"]["icer"])
    16800
    """
    n, generator = check_count("n", n, 4), check_generator(rng)
    treated = generator.permutation(n) < n // 2
    centre = generator.integers(len(_CENTRE_COST), size=n)
    female = generator.random(n) < 0.5
    age = 40 + generator.binomial(48, generator.beta(3, 3, n))
    baseline = generator.beta(6.5, 3.5, n).round(3)
    frailty = generator.standard_normal(n)

    gain = treated * np.where(female, _GAIN["female"], _GAIN["male"])
    expected = 0.64 + 0.55 * (baseline - 0.65) - 0.002 * (age - 64) + gain
    # Frailty lowers QALYs and raises costs, which correlates the two errors.
    expected += 0.04 * np.tanh(-frailty)
    qaly = generator.beta(14 * expected, 14 * (1 - expected))

    # Each factor has mean 1, so the true mean costs are known exactly.
    care = (
        _MEAN_CARE_COST
        * _CENTRE_COST[centre]
        * (1 + 0.012 * (age - 64))
        * (1 - 1.2 * (baseline - 0.65))
        * np.exp(0.4 * frailty - 0.08)
        * generator.gamma(2.5, 1 / 2.5, n)
        * (generator.random(n) >= _NO_CARE)
        / (1 - _NO_CARE)
    )
    took_therapy = treated & (generator.random(n) < _UPTAKE)
    cost = care * (1 - _CARE_SAVED * treated) + _THERAPY_PRICE * took_therapy
    trial = pd.DataFrame(
        {
            "arm": np.where(treated, "new therapy", "usual care"),
            "centre": np.array(list("ABCDEFGH"))[centre],
            "sex": np.where(female, "female", "male"),
            "age": age,
            "baseline_utility": baseline,
            "cost": cost.round(2),
            "qaly": qaly.round(4),
        }
    )
    delta_cost = _THERAPY_PRICE * _UPTAKE - _CARE_SAVED * _MEAN_CARE_COST
    delta_effect = (_GAIN["female"] + _GAIN["male"]) / 2
    truth = {"cost": delta_cost, "effect": delta_effect, "icer": delta_cost / delta_effect}
    trial.attrs.update(simulated=True, truth=truth)
    return trial
