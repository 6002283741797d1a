"""Weighted and doubly robust means, against reference values and their own derivatives."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import cearegress as cea
from tests.helpers import assert_digits

pytestmark = pytest.mark.filterwarnings("ignore::cearegress.OverlapWarning")
SEVEN = "stent + height + female + diabetic + acutemi + ejecfrac + ves1proc"
X, WTP = "x + x2 + b", 20_000
FIGURES = ["cost", "cost_se", "effect", "effect_se", "covariance"]


def weighted(data, terms=f"arm * ({X})", propensity=X, **options):
    keywords = {"treatment": "arm", "propensity": propensity, **options}
    return cea.DoublyRobustCEModel.from_formula(f"cost + qaly ~ {terms}", data, **keywords)


@pytest.fixture
def lindner(real):
    return real("lindner").rename(columns={"cardbill": "cost", "lifepres": "qaly", "abcix": "arm"})


@pytest.fixture
def study():
    """With a third arm, and follow-up whose loss depends on x."""
    data, rng = cea.datasets.simulate_observational(150, rng=2), np.random.default_rng(2)
    death, lost = (
        rng.exponential(4, 150).round(1),
        rng.exponential(5 * np.exp(-data.x / 2)).round(1),
    )
    data = data.assign(
        time=np.minimum(death, lost) + 0.1, event=death <= lost, site=data.index % 30
    )
    first = data.cost * rng.random(150)
    return data.assign(three=data.arm.mask(data.index % 3 == 0, 2), c1=first, c2=data.cost - first)


FOLLOW_UP = {"time": "time", "event": "event", "horizon": 2}
PERIODS = FOLLOW_UP | {"periods": {"cost": ["c1", "c2"]}, "cuts": [1, 2]}


@pytest.mark.parametrize(
    "method, estimand, printed",
    [
        ("ipw", "ate", "147.2563 1100.627 0.7667381 0.3195414 -186.7855"),
        ("ipw", "att", "-239.2751 1300.263 0.9111586 0.4126667 -334.9536"),
        ("ipw", "ato", "1134.908 879.5109 0.4653744 0.1639795 -17.88962"),
        ("aipw", "ate", "258.3714 1046.949 0.7553534 0.2825954 -146.5597"),
        ("aipw", "att", "-85.19282 1207.823 0.8961610 0.3585829 -260.3664"),
        ("aipw", "ato", "1163.361 874.4591 0.4608056 0.1622919 -17.91947"),
    ],
)
def test_lindner(lindner, method, estimand, printed):
    res = weighted(lindner, f"arm * ({SEVEN})", SEVEN, estimand=estimand).fit(
        method, cov_type="HC0"
    )
    assert_digits(res.increments().iloc[0][FIGURES], printed)
    assert estimand.upper() in res.summary().as_text()


def test_lindner_in_other_forms(lindner):
    gamma = weighted(lindner, f"arm + {SEVEN}", SEVEN, cost_family="gamma").fit(cov_type="HC0")
    assert_digits(
        gamma.increments().iloc[0][FIGURES], "243.5179 1066.449 0.7585631 0.3049002 -160.6911"
    )
    model = weighted(lindner, f"arm * ({SEVEN})", SEVEN)
    with pytest.warns(cea.MisfitWarning, match="does not interact with 'diabetic'"):
        diabetic = model.fit(cov_type="HC0").increments("diabetic").iloc[1]
    assert_digits(diabetic[FIGURES], "-400.3496 2662.661 1.848531 0.8764488 -1863.439")
    res = model.fit()
    assert_digits(res.increments().iloc[0][["cost_se", "effect_se"]], "1129.700 0.3150369")
    assert_digits(res.propensities[1].agg(["min", "max"]), "0.2323431 0.9800181")
    assert_digits(res.overlap().effective_size, "199.6805 671.0930")
    assert_digits(res.balance().iloc[-1, :2], "0.4273382 -0.07357920")
    known = lindner.assign(w=res.weights)
    plain = cea.SURRatioModel.from_formula("cost + qaly ~ arm", known, treatment="arm", weights="w")
    fits = plain.fit(cov_type="HC0"), model.fit("ipw", cov_type="HC0")
    assert_digits([own.inb(WTP).se.item() for own in fits], "7604.561 7037.435")


def test_lindner_with_four_arms(lindner):
    data, six = lindner.assign(arm=2 * lindner.arm + lindner.stent), SEVEN.removeprefix("stent + ")
    overlap = weighted(data, "arm", six, control=0, estimand="ato").fit("ipw", cov_type="HC0")
    assert_digits(
        overlap.increments().loc[3, FIGURES], "-668.0958 2146.349 0.3165397 0.2101901 -1.990072"
    )
    treated = weighted(data, f"arm + {six}", six, control=0, estimand="att", treated=3)
    found = treated.fit(cov_type="HC0").increments().loc[3, FIGURES]
    assert_digits(found, "-1472.188 2341.537 0.1964760 0.1848077 24.73408")


@pytest.mark.parametrize(
    "censoring, printed",
    [
        (None, "2.425975 0.3641083 1.029522 0.1129313 -0.004650254"),
        ("~ Age65 + LBBB + Female", "2.418982 0.3630895 1.031657 0.1129216 -0.004654182"),
    ],
)
def test_netbenreg(real, censoring, printed):
    data, terms, years = real("netbenreg_censored"), "Age65 + LBBB + Female", range(1, 11)
    periods = {"cost": [f"cost.{k}" for k in years], "effect": [f"QALY.{k}" for k in years]}
    follow_up = {"time": "survival", "event": "dead", "periods": periods, "cuts": [*years]}
    model = weighted(
        data.assign(arm=data.Trt), f"arm + {terms}", terms, censoring=censoring, **follow_up
    )
    assert_digits(model.fit(cov_type="HC0").increments().iloc[0][FIGURES], printed)


def test_a_constant_propensity_gives_the_regressions(study):
    for terms, method, cov_type in (("arm", "ipw", "HC3"), (f"arm * ({X})", "aipw", "HC0")):
        plain = cea.SURRatioModel.from_formula(f"cost + qaly ~ {terms}", study, treatment="arm")
        found = weighted(study, terms, "1").fit(method, cov_type=cov_type)
        assert_allclose(found.increments(), plain.fit(cov_type=cov_type).increments(), rtol=1e-9)


def test_the_propensity_is_statsmodels_logit(study):
    res = weighted(study.assign(arm=study.three), "arm", control=0).fit(cov_type="HC0")
    peer = smf.mnlogit(f"three ~ {X}", study).fit(disp=0, cov_type="HC0")
    assert_allclose(res.params.iloc[-8:], peer.params.T.to_numpy().ravel(), rtol=1e-6)
    assert_allclose(res.cov_params().iloc[-8:, -8:], peer.cov_params(), rtol=1e-5)
    assert_allclose(res.propensities, peer.predict(), rtol=1e-6)


def numerical_covariance(res, by):
    """The sum of the outer products of the means' derivatives in each patient's case weight."""
    estimator, groups, step = res._sampling.estimator, res._subgroups(by), 1e-4
    moves = step * np.eye(res.nobs)
    up, down = (
        estimator.means(groups, estimator.refit(w), w).values for w in (1 + moves, 1 - moves)
    )
    slopes = (up - down).reshape(res.nobs, -1) / (2 * step)
    return slopes.T @ slopes


def assert_covariances(res, by=("b",)):
    expected = numerical_covariance(res, by)
    scale = np.outer(*[np.diag(expected) ** 0.5] * 2)
    assert_allclose(res._arm_means(by).covariance / scale, expected / scale, atol=2e-4)


@pytest.mark.filterwarnings("ignore::cearegress.CensoringWarning")
@pytest.mark.parametrize("method", ["ipw", "aipw"])
@pytest.mark.parametrize("estimand", ["ate", "att", "ato"])
@pytest.mark.parametrize(
    "options", [{"cost_family": "gamma"}, FOLLOW_UP, PERIODS | {"censoring": "~ x + b"}], ids=str
)
def test_influences_are_derivatives_in_case_weights(study, method, estimand, options):
    options = options | ({"treated": 2} if estimand == "att" else {})
    data = study.assign(arm=study.three)
    model = weighted(data, "arm * x", "x2 + b", control=0, estimand=estimand, **options)
    assert_covariances(model.fit(method, cov_type="HC0"))


@pytest.mark.filterwarnings("ignore::cearegress.CensoringWarning")
@pytest.mark.parametrize("options", [{}, {"weights": "w", "strata": "b"}], ids=str)
def test_cox_weights_of_the_censored_regression(study, options):
    data = study.assign(w=1 + study.index % 3)
    keywords = {"treatment": "arm", "censoring": "~ arm + x + x2", **PERIODS, **options}
    res = cea.CensoredCostRegression.from_formula("cost + qaly ~ arm * b + x", data, **keywords)
    assert_covariances(res.fit(cov_type="HC0"))
    assert "Cox model" in res.fit().summary().as_text()


def test_cox_weights_are_those_of_statsmodels(study):
    data = study.assign(time=study.time + np.arange(150) / 1e4)
    keywords = {"treatment": "arm", "censoring": "~ x + b", **FOLLOW_UP}
    model = cea.CensoredCostRegression.from_formula("cost + qaly ~ arm", data, **keywords)
    lost, ended = ~data.event.to_numpy(), data.time.to_numpy()
    peer = PHReg(ended, data[["x", "b"]], status=lost, strata=data.arm.to_numpy()).fit()
    risk, arm = np.exp(data[["x", "b"]] @ peer.params).to_numpy(), data.arm.to_numpy()
    together = arm[:, None] == arm
    steps = lost / ((together & (ended >= ended[:, None])) @ risk)
    earlier = together & (ended < np.minimum(ended, 2)[:, None])
    expected = (~lost | (ended >= 2)) * np.exp(risk * (earlier @ steps))
    assert_allclose(model.outcome_weights()[:, 0], expected, rtol=1e-5)
    arrays = {
        key: data[name]
        for key, name in (("treatment", "arm"), ("time", "time"), ("event", "event"))
    }
    same = cea.CensoredCostRegression(
        data[["cost", "qaly"]], horizon=2, censoring=data[["x", "b"]], **arrays
    )
    assert_allclose(same.fit().increments(), model.fit().increments())


def test_a_planned_end_of_follow_up_is_no_loss(study):
    def weights(data):
        return weighted(data, censoring="~ x", **FOLLOW_UP).censored.outcome_weights()

    cut = study.assign(time=study.time.clip(upper=2), event=study.event & (study.time < 2))
    assert_allclose(weights(cut), weights(cut.assign(event=cut.event | (cut.time == 2))))


def test_a_replicate_is_the_fit_to_its_own_rows(study):
    counts = np.random.default_rng(1).poisson(1, (2, 150)) * 1.0
    for options in ({"cost_family": "gamma"}, PERIODS | {"censoring": "~ x"}):
        with warnings.catch_warnings(action="ignore", category=cea.CEAWarning):
            res = weighted(study, estimand="att", **options).fit()
            again = weighted(
                study.loc[study.index.repeat(counts[1].astype(int))], estimand="att", **options
            )
            expected = again.fit()._arm_means(())
        estimator = res._sampling.estimator
        found = estimator.means(res._subgroups(()), estimator.refit(counts), counts)
        assert_allclose(found.values[1], expected.values, rtol=1e-6)
        assert_allclose(found.covariance()[1], expected.covariance, rtol=1e-5)


def test_weighting_by_hand_and_its_balance(study):
    chance = smf.logit(f"arm ~ {X}", study).fit(disp=0).predict()
    overlap = np.where(study.arm, 1 - chance, chance)
    res = weighted(study, "arm + I(x**3)", estimand="ato").fit("ipw")
    by_arm = [np.average(own.cost, weights=overlap[own.index]) for _, own in study.groupby("arm")]
    assert_allclose(res.means().cost, by_arm)
    after = res.balance().after.droplevel([0, 1])
    assert np.abs(after[["x", "x2", "b"]]).max() < 1e-9 < abs(after["I(x ** 3)"])
    within = study[study.b == 1].groupby("arm").x.agg(["mean", "var"])
    expected = np.diff(within["mean"]) / np.sqrt(within["var"].mean())
    assert_allclose(res.balance("b").before.loc[1, 0, 1, "x"], expected)
    assert res.overlap("b").n.sum() == 150
    assert len(res.plot_balance().get_yticklabels()) == 4 and res.plot_overlap(0).patches


def test_trimming():
    data = cea.datasets.simulate_observational(500, confounding=2.5, rng=1).set_axis(
        np.arange(500) // 2
    )
    with pytest.warns(cea.OverlapWarning, match="overlap poorly.*trim="):
        chances = weighted(data).fit().propensities
    outside = (chances.min(axis=1) < 0.1).to_numpy()
    with pytest.warns(cea.OverlapWarning, match=f"Of 500 patients, {outside.sum()} had"):
        res = weighted(data, trim=0.1).fit()
    assert res.trimmed.equals(data.index[outside])
    assert_allclose(res.increments(), weighted(data[~outside]).fit().increments())
    assert "after trimming" in res.summary().as_text()
    res.remove_data()
    assert not hasattr(res, "trimmed") and len(res.balance()) == 3


def test_a_factor_enters_the_propensity_too(study):
    found = weighted(study, "arm + x").fit().subgroups("b", WTP).table
    expected = weighted(study, "arm * b + x", "(x + x2) * b").fit().inb(WTP, by="b")
    assert_allclose(found[["inb", "inb_se"]], expected[["estimate", "se"]], rtol=1e-6)


def test_clusters_of_copies_are_nearly_their_patients(study):
    twice = pd.concat([study] * 2).assign(patient=lambda d: d.index)
    with warnings.catch_warnings(action="ignore", category=cea.DesignWarning):
        res = weighted(twice).fit(cov_type="cluster", cov_kwds={"groups": "patient"})
    low, high = (weighted(study).fit(cov_type=name).inb(WTP).se.item() for name in ("HC0", "HC3"))
    assert low < res.inb(WTP).se.item() < high
    assert res.inb(WTP).df.item() < 150


def test_small_sample_freedom_with_equal_weights_is_that_of_two_means(study):
    plain = cea.SURRatioModel.from_formula("cost + qaly ~ arm", study, treatment="arm").fit()
    found = weighted(study, "arm", "1").fit("ipw").inb(WTP, "small-sample").iloc[0]
    expected = plain.inb(WTP, "small-sample").iloc[0]
    assert_allclose(found.df, expected.df)
    assert_allclose(*((own.upper - own.estimate) / own.se for own in (found, expected)))


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda d: weighted(d, propensity="x + arm"), "holds the arm"),
        (lambda d: weighted(d, propensity="arm ~ x"), "no left side"),
        (lambda d: weighted(d, propensity=None), "confounders"),
        (lambda d: weighted(d, propensity="0 + x").fit(), "no constant"),
        (lambda d: weighted(d.assign(x=d.x + 9 * d.arm), "arm").fit(), "separate the arms"),
        (lambda d: weighted(d.assign(b=d.arm * (d.index < 9)), "arm").fit(), "separate the arms"),
        (lambda d: weighted(d.assign(g=d.arm * d.b)).fit().inb(1, by="g"), "arm 0 has no patient"),
        (lambda d: weighted(d.assign(g=d.index == 0), "arm + g").fit(), "exactly"),
        (lambda d: weighted(d.assign(arm=d.three), control=0, estimand="att"), "treated="),
        (lambda d: weighted(d, treated=1), "estimand='att'"),
        (lambda d: weighted(d, trim=0.6), "between 0 and 0.5"),
        (lambda d: weighted(d, weights="site"), "its own weights"),
        (lambda d: weighted(d, cost_family="gamma", **FOLLOW_UP), "linear"),
        (lambda d: weighted(d, censoring="~ x"), "time="),
        (lambda d: weighted(d, censoring="~ arm", **FOLLOW_UP).fit(), "no covariate"),
        (
            lambda d: weighted(d.assign(frail=d.event), censoring="~ frail", **FOLLOW_UP).fit(),
            "no maximum",
        ),
        (lambda d: weighted(d).fit().inb(1, at={"x": 0}), "not averaged predictions"),
        (lambda d: weighted(d).fit().modifier_test("x", 1), "not averaged predictions"),
    ],
)
def test_refusals(study, call, words):
    with pytest.raises(cea.CEAError, match=words):
        call(study)


def test_imbalance_that_is_left_is_remarked(study):
    texts = (weighted(study, propensity=own).fit().summary().as_text() for own in ("b", X))
    assert ["still differ in 'x'" in " ".join(text.split()) for text in texts] == [True, False]


@pytest.mark.parametrize("role", ["formula", "propensity", "censoring"])
@pytest.mark.parametrize("name", ["time", "event", "early"])
def test_follow_up_is_no_covariate(name, role):
    data = cea.datasets.simulate_censored_trial(100, rng=1).assign(early=lambda d: d.cost / 2)
    terms = dict.fromkeys(["formula", "propensity", "censoring"], "~ z") | {role: f"~ z + {name}"}
    terms["formula"] = f"cost + qaly {terms['formula']} + treat"
    periods = {"periods": {"cost": ["early", "early"]}, "cuts": [2, 5]}
    with pytest.raises(cea.FormulaError, match=f"'{name}' is known only after"):
        cea.DoublyRobustCEModel.from_formula(
            data=data, treatment="treat", time="time", event="event", **periods, **terms
        )
