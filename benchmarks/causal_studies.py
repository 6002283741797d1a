"""Coverage under confounding, covariate-dependent censoring and non-compliance; and speed.

Name tables on the command line to run only those: weighting, censoring, compliers, further, speed.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from measure import print_machine, print_table, seconds, study
from scipy import special

import cearegress as cea

WTP, RIGHT, WRONG = 20_000, "x + x2 + b", "x + b"
Generate = Callable[[np.random.Generator], Any]
Row = tuple[str, ...]


def design_o(rng: np.random.Generator, n: int = 1000, confounding: float = 1.0) -> pd.DataFrame:
    return cea.datasets.simulate_observational(n, confounding=confounding, rng=rng)


def design_r(rng: np.random.Generator) -> pd.DataFrame:
    """Few are treated, and only the untreated's effect depends on x."""
    x = rng.uniform(-2, 2, 1000)
    arm = 1 * (rng.random(1000) < special.expit(-2 + 0.3 * x))
    qaly = rng.normal(0.7 - 0.1 * (1 - arm) * x, 0.08)
    return pd.DataFrame({"arm": arm, "x": x, "cost": rng.gamma(2, 500, 1000), "qaly": qaly})


def design_c(rng: np.random.Generator, randomised: bool = False) -> pd.DataFrame:
    """The sick die sooner, cost more, and are lost sooner."""
    data = design_o(rng, 600, 0.0 if randomised else 1.0)[["arm", "x", "x2", "b"]]
    death = rng.exponential(5 * np.exp(0.3 * data.arm - 0.4 * data.x))
    lost = rng.exponential(np.exp(-0.6 * data.x) / (0.08 + 0.12 * data.arm))
    time, rate = np.minimum(death, lost), 1000 * np.exp(0.3 * data.x) * rng.gamma(2, 1, 600)
    lived = {f"e{k}": np.clip(time - k, 0, 1) for k in range(3)}
    costs = {f"c{k}": rate * lived[f"e{k}"] + (k == 0) * (2000 + 3000 * data.arm) for k in range(3)}
    return data.assign(time=time, event=death <= lost, **lived, **costs)


def in_hospitals(rng: np.random.Generator, whole: bool) -> pd.DataFrame:
    """Design O in 40 hospitals, which differ in outcomes and in how often they treat."""
    data, site = design_o(rng), np.arange(1000) // 25
    level, habit, dear, well = rng.normal(size=(4, 40))[:, site]
    odds = -0.2 + 0.5 * data.x + 0.5 * data.b + 0.4 * data.x2 + 0.5 * (level + habit)
    chance = rng.random(1000) < special.expit(odds)
    arm = 1 * ((rng.random(40)[site] < special.expit(0.7 * level)) if whole else chance)
    mean = 8 + 0.3 * arm + (0.3 + 0.1 * arm) * data.x + 0.2 * (data.b + data.x2)
    cost = np.exp(mean + 0.2 * dear - 0.02) * rng.gamma(2, 1 / 2, 1000)
    qaly = 0.7 + (0.05 + 0.02 * data.x) * arm - 0.06 * data.x - 0.04 * (data.b + data.x2 + level)
    qaly += 0.04 * well + rng.normal(0, 0.15, 1000)
    return data.assign(arm=arm, cost=cost, qaly=qaly, site=site, level=level)


def design_n(rng: np.random.Generator, n: int = 400, **options: float) -> pd.DataFrame:
    return cea.datasets.simulate_noncompliance(n, rng=rng, **options)


def in_practices(rng: np.random.Generator) -> pd.DataFrame:
    """Design N with 20 practices randomised whole, which differ in both outcomes."""
    data = design_n(rng).sort_values("assigned", kind="stable", ignore_index=True)
    site = np.arange(400) // 20
    dear, well = rng.normal(size=(2, 20))[:, site]
    return data.assign(site=site, cost=data.cost + 500 * dear, qaly=data.qaly + 0.03 * well)


