import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cearegress as cea

COLUMNS = ["u0", "u6", "u12", "c6", "c12"]
TIMES = {"u6": 6, "u12": 12, "c6": (0, 6), "c12": (6, 12)}
DEATHS = {"treatment": "arm", "death": "death", "times": TIMES}
MODEL = {"columns": COLUMNS, "cycles": 3, "rng": 1, **DEATHS}


def mortal(n, seed=1, dying=3000):
    """A simulated trial with nothing missing, and the same with gaps among the living."""
    rng = np.random.default_rng(seed)
    arm, u0, group = np.arange(n) % 2, rng.beta(7, 3, n), rng.integers(2, size=n)
    death = rng.exponential(np.where(arm, 40, 20) * u0 / 0.7)
    full = pd.DataFrame({"arm": arm, "u0": u0, "group": group, "site": np.arange(n) % 20})
    full["death"], gaps = np.where(death > 12, np.nan, death), {}
    for end in (6, 12):
        utility = u0 - 0.2 * (death < 12) + 0.1 * arm * group + rng.normal(0, 0.05, n)
        full[f"u{end}"] = np.where(death < end, 0, utility.clip(0.01, 1))
        lived = np.clip((death - end + 6) / 6, 0, 1)
        full[f"c{end}"] = lived * rng.gamma(16, 125, n) + dying * ((lived > 0) & (lived < 1))
        missed = rng.random(n) < 0.9 - 0.8 * u0
        gaps[f"u{end}"] = full[f"u{end}"].mask(missed & (death > end))
        gaps[f"c{end}"] = full[f"c{end}"].mask(missed & (lived > 0))
    return full, full.assign(**gaps)


def blanked(data):
    return data.assign(**{k: data[k].mask(data.death < np.min(t)) for k, t in TIMES.items()})


def analyse(table, terms="arm + u0", **options):
    qaly = cea.qaly(table, COLUMNS[:3], [0, 6, 12], death="death", time_unit="months")
    table = table.assign(cost=table.c6 + table.c12, qaly=qaly)
    formula = f"cost + qaly ~ {terms}"
    return cea.SURRatioModel.from_formula(formula, table, treatment="arm", **options).fit()


@pytest.mark.parametrize("cluster", [None, "site"])
def test_each_length_of_survival_gets_its_own_values(cluster):
    full, data = mortal(4000)
    options = MODEL | {"columns": [*COLUMNS, "group"]}
    tables = cea.impute(blanked(data), **options, cluster=cluster, m=8)
    stage = np.searchsorted([6, 12], data.death.fillna(99))
    for name in TIMES:
        gaps = data[name].isna()
        errors = (tables[0][name] - full[name])[gaps].groupby(stage[gaps])
        assert (errors.mean().abs() < 4 * errors.sem()).all(), name
    truth = analyse(full, "arm * group + u0").increments(by="group")
    each = [analyse(t, "arm * group + u0").increments(by="group") for t in tables]
    for key in ("cost", "effect"):
        # The complete-data estimate varies about the pooled one as another imputation would.
        found = np.array([table[key] for table in each])
        assert (abs(found.mean(axis=0) - truth[key]) < 4 * found.std(axis=0, ddof=1)).all()


def test_weights_in_the_imputation_give_the_weighted_answer():
    full, data = (table.assign(w=1 + 4 * table.group) for table in mortal(4000))
    tables = cea.impute(data, **MODEL | {"columns": [*COLUMNS, "w"]}, m=2)
    truth = analyse(full, weights="w").inb(2e4).iloc[0]
    found = cea.pool(analyse(table, weights="w") for table in tables).inb(2e4).estimate.item()
    assert found == pytest.approx(truth.estimate, abs=truth.se / 2)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([None, "site"]), st.sampled_from(["f8", "Float64"]))
def test_blank_or_zero_after_death_and_only_like_donors(seed, cluster, dtype):
    data = mortal(400, seed)[1].astype(dict.fromkeys(TIMES, dtype)).set_axis(np.arange(400) % 7)
    options = MODEL | {"cluster": cluster, "m": 1, "cycles": 1}
    holed = blanked(data)
    before = holed.copy()
    (table,), (other,) = cea.impute(data, **options), cea.impute(holed, **options)
    assert table.equals(other) and table.dtypes.equals(data.dtypes) and holed.equals(before)
    for name, time in TIMES.items():
        seen = data[name].notna().to_numpy()
        assert table[name][seen].equals(data[name][seen])
        kind = np.searchsorted(np.atleast_1d(time), data.death.fillna(99))
        cells = pd.MultiIndex.from_arrays([data.arm, kind, table[name]])
        assert set(cells) == set(cells[seen])


def test_the_dead_do_not_touch_the_survivors_regression():
    data = mortal(600)[1].fillna({"u6": 0.5, "c6": 900, "c12": 900})
    early = data.death < 6
    other = data.assign(c6=data.c6.mask(early, data.c6[early].to_numpy()[0] + data.c6))
    tables = [cea.impute(own, **MODEL, m=1)[0] for own in (data, other)]
    assert tables[0].u12.equals(tables[1].u12)


def test_without_deaths_nothing_changes():
    data = cea.datasets.simulate_visits(100, rng=1).assign(death=np.nan)
    (plain,) = cea.impute(data, treatment="arm", columns=COLUMNS, cycles=3, m=1, rng=1)
    assert cea.impute(data, **MODEL, m=1)[0].equals(plain)


