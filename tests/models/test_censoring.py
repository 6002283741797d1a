import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import cearegress as cea
from tests.helpers import assert_digits

pytestmark = pytest.mark.filterwarnings("ignore::cearegress.MisfitWarning")
FOLLOW_UP = {"time": "time", "event": "event", "horizon": 5}
YEARLY = {
    "periods": {
        key: [f"{name}_{k}" for k in range(1, 6)]
        for key, name in (("cost", "cost"), ("effect", "qaly"))
    },
    "cuts": [1, 2, 3, 4, 5],
}
INCREMENTS = ["cost", "cost_se", "effect", "effect_se", "covariance"]


def censored(data, formula="cost + qaly ~ treat + z", **options):
    options = {"treatment": "treat", **FOLLOW_UP, **options}
    return cea.CensoredCostRegression.from_formula(formula, data, **options)


@pytest.fixture
def followed():
    return cea.datasets.simulate_censored_trial(300, censoring="heavy", rng=1)


@pytest.fixture
def hcost(real):
    records = real("hcost")
    patients = records.groupby("id")[["trt", "surv", "delta"]].first()

    def fit(formula, cuts, treatment=None, **settings):
        costs = cea.accrue(
            records, id="id", cost="cost", start="start", stop="stop", cuts=cuts, time_unit="days"
        )
        options = {
            "time": "surv",
            "event": "delta",
            "periods": {"cost": costs.columns},
            "cuts": cuts,
        }
        model = cea.CensoredCostRegression.from_formula(
            formula, patients.join(costs), treatment=treatment, **options
        )
        return model.fit(**settings)

    return patients, fit


def test_hand_case():
    data = pd.DataFrame(
        {"time": [3, 1, 2, 5, 2, 4], "event": [0, 1, 0, 0, 1, 1], "cost": [9, 10, 7, 30, 20, 40]}
    )
    res = censored(data, "cost + time ~ 1", treatment=None).fit(cov_type="HC0")
    assert_allclose(res.model.censored.weights(0)[0], [0, 1, 0, 2, 1, 2])
    assert_digits(res.params, "28.333333 3.5")
    assert_digits(res.cov_params().to_numpy().flat[[0, 1, 3]], "21.759259 1.805556 0.402778")
    row = res.censoring().loc["all"]
    assert_allclose(
        row[["complete", "censored", "largest_weight", "effective_size"]].astype(float),
        [4, 1 / 3, 2, 3.6],
    )
    assert all(word in res.summary().as_text() for word in ("horizon 5", "33.3%", "2.00", "3.6"))


@pytest.mark.parametrize("partition", [{}, YEARLY])
def test_influence_is_the_case_weight_derivative_with_ties_and_strata(partition):
    data = cea.datasets.simulate_censored_trial(90, rng=2)
    data = data.assign(time=np.ceil(data.time * 2) / 2, site=data.index % 2)
    res = censored(data, strata="site", **partition).fit(cov_type="HC0")
    estimator = res._sampling.estimator
    numerical = approx_fprime(
        np.ones(90), lambda w: estimator.refit(w[None])[0], 1e-4, centered=True
    )
    assert_allclose(res.cov_params(), numerical @ numerical.T, rtol=1e-6)
    assert_allclose(numerical.sum(axis=1) / res.bse, 0, atol=1e-6)
    curve = res.model.censored.curve(0)
    assert_allclose([curve.weights(end).sum() for end in range(1, 6)], 90)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_without_censoring_it_is_least_squares(followed, cov_type):
    peer = smf.ols("I(2e4 * qaly - cost) ~ treat + z", followed).fit(cov_type=cov_type)
    for partition in ({}, YEARLY):
        inb = censored(followed.assign(event=1), **partition).fit(cov_type=cov_type).inb(2e4)
        assert_allclose(
            inb[["estimate", "se"]].iloc[0], [peer.params.treat, peer.bse.treat], rtol=1e-10
        )


