"""Ten million rows against one million, and two workers against one.

With "rows" on the command line, only the first is run.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import joblib
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from measure import peak_megabytes, print_machine, print_table, seconds

import cearegress as cea

FORMULAS = {"cost": "cost ~ arm * sex + age", "effect": "qaly ~ arm * sex + baseline_utility"}
REFITS, PAIRS = 10_240, 11


def analysis(trial: pd.DataFrame) -> None:
    model = cea.SURRatioModel.from_formula(FORMULAS, trial, treatment="arm", control="usual care")
    results = model.fit()
    results.inb(25_000)
    results.inb(25_000, by="sex")
    results.subgroup_test("sex", 25_000)


def rows() -> Iterator[tuple[str, ...]]:
    jobs = [partial(analysis, cea.datasets.simulate_trial(n, rng=1)) for n in (10**6, 10**7)]
    small, large = seconds(*jobs, repeats=5)
    yield "Time", f"{small:.2f} s", f"{large:.1f} s", f"{large / small:.1f}"
    small, large = map(peak_megabytes, jobs)
    yield "Peak memory", f"{small:,.0f} MB", f"{large:,.0f} MB", f"{large / small:.1f}"


def bootstrap(results: Any, backend: str, n_jobs: int) -> None:
    with joblib.parallel_config(backend=backend):
        results.bootstrap(REFITS, rng=1, n_jobs=n_jobs, progress=False)


def independent(results: Any) -> None:
    """Two half-size bootstraps that share nothing: the most that the second core can give."""
    half = joblib.delayed(partial(results.bootstrap, REFITS // 2, progress=False))
    joblib.Parallel(2)(half(rng=seed) for seed in (1, 2))


def speed_up(name: str, one: Callable[[], None], two: Callable[[], None]) -> tuple[str, ...]:
    """The ratios of back-to-back runs, since a shared machine's speed drifts."""
    two()  # starts the workers
    times = np.array([seconds(one, two, repeats=1) for _ in range(PAIRS)])
    ratios = times[:, 0] / times[:, 1]
    medians = (f"{time:.2f} s" for time in np.median(times, axis=0))
    return name, *medians, f"{np.median(ratios):.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}"


def workers() -> Iterator[tuple[str, ...]]:
    families = {"cost_family": "gengamma", "effect_family": "gengamma"}
    data = cea.datasets.simulate_chen(200, rng=1)
    results = cea.CopulaCEModel.from_formula("cost + time ~ 1", data, **families).fit()
    job = partial(bootstrap, results)
    one = partial(job, "sequential", 1)
    yield speed_up("Processes (the default)", one, partial(job, "loky", 2))
    yield speed_up("Two separate bootstraps", one, partial(independent, results))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    # Dask's default makes every temporary array a page fault.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        yield speed_up("Dask", one, partial(job, "dask", 2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", cea.CEAWarning)
    print_machine("joblib", "distributed")
    print_table(["Adjusted fit, INB, subgroups", "1,000,000 rows", "10,000,000", "Ratio"], rows())
    if "rows" not in sys.argv:
        print_table(
            [f"{REFITS:,} copula refits", "One worker", "Two", "Median ratio", "Range"], workers()
        )
