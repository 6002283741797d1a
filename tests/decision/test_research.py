"""The value of further research, and the size of a trial."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cearegress as cea
from tests.helpers import ARMS, NEW, assert_digits, make_trial, published, sur

STATED = {
    "delta_cost": 1000,
    "delta_effect": 0.05,
    "sd_cost": 3000,
    "sd_effect": 0.2,
    "correlation": -0.1,
}
RAW = "cost + qaly ~ arm"


def three_arms():
    third = make_trial(120, rng=5).query("arm == 'new therapy'").assign(arm="third")
    return pd.concat([make_trial(200, rng=4), third], ignore_index=True)


def test_acupuncture(real):
    data = real("acupuncture_cea")
    res = cea.SURRatioModel.from_formula(RAW, data, treatment="arm", control="control").fit()
    assert_digits(res.evpi(20_000).evpi, "50.96030")
    assert_digits(res.evppi(20_000).iloc[0], "2.926917 49.44085")
    assert_digits(res.evsi(20_000, n=[50, 200, 1000]).evsi, "10.24874 29.94740 45.13812")
    assert_digits([res._evidence(None, None, "").unit_variances(0, 20_000)[0].sum()], "11841045")
    best = res.optimal_trial(20_000, population=100_000, fixed_cost=200_000, cost_per_patient=1000)
    assert_digits(best.iloc[0][["n", "net_gain"]], "461 2838983")


@pytest.mark.parametrize("arms", [2, 3])
def test_evsi_against_a_nested_simulation(arms):
    data, wtp, n = three_arms(), 12_000, 80
    data = data if arms == 3 else data[data.arm != "third"]
    net = (wtp * data.qaly - data.cost).groupby(data.arm)
    mean, variance, prior = (x.to_numpy() for x in (net.mean(), net.var(), net.var() / net.size()))
    generator = np.random.default_rng(1)
    truth = generator.normal(mean, np.sqrt(prior), (200_000, arms))
    observed = generator.normal(truth, np.sqrt(variance / n))
    # The new trial is analysed as the increments are, with nothing known of the arms' common level.
    gaps = np.eye(arms)[1:] - np.eye(arms)[0]
    v, s = (gaps * own @ gaps.T for own in (prior, variance / n))
    revised = gaps @ mean + (observed - mean) @ gaps.T @ np.linalg.solve(v + s, v)
    chosen = np.c_[np.zeros(len(truth)), revised].argmax(axis=1)
    gains = truth[np.arange(len(truth)), chosen] - truth[:, mean.argmax()]
    found = sur(data, RAW).evsi(wtp, n=n).evsi.iloc[0]
    assert found == pytest.approx(gains.mean(), abs=3.5 * stats.sem(gains))
    assert found > 20 * stats.sem(gains)


def test_evppi_with_three_arms_against_conditional_means():
    res = sur(three_arms(), RAW)
    means, generator = res._arm_means(()), np.random.default_rng(2)
    gaps = np.kron(np.eye(3)[1:] - np.eye(3)[0], np.eye(2))
    draws = generator.multivariate_normal(means.values.ravel(), means.covariance, 400_000) @ gaps.T
    net = 12_000 * draws[:, 1::2] - draws[:, ::2]
    for side, key in enumerate(["cost", "effect"]):
        x = np.c_[np.ones(len(draws)), draws[:, side::2]]
        best = (x @ np.linalg.lstsq(x, net, rcond=None)[0]).max(axis=1).clip(0)
        expected = best.mean() - max(net.mean(axis=0).max(), 0)
        assert res.evppi(12_000)[key].iloc[0] == pytest.approx(expected, rel=0.02)


@given(st.floats(-3, 3), st.floats(-0.99, 0.99), st.sampled_from([None, 6]))
def test_partial_information_is_worth_less_than_all(effect, rho, df):
    res = published(100, effect, 150, 1, rho, df=df)
    whole = res.evpi(100).evpi.iloc[0]
    trials = res.evsi(100, n=[1, 50, 2000, 10**12], current_n=50).evsi
    assert trials.is_monotonic_increasing and trials.iloc[-1] == pytest.approx(whole, rel=1e-6)
    assert (res.evppi(100).iloc[0] <= whole * (1 + 1e-9)).all()


def test_draws_imputations_and_clusters_carry_over(trial):
    data = trial.assign(cost=trial.cost.mask(trial.site == 0))
    tables = cea.impute(data, treatment="arm", columns=["cost", "qaly"], m=3, rng=1)
    clustered = sur(trial, RAW, cov_type="cluster", cov_kwds={"groups": "clinic"})
    boot = sur(trial, RAW).bootstrap(2000, rng=1)
    for res in (boot, clustered, cea.pool(sur(table, RAW) for table in tables)):
        size = res.means().n
        assert size.nunique() == 1
        # A second trial like the first resolves half of the variance.
        row = res.inb(12_000).iloc[0]
        if res is boot:
            net = res._arm_means(()).increment(1, 0).scalar(-1, 12_000).draws
            half = (net.mean() + (net - net.mean()) / np.sqrt(2)).clip(0).mean() - max(
                net.mean(), 0
            )
        else:
            half = published(-row.estimate, 0, row.se / 2**0.5, 0, df=row.df).evpi(0).evpi.iloc[0]
        found = res.evsi(12_000, n=[size.iloc[0], 10**12]).evsi
        assert found.iloc[0] == pytest.approx(half, rel=1e-9)
        assert found.iloc[1] == pytest.approx(res.evpi(12_000).evpi.iloc[0], rel=1e-6)


def test_adjustment_lowers_the_variance_of_a_future_patient():
    data = make_trial(4000, rng=1)
    data = data[(data.arm == NEW) | (np.arange(4000) % 3 == 0)]
    res = sur(data, "cost + qaly ~ arm + baseline_utility + age")
    expected = (res.resid @ [-1, 30_000]).groupby(data.arm).var()[[*res.model.arms]]
    np.testing.assert_allclose(
        res._evidence(None, None, "").unit_variances(0, 30_000)[0], expected, rtol=0.05
    )


def test_populations(trial):
    assert cea.future_patients(100, 3, discount_rate=0.25) == pytest.approx(100 + 80 + 64)
    assert cea.future_patients(100, 3, discount_rate=0.25, delay=1.5) == pytest.approx(40 + 64)
    res, people = sur(trial), {"male": 10, "female": 1000}
    for table in (res.evpi, res.evppi, lambda wtp, **given: res.evsi(wtp, [5, 50], **given)):
        each, total = table([1e4, 2e4], by="sex"), table([1e4, 2e4], by="sex", population=people)
        for sex, count in people.items():
            pd.testing.assert_frame_equal(total.loc[sex], count * each.loc[sex])
    with pytest.raises(cea.CEAError, match="dict with the keys 'female', 'male'"):
        res.evpi(1e4, by="sex", population=1000)


def test_the_best_trial_is_found_past_the_first_dip_or_is_none():
    res, costs = published(0, 1.5, 0, 1), {"cost_per_patient": 1.0, "current_n": 100}
    best = res.optimal_trial(1000, population=300, **costs).iloc[0]
    gains = res.evsi(1000, range(1, 3000), population=300, current_n=100).evsi - 2 * np.r_[1:3000]
    assert gains.iloc[0] < 0 and best.n == gains.argmax() + 1
    assert best.net_gain == pytest.approx(gains.max())
    none = res.optimal_trial(1000, population=300, fixed_cost=best.net_gain + 1, **costs)
    assert not none.any(axis=None)
    with pytest.raises(cea.CEAError, match="current_n"):
        res.evsi(1000, 10)


def test_quadrants(trial):
    # Sheppard's formula for a centred normal distribution.
    same_sign = 0.25 + np.arcsin(0.6) / (2 * np.pi)
    shares = published(0, 0, 1000, 0.01, 0.6).quadrants().iloc[0]
    np.testing.assert_allclose(shares, [same_sign, 0.5 - same_sign] * 2, atol=3e-4)
    assert published(-9, 9, 1, 1).quadrants().dominant.iloc[0] == 1
    boot = sur(trial).bootstrap(300, rng=1)
    draws = boot.draws("sex").pivot(index=["sex", "draw"], columns="arm", values=["cost", "effect"])
    cheaper, better = (draws[key][NEW] - draws[key]["usual care"] for key in ("cost", "effect"))
    expected = ((cheaper < 0) & (better > 0)).groupby("sex").mean()
    np.testing.assert_allclose(boot.quadrants("sex").dominant, expected)
    np.testing.assert_allclose(boot.quadrants("sex").sum(axis=1), 1)


def test_glicks_formula():
    assert cea.sample_size(30_000, **STATED).n.iloc[0] == 3052
    assert_digits(cea.power(30_000, 1000, **STATED).power, "0.3608")
    exact = 97.2e6 * (stats.norm.isf(0.025) + stats.norm.isf(0.2)) ** 2 / 500**2
    for options, factor in [
        ({"cluster_size": 21, "icc": 0.05}, 2),
        ({"dropout": 0.2}, 1.25),
        ({"allocation": 2}, 0.75),
        ({"sd_cost": (0, 3000), "sd_effect": (0, 0.2), "allocation": 2}, 0.25),
    ]:
        assert cea.sample_size(30_000, **STATED | options).n.iloc[0] == np.ceil(exact * factor)


@given(st.floats(0.5, 0.99), st.sampled_from([1, 2, 3]), st.sampled_from(["two-sided", "larger"]))
def test_the_size_is_the_smallest_with_that_power(power, allocation, alternative):
    options = STATED | {"allocation": allocation, "alternative": alternative, "dropout": 0.1}
    n = int(cea.sample_size(40_000, power=power, **options).n.iloc[0])
    below, enough = (cea.power(40_000, size, **options).power.iloc[0] for size in (n - 1, n))
    assert below < power <= enough


def test_size_against_a_simulation_with_clusters_and_dropout():
    values = STATED | {"delta_effect": 0.13, "cluster_size": 5, "icc": 0.2, "dropout": 0.3}
    plan = cea.sample_size(30_000, allocation=2, **values).iloc[0]

    def generate(rng):
        arm = np.repeat([0, 1], [int(plan.n), int(plan.n_treatment)])
        site = np.r_[np.arange(plan.n) // 5, 1000 + np.arange(plan.n_treatment) // 5].astype(int)
        own, shared = rng.multivariate_normal([0, 0], [[1, -0.1], [-0.1, 1]], (2, 2000))
        errors = (np.sqrt(0.8) * own[: len(arm)] + np.sqrt(0.2) * shared[site]) * [3000, 0.2]
        net = (errors + np.outer(arm, [1000, 0.13])) @ [-1, 30_000]
        kept = rng.random(len(arm)) > 0.3
        return {"estimate": net[kept & (arm == 1)].mean() - net[kept & (arm == 0)].mean()}

    found = cea.simulation_study(generate, lambda row: row["estimate"], 2900, reps=2000, rng=1)
    assert found.sd.iloc[0] == pytest.approx(plan.se, rel=3.5 / np.sqrt(2 * 2000))


def test_a_pilot_gives_its_own_variances(trial):
    res, net = sur(trial, RAW), (20_000 * trial.qaly - trial.cost).groupby(trial.arm)
    same = cea.power(20_000, 150, pilot=res).loc[NEW].iloc[0]
    assert (same.inb, same.se) == pytest.approx(tuple(res.inb(20_000).iloc[0][["estimate", "se"]]))
    found = cea.power(20_000, 100, pilot=res, allocation=3, delta_cost=0, delta_effect=0.01).iloc[0]
    variance = net.var()["usual care"] / 100 + net.var()[NEW] / 300
    assert (found.inb, found.se) == pytest.approx((200, np.sqrt(variance)))
    clustered = sur(trial, RAW, cov_type="cluster", cov_kwds={"groups": "clinic"})
    with pytest.raises(cea.CEAError, match="allow for its clusters already"):
        cea.sample_size(20_000, pilot=clustered, cluster_size=3, icc=0.1)
    with pytest.raises(cea.CEAError, match="leave out 'sd_cost'"):
        cea.sample_size(20_000, pilot=res, sd_cost=1)


@pytest.mark.parametrize(
    "wtp, options, message",
    [
        (20_000, {}, "net benefit is 0"),
        (10_000, {"alternative": "larger"}, "net benefit is -500"),
        (30_000, {"sd_cost": None}, "Give 'sd_cost'"),
        (30_000, {"power": 80}, "power must lie"),
        (30_000, {"dropout": 1}, "dropout must lie"),
        (30_000, {"icc": 0.1}, "without cluster_size"),
        (30_000, {"correlation": 2}, "correlation must lie"),
    ],
)
def test_bad_plans(wtp, options, message):
    with pytest.raises(cea.CEAError, match=message):
        cea.sample_size(wtp, **STATED | options)


def test_few_clusters_are_warned_of():
    with pytest.warns(cea.ClusterWarning, match="With 8 clusters"):
        cea.power(30_000, 100, cluster_size=25, icc=0.01, **STATED)


@pytest.mark.parametrize("pilot, planned", [((4000, 1000), 1), ((2500, 2500), 3)])
def test_a_pilot_with_a_modifier_foresees_another_allocation(pilot, planned):
    rng, arm = np.random.default_rng(1), np.repeat([0, 1], pilot)
    x, cost, noise = rng.normal(size=(3, len(arm)))
    data = {"arm": arm, "x": x, "cost": cost, "qaly": (2 + arm) * x + (1 + arm) * noise}
    res = cea.SURRatioModel.from_formula("cost + qaly ~ arm * x", data, treatment="arm").fit()
    variance = 2 / 100 + 5 / (100 * planned) + 1 / (100 + 100 * planned)
    found = cea.power(1, 100, pilot=res, allocation=planned).se.item()
    assert found == pytest.approx(variance**0.5, rel=0.03)


def test_a_pilot_keeps_its_losses_and_its_clusters_but_not_its_prior(trial):
    with pytest.warns(cea.MissingDataWarning):
        res = sur(trial.assign(qaly=trial.qaly.mask(trial.index % 5 < 2)))
    assert cea.power(20_000, 150, pilot=res).se.item() == pytest.approx(res.inb(20_000).se.item())
    clustered = sur(trial, cov_type="cluster", cov_kwds={"groups": "clinic"})
    with pytest.warns(cea.ClusterWarning, match="With 20 clusters"):
        cea.power(20_000, 30, pilot=clustered)
    prior = cea.ConjugatePrior(mean=(3500, 0.67), n=900)
    model = cea.BayesianCEModel.from_formula("cost + qaly ~ arm", trial, prior=prior, **ARMS)
    for call in (lambda r: r.evsi(20_000, 100), lambda r: cea.sample_size(20_000, pilot=r)):
        with pytest.raises(cea.CEAError, match="from the prior"):
            call(cea.from_json(model.fit(500, rng=1).to_json()))
