"""A plan is checked in full, before any work."""

import contextlib
import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cearegress as cea
from cearegress.evaluation.keys import ANY, KEYS, every_path
from cearegress.evaluation.running import Runner
from cearegress.evaluation.toml_text import plan_text
from tests.conftest import ROOT
from tests.evaluation.conftest import WIDE, changed

REPEATED = 'analysis.missing = "repeated-measures"'
CENSORED = 'censoring = { time = "age", event = "band" }'
USED = 'costs.use = { quantities = { gp = ["age", "band"] }, unit_costs = { gp = 4 } }'


class Started(Exception):
    pass


def problems(data, plan):
    def start(*_):
        raise Started

    with pytest.MonkeyPatch.context() as patch, pytest.raises(cea.PlanError) as caught:
        patch.setattr(Runner, "run", start)
        cea.evaluate(plan, data)
    return caught.value.problems


@pytest.mark.parametrize(
    "lines, key, words",
    [
        ('format = ""', "format", "format = 1"),
        ("analysis.covariate = []", "analysis.covariate", "Did you mean 'covariates'?"),
        ("data.seed = 1", "data.seed", "under [analysis]"),
        ('analysis.wtp = ""; analysis.wpt = 1', "analysis.wpt", "'wtp'"),
        ('analysis.wtp = "20,000"', "analysis.wtp", "amounts"),
        ('analysis.wtp = ""', "analysis.wtp", "needed"),
        (
            'analysis.missing = "complete cases"',
            "analysis.missing",
            "Did you mean 'complete-case'?",
        ),
        ("analysis.discount_rate = 3.5", "analysis.discount_rate", "0.035"),
        ('analysis.covariates = ["Age"]', "analysis.covariates", "Did you mean 'age'?"),
        ('analysis.covariates = ["u6"]', "analysis.covariates", "is an outcome"),
        ('analysis.covariates = ["arm"]', "analysis.covariates", "own role"),
        ('analysis.subgroups = ["age"]', "analysis.subgroups", "Cut it"),
        ("analysis.cuts.age = [60]", "analysis.cuts.age", "not in analysis.subgroups"),
        ('analysis.formula = "~ arm + aeg"', "analysis.formula", "'age'"),
        ('analysis.formula = "~ age"', "analysis.formula", "lacks the arm"),
        ('analysis.formula = "~ arm + ("', "analysis.formula", "Cannot read"),
        ('analysis.formula = "~ arm"; analysis.baseline = true', "analysis.baseline", "Keep one"),
        ("analysis.options.cov_typ = 1", "analysis.options.cov_typ", "'cov_type'"),
        ("analysis.horizon = 9", "analysis.horizon", "6, 12"),
        ('analysis.interval = "percentile"', "analysis.bootstrap", "needed"),
        ('analysis.interval = "bca"; analysis.bootstrap = 9', "analysis.interval", "Imputed"),
        ('analysis.model = "bayes"; data.cluster = "site"', "analysis.model", "clusters"),
        ('analysis.model = "bayes"; data.weights = "weight"', "data.weights", "no weights"),
        ('analysis.model = "bayes"; analysis.bootstrap = 9', "analysis.bootstrap", "posterior"),
        ('analysis.model = "censored"', "censoring", "needed"),
        ('analysis.rule = "copy-reference"', "analysis.rule", "repeated-measures"),
        ("analysis.shift.effect = { nwe = 1 }", "analysis.shift.effect", "not an arm"),
        ("analysis.price_year = 1; analysis.price_index.1 = 1", "analysis.price_index", "'year'"),
        ('data.control = "usual"', "data.control", "'usual care'"),
        ('data.control = ""', "data.control", "comparator"),
        ('data.id = "site"', "data.visit", "repeat"),
        ('visits.unit = ""', "visits.unit", "needed"),
        ("visits.times = [1, 6, 12]", "visits.times", "from 0"),
        ('effect.utilities = ["u0", "u6"]', "effect.utilities", "needs 3"),
        ('effect.column = "age"', "effect", "Keep one"),
        ("effect.lower_is_better = true", "effect.lower_is_better", "Higher"),
        (
            'effect = { utilities = "", eq5d = ["u0", "u6", "u12"] }',
            "effect.value_set",
            "no default",
        ),
        (
            'effect = { utilities = "", eq5d = ["u0", "u6", "u12"], value_set = "UK5L" }',
            "effect.value_set",
            "'UK-5L'",
        ),
        ('costs.more.columns = ["c6", "age"]', "costs.more.columns", "twice"),
        ('costs.more.column = "sex"', "data", "held as text"),
        (
            'costs.more.column = "age"; analysis.discount_rate = 0.03',
            "analysis.discount_rate",
            "total",
        ),
        ('costs.fee.by_arm = { "new therapy" = 9 }', "costs.fee.by_arm", "no price"),
        (USED.replace("{ gp = 4", "{ gps = 4"), "costs.use.unit_costs", "'gp' has no price"),
        (f"{USED}; analysis.shift.cost = 5", "analysis.shift.cost", "Use scale"),
        (
            f"{USED}; scenarios.A.costs.use.unit_costs.gps = 5",
            "scenarios.A.costs.use.unit_costs",
            "'gp'",
        ),
        (f'{CENSORED}; analysis.missing = "impute"', "analysis.missing", "weighting"),
        (f'{CENSORED}; analysis.model = "sur"', "analysis.model", "ignores censoring"),
        (f'{REPEATED}; analysis.model = "glm"', "analysis.model", "of its own"),
        (f'{REPEATED}; data.cluster = "site"; data.death = "age"', "analysis.missing", "clusters"),
        (
            'analysis.missing = "complete-case"; tipping_point.shift = [1]',
            "tipping_point",
            "imputed",
        ),
        ('data.weights = "u6"', "data.weights", "missing for"),
        ('data.received = "sex"', "data.received", "arms' labels"),
        ('data.received = "arm"; analysis.model = "sur"', "data.received", "complier"),
        (
            'analysis.model = "doubly-robust"; analysis.baseline = false',
            "analysis.covariates",
            "confounders",
        ),
        (
            'analysis.model = "doubly-robust"; analysis.options.propensity = "x"',
            "analysis.options.propensity",
            "no such",
        ),
        ("tipping_point.shift = [-2]", "tipping_point.shift", "any health state"),
        ('labels.agee = "x"', "labels.agee", "'age'"),
        ('levels.sex.man = "x"', "levels.sex.man", "'male'"),
        ('scenarios."A b".analysis.modle = "glm"', 'scenarios."A b".analysis.modle', "'model'"),
        ('scenarios.A.missing = "impute"', "scenarios.A.missing", "[analysis]"),
        ("scenarios.A.costs.car = false", "scenarios.A.costs.car", "does not have"),
        ("scenarios.A.costs.car.multiplier = 2", "scenarios.A.costs.car", "where the values"),
    ],
)
def test_one_mistake_gives_one_problem(visits, lines, key, words):
    [(found, cause)] = problems(visits, changed(WIDE, lines))
    assert found == key
    assert words in cause


