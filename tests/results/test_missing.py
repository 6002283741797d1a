import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cearegress as cea
from tests.helpers import ARMS, FORMULAS, NEW, make_trial, sur

MODEL = {"treatment": "arm", "columns": ["cost", "qaly", "age", "sex", "baseline_utility"]}


def with_gaps(data, columns=("cost", "qaly"), share=0.25, seed=1):
    rng = np.random.default_rng(seed)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < share) for name in columns})


def test_ben_tutorial_against_mice(real):
    data = real("ben_tutorial")
    costs, visits = [f"Cm{k}" for k in range(1, 5)], ["E", *(f"Em{k}" for k in range(1, 5))]

    def analyse(table):
        table = table.assign(
            cost=table[costs].sum(axis=1), qaly=cea.qaly(table, visits, np.arange(5) / 4)
        )
        return cea.SURRatioModel.from_formula(
            "cost + qaly ~ Tr + C + E", table, treatment="Tr"
        ).fit("ols", cov_type="nonrobust")

    pooled = cea.pool(
        map(analyse, cea.impute(data, treatment="Tr", columns=data.columns[1:], m=200, rng=1))
    )
    row = pooled.increments().loc[1]
    between = np.std(
        [res.increments().loc[1, ["cost", "effect"]] for res in pooled.results], axis=0, ddof=1
    )
    # Both sides have 200 imputations; allow 3.5 Monte Carlo errors of the difference.
    assert (abs(row[["cost", "effect"]] - [1112, 0.0700]) < 0.35 * np.array([100, 0.0022])).all()
    assert_allclose(row[["cost_se", "effect_se"]], [527, 0.0136], rtol=0.02)
    assert_allclose(between, [100, 0.0022], rtol=0.25)


def test_menss_from_the_raw_file(real):
    data = real("menss")
    assert (
        cea.missingness(data, treatment="trt", columns=["c", "e"])
        .xs("(any)", level=1)
        .missing.sum()
        == 113
    )
    tables = cea.impute(
        data, treatment="trt", columns=["c", "e", "u.0", "age", "employment"], m=20, rng=1
    )
    formulas = {"cost": "c ~ trt", "effect": 'e ~ trt + Q("u.0")'}
    pooled = cea.pool(
        cea.SURRatioModel.from_formula(formulas, t, treatment="trt", control=1).fit()
        for t in tables
    )
    assert (pooled.missing_information(20_000).fmi > 0.4).all()
    assert "Missing information" in pooled.summary(20_000).as_text()


def test_pbs_visits_clusters_and_missing_values(real):
    visits = real("pbs_long")
    wide = visits.pivot(index="id", columns="time", values=["e", "c"])
    wide.columns = [f"{name}{time}" for name, time in wide.columns]
    data = wide.join(visits.groupby("id")[["trt", "site", "age"]].first()).astype(
        {"site": "category"}
    )

    def analyse(table):
        table = table.assign(
            cost=table.c2 + table.c3, qaly=cea.qaly(table, ["e1", "e2", "e3"], [0, 0.5, 1])
        )
        model = cea.SURRatioModel.from_formula(
            "cost + qaly ~ trt + e1", table, treatment="trt", control=1
        )
        return model.fit(cov_type="cluster", cov_kwds={"groups": "site"})

    pooled = cea.bootstrap_imputed(
        data, analyse, treatment="trt", columns=data.columns, reps=40, m=10, rng=1
    )
    text = pooled.summary(20_000, method="percentile").as_text()
    assert "of whole clusters" in text and "244" in text
    assert 10 < pooled.inb(20_000).df.item() < 21


@pytest.mark.filterwarnings("ignore:.*their imputations are unreliable")
@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([None, "numpy_nullable", "pyarrow"]))
def test_only_gaps_change_and_only_to_the_arms_own_values(seed, backend):
    names = ["cost", "age", "sex", "centre", "whole"]
    data = with_gaps(
        make_trial(120, 1).drop(columns="u0").astype({"centre": "category", "whole": object}),
        names,
        seed=seed,
    )
    data = data.convert_dtypes(dtype_backend=backend) if backend else data
    data = data.set_axis(np.arange(120) % 7).rename(columns={"age": "1/0"})
    names[1], before = "1/0", data.copy()
    for table in cea.impute(
        data, treatment="arm", columns=[*names, "qaly"], m=2, cycles=2, rng=seed
    ):
        assert table.notna().all(axis=None) and table.dtypes.equals(data.dtypes)
        for name in names:
            seen = data[name].notna().to_numpy()
            assert table[name][seen].equals(data[name][seen])
            assert set(zip(table.arm, table[name], strict=True)) == set(
                zip(data.arm[seen], data[name][seen], strict=True)
            )
    pd.testing.assert_frame_equal(data, before)


