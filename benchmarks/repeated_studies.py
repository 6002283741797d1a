"""The repeated-measures model: bias and coverage in simulated trials, and speed.

Name "designs", "deaths", "rules" or "speed" on the command line to run only that part.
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
    r_seconds,
    seconds,
    study,
    summary_rows,
    true_increments,
)
from scipy import special

import cearegress as cea

WTP, SAMPLES, MONTHS = 20_000, 1000, (0, 4, 8, 12)
UTILITIES, COSTS = [f"u{t}" for t in MONTHS], [f"c{t}" for t in MONTHS]
AREAS, GAINS, TREND = np.array([1, 2, 2, 1]) / 6, np.array([0, 0.04, 0.06, 0.08]), 0.02
TRUTH = true_increments({"cost": 600, "effect": AREAS @ GAINS}, WTP)
RULES = ("jump-to-reference", "copy-increments", "copy-reference", "last-mean-carried-forward")


def complete(rng: np.random.Generator, n: int, design: str) -> tuple[Any, ...]:
    """Arms, utilities and costs shaped (visits, patients), and the AR(1) series behind them."""
    arm, visit = np.arange(n) % 2, np.arange(4)[:, None]
    a = rng.normal(size=(4, n))
    g = rng.normal(size=(4, n)) if design == "B" else (rng.gamma(0.5, size=(4, n)) - 0.5) / 0.5**0.5
    b, persistence = -0.4 * a + np.sqrt(0.84) * g, 0.8 - 0.4 * arm if design == "C" else 0.7
    for t in range(1, 4):
        a[t] = persistence * a[t - 1] + np.sqrt(1 - persistence**2) * a[t]
        b[t] = 0.5 * b[t - 1] + np.sqrt(0.75) * b[t]
    spread = (np.exp(b) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1)) if design == "B" else b
    utility = 0.6 + TREND * visit + GAINS[:, None] * arm + 0.2 * a
    return arm, utility, 2000 + 200 * arm * (visit > 0) + 1500 * spread, a, b


def as_table(arm: Any, utility: Any, cost: Any) -> pd.DataFrame:
    return pd.DataFrame(np.r_[utility, cost].T, columns=UTILITIES + COSTS).assign(arm=arm)


def dropout(rng: np.random.Generator, arm: Any, a: Any, b: Any, lost: Any) -> Any:
    """Who has left by each visit: on the new arm, those last seen sick or costly."""
    logit = -2 + arm * (0.5 * b * ~lost[1] - a * ~lost[0])
    leaves = rng.random(a.shape) < special.expit(logit)
    return np.r_[np.zeros((1, len(arm)), dtype=bool), leaves[:-1].cumsum(axis=0) > 0]


def random_gaps(rng: np.random.Generator, n: int, design: str) -> Any:
    lost = np.zeros((2, 4, n), dtype=bool)
    if design == "rules":
        lost[0, 1] = rng.random(n) < 0.1
    elif design != "deaths":
        lost[:, 1:] = rng.random((2, 3, n)) < 0.05
    return lost


def trial(rng: np.random.Generator, design: str, n: int = 400) -> tuple[pd.DataFrame, int]:
    """A trial with gaps, and a seed to impute."""
    (arm, utility, cost, a, b), lost = complete(rng, n, design), random_gaps(rng, n, design)
    lost |= dropout(rng, arm, a, b, lost)
    return as_table(arm, *np.where(lost, np.nan, [utility, cost])), int(rng.integers(2**32))


def model(table: pd.DataFrame, **keywords: Any) -> Any:
    visits = {"utilities": UTILITIES, "costs": COSTS, "times": MONTHS, "time_unit": "months"}
    return cea.RepeatedMeasuresCEModel.from_formula(
        "~ arm", table, treatment="arm", **visits, **keywords
    )


def fit_totals(table: pd.DataFrame) -> Any:
    # The designs' normal utilities can pass 1, which qaly would refuse.
    totals = table.assign(cost=table[COSTS[1:]].sum(axis=1), qaly=table[UTILITIES] @ AREAS)
    return cea.SURRatioModel.from_formula("cost + qaly ~ arm + u0", totals, treatment="arm").fit()


def likelihood(sample: tuple[pd.DataFrame, int]) -> dict[str, Any]:
    fitted = model(sample[0])
    fits = {
        "By arm": fitted.fit(),
        "Shared": fitted.fit(share_covariance=True),
        "Complete cases": fit_totals(sample[0].dropna()),
    }
    return {name: res.inb(WTP).iloc[0] for name, res in fits.items()}


def nothing_missing(design: str) -> Any:
    """The same samples before their gaps, whose bias is the Monte Carlo error that all share."""
    return study(
        lambda rng: as_table(*complete(rng, 400, design)[:3]),
        lambda table: {"Nothing missing": fit_totals(table).inb(WTP).iloc[0]},
        TRUTH["INB"],
        SAMPLES,
    )


def design_rows() -> Iterator[tuple[Any, ...]]:
    for design in "ABC":
        found = study(partial(trial, design=design), likelihood, TRUTH["INB"], SAMPLES)
        yield from (
            (design, *row) for row in summary_rows(pd.concat([found, nothing_missing(design)]))
        )


def mortal_trial(rng: np.random.Generator, n: int = 400, gaps: bool = True) -> tuple[Any, int]:
    """The sick die sooner, and more so in the control arm. Death comes just after a visit."""
    arm, utility, cost, a, b = complete(rng, n, "A")
    dies = rng.random((3, n)) < special.expit(-3 - 0.5 * arm - a[:-1])
    dead = np.r_[np.zeros((1, n), dtype=bool), dies.cumsum(axis=0) > 0]
    gone = dropout(rng, arm, a, b, random_gaps(rng, n, "deaths")) & gaps
    table = as_table(arm, *np.where(gone, np.nan, np.where(dead, 0, [utility, cost])))
    death = np.where(dead[-1], 4 * dies.argmax(axis=0) + 1e-3, np.nan)
    return table.assign(death=death), int(rng.integers(2**32))


def with_deaths(sample: tuple[pd.DataFrame, int]) -> dict[str, Any]:
    tables = model(sample[0], death="death").impute(10, rng=sample[1])
    return increment_rows(cea.pool(map(fit_totals, tables)), WTP)


def death_truth() -> dict[str, float]:
    """The increments among ten million patients with nothing missing."""
    rng = np.random.default_rng(0)
    parts = [fit_totals(mortal_trial(rng, 250_000, False)[0]).increments() for _ in range(40)]
    return true_increments(pd.concat(parts).mean(), WTP)


def under_rules(sample: tuple[pd.DataFrame, int]) -> dict[str, Any]:
    fitted, rows = model(sample[0]), {}
    for rule in RULES:
        tables = fitted.impute(10, rule=rule, reference=0, rng=sample[1])
        rows[rule] = cea.pool(map(fit_totals, tables)).inb(WTP).iloc[0]
    return rows


def rule_truths() -> dict[str, float]:
    """Each rule's shift of the mean, averaged over a million patients' last observed visits."""
    table, visit = trial(np.random.default_rng(0), "rules", 1_000_000)[0], np.arange(4)
    last = (table[UTILITIES].notna() * visit).max(axis=1).to_numpy()[:, None]
    arm, later = table["arm"].to_numpy()[:, None], visit > last
    # In an AR(1) series, only the last observed visit predicts the later ones.
    carried = 0.7 ** (visit - last) * GAINS[last]
    shifts = (
        -GAINS * arm,
        (GAINS[last] - GAINS) * arm,
        (carried - GAINS) * arm,
        (GAINS[last] - GAINS) * arm + TREND * (last - visit),
    )
    by_arm = (pd.Series(shift * later @ AREAS).groupby(arm[:, 0]).mean() for shift in shifts)
    return {
        rule: TRUTH["INB"] + WTP * (shift[1] - shift[0])
        for rule, shift in zip(RULES, by_arm, strict=True)
    }


GLS_SETUP = """
columns <- c('e1', 'e2', 'e3', 'c1', 'c2', 'c3')
long <- reshape(data, direction = 'long', varying = columns, v.names = 'y', timevar = 'k')
long <- long[!is.na(long$y), ]; long <- long[order(long$id, long$k), ]
long$y <- long$y / ifelse(long$k > 3, 1000, 1); long$cell <- factor(long$k)
long$arm <- outer(long$k, c(2, 3, 5, 6), '==') * (long$trt == 2)
for (j in 1:4) long[[paste0('t', j)]] <- long$arm[, j]
long$arm <- NULL
"""
GLS = (
    "gls(y ~ 0 + cell + cell:age + t1 + t2 + t3 + t4, long, method = 'ML', "
    "correlation = corSymm(form = ~ k | id), weights = varIdent(form = ~ 1 | cell))"
)


def speed_rows() -> Iterator[tuple[str, ...]]:
    index = ["id", "trt", "age"]
    wide = published_data("pbs_long").pivot(index=index, columns="time", values=["e", "c"])
    wide = wide.set_axis([f"{name}{time}" for name, time in wide.columns], axis=1).reset_index()
    visits = {"utilities": ["e1", "e2", "e3"], "costs": ["c1", "c2", "c3"], "times": [0, 0.5, 1]}

    def pbs() -> Any:
        return cea.RepeatedMeasuresCEModel.from_formula(
            "~ trt + age", wide, treatment="trt", control=1, **visits
        ).fit(share_covariance=True)

    (ours,), theirs = seconds(pbs, repeats=20), r_seconds("nlme", GLS_SETUP.strip(), GLS, wide)
    if theirs is not None:
        yield "nlme::gls against this model, pbs", *ratio(theirs, ours), "at least 50"
    tables = {n: trial(np.random.default_rng(1), "A", n)[0] for n in (10_000, 100_000, 1_000_000)}
    jobs = (lambda table=table: model(table).fit().inb(WTP) for table in tables.values())
    small, medium, large = seconds(*jobs, repeats=3)
    yield "100,000 against 10,000 patients", *ratio(medium, small), "at most 12"
    yield "1,000,000 against 100,000 patients", *ratio(large, medium), "at most 12"


def ratio(slow: float, fast: float) -> tuple[str, str]:
    return f"{slow:.3g} s, {fast:.3g} s", f"{slow / fast:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", cea.CEAWarning)
    chosen = sys.argv[1:] or ["designs", "deaths", "rules", "speed"]
    print_machine()
    if "designs" in chosen:
        print(f"Net benefit, whose true value is {TRUTH['INB']:.1f}\n")
        print_table(("Design", *SUMMARY_HEADER), design_rows())
    if "deaths" in chosen:
        truth = death_truth()
        print("Deaths: true increments", ", ".join(f"{k} {v:.4g}" for k, v in truth.items()), "\n")
        print_table(SUMMARY_HEADER, summary_rows(study(mortal_trial, with_deaths, truth, SAMPLES)))
    if "rules" in chosen:
        truth = rule_truths()
        print("True net benefits:", ", ".join(f"{k} {v:.0f}" for k, v in truth.items()), "\n")
        found = study(partial(trial, design="rules"), under_rules, truth, SAMPLES)
        print_table(SUMMARY_HEADER, summary_rows(found))
    if "speed" in chosen:
        print_table(("Comparison", "Times", "Ratio", "Target"), speed_rows())
