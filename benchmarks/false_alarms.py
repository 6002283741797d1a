"""How often the checks on values, rows and subgroups warn about a sound analysis.

Name models on the command line to run only those.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration import MODELS, SIZES, plain, trial
from measure import print_table, study

import cearegress as cea

SAMPLES = 500
# Each check, by words of its message.
CHECKS = {
    "Fitted mean": ("the fitted mean",),
    "Spike": ("the fitted share",),
    "Spread": ("times as spread",),
    "Censoring": ("were censored where",),
    "Horizon": ("after the horizon", "is above horizon"),
    "Codes": ("code for a missing value", "share the highest value"),
    "Design": ("cannot be estimated", "formula does not let", "no patient in", "rows hold only"),
}


def additive(data: pd.DataFrame, rng: np.random.Generator, clusters: int = 0) -> Any:
    """Without the interaction, subgroups' fitted means are free to miss their raw ones."""
    settings: dict[str, Any] = {}
    if clusters:
        site = 2 * rng.integers(clusters // 2, size=len(data)) + data.treat
        data = data.assign(site=site, qaly=data.qaly + rng.normal(0, 0.05, clusters)[site])
        settings = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    formula = "cost + qaly ~ treat + male + x"
    return cea.SURRatioModel.from_formula(formula, data, treatment="treat").fit(**settings)


def accrued(data: pd.DataFrame, rng: np.random.Generator) -> Any:
    """Costs and QALYs that accrue until death, with many patients followed past the horizon."""
    own = cea.datasets.simulate_censored_trial(len(data), rng=rng).assign(male=data.male)
    options = {"treatment": "treat", "time": "time", "event": "event", "horizon": 5}
    return cea.CensoredCostRegression.from_formula(
        "cost + qaly ~ treat * male + z", own, **options
    ).fit()


DESIGNS = MODELS | {
    "IPCW, accrued totals": (accrued, ("normal",)),
    "SUR, additive": (additive, ("lognormal", "unequal arms")),
    "SUR, additive, 20 clusters": (partial(additive, clusters=20), ("gamma",)),
    "Copula, with zeros": (partial(plain, cea.CopulaCEModel), ("zero-heavy",)),
}


def alarms(fit: Callable[..., Any], generated: tuple[pd.DataFrame, np.random.Generator]) -> Any:
    data, rng = generated
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(data.assign(id=np.arange(len(data))), rng).means(by="male")
    text = " ".join(str(item.message) for item in caught)
    return {name: any(part in text for part in words) for name, words in CHECKS.items()}


def rows(names: list[str]) -> Iterator[tuple[str, ...]]:
    for name in names:
        fit, scenarios = DESIGNS[name]
        cells = [
            study(
                lambda rng, s=scenario, n=size: (trial(s, n, rng), rng),
                partial(alarms, fit),
                None,
                SAMPLES,
            )["mean"]
            for scenario in scenarios
            for size in SIZES
        ]
        worst = pd.concat(cells, axis=1).max(axis=1)
        yield name, str(len(cells)), *(f"{100 * worst[check]:.1f}" for check in CHECKS)


if __name__ == "__main__":
    print_table(["Model", "Designs", *CHECKS], rows(sys.argv[1:] or list(DESIGNS)))