def test_imputations_follow_predictors_of_every_kind():
    rng = np.random.default_rng(1)
    group = rng.integers(3, size=3000)
    full = pd.DataFrame(
        {
            "label": np.array(list("abc"))[group],
            "x": (group == 1) * 4 + rng.normal(size=3000),
            "y": (group == 2) * 4 + rng.normal(size=3000),
        }
    )
    data = full.assign(
        label=full.label.mask((full.index < 1000) & (full.x > 1)),
        y=full.y.mask((full.index > 2000) & (group == 2)),
    )
    (table,) = cea.impute(data, columns=data.columns, m=1, rng=1)
    assert (table.label == full.label)[data.label.isna()].mean() > 0.85
    assert_allclose(table.y[data.y.isna()].agg(["mean", "std"]), [4, 1], atol=0.25)


def test_tied_predictions_give_the_right_variance():
    data = pd.DataFrame({"y": np.r_[np.random.default_rng(1).normal(size=100), [np.nan] * 100]})
    means = [table.y.mean() for table in cea.impute(data, columns="y", m=1000, rng=1)]
    assert np.var(means) == pytest.approx(data.y.var() * (1 / 100 - 1 / 200), rel=0.16)


def test_workers_do_not_change_the_imputations(trial):
    runs = [cea.impute(with_gaps(trial), **MODEL, m=30, rng=1, n_jobs=n) for n in (1, 2)]
    assert all(a.equals(b) for a, b in zip(*runs, strict=True)) and not runs[0][0].equals(
        runs[0][25]
    )