def test_replicates_estimate_the_censoring_curve_again(followed):
    boot = censored(followed, **YEARLY).fit().bootstrap(3, rng=1)
    weights = boot._sampling.bootstrap(1).resampler.weights(slice(1, 2))[0]
    refit = censored(followed.loc[followed.index.repeat(weights.astype(int))], **YEARLY).fit()
    assert_allclose(boot._replicates.params[1], refit.params)
    assert_allclose(
        boot._arm_means((), True).draws.covariances[1, 0], refit._arm_means(()).covariance
    )


@pytest.mark.filterwarnings("ignore::cearegress.CensoringWarning")
@pytest.mark.parametrize(
    ("horizon", "simple", "zhao_tian"),
    [
        (1000, "68243.93 4397.63", "66687.39 4984.56"),
        (1461, "86185.87 7118.11", "80141.03 5606.50"),
        (2000, "84029.33 15318.31", "92448.24 8426.20"),
    ],
)
def test_hcost(hcost, horizon, simple, zhao_tian):
    patients, fit = hcost
    lost = np.unique(patients.surv[(patients.delta == 0) & (patients.surv < horizon)])
    for cuts, expected in (([horizon], simple), ([*lost, horizon], zhao_tian)):
        res = fit("cost + surv ~ 1", cuts, cov_type="HC0")
        assert_digits([res.params.iloc[0], res.bse.iloc[0]], expected)
        if horizon == 1461:
            assert_digits([res.params.iloc[1], res.bse.iloc[1]], "1165.0357373 41.9408530")


def test_hcost_from_records_to_net_benefit(hcost):
    res = hcost[1]("cost + surv ~ trt", [365, 730, 1095, 1461], treatment="trt")
    boot = res.bootstrap(1000, rng=1)
    draws = boot.draws().pivot(index="draw", columns="arm")
    net = (100 * draws.effect - draws.cost).diff(axis=1)[1]
    assert res.inb(100).se.item() == pytest.approx(net.std(), rel=0.1)


@pytest.mark.parametrize(
    ("treatment", "partitioned", "expected"),
    [
        (None, False, "2.499366 .378217 .938451 .141199 -.006987"),
        (None, True, "2.430790 .359091 .965255 .114813 -.004424"),
        ("Trt", False, "2.546548 .372381 .948241 .134354 -.004754"),
        ("Trt", True, "2.494563 .354734 .983746 .113312 -.005197"),
    ],
)
def test_netbenreg(real, treatment, partitioned, expected):
    data = real("netbenreg_censored")
    periods = {
        key: [f"{name}.{k}" for k in range(1, 11)]
        for key, name in (("cost", "cost"), ("effect", "QALY"))
    }
    options = {"periods": periods, "cuts": range(1, 11)} if partitioned else {}
    data = data.assign(**{key: data[names].sum(axis=1) for key, names in periods.items()})
    formula = "cost + effect ~ Trt + Age65 + LBBB + Female"
    model = censored(
        data, formula, treatment=treatment, time="survival", event="dead", horizon=10, **options
    )
    res = model.fit(cov_type="HC0")
    values = [res.params.iloc[1], res.bse.iloc[1], res.params.iloc[6], res.bse.iloc[6]]
    assert_digits([*values, res.cov_params().iloc[1, 6]], expected)


