"""A plan's steps, alone and where two of them meet."""

import io
import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.datasets.raw_trial import PLAN, UNIT_COSTS
from cearegress.evaluation.fitting import Fitter
from tests.evaluation.conftest import WIDE, changed
from tests.helpers import ARMS, NEW

pytestmark = pytest.mark.filterwarnings("ignore::cearegress.MissingDataWarning")
GOLDEN = Path(__file__).parents[1] / "golden" / "plan-1"
U, C, TIMES = ["u0", "u6", "u12"], ["c6", "c12"], [0, 6, 12]
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
FORMULAS = {"cost": "cost ~ arm", "effect": "qaly ~ arm + u0"}
COMPLETE = 'analysis.missing = "complete-case"'


def totals(table):
    return table.assign(cost=table.c6 + table.c12, qaly=table.u0 / 4 + table.u6 / 2 + table.u12 / 4)


def fit(table, model=cea.SURRatioModel, formulas=FORMULAS, built=None, **fitting):
    return model.from_formula(formulas, totals(table), **ARMS, **built or {}).fit(**fitting)


def imputed(data, *further, **options):
    return cea.impute(data, treatment="arm", columns=[*U, *C, *further], m=3, rng=1, **options)


def assert_same(found, expected):
    assert_allclose(found.means(), expected.means(), rtol=1e-7)
    assert_allclose(found.increments(), expected.increments(), rtol=1e-7)


def run(data, lines="", plan=WIDE, **options):
    return cea.evaluate(changed(plan, lines), data, **options)


def test_a_plan_of_format_1_keeps_its_numbers():
    ev = cea.evaluate(GOLDEN / "plan.toml")
    expected = json.loads((GOLDEN / "expected.json").read_text(encoding="utf-8"))
    for name, columns in expected.items():
        for column, values in columns.items():
            assert_allclose(ev.tables[name][column], np.array(values, dtype=float), rtol=1e-6)


def test_a_raw_trial_by_hand():
    raw, prices = cea.datasets.simulate_raw_trial(20, rng=2), pd.read_csv(io.StringIO(UNIT_COSTS))
    plan = changed(
        tomllib.loads(PLAN), 'scenarios = ""; tipping_point = ""; analysis.imputations = 2'
    )
    plan["analysis"] |= {"discount_rate": 0.05, "subgroups": [], "cuts": {}}
    for name in ("community", "hospital"):
        plan["costs"][name]["unit_costs"] = prices
    before, ev = raw.copy(), cea.evaluate(plan, raw)
    pd.testing.assert_frame_equal(raw, before)

    items, answers = [*prices.item], plan["effect"]["eq5d"]
    scored = raw.assign(u=cea.eq5d(raw, answers, value_set="England-5L")).drop(columns=answers)
    wide = cea.to_wide(scored, id="id", visit="month", columns=["u", *items])
    times = {f"u_{t}": t for t in (6, 12)} | {
        f"{x}_{t}": (t - 6, t) for x in items for t in (6, 12)
    }
    columns = [*(f"{x}_{t}" for x in ("u", *items) for t in TIMES), "age", "sex"]
    options = {"treatment": "arm", "cluster": "site", "death": "died", "times": times}
    tables = cea.impute(wide, columns=columns, m=2, rng=1, **options)

    def by_hand(table):
        def spent(t):
            money = {"price_year": 2025, "index": {2023: 100, 2025: 107}}
            return cea.cost_resources(table, {x: f"{x}_{t}" for x in items}, prices, **money).sum(
                axis=1
            )

        cost = spent(6) / 1.05**0.5 + spent(12) / 1.05 + 650 * (table.arm != "usual care")
        clock = {"time_unit": "months", "discount_rate": 0.05, "death": "died"}
        table = table.assign(
            cost=cost, c0=spent(0), qaly=cea.qaly(table, columns[:3], TIMES, **clock)
        )
        formulas = {"cost": "cost ~ arm + age + sex + c0", "effect": "qaly ~ arm + age + sex + u_0"}
        return cea.SURRatioModel.from_formula(formulas, table, **ARMS).fit(**CLUSTERS)

    assert_same(ev.base, cea.pool(map(by_hand, tables)))
    nights = pd.concat(tables).eval("n = nights_6 + nights_12").groupby("arm").n.mean()
    assert_allclose(
        ev.tables["resource_use"].loc["nights", "mean"][nights.index], nights.astype(float)
    )
    costs = ev.tables["costs"]["mean"].unstack(sort=False)
    assert_allclose(costs.iloc[:-1].sum(), costs.iloc[-1])
    died = ev.tables["completeness"].died.iloc[-2:].sum()
    assert died == wide.died.notna().sum() > 0


