"""Bias and coverage under censoring, and Fontaine, Daures and Landais's tables rerun."""

import itertools
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import (
    SUMMARY_HEADER,
    counts,
    increment_rows,
    print_table,
    study,
    summary_rows,
    true_increments,
)

import cearegress as cea

WTP = 20_000
YEARS = range(1, 6)
PARTITION = {
    "periods": {"cost": [f"cost_{k}" for k in YEARS], "effect": [f"qaly_{k}" for k in YEARS]},
    "cuts": YEARS,
}
COPULAS = ("gaussian", "clayton", "gumbel")
MARGINS = ("normal", "gamma", "lognormal")
TAU_METHODS = ("ipcw", "oakes", "complete-case")
LEVELS = (0.15, 0.3, 0.7)
# The paper's mean tau by censoring level, and its percentage of right choices among three copulas
# (its row 18 sums to 770; we read 531 as 261).
PAPER_TAU = {0.0: 0.6002, 0.15: 0.6011, 0.3: 0.6030, 0.7: 0.6089}
PAPER_CHOICES = {
    "gaussian": [92, 91, 5, 83, 86, 28, 95, 98, 52],
    "clayton": [100, 100, 100, 96, 98, 74, 100, 99, 52],
    "gumbel": [100, 98, 98, 75, 78, 93, 84, 83, 76],
}


def ipcw(trial: pd.DataFrame) -> dict[str, Any]:
    rows = {}
    for name, options in (("Simple", {}), ("Partitioned", PARTITION)):
        model = cea.CensoredCostRegression.from_formula(
            "cost + qaly ~ treat + z",
            trial,
            treatment="treat",
            time="time",
            event="event",
            horizon=5,
            **options,
        )
        rows |= {f"{name}, {key}": row for key, row in increment_rows(model.fit(), WTP).items()}
    return rows


def accruing(rng: np.random.Generator, n: int = 500) -> pd.DataFrame:
    """Lognormal totals with tau 0.4, accrued at each patient's own rate; half are cut short."""
    rho = np.sin(0.2 * np.pi)
    x, y = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], n).T
    cost, effect = np.exp(9 + 0.7 * x), np.exp(1 + 0.4 * y)
    death = effect / np.exp(-0.6 + 0.25 * (0.625 * y + np.sqrt(1 - 0.625**2) * rng.normal(size=n)))
    share = np.minimum(np.where(rng.random(n) < 0.2, np.inf, rng.exponential(5, n)) / death, 1)
    return pd.DataFrame(
        {"cost": cost * share, "qaly": effect * share, "time": death * share, "event": share == 1}
    )


def weighted_copula(data: pd.DataFrame) -> dict[str, Any]:
    families = {"cost_family": "lognormal", "effect_family": "lognormal", "copula": "gaussian"}
    results = cea.CopulaCEModel.from_formula(
        "cost + qaly ~ 1", data, time="time", event="event", horizon=100, **families
    ).fit()
    values = {**results.means().iloc[0], **results.dependence().iloc[0]}
    return {
        f"Weighted copula, {key}": {
            "estimate": values[key],
            "se": values[f"{key}_se"],
            "lower": values[key] - 1.96 * values[f"{key}_se"],
            "upper": values[key] + 1.96 * values[f"{key}_se"],
        }
        for key in ("cost", "effect", "tau")
    }


def coverages() -> Iterator[tuple[str, ...]]:
    generate = partial(cea.datasets.simulate_censored_trial, 500, censoring="heavy")
    known = true_increments(generate(rng=0).attrs["truth"], WTP)
    truth = {f"{name}, {key}": v for name in ("Simple", "Partitioned") for key, v in known.items()}
    yield from summary_rows(study(lambda rng: generate(rng=rng), ipcw, truth, 2000))
    known = {"cost": np.exp(9.245), "effect": np.exp(1.08), "tau": 0.4}
    truth = {f"Weighted copula, {key}": value for key, value in known.items()}
    yield from summary_rows(study(accruing, weighted_copula, truth, 2000))


def fontaine(copula: str, margin: str, level: float, rng: np.random.Generator) -> pd.DataFrame:
    return cea.datasets.simulate_fontaine(
        copula=copula, cost_family=margin, censoring=level, rng=rng
    )


def taus(data: pd.DataFrame) -> dict[str, float]:
    observed = {"effect": data.observed}
    return {
        method: cea.kendall_tau(data.cost, data.qaly, observed=observed, method=method)
        for method in TAU_METHODS
    }


def mean_taus() -> Iterator[tuple[str, ...]]:
    """Tau depends on ranks alone, so one cost margin stands for the paper's three."""
    seeds = itertools.count(1)
    for level, paper in PAPER_TAU.items():
        found = [
            study(partial(fontaine, copula, "gamma", level), taus, 0.6, 1000, next(seeds))
            for copula in COPULAS
        ]
        each = (", ".join(f"{own['mean'][m]:.3f}" for own in found) for m in TAU_METHODS)
        means, sds = np.array([own.loc["complete-case", ["mean", "sd"]] for own in found]).T
        variance = np.mean(sds**2) + means.var()
        yield f"{level:.0%}", *each, f"{means.mean():.4f} ({variance:.5f})", f"{paper:.4f}"


def chosen_rightly(copula: str, margin: str, data: pd.DataFrame) -> dict[str, bool]:
    table = cea.CopulaCEModel.select(
        "cost + qaly ~ 1",
        data,
        observed={"effect": "observed"},
        cost_families=MARGINS,
        effect_families=["normal"],
        copulas=COPULAS,
    ).table
    chosen = table[table.chosen].iloc[-1]
    return {"margin": chosen.cost_family == margin, "copula": chosen.copula == copula}


def choices() -> Iterator[tuple[str, ...]]:
    paper, seeds = itertools.chain(*PAPER_CHOICES.values()), itertools.count(1)
    for design in itertools.product(COPULAS, MARGINS):
        cells = []
        for level in LEVELS:
            generate, analyse = partial(fontaine, *design, level), partial(chosen_rightly, *design)
            found = study(generate, analyse, None, 100, next(seeds))
            cells.append((*counts(found), next(paper)))
        yield *design, *(", ".join(map(str, column)) for column in zip(*cells, strict=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cea.CEAWarning)
    parts = sys.argv[1:] or ["coverage", "tau", "selection"]
    if "coverage" in parts:
        print_table(SUMMARY_HEADER, coverages())
    if "tau" in parts:
        header = [
            "Censored",
            "IPCW",
            "Oakes",
            "Complete-case",
            "Complete-case pooled (variance)",
            "Paper",
        ]
        print_table(header, mean_taus())
    if "selection" in parts:
        print_table(
            ["Copula", "Cost", "Right margin", "Right copula", "Paper's right copula"], choices()
        )
