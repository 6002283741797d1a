import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cearegress as cea
from tests.helpers import published


def generate(rng):
    return rng.normal(1.0)


def too_short(x):
    return {"mean": {"estimate": x + 0.5, "lower": x - 1, "upper": x + 2, "se": 0.75}}


def test_known_operating_characteristics():
    row = cea.simulation_study(generate, too_short, 1.0, reps=4000, rng=1).loc["mean"]
    expected = {
        "bias": 0.5,
        "coverage": stats.norm.cdf(1) - stats.norm.cdf(-2),
        "lower_error": stats.norm.sf(1),
        "upper_error": stats.norm.cdf(-2),
        "power": stats.norm.sf(0) + stats.norm.cdf(-3),
    }
    for name, value in expected.items():
        mcse = (1 if name == "bias" else np.sqrt(value * (1 - value))) / np.sqrt(4000)
        assert row[f"{name}_mcse"] == pytest.approx(mcse, rel=0.15)
        assert row[name] == pytest.approx(value, abs=3.5 * mcse)
    assert (row.length, row.mean_se, row.failures) == pytest.approx((3, 0.75, 0))


def test_workers_do_not_change_the_samples():
    runs = [cea.simulation_study(generate, too_short, 1, reps=50, rng=2, n_jobs=n) for n in (1, 2)]
    pd.testing.assert_frame_equal(*runs, check_exact=True)


def test_rays_cover_by_the_set_and_not_its_hull():
    def analyse(noise):
        return published(5 + noise[0], 0.5 + noise[1], 1, 1).icer()

    row = cea.simulation_study(lambda rng: rng.normal(size=2), analyse, 10, reps=400, rng=1).iloc[0]
    assert row.unbounded > 0.85 and row.coverage == pytest.approx(0.95, abs=0.035)
    wrong = cea.simulation_study(lambda rng: rng.normal(size=2), analyse, 0, reps=50, rng=1)
    assert wrong.coverage.item() < 0.1


def test_failures_are_counted_but_bugs_are_raised():
    def fragile(x):
        if x < 1:
            raise cea.ConvergenceError("too low")
        return too_short(x)

    with pytest.warns(cea.StudyWarning, match="too low"):
        row = cea.simulation_study(generate, fragile, 1, reps=200, rng=1).iloc[0]
    assert row.samples + row.failures == 200 and 70 < row.failures < 130
    with pytest.raises(ZeroDivisionError):
        cea.simulation_study(generate, lambda x: 1 / 0, 1, reps=5)
    with pytest.raises(cea.CEAError, match="no value for 'mean'"):
        cea.simulation_study(generate, too_short, {"other": 1}, reps=5)


def test_plain_numbers_and_tests_need_no_limits():
    def analyse(x):
        return {"x": x, "above": x > 2, "test": {"estimate": x, "pvalue": stats.norm.sf(x)}}

    truth = {"x": 1, "above": 0, "test": 1}
    study = cea.simulation_study(generate, analyse, truth, reps=2000, rng=1)
    assert study["mean"]["x"] == pytest.approx(1, abs=3.5 / np.sqrt(2000))
    assert study["mean"]["above"] == pytest.approx(stats.norm.sf(1), abs=0.03)
    assert study.power["test"] == pytest.approx(stats.norm.sf(stats.norm.isf(0.05) - 1), abs=0.035)
    assert study[["coverage", "length", "unbounded"]].isna().all(axis=None)
    assert np.isnan(study.power["x"]) and not study.failures.any()


@pytest.mark.parametrize("gap", [{}, {"x": np.nan}, {"x": None}], ids=["absent", "NaN", "None"])
def test_a_row_without_a_value_is_a_failure(gap):
    def analyse(x):
        return {"x": x} if x > 1 else {name: {"estimate": value} for name, value in gap.items()}

    with pytest.warns(cea.StudyWarning, match="'x' lacks an estimate"):
        row = cea.simulation_study(generate, analyse, 1, reps=200, rng=1).iloc[0]
    assert row.samples + row.failures == 200 and 70 < row.failures < 130 and row["mean"] > 1.5


@pytest.mark.parametrize(
    "result, message",
    [
        (pd.DataFrame({"estimate": [1, 2]}, index=["a", "a"]), "two rows named 'a'"),
        ({"a": {"estimate": 1, "lower": 0}}, "lacks 'upper'"),
        ({"b": 1.0}, "no value for 'b'"),
    ],
)
def test_unusable_rows_stop_the_study_at_once(result, message):
    seen = []
    with pytest.raises(cea.CEAError, match=message):
        cea.simulation_study(generate, lambda x: seen.append(x) or result, {"a": 1}, reps=500)
    assert len(seen) == 1


def test_one_row_or_number_and_no_truth():
    named = cea.simulation_study(generate, too_short, 1, reps=40, rng=1)
    for flat in (lambda x: too_short(x)["mean"], lambda x: pd.Series(too_short(x)["mean"])):
        found = cea.simulation_study(generate, flat, 1, reps=40, rng=1)
        pd.testing.assert_frame_equal(found.set_axis(["mean"]), named)
    unknown = cea.simulation_study(generate, too_short, {"mean": None}, reps=40, rng=1)
    assert unknown[["bias", "coverage", "lower_error", "upper_error"]].isna().all(axis=None)
    assert unknown.power.item() == named.power.item()
    bare = cea.simulation_study(generate, lambda x: x + 0.5, None, reps=40, rng=1)
    assert bare["mean"].item() == named["mean"].item()