def test_rubins_rules_by_hand(trial):
    fits = [sur(table) for table in cea.impute(with_gaps(trial), **MODEL, m=4, rng=1)]
    pooled, each = cea.pool(fits), pd.concat([res.inb(2e4, by="sex").iloc[[1]] for res in fits])
    between = 1.25 * each.estimate.var()
    total = (each.se**2).mean() + between
    share, complete = between / total, 295
    df = 1 / (share**2 / 3 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    assert_allclose(
        pooled.inb(2e4, by="sex").iloc[1][["estimate", "se", "df"]],
        [each.estimate.mean(), total**0.5, df],
    )
    ratio = between / (total - between)
    assert pooled.missing_information(2e4, by="sex").fmi[NEW, "male", "inb"] == pytest.approx(
        (ratio + 2 / (df + 3)) / (1 + ratio)
    )
    test = pooled.subgroup_test("sex", 2e4)
    assert test.pvalue == pytest.approx(test.table.difference_pvalue.iloc[1])
    assert pooled.ceac(2e4)[NEW].item() == pytest.approx(pooled.inb(2e4).probability.item())
    for copy in (pickle.loads(pickle.dumps(pooled)), cea.from_json(pooled.to_json())):
        assert copy.summary(2e4).as_text() == pooled.summary(2e4).as_text()
        pd.testing.assert_frame_equal(copy.conf_int(), pooled.conf_int())


@pytest.mark.filterwarnings("ignore::cearegress.MisfitWarning")
@pytest.mark.parametrize(
    ("family", "options", "settings"),
    [
        (cea.GLMCEModel, {}, {}),
        (cea.CopulaCEModel, {}, {}),
        (cea.CensoredCostRegression, {"time": "time", "event": "event", "horizon": 1}, {}),
        (cea.BayesianCEModel, {}, {"draws": 2000, "rng": 1}),
        (cea.MultiCentreCEModel, {"centre": "site"}, {"draws": 2000, "rng": 1}),
    ],
)
def test_every_model_pools(trial, family, options, settings):
    fits = [
        family.from_formula(FORMULAS, t, **ARMS, **options).fit(**settings)
        for t in cea.impute(with_gaps(trial), **MODEL, cluster=options.get("centre"), m=3, rng=1)
    ]
    pooled, each = cea.pool(fits), pd.concat([res.inb(2e4) for res in fits])
    assert pooled.inb(2e4).estimate.item() == pytest.approx(each.estimate.mean())
    assert pooled.inb(2e4).se.item() > each.se.mean()
    assert "Imputations" in pooled.summary(2e4).as_text()


def test_unlike_results_are_not_pooled(trial):
    res = sur(trial)
    for other, message in (
        (sur(trial, "cost + qaly ~ arm"), "formulas"),
        (sur(trial, cov_type="HC0"), "fit settings"),
        (sur(trial[1:]), "numbers of patients"),
        (cea.GLMCEModel.from_formula(FORMULAS, trial, **ARMS).fit(), "model"),
        (trial, "not DataFrame"),
    ):
        with pytest.raises(cea.CEAError, match=message):
            cea.pool([res, other])
    with pytest.raises(cea.CEAError, match="two or more"):
        cea.pool([res])


def test_bootstrap_with_imputation_agrees_with_rubin(trial):
    pooled = cea.bootstrap_imputed(
        with_gaps(trial, share=0.35), sur, **MODEL, reps=300, m=30, cycles=3, rng=1
    )
    limits, wald = pooled.inb(2e4, "percentile", alpha=0.3173).iloc[0], pooled.inb(2e4).iloc[0]
    # One imputation in each resample adds the between-imputation variance once more.
    expected = wald.se * np.sqrt(1 + pooled.missing_information(2e4).fmi[NEW, "inb"])
    assert (limits.upper - limits.lower) / 2 == pytest.approx(expected, rel=0.2)
    assert wald.se > 1.05 * sur(trial).inb(2e4).se.item()
    assert pooled.draws(by="sex").draw.nunique() == 300


def test_tipping_point_by_hand(trial):
    data = with_gaps(trial, ["qaly"])
    tables = cea.impute(data, **MODEL, m=3, rng=1)

    def analyse(table):
        return sur(table, "cost + qaly ~ arm")

    table = cea.tipping_point(
        data,
        tables,
        analyse,
        wtp=1e5,
        treatment="arm",
        columns="qaly",
        arms=[NEW],
        shift=[0, -0.1, -1],
    ).loc[NEW]
    slope = 1e5 * data.qaly[data.arm == NEW].isna().mean()
    assert_allclose(table.estimate, table.estimate[0.0] + slope * table.index)
    assert table.tipping_point.iloc[0] == pytest.approx(-table.estimate[0.0] / slope)
    (scaled, *_) = cea.impute(data, **MODEL, m=3, rng=1, scale={"qaly": {NEW: 0.9}})
    assert_allclose(
        scaled.qaly / tables[0].qaly, np.where(data.qaly.isna() & (data.arm == NEW), 0.9, 1)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": np.nan}, "'age' is missing in every row"),
        ({"arm": lambda d: d.arm.mask(d.index == 1)}, "'arm' is missing in 1 rows"),
        (
            {"cost": lambda d: d.cost.mask((d.arm == NEW) & (d.index > 6))},
            "'new therapy' has . observed.*too few donors",
        ),
        ({"cost": lambda d: d.cost.mask(d.arm == NEW)}, "has 0 observed"),
        ({"cost": lambda d: d.cost.astype(str)}, "numbers held as text"),
    ],
)
def test_what_cannot_be_imputed(trial, change, message):
    with pytest.raises(cea.DataError, match=message):
        cea.impute(trial.assign(**change), **MODEL)


def test_pooled_posteriors_mix_their_parameters_too(trial):
    tables = cea.impute(with_gaps(trial), **MODEL, m=3, rng=1)
    pooled = cea.pool(
        cea.BayesianCEModel.from_formula("cost + qaly ~ arm", table, **ARMS).fit(2000, rng=i)
        for i, table in enumerate(tables)
    )
    row = pooled.increments().loc[NEW]
    found = [pooled.bse.iloc[1], *pooled.conf_int().iloc[1]]
    assert_allclose(found, row[["cost_se", "cost_lower", "cost_upper"]].astype(float))


def test_pooled_results_say_what_was_done_and_can_lose_their_data(trial, tmp_path):
    holed = with_gaps(trial)
    pooled = cea.pool(map(sur, cea.impute(holed, **MODEL, m=3, rng=8)))
    notes = " ".join(pooled.summary().notes)
    assert f"cost ({holed.cost.isna().sum()} missing)" in notes and "seed 8" in notes
    assert "cearegress_notes" not in holed.attrs
    pooled.save(tmp_path / "pooled", remove_data=True)
    assert holed.cost.max().tobytes() not in (tmp_path / "pooled").read_bytes()
    slim = cea.CEResults.load(tmp_path / "pooled")
    assert_allclose(slim.inb(20_000, by="sex"), pooled.inb(20_000, by="sex"))
    assert len(pooled.results[0].resid) == len(trial)
    with pytest.raises(cea.DataError, match="'age' has no missing values to shift"):
        cea.impute(holed, **MODEL, shift={"age": 1})
