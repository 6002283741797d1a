"""Missing data and few clusters: bias, coverage, and imputation speed beside R's mice."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import (
    SUMMARY_HEADER,
    print_table,
    published_data,
    r_seconds,
    seconds,
    study,
    summary_rows,
    true_increments,
)

import cearegress as cea

WTP = 25_000
COLUMNS = ["age", "sex", "u0", "u6", "u12", "c6", "c12"]
CLUSTER_SIZES = np.array([10, 15, 25, 40, 80] * 2)
IMPUTATIONS, CYCLES = 50, 5


def fit_visits(table: pd.DataFrame) -> Any:
    totals = table[["arm", "u0"]].assign(
        cost=table.c6 + table.c12, qaly=(table.u0 + 2 * table.u6 + table.u12) / 4
    )
    return cea.SURRatioModel.from_formula(
        "cost + qaly ~ arm + u0", totals, treatment="arm", control="usual care"
    ).fit()


def missing(generated: tuple[pd.DataFrame, np.random.Generator]) -> dict[str, Any]:
    trial, rng = generated
    tables = cea.impute(trial, treatment="arm", columns=COLUMNS, m=10, cycles=5, rng=rng)
    return {
        "Complete cases": fit_visits(trial).inb(WTP),
        "Imputed and pooled": cea.pool(map(fit_visits, tables)).inb(WTP),
    }


def cluster_trial(rng: np.random.Generator) -> pd.DataFrame:
    """Ten clusters, five to an arm, that explain a tenth of the variance. The true INB is 0."""
    site = np.repeat(np.arange(10), CLUSTER_SIZES)
    shared, x = rng.normal(size=(2, 10))[:, site], rng.normal(size=len(site))
    cost = 2000 * np.exp(0.25 * shared[0] + 0.1 * x) * rng.gamma(2, 1 / 2, len(site))
    qaly = 0.7 + 0.03 * x + 0.04 * shared[1] + 0.12 * rng.normal(size=len(site))
    return pd.DataFrame(
        {"site": site, "treat": rng.permutation(10)[site] % 2, "x": x, "cost": cost, "qaly": qaly}
    )


def clustered(trial: pd.DataFrame) -> dict[str, Any]:
    rows = {}
    for family in (cea.SURRatioModel, cea.GLMCEModel, cea.CopulaCEModel):
        model = family.from_formula("cost + qaly ~ treat + x", trial, treatment="treat")
        rows[f"10 clusters, {family.__name__}"] = model.fit(
            cov_type="cluster", cov_kwds={"groups": "site"}
        ).inb(WTP)
        if family is cea.SURRatioModel:
            rows["10 clusters, ignored"] = model.fit().inb(WTP)
    return rows


def coverages() -> Iterator[tuple[str, ...]]:
    truth = true_increments(cea.datasets.simulate_visits(rng=0).attrs["truth"], WTP)["INB"]
    yield from summary_rows(
        study(lambda rng: (cea.datasets.simulate_visits(rng=rng), rng), missing, truth, 1000)
    )
    yield from summary_rows(study(cluster_trial, clustered, 0, 1000))


def speed() -> Iterator[tuple[str, ...]]:
    data = published_data("ben_tutorial").drop(columns="id")
    each_arm = (
        f"function(d) mice(d[names(d) != 'Tr'], m = {IMPUTATIONS}, maxit = {CYCLES}, "
        "method = 'pmm', printFlag = FALSE)"
    )
    if (
        peer := r_seconds(
            "mice", f"run <- {each_arm}", "lapply(split(data, data$Tr), run)", data, 2
        )
    ) is not None:
        job = partial(
            cea.impute,
            data,
            treatment="Tr",
            columns=data.columns,
            m=IMPUTATIONS,
            cycles=CYCLES,
            rng=1,
        )
        (ours,) = seconds(job, repeats=3)
        yield f"{ours:.2f} s", f"{peer:.1f} s", f"{peer / ours:.0f}", "10"


if __name__ == "__main__":
    if "speed" not in sys.argv:
        print_table(SUMMARY_HEADER, coverages())
    if "coverage" not in sys.argv:
        print_table(["50 imputations, cearegress", "mice", "Ratio", "Target"], speed())
