"""Sums over influences, against the same sums written out patient by patient."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress._linear import full_rank, scale_free_inverse
from cearegress.data.subgroups import Subgroups
from cearegress.estimation.predictor import LinearPredictor
from cearegress.estimation.standardisation import Standardisation, labelled_means
from cearegress.inference.sandwich import Linearisation


def test_rank_is_judged_matrix_by_matrix():
    whole, lost = np.eye(2), np.diag([1, 1e-12])
    assert full_rank(np.array([whole, lost, np.ones((2, 2))])).tolist() == [True, False, False]
    assert full_rank(np.array([whole, lost])).tolist() == [True, False]
    assert not full_rank(np.ones((1, 2, 2))).any()


def test_an_estimate_without_variance_is_left_out_of_the_inverse():
    inverse, rank = scale_free_inverse(np.diag([4.0, 0, 1e-20]))
    assert_allclose(inverse, np.diag([0.25, 0, 1e20]))
    assert rank == 2


def test_a_cluster_drawn_twice_counts_twice():
    scores, cluster = np.array([[[1.0], [2], [-3]]]), np.array([2, 2, 0, 1])
    fit = Linearisation(
        np.full((1, 1, 1), 0.5), lambda rows: scores[:, rows], 3, None, cluster, np.array([2, 3, 0])
    )
    assert fit.parameter_covariance(np.array([[1.0, 1, 2, 0]])).item() == (2 * 1 + 9) / 4


def test_a_given_covariance_has_no_influences():
    scores = Linearisation.given(np.eye(2), 10).scores(slice(3, 7))
    assert scores.shape == (1, 4, 2) and not scores.any()


def test_subgroup_means_of_three_arms_have_both_influences():
    rng, n = np.random.default_rng(0), 36
    arm, member = np.arange(n) % 3, 1 * (np.arange(n) >= 15)
    data = pd.DataFrame(rng.normal(5, 1, (n, 3)), columns=["cost", "effect", "x"])
    model = cea.SURRatioModel.from_formula(
        "cost + effect ~ arm + x", data.assign(arm=arm.astype(str)), treatment="arm", control="0"
    )
    groups = Subgroups(("g",), ((0,), (1,)), member)
    params, scores = rng.normal(size=(2, 8)), rng.exponential(size=(1, n, 8))
    fit = Linearisation(np.eye(8)[None], lambda rows: scores[:, rows], n)
    predictor = LinearPredictor(model.layout, model.patients)
    found = Standardisation(predictor, groups, params[:1], None, lambda *_: fit)
    batch = Standardisation(predictor, groups, params, np.ones((2, n)), lambda *_: fit)
    covariances = found.by_group(found.covariance())[0]
    second, third = found.influence_moments()

    designs = [np.c_[np.tile([1, a == 1, a == 2], (n, 1)), data.x] for a in range(3)]
    slopes = np.stack([np.kron(side, x) for x in designs for side in np.eye(2)], axis=1)
    for group in (0, 1):
        inside = member == group
        jacobian = slopes[inside].mean(axis=0)
        averaging = (slopes - jacobian) @ params[0] * inside[:, None] / inside.sum()
        own = scores[0] @ jacobian.T + averaging
        assert_allclose(batch.jacobian[:, 6 * group : 6 * group + 6], [jacobian] * 2)
        assert_allclose([covariances[group], second[group]], [own.T @ own] * 2)
        assert_allclose(third[group], np.einsum("ni,nj,nk->ijk", own, own, own))
    means = labelled_means(model, groups, found.values[0], found.covariance()[0])
    assert means.counts.tolist() == [[5, 5, 5], [7, 7, 7]]


def test_clusters_in_a_series_are_matched_by_label(trial):
    model = cea.SURRatioModel.from_formula(
        "cost + qaly ~ arm", trial, treatment="arm", control="usual care"
    )
    named, shuffled = (
        model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        for groups in ("clinic", trial.clinic.sample(frac=1, random_state=0))
    )
    assert_allclose(shuffled.bse, named.bse)
    with pytest.raises(cea.CEAError, match="and no more"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "clinic", "use_correction": False})


@pytest.mark.filterwarnings("ignore::cearegress.ClusterWarning")
def test_fitted_clusters_that_hold_both_arms_keep_a_variance_in_any_order(trial):
    fits = [
        cea.SURRatioModel.from_formula(
            "cost + qaly ~ arm * C(site)",
            trial.sort_values("arm", ascending=ascending),
            treatment="arm",
            control="usual care",
        ).fit(cov_type="cluster", cov_kwds={"groups": "site"})
        for ascending in (True, False)
    ]
    first, second = (res.inb(2e4).se.item() for res in fits)
    assert first > 0 and second == pytest.approx(first)
    assert re.search(r"Clusters:?\s+4,", fits[0].summary(2e4).as_text())
