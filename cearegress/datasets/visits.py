"""A simulated trial whose visits go missing at random."""

import numpy as np
import pandas as pd
from scipy import special

from cearegress._arguments import check_count, check_generator, strict_keywords
from cearegress._arrays import Seed

_GAIN = 0.06
_EXTRA_COST = 400.0


@strict_keywords
def simulate_visits(n: int = 400, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate a one-year trial with visits at 0, 6 and 12 months, some of them missed.

    On the new therapy, patients who do badly at 6 months tend to miss the last visit, so complete
    cases flatter it. The true increments are 800 and 0.045 QALYs.

    Parameters
    ----------
    n : int, default 400
        Patients in both arms together.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``arm``, ``age``, ``sex``, the utilities ``u0``, ``u6`` and ``u12``, and each half-year's
        cost, ``c6`` and ``c12``. ``attrs["truth"]`` holds the increments.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> visits[["u0", "u6", "u12"]].isna().sum().tolist()
    [0, 40, 87]
    >>> round(visits.attrs["truth"]["effect"], 3)
    0.045
    """
    n, generator = check_count("n", n, 4), check_generator(rng)
    treated = generator.permutation(n) < n // 2
    age, male = 40 + generator.binomial(48, 0.5, n), generator.random(n) < 0.5
    columns = {
        "arm": np.where(treated, "new therapy", "usual care"),
        "age": age,
        "sex": np.where(male, "male", "female"),
        "u0": generator.beta(9, 6, n),
    }
    # Each step is linear in the last, so the increments are known exactly.
    for visit, before, gain in (("6", "u0", _GAIN), ("12", "u6", 0.4 * _GAIN)):
        mean = 0.6 + 0.6 * (columns[before] - 0.6) - 0.002 * (age - 64) + gain * treated
        utility = columns[f"u{visit}"] = generator.beta(12 * mean, 12 * (1 - mean))
        cost = 1200 - 1500 * (utility - 0.6 - _GAIN * treated) + _EXTRA_COST * treated
        columns[f"c{visit}"] = cost * generator.gamma(2, 1 / 2, n)
    trial = pd.DataFrame(columns)
    skips = generator.random(n) < 0.1
    leaves = ~skips & (generator.random(n) < special.expit(-1.2 - 6 * treated * (trial.u6 - 0.66)))
    trial.loc[leaves, ["u12", "c12"]] = np.nan
    trial.loc[skips, ["u6", "c6"]] = np.nan
    truth = {"cost": 2 * _EXTRA_COST, "effect": 0.75 * _GAIN}
    trial.attrs.update(simulated=True, truth=truth | {"icer": truth["cost"] / truth["effect"]})
    return trial