def test_long_and_wide_files_agree_in_any_order(visits):
    long = pd.wide_to_long(visits.assign(id=visits.index), ["u", "c"], "id", "month").reset_index()
    long = long.dropna(subset="u").sample(frac=1, random_state=1)
    lines = 'data.id = "id"; data.visit = "month"; effect.utilities = "u"; costs.care.columns = "c"'
    assert_same(run(long, f"{lines}; {COMPLETE}").base, fit(visits))
    older = long.assign(age=long.age + long.month / 12)
    with pytest.warns(cea.DesignWarning, match="'age' changed between visits"):
        found = run(older, f'{lines}; {COMPLETE}; analysis.covariates = ["age"]')
    assert_same(found.base, fit(visits, formulas={k: f"{v} + age" for k, v in FORMULAS.items()}))
    with pytest.raises(cea.PlanError, match="'site' differs between the rows"):
        run(long.assign(site=long.month), f'{lines}; data.cluster = "site"')


def test_scenarios_share_imputations_only_where_they_can(visits, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "cearegress.evaluation.completing.impute",
        lambda *args, **kwargs: calls.append(kwargs) or cea.impute(*args, **kwargs),
    )
    ev = run(
        visits,
        'data.cluster = "site"; analysis.covariates = ["age"]; '
        "scenarios.Plain.analysis.covariates = []; scenarios.Dear.costs.care.multiplier = 2; "
        f'scenarios.Worse.analysis.scale.effect = {{ "{NEW}" = 0.9 }}; '
        'scenarios.Sex.analysis.covariates = ["sex"]; scenarios.Loose.data.cluster = false',
    )
    assert [(own["columns"][-1], own["cluster"]) for own in calls] == [
        ("age", "site"),
        ("sex", "site"),
        ("age", None),
    ]
    tables = imputed(visits, "age", cluster="site")
    assert_same(ev.scenarios["Plain"], cea.pool(fit(table, **CLUSTERS) for table in tables))
    assert_allclose(ev.scenarios["Dear"].increments().cost, 2 * ev.base.increments().cost)
    scaled = imputed(visits, "age", cluster="site", scale={name: {NEW: 0.9} for name in U[1:]})
    formulas = {side: f"{text} + age" for side, text in FORMULAS.items()}
    assert_same(
        ev.scenarios["Worse"], cea.pool(fit(t, formulas=formulas, **CLUSTERS) for t in scaled)
    )
    assert_same(
        ev.scenarios["Loose"], cea.pool(fit(t, formulas=formulas) for t in imputed(visits, "age"))
    )


def test_weights_and_coded_subgroups_are_in_the_imputation(visits):
    ev = run(
        visits,
        'data.weights = "weight"; analysis.subgroups = ["band"]; analysis.covariates = ["band"]',
    )
    tables = imputed(visits.astype({"band": "category"}), "band", "weight")
    formulas = {side: f"{text} + band" for side, text in FORMULAS.items()}
    fits = (
        fit(t.astype({"band": float}), formulas=formulas, built={"weights": "weight"})
        for t in tables
    )
    assert_same(ev.base, cea.pool(fits))
    control = totals(pd.concat(tables)).query("arm == 'usual care'")
    assert_allclose(
        ev.tables["results"].raw_cost.iloc[0], np.average(control.cost, weights=control.weight)
    )


def test_bootstraps(visits, capsys):
    lines = 'analysis.bootstrap = 40; analysis.interval = "percentile"; analysis.alpha = 0.2'
    ev = run(
        visits, f'{lines}; analysis.subgroups = ["sex"]; scenarios.Seen.{COMPLETE}', progress=True
    )
    assert "100%" in capsys.readouterr().err
    options = {"treatment": "arm", "columns": [*U, *C, "sex"], "m": 3, "reps": 40, "rng": 1}
    by_hand = cea.bootstrap_imputed(visits, fit, **options), fit(visits).bootstrap(40, rng=1)
    expected = pd.concat(own.inb(20_000, "percentile", alpha=0.2) for own in by_hand)
    assert_allclose(
        ev.tables["scenarios"][["inb_lower", "inb_upper"]], expected[["lower", "upper"]]
    )


