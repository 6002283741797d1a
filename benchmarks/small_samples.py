"""The small-sample method beside the default: coverage, length, test size and warnings.

Name "intervals" or "subgroups" on the command line for one table, and models for only their rows.
SAMPLES in the environment replaces the number of samples a row.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import print_table, study
from scipy import special

import cearegress as cea

WTP, COST, EFFECT = 20_000, 600.0, 0.05
METHODS = ("wald", "small-sample")
# Net benefit is minus the cost at no willingness to pay, and zero at the true ICER. Either method's
# set holds that ICER exactly when its interval there holds zero.
THRESHOLDS = {"cost": 0.0, "INB": WTP, "ICER": COST / EFFECT}


@dataclass(frozen=True)
class Design:
    """The costs' shape, each subgroup's treated and control patients, and their ratio of SDs."""

    costs: str
    arms: tuple[int, int]
    spread: float = 1.0
    groups: int = 1


def standard_errors(shape: str, normal: np.ndarray, treat: np.ndarray) -> np.ndarray:
    """Errors of mean zero, in units of the control's mean cost, that rise with ``normal``."""
    exponential = -special.log_ndtr(-normal)
    lognormal = np.exp(1.2 * normal - 0.72) - 1
    return {
        "normal": normal / 2,
        "gamma": exponential - 1,
        "half zeros": 2 * (exponential - np.log(2)).clip(0) - 1,
        "lognormal": lognormal,
        "lognormal, normal": np.where(treat, lognormal, 1.8 * normal),
    }[shape]


