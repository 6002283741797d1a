"""A simulated cluster trial as it leaves its database, with invented unit costs and a plan."""

import numpy as np
import pandas as pd
from scipy import special

from cearegress._arguments import check_count, check_generator, strict_keywords
from cearegress._arrays import Seed

_MONTHS = (0, 6, 12)
_PATIENTS_PER_SITE = 15
# By dimension, the illness at which an answer rises from each level to the next.
_STEPS = {
    "mobility": (0.0, 0.9, 1.8, 2.9),
    "self_care": (0.9, 1.7, 2.5, 3.3),
    "activities": (-0.1, 0.9, 1.8, 2.8),
    "pain": (-0.6, 0.6, 1.9, 3.0),
    "anxiety": (0.2, 1.2, 2.2, 3.1),
}
# Each item's mean use in six months at average illness, and its overdispersion.
_USE = {"gp": (3.0, 0.2), "nurse": (2.0, 0.4), "outpatient": (1.2, 0.4), "nights": (0.7, 3.0)}

UNIT_COSTS = """\
item,price,year
gp,45,2025
nurse,16,2025
outpatient,180,2023
nights,480,2023
"""

PLAN = """\
format = 1
title = "Home rehabilitation or usual care: a simulated cluster trial"

[data]
file = "trial.csv"
id = "id"
arm = "arm"
control = "usual care"
cluster = "site"
death = "died"
visit = "month"

[visits]
values = [0, 6, 12]
times = [0, 6, 12]
unit = "months"

[effect]
eq5d = ["mobility", "self_care", "activities", "pain", "anxiety"]
value_set = "England-5L"

[costs.community]
label = "community care"
quantities = ["gp", "nurse"]
unit_costs = "unit_costs.csv"

[costs.hospital]
label = "hospital care"
quantities = ["outpatient", "nights"]
unit_costs = "unit_costs.csv"

[costs.programme]
label = "the programme"
by_arm = { "usual care" = 0, "home rehabilitation" = 650 }

[analysis]
wtp = [20000, 30000]
currency = "£"
price_year = 2025
price_index = { 2023 = 100, 2025 = 107 }
perspective = "health service"
covariates = ["age", "sex"]
missing = "impute"
imputations = 20
subgroups = ["sex", "age"]
cuts = { age = [75] }
seed = 1

[tipping_point]
shift = [-0.2, -0.4, -0.6]

[scenarios."Complete cases"]
analysis.missing = "complete-case"

[scenarios."Dearer programme"]
costs.programme.by_arm."home rehabilitation" = 1000

[scenarios."Crosswalk utilities"]
effect.value_set = "UK-5L-crosswalk"

[labels]
gp = "GP visits"
nurse = "nurse visits"
outpatient = "outpatient visits"
nights = "nights in hospital"
"""


@strict_keywords
def simulate_raw_trial(sites: int = 24, *, gaps: bool = True, rng: Seed = None) -> pd.DataFrame:
    """Simulate a one-year cluster trial with EQ-5D answers, resource use, deaths and gaps.

    Home rehabilitation lessens an unobserved illness, which drives the answers, the use of care
    and the risk of death. Patients whose last answers were poor are likelier to miss a visit.

    Parameters
    ----------
    sites : int, default 24
        The clusters, of 15 patients each. Half of them have the new programme.
    gaps : bool, default True
        Whether visits are missed. One seed gives the same patients either way.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        A row for each ``id`` and ``month``, with ``site``, ``arm``, ``age``, ``sex``, the month in
        which the patient ``died``, five EQ-5D-5L answers, and four items of care in the last six
        months. The care of a patient's last months is always known, as if from records.

    Examples
    --------
    >>> import cearegress as cea
    >>> raw = cea.datasets.simulate_raw_trial(rng=1)
    >>> raw[["id", "month", "arm", "mobility", "pain", "gp"]].head(3)
       id  month                  arm  mobility  pain    gp
    0   1      0  home rehabilitation         1     3     0
    1   1      6  home rehabilitation      <NA>  <NA>  <NA>
    2   1     12  home rehabilitation      <NA>  <NA>     3
    """
    sites, generator = check_count("sites", sites, 4), check_generator(rng)
    site = np.arange(sites).repeat(_PATIENTS_PER_SITE)
    n, treated = len(site), (generator.permutation(sites) < sites // 2)[site]
    age = 55 + generator.binomial(80, 0.25, n)
    illness = (
        0.03 * (age - 75) + generator.normal(0, 0.2, sites)[site] + generator.normal(0, 0.8, n)
    )
    died = np.ceil(10 * generator.exponential(220 * np.exp(-0.7 * illness))) / 10
    patients = {
        "id": 1 + np.arange(n),
        "site": 1 + site,
        "arm": np.where(treated, "home rehabilitation", "usual care"),
        "age": age,
        "sex": np.where(generator.random(n) < 0.55, "female", "male"),
        "died": np.where(died < _MONTHS[-1], died, np.nan),
    }
    visits, last_pain = [], np.ones(n)
    for month in _MONTHS:
        now = illness - 0.45 * treated * (month > 0) + generator.normal(0, 0.35, n)
        lived = np.clip((died - month + 6) / 6, 0, 1)
        is_dead = died <= month
        misses = generator.random(n) < special.expit(-2.6 + 0.04 * month + 0.35 * (last_pain - 2))
        misses &= gaps & (month > 0) & ~is_dead
        visit = pd.DataFrame(patients | {"month": month})
        for name, steps in _STEPS.items():
            level = 1 + np.searchsorted(steps, now + generator.normal(0, 0.7, n))
            visit[name] = pd.Series(level, dtype="Int64").mask(misses | is_dead)
        for name, (mean, spread) in _USE.items():
            rate = mean * lived * np.exp(0.35 * now) * generator.gamma(1 / spread, spread, n)
            visit[name] = pd.Series(generator.poisson(rate), dtype="Int64").mask(
                misses | (lived == 0)
            )
        last_pain = visit["pain"].fillna(2).to_numpy(dtype=float)
        visits.append(visit)
    trial = pd.concat(visits).sort_values(["id", "month"], ignore_index=True)
    trial.attrs["simulated"] = True
    return trial
