"""Studentised refits of Chen's model, beside a loop of statsmodels' generic likelihood model."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import print_machine, print_table, seconds
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.distributions.copula.api import FrankCopula
from threadpoolctl import threadpool_limits

import cearegress as cea

REFITS = 1_000
PEER_REFITS = 20


class Generic(GenericLikelihoodModel):
    """Parameters: (location, log sigma, q) for each margin, then Frank's theta."""

    def loglikeobs(self, params: np.ndarray) -> np.ndarray:
        total, levels = 0.0, []
        for y, (location, log_sigma, q) in zip(self.endog.T, params[:6].reshape(2, 3), strict=True):
            sigma = np.exp(log_sigma)
            shape = (1 / q**2, q / sigma, 0, np.exp(location) * (q**2) ** (sigma / q))
            total = total + stats.gengamma.logpdf(y, *shape)
            levels.append(stats.gengamma.cdf(y, *shape))
        return total + FrankCopula().logpdf(np.column_stack(levels), args=(params[6],))


def fit(data: pd.DataFrame) -> Any:
    return cea.CopulaCEModel.from_formula(
        "cost + time ~ 1", data, cost_family="gengamma", effect_family="gengamma"
    ).fit()


def generic_params(results: Any) -> np.ndarray:
    b, c, sigma, q, tau, r, theta = results.params
    return np.array([b, np.log(sigma), q, c, np.log(tau), r, theta])


def peer_refits(data: pd.DataFrame, start: np.ndarray) -> None:
    rng, outcomes = np.random.default_rng(0), data.to_numpy()
    for _ in range(PEER_REFITS):
        resample = outcomes[rng.integers(len(data), size=len(data))]
        Generic(resample).fit(start, method="bfgs", disp=False).cov_params()


def studentised(results: Any, n_jobs: int) -> None:
    results.bootstrap(REFITS, rng=1, n_jobs=n_jobs, progress=False).rce("bootstrap-fieller")


def refits() -> Iterator[tuple[str, ...]]:
    data = cea.datasets.simulate_chen(200, rng=1)
    results = fit(data)
    start = generic_params(results)
    np.testing.assert_allclose(Generic(data.to_numpy()).loglike(start), results.llf)
    jobs = {
        "One core": partial(studentised, results, 1),
        "Two processes, already started": partial(studentised, results, 2),
    }
    peer, *ours = seconds(partial(peer_refits, data, start), *jobs.values(), repeats=5)
    peer *= REFITS / PEER_REFITS
    for name, time, target in zip(jobs, ours, (150, 500), strict=True):
        yield name, f"{time:.2f} s", f"{peer:.0f} s", f"{peer / time:.0f}", str(target)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine("scipy", "statsmodels")
    with threadpool_limits(1):
        print_table(["1,000 refits", "cearegress", "Generic loop", "Ratio", "Target"], refits())
        samples = [cea.datasets.simulate_chen(n, rng=1) for n in (10_000, 100_000)]
        small, large = seconds(*(partial(fit, data) for data in samples), repeats=5)
    row = (f"{small:.2f} s", f"{large:.2f} s", f"{large / small:.1f}", "at most 12")
    print_table(["One fit, 10,000 patients", "100,000 patients", "Ratio", "Target"], [row])
