"""Coverage of every model's default intervals, and the size of its subgroup test.

Name models on the command line to run only those. small_samples.py has the smaller designs.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import increment_rows, print_table, study, true_increments
from scipy import special

import cearegress as cea
from cearegress.distributions.copulas import COPULAS
from cearegress.models.multicentre.partitions import draw_hierarchical

SAMPLES, SIZES, WTP = 2000, (50, 200, 1000), 20_000
FORMULA = "cost + qaly ~ treat * male + x"
STRESSES = ("gamma", "lognormal", "zero-heavy", "unequal arms", "no effect")


def truth(scenario: str) -> dict[str, float]:
    cost, effect = 600.0, 0.002 if scenario == "no effect" else 0.05
    return true_increments({"cost": cost, "effect": effect}, WTP) | {
        "ICER": cost / effect,
        "test": 0.05,
    }


def arm_sizes(scenario: str, per_arm: int) -> tuple[int, int]:
    treated = 2 * per_arm // 5 if scenario.startswith("unequal") else per_arm
    return treated, 2 * per_arm - treated


def trial(scenario: str, per_arm: int, rng: np.random.Generator) -> pd.DataFrame:
    """Mean costs of 2,000 and 2,600, falling as effects rise; sex modifies nothing."""
    n = 2 * per_arm
    treat = (np.arange(n) < arm_sizes(scenario, per_arm)[0]) * 1
    x, (shared, own) = rng.normal(size=n), rng.normal(size=(2, n))
    mean, error = 2000 + 600 * treat, -0.3 * shared + np.sqrt(1 - 0.09) * own
    factor = np.exp(0.2 * x - 0.02)
    if scenario in ("normal", "capped", "centres", "missing"):
        cost = mean + 400 * x + 1000 * shared * (1 + 0.5 * treat * (scenario != "capped"))
    elif scenario == "lognormal":  # a coefficient of variation of 1.8
        cost = mean * factor * np.exp(1.2 * shared - 0.72)
    elif scenario == "zero-heavy":  # half are zero
        cost = mean * factor * 2 * (-special.log_ndtr(-shared) - np.log(2)).clip(0)
    elif scenario == "copula":
        u, v = COPULAS["frank"].sample(n, [np.array(-2.0)], rng)
        cost, error = mean * factor * np.logaddexp(0, u), special.ndtri(special.expit(v))
    else:
        cost = mean * factor * -special.log_ndtr(-shared)
    qaly = 0.6 + truth(scenario)["effect"] * treat + 0.05 * x + 0.15 * error
    return pd.DataFrame(
        {"treat": treat, "male": np.arange(n) % 2, "x": x, "cost": cost, "qaly": qaly}
    )


def with_follow_up(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The costly die sooner, and about a quarter of the patients are cut short."""
    death = rng.exponential(np.where(data.cost > 2000, 1.0, 3.0))
    lost = rng.uniform(0, 3, len(data))
    return data.assign(time=np.minimum(death, lost), event=death <= lost)


def plain(
    family: Any, data: pd.DataFrame, rng: np.random.Generator, settings: Any = None, **options: Any
) -> Any:
    return family.from_formula(FORMULA, data, treatment="treat", **options).fit(**settings or {})


def ipcw(data: pd.DataFrame, rng: np.random.Generator) -> Any:
    options = {"time": "time", "event": "event", "horizon": 1}
    return cea.CensoredCostRegression.from_formula(
        FORMULA, with_follow_up(data, rng), treatment="treat", **options
    ).fit()


def buckley_james(data: pd.DataFrame, rng: np.random.Generator) -> Any:
    cap = rng.normal(3500, 2000, len(data))
    data = data.assign(cost=np.minimum(data.cost, cap), whole=data.cost <= cap)
    model = cea.CensoredCostRegression.from_formula(
        FORMULA, data, treatment="treat", observed={"cost": "whole"}
    )
    return model.fit("buckley-james", reps=100, rng=rng)


def bayesian(data: pd.DataFrame, rng: np.random.Generator) -> Any:
    return cea.BayesianCEModel.from_formula(FORMULA, data, treatment="treat").fit(1000, rng=rng)


def centres(data: pd.DataFrame, rng: np.random.Generator) -> Any:
    """Five centres whose clusters and differences are drawn from the model's prior."""
    site = np.arange(len(data)) // 2 % 5
    cluster = draw_hierarchical(5, 1, rng)[0]
    rho, sd = rng.uniform(-1, 1), np.abs(rng.normal(size=2)) * [0.5 * 1275, 0.5 * 0.15]
    shifts = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 5) * sd * (cluster.max() > 0)
    data[["cost", "qaly"]] += shifts[cluster[site]] * data[["treat"]].to_numpy()
    model = cea.MultiCentreCEModel.from_formula(
        FORMULA, data.assign(site=site), treatment="treat", centre="site"
    )
    return model.fit(draws=1000, rng=rng)


def pooled(data: pd.DataFrame, rng: np.random.Generator) -> Any:
    for name in ("cost", "qaly"):
        data[name] = data[name].mask(rng.random(len(data)) < special.expit(data.x / 2 - 1.4))
    tables = cea.impute(
        data, treatment="treat", columns=["cost", "qaly", "male", "x"], m=5, cycles=5, rng=rng
    )
    return cea.pool(plain(cea.SURRatioModel, table, rng) for table in tables)


MODELS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "SUR": (partial(plain, cea.SURRatioModel), STRESSES),
    "GLM": (partial(plain, cea.GLMCEModel), STRESSES),
    "IPCW": (ipcw, STRESSES),
    "Copula": (partial(plain, cea.CopulaCEModel), ("copula",)),
    "Bayesian": (bayesian, ("normal",)),
    "Centres": (centres, ("centres",)),
    "Pooled": (pooled, ("missing",)),
    "Buckley-James": (buckley_james, ("capped",)),
}


def analyse(fit: Callable[..., Any], generated: tuple[pd.DataFrame, np.random.Generator]) -> Any:
    results = fit(*generated)
    test = results.subgroup_test("male", WTP).pvalue < 0.05
    return increment_rows(results, WTP) | {"ICER": results.icer(), "test": test}


def cells(names: list[str]) -> Iterator[tuple[str, ...]]:
    for name in names:
        fit, scenarios = MODELS[name]
        for scenario in scenarios:
            for size in SIZES:
                found = study(
                    lambda rng, s=scenario, n=size: (trial(s, n, rng), rng),
                    partial(analyse, fit),
                    truth(scenario),
                    SAMPLES,
                )
                low, high = (92.5, 100) if size == SIZES[0] else (93.5, 96.5)
                covered = 100 * found.coverage[["cost", "effect", "INB", "ICER"]]
                shown = (
                    f"{x:.1f}" if low <= round(x, 1) <= high else f"**{x:.1f}**" for x in covered
                )
                size_of_test = f"{100 * found['mean']['test']:.1f}"
                yield name, scenario, f"{size:,}", *shown, size_of_test, str(found.failures["INB"])


if __name__ == "__main__":
    header = "Model, Data, Per arm, Cost, Effect, INB, ICER, Test size, Failed"
    print_table(
        header.split(", "), cells([name for name in MODELS if name in sys.argv] or [*MODELS])
    )
