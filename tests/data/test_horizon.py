"""Totals, times and missing values at the horizon."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cearegress as cea

COLUMNS = ["cost", "cost_se", "effect", "effect_se", "covariance"]


def cohort(n=600, seed=1):
    """Exponential survival in years, with means of 2 and 3, and uniform censoring."""
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % 2
    life, leave = rng.exponential(2 + arm), rng.uniform(0, 9, n)
    data = pd.DataFrame({"arm": arm, "years": np.minimum(life, leave), "died": life <= leave})
    return data.assign(
        days=365.25 * data.years,
        cost=rng.gamma(3, 300, n),
        utility=rng.beta(6, 3, n),
        x=rng.normal(size=n),
    )


def fit(data, formula, model=cea.CensoredCostRegression, **options):
    options = {"time": "years", "horizon": 2} | options
    return model.from_formula(formula, data, treatment="arm", event="died", **options).fit()


def means(*arguments, **options):
    return fit(*arguments, **options).means()[COLUMNS].to_numpy()


@pytest.mark.parametrize("model", [cea.CensoredCostRegression, cea.CopulaCEModel])
@pytest.mark.parametrize(
    ("effect", "rtol"),
    [("I(days / 365.25)", 1e-6), ("single", 1e-6), ("rounded", 0.02), ("years", 1e-6)],
)
@pytest.mark.filterwarnings("ignore::cearegress.MisfitWarning")
def test_survival_in_other_units_stops_at_the_horizon(model, effect, rtol):
    data = cohort()
    data = data.assign(single=data.years.astype("f4"), rounded=data.years.round(3))
    found = means(data, f"cost + {effect} ~ arm", model, time="days", horizon=730.5)
    assert_allclose(found, means(data, "cost + years ~ arm", model), rtol=rtol)


def test_restricted_survival_is_the_area_under_kaplan_meier():
    data = cohort().query("arm == 0").sort_values("years")
    surviving = np.cumprod(1 - data.died.to_numpy() / np.arange(len(data), 0, -1))
    area = np.diff(np.r_[0, data.years.clip(upper=2)]) @ np.r_[1, surviving[:-1]]
    assert_allclose(means(cohort(), "cost + I(12 * years) ~ arm")[0, 2], 12 * area)


def test_a_daily_price_by_arm_stops_at_the_horizon():
    data = cohort().eval("bill = (10 + 5 * arm) * days")
    found, lived = means(data, "bill + utility ~ arm"), means(data, "cost + years ~ arm")
    assert_allclose(found[:, :2], lived[:, 2:4] * 365.25 * np.c_[[10, 15]])


def test_survival_that_outruns_a_truncated_time_is_cut():
    data = cohort().assign(short=lambda d: d.years.clip(upper=2))
    data["died"] &= data.years < 2
    assert_allclose(
        means(data, "cost + years ~ arm", time="short"), means(data, "cost + years ~ arm")
    )


def by_period(data):
    """Yearly costs over two years."""
    for year in (1, 2):
        data[f"c{year}"] = data.cost * (data.years - year + 1).clip(0, 1)
    return {"periods": {"cost": ["c1", "c2"]}, "cuts": [1, 2]}


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize("total", ["I(utility * years)", "I(utility * days)", "I(9 + years**2)"])
def test_a_total_that_keeps_growing_warns(total, partitioned):
    data = cohort().assign(total=lambda d: d.eval(total[2:-1]))
    with pytest.warns(cea.CensoringWarning, match="'total' is larger the longer"):
        fit(data, "cost + total ~ arm", **by_period(data) if partitioned else {})


def test_a_negated_total_that_keeps_growing_warns():
    with pytest.warns(cea.CensoringWarning, match="is larger the longer"):
        fit(cohort(), "cost + I(-utility * years) ~ arm")


def test_growth_shows_when_the_study_ends_on_one_day():
    data = cohort(2000).assign(died=lambda d: d.years < 3, years=lambda d: d.years.clip(upper=3))
    data = data.eval("days = 365.25 * years").eval("bill = cost + 300 * years")
    with pytest.warns(cea.CensoringWarning, match="'bill' is larger the longer"):
        fit(data, "bill + x ~ arm", time="days", horizon=730.5)


def test_being_alive_ignores_deaths_after_the_horizon():
    data = cohort().query("arm == 0").sort_values("years")
    surviving = np.cumprod(1 - data.died.to_numpy() / np.arange(len(data), 0, -1))
    found = means(cohort(), "cost + I(1 - died) ~ arm")[0, 2]
    assert_allclose(found, surviving[data.years <= 2][-1])


def test_kendalls_tau_cuts_survival_in_any_unit():
    data = cohort()
    taus = [
        cea.kendall_tau(data.cost, data.years, time=time, event=data.died, horizon=horizon)
        for time, horizon in ((data.years, 2), (data.days.astype("f4"), 730.5))
    ]
    assert_allclose(*taus)


def test_growth_shows_when_nobody_is_censored():
    data = cohort().assign(died=True).eval("total = utility * days")
    with pytest.warns(cea.CensoringWarning, match="after the horizon"):
        fit(data, "total + x ~ arm")


def test_qalys_above_the_horizon_warn():
    data = cohort().eval("q = utility * years")
    data.loc[data.years > 2, "q"] = 1.9
    data.loc[data.years.idxmax(), "q"] = 2.5
    with pytest.warns(cea.CensoringWarning, match="above horizon=2 for 1 patients, up to 2.5"):
        fit(data, "cost + q ~ arm")
    with pytest.warns(cea.CensoringWarning, match="above horizon=730.5 for 1 patients"):
        fit(data, "cost + q ~ arm", time="days", horizon=730.5)


def test_health_that_foretells_survival_is_no_growth():
    data = cohort(4000)
    data["years"] *= 2 * data.utility
    data = data.assign(died=True, q=data.utility * data.years.clip(upper=2))
    assert_allclose(means(data, "cost + q ~ arm")[:, 2], data.groupby("arm").q.mean())


@settings(max_examples=20)
@given(
    horizon=st.sampled_from([2.3, 1 / 3, 0.7, 1.1]),
    unit=st.sampled_from([1, 12, 365.25, 1 / 7]),
    storage=st.sampled_from([["f8"], ["f4"], ["f4", "f8"]]),
    partitioned=st.booleans(),
)
def test_neither_the_unit_of_time_nor_its_storage_matters(horizon, unit, storage, partitioned):
    data = cohort(200)
    # Many patients leave exactly at the horizon, or at the cut before it.
    for rows, end in ((slice(0, 120), horizon), (slice(150, 170), horizon / 2)):
        stopped = data.index[rows][data.years[rows] > end]
        data.loc[stopped, ["years", "died"]] = [end, False]
    data = data.assign(
        c1=data.cost, c2=data.cost * (data.years > horizon / 2), time=data.years * unit
    )
    for dtype in storage:
        data["time"] = data.time.astype(dtype)

    def found(time, scale):
        cuts = [scale * horizon / 2, scale * horizon]
        periods = {"periods": {"cost": ["c1", "c2"]}, "cuts": cuts} if partitioned else {}
        return means(data, "cost + years ~ arm + x", time=time, horizon=cuts[1], **periods)

    assert_allclose(found("time", unit), found("years", 1), rtol=1e-6)


def test_a_missing_total_stays_in_the_censoring_curve():
    """Of five at risk, one is censored at 1.5, so those complete later have weight 5 / 4."""
    data = pd.DataFrame(
        {
            "years": [1, 1.5, 1.8, 2, 2, 2],
            "died": [1, 0, 1, 0, 0, 0],
            "cost": [100, np.nan, 200, 300, np.nan, 700],
            "q": [0.2, np.nan, 0.9, 0.5, 0.8, 0.6],
        }
    )
    options = {"time": data.years, "event": data.died, "horizon": 2}
    with pytest.warns(cea.MissingDataWarning, match="1 patients who died or reached"):
        res = cea.CensoredCostRegression(data[["cost", "q"]], **options).fit()
    assert_allclose(res.means().cost, (100 + 1.25 * 1200) / (1 + 3 * 1.25))
    assert res.censoring().loc["all", ["complete", "censored"]].tolist() == [
        4,
        pytest.approx(1 / 6),
    ]
    with pytest.raises(cea.DataError, match="'cost' is missing in 1 rows"):
        cea.CensoredCostRegression(data[["cost", "q"]], missing="raise", **options)


@pytest.mark.parametrize("kind", ["simple", "partitioned", "copula"])
@pytest.mark.filterwarnings("ignore::cearegress.MissingDataWarning")
def test_totals_missing_at_random_leave_the_means_unbiased(kind):
    data = cohort(20_000)
    data["q"] = (data.utility * data.years.clip(upper=2)).mask(data.x > 0)
    options = {"partitioned": by_period(data), "copula": {"copula": "independence"}}.get(kind, {})
    model = cea.CopulaCEModel if kind == "copula" else cea.CensoredCostRegression
    found = means(data, "cost + q ~ arm", model, **options)
    truth = 2 / 3 * np.array([mean * (1 - np.exp(-2 / mean)) for mean in (2, 3)])
    assert (abs(found[:, 2] - truth) < 3 * found[:, 3]).all()
    if kind == "partitioned":  # every patient's costs still count
        assert_allclose(found[:, :2], means(data, "cost + x ~ arm", **options)[:, :2])


@pytest.mark.filterwarnings("ignore::cearegress.MissingDataWarning")
def test_influences_allow_for_missing_totals():
    data = cohort(80)
    res = fit(data.assign(cost=data.cost.mask(data.x > 0.5)), "cost + years ~ arm + utility")
    refit = res._sampling.estimator.refit
    influence = (refit(1 + 1e-6 * np.eye(80)) - refit(1 - 1e-6 * np.eye(80))) / 2e-6
    assert_allclose(res.model.fit(cov_type="HC0").cov_params(), influence.T @ influence, rtol=1e-5)


def test_a_baseline_inside_an_outcome_is_not_filled_in():
    data = cohort()
    data.loc[~data.died & (data.years < 2), "utility"] = np.nan
    with pytest.warns(cea.CEAWarning) as caught:
        res = fit(data, {"cost": "cost ~ arm", "effect": "I(x - utility) ~ arm + utility"})
    assert res.nobs == data.utility.count() and "Dropped" in str(caught[-1].message)


def test_censored_values_must_be_known():
    data = cohort().assign(cost=lambda d: d.cost.where(d.died))
    with pytest.raises(cea.DataError, match="'cost' is missing wherever it is censored"):
        cea.CensoredCostRegression.from_formula("cost + x ~ 1", data, observed={"cost": "died"})
