import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import cearegress as cea
from cearegress.models.multicentre.evidence import Evidence, about_the_mean, log_integral
from cearegress.models.multicentre.partitions import (
    all_partitions,
    draw_hierarchical,
    log_hierarchical_prior,
    renumbered,
)


def centres(shifts, per_arm=40, arms=2, seed=1):
    """Each treated arm gains 0.5 in both outcomes, plus its centre's shift, in patients' SDs."""
    rng = np.random.default_rng(seed)
    site, treat = np.divmod(np.arange(len(shifts) * arms * per_arm) // per_arm, arms)
    x = rng.normal(size=len(site))
    mean = site + x + (treat > 0) * (0.5 + np.asarray(shifts)[site])
    noise = rng.normal(size=(2, len(site)))
    return pd.DataFrame(
        {
            "site": site,
            "treat": treat,
            "x": x,
            "cost": 1000 * (mean + noise[0]),
            "qaly": (mean + noise[1]) / 10,
        }
    )


def model(data, formula="cost + qaly ~ treat + x", **options):
    options = {"treatment": "treat", "control": 0, "centre": "site", **options}
    return cea.MultiCentreCEModel.from_formula(formula, data, **options)


@pytest.mark.parametrize(("count", "bell"), [(2, 2), (6, 203), (8, 4140)])
def test_the_prior_sums_to_one_and_is_uniform_on_the_number_of_clusters(count, bell):
    partitions = all_partitions(count)
    assert len(np.unique(partitions, axis=0)) == bell
    assert_allclose(
        np.bincount(partitions.max(axis=1), np.exp(log_hierarchical_prior(partitions))), 1 / count
    )


def test_draws_follow_the_prior():
    drawn = renumbered(draw_hierarchical(5, 100_000, np.random.default_rng(1)))
    partitions, counts = np.unique(drawn, axis=0, return_counts=True)
    assert stats.chisquare(counts, 1e5 * np.exp(log_hierarchical_prior(partitions))).pvalue > 0.001


def test_closed_form_integrals_against_the_joint_normal():
    rng = np.random.default_rng(1)
    y, covariances = rng.normal(size=(3, 2)), stats.wishart(5, np.eye(2) / 9).rvs(3, random_state=1)
    precisions = np.linalg.inv(covariances)
    evidence = Evidence(
        precisions.transpose(1, 2, 0), np.einsum("cij,cj->ic", precisions, y), np.eye(1)
    )
    gaps = []
    for partition, spread in zip(all_partitions(3), rng.uniform(0.1, 0.9, (5, 3)), strict=True):
        root = evidence.root(spread[:, None])
        terms = about_the_mean(*evidence.clusters(1.0 * (np.arange(3)[:, None] == partition)), root)
        factor, *of_mean = (term.sum(axis=-1) for term in terms)
        joint = np.kron(partition[:, None] == partition, root[..., 0] @ root[..., 0].T)
        joint += np.kron(np.ones((3, 3)), 1e6 * np.eye(2)) + np.einsum(
            "ab,aij->aibj", np.eye(3), covariances
        ).reshape(6, 6)
        gaps.append(
            factor + log_integral(*of_mean) - stats.multivariate_normal(cov=joint).logpdf(y.ravel())
        )
    assert_allclose(gaps, gaps[0], atol=1e-4)


@pytest.mark.parametrize("prior", ["hierarchical", "uniform"])
def test_sampler_against_enumeration_on_seven_centres(prior):
    built = model(centres([0, 0, 0, 0.3, 0.6, 0.6, 0.6]), partition_prior=prior)
    exact, sampled = (built.fit(method, draws=20_000, rng=1) for method in ("exact", "sampling"))
    tables = [res.partitions().set_index("partition").probability for res in (exact, sampled)]
    assert tables[0].sum() == pytest.approx(1) and tables[0].is_monotonic_decreasing
    assert max(abs(p - tables[1].to_dict().get(key, 0)) for key, p in tables[0].items()) < 0.02
    assert_allclose(sampled.coclustering(), exact.coclustering(), atol=0.02)
    assert_allclose(
        sampled.inb(1e5)[["estimate", "se"]], exact.inb(1e5)[["estimate", "se"]], rtol=0.04
    )
    assert_allclose(
        sampled.heterogeneity().estimate[:2], exact.heterogeneity().estimate[:2], rtol=0.04
    )


def test_two_clear_groups_are_found_and_shrunk_together():
    res = model(centres([0, 1.5, 0, 1.5, 0, 1.5], per_arm=300)).fit(rng=1)
    assert res.partitions().partition[0] == ((0, 2, 4), (1, 3, 5))
    table = res.centres(2e4)
    assert_allclose(table.effect, [0.05, 0.2] * 3, atol=0.015)
    assert (table.se < table.raw_se).all()
    assert res.new_centre().inb(2e4).se.item() > 1.3 * res.inb(2e4).se.item()


def test_without_heterogeneity_it_is_a_regression_with_centre_effects():
    data = centres([0] * 5, per_arm=150, arms=3)
    data = data[(data.site != 0) | (data.treat != 0)].assign(x=lambda d: d.x + 0.5 * d.treat)
    res = model(data, heterogeneity=1e-4).fit(draws=20_000, rng=1)
    peer = smf.ols("I(2e4 * qaly - cost) ~ C(treat) + C(site) + x", data).fit()
    inb = res.inb(2e4)
    assert_allclose(inb.estimate, peer.params[1:3], atol=0.2 * inb.se.min())
    assert_allclose(inb.se, peer.bse[1:3], rtol=0.05)
    slope = res.t_test("20000 * effect_x - cost_x")
    assert_allclose([slope.effect.item(), slope.sd.item()], [peer.params.x, peer.bse.x], rtol=0.05)
    assert res.centres(2e4).raw_cost.isna().sum() == 2
    assert any("lack an arm" in note for note in res.summary().notes)


def test_pbs_sites_nested_in_arms_against_jags(real):
    """The values come from benchmarks/bayes_reference.py."""
    data = real("pbs_wide").dropna(subset=["cost", "qaly", "u0"])
    built = model(data, "cost + qaly ~ trt", treatment="trt", control=1)
    row = built.fit(clustering=False, variances="centre", draws=100_000, rng=1).means().loc[1]
    jags = [[2751.0, 478.3, 1811.0, 3691.0], [0.5005, 0.03438, 0.433, 0.5689]]
    for key, expected in zip(("cost", "effect"), jags, strict=True):
        found = row[[key + end for end in ("", "_se", "_lower", "_upper")]]
        assert_allclose(found, expected, atol=0.04 * expected[1])
    res = model(data, "cost + qaly ~ trt + u0", treatment="trt", control=1).fit(rng=1)
    assert "23, nested in arms" in res.summary(20_000).as_text()
    assert len(res.centres(20_000)) == 23 and res.coclustering().shape == (23, 23)
    assert_allclose(res.partitions().groupby("arm").probability.sum(), 1)


@pytest.mark.filterwarnings("ignore::cearegress.CEAWarning")
def test_menss_sites(real):
    res = model(real("menss"), "c + e ~ trt", treatment="trt", control=1).fit(rng=1)
    assert "P(all centres agree)" in res.summary(20_000).as_text() and len(res.partitions()) == 5


def test_awkward_centres():
    data = centres([0] * 4)
    with pytest.raises(cea.DataError, match="For one centre"):
        model(data.assign(site=1)).fit()
    with pytest.raises(cea.DataError, match="has only the centre"):
        model(data.assign(site=data.site * data.treat + data.treat)).fit()
    with pytest.raises(cea.FormulaError, match="'size' does not vary within centres"):
        model(data.assign(size=data.site**2), "cost + qaly ~ treat + x + size").fit()
    lone = data.assign(site=data.site.mask(data.index == 0, 9))
    with pytest.warns(cea.DesignWarning, match="centres 9 hold only one arm"):
        res = model(lone, "cost + qaly ~ treat").fit(rng=1)
    assert 9 not in res.coclustering().index and np.isfinite(res.bse).all()
    res.remove_data()
    assert np.float64(data.cost[0]).tobytes() not in pickle.dumps(res)


def test_short_chains_warn():
    with pytest.warns(cea.SamplingWarning):
        model(centres([0] * 20, per_arm=10)).fit(draws=250, rng=1)
