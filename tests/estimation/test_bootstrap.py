import io
import sys
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cearegress as cea
from cearegress.inference.bootstrap import stratified
from cearegress.inference.combinations import Scalar
from cearegress.inference.intervals import interval
from cearegress.parallel import jobs
from tests.helpers import NEW, sur


@given(
    st.lists(st.integers(2, 9), min_size=1, max_size=4), st.integers(0, 2**70), st.integers(1, 9)
)
def test_weights_keep_strata_and_ignore_batching(sizes, seed, cut):
    strata = np.random.default_rng(0).permutation(np.repeat(range(len(sizes)), sizes))
    resampler = stratified(seed, strata, [np.arange(len(strata)) % 3] * 3)
    weights = resampler.weights(slice(0, 10))
    assert_array_equal(weights @ np.eye(len(sizes))[strata], [sizes] * 10)
    assert_array_equal(weights[cut:], resampler.weights(slice(cut, 10)))


def test_weights_are_multinomial():
    weights = stratified(1, np.zeros(5, int), [np.arange(5)] * 2).weights(slice(0, 100_000))
    assert_allclose(weights.mean(axis=0), 1, atol=0.012)
    assert_allclose(np.cov(weights.T), np.eye(5) - 0.2, atol=0.015)


@pytest.mark.parametrize("n", [120, 60_000])
@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "mle", "cov_type": "nonrobust"}, {"method": "ols", "cov_type": "HC3"}],
)
def test_replicates_equal_fits_to_repeated_rows(n, settings):
    data = cea.datasets.simulate_trial(n, rng=1)
    formulas = {"cost": "cost ~ arm * sex + centre + age", "effect": "qaly ~ arm * sex + arm * age"}
    boot = sur(data, formulas, **settings).bootstrap(3, rng=9)
    draws = boot._arm_means(("sex",), studentised=True).draws
    weights = boot._sampling.bootstrap(9).resampler.weights(slice(2, 3))[0]
    refit = sur(data.loc[data.index.repeat(weights.astype(int))], formulas, **settings)
    means = refit._arm_means(("sex",))
    assert_allclose(boot._replicates.params[2], refit.params, rtol=1e-7)
    assert_allclose(draws.values[2], means.values, rtol=1e-8)
    assert_allclose(draws.covariances[2, 1], means.covariance[4:, 4:], rtol=1e-6)
    errors = [item.draw_se[2] for item in boot._parameters("bootstrap-t").values()]
    assert_allclose(errors, refit.bse, rtol=1e-7)


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_any_workers_give_identical_replicates(trial, backend):
    res = sur(trial)
    with joblib.parallel_config(backend=backend):
        spread = res.bootstrap(700, rng=3, n_jobs=2).draws()
    pd.testing.assert_frame_equal(spread, res.bootstrap(700, rng=3).draws(), check_exact=True)


def test_seeds(trial):
    res = sur(trial)
    first, second = (res.bootstrap(50, rng=np.random.default_rng(1)).draws() for _ in range(2))
    assert first.equals(second)
    assert not first.equals(res.bootstrap(50, rng=2).draws())
    unseeded = res.bootstrap(50)
    seed = int(unseeded.summary().as_text().split("seed ")[1].split()[0])
    assert unseeded.draws().equals(res.bootstrap(50, rng=seed).draws())


def test_methods_run_a_bootstrap_or_share_the_one_carried(trial):
    res = sur(trial)
    boot = res.bootstrap(400, rng=1)
    expected = boot.conf_int(method="percentile", target="increments")
    assert res.conf_int(method="percentile", target="increments", reps=400, rng=1).equals(expected)
    assert not boot.conf_int(method="percentile", target="increments", rng=2).equals(expected)
    assert boot.increments().equals(res.increments())
    with pytest.raises(cea.CEAError, match="no draws"):
        res.draws()


