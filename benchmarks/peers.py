"""Claims-sized jobs beside the fastest Python tools, whose estimates must equal ours.

Name jobs on the command line to run only those: sur, glm, clusters, absorb, reading.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import glum
import numpy as np
import pandas as pd
import pyfixest
from measure import peak_resident_megabytes, print_machine, print_table, seconds
from numpy.testing import assert_allclose

import cearegress as cea

COVARIATES = [f"x{i}" for i in range(10)]
FORMULA = f"cost + qaly ~ arm + {' + '.join(COVARIATES)}"
Row = tuple[str, ...]


def claims(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, 10)), columns=COVARIATES)
    risk, site = data.sum(axis=1) / 5, rng.integers(500, size=rows)
    level, arm = rng.normal(size=500)[site], rng.integers(2, size=rows)
    cost = rng.gamma(2, 1000 * np.exp(0.3 * risk + 0.2 * arm + 0.1 * level))
    qaly = rng.normal(0.7 + 0.05 * arm - 0.05 * risk + 0.02 * level, 0.15)
    return data.assign(arm=arm, site=site, cost=cost, qaly=qaly)


def compared(name: str, bar: float, ours: Callable[[], Any], peer: Callable[[], Any]) -> Row:
    """Both jobs have already been run once, and so are warm."""
    own, other = seconds(ours, peer, repeats=5)
    ratio = f"{other / own:.2f}" if other / own >= bar else f"**{other / own:.2f}**"
    memory = (f"{peak_resident_megabytes(job):,.0f}" for job in (ours, peer))
    return (
        name,
        f"{own:.2f} s",
        f"{other:.2f} s",
        ratio,
        f"{bar:g}" if bar else "",
        " and ".join(memory),
    )


def least_squares(
    name: str, bar: float, rows: int, fitting: Any, vcov: Any, absorb: Any = None
) -> Row:
    data = claims(rows)

    def ours() -> Any:
        model = cea.SURRatioModel.from_formula(FORMULA, data, treatment="arm", absorb=absorb)
        return model.fit(**fitting).inb(20_000)

    def peer() -> Any:
        fits = pyfixest.feols(FORMULA + (f" | {absorb}" if absorb else ""), data, vcov=vcov)
        cost, effect = (fit.coef()["arm"] for fit in fits.to_list())
        return 20_000 * effect - cost

    assert_allclose(ours().estimate, peer(), rtol=1e-6)
    return compared(name, bar, ours, peer)


def bare_numpy(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The floor: the HC2 covariances of both equations and of the arm means, with no checks."""
    rows = len(data)
    x = np.vstack([np.ones(rows), *(data[name] for name in ["arm", *COVARIATES])])
    y = np.vstack([data.cost, data.qaly])
    inverse = np.linalg.inv(gram := x @ x.T)
    params = np.array([inverse @ (x @ own) for own in y])
    average, slopes = gram[0] / rows, params * (np.arange(len(x)) != 1)
    to_means = np.array([np.r_[1, arm, average[2:]] for arm in (0, 1)])
    of_params = of_means = 0.0
    for start in range(0, rows, 8192):  # a chunk that stays in the cache
        own = x[:, start : start + 8192]
        pulls = inverse @ own
        residuals = y[:, start : start + 8192] - params @ own
        residuals /= np.sqrt(1 - np.einsum("kn,kn->n", pulls, own))
        influence = (residuals[:, None] * pulls).reshape(2 * len(x), -1)
        averaging = (slopes @ own - (slopes @ average)[:, None]) / rows
        on_means = ((to_means @ pulls)[:, None] * residuals + averaging).reshape(4, -1)
        of_params, of_means = of_params + influence @ influence.T, of_means + on_means @ on_means.T
    return of_params, of_means


def sur() -> Iterator[Row]:
    yield least_squares("SUR, 1,000,000 rows; pyfixest", 4, 1_000_000, {}, "hetero")
    data = claims(1_000_000)

    def ours() -> Any:
        results = cea.SURRatioModel.from_formula(FORMULA, data, treatment="arm").fit()
        results.inb(20_000)
        return results

    results, (of_params, of_means) = ours(), bare_numpy(data)
    errors = results.means()[["cost_se", "effect_se"]].to_numpy().ravel()
    assert_allclose(results.cov_params(), of_params, rtol=1e-6)
    assert_allclose(errors**2, np.diag(of_means), rtol=1e-8)
    yield compared("The same; bare NumPy, with no checks", 0, ours, lambda: bare_numpy(data))


def glm() -> Iterator[Row]:
    data = claims(1_000_000)

    def ours() -> Any:
        results = cea.GLMCEModel.from_formula(FORMULA, data, treatment="arm").fit()
        results.inb(20_000)
        return results.params.iloc[1:12]

    def peer() -> Any:
        model = glum.GeneralizedLinearRegressor(family="gamma", link="log", alpha=0)
        return model.fit(data[["arm", *COVARIATES]], data.cost, store_covariance_matrix=True).coef_

    assert_allclose(ours(), peer(), atol=1e-4)  # glum's default tolerance
    yield compared("Gamma GLM, 1,000,000 rows; glum, cost alone", 0.5, ours, peer)


def clusters() -> Iterator[Row]:
    fitting = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    name = "500 clusters, 200,000 rows; pyfixest, CRV1"
    yield least_squares(name, 0.7, 200_000, fitting, {"CRV1": "site"})


def absorb() -> Iterator[Row]:
    yield least_squares(
        "500 hospital effects, 200,000 rows; pyfixest", 1, 200_000, {}, "hetero", "site"
    )


def reading() -> Iterator[Row]:
    data = claims(1_000_000)
    trial = data[["site", "x0", "cost", "qaly"]].assign(arm=np.where(data.arm, "new", "usual care"))
    files = {
        "5 columns, rounded": trial.round({"x0": 2, "cost": 2, "qaly": 4}),
        "14 columns, full precision": data,
    }
    for name, table in files.items():
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder) / "claims.csv", index=False)
            jobs = (lambda path=path: cea.read_trial(path)), (lambda path=path: pd.read_csv(path))
            pd.testing.assert_frame_equal(*(job() for job in jobs))
            yield compared(f"CSV, 1,000,000 rows of {name}; pandas", 0.25, *jobs)


if __name__ == "__main__":
    print_machine("pyfixest", "glum")
    jobs = [sur, glm, clusters, absorb, reading]
    chosen = [job for job in jobs if job.__name__ in sys.argv] or jobs
    header = ["Job; peer", "Ours", "Peer", "Peer over ours", "Bar", "Peak MB, ours and peer"]
    print_table(header, (row for job in chosen for row in job()))