@pytest.mark.parametrize(
    "lines, model, built, fitting",
    [
        (
            'model = "glm"; options.cost_family = "poisson"',
            cea.GLMCEModel,
            {"cost_family": "poisson"},
            {},
        ),
        (
            'model = "copula"; options.copula = "gaussian"',
            cea.CopulaCEModel,
            {"copula": "gaussian"},
            {},
        ),
        (
            'model = "bayes"; options.draws = 500; seed = 7',
            cea.BayesianCEModel,
            {},
            {"draws": 500, "rng": 7},
        ),
        ('options.cov_type = "HC3"', cea.SURRatioModel, {}, {"cov_type": "HC3"}),
    ],
)
def test_models_and_their_options(visits, lines, model, built, fitting, tmp_path, undrawn):
    ev = run(visits, f'[analysis]; missing = "complete-case"; {lines}')
    assert_same(ev.base, fit(visits, model, built=built, **fitting))
    assert ev.report(tmp_path / "report.html").exists()


def test_centres(visits):
    data = visits.assign(site=visits.site % 3)
    lines = f'{COMPLETE}; data.cluster = "site"; analysis.model = "multicentre"'
    lines += "; analysis.options.draws = 500"
    ev = run(data, lines)
    assert_same(
        ev.base, fit(data, cea.MultiCentreCEModel, built={"centre": "site"}, draws=500, rng=1)
    )


@pytest.mark.parametrize("route", ["impute", "complete-case", "repeated-measures"])
def test_a_price_is_undiscounted_and_moves_only_the_cost(visits, route):
    price = f'costs.fee.by_arm = {{ "usual care" = 40, "{NEW}" = 300 }}'
    lines = f'analysis.missing = "{route}"; analysis.discount_rate = 0.2; {price}'
    ev = run(visits, f"{lines}; scenarios.Free.costs.fee = false")
    gap = ev.base.means() - ev.scenarios["Free"].means()
    assert_allclose(gap[["cost", "cost_se", "effect"]], [[40, 0, 0], [300, 0, 0]], atol=1e-5)
    assert_allclose(ev.tables["break_even"].estimate, 300 + ev.base.inb(20_000).estimate)


@pytest.fixture
def deaths(visits):
    visits["died"] = np.where(visits.index < 8, 9.0, np.where(visits.index < 14, 2.0, np.nan))
    visits.loc[:13, ["u12", "c6"]] = [np.nan, 700]
    visits.loc[:7, "c12"] = 900
    visits.loc[8:13, ["u6", "c12"]] = np.nan
    return visits


def test_the_dead_are_complete_cases_and_are_not_imputed(deaths):
    lines = f'data.death = "died"; scenarios.Seen.{COMPLETE}'
    lines += "; scenarios.Worse.analysis.shift.effect = -0.2"
    ev = run(deaths, f'{lines}; scenarios.Visits.analysis.missing = "repeated-measures"')

    def by_hand(table):
        qaly = cea.qaly(table, U, TIMES, time_unit="months", death="died")
        table = table.assign(cost=table.c6 + table.c12.mask(table.died < 6, 0), qaly=qaly)
        return cea.SURRatioModel.from_formula(FORMULAS, table, **ARMS).fit()

    dying = {"death": "died", "times": {"u6": 6, "u12": 12, "c6": (0, 6), "c12": (6, 12)}}
    model = cea.RepeatedMeasuresCEModel.from_formula(
        "~ arm", deaths, utilities=U, costs=C, times=TIMES, time_unit="months", death="died", **ARMS
    )
    worse = imputed(deaths, shift=dict.fromkeys(U[1:], -0.2), **dying)
    assert_same(ev.base, cea.pool(map(by_hand, imputed(deaths, **dying))))
    assert_same(ev.scenarios["Seen"], by_hand(deaths))
    assert_same(ev.scenarios["Worse"], cea.pool(map(by_hand, worse)))
    assert_same(ev.scenarios["Visits"], cea.pool(map(by_hand, model.impute(3, rng=1))))
    assert (ev.data.total_cost[8:14] == 700).all()


def test_censored_visits(visits):
    data = visits.dropna().reset_index(drop=True)
    data = data.assign(time=np.resize([12, 12, 12, 8, 12, 10, 12], len(data)))
    data["event"] = (data.time == 10).astype(int)
    data.loc[data.time < 12, "u12"] = data.loc[data.time == 8, "c12"] = np.nan
    ev = run(data, 'censoring = { time = "time", event = "event" }; data.cluster = "site"')
    died = data.assign(died=data.time.where(data.event == 1))
    table = data.join(cea.qaly(died, U, TIMES, death="died", cuts=[6, 12], time_unit="months"))
    follow_up = {"time": "time", "event": "event", "cuts": [6, 12]}
    periods = {"cost": C, "effect": ["qaly_1", "qaly_2"]}
    model = cea.CensoredCostRegression.from_formula(
        FORMULAS, table, periods=periods, **follow_up, **ARMS
    )
    assert_same(ev.base, model.fit(**CLUSTERS))
    assert ev.tables["utilities"].n.loc[12].sum() == (data.time == 12).sum()


