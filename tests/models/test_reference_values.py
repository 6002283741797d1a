"""Values computed independently, on published data."""

import math

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cearegress as cea
from tests.helpers import assert_digits, published

LINDNER = {
    "cost": "cardbill ~ abcix + stent + diabetic + acutemi + ves1proc",
    "effect": "lifepres ~ abcix + female + diabetic + ejecfrac",
}
INCREMENTS = ["cost", "cost_se", "effect", "effect_se", "covariance"]
LIMITS = ["lower", "upper"]


def test_published_increments():
    res = published(1000, 0.5, 200, 0.1, 0.25)
    assert_digits(res.icer("fieller").iloc[0][LIMITS], "1193.677 3350.991")
    assert_digits(res.icer("exact").iloc[0][LIMITS], "1193.675 3350.986")


def test_acupuncture(real):
    data = real("acupuncture_cea")
    res = cea.SURRatioModel.from_formula("cost + qaly ~ treat", data, treatment="treat").fit()
    assert_digits(
        res.increments().loc[1, INCREMENTS], "186.193929 54.040460 0.01855042 0.01442658 -0.171855"
    )
    icer = res.icer().loc[1]
    (far_left, left), (right, far_right) = icer.confidence_set.intervals
    assert_digits([icer.estimate, left, right], "10037.18 -20571.78 2503.117")
    assert (far_left, far_right) == (icer.lower, icer.upper) == (-math.inf, math.inf)
    # The exact limits are from 30-digit quadrature.
    for method, limits in (("exact", "-87971.396 105671.864"), ("delta", "-7432.19 27506.55")):
        with pytest.warns(cea.UnboundedSetWarning):
            assert_digits(res.icer(method).loc[1, LIMITS], limits)
    inb = res.inb(20_000).loc[1, ["estimate", "se", "probability"]]
    assert_digits(inb, "184.8145 305.0330 0.727704")
    text = res.summary(wtp=20_000).as_text()
    for figure in ("10,037", "(-inf, -20,572] and [2,503, inf)", "0.0186", "0.728", "unbounded"):
        assert figure in text


def test_lindner_against_systemfit(real):
    model = cea.SURRatioModel.from_formula(LINDNER, real("lindner"), treatment="abcix")
    fgls = model.fit(cov_type="nonrobust").increments().loc[1, INCREMENTS]
    assert_digits(fgls, "1376.102053 796.792884 0.42017446 0.12683327 -9.080809")
    mle = model.fit("mle", cov_type="nonrobust")
    estimates = [*mle.increments().loc[1, ["cost", "effect"]], mle.llf]
    assert_digits(estimates, "1376.489429 0.42013338 -12694.18999")


def test_lindner_subgroups(real):
    formula = "cardbill + lifepres ~ abcix * diabetic + stent + acutemi"
    model = cea.SURRatioModel.from_formula(formula, real("lindner"), treatment="abcix")
    test = model.fit(cov_type="HC1").subgroup_test("diabetic", wtp=20_000)
    assert_digits(test.table.loc[(1, 0), ["estimate", "se"]], "5225.768 3437.187")
    assert_digits(test.table.loc[(1, 1), ["difference", "difference_se"]], "5865.115 9199.165")
    assert_digits([test.pvalue], "0.523753")
    assert test.df == 1


def test_four_arms_of_moa2(real):
    data = real("moa2")
    right = "tx + age + sex + utility0"
    model = cea.SURRatioModel.from_formula(
        f"Cost + QALYs ~ {right}", data, treatment="tx", control="Ex"
    )
    res, arms = model.fit(), ["ExB", "MT", "MT + ExB"]
    peer = smf.ols(f"I(30000 * QALYs - Cost) ~ {right}", data).fit(cov_type="HC2")
    terms = [f"tx[T.{arm}]" for arm in arms]
    inb = res.inb(30_000)
    assert inb.index.tolist() == arms
    assert_allclose(inb[["estimate", "se"]], np.c_[peer.params[terms], peer.bse[terms]])

    rng = np.random.default_rng(0)
    net = rng.multivariate_normal(peer.params[terms], peer.cov_params().loc[terms, terms], 10**6)
    net = np.c_[np.zeros(len(net)), net]
    assert_allclose(res.ceac(30_000).iloc[0], np.bincount(net.argmax(axis=1)) / 1e6, atol=0.003)
    evpi = net.max(axis=1).mean() - net.mean(axis=0).max()
    assert res.evpi(30_000).evpi.item() == pytest.approx(evpi, rel=0.01)

    frontier = res.frontier()
    chosen = res.ceaf(np.arange(0, 10**6, 500)).arm.unique().tolist()
    assert chosen == frontier.index[frontier.status == "frontier"].tolist()
    boot = res.bootstrap(2000, rng=1)
    assert_allclose(boot.ceac(30_000), res.ceac(30_000), atol=0.05)
    assert "MT + ExB minus Ex" in boot.summary(wtp=30_000, method="percentile").as_text()