def trial(design: Design, rng: np.random.Generator, cluster_size: int = 1) -> pd.DataFrame:
    """Mean costs of 2,000 and 2,600, falling as effects rise. Subgroups modify nothing."""
    treat = np.tile(np.repeat([1, 0], design.arms), design.groups).repeat(cluster_size)
    n = len(treat)
    x, shared, own = rng.normal(size=(3, n))
    errors = standard_errors(design.costs, shared, treat)
    site = np.arange(n) // cluster_size
    if cluster_size > 1:  # a tenth of the variance lies between clusters, and has the same shape
        between = standard_errors(design.costs, rng.normal(size=n)[site], treat)
        errors = np.sqrt(0.9) * errors + np.sqrt(0.1) * between
        own = np.sqrt(0.9) * own + np.sqrt(0.1) * rng.normal(size=n)[site]
    mean, spread = 2000 + COST * treat, np.where(treat, design.spread, 1.0)
    return pd.DataFrame(
        {
            "treat": treat,
            "x": x,
            "site": site,
            "group": pd.Categorical(np.arange(n) * design.groups // n),
            "cost": mean + 2000 * spread * errors + 300 * x,
            "qaly": 0.6 + EFFECT * treat + 0.05 * x + 0.15 * (0.95 * own - 0.3 * shared),
        }
    )


def positive(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """For log links: costs proportional to their mean, which the covariate multiplies.

    One arm's errors are shrunk to set the ratio of spreads.
    """
    data = trial(design, rng)
    treat, n = data.treat.to_numpy(), len(data)
    ratio = 1 + standard_errors(design.costs, rng.normal(size=n), treat)
    wanted = design.spread * 2000 / (2000 + COST)
    shrink = np.where(treat, min(wanted, 1.0), 1 / max(wanted, 1.0))
    cost = (2000 + COST * treat) * np.exp(0.2 * data.x - 0.02) * (1 + shrink * (ratio - 1))
    return data.assign(cost=cost)


def formula(design: Design) -> str:
    return f"cost + qaly ~ treat{' * group' * (design.groups > 1)} + x"


def fitted(family: Any, design: Design, data: pd.DataFrame, **options: Any) -> Any:
    return family.from_formula(formula(design), data, treatment="treat", **options)


def sur(design: Design, rng: np.random.Generator) -> Any:
    return fitted(cea.SURRatioModel, design, trial(design, rng)).fit()


def glm(design: Design, rng: np.random.Generator) -> Any:
    return fitted(cea.GLMCEModel, design, positive(design, rng)).fit()


def copula(design: Design, rng: np.random.Generator) -> Any:
    return fitted(cea.CopulaCEModel, design, positive(design, rng)).fit()


def weighted(design: Design, rng: np.random.Generator) -> Any:
    data = trial(design, rng)
    data["weight"] = rng.lognormal(0, 0.5, len(data))
    return fitted(cea.SURRatioModel, design, data, weights="weight").fit()


def ipcw(design: Design, rng: np.random.Generator) -> Any:
    """The costly die sooner, and about a quarter of the patients are cut short."""
    data = trial(design, rng)
    death, lost = rng.exponential(np.where(data.cost > 2000, 1, 3)), rng.uniform(0, 3, len(data))
    data = data.assign(time=np.minimum(death, lost), event=death <= lost)
    follow_up = {"time": "time", "event": "event", "horizon": 1}
    return fitted(cea.CensoredCostRegression, design, data, **follow_up).fit()


def buckley_james(design: Design, rng: np.random.Generator) -> Any:
    data = trial(design, rng)
    cap = rng.normal(3500, 2000, len(data))
    data = data.assign(cost=np.minimum(data.cost, cap), whole=data.cost <= cap)
    model = fitted(cea.CensoredCostRegression, design, data, observed={"cost": "whole"})
    return model.fit("buckley-james", reps=100, rng=rng)


def clusters(design: Design, rng: np.random.Generator) -> Any:
    """The design's numbers are of clusters, which have ten patients each."""
    model = fitted(cea.SURRatioModel, design, trial(design, rng, 10))
    return model.fit(cov_type="cluster", cov_kwds={"groups": "site"})


def with_gaps(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """A fifth of each outcome is missing, more often at high x."""
    data = trial(design, rng)
    for name in ("cost", "qaly"):
        data[name] = data[name].mask(rng.random(len(data)) < special.expit(data.x / 2 - 1.4))
    return data


def pooled(design: Design, rng: np.random.Generator) -> Any:
    columns = ["cost", "qaly", "x", *["group"] * (design.groups > 1)]
    data = with_gaps(design, rng)
    tables = cea.impute(data, treatment="treat", columns=columns, m=5, cycles=5, rng=rng)
    return cea.pool(fitted(cea.SURRatioModel, design, table).fit() for table in tables)


def repeated(design: Design, rng: np.random.Generator) -> Any:
    """One visit after baseline, so that the QALY gains half of the utility's increment."""
    data = with_gaps(design, rng)
    data = data.assign(u0=0.6 + 0.1 * data.x, u1=2 * (data.qaly - 0.6) - 0.2)
    visits = {"utilities": ["u0", "u1"], "costs": ["cost"], "times": [0, 1]}
    terms = formula(design).removeprefix("cost + qaly ").removesuffix(" + x")
    model = cea.RepeatedMeasuresCEModel.from_formula(terms, data, treatment="treat", **visits)
    return model.fit()


CORE = (
    Design("gamma", (20, 20), 1.3),
    Design("gamma", (20, 80), 1.3),
    Design("lognormal", (20, 80), 1.3),
    Design("gamma", (50, 50), 3),
    Design("gamma", (200, 200), 1.3),
)
NORMAL = (Design("normal", (20, 20)), Design("normal", (20, 80), 1.5))
HARSH = (
    Design("half zeros", (20, 80), 1.3),
    Design("lognormal", (20, 20), 1.3),
    Design("lognormal", (80, 20), 1.3),
    Design("lognormal", (200, 200), 3),
)
LIMITS = (Design("lognormal", (50, 50), 3), Design("lognormal, normal", (20, 80)))
SOUND = (Design("normal", (50, 50)), Design("gamma", (50, 50), 1.3))
FEW_CLUSTERS = (
    Design("normal", (4, 4)),
    Design("gamma", (5, 5), 1.3),
    Design("gamma", (5, 20), 1.3),
    Design("lognormal", (5, 20), 1.3),
    Design("gamma", (20, 20), 1.3),
)
MANY = Design("gamma", (10, 10), 1.3, 12)
UNEQUAL = Design("gamma", (8, 30), 1.3, 3)
FOUR = Design("gamma", (15, 15), 1.3, 4)
TWO = Design("gamma", (20, 20), 1.3, 2)
NORMAL_GROUPS = (Design("normal", (10, 10), 1, 12), Design("normal", (8, 30), 1.5, 3))

Fitter = Callable[[Design, np.random.Generator], Any]
# Each model's fit, samples a row, and designs without and with subgroups.
MODELS: dict[str, tuple[Fitter, int, tuple[Design, ...], tuple[Design, ...]]] = {
    "SUR": (
        sur,
        2000,
        (Design("normal", (10, 10)), *NORMAL, *SOUND, *CORE, *HARSH, *LIMITS),
        (*NORMAL_GROUPS, MANY, UNEQUAL, FOUR, TWO),
    ),
    "GLM": (glm, 2000, (*CORE, *HARSH[:2]), (MANY, UNEQUAL, FOUR)),
    "IPCW": (ipcw, 2000, (*NORMAL, *CORE), (MANY, UNEQUAL, FOUR)),
    "Weighted": (weighted, 2000, (NORMAL[1], *CORE[:3]), (MANY, UNEQUAL)),
    "Clusters": (
        clusters,
        2000,
        FEW_CLUSTERS,
        (Design("normal", (4, 4), 1, 3), Design("gamma", (3, 3), 1.3, 6)),
    ),
    "Pooled": (pooled, 2000, (NORMAL[1], *CORE[:3], CORE[-1]), (FOUR, TWO)),
    "Repeated": (repeated, 2000, (NORMAL[0], *CORE[:2]), (FOUR,)),
    "Copula": (copula, 2000, CORE[:2], (FOUR,)),
    "Buckley-James": (buckley_james, 1000, NORMAL[:1], ()),
}


def warns(table: Callable[[], Any]) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cea.CoverageWarning)
        found = table()
    return found, any(item.category is cea.CoverageWarning for item in caught)


def interval_rows(fit: Fitter, design: Design, rng: np.random.Generator) -> dict[str, Any]:
    results, rows = fit(design, rng), {}
    for method in METHODS:
        table, rows[f"warned {method}"] = warns(partial(results.inb, THRESHOLDS.values(), method))
        for name, row in zip(THRESHOLDS, table.to_dict("records"), strict=True):
            rows[f"{name} {method}"] = row
    return rows


def subgroup_rows(fit: Fitter, design: Design, rng: np.random.Generator) -> dict[str, Any]:
    results, rows = fit(design, rng), {}
    for method in METHODS:
        test, rows[f"warned {method}"] = warns(
            partial(results.subgroup_test, "group", WTP, method=method)
        )
        rows[f"test {method}"] = test.pvalue < 0.05 if np.isfinite(test.pvalue) else np.nan
        rows[f"INB {method}"] = test.table.iloc[0]
    return rows


def run(name: str, design: Design, analyse: Any) -> pd.DataFrame:
    truths = {key: wtp * EFFECT - COST for key, wtp in THRESHOLDS.items()}
    truths |= {"warned": None, "test": None}
    fit, samples = MODELS[name][:2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cea.StudyWarning)  # the tables count the failures
        return study(
            lambda rng: rng,
            partial(analyse, fit, design),
            {f"{key} {method}": value for key, value in truths.items() for method in METHODS},
            int(os.environ.get("SAMPLES", samples)),
        )


def both(found: pd.Series, key: str, low: float, high: float = 100.0) -> str:
    """The default's figure, then the small-sample one, in bold if it misses its target."""
    default, own = (round(100 * found[f"{key} {method}"], 1) for method in METHODS)
    return f"{default:.1f} → " + (f"{own:.1f}" if low <= own <= high else f"**{own:.1f}**")


def described(name: str, design: Design) -> tuple[str, ...]:
    arms = "{} and {}".format(*design.arms)
    arms = f"{design.groups} of {arms}" if design.groups > 1 else arms
    return name, design.costs, arms, f"{design.spread:g}"


def ending(found: pd.DataFrame) -> tuple[str, ...]:
    return f"{found['mean']['warned wald']:.0%}", f"{found.failures['INB small-sample']:,}"


def intervals(names: list[str]) -> Iterator[tuple[str, ...]]:
    for name in names:
        for design in MODELS[name][2]:
            found = run(name, design, interval_rows)
            covered = (both(found.coverage, key, 93.5) for key in THRESHOLDS)
            length = found.length["cost small-sample"] / found.length["cost wald"]
            yield *described(name, design), *covered, f"{length:.2f}", *ending(found)


def subgroups(names: list[str]) -> Iterator[tuple[str, ...]]:
    for name in names:
        for design in MODELS[name][3]:
            found = run(name, design, subgroup_rows)
            figures = both(found["mean"], "test", 3, 6.5), both(found.coverage, "INB", 93.5)
            yield *described(name, design), *figures, *ending(found)


if __name__ == "__main__":
    chosen = [name for name in MODELS if name in sys.argv] or [*MODELS]
    parts = {"intervals", "subgroups"} & {*sys.argv} or {"intervals", "subgroups"}
    if "intervals" in parts:
        header = "Model, Costs, Arms, Spread, Cost, INB, ICER, Length, Warned, Failed"
        print_table(header.split(", "), intervals(chosen))
    if "subgroups" in parts:
        header = "Model, Costs, Subgroups, Spread, Test size, INB, Warned, Failed"
        print_table(header.split(", "), subgroups(chosen))
