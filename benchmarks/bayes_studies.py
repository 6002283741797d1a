"""Recovery of clusters of centres, calibration of the Bayesian model, and the cost of centres."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import counts, coverage, increment_rows, print_table, seconds, study
from scipy import stats

import cearegress as cea

SAMPLES = 400
SBC_SAMPLES = 1000


def trial(shifts: np.ndarray, rng: np.random.Generator, per_arm: int = 100) -> pd.DataFrame:
    """Centres whose increments are ``shifts`` (centres, 2), in patients' SDs."""
    site, treat = np.divmod(np.arange(2 * per_arm * len(shifts)) // per_arm, 2)
    outcomes = treat[:, None] * shifts[site] + rng.normal(size=(len(site), 2))
    return pd.DataFrame(
        {"site": site, "treat": treat, "cost": outcomes[:, 0], "qaly": outcomes[:, 1]}
    )


def fit(data: pd.DataFrame, **settings: Any) -> Any:
    model = cea.MultiCentreCEModel.from_formula(
        "cost + qaly ~ treat", data, treatment="treat", centre="site"
    )
    return model.fit(rng=1, **settings)


def recovery() -> Iterator[tuple[str, str]]:
    def recovered(truth: tuple[Any, ...], data: pd.DataFrame) -> dict[str, bool]:
        return {"recovered": fit(data, draws=100).partitions().partition[0] == truth}

    apart = ((0, 1, 2), (3, 4, 5))
    for name, gap, truth in (
        ("All agree", 0, (tuple(range(6)),)),
        ("Two groups, 1 SD apart", 1, apart),
        ("Two groups, 0.5 SD apart", 0.5, apart),
    ):
        shifts = gap * np.repeat([[0, 0], [1, 1]], 3, axis=0)
        found = study(partial(trial, shifts), partial(recovered, truth), 1, SAMPLES)
        yield f"{name}: true partition is the most probable", f"{found['mean'].item():.1%}"

    def analyse(data: pd.DataFrame) -> dict[str, Any]:
        kinds = {"averaged over partitions": True, "without clustering": False}
        return {name: fit(data, clustering=on, draws=2000).inb(1) for name, on in kinds.items()}

    found = study(lambda rng: trial(rng.normal(0, 0.3, (6, 2)), rng), analyse, 0, SAMPLES)
    for name, row in found.iterrows():
        yield f"Heterogeneity of 0.3 SD: INB covers, {name}", coverage(row)


def skewed_centres() -> Iterator[tuple[str, ...]]:
    """Every centre has the same true cost increment, 2,000, and lognormal costs."""

    def generate(sizes: list[int], rng: np.random.Generator) -> pd.DataFrame:
        site = np.repeat(np.arange(len(sizes)), sizes)
        treat, noise = np.arange(len(site)) % 2, rng.normal(size=(2, len(site)))
        cost = 2000 * (1 + treat) * np.exp(1.2 * noise[0] - 0.72)
        return pd.DataFrame({"site": site, "treat": treat, "cost": cost, "qaly": noise[1]})

    def analyse(clustering: bool, data: pd.DataFrame) -> dict[str, Any]:
        fits = {
            v: fit(data, clustering=clustering, variances=v, draws=500) for v in ("auto", "centre")
        }
        rows = {name: increment_rows(results, 0)["cost"] for name, results in fits.items()}
        # The raw difference is unbiased, so subtracting it removes most of the Monte Carlo error.
        raw = data.groupby("treat").cost.mean().diff()[1]
        return rows | {f"{name} gap": row["estimate"] - raw for name, row in rows.items()}

    for name, sizes, clustering in (
        ("6, of 60 to 380 patients", [60, 100, 160, 200, 300, 380], True),
        ("30, of 20 to 140, without clustering", [20] * 12 + [60] * 12 + [140] * 6, False),
    ):
        found = study(partial(generate, sizes), partial(analyse, clustering), 2000, SAMPLES)
        for variances in ("auto", "centre"):
            gap = found.loc[f"{variances} gap"]
            bias = f"{gap['mean'] / 20:.1f}% ({gap.bias_mcse / 20:.1f})"
            yield name, variances, bias, coverage(found.loc[variances])


def ranks(right: str, dependence: str, rng: np.random.Generator) -> np.ndarray:
    """Where parameters drawn from a proper prior fall among 99 thinned posterior draws."""
    slopes = {"cost_x": (0, 1), "effect_x": (0, 1)} if "x" in right else {}
    prior = cea.ConjugatePrior(mean=(0, 0), n=2, sd=(1, 1), df=6, coefficients=slopes)
    data = pd.DataFrame({"treat": np.arange(16) % 2, "x": np.linspace(-1, 1, 16)})
    if dependence == "bivariate":
        sigmas = stats.invwishart(6, 6 * np.eye(2)).rvs(2, random_state=rng)
    else:
        sigmas = np.eye(2) * 6 / rng.chisquare(6, (2, 2, 1))
    means = np.array([rng.multivariate_normal([0, 0], sigma / 2) for sigma in sigmas])
    slope = rng.normal(size=2) * bool(slopes)
    errors = [rng.multivariate_normal([0, 0], sigmas[arm]) for arm in data.treat]
    data[["cost", "qaly"]] = means[data.treat] + np.outer(data.x, slope) + errors
    results = cea.BayesianCEModel.from_formula(
        f"cost + qaly ~ {right}", data, treatment="treat", dependence=dependence, prior=prior
    ).fit(1000, rng=rng)
    drawn = results.draws()[["cost", "effect"]].to_numpy().reshape(-1, 2, 2)[:990:10]
    new = results.predictive(990, at={"x": 0.0}, rng=rng).effect.to_numpy()[1::20]
    patient = rng.normal(means[1, 1], np.sqrt(sigmas[1, 1, 1]))
    net = np.diff(drawn, axis=1)[:, 0] @ [-1, 1] < (means[1] - means[0]) @ [-1, 1]
    return np.array([(drawn[:, 0, 0] < means[0, 0]).sum(), net.sum(), (new < patient).sum()])


def deciles(found: np.ndarray) -> dict[tuple[int, int], bool]:
    return {
        (i, decile): rank // 10 == decile for i, rank in enumerate(found) for decile in range(10)
    }


def calibration() -> Iterator[tuple[str, ...]]:
    for sampler, right in (("Exact", "treat"), ("Gibbs", "treat + x")):
        for dependence in ("bivariate", "independent"):
            found = study(partial(ranks, right, dependence), deciles, 0.1, SBC_SAMPLES)
            tests = stats.chisquare(counts(found).unstack(), axis=1).pvalue
            yield sampler, dependence, *(f"{p:.2f}" for p in tests)


def scaling() -> Iterator[tuple[str, ...]]:
    rng = np.random.default_rng(1)
    few, many = (trial(rng.normal(0, 0.3, (count, 2)), rng, 25) for count in (10, 50))
    small, large = seconds(partial(fit, few), partial(fit, many), repeats=2)
    yield f"{small:.1f} s", f"{large:.1f} s", f"{large / small:.1f}", "at most 15"


if __name__ == "__main__":
    warnings.simplefilter("ignore", cea.CEAWarning)
    print_table(["10 centres, 10,000 draws", "50 centres", "Ratio", "Target"], scaling())
    print_table(["Six centres, 100 patients an arm", "Result"], recovery())
    print_table(["Centres", "variances", "Bias (MC error)", "Coverage (tails)"], skewed_centres())
    header = ["Sampler", "Errors", "Uniform ranks, p: a mean", "INB", "A new patient"]
    print_table(header, calibration())