def test_bca_and_bootstrap_t_against_scipy_and_by_hand():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"cost": rng.lognormal(size=60), "effect": rng.normal(5, 1, 60)})
    boot = cea.SURRatioModel.from_formula("cost + effect ~ 1", data).fit().bootstrap(40_000, rng=1)
    cost, se = data.cost.to_numpy(), data.cost.sem()
    samples = rng.choice(cost, (40_000, 60))
    pivots = (samples.mean(axis=1) - cost.mean()) / stats.sem(samples, axis=1)
    expected = {
        name.lower(): stats.bootstrap(
            [cost], np.mean, n_resamples=40_000, method=name, random_state=rng
        ).confidence_interval
        for name in ("percentile", "BCa")
    }
    expected["bootstrap-t"] = cost.mean() - se * np.quantile(pivots, [0.975, 0.025])
    assert expected["bca"][1] - expected["percentile"][1] > 0.25 * se
    for method, limits in expected.items():
        assert_allclose(boot.conf_int(method=method).iloc[0], limits, atol=0.1 * se)
        assert_allclose(boot.means(method=method).iloc[0, -4:-2], limits, atol=0.1 * se)


def test_lost_categories_are_counted_and_reported(trial):
    data = trial.assign(rare=trial.index < 3)
    with pytest.warns(cea.BootstrapWarning, match="of 1,000 bootstrap replicates failed"):
        boot = sur(data, "cost + qaly ~ arm + rare").bootstrap(1000, rng=1)
    weights = boot._sampling.bootstrap(1).resampler.weights(slice(0, 1000))
    assert boot.failed_replicates == (weights[:, :3].sum(axis=1) == 0).sum() > 0
    assert boot.draws().draw.nunique() == 1000 - boot.failed_replicates
    assert f"({boot.failed_replicates} failed)" in boot.summary(method="bootstrap-t").as_text()


def test_mostly_failing_replicates_are_an_error(trial):
    data = trial.assign(pair=trial.index // 2 * (trial.index < 40))
    with pytest.raises(cea.CEAError, match="Merge rare categories.*absorb="):
        sur(data, "cost + qaly ~ arm + C(pair)").bootstrap(100, rng=1)


def test_lost_subgroups_are_reported(trial):
    data = trial.assign(oldest=trial.age.rank(method="first") > len(trial) - 2)
    boot = sur(data, "cost + qaly ~ arm * age").bootstrap(200, rng=1)
    with pytest.warns(cea.CEAWarning) as caught:
        assert boot.inb(2e4, "percentile", by="oldest").notna().all(axis=None)
    assert "a subgroup was lost" in str(caught[0].message)


def test_too_few_replicates(trial):
    with pytest.raises(cea.CEAError, match="Use 40 at the very least"):
        sur(trial).icer("percentile", reps=20)
    with pytest.warns(cea.BootstrapWarning, match="most extreme"):
        interval(Scalar(0, 1, draws=np.linspace(-2, 2, 99), acceleration=0.2), "bca", 0.05)


def test_memory_does_not_grow_with_replicates():
    res = sur(cea.datasets.simulate_trial(20_000, rng=1))
    res.bootstrap(10, rng=1)
    tracemalloc.start()
    res.bootstrap(1000, rng=1).inb(2e4, "bootstrap-t")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * (20_000 * 1000 * 8)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "long_run", "progress", "shown"),
    [
        (Terminal, True, None, True),
        (Terminal, False, None, False),
        (Terminal, True, False, False),
        (io.StringIO, True, None, False),
        (io.StringIO, False, True, True),
    ],
)
def test_progress_bar(trial, monkeypatch, stream, long_run, progress, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(jobs, "_SECONDS_BEFORE_BAR", 0 if long_run else 1000)
    assert sur(trial).bootstrap(300, rng=1, progress=progress).inb(1).index[0] == NEW
    assert ("300/300" in sys.stderr.getvalue()) == shown