def test_values_after_leaving_may_be_zero_or_empty(followed):
    empty = followed.copy()
    empty.loc[(empty.event == 0) & (empty.time < 5), ["cost", "qaly"]] = np.nan
    for k in range(1, 6):
        gone = empty.time < np.where(empty.event, k - 1, k)
        empty.loc[gone, [f"cost_{k}", f"qaly_{k}"]] = np.nan
    before = empty.copy()
    for partition in ({}, YEARLY):
        tables = [censored(data, **partition).fit().increments() for data in (empty, followed)]
        pd.testing.assert_frame_equal(*tables)
    pd.testing.assert_frame_equal(empty, before)
    values = {key: empty[names].to_numpy() for key, names in YEARLY["periods"].items()}
    arrays = {"time": empty.time, "event": empty.event, "periods": values, "cuts": YEARLY["cuts"]}
    exog = empty[["z"]].assign(const=1)
    model = cea.CensoredCostRegression(
        empty[["cost", "qaly"]], exog, treatment=empty.treat, **arrays
    )
    pd.testing.assert_frame_equal(model.fit().increments(), tables[0])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"horizon": None}, "Give horizon="),
        ({}, {"horizon": 7}, r"beyond follow-up.*largest usable horizon is 6\.\d"),
        ({"event": lambda d: d.event + 1}, {}, "'event' holds 2.*0/1 or Boolean"),
        ({"event": lambda d: d.event.map({0: "alive", 1: "dead"})}, {}, "0/1 or Boolean"),
        ({"time": lambda d: d.time - 1}, {}, "'time' holds the negative time"),
        ({}, {**YEARLY, "cuts": [1, 3, 2, 4, 5]}, "must rise"),
        ({}, {**YEARLY, "cuts": [1, 2, 5]}, "5 cost columns, but cuts has 3"),
        ({}, {**YEARLY, "horizon": 4}, "must equal horizon"),
        ({}, {"cuts": [1, 5]}, "together"),
        ({"cost_2": lambda d: d.cost_2.mask(d.time > 4)}, YEARLY, "'cost_2' is missing in row"),
        ({}, {"observed": {"cost": "event"}}, "one kind only"),
        ({}, dict.fromkeys(FOLLOW_UP), "Say who is censored"),
        ({"z": lambda d: (d.event == 0) & (d.time < 1)}, {}, "uncensored patients.*rank-deficient"),
    ],
)
def test_refusals(followed, change, options, message):
    with pytest.raises(cea.CEAError, match=message):
        censored(followed.assign(**change), **options).fit()


def test_the_largest_usable_horizon_is_usable_but_warns(followed):
    last = followed.groupby("treat").time.max().min()
    with pytest.warns(cea.CensoringWarning, match="large weights"):
        assert np.isfinite(censored(followed, horizon=last).fit().bse).all()


def test_the_simulated_design_has_its_stated_truth():
    data = cea.datasets.simulate_censored_trial(200_000, censoring="heavy", rng=1)
    truth = data.attrs["truth"]
    assert_digits([truth["cost"], truth["effect"]], "5479.86 0.4317")
    res = censored(data, **YEARLY).fit()
    row = res.increments().iloc[0]
    assert abs(row.cost - truth["cost"]) < 3.5 * row.cost_se
    assert abs(row.effect - truth["effect"]) < 3.5 * row.effect_se
    assert res.censoring().censored.mean() == pytest.approx(0.51, abs=0.01)


