"""Partitioned IPCW beside bare weighted least squares, and Buckley-James beside R's rms."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from measure import peak_megabytes, print_machine, print_table, r_seconds, seconds

import cearegress as cea

CUTS = np.arange(1, 11) / 2
PERIODS = {key: [f"{key}_half_{k}" for k in range(10)] for key in ("cost", "effect")}


def simulate(n: int) -> pd.DataFrame:
    """The simulated five-year trial, with each year split into two periods."""
    trial = cea.datasets.simulate_censored_trial(n, censoring="heavy", rng=1)
    halves = {
        PERIODS[key][k]: trial[f"{name}_{k // 2 + 1}"] / 2
        for key, name in (("cost", "cost"), ("effect", "qaly"))
        for k in range(10)
    }
    return trial[["treat", "z", "time", "event"]].assign(**halves)


def partitioned(trial: pd.DataFrame) -> Any:
    return cea.CensoredCostRegression.from_formula(
        "cost + qaly ~ treat + z",
        trial,
        treatment="treat",
        time="time",
        event="event",
        periods=PERIODS,
        cuts=CUTS,
    ).fit()


def bare_fits(columns: list[np.ndarray], design: np.ndarray, weights: np.ndarray) -> None:
    for y in columns:
        sm.WLS(y, design, weights=weights).fit(cov_type="HC0").cov_params()


def ipcw() -> Iterator[tuple[str, ...]]:
    small, large = simulate(100_000), simulate(1_000_000)
    columns = [small[name].to_numpy() for names in PERIODS.values() for name in names]
    peer = partial(
        bare_fits,
        columns,
        sm.add_constant(small[["treat", "z"]].to_numpy()),
        1.0 + small.event.to_numpy(),
    )
    ours, bare, bigger = seconds(
        partial(partitioned, small), peer, partial(partitioned, large), repeats=3
    )
    yield (
        "IPCW at 100,000 patients, over 20 WLS fits",
        f"{ours:.2f} s",
        f"{bare:.2f} s",
        f"{ours / bare:.2f}",
        "1.5",
    )
    yield (
        "1,000,000 patients, over 100,000",
        f"{bigger:.2f} s",
        f"{ours:.2f} s",
        f"{bigger / ours:.1f}",
        "15",
    )
    less, more = (peak_megabytes(partial(partitioned, data)) for data in (small, large))
    yield "The same, peak memory", f"{more:,.0f} MB", f"{less:,.0f} MB", f"{more / less:.1f}", "12"


def imputing(data: pd.DataFrame) -> Any:
    model = cea.CensoredCostRegression.from_formula(
        "cost + y ~ treat + z", data, treatment="treat", observed={"effect": "seen"}
    )
    return model.fit("buckley-james", cov_type="classical")


def buckley_james() -> Iterator[tuple[str, ...]]:
    for n in (1_000, 10_000):
        rng = np.random.default_rng(n)
        z, error, cost, cut = rng.normal(size=(4, n))
        treat = np.arange(n) % 2
        y, cut = 21 + 0.5 * treat + 0.5 * z + error, 21.5 + 2 * cut
        data = pd.DataFrame(
            {"treat": treat, "z": z, "cost": cost, "y": np.minimum(y, cut), "seen": (y <= cut) * 1}
        )
        control = "control = list(eps = 1e-8, iter.max = 200)"
        job = f"bj(Surv(y, seen) ~ treat + z, data, link = 'identity', {control})"
        if (peer := r_seconds("rms", "library(survival)", job, data)) is None:
            return
        (ours,) = seconds(partial(imputing, data), repeats=3)
        yield f"{n:,}", f"{ours:.3f} s", f"{peer:.3f} s", f"{peer / ours:.1f}"


if __name__ == "__main__":
    print_machine("statsmodels")
    print_table(["Comparison", "First", "Second", "Ratio", "At most"], ipcw())
    print_table(["Buckley-James, patients", "cearegress", "rms::bj", "Ratio"], buckley_james())