def test_all_problems_come_at_once_and_each_once(visits):
    lines = 'analysis.seeed = 1; data.cluster = "sight"; analysis.rule = "copy-reference"'
    lines += '; scenarios.A.analysis.seed = 2; scenarios.B.analysis.model = "gml"'
    found = dict(problems(visits, changed(WIDE, lines)))
    assert [*found] == [
        "analysis.seeed",
        "analysis.rule",
        "data.cluster",
        "scenarios.B.analysis.model",
    ]
    error = pickle.loads(pickle.dumps(cea.PlanError("text", found.items())))
    assert dict(error.problems) == found


def test_what_only_the_values_can_show(visits):
    zeros = visits.assign(
        z6=0.0, z12=0.0, time=12, event=0, died=np.where(visits.index < 9, 9, np.nan)
    )
    falls = 'effect.utilities = ""; effect.column = "age"; effect.lower_is_better = true'
    totals = f'{falls}; costs.care.columns = ""; costs.care.column = "band"'
    for data, lines, words in [
        (zeros, 'costs.fee.columns = ["band", "z6", "z12"]', "only at baseline"),
        (zeros, 'censoring = { time = "time", event = "event" }', "'u6' is missing for"),
        (
            zeros.assign(u12=zeros.u12.mask(zeros.died > 0), c12=zeros.c12.mask(zeros.died > 0)),
            'data.death = "died"',
            'analysis.death_period = "pro-rata"',
        ),
        (
            visits.assign(sex=visits.sex.mask(visits.index < 9)),
            'analysis.missing = "complete-case"; analysis.subgroups = ["sex"]',
            "Impute it",
        ),
        (
            visits,
            f'{falls}; scenarios.A.effect.columns = ["band", "site"]',
            "state this for it too",
        ),
        (visits, f"{totals}; scenarios.A.analysis.horizon = 6", "cannot be cut"),
    ]:
        assert words in problems(data, changed(WIDE, lines))[0][1]