class TestBuckleyJames:
    @staticmethod
    def model(data, formula="cost + y ~ treat + z", treatment="treat"):
        return cea.CensoredCostRegression.from_formula(
            formula, data, treatment=treatment, observed={"effect": "seen"}
        )

    @staticmethod
    def sample(n, seed):
        rng = np.random.default_rng(seed)
        z, error, other, cut = rng.normal(size=(4, n))
        y, cut = 1 + 0.5 * (np.arange(n) % 2) + 0.5 * z + error, 1.5 + 2 * cut
        return pd.DataFrame(
            {
                "treat": np.arange(n) % 2,
                "z": z,
                "cost": error + other,
                "y": np.minimum(y, cut),
                "seen": y <= cut,
            }
        )

    def test_veteran_against_rms(self, real):
        data = real("veteran").assign(cost=lambda d: d.index % 7, seen=lambda d: d.status)
        model = self.model(data, "cost + time ~ trt + karno + age", None)
        res = model.fit("buckley-james", cov_type="classical")
        assert_digits(res.params[4:], "-42.46405 16.99921 3.297886 -0.763366")
        assert_digits(res.bse[4:], "93.21629 26.68228 0.670725 1.271411")
        assert res.convergence.cycle.tolist() == [1, 1]

    def test_bootstrap_covariance_is_joint_and_repeatable(self):
        model = self.model(self.sample(1000, 1))
        first, second = (model.fit("buckley-james").increments().iloc[0] for _ in range(2))
        assert first.equals(second)
        estimates = [
            self.model(self.sample(1000, seed))
            .fit("buckley-james", cov_type="classical")
            .params.iloc[[1, 4]]
            for seed in range(2, 202)
        ]
        spread = np.cov(np.transpose(estimates))
        assert_allclose(
            [first.cost_se**2, first.covariance, first.effect_se**2],
            spread.flat[[0, 1, 3]],
            rtol=0.3,
        )
        assert np.mean(estimates, axis=0)[1] == pytest.approx(0.5, abs=0.02)

    def test_cycles_are_averaged_quietly_but_running_out_warns(self):
        fits = [
            self.model(self.sample(100, s)).fit("buckley-james", cov_type="classical")
            for s in range(10)
        ]
        cycling = max(fits, key=lambda res: res.convergence.cycle.effect)
        assert cycling.convergence.cycle.effect > 1
        with pytest.warns(cea.CensoringWarning, match="neither converged nor cycled"):
            cycling.model.fit("buckley-james", cov_type="classical", maxiter=3)

    def test_classical_variance_never_combines_the_outcomes(self):
        res = self.model(self.sample(200, 1)).fit("buckley-james", cov_type="classical")
        assert "covariance" not in res.increments() and "classical" in res.summary().as_text()
        for item in (res, cea.from_json(res.to_json())):
            for call in (
                item.icer,
                item.rce,
                lambda i=item: i.inb(1),
                lambda i=item: i.ceac(1),
                lambda i=item: i.summary(1),
            ):
                with pytest.raises(cea.CEAError, match="no covariance between cost and effect"):
                    call()
        with pytest.raises(cea.CEAError, match="together"):
            res.wald_test("cost_z = 0, effect_z = 0")

    def test_follow_up_warns_in_the_summary_too(self, followed):
        with pytest.warns(cea.CensoringWarning, match="biased.*'ipcw'"):
            res = censored(followed).fit("buckley-james", reps=30)
        assert any("biased" in note for note in res.summary(2e4).notes)


class TestKendall:
    @given(
        st.lists(st.tuples(*[st.integers(0, 4)] * 2, *[st.booleans()] * 2), min_size=2, max_size=25)
    )
    @pytest.mark.filterwarnings("ignore::cearegress.CensoringWarning")
    def test_against_every_pair(self, rows):
        def escape(side, at):
            times = {r[side] for r in rows if not r[side + 2] and r[side] < at}
            stay = [sum(r[side] > s for r in rows) for s in times]
            lost = [sum(r[side] == s and not r[side + 2] for r in rows) for s in times]
            return np.prod(np.divide(stay, np.add(stay, lost)))

        def smaller(a, b, side):
            return a[side + 2] and (a[side], False) < (b[side], not b[side + 2])

        totals = np.zeros((2, 2))
        for a, b in itertools.permutations(rows, 2):
            if smaller(a, b, 1) and (smaller(a, b, 0) or smaller(b, a, 0)):
                weight = (escape(1, a[1]) * escape(0, min(a[0], b[0]))) ** -2
                totals[int(smaller(b, a, 0))] += 1, weight
        cost, effect, *flags = np.transpose(rows)
        observed = dict(zip(("cost", "effect"), flags, strict=True))
        found = [
            cea.kendall_tau(cost, effect, observed=observed, method=m) for m in ("oakes", "ipcw")
        ]
        expected = (totals[0] - totals[1]) / totals.sum(axis=0) if totals.any() else np.nan
        assert_allclose(found, expected, atol=1e-12)

    def test_without_censoring_it_is_scipys(self):
        data = cea.datasets.simulate_chen(5000, rng=1)
        assert cea.kendall_tau(data.cost, data.time) == pytest.approx(
            stats.kendalltau(data.cost, data.time)[0]
        )

    @pytest.mark.parametrize(
        ("copula", "expected"),
        [
            ("gaussian", [0.6559, 0.5995, 0.5994]),
            ("clayton", [0.6950, 0.5994, 0.6455]),
            ("gumbel", [0.6325, 0.5994, 0.5779]),
        ],
    )
    def test_recorded_means_under_heavy_censoring(self, copula, expected):
        data = cea.datasets.simulate_fontaine(60_000, copula=copula, censoring=0.7, rng=1)
        observed = {"effect": data.observed}
        found = [
            cea.kendall_tau(data.cost, data.qaly, observed=observed, method=m)
            for m in ("oakes", "ipcw", "complete-case")
        ]
        assert_allclose(found, expected, atol=0.011)  # 3.5 standard errors

    def test_loss_to_follow_up(self):
        data = accruing(30_000)
        follow_up = {"time": data.time, "event": data.event, "horizon": 60}
        assert cea.kendall_tau(data.cost, data.qaly, **follow_up) == pytest.approx(0.4, abs=0.02)
        assert cea.kendall_tau(data.cost, data.qaly, **follow_up, method="oakes") == pytest.approx(
            0.493, abs=0.02
        )


