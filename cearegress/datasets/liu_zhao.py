"""Liu and Zhao's design, in which income confounds the comparison."""

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_generator, strict_keywords
from cearegress._arrays import Seed


@strict_keywords
def simulate_liu_zhao(n: int = 1000, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate the design of Liu and Zhao, whose true ICER is 10,000.

    The paper does not say how treatment depends on the covariates. Here income is uniform from
    5,000 to 100,000 among the treated and to 97,500 among controls, which reproduces its
    unadjusted ratio of 8,200.

    Parameters
    ----------
    n : int, default 1000
        Patients in both arms together.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``treat`` (0 or 1), ``male``, ``income``, ``cost`` and ``effect``. ``attrs["truth"]``
        holds the increments.

    References
    ----------
    Liu, G. and Zhao, Z. (1999). Stochastic cost-effectiveness analysis: a simultaneous
    marginal-effect approach.

    Examples
    --------
    >>> import cearegress as cea
    >>> sample = cea.datasets.simulate_liu_zhao(rng=1)
    >>> sample.head(3).round(1)
       treat  male   income    cost  effect
    0      0     1   8421.4   843.8     1.2
    1      0     0  76094.1  7608.7     7.1
    2      0     1  12725.4  1273.6     4.7
    >>> sample.attrs["truth"]
    {'cost': 5000.0, 'effect': 0.5, 'icer': 10000.0}
    """
    n, generator = check_count("n", n, 4), check_generator(rng)
    treat = (generator.permutation(n) < n // 2).astype(int)
    male = generator.integers(2, size=n)
    income = generator.uniform(5_000, np.where(treat, 100_000, 97_500))
    # Error variances 2 and 4, with covariance 2.
    shared, own = np.sqrt(2) * generator.standard_normal((2, n))
    trial = pd.DataFrame(
        {
            "treat": treat,
            "male": male,
            "income": income,
            "cost": 5_000 * treat + 0.5 * male + 0.1 * income + shared,
            "effect": 0.5 * treat + 0.5 * male + 0.0001 * income + shared + own,
        }
    )
    trial.attrs.update(simulated=True, truth={"cost": 5_000.0, "effect": 0.5, "icer": 10_000.0})
    return trial
