"""Simulated trials with known truth, for examples, teaching and planning.

Each DataFrame's ``attrs`` mark it as simulated and hold any true values that are known exactly.
"""

from cearegress.datasets.causal import simulate_noncompliance, simulate_observational
from cearegress.datasets.censored_trial import simulate_censored_trial
from cearegress.datasets.copula_designs import simulate_chen, simulate_fontaine
from cearegress.datasets.liu_zhao import simulate_liu_zhao
from cearegress.datasets.raw_trial import simulate_raw_trial
from cearegress.datasets.trial import simulate_trial
from cearegress.datasets.visits import simulate_visits

__all__ = [
    "simulate_censored_trial",
    "simulate_chen",
    "simulate_fontaine",
    "simulate_liu_zhao",
    "simulate_noncompliance",
    "simulate_observational",
    "simulate_raw_trial",
    "simulate_trial",
    "simulate_visits",
]
