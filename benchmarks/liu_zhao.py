"""Liu and Zhao's simulation: adjustment removes the bias of the average-effect ratio."""

import warnings
from collections.abc import Iterator

import numpy as np
from measure import print_table

import cearegress as cea

SAMPLES = {25: 2000, 100: 2000, 1000: 2000, 20_000: 400, 1_000_000: 20}


def analyse(n: int, rng: np.random.Generator) -> tuple[float, float, bool, bool]:
    trial = cea.datasets.simulate_liu_zhao(n, rng=rng)
    formula = "cost + effect ~ treat + male + income"
    results = cea.SURRatioModel.from_formula(formula, trial, treatment="treat").fit(
        cov_type="nonrobust"
    )
    ratios = results.average_effect().iloc[0]
    delta, fieller = (
        10_000 in results.icer(m)["confidence_set"].iloc[0] for m in ("delta", "fieller")
    )
    return ratios["estimate"], ratios["adjusted"], delta, fieller


def rows() -> Iterator[tuple[str, ...]]:
    rng = np.random.default_rng(1)
    for n, samples in SAMPLES.items():
        results = np.array([analyse(n, rng) for _ in range(samples)])
        ratios = (f"{value:,.0f}" for value in np.median(results[:, :2], axis=0))
        coverage = (f"{value:.1%}" for value in results[:, 2:].mean(axis=0))
        yield f"{n:,}", f"{samples:,}", *ratios, *coverage


if __name__ == "__main__":
    warnings.simplefilter("ignore", cea.CEAWarning)
    header = [
        "N",
        "Samples",
        "Median unadjusted",
        "Median adjusted",
        "Delta covers",
        "Fieller covers",
    ]
    print_table(header, rows())