def lognormal_pair(n):
    rng = np.random.default_rng(1)
    rho = np.sin(0.2 * np.pi)
    x, y = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], n).T
    return rng, y, np.exp(9 + 0.7 * x), np.exp(1 + 0.4 * y)


def accruing(n):
    """Both outcomes accrue at the patient's own rate until death, or one censoring time."""
    rng, y, cost, effect = lognormal_pair(n)
    death = effect / np.exp(-0.6 + 0.25 * (0.625 * y + np.sqrt(1 - 0.625**2) * rng.normal(size=n)))
    lost = np.where(rng.random(n) < 0.2, np.inf, rng.exponential(5, n))
    share = np.minimum(lost / death, 1)
    return pd.DataFrame(
        {"cost": cost * share, "qaly": effect * share, "time": death * share, "event": share == 1}
    )


class TestCopula:
    OPTIONS = (("cost_family", "lognormal"), ("effect_family", "lognormal"), ("copula", "gaussian"))
    TRUTH = (np.exp(9.245), np.exp(1.08))

    def model(self, data, **options):
        return cea.CopulaCEModel.from_formula(
            "cost + qaly ~ 1", data, **{**dict(self.OPTIONS), **options}
        )

    def assert_recovers(self, res):
        row = res.means().iloc[0]
        assert (
            abs(row[["cost", "effect"]] - np.array(self.TRUTH)).to_numpy()
            < 3.5 * row[["cost_se", "effect_se"]]
        ).all()
        assert res.dependence().tau.item() == pytest.approx(0.4, abs=0.03)

    @staticmethod
    def own_scale(n):
        rng, _, cost, effect = lognormal_pair(n)
        cap, cut = rng.exponential(20_000, n), rng.exponential(5, n)
        data = pd.DataFrame({"cost": np.minimum(cost, cap), "qaly": np.minimum(effect, cut)})
        return data.assign(c=cost <= cap, e=effect <= cut)

    def test_all_four_contributions_by_hand(self):
        data = self.own_scale(60)
        res = self.model(data, observed={"cost": "c", "effect": "e"}).fit()
        b, c, s, t, rho = res.params
        total, spare = 0.0, np.sqrt(1 - rho**2)
        joint = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
        for cost, qaly, *seen in data.itertuples(index=False):
            x, y = (np.log(cost) - b) / s, (np.log(qaly) - c) / t
            total += np.log(
                {
                    (1, 1): joint.pdf([x, y]) / (s * cost * t * qaly),
                    (1, 0): stats.norm.pdf(x) / (s * cost) * stats.norm.sf((y - rho * x) / spare),
                    (0, 1): stats.norm.pdf(y) / (t * qaly) * stats.norm.sf((x - rho * y) / spare),
                    (0, 0): joint.cdf([-x, -y]),
                }[tuple(seen)]
            )
        assert len(data.groupby(["c", "e"])) == 4 and res.llf == pytest.approx(total, abs=1e-4)

    @pytest.mark.filterwarnings("ignore::cearegress.CensoringWarning")
    @pytest.mark.parametrize("method", ["mle", "itau"])
    def test_each_kind_of_censoring_recovers_the_truth(self, method):
        self.assert_recovers(
            self.model(self.own_scale(6000), observed={"cost": "c", "effect": "e"}).fit(method)
        )
        self.assert_recovers(
            self.model(accruing(12_000), time="time", event="event", horizon=60).fit(method)
        )

    def test_weighted_covariance_is_the_case_weight_derivative(self):
        options = {"time": "time", "event": "event", "horizon": 60}
        data = accruing(80)
        res = self.model(data, **options).fit()
        censoring = self.model(data, **options).censored
        logs = np.log(data[["cost", "qaly"]].to_numpy())

        def closed_form(cases):
            weights = cases * censoring.weights(0, cases[None])[0]
            (a, c), (_, b) = np.cov(logs.T, aweights=weights, ddof=0)
            return np.r_[
                np.average(logs, axis=0, weights=weights), np.sqrt([a, b]), c / np.sqrt(a * b)
            ]

        assert_allclose(res.params, closed_form(np.ones(80)), rtol=1e-7)
        numerical = approx_fprime(np.ones(80), closed_form, 1e-4, centered=True)
        assert_allclose(res.cov_params(), numerical @ numerical.T, rtol=1e-4)
        boot = res.bootstrap(2, rng=1)
        cases = boot._sampling.bootstrap(1).resampler.weights(slice(0, 1))[0]
        assert_allclose((boot._replicates.params[0] - closed_form(cases)) / res.bse, 0, atol=0.01)
        with pytest.raises(cea.CEAError, match="not a covariance"):
            res.model.fit(cov_type="nonrobust")

    def test_restricted_survival_has_a_spike_at_the_horizon(self, followed):
        model = cea.CopulaCEModel.from_formula(
            "cost + time ~ treat", followed, treatment="treat", effect_family="beta", **FOLLOW_UP
        )
        expected = censored(followed, "cost + time ~ treat").fit().means()
        assert_allclose(model.fit().means().effect, expected.effect, atol=expected.effect_se.min())
        assert_allclose(model.fit("itau").means().effect, expected.effect)

    @pytest.mark.filterwarnings("ignore::cearegress.CensoringWarning")
    def test_buckley_james_variances(self):
        data = self.own_scale(300)
        model = self.model(data, observed={"effect": "e"}, effect_family="normal")
        res = model.fit("itau", variances="buckley-james", cov_type="nonrobust")
        assert res.margins().sigma.iloc[1] == pytest.approx(data.qaly[data.e].std())
        weights = model.censored.weights(1)
        assert res.bse.iloc[1] == pytest.approx(
            data.qaly[data.e].std() * np.linalg.norm(weights) / 300
        )

    def test_selection_under_weights(self):
        options = {
            "time": "time",
            "event": "event",
            "horizon": 60,
            "copulas": ["gaussian", "clayton"],
        }
        options |= {"cost_families": ["gamma", "lognormal"], "effect_families": ["lognormal"]}
        found = cea.CopulaCEModel.select("cost + qaly ~ 1", accruing(2000), **options)
        chosen = found.table[found.table.chosen].iloc[-1]
        assert (chosen.cost_family, chosen.copula) == ("lognormal", "gaussian")
        # Weights of about 2 make each of the 5 parameters cost about twice as much.
        assert 8 < (chosen.criterion - chosen.deviance) / 2 < 14
        with pytest.raises(cea.CEAError, match="'aic', 'tic'"):
            cea.CopulaCEModel.select("cost + qaly ~ 1", accruing(200), criterion="bic", **options)