def test_lower_is_better(visits, tmp_path, undrawn):
    data = visits.assign(f6=(10 * (1 - visits.u6)).round(), f12=(10 * (1 - visits.u12)).round())
    effect = 'effect.utilities = ""; effect.columns = ["f6", "f12"]; effect.unit = "falls"'
    effect += "; effect.lower_is_better = true"
    ev = run(data, f"{effect}; {COMPLETE}")
    falls = (data.f6 + data.f12).groupby(data.arm).mean()
    assert_allclose(ev.base.increments().effect, falls["usual care"] - falls[NEW])
    text = ev.report(tmp_path / "report.md").read_text(encoding="utf-8")
    assert "per fall avoided" in text
    assert f"Mean outcome (falls) | {falls['usual care']:.2f} | {falls[NEW]:.2f}" in text


def test_costs_that_were_recorded_at_fewer_visits(visits):
    data = visits.assign(year=visits.c6 + visits.c12, used=visits.index % 4)
    yearly = 'costs.care = { columns = ["year"], times = [12] }'
    drugs = 'costs.drugs = { quantities = ["used"], unit_costs.used = 7, times = [12] }'
    ev = run(data, f"{yearly}; {drugs}; {COMPLETE}; analysis.discount_rate = 0.25")
    assert_allclose(ev.data.total_cost, (data.year + 7 * data.used) / 1.25)


