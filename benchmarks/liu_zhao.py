"""Liu and Zhao's simulation: adjustment removes the bias of the average-effect ratio."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from measure import print_table, study

import cearegress as cea

SAMPLES = {25: 2000, 100: 2000, 1000: 2000, 20_000: 400, 1_000_000: 20}


def analyse(trial: pd.DataFrame) -> dict[str, Any]:
    formula = "cost + effect ~ treat + male + income"
    model = cea.SURRatioModel.from_formula(formula, trial, treatment="treat")
    results = model.fit(cov_type="nonrobust")
    return {"raw": results.average_effect(), **{m: results.icer(m) for m in ("delta", "fieller")}}


def rows() -> Iterator[tuple[str, ...]]:
    for n, samples in SAMPLES.items():
        found = study(
            lambda rng, n=n: cea.datasets.simulate_liu_zhao(n, rng=rng), analyse, 10_000, samples
        )
        ratios = (f"{value:,.0f}" for value in found["median"][["raw", "fieller"]])
        coverage = (f"{value:.1%}" for value in found.coverage[["delta", "fieller"]])
        yield f"{n:,}", f"{samples:,}", *ratios, *coverage


if __name__ == "__main__":
    header = [
        "N",
        "Samples",
        "Median unadjusted",
        "Median adjusted",
        "Delta covers",
        "Fieller covers",
    ]
    print_table(header, rows())
