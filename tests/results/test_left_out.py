import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import cearegress as cea

HELD = ["cost", "q", "x", "g", "site"]


@pytest.fixture
def data():
    rng, n = np.random.default_rng(1), 300
    table = pd.DataFrame(
        {
            "id": np.arange(n),
            "t": np.arange(n) % 2,
            "g": rng.integers(2, size=n),
            "site": rng.integers(1, 4, size=n),
            "ward": np.arange(n) % 30,
            "town": rng.choice(list("abc"), n),
            "w": rng.uniform(1, 2, n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "cost": rng.gamma(9, 200, n),
            "q": np.where(rng.random(n) < 0.3, np.nan, rng.normal(0.6, 0.1, n)),
        }
    )
    return table.assign(band=pd.cut(table.x, [-9, -0.5, 0.5, 9]), total=table.x + 2 * table.g)


def fits(data, terms="t", derive=None, fit=None, weights=None, **imputation):
    options = {"treatment": "t", "columns": HELD} | imputation
    return [
        cea.SURRatioModel.from_formula(
            f"cost + q ~ {terms}", table.assign(**derive or {}), treatment="t", weights=weights
        ).fit(**fit or {})
        for table in cea.impute(data, m=2, cycles=1, rng=1, **options)
    ]


def by(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": None}, "arms of 't'.*treatment='t'"),
        ({"treatment": None, "columns": [*HELD, "t"], "terms": "t * g"}, "'t' vary with 'g'"),
        ({"terms": "t * g", "columns": HELD[:3]}, "term 'g' is in the analysis"),
        ({"terms": "t + town"}, "'town' was left out"),
        ({"terms": "t * z"}, "'z' was left out"),
        ({"terms": "t + z", "derive": {"z": lambda d: d.z + d.t}}, "'z' was left out"),
        ({"terms": "t * C(site)"}, r"'C\(site\)' takes 'site' as a category"),
        ({"terms": "t + s", "derive": {"s": lambda d: d.site.map("s{}".format)}}, "'s' as a cat"),
        ({"terms": "t * a", "derive": {"a": lambda d: d.town == "a"}}, "'a' was left out"),
        ({"terms": "t * a", "derive": {"a": lambda d: d.z > 0}}, "'a' was left out"),
        ({"weights": "w"}, "weighted by 'w'"),
        ({"fit": by("ward")}, "cluster='ward'"),
        ({"fit": by("ward"), "columns": [*HELD, "ward"]}, "cluster='ward'"),
        ({"fit": by(np.arange(300) % 30)}, "cluster='ward'"),
    ],
)
def test_pool_names_what_was_left_out(data, options, message):
    with pytest.warns(cea.DesignWarning, match=message) as caught:
        pooled = cea.pool(fits(data, **options))
    assert len(caught) == 1
    assert str(caught[0].message) in pickle.loads(pickle.dumps(pooled)).summary().notes


@pytest.mark.parametrize(
    "options",
    [
        {"terms": "t * C(g) + site + I(x**2) + C(x > 0)"},
        {"terms": "t * (band + total) + z"},
        {"terms": "t * b", "derive": {"b": lambda d: pd.cut(d.x, 3)}},
        {"terms": "t * x", "derive": {"x": lambda d: pd.cut(d.x, 3)}},
        {"terms": "t + s", "derive": {"s": lambda d: d.x + d.site, "cost": lambda d: 2 * d.cost}},
        {"terms": "t * town", "columns": [*HELD, "town"]},
        {"treatment": None, "columns": [*HELD, "t"], "terms": "t + g"},
        {"fit": by("ward"), "cluster": "ward"},
        {"weights": "w", "columns": [*HELD, "w"]},
    ],
)
def test_no_false_alarms(data, options, recwarn):
    pooled = cea.pool(fits(data, **options))
    assert not [w for w in recwarn if w.category is cea.DesignWarning]
    assert "Impute again" not in " ".join(pooled.summary().notes)


def test_other_imputations_and_baselines_alone_are_not_judged(data):
    elsewhere = [data.fillna({"q": value}) for value in (0.5, 0.7)]
    baseline = elsewhere[0].assign(x=data.x.mask(data.id < 20))
    for tables in (elsewhere, cea.impute(baseline, columns=["x", "z"], m=2, rng=1)):
        pooled = cea.pool(
            cea.SURRatioModel.from_formula("cost + q ~ t * town + x", t, treatment="t").fit()
            for t in tables
        )
        assert "Impute again" not in " ".join(pooled.summary().notes)


def test_subgroups_outside_the_formulas(data):
    pooled = cea.pool(fits(data))
    for name, expected in (("town", True), ("g", False), ("band", False)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pooled.increments(by=name)
        assert any(f"by={name!r} was not a category" in str(w.message) for w in caught) == expected