@pytest.mark.parametrize(
    "name", ["Q", "C", "class", "a + b ~ c", "x') + open('made', 'w') + ('", "total_cost"]
)
def test_names_are_never_code(visits, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = changed(
        WIDE, f'{COMPLETE}; analysis.subgroups = ["band"]; effect.utilities = ["u 0", "u6", "u12"]'
    )
    plan["analysis"]["covariates"] = [name]
    ev = cea.evaluate(plan, visits.rename(columns={"age": name, "u0": "u 0"}))
    assert_same(ev.base, fit(visits, formulas={k: f"{v} + age" for k, v in FORMULAS.items()}))
    assert not [*tmp_path.iterdir()]


def test_a_formula_of_the_plan(visits):
    lines = 'analysis.formula = { cost = "~ arm + np.log(age)", effect = "arm + baseline_effect" }'
    ev = run(visits, f"{lines}; scenarios.Plain.analysis.covariates = []")
    tables, formulas = imputed(visits, "age"), FORMULAS | {"cost": "cost ~ arm + np.log(age)"}
    assert_same(ev.base, cea.pool(fit(table, formulas=formulas) for table in tables))
    assert_same(ev.scenarios["Plain"], cea.pool(map(fit, tables)))


def test_a_shift_upwards_stops_at_full_health_and_says_so(visits, tmp_path, undrawn):
    ev = run(visits, "analysis.shift.effect = 0.4")
    assert max(table.u12.max() for table in ev.imputations) == 1
    assert "up to a limit of 1" in ev.report(tmp_path / "r.md").read_text(encoding="utf-8")


def test_a_plan_without_randomisation(visits, tmp_path, undrawn):
    lines = 'model = "doubly-robust"; covariates = ["age"]; options.estimand = "att"'
    ev = run(visits, f'[analysis]; {lines}; subgroups = ["sex"]')
    formulas = {"cost": "cost ~ arm * age", "effect": "qaly ~ arm * (age + u0)"}
    built = {"propensity": "~ age + u0", "estimand": "att"}
    fits = [fit(t, cea.DoublyRobustCEModel, formulas, built) for t in imputed(visits, "age", "sex")]
    assert_same(ev.base, cea.pool(fits))
    assert_allclose(
        ev.tables["balance"].after, np.mean([own.balance().after for own in fits], axis=0)
    )
    body = ev.report(tmp_path / "r.md").read_text(encoding="utf-8").partition("## Appendix")[0]
    assert "the patients of new therapy" in body and "by predicting" not in body


@pytest.mark.parametrize("model", ["censored", "doubly-robust"])
def test_censoring_that_depends_on_a_covariate(model):
    data = cea.datasets.simulate_censored_trial(rng=1).assign(x=lambda d: np.sin(d.index))
    plan = {
        "format": 1,
        "data": {"arm": "treat"},
        "visits": {"unit": "years"},
        "censoring": {"time": "time", "event": "event", "covariates": ["x"]},
        "effect": {"column": "qaly"},
        "costs": {"care": {"column": "cost"}},
        "analysis": {"wtp": 1, "horizon": 5, "model": model, "covariates": ["x"]},
    }
    keywords = {
        "treatment": "treat",
        "time": "time",
        "event": "event",
        "horizon": 5,
        "censoring": "~ x",
    }
    by_hand = cea.CensoredCostRegression.from_formula("cost + qaly ~ treat + x", data, **keywords)
    if model != "censored":
        by_hand = cea.DoublyRobustCEModel.from_formula(
            "cost + qaly ~ treat * x", data, propensity="~ x", **keywords
        )
    assert_same(cea.evaluate(plan, data).base, by_hand.fit())


def test_compliers_in_a_scenario(visits, tmp_path, undrawn):
    data = visits.assign(took=visits.arm.where(visits.index % 4 > 0, "usual care"))
    price = f'costs.fee.by_arm = {{ "usual care" = 0, "{NEW}" = 300 }}'
    ev = run(data, f'{price}; scenarios.Compliers.data.received = "took"')

    def by_hand(table):
        table = totals(table.assign(c6=table.c6 + 300 * (table.took == NEW)))
        roles = {"treatment": "took", "assigned": "arm", "control": "usual care"}
        return cea.ComplierCEModel.from_formula("cost + qaly ~ took + u0", table, **roles).fit()

    expected = cea.pool(map(by_hand, imputed(data, "took")))
    assert_allclose(ev.scenarios["Compliers"].means(), expected.means())
    assert ev.tables["scenarios"].inb_lower.iloc[1] == pytest.approx(
        expected.inb(20_000, "small-sample").lower.item()
    )
    assert "two-stage least squares" in ev.report(tmp_path / "r.md").read_text(encoding="utf-8")
    alone = run(data, f'{price}; {COMPLETE}; data.received = "took"; analysis.subgroups = ["sex"]')
    assert "intention to treat" in alone.report(tmp_path / "r.md").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::cearegress.CEAWarning")
@pytest.mark.parametrize(
    "lines",
    [
        'analysis.covariates = ["age", "rare"]; data.weights = "weight"',
        'analysis.model = "glm"; analysis.shift.effect = -0.1; data.cluster = "site"',
    ],
)
def test_resamples_analysed_together_are_those_analysed_alone(visits, lines, monkeypatch):
    # Some resamples lack the rare category, and so need a coding of their own.
    data = visits.assign(
        rare=np.where(visits.index.isin([3, 4]), "yes", "no"),
        weight=1 + visits.index % 3,
        site=visits.index % 12,
    )
    together = run(data, f"{lines}; analysis.bootstrap = 30").base.draws()
    monkeypatch.setattr(Fitter, "samples", lambda self, tables: None)
    alone = run(data, f"{lines}; analysis.bootstrap = 30").base.draws()
    pd.testing.assert_frame_equal(together, alone, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::cearegress.CEAWarning")
def test_a_scenario_removes_or_displaces_an_option(visits):
    options = 'options = { estimand = "att", treated = "usual care", trim = 0.01 }'
    lines = f'analysis.model = "doubly-robust"; analysis.covariates = ["age"]; analysis.{options}'
    change = 'scenarios.All.analysis.options = { estimand = "ate", trim = false }'
    own = run(visits, f"{lines}; {COMPLETE}; {change}").scenarios["All"].model.options
    assert (own.estimand, own.trim) == ("ate", None)


def test_an_absorbed_column_is_imputed_and_checked_like_a_category(visits):
    data = visits.assign(site=pd.Series(visits.index % 6).mask(visits.index < 5))
    absorbed = run(data, 'analysis.options.absorb = "site"')
    listed = run(data, 'analysis.covariates = ["site"]; analysis.categories = ["site"]')
    columns = ["inb", "inb_lower", "inb_upper"]
    assert_allclose(*(ev.tables["results"][columns].astype(float) for ev in (absorbed, listed)))
    with pytest.raises(cea.CEAError, match="analysis.options.absorb.*Did you mean 'site'"):
        run(data, 'analysis.options.absorb = "sites"')
