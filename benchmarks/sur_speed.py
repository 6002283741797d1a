"""SURRatioModel beside linearmodels' SUR: time and peak memory, on simulated data."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.system import SUR
from measure import peak_megabytes, print_machine, print_table, seconds

import cearegress as cea

# Ten covariates each, but not the same ten, so that GLS has real work to do.
COLUMNS = {
    "cost": ["treat", *(f"x{i}" for i in range(10))],
    "effect": ["treat", *(f"x{i}" for i in range(2, 12))],
}
FORMULAS = {key: f"{key} ~ 1 + {' + '.join(names)}" for key, names in COLUMNS.items()}
REPLICATES = 5_000
PEER_REFITS = 250


def simulate(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(rows)
    data = pd.DataFrame(rng.normal(size=(rows, 12)), columns=[f"x{i}" for i in range(12)])
    data["treat"] = rng.integers(2, size=rows)
    shared = rng.normal(size=rows)
    data["cost"] = 5000 + 800 * data.treat + 300 * data.x0 + 1000 * np.exp(shared / 2)
    data["effect"] = 0.05 * data.treat + 0.02 * data.x11 + rng.normal(0.6 - 0.05 * shared, 0.1)
    return data


def ours(data: pd.DataFrame) -> Any:
    return cea.SURRatioModel.from_formula(FORMULAS, data, treatment="treat").fit()


def peer(data: pd.DataFrame) -> Any:
    results = SUR.from_formula(FORMULAS, data).fit(method="gls", cov_type="robust")
    return results.params, results.cov


def peer_refits(data: pd.DataFrame) -> None:
    rng = np.random.default_rng(0)
    arrays = {
        key: (data[key].to_numpy(), np.column_stack([np.ones(len(data)), data[names]]))
        for key, names in COLUMNS.items()
    }
    for _ in range(PEER_REFITS):
        rows = rng.integers(len(data), size=len(data))
        equations = {key: (y[rows], x[rows]) for key, (y, x) in arrays.items()}
        SUR(equations).fit(method="gls", cov_type="unadjusted")


def comparisons() -> Iterator[tuple[str, ...]]:
    small, large = simulate(500), simulate(1_000_000)
    np.testing.assert_allclose(ours(small).params, peer(small)[0], rtol=1e-7)

    mine, theirs = seconds(partial(ours, large), partial(peer, large), repeats=3)
    yield "Fit, 1,000,000 rows", f"{mine:.2f} s", f"{theirs:.2f} s", f"{theirs / mine:.1f}", "5"
    mine, theirs = peak_megabytes(partial(ours, large)), peak_megabytes(partial(peer, large))
    yield (
        "Peak memory of that fit",
        f"{mine:,.0f} MB",
        f"{theirs:,.0f} MB",
        f"{theirs / mine:.1f}",
        "2",
    )
    mine, theirs = (
        1e3 * t for t in seconds(partial(ours, small), partial(peer, small), repeats=30)
    )
    yield "Fit, 500 rows", f"{mine:.1f} ms", f"{theirs:.1f} ms", f"{theirs / mine:.1f}", "0.67"

    bootstrap = partial(ours(small).bootstrap, REPLICATES, rng=1, progress=False)
    mine, theirs = seconds(bootstrap, partial(peer_refits, small), repeats=5)
    theirs *= REPLICATES / PEER_REFITS
    yield (
        "5,000 replicates, 500 rows",
        f"{mine:.3f} s",
        f"{theirs:.1f} s",
        f"{theirs / mine:.0f}",
        "100",
    )


def growth() -> Iterator[tuple[str, ...]]:
    for rows in (40_000, 200_000, 1_000_000, 5_000_000):
        data = simulate(rows)

        def job(data: pd.DataFrame = data) -> None:
            ours(data).inb(25_000)

        (time,), memory = seconds(job, repeats=3), peak_megabytes(job)
        yield (
            f"{rows:,}",
            f"{time:.3f}",
            f"{1e6 * time / rows:.2f}",
            f"{memory:,.0f}",
            f"{1e6 * memory / rows:.0f}",
        )


if __name__ == "__main__":
    print_machine("linearmodels")
    print_table(["Job", "cearegress", "linearmodels", "Ratio", "Target"], comparisons())
    print_table(
        ["Rows (fit and INB)", "Seconds", "µs per row", "Peak MB", "Bytes per row"], growth()
    )
