"""Each published trial's plan gives the numbers of the same steps called by hand."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from tests.evaluation.conftest import changed

pytestmark = pytest.mark.filterwarnings("ignore::cearegress.MissingDataWarning")
PLANS, SMALL, M = Path(__file__).parent / "plans", "small-sample", 3


def evaluated(real, name):
    text = (PLANS / f"{name}.toml").read_text(encoding="utf-8")
    assert len(text.splitlines()) <= 40
    plan = changed(tomllib.loads(text), f"analysis.imputations = {M}")
    return cea.evaluate(plan, real(name)), real(name)


def assert_same(ev, by_hand, wtp):
    """The means and their whole covariance, and the table that the report prints."""
    assert [*by_hand] == ["Base case", *ev.scenarios]
    for (name, own), found in zip(by_hand.items(), [ev.base, *ev.scenarios.values()], strict=True):
        assert_allclose(found.means(), own.means(), rtol=1e-7)
        assert_allclose(found.increments(), own.increments(), rtol=1e-7)
        expected = own.inb(wtp, None if name == "Bayesian" else SMALL)
        shown = ev.tables["scenarios"].loc[name]
        assert_allclose(
            shown[["inb", "inb_lower", "inb_upper"]],
            expected[["estimate", "lower", "upper"]],
            rtol=1e-7,
        )
    expected = by_hand["Base case"].table(wtp, method=SMALL).select_dtypes("number")
    assert_allclose(ev.tables["results"][[*expected]], expected, rtol=1e-7)


def assert_frames(found, expected):
    assert_allclose(found.select_dtypes("number"), expected.select_dtypes("number"), rtol=1e-7)


def test_pbs(real):
    ev, long = evaluated(real, "pbs_long")
    wide = cea.to_wide(long, id="id", visit="time", columns=["e", "c"])
    u, c, arms = ["e_1", "e_2", "e_3"], ["c_1", "c_2", "c_3"], {"treatment": "trt", "control": 1}
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}

    def totals(table, price=250):
        qaly = table.e_1 / 4 + table.e_2 / 2 + table.e_3 / 4
        return table.assign(cost=table.c_2 + table.c_3 + price * (table.trt == 2), qaly=qaly)

    def fit(table, price=250):
        formulas = {"cost": "cost ~ trt + age + c_1", "effect": "qaly ~ trt + age + e_1"}
        return cea.SURRatioModel.from_formula(formulas, totals(table, price), **arms).fit(
            **clusters
        )

    def impute(**options):
        columns, data = (
            [*u, *c, "age", "gender", "disability"],
            wide.astype({"disability": "category"}),
        )
        return cea.impute(
            data, treatment="trt", cluster="site", columns=columns, m=M, rng=1, **options
        )

    tables, priced = impute(), wide.assign(c_2=wide.c_2 + 250 * (wide.trt == 2))
    visits = {"utilities": u, "costs": c, "times": [0, 6, 12], "time_unit": "months"}
    base = cea.pool(map(fit, tables))
    by_hand = {
        "Base case": base,
        "Complete cases": fit(wide),
        "Repeated measures": cea.RepeatedMeasuresCEModel.from_formula(
            "~ trt + age", priced, **visits, **arms
        ).fit(**clusters),
        "Dearer training": cea.pool(fit(table, 500) for table in tables),
        "Worse when missing": cea.pool(map(fit, impute(shift={name: {2: -0.1} for name in u[1:]}))),
    }
    assert_same(ev, by_hand, [20_000, 30_000])
    assert_frames(
        ev.tables["subgroups"], base.subgroups(["gender", "disability"], 20_000, method=SMALL).table
    )
    totalled = [*map(totals, tables)]
    assert_frames(ev.tables["utilities"], cea.arm_table(tables, u, cluster="site", **arms))
    assert_frames(
        ev.tables["costs"].tail(2), cea.arm_table(totalled, "cost", cluster="site", **arms)
    )
    icc = cea.intracluster_correlation(totalled, ["cost", "qaly"], treatment="trt", cluster="site")
    assert_frames(ev.tables["intracluster"], icc)
    assert_frames(
        ev.tables["break_even"], base.break_even_price([20_000, 30_000], 250, method=SMALL)
    )
    raw = pd.concat(totalled).groupby("trt")[["cost", "qaly"]].mean()
    assert_allclose(ev.tables["results"][["raw_cost", "raw_effect"]].iloc[::2], raw)
    lacking = wide[[*u, *c]].isna().groupby(wide.trt).sum().T.to_numpy().ravel()
    assert ev.tables["completeness"].missing.tolist()[:-2] == lacking.tolist()


def test_ben(real):
    ev, data = evaluated(real, "ben_tutorial")
    u, c = ["E", "Em1", "Em2", "Em3", "Em4"], ["C", "Cm1", "Cm2", "Cm3", "Cm4"]
    times, clock = [0, 3, 6, 9, 12], {"time_unit": "months"}

    def fit(table, visits=5):
        cost = table[c[1:visits]] @ 1.03 ** (-np.array(times[1:visits]) / 12)
        qaly = cea.qaly(table, u[:visits], times[:visits], discount_rate=0.03, **clock)
        formulas = {"cost": "cost ~ Tr + age + sex + C", "effect": "qaly ~ Tr + age + sex + E"}
        table = table.assign(cost=cost, qaly=qaly)
        return cea.SURRatioModel.from_formula(formulas, table, treatment="Tr").fit()

    tables = cea.impute(data, treatment="Tr", columns=[*u, *c, "age", "sex"], m=M, rng=1)
    jumped = cea.RepeatedMeasuresCEModel.from_formula(
        "~ Tr + Tr * sex + Tr * age",
        data,
        utilities=u,
        costs=c,
        times=times,
        treatment="Tr",
        **clock,
    ).impute(M, rule="jump-to-reference", reference=0, rng=1)
    by_hand = {
        "Base case": cea.pool(map(fit, tables)),
        "Complete cases": fit(data),
        "Jump to reference": cea.pool(map(fit, jumped)),
        "Six months": cea.pool(fit(table, 3) for table in tables),
    }
    assert_same(ev, by_hand, [20_000, 50_000])
    gaps = [name for name in u if data[name].isna().any()]
    options = {"columns": gaps, "treatment": "Tr", "arms": [1], "shift": [0, -0.1, -0.2]}
    tipping = cea.tipping_point(data, tables, fit, wtp=20_000, method=SMALL, **options)
    assert_frames(ev.tables["tipping_point"], tipping)
    groups = by_hand["Base case"].subgroups(["sex", "age"], 20_000, cuts={"age": 55}, method=SMALL)
    assert_frames(ev.tables["subgroups"], groups.table)


def test_menss(real):
    ev, data = evaluated(real, "menss")
    formulas, arms = (
        {"cost": "c ~ trt + age", "effect": "e ~ trt + age + Q('u.0')"},
        {"treatment": "trt", "control": 1},
    )
    columns = ["e", "u.0", "c", "age", "sex_inst.0", "sti.0"]
    tables = cea.impute(data, treatment="trt", columns=columns, m=M, rng=1)
    models = [cea.SURRatioModel.from_formula(formulas, t, **arms) for t in (data, *tables)]
    bayes = (cea.BayesianCEModel.from_formula(formulas, t, **arms).fit(1000, rng=1) for t in tables)
    by_hand = {
        "Base case": cea.pool(model.fit() for model in models[1:]),
        "Complete cases": models[0].fit(),
        "Bayesian": cea.pool(bayes),
    }
    assert_same(ev, by_hand, [20_000])


def test_moa2(real):
    ev, data = evaluated(real, "moa2")
    formulas = {
        "cost": "Cost ~ tx + age + sex + cost0",
        "effect": "QALYs ~ tx + age + sex + utility0",
    }

    def fit(model, control="Ex"):
        return model.from_formula(formulas, data, treatment="tx", control=control).fit()

    by_hand = {
        "Base case": fit(cea.SURRatioModel),
        "Gamma costs": fit(cea.GLMCEModel),
        "Against manual therapy": fit(cea.SURRatioModel, "MT"),
    }
    assert_same(ev, by_hand, [20_000, 60_000])
    assert_frames(ev.tables["frontier"], by_hand["Base case"].frontier())


def test_netbenreg(real):
    ev, data = evaluated(real, "netbenreg_censored")

    def fit(years=10, rate=0.0):
        cuts, table = [*range(1, years + 1)], data.copy()
        periods = {"cost": [f"cost.{k}" for k in cuts], "effect": [f"QALY.{k}" for k in cuts]}
        table[periods["cost"]] *= 1000 / (1 + rate) ** np.arange(years)
        table[periods["effect"]] /= (1 + rate) ** np.arange(years)
        follow_up = {"time": "survival", "event": "dead", "periods": periods, "cuts": cuts}
        formula = "cost + qaly ~ Trt + Age65 + Female"
        return cea.CensoredCostRegression.from_formula(
            formula, table, treatment="Trt", **follow_up
        ).fit()

    by_hand = {"Base case": fit(), "Discounted": fit(rate=0.03), "Five years": fit(5)}
    assert_same(ev, by_hand, [15_000, 30_000])
    assert_frames(ev.tables["subgroups"], fit().subgroups("LBBB", 15_000, method=SMALL).table)
    lost = ((data.dead == 0) & (data.survival < 10)).groupby(data.Trt).sum()
    assert ev.tables["completeness"].missing.tolist()[-2:] == lost.tolist()