@pytest.mark.parametrize(
    "spoil, lines, words",
    [
        (lambda d: d.assign(c6=d.c6.mask(d.index < 2, -999)), "", "data.read.missing"),
        (lambda d: d.assign(dead=d.index < 5), "", "does not use 'dead'"),
        (
            lambda d: d.assign(c0=d.age + 900 * (d.arm == "new therapy")),
            'costs.care.columns = ["c0", "c6", "c12"]',
            "differ greatly by arm",
        ),
        (
            lambda d: d.assign(died=np.where(d.u12.isna() & d.c12.isna(), 9, np.nan)),
            'data.death = "died"',
            "Only 0 of the",
        ),
    ],
)
def test_doubts(visits, spoil, lines, words):
    with pytest.warns(cea.CEAWarning) as caught:
        cea.evaluate(changed(WIDE, f'analysis.missing = "complete-case"; {lines}'), spoil(visits))
    assert any(words in str(item.message) for item in caught)


def test_files(tmp_path, visits):
    path = tmp_path / "plan.toml"
    visits.to_csv(tmp_path / "trial.csv")
    for text, words in {
        "format = 2": "Upgrade",
        "format = ": "Cannot read plan.toml.*line 1|end of document",
        plan_text(changed(WIDE, 'data.file = "trail.csv"')): "Did you mean 'trial.csv'",
        plan_text(changed(WIDE, 'data.file = "trial.csv"; data.read.sheat = 1')): "'sheet'",
    }.items():
        path.write_text(text)
        with pytest.raises(cea.PlanError, match=words):
            cea.evaluate(path)


VALUES = st.recursive(
    st.one_of(
        st.booleans(), st.integers(-1, 12), st.floats(), st.sampled_from(["", "u6", "sex", "a.b"])
    ),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["cost", "a"]), inner)
    ),
    max_leaves=3,
)
DATA = cea.datasets.simulate_visits(30, rng=1)


@given(st.sampled_from(every_path()), VALUES, st.booleans())
def test_any_value_is_run_or_refused_by_name(path, value, in_scenario):
    plan = inner = changed(WIDE, "")
    for name in ["scenarios", "A"] * in_scenario + [
        name.replace(ANY, "care") for name in path[:-1]
    ]:
        inner = inner.setdefault(name, {})
    inner[path[-1]] = value
    with contextlib.suppress(Started):
        assert all(key and cause for key, cause in problems(DATA, plan))


@given(
    st.dictionaries(
        st.text(),
        st.recursive(
            st.text() | st.integers(), lambda x: st.dictionaries(st.text(), x), max_leaves=4
        ),
    )
)
def test_a_plan_is_written_as_it_is_read(tables):
    assert tomllib.loads(plan_text(tables)) == tables


def test_a_table_in_a_plan_is_named_but_not_listed():
    assert "4321" not in plan_text({"data": {"file": pd.DataFrame({"cost": [4321]})}})


def test_the_manual_has_every_key():
    page = (ROOT / "docs" / "plan-keys.md").read_text(encoding="utf-8")
    assert [
        path for path in every_path() if f"`{path[-1]}`" not in page and path[-1] not in KEYS
    ] == []
