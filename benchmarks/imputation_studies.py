"""Bias and coverage after imputation, in simulated trials with clusters and with deaths.

Name "clusters", "deaths" or "bootstrap" on the command line to run only that part.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import (
    SUMMARY_HEADER,
    increment_rows,
    print_machine,
    print_table,
    published_data,
    study,
    summary_rows,
    true_increments,
)
from scipy import special

import cearegress as cea

WTP, SAMPLES = 20_000, 1000
CHAIN = {"treatment": "arm", "m": 5, "cycles": 5}
MONTHS = (4, 8, 12)
TIMES = {f"u{t}": t for t in MONTHS} | {f"c{t}": (t - 4, t) for t in MONTHS}


def series(rng: np.random.Generator, n: int, visits: int, persistence: float) -> Any:
    """Unit-variance AR(1) series: a normal one for utilities, and a skewed one for costs."""
    a = rng.normal(size=(visits, n))
    b = -0.4 * a + np.sqrt(0.84) * (rng.gamma(0.5, size=(visits, n)) - 0.5) / np.sqrt(0.5)
    for t in range(1, visits):
        a[t] = persistence * a[t - 1] + np.sqrt(1 - persistence**2) * a[t]
        b[t] = 0.5 * b[t - 1] + np.sqrt(0.75) * b[t]
    return a, b


def cluster_trial(rng: np.random.Generator, clusters: int, icc: float) -> tuple[pd.DataFrame, int]:
    """Clusters of 20, of whom 29% and 42% have left by 6 and 12 months, and a seed to impute."""
    site = np.repeat(np.arange(clusters), 20)
    arm, (a, b) = site % 2, series(rng, len(site), 3, 0.5)
    u, v = rng.multivariate_normal([0, 0], [[1, -0.4], [-0.4, 1]], clusters)[site].T
    trial = pd.DataFrame({"site": site, "arm": arm, "u0": 0.6 + 0.2 * a[0]})
    gone, last = np.zeros(len(site), dtype=bool), trial["u0"].to_numpy()
    for t, (gain, logit) in enumerate([(0.06, -1.0), (0.08, -1.5)], start=1):
        gone |= rng.random(len(site)) < special.expit(logit - 3.5 * (last - 0.6))
        last = 0.6 + gain * arm + 0.2 * (np.sqrt(icc) * u + np.sqrt(1 - icc) * a[t])
        cost = 2000 + 200 * arm + 1500 * (np.sqrt(icc) * v + np.sqrt(1 - icc) * b[t])
        trial[f"u{6 * t}"], trial[f"c{6 * t}"] = np.where(gone, np.nan, [last, cost])
    return trial, int(rng.integers(2**32))


def two_level(sample: tuple[pd.DataFrame, int]) -> dict[str, Any]:
    trial, seed = sample
    fits = []
    for table in cea.impute(trial, columns=trial.columns, cluster="site", rng=seed, **CHAIN):
        # The design's normal utilities can pass 1, which qaly would refuse.
        totals = table.assign(
            cost=table.c6 + table.c12, qaly=(table.u0 + 2 * table.u6 + table.u12) / 4
        )
        model = cea.SURRatioModel.from_formula("cost + qaly ~ arm + u0", totals, treatment="arm")
        fits.append(model.fit(cov_type="cluster", cov_kwds={"groups": "site"}))
    return {"INB": cea.pool(fits).inb(WTP).iloc[0]}


def cluster_rows() -> Iterator[tuple[Any, ...]]:
    for clusters in (10, 30):
        for icc in (0.05, 0.2):
            generate = partial(cluster_trial, clusters=clusters, icc=icc)
            for _, *row in summary_rows(study(generate, two_level, 600, SAMPLES)):
                yield clusters, icc, *row


def mortal_trial(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """The sick die sooner, and more so in the control arm. Dying costs 3,000. No gaps."""
    arm, (a, b) = np.arange(n) % 2, series(rng, n, 4, 0.7)
    utility = np.minimum(0.6 + np.outer([0, 0.04, 0.06, 0.08], arm) + 0.15 * a, 1)
    trial, death = pd.DataFrame({"arm": arm, "u0": utility[0]}), np.full(n, np.inf)
    for t, month in enumerate(MONTHS, start=1):
        dies = np.isinf(death) & (rng.random(n) < special.expit(-2.5 - 0.5 * arm - a[t - 1]))
        death = np.where(dies, month - 4 * rng.random(n), death)
        lived = np.clip((death - month + 4) / 4, 0, 1)
        trial[f"u{month}"] = np.where(death > month, utility[t], 0)
        trial[f"c{month}"] = lived * (2000 + 200 * arm + 1000 * b[t]) + 3000 * dies
    return trial.assign(death=np.where(np.isinf(death), np.nan, death))


def with_gaps(rng: np.random.Generator) -> tuple[pd.DataFrame, int]:
    """200 patients an arm. The sick miss more visits, and everything after death is blank."""
    trial = mortal_trial(rng, 400)
    last = trial["u0"]
    for month in MONTHS:
        logit = -1.3 - (2 + 3 * trial["arm"]) * (last.fillna(0.6) - 0.6)
        missed = rng.random(len(trial)) < special.expit(logit)
        trial.loc[missed | (trial["death"] < month), f"u{month}"] = np.nan
        trial.loc[missed | (trial["death"] < month - 4), f"c{month}"] = np.nan
        last = trial[f"u{month}"]
    return trial, int(rng.integers(2**32))


def fit_totals(table: pd.DataFrame) -> Any:
    visits = ["u0", "u4", "u8", "u12"]
    totals = table.assign(
        cost=table.c4 + table.c8 + table.c12,
        qaly=cea.qaly(table, visits, [0, *MONTHS], death="death", time_unit="months"),
    )
    return cea.SURRatioModel.from_formula("cost + qaly ~ arm + u0", totals, treatment="arm").fit()


def with_deaths(sample: tuple[pd.DataFrame, int]) -> dict[str, Any]:
    trial, seed = sample
    tables = cea.impute(trial, columns=trial.columns, death="death", times=TIMES, rng=seed, **CHAIN)
    return increment_rows(cea.pool(map(fit_totals, tables)), WTP)


def death_truth() -> dict[str, float]:
    """The increments among ten million patients with nothing missing."""
    rng = np.random.default_rng(0)
    parts = [fit_totals(mortal_trial(rng, 250_000)).increments().iloc[0] for _ in range(40)]
    return true_increments({k: np.mean([p[k] for p in parts]) for k in ("cost", "effect")}, WTP)


def widths() -> Iterator[tuple[str, ...]]:
    """Rubin's and the percentile interval for net benefit in the PBS trial, with 23 clusters."""
    visits = published_data("pbs_long")
    wide = visits.pivot(index="id", columns="time", values=["e", "c"])
    wide.columns = [f"{name}{time}" for name, time in wide.columns]
    data = wide.join(visits.groupby("id")[["trt", "site", "age"]].first())

    def analyse(table: pd.DataFrame) -> Any:
        qaly = cea.qaly(table, ["e1", "e2", "e3"], [0, 0.5, 1])
        totals = table.assign(cost=table.c2 + table.c3, qaly=qaly)
        model = cea.SURRatioModel.from_formula(
            "cost + qaly ~ trt + e1", totals, treatment="trt", control=1
        )
        return model.fit(cov_type="cluster", cov_kwds={"groups": "site"})

    pooled = cea.bootstrap_imputed(
        data, analyse, treatment="trt", columns=data.columns, cluster="site", m=200, rng=1
    )
    for method in ("wald", "percentile"):
        row = pooled.inb(WTP, method).iloc[0]
        yield (
            method,
            *(f"{x:,.0f}" for x in (row.estimate, row.lower, row.upper, row.upper - row.lower)),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cea.CEAWarning)
    chosen = sys.argv[1:] or ["clusters", "deaths", "bootstrap"]
    print_machine()
    if "clusters" in chosen:
        print("Two-level imputation: net benefit, whose true value is 600\n")
        print_table(("Clusters", "ICC", *SUMMARY_HEADER[1:]), cluster_rows())
    if "deaths" in chosen:
        truth = death_truth()
        print("Deaths: true increments", ", ".join(f"{k} {v:.4g}" for k, v in truth.items()), "\n")
        print_table(SUMMARY_HEADER, summary_rows(study(with_gaps, with_deaths, truth, SAMPLES)))
    if "bootstrap" in chosen:
        print_table(("Method", "INB", "Lower", "Upper", "Width"), widths())