def imputed(data: pd.DataFrame, rng: np.random.Generator, arm: str, others: list[str]) -> Any:
    """Five imputations, after a fifth of each outcome is lost, more often at high x."""
    for name in ("cost", "qaly"):
        data[name] = data[name].mask(rng.random(len(data)) < special.expit(data.x / 2 - 1.4))
    columns = ["cost", "qaly", *others]
    return cea.impute(data, treatment=arm, columns=columns, m=5, cycles=5, rng=rng)


def weighted(
    data: pd.DataFrame,
    method: str = "aipw",
    outcome: str = RIGHT,
    propensity: str = RIGHT,
    clustered: bool = False,
    **options: Any,
) -> Any:
    terms = f"arm * ({outcome})" if method == "aipw" else "arm"
    family = "gamma" if outcome == RIGHT and "time" not in options else "gaussian"
    keywords = {"treatment": "arm", "propensity": propensity, "cost_family": family, **options}
    model = cea.DoublyRobustCEModel.from_formula(f"cost + qaly ~ {terms}", data, **keywords)
    return model.fit(method, **CLUSTERS if clustered else {})


def complier(data: pd.DataFrame, clustered: bool = False) -> Any:
    roles = {"treatment": "received", "assigned": "assigned"}
    model = cea.ComplierCEModel.from_formula("cost + qaly ~ received + x", data, **roles)
    return model.fit(**CLUSTERS if clustered else {})


CLUSTERS: dict[str, Any] = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
FOLLOW_UP = {
    "time": "time",
    "event": "event",
    "periods": {"cost": ["c0", "c1", "c2"], "effect": ["e0", "e1", "e2"]},
    "cuts": [1, 2, 3],
}


def run(generate: Generate, analyse: Callable[[Any], Any], truth: Any, reps: int) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=cea.CEAWarning):
        return study(generate, analyse, truth, reps)


def percent(share: float, low: float = 93.5, high: float = 96.5) -> str:
    value = round(100 * share, 1)
    return f"{value:.1f}" if low <= value <= high else f"**{value:.1f}**"


def net_benefit_row(name: str, generate: Generate, fit: Any, truth: float, reps: int = 2000) -> Row:
    row = run(generate, lambda data: fit(data).inb(WTP), truth, reps).iloc[0]
    figures = f"{row.bias:,.0f} ({row.bias_mcse:.0f})", f"{row.sd:,.0f}", percent(row.coverage)
    return name, f"{reps:,}", *figures, f"{row.failures:.0f}"


def weighting() -> Iterator[Row]:
    ate, att, ato = -530.20, -886.99, -374.35
    small, poor = partial(design_o, n=100), partial(design_o, n=500, confounding=2)
    rows: dict[str, tuple[Generate, dict[str, Any], float]] = {
        "O: AIPW, ATE": (design_o, {}, ate),
        "O: AIPW, ATE, wrong outcome model": (design_o, {"outcome": WRONG}, ate),
        "O: AIPW, ATE, wrong propensity": (design_o, {"propensity": WRONG}, ate),
        "O: AIPW, ATT, wrong outcome model": (design_o, {"outcome": WRONG, "estimand": "att"}, att),
        "O: AIPW, ATT, wrong propensity": (design_o, {"propensity": WRONG, "estimand": "att"}, att),
        "O: IPW, ATE": (design_o, {"method": "ipw"}, ate),
        "O: IPW, ATO": (design_o, {"method": "ipw", "estimand": "ato"}, ato),
        "O, 100 patients: AIPW, ATE": (small, {}, ate),
        "R: IPW, ATT": (design_r, {"method": "ipw", "propensity": "x", "estimand": "att"}, 686.27),
    }
    for name, (generate, options, truth) in rows.items():
        yield net_benefit_row(name, generate, partial(weighted, **options), truth)
    rows = {
        "O: AIPW, ATE, both wrong": (design_o, {"outcome": WRONG, "propensity": WRONG}, ate),
        "O, poor overlap: IPW, ATE": (poor, {"method": "ipw"}, ate),
        "O, poor overlap: IPW, ATE, trimmed": (poor, {"method": "ipw", "trim": 0.1}, -150.9),
    }
    for name, (generate, options, truth) in rows.items():
        yield net_benefit_row(name, generate, partial(weighted, **options), truth, 1000)