def test_the_period_of_death_by_hand():
    data = pd.DataFrame(
        {
            "c": [600] * 6 + [np.nan, np.nan, np.nan, np.nan, 5000],
            "death": [np.nan] * 7 + [np.float32(6.1) - np.float32(0.1), 7.5, 2, 11],
        }
    )
    options = {"columns": "c", "death": "death", "times": {"c": (6, 12)}, "m": 1}
    assert cea.impute(data, **options)[0].c[6:].tolist() == [600, 0, 5000, 0, 5000]
    (table,) = cea.impute(data, **options, death_period="pro-rata")
    assert table.c[6:].tolist() == [600, 0, 150, 0, 5000]
    with pytest.raises(cea.DataError, match=r"'c' is missing for 1 of the 1.*'pro-rata'"):
        cea.impute(data[:-1], **options)


def test_only_the_living_are_shifted():
    data = blanked(mortal(400)[1])
    tables = cea.impute(data, **MODEL, m=2)
    shifted = cea.impute(data, **MODEL, m=2, shift={"u12": -0.1})
    living = data.u12.isna() & data.death.isna()
    assert_allclose(shifted[0].u12 - tables[0].u12, -0.1 * living, atol=1e-12)
    options = {"wtp": 2e4, "columns": "u12", "shift": [-0.1]}
    found = cea.tipping_point(data, tables, analyse, **options, **DEATHS).estimate.item()
    assert found == pytest.approx(cea.pool(map(analyse, shifted)).inb(2e4).estimate.item())
    with pytest.raises(cea.CEAError, match="imputed with death='death'"):
        cea.tipping_point(data, tables, analyse, **options, treatment="arm")
    careless = cea.impute(data, treatment="arm", columns=COLUMNS, cycles=1, m=2, rng=1)
    with pytest.raises(cea.DataError, match=r"'u12' was imputed as .* after a patient's death"):
        cea.tipping_point(data, careless, analyse, **options, **DEATHS)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_resamples_keep_the_dead_at_zero(cluster):
    tables = []

    def watched(table):
        tables.append(table)
        return analyse(table)

    pooled = cea.bootstrap_imputed(
        blanked(mortal(400)[1]), watched, **MODEL, cluster=cluster, reps=10, m=3, scale={"c12": 2}
    )
    every = pd.concat(tables)
    assert ((every.c12 == 0) == (every.death < 6)).all()
    assert ((every.u12 == 0) == (every.death < 12)).all()
    assert len(pooled.draws()) and "died during follow-up" in " ".join(pooled.summary().notes)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"u12": 0.5}, {}, r"'u12' holds 0.5 in row \d+, after that patient's death"),
        ({"death": lambda d: d.death.fillna(0)}, {}, "Survivors need an empty time"),
        ({"death": lambda d: d.death.fillna(12)}, {}, "time last seen"),
        ({"death": lambda d: d.death.notna()}, {}, "whether patients died but not when"),
        ({"death": lambda d: 1 * d.death.notna()}, {}, "whether patients died but not when"),
        ({"death": lambda d: d.death.fillna(-99)}, {}, "negative time -99.*status is unknown"),
        (
            {"death": lambda d: d.death.astype(object).mask(d.index == 3, "unknown")},
            {},
            "'death'.*'unknown'.*CensoredCostRegression",
        ),
        ({"u6": lambda d: d.u6.astype("category")}, {}, "'u6' in times= is a category"),
        ({"u12": lambda d: d.u12.where(d.death < 12)}, {}, "every row of a living patient"),
        ({}, {"times": None}, "With death=, times= must"),
        ({}, {"death": None}, "only with death="),
        ({}, {"times": {"c6": (6, 0)}}, "a start and a later end"),
        ({}, {"times": {"u6": "visit"}}, "the same for every patient"),
        ({}, {"columns": COLUMNS[:-1]}, "'c12', which is not among columns"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(cea.CEAError, match=message):
        cea.impute(mortal(400)[1].assign(**change), **MODEL | options)


def test_unmentioned_deaths_are_noticed():
    data = mortal(400)[1]
    with pytest.warns(cea.DesignWarning, match="zero in 'u6'.*'u12'.*Pass death="):
        cea.impute(data, treatment="arm", columns=COLUMNS, cycles=1, m=1, rng=1)
    with pytest.warns(cea.DesignWarning, match="'u12' is zero or blank.*give its time"):
        cea.impute(blanked(data), **MODEL | {"times": {"u6": 6, "c12": (6, 12)}}, m=1)


def test_zero_costs_and_passing_zero_utilities_are_not_deaths(recwarn):
    data = cea.datasets.simulate_visits(rng=1)
    data.loc[:40, ["c6", "c12", "u6"]] = 0
    cea.impute(data, treatment="arm", columns=COLUMNS, cycles=1, m=1, rng=1)
    assert not recwarn.list


def test_censored_periods_stay_with_the_censoring_model():
    full, data = mortal(4000)
    lost = (np.arange(4000) % 5 == 0) & ~(full.death < 6)

    def censored(table):
        table = table.assign(
            time=np.where(lost, 6, table.death.fillna(12)),
            event=table.death.notna() & ~lost,
            c12=table.c12.mask(lost),
            u12=table.u12.mask(lost),
        )
        return cea.CensoredCostRegression.from_formula(
            "cost + qaly ~ arm",
            table.assign(cost=table.c6 + table.c12, qaly=table.u6 + table.u12),
            treatment="arm",
            time="time",
            event="event",
            horizon=12,
        ).fit()

    known = data.assign(**{name: data[name].mask(lost) for name in ("death", "u12", "c12")})
    truth = censored(full).means()
    found = cea.pool(map(censored, cea.impute(known, **MODEL, m=2))).means()
    for key in ("cost", "effect"):
        assert (abs(found[key] - truth[key]) < truth[f"{key}_se"]).all()
