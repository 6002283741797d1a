"""Saved files hold built-in types alone, and say so if they will not predict."""

import datetime as dt
import enum
import functools
import io
import subprocess
import sys
import types
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import patsy
import pytest
from dateutil import tz
from pandas.testing import assert_frame_equal, assert_index_equal
from scipy import special, stats
from statsmodels.distributions import ECDF

import cearegress as cea
from cearegress.data.portable.references import Reference
from cearegress.results import saving
from tests.helpers import ARMS, NEW, sur
from tests.saved import OURS, named_in, saved


class Stage(enum.Enum):
    EARLY = 1
    LATE = 2


DAYS = pd.to_datetime(["2020-01-01 00:00:00.000001", "2020-07-01 12:00:00.000000"])
LABELS = {
    "naive": DAYS,
    "zoned": DAYS.tz_localize("Europe/London"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
    "seconds": DAYS.normalize().as_unit("s"),
    "durations": DAYS - DAYS[0],
    "years": pd.period_range("2020", periods=2, freq="Y"),
    "hours": DAYS.to_period("2h"),
    "bands": pd.interval_range(0.5, 2.5, periods=2),
    "dated bands": pd.interval_range(DAYS[0].tz_localize("UTC"), periods=2, closed="left"),
    "dates": pd.Index(DAYS.date),
    "clock": pd.Index(DAYS.time),
    "datetimes": pd.Index([dt.datetime(2020, m, 1, tzinfo=dt.UTC) for m in (1, 7)], dtype=object),
    "decimals": pd.Index([Decimal("0.10"), Decimal("2.5")]),
    "fractions": pd.Index([Fraction(1, 3), Fraction(2, 3)]),
    "numpy": pd.Index([np.str_("a"), np.bool_(True)], dtype=object),
    "tuples": pd.Index([(np.int64(1), "a"), (2, np.str_("b"))], tupleize_cols=False),
    "enum": pd.Index([*Stage]),
    "nullable": pd.Index([1, 2], dtype="Int64"),
    "categories": pd.CategoricalIndex(["b", "a"], ["b", "a", "c"], ordered=True),
}


# Subgroups here only carry labels; no formula needs to hold them.
any_subgroups = pytest.mark.filterwarnings("ignore:No formula lets the treatment effect vary")


def reloaded(res, **options):
    content = saved(res, **options)
    assert named_in(content) <= OURS
    return cea.CEResults.load(io.BytesIO(content))


@any_subgroups
@pytest.mark.parametrize("kind", LABELS)
def test_labels_come_back_as_they_were(trial, kind):
    labels = LABELS[kind].take(1 * (trial.sex == "male"))
    name = LABELS[kind][0]
    data = trial.assign(group=labels).set_axis(labels.set_names([name]))
    res = sur(data, "cost + qaly ~ arm * sex")
    copy = reloaded(res)
    assert_frame_equal(copy.means(by="group"), res.means(by="group"))
    assert copy.resid.index.dtype == labels.dtype
    assert copy.resid.index.equals(labels) and copy.resid.index.name == name


def test_a_zone_from_dateutil_keeps_its_moment_and_clock():
    moment = dt.datetime(2020, 7, 1, 12, tzinfo=tz.gettz("Europe/London"))
    assert (
        saving.codec().decode(saving.codec().encode(moment)).isoformat()
        == "2020-07-01T12:00:00+01:00"
    )


def test_an_index_with_levels_and_gaps(trial):
    levels = [
        pd.array([1, None, 3] * 100, dtype="Int64"),
        pd.to_datetime(["2020-01-01", None, "2020-06-01"] * 100).tz_localize("Europe/London"),
    ]
    gaps = pd.Index(["a", pd.NA, pd.NaT] * 100, dtype=object)
    for index in (
        pd.MultiIndex.from_arrays(levels, names=["n", None]),
        *map(pd.Index, levels),
        gaps,
    ):
        assert_index_equal(reloaded(sur(trial.set_axis(index))).resid.index, index)


@any_subgroups
@pytest.mark.filterwarnings("ignore:.*Impute again")
def test_arms_column_names_and_pooled_results(trial):
    arms, column = pd.period_range("2020", periods=2, freq="Q"), np.str_("group")
    data = trial.assign(arm=arms.take(1 * (trial.arm == NEW)))
    data.columns = pd.Index([column if name == "sex" else name for name in data], dtype=object)
    data[DAYS[0]] = pd.cut(data.age, [0, 64, 99])
    data["cost"] = data.cost[10:]

    def analyse(table):
        formula = "cost + qaly ~ arm * group"
        return cea.SURRatioModel.from_formula(
            formula, table, treatment="arm", control=arms[0]
        ).fit()

    options = {"columns": ["cost", "qaly"], "treatment": "arm", "rng": 1, "m": 2}
    res = cea.bootstrap_imputed(data, analyse, reps=10, by=column, **options)
    for remove_data in (False, True):
        copy = reloaded(res, remove_data=remove_data)
        assert_frame_equal(copy.draws(by="group"), res.draws(by="group"))
    member = res.results[0]
    assert_frame_equal(reloaded(member).means(by=DAYS[0]), member.means(by=DAYS[0]))


@any_subgroups
def test_a_label_whose_class_is_gone_becomes_text(trial):
    local = enum.Enum("Local", ["A", "B"])
    res = sur(trial.assign(group=[*local] * 150))
    with pytest.warns(cea.FileWarning, match="'Local.[AB]' cannot be imported"):
        copy = reloaded(res)
    assert copy.means(by="group").cost[NEW, "Local.B"] == res.means(by="group").cost[NEW, local.B]


def doubled(x):
    return 2 * x


def circular():
    holder = types.SimpleNamespace(cut=60)
    holder.itself = holder
    return holder


def fitted(trial, term, f):
    return cea.SURRatioModel.from_formula(f"cost + qaly ~ arm + {term}", trial, **ARMS).fit()


@pytest.mark.parametrize(
    ("term", "f"),
    [
        ("f(age, df=4)", patsy.bs),
        ("f(age, df=3, constraints='center')", patsy.cr),
        ("f(age)", patsy.standardize),
        ("f(age / 50)", special.expit),
        ("f(age)", np.log),
        ("f(age)", doubled),
        ("f.cdf(age / 50)", stats.norm),
        ("f(age / 50)", stats.norm.cdf),
        ("f.cdf(age)", stats.norm(60, 10)),
        ("f(age)", functools.partial(stats.norm.cdf, loc=60, scale=10)),
        ("f(age)", functools.partial(np.digitize, bins=np.array([60, 70]))),
        ("f(age)", np.poly1d([1, 2, 3])),
        ("f(age, 2)", np.power),
        ("C(sex, levels=f)", np.array(["male", "female"])),
        ("C(sex, levels=f)", pd.Index(["male", "female"])),
        ("C(sex, f)", patsy.Treatment(np.str_("male"))),
        ("C(sex, f)", patsy.Sum),
        ("sex.astype(str).map(f)", pd.Series({"male": 1.5, "female": 0.5})),
        ("sex.astype(str).map(f)", {np.str_("male"): np.float32(1), "female": 0}.get),
        ("pd.cut(age, f)", pd.IntervalIndex.from_breaks([0, 60, 99])),
        ("centre.isin(f)", {np.str_("A")}),
        ("I(age > f.cut)", types.SimpleNamespace(cut=np.int64(60))),
        ("I(age > f.cut)", circular()),
    ],
)
def test_loaded_results_predict(trial, term, f):
    res = fitted(trial, term, f)
    assert_frame_equal(reloaded(reloaded(res), remove_data=True).predict(trial), res.predict(trial))


@pytest.mark.parametrize("kind", ["lambda", "impostor", "patients"])
def test_saving_warns_of_a_function_that_is_lost(trial, kind):
    f = {
        "lambda": lambda x: x**2,
        "impostor": functools.wraps(doubled)(lambda x: x**2),
        "patients": ECDF(trial.age),
    }[kind]
    res = fitted(trial, "f(age)", f)
    for results in (res, cea.pool([res, res])):
        with pytest.warns(cea.FileWarning, match="'f'.*will not predict") as caught:
            content = saved(results, remove_data=True)
        assert len(caught) == 1
    copy = cea.CEResults.load(io.BytesIO(content)).results[0]
    assert_frame_equal(copy.increments(), res.increments())
    with pytest.raises(cea.FormulaError, match="uses f, which cannot be imported"):
        copy.predict(trial)


SCRIPT = """
import sys, warnings
import cearegress as cea

def tens(x):
    return x / 10

trial = cea.datasets.simulate_trial(rng=1)
formula = "cost + qaly ~ arm + tens(age)"
res = cea.SURRatioModel.from_formula(formula, trial, treatment="arm", control="usual care").fit()
res.save(sys.argv[1])
assert cea.CEResults.load(sys.argv[1]).predict(trial).equals(res.predict(trial))
"""


def test_a_scripts_function_is_only_there_for_that_script(trial, tmp_path):
    path = tmp_path / "fit.pickle"
    done = subprocess.run([sys.executable, "-c", SCRIPT, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "'tens' from this script" in done.stderr
    with pytest.raises(cea.FormulaError, match="uses tens, which cannot be imported"):
        cea.CEResults.load(path).predict(trial)


def test_a_packages_modules_are_imported_with_it(tmp_path, monkeypatch):
    (tmp_path / "study_code").mkdir()
    (tmp_path / "study_code" / "__init__.py").touch()
    (tmp_path / "study_code" / "terms.py").write_text("CUT = 60")
    monkeypatch.syspath_prepend(tmp_path)
    reference = Reference.to(__import__("study_code"), "study_code")
    assert reference.resolve("I(age > study_code.terms.CUT)").terms.CUT == 60


def test_the_names_of_format_one_are_understood():
    assert Reference("numpy", "expit").resolve("") is special.expit
    spline = Reference("patsy.splines", "BS").resolve("")
    assert (spline(np.arange(9), df=4) == patsy.bs(np.arange(9), df=4)).all()