def censoring() -> Iterator[Row]:
    def regression(data: pd.DataFrame, **options: Any) -> Any:
        keywords = {"treatment": "arm", **FOLLOW_UP, **options}
        return cea.CensoredCostRegression.from_formula("cost + qaly ~ arm", data, **keywords).fit()

    for name, terms in (("Kaplan-Meier", None), ("Cox", RIGHT)):
        for method in ("ipw", "aipw"):
            fit = partial(weighted, method=method, censoring=terms, **FOLLOW_UP)
            yield net_benefit_row(f"{method.upper()}, {name}", design_c, fit, -37.23, 1000)
        generate, fit = partial(design_c, randomised=True), partial(regression, censoring=terms)
        yield net_benefit_row(f"Randomised, regression, {name}", generate, fit, -37.23, 1000)


def complier_row(generate: Generate) -> Row:
    truth = generate(np.random.default_rng(0)).attrs["truth"]
    net = WTP * truth["effect"] - truth["cost"]

    def analyse(data: pd.DataFrame) -> dict[str, Any]:
        res = complier(data)
        found, strength = res.inb(WTP).confidence_set.item(), res.first_stage().F.item()
        wald = res.inb(WTP, "wald").iloc[0]
        covers = {"AR": net in found, "Wald": bool(wald.lower <= net <= wald.upper)}
        covers["ICER"] = truth["icer"] in res.icer().confidence_set.item()
        return covers | {"unbounded": not found.is_bounded, "weak": strength < 10}

    found = run(generate, analyse, dict.fromkeys(["AR", "Wald", "ICER", "unbounded", "weak"]), 2000)
    shares = found["mean"]
    covered = (percent(shares[key]) for key in ("AR", "Wald", "ICER"))
    return *covered, f"{shares.weak:.0%}", f"{shares.unbounded:.0%}", f"{found.failures.max():,}"


def compliers() -> Iterator[Row]:
    designs = [(400, 0.7, 0), (60, 0.7, 0), (400, 0.3, 0), (400, 0.05, 0)]
    for n, share, selection in [*designs, (400, 0.15, 0.5), (400, 0.05, 0.5)]:
        generate = partial(design_n, n=n, compliers=share, selection=selection)
        yield str(n), f"{share:.0%}", "strong" if selection else "mild", *complier_row(generate)


