"""Compliers' means, against reference values and the regressions that define them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cearegress as cea
from tests.helpers import assert_digits
from tests.models.test_doubly_robust import FIGURES, assert_covariances

WTP, CLUSTERS = 20_000, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


def compliers(data, terms="x", **options):
    keywords = {"treatment": "received", "assigned": "assigned", **options}
    return cea.ComplierCEModel.from_formula(f"cost + qaly ~ received + {terms}", data, **keywords)


def as_assigned(data, terms="x"):
    formula = f"cost + qaly ~ assigned + {terms}"
    return cea.SURRatioModel.from_formula(formula, data, treatment="assigned")


def simulated(n=200, rng=1, **options):
    data = cea.datasets.simulate_noncompliance(n, rng=rng, **options)
    return data.assign(b=data.index % 2, site=data.index % 25)


def test_jobs2(real):
    names = {"depress2": "cost", "employed": "qaly", "treat": "assigned", "comply": "received"}
    data, terms = real("jobs2").rename(columns=names), "depress1 + econ_hard + sex + age"
    model = compliers(data, terms)
    for cov_type, errors in {
        "HC0": "0.06796024 0.09068599 0.05223973 -0.0006709419",
        "HC2": "0.06820852 0.09068599 0.05242721 -0.0006760323",
        "nonrobust": "0.06739509 0.09068599 0.05323850 -0.0006684124",
    }.items():
        res = model.fit(cov_type=cov_type)
        assert_digits(res.increments().iloc[0][FIGURES], f"-0.07529587 {errors}")
        names = ["cost_received[T.1]", "effect_received[T.1]"]
        assert_allclose(
            res.cov_params().loc[names, names], res._arm_means(()).increment(1, 0).covariance
        )
    res = model.fit()
    means = res.means()[FIGURES[:4]].to_numpy().ravel()
    assert_digits(
        means, "1.791156 0.06284049 0.2399691 0.04682451 1.715860 0.03300429 0.3306551 0.02459342"
    )
    assert_digits(res.first_stage().iloc[0][["share", "F"]], "0.6149172 941.0578")
    assert_digits(res.inb(2).iloc[0, :4], "0.2566679 0.1354658 -0.008405062 0.5237018")
    icer = res.icer().iloc[0]
    assert_digits([icer.estimate], "-0.8302922")
    assert icer.confidence_set.intervals == ((-np.inf, np.inf),)
    by_sex = res.inb(2, by="sex")[["estimate", "se"]].to_numpy().ravel()
    assert_digits(by_sex, "0.07411449 0.1941720 0.4153724 0.1899384")
    assert res.compliance.to_numpy().tolist() == [[299, 0], [228, 372]]


@pytest.mark.parametrize("settings", [{}, {"cov_type": "HC3"}, CLUSTERS], ids=str)
def test_the_icer_and_the_curve_are_those_by_intention_to_treat(settings):
    data = simulated()
    res, itt = compliers(data).fit(**settings), as_assigned(data).fit(**settings)
    # With clusters, the degrees of freedom leave out the covariates' leverage.
    rtol = 1e-3 if settings is CLUSTERS else 1e-9
    assert_allclose(res.icer().iloc[:, :3], itt.icer().iloc[:, :3], rtol=rtol)
    assert_allclose(res.ceac([0, WTP]), itt.ceac([0, WTP]), rtol=rtol, atol=rtol)
    assert_allclose(res.inb(WTP).pvalue, itt.inb(WTP).pvalue, rtol=rtol)
    assert_allclose(res.intention_to_treat().increments()[FIGURES], itt.increments()[FIGURES])
    text = " ".join(res.summary(WTP).as_text().split())
    assert "are the intention-to-treat ones" in text and "per complier" in text
    assert f"{itt.inb(WTP).estimate.item():,.0f}" in text[text.index("Intention to treat") :]


@pytest.mark.filterwarnings("ignore::cearegress.WeakInstrumentWarning")
@given(st.integers(0, 30), st.sampled_from([0.15, 0.7]))
def test_anderson_rubin_limits_are_where_the_assignment_becomes_significant(seed, share):
    data = simulated(80, seed, compliers=share)
    if smf.ols("received ~ assigned + x", data).fit().params.assigned <= 0:
        with pytest.raises(cea.DataError, match="no compliers"):
            compliers(data).fit()
        return
    res, critical = compliers(data).fit(), stats.norm.isf(0.025)
    found = res.inb(WTP).confidence_set.item()
    assert found.is_bounded == (res.first_stage().F.item() > critical**2)
    for limit in filter(np.isfinite, np.ravel(found.intervals)):
        left = data.assign(y=WTP * data.qaly - data.cost - limit * data.received)
        assert_allclose(
            abs(smf.ols("y ~ assigned + x", left).fit(cov_type="HC2").tvalues.assigned), critical
        )


def test_a_weak_instrument_warns_and_its_report_has_words(tmp_path):
    with pytest.warns(cea.WeakInstrumentWarning, match="F = "):
        res = compliers(simulated(compliers=0.05, rng=3)).fit()
    assert np.isinf(res.increments()[["cost_lower", "effect_upper"]]).all(axis=None)
    with pytest.warns(cea.UnboundedSetWarning):
        res.conf_int(target="inb", wtp=WTP)
    text = res.report(tmp_path / "report.md", WTP).read_text(encoding="utf-8")
    assert "no finite limits" in text and "inf " not in text and "for compliers" in text


def test_influences_are_derivatives_in_case_weights():
    assert_covariances(compliers(simulated()).fit(cov_type="HC0"))


def test_each_subgroup_is_fitted_alone():
    data = simulated(300)
    res, alone = compliers(data, "x + b").fit(), compliers(data[data.b == 1]).fit()
    assert_allclose(res.means("b").xs(1, level="b"), alone.means())
    assert_allclose(res.inb(WTP, by="b").iloc[1:, :6], alone.inb(WTP).iloc[:, :6])
    assert_allclose(res.first_stage("b").iloc[1:], alone.first_stage())
    itt = as_assigned(data[data.b == 1]).fit().inb(WTP)
    assert_allclose(res.intention_to_treat("b").inb(WTP, by="b").iloc[1:], itt)
    assert res.subgroups("b", WTP).tests["b"].pvalue == pytest.approx(
        res.subgroup_test("b", WTP).pvalue
    )


def test_both_equations_get_the_covariates_of_either():
    formulas = {"cost": "cost ~ received + b", "effect": "qaly ~ received + x"}
    model = cea.ComplierCEModel.from_formula(
        formulas, simulated(), treatment="received", assigned="assigned"
    )
    assert_allclose(model.fit().means(), compliers(simulated(), "b + x").fit().means())
    assert "covariates of either" in " ".join(model.fit().summary().notes)


def test_the_small_sample_set_inverts_its_test():
    res = compliers(simulated(60)).fit()
    small, plain = (res.inb(WTP, method).iloc[0] for method in ("small-sample", None))
    assert small.lower < plain.lower and small.upper > plain.upper
    at_level = res.inb(WTP, "small-sample", alpha=small.pvalue).iloc[0]
    assert min(abs(at_level.lower), abs(at_level.upper)) < 1e-6 * small.se


def test_pooled_compliers():
    data = simulated().assign(cost=lambda d: d.cost.mask(d.index % 7 == 0))
    columns = ["cost", "qaly", "x", "b"]
    tables = cea.impute(data, treatment="assigned", columns=[*columns, "received"], m=4, rng=1)
    res, itt = (cea.pool(model(t).fit() for t in tables) for model in (compliers, as_assigned))
    assert_allclose(res.intention_to_treat().increments()[FIGURES], itt.increments()[FIGURES])
    assert res.inb(WTP).confidence_set.item().is_bounded and len(res.subgroups("b", WTP).table) == 2
    pd.testing.assert_frame_equal(cea.from_json(res.to_json()).inb(WTP), res.inb(WTP))
    for split in ("assigned", "received"):
        tables = cea.impute(data, treatment=split, columns=columns, m=2, rng=1)
        with pytest.warns(cea.DesignWarning, match="Impute again"):
            cea.pool(compliers(table).fit() for table in tables)


def test_the_bootstrap_keeps_the_assigned_arms():
    data = simulated()
    res = compliers(data).fit().bootstrap(50, rng=1)
    assert "within assigned arms" in res.summary().as_text()
    assert (res._sampling.bootstrap(1).resampler.sizes == 100).all()


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda d: compliers(d.assign(assigned=1 - d.assigned)).fit(), "same way round"),
        (lambda d: compliers(d.assign(received=d.received + d.b), control=0), "not for doses"),
        (lambda d: compliers(d.assign(assigned=d.assigned + d.b)), "two randomised arms"),
        (lambda d: compliers(d.assign(assigned=d.assigned + 1)), "same labels"),
        (lambda d: compliers(d.assign(received=d.received + 1), control=1), "same labels"),
        (lambda d: compliers(d, "assigned").fit(), "among the covariates"),
        (lambda d: compliers(d, assigned=None), "assigned="),
        (lambda d: compliers(d, assigned=["assigned", "b"]), "name of a column"),
        (lambda d: compliers(d, weights="site"), "weights"),
        (
            lambda d: compliers(d.assign(g=d.assigned * d.b)).fit().inb(1, by="g"),
            "assigned arm 0 has no",
        ),
        (lambda d: compliers(d.assign(received=d.received * d.b)).fit().inb(1, by="b"), "for b 0"),
        (lambda d: as_assigned(d).fit().intention_to_treat(), "ComplierCEModel"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(cea.CEAError, match=words):
        call(simulated())


def test_the_intention_to_treat_table_follows_the_method():
    data = simulated(60)
    for method, slack in (("wald", 1e-3), ("small-sample", 0.1)):
        tables = compliers(data).fit().summary(20_000, method=method).tables
        row = next(row for table in tables for row in table if row[0].data == "Cost")
        limits = [float(x.replace(",", "")) for x in row[3].data.strip("[]").split(", ")]
        own = as_assigned(data).fit().increments(method=method).iloc[0]
        assert_allclose(
            limits, own[["cost_lower", "cost_upper"]].astype(float), atol=1 + slack * own.cost_se
        )
