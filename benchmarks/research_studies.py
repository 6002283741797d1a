"""The value of a trial against a nested simulation, and planned power against simulated trials."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import print_table, study
from scipy import stats

import cearegress as cea

WTP, OUTER, INNER = 15_000, 200_000, 2000
ASSUMED = {
    "delta_cost": 1000,
    "delta_effect": 0.1,
    "sd_cost": 3000,
    "sd_effect": 0.2,
    "correlation": -0.1,
}
DESIGNS = {
    "Equal arms": {},
    "Two treated for each control": {"allocation": 2},
    "A fifth drop out": {"dropout": 0.2},
    "Clusters of 10, ICC 0.05, a fifth drop out": {"cluster_size": 10, "icc": 0.05, "dropout": 0.2},
}


def nested(trial: pd.DataFrame, n: int, rng: np.random.Generator) -> tuple[float, float]:
    """Draw a truth, resample a trial's patients around it, and weigh the prior by the result."""
    arms = [own.to_numpy() for _, own in (WTP * trial.qaly - trial.cost).groupby(trial.arm)]
    now = arms[0].mean() - arms[1].mean()
    spread = np.sqrt(sum(own.var(ddof=1) / len(own) for own in arms))
    noise = np.sqrt(sum(own.var(ddof=1) / n for own in arms))
    prior = stats.norm.ppf((np.arange(INNER) + 0.5) / INNER, now, spread)
    values = []
    for truth in rng.normal(now, spread, OUTER):
        seen = truth - now + rng.choice(arms[0], n).mean() - rng.choice(arms[1], n).mean()
        revised = np.average(prior, weights=np.exp(-(((seen - prior) / noise) ** 2) / 2))
        values.append(max(-revised * np.sign(now), 0))
    return float(np.mean(values)), float(stats.sem(values))


def values_of_trials() -> Iterator[tuple[str, ...]]:
    trial, rng = cea.datasets.simulate_trial(rng=1), np.random.default_rng(1)
    arms = {"treatment": "arm", "control": "usual care"}
    res = cea.SURRatioModel.from_formula("cost + qaly ~ arm", trial, **arms).fit()
    for n in (100, 300, 2000):
        simulated = "{:.2f} ({:.2f})".format(*nested(trial, n, rng))
        yield f"{n:,}", f"{res.evsi(WTP, n).evsi.iloc[0]:.2f}", simulated


def generate(plan: pd.Series, design: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    sizes, icc = [int(plan.n), int(plan.n_treatment)], design.get("icc", 0)
    arm = np.repeat([0, 1], sizes)
    site = 2 * (np.r_[: sizes[0], : sizes[1]] // design.get("cluster_size", 1)) + arm
    own, shared = rng.multivariate_normal([0, 0], [[1, -0.1], [-0.1, 1]], (2, 2 * len(arm)))
    errors = np.sqrt(1 - icc) * own[: len(arm)] + np.sqrt(icc) * shared[site]
    cost, qaly = (errors * [3000, 0.2] + np.outer(arm, [1000, 0.1]) + [15_000, 0.5]).T
    data = pd.DataFrame({"arm": arm, "site": site, "cost": cost, "qaly": qaly})
    return data[rng.random(len(arm)) >= design.get("dropout", 0)]


def analyse(clustered: bool, data: pd.DataFrame) -> pd.DataFrame:
    settings = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}} if clustered else {}
    model = cea.SURRatioModel.from_formula("cost + qaly ~ arm", data, treatment="arm")
    return model.fit(**settings).inb(30_000)


def powers() -> Iterator[tuple[str, ...]]:
    for name, design in DESIGNS.items():
        plan = cea.sample_size(30_000, **ASSUMED, **design).iloc[0]
        jobs = partial(generate, plan, design), partial(analyse, "icc" in design)
        found = study(*jobs, plan.inb, 2000).iloc[0]
        simulated = f"{100 * found.power:.1f} ({100 * found.power_mcse:.1f})"
        yield name, f"{plan.total:,.0f}", f"{100 * plan.power:.1f}", simulated


if __name__ == "__main__":
    print_table(["Patients an arm", "`evsi`", "Nested simulation"], values_of_trials())
    print_table(["Design", "Patients", "Planned power", "Simulated power"], powers())
