"""Ten million rows against one million, and two workers against one."""

import warnings
from collections.abc import Iterator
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
REFITS = 10_240


def analysis(trial: pd.DataFrame) -> None:
    model = cea.SURRatioModel.from_formula(FORMULAS, trial, treatment="arm", control="usual care")
    results = model.fit()
    results.inb(25_000)
    results.inb(25_000, by="sex")
    results.subgroup_test("sex", 25_000)


def rows() -> Iterator[tuple[str, ...]]:
    jobs = [partial(analysis, cea.datasets.simulate_trial(n, rng=1)) for n in (10**6, 10**7)]
    small, large = seconds(*jobs, repeats=2)
    yield "Time", f"{small:.2f} s", f"{large:.1f} s", f"{large / small:.1f}"
    small, large = map(peak_megabytes, jobs)
    yield "Peak memory", f"{small:,.0f} MB", f"{large:,.0f} MB", f"{large / small:.1f}"


def bootstrap(results: Any, backend: str, n_jobs: int) -> None:
    with joblib.parallel_config(backend=backend):
        results.bootstrap(REFITS, rng=1, n_jobs=n_jobs, progress=False)


def arithmetic() -> None:
    values = np.linspace(1, 2, 50_000)
    for _ in range(1500):
        np.exp(np.log(values, out=values), out=values)


def bare(n_jobs: int) -> None:
    """Work that shares nothing, to show what the machine's second core can give."""
    joblib.Parallel(n_jobs)(joblib.delayed(arithmetic)() for _ in range(8))


def workers() -> Iterator[tuple[str, ...]]:
    families = {"cost_family": "gengamma", "effect_family": "gengamma"}
    data = cea.datasets.simulate_chen(200, rng=1)
    job = partial(
        bootstrap, cea.CopulaCEModel.from_formula("cost + time ~ 1", data, **families).fit()
    )
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    # Dask's default makes every temporary array a page fault.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        backends = {"Processes (the default)": "loky", "Dask": "dask", "Threads": "threading"}
        two = [partial(job, name, 2) for name in backends.values()]
        one, *times = seconds(partial(job, "threading", 1), *two, repeats=5)
    for name, time in zip(backends, times, strict=True):
        yield name, f"{one:.2f} s", f"{time:.2f} s", f"{one / time:.2f}"
    one, time = seconds(partial(bare, 1), partial(bare, 2), repeats=3)
    yield "Bare NumPy in processes", f"{one:.2f} s", f"{time:.2f} s", f"{one / time:.2f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", cea.CEAWarning)
    print_machine("joblib", "distributed")
    print_table(["Adjusted fit, INB, subgroups", "1,000,000 rows", "10,000,000", "Ratio"], rows())
    print_table([f"{REFITS:,} copula refits", "One worker", "Two", "Ratio"], workers())