def further() -> Iterator[Row]:
    """Clusters, imputation, the bootstrap and the subgroup test. Subgroups modify nothing."""

    def coverage(name: str, fit: Generate, truth: float, methods: list[Any], reps: int) -> Row:
        def analyse(res: Any) -> dict[Any, Any]:
            return {str(method): res.inb(WTP, method).iloc[0] for method in methods}

        found = run(
            lambda rng: rng,
            lambda rng: analyse(fit(rng)),
            dict.fromkeys(map(str, methods), truth),
            reps,
        )
        cells = (f"{key}: {percent(share)}" for key, share in found.coverage.items())
        return (
            name,
            f"{reps:,}",
            ", ".join(cells).replace("None", "default"),
            f"{found.failures.max()}",
        )

    def size(name: str, generate: Generate, fit: Any) -> Row:
        def analyse(data: pd.DataFrame) -> dict[str, bool]:
            res = fit(data.assign(g=data.index % 3))
            return {m: res.subgroup_test("g", WTP, method=m).pvalue < 0.05 for m in methods}

        methods = ("wald", "small-sample")
        found = run(generate, analyse, dict.fromkeys(methods), 1000)
        cells = (f"{key}: {percent(share, 3, 6.5)}" for key, share in found["mean"].items())
        return name, "1,000", ", ".join(cells), f"{found.failures.max()}"

    both, resampled, terms = [None, "small-sample"], ["percentile", "bca"], f"{RIGHT} + level"
    fits: dict[str, tuple[Generate, float, list[Any], int]] = {
        "AIPW, 40 hospitals that treat some": (
            lambda rng: weighted(in_hospitals(rng, False), "aipw", terms, terms, True),
            *(-530.2, both, 1000),
        ),
        "AIPW, 40 hospitals that treat all or none": (
            lambda rng: weighted(in_hospitals(rng, True), "aipw", terms, terms, True),
            *(-530.2, both, 1000),
        ),
        "Compliers, 20 randomised practices": (
            lambda rng: complier(in_practices(rng), True),
            *(91.16, both, 1000),
        ),
        "AIPW, imputed": (
            lambda rng: cea.pool(
                map(weighted, imputed(design_o(rng), rng, "arm", ["x", "x2", "b"]))
            ),
            *(-530.2, both, 600),
        ),
        "Compliers, imputed": (
            lambda rng: cea.pool(
                map(complier, imputed(design_n(rng), rng, "assigned", ["x", "received"]))
            ),
            *(91.16, both, 1000),
        ),
        "AIPW, wrong outcome model, 399 replicates": (
            lambda rng: weighted(design_o(rng, 500), outcome=WRONG).bootstrap(399, rng=rng),
            *(-530.2, resampled, 600),
        ),
        "Compliers, 399 replicates": (
            lambda rng: complier(design_n(rng)).bootstrap(399, rng=rng),
            *(91.16, resampled, 1000),
        ),
    }
    for name, arguments in fits.items():
        yield coverage(name, *arguments)
    yield size("AIPW, size of the test of 3 subgroups of 100", partial(design_o, n=300), weighted)
    yield size("Compliers, size of the test of 3 subgroups of 133", design_n, complier)


def speed() -> Iterator[Row]:
    rng, rows = np.random.default_rng(1), 1_000_000
    data = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x")
    terms, risk = " + ".join(data), data.sum(axis=1) / 5
    data["arm"] = 1 * (rng.random(rows) < special.expit(risk))
    data["cost"] = rng.gamma(2, 1000 * np.exp(0.3 * risk + 0.2 * data.arm))
    data["qaly"] = rng.normal(0.7 + 0.05 * data.arm - 0.05 * risk, 0.15)
    for name, right in (("Shared by the arms", f"arm + {terms}"), ("By arm", f"arm * ({terms})")):

        def ours(right: str = right) -> None:
            keywords = {"treatment": "arm", "propensity": terms}
            cea.DoublyRobustCEModel.from_formula(
                f"cost + qaly ~ {right}", data, **keywords
            ).fit().inb(WTP)

        def peer(right: str = right) -> None:
            smf.logit(f"arm ~ {terms}", data).fit(disp=0)
            for outcome in ("cost", "qaly"):
                smf.ols(f"{outcome} ~ {right}", data).fit()

        own, other = seconds(ours, peer, repeats=2)
        yield name, f"{own:.1f} s", f"{other:.1f} s", f"{other / own:.2f}"


_NET = "Design and estimator, Samples, Bias (MC error), SD, Coverage, Failed"
TABLES = {
    weighting: _NET,
    censoring: _NET,
    compliers: "Patients, Compliers, Selection, AR, Wald, ICER, Weak, Unbounded, Refused",
    further: "Design, Samples, Percent, Failed",
    speed: "Outcome models, cearegress, statsmodels, Ratio",
}

if __name__ == "__main__":
    print_machine("statsmodels")
    for table, header in TABLES.items():
        if table.__name__ in sys.argv or not sys.argv[1:]:
            print_table(header.split(", "), table())
