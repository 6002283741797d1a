"""A patient's QALYs and costs follow from that patient's rows and the stated options."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cearegress as cea
from cearegress.exceptions import SuspectValueWarning

NAN = np.nan
PER_YEAR = {"years": 1, "months": 12, "weeks": 365.25 / 7, "days": 365.25}
quick = settings(max_examples=40)


def visits(*times, died=()):
    """Long data in months, at a utility of 0.8."""
    rows = [(i, t, 0.8) for i, own in enumerate(times) for t in own]
    table = pd.DataFrame(rows, columns=["id", "t", "u"])
    return table.assign(died=table.id.map(dict(died)).astype(float))


def qalys(table, **options):
    return cea.qaly(table, "u", "t", id="id", death="died", **{"time_unit": "months", **options})


def costs(rows, **options):
    table = pd.DataFrame(rows, columns=["id", "cost", "start", "stop"])
    return cea.accrue(table, **{name: name for name in table}, **{"time_unit": "days", **options})


def single(values):
    return np.asarray(values, dtype=np.float32).astype(float)


@pytest.mark.parametrize("code", [-2, -9, -99, -999])
def test_codes_are_no_utilities(code):
    wide = pd.DataFrame({"u0": [0.8, 0.7], "u1": [0.7, code]})
    with pytest.raises(cea.DataError, match=f"{code} in 'u1' of patient 1.*floor.*NaN"):
        cea.qaly(wide, ["u0", "u1"], [0, 1])
    with pytest.raises(cea.DataError, match=f"{code} in 'u' of patient 0"):
        qalys(visits([0, 12]).assign(u=[0.8, code]))


def test_states_worse_than_death_count():
    wide = pd.DataFrame({"u0": [-0.594, -1.02], "u1": [-0.594, -1.0]})
    assert_allclose(cea.qaly(wide, ["u0", "u1"], [0, 1]), [-0.594, -1.01])
    with pytest.warns(SuspectValueWarning, match="-1 in 'u1' of patient 1"):
        assert cea.qaly(wide.assign(u0=0.5), ["u0", "u1"], [0, 1])[1] == -0.25


@pytest.mark.parametrize("odd", [[0, 6, 12], [0, 4, 6, 12], [0, 7, 12], [0, 6.1, 12]])
@pytest.mark.parametrize("others", [0, 30])
def test_an_odd_visit_changes_nobody_else(odd, others):
    table = visits([0, 6, 12], [0, 12], odd, *[[0, 6, 12]] * others)
    with pytest.warns(cea.DesignWarning, match=r"of 1 of \d+ patients \(1\).*schedule=\[0, 6, 12"):
        assert_allclose(qalys(table).iloc[:3], [0.8, NAN, 0.8])
    assert_allclose(qalys(table, schedule=[0, 6, 12]).iloc[:3], [0.8, NAN, 0.8])
    assert_allclose(qalys(table, schedule="irregular"), 0.8)
    assert_allclose(qalys(table, interpolate=True), 0.8)
    assert_allclose(qalys(visits([0, 6, 12], odd, *[[0, 6, 12]] * (others + 1))), 0.8)


def test_a_visit_after_the_plan_does_not_move_the_horizon():
    with pytest.warns(cea.DesignWarning, match="as late as 15.*taken to be 12.*horizon="):
        assert_allclose(qalys(visits([0, 6, 12], [0, 6, 12], [0, 6, 12, 15])), 0.8)


def test_dropouts_and_deaths_need_no_guess():
    table = visits([0, 6, 12], [0, 7, 12], [0, 6], [0, 6], [0], died={3: 9, 4: 3})
    assert_allclose(qalys(table), [0.8, 0.8, NAN, 0.5, 0.1])


def test_visits_on_their_real_dates_are_joined_but_a_skipped_one_is_noticed():
    attended = [[0, 5.5 + i / 10, 12 + i / 20] for i in range(10)]
    found = qalys(visits(*attended, [0], died={10: 6.2}), horizon=12)
    assert_allclose(found, [*[0.8] * 10, 0.4 * 6.2 / 12])
    with pytest.warns(cea.DesignWarning, match=r"patients \(10\).*joined as they are, across"):
        assert_allclose(qalys(visits(*attended, [0, 12.2]), horizon=12), 0.8)
    assert_allclose(qalys(visits([0, 5, 12], [0, 3, 8, 12], [0, 12])), 0.8)


@pytest.mark.parametrize("options", [{}, {"interpolate": True}, {"before_death": "constant"}])
def test_no_line_is_drawn_to_a_late_death(options):
    died = [NAN, 60, 25, 15]
    last = 0.2 if "before_death" in options else 0.1
    expected = [[0.8, NAN]] * 3 + [[0.8, last]]
    wide = pd.DataFrame({"u0": 0.8, "u6": 0.8, "u12": 0.8, "t": 12, "died": died})
    options = {**options, "cuts": [12, 24], "time_unit": "months"}
    for times in ([0, 6, 12], [0, 6, "t"]):
        assert_allclose(
            cea.qaly(wide, ["u0", "u6", "u12"], times, death="died", **options), expected
        )
    assert_allclose(qalys(visits(*[[0, 6, 12]] * 4, died=enumerate(died)), **options), expected)


def test_the_limit_on_a_death_can_be_stated():
    table = visits([0, 6, 12], died={0: 24})
    with pytest.warns(cea.DesignWarning, match="death_within="):
        assert qalys(table, horizon=24).item() == pytest.approx(1.2)
    assert qalys(table, horizon=24, death_within=12).item() == pytest.approx(1.2)
    assert np.isnan(qalys(table, horizon=24, death_within=6).item())
    assert np.isnan(qalys(table, horizon=24, schedule=[0, 6, 12]).item())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": [6, 12]}, "rise from 0"),
        ({"schedule": "regular"}, "'irregular'"),
        ({"death_within": -1}, "length of time"),
        ({"horizon": 11, "cuts": [6, 12]}, "must equal horizon"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(cea.CEAError, match=message):
        qalys(visits([0, 6, 12]), **options)


@quick
@given(st.sets(st.floats(0.01, 0.99).map(lambda t: round(t, 2))), st.sampled_from([*PER_YEAR]))
def test_a_year_in_full_health_is_exactly_one(between, unit):
    times = PER_YEAR[unit] * np.array([0, *sorted(between), 1])
    for own in (times, single(times)):
        table = visits(own).assign(u=1.0)
        assert qalys(table, time_unit=unit).item() == 1
        assert qalys(table, time_unit=unit, discount_rate=0.035, timing="annual").item() == 1


@st.composite
def followed(draw):
    """Patients' visits in months, with gaps, and deaths on or after the last of them."""
    months = st.sets(st.sampled_from([2.3, 4, 6, 6.1, 7, 12, 13.7, 24]), max_size=4)
    times = [[0, *sorted(own)] for own in draw(st.lists(months, min_size=2, max_size=5))]
    waits = st.sampled_from([NAN, NAN, 0, 1.1, 6, 12, 40])
    table = visits(*times, died={i: own[-1] + draw(waits) for i, own in enumerate(times)})
    return table.assign(u=[draw(st.sampled_from([1, 0.7, 0.31, -0.2, NAN])) for _ in table.index])


SCHEDULES = st.sampled_from([[0, 6, 12], [0, 2.3, 13.7], "irregular"])
EARLY_END = pytest.mark.filterwarnings("ignore:.*attended every visit:cearegress.DesignWarning")
STATED = {"cuts": [2.3, 12, 13.7], "death_within": 6, "discount_rate": 0.035}


@quick
@EARLY_END
@given(followed(), SCHEDULES, st.booleans())
def test_qalys_do_not_depend_on_other_patients(table, schedule, interpolate):
    options = {"schedule": schedule, "interpolate": interpolate, **STATED}
    alone = qalys(table[table.id == 0], **options)
    assert_allclose(qalys(table[::-1], **options).loc[[0]], alone, rtol=1e-12)


@quick
@given(followed())
def test_a_guess_that_decides_a_patients_qalys_warns(table):
    own = qalys(table, schedule="irregular", cuts=[6, 12], death_within=12)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = qalys(table, cuts=[6, 12], death_within=12)
    assert caught or np.allclose(found, own, equal_nan=True)


@quick
@EARLY_END
@given(followed(), SCHEDULES, st.sampled_from([*PER_YEAR]), st.sampled_from(["t", "died", "u"]))
def test_qalys_do_not_depend_on_the_unit_or_on_single_precision(table, schedule, unit, column):
    expected, scale = qalys(table, schedule=schedule, **STATED), PER_YEAR[unit] / 12
    options = STATED | {
        "time_unit": unit,
        "schedule": schedule if schedule == "irregular" else scale * np.array(schedule),
        "cuts": scale * np.array(STATED["cuts"]),
        "death_within": scale * 6,
    }
    table = table.assign(t=scale * table.t, died=scale * table.died)
    assert_allclose(qalys(table, **options), expected, atol=1e-12)
    for stored in (table.astype({column: "f4"}), table.assign(**{column: single(table[column])})):
        assert_allclose(qalys(stored, **options), expected, atol=1e-6)


def test_single_precision_in_wide_data():
    wide = pd.DataFrame({"u0": 0.8, "u1": [0.6, NAN], "t": single([2.3] * 2), "died": [NAN, 2.3]})
    for times, died in (([0, "t"], wide.died), ([0, 2.3], single(wide.died))):
        found = cea.qaly(wide.assign(died=died), ["u0", "u1"], times, death="died", horizon=2.3)
        assert_allclose(found, [0.7 * 2.3, 0.4 * 2.3])


def test_a_fractional_day_changes_nobody_else():
    rows = [(1, 100, 30, 31), (2, 100, 5, 6.5)]
    assert_allclose(costs(rows[:1], cuts=[30, 60]), [[50, 50]])
    with pytest.warns(cea.DesignWarning, match=r"counted whole.*1 of 2 patients \(1\).*days="):
        assert_allclose(costs(rows, cuts=[30, 60]), [[50, 50], [100, 0]])
    with pytest.warns(cea.DesignWarning, match=r"taken as continuous.*1 of 3 patients \(1\)"):
        assert_allclose(
            costs([*rows, (3, 8, 29.5, 31.5)], cuts=[30, 60]).iloc[::2], [[0, 100], [2, 6]]
        )
    assert_allclose(costs(rows, cuts=[30, 60], days="continuous"), [[0, 100], [100, 0]])
    assert_allclose(costs(rows, cuts=[60]), [[100], [100]])
    with pytest.raises(cea.DataError, match="'stop' holds 6.5 in row 1.*days='continuous'"):
        costs(rows, cuts=[60], days="whole")
    with pytest.raises(cea.CEAError, match="days= is for times in days"):
        costs(rows, cuts=[60], days="whole", time_unit="months")


def test_dates_across_a_change_of_the_clocks():
    entry, billed = pd.to_datetime(["2021-03-27", "2021-03-30"]).tz_localize("Europe/London")
    table = pd.DataFrame({"id": [1], "cost": 10, "start": billed, "entry": entry})
    options = {"id": "id", "cost": "cost", "start": "start", "origin": "entry", "cuts": [3, 4]}
    assert_array_equal(cea.accrue(table, **options), [[0, 10]])
    assert_array_equal(cea.accrue(table, **options, days="continuous"), [[10, 0]])


def test_codes_among_amounts_warn_but_refunds_do_not():
    rows = [(1, 120, 1, 1), (1, -35.5, 2, 2), (2, 80, 1, 1), (2, 300, 1, 1)]
    assert_allclose(costs(rows, cuts=[5]), [[84.5], [380]])
    with pytest.warns(SuspectValueWarning, match="'cost' holds -999"):
        costs([*rows, (2, -999, 3, 3)], cuts=[5])


MONTHS = st.sampled_from([0, 0.1, 2.3, 6, 12, 13.7, 24])
RECORDS = st.lists(st.tuples(st.integers(0, 2), MONTHS, MONTHS), min_size=1, max_size=8)


@quick
@given(RECORDS, st.sampled_from([*PER_YEAR]), st.sampled_from(["annual", "continuous"]))
def test_costs_do_not_depend_on_others_the_unit_or_single_precision(records, unit, timing):
    rows = np.array([(i, 100, *sorted(span)) for i, *span in records], dtype=float)
    cuts, scale = np.array([2.3, 13.7, 24]), PER_YEAR[unit] / 12
    options = {"discount_rate": 0.035, "timing": timing}
    expected = costs(rows, cuts=cuts, time_unit="months", **options)
    options |= {"time_unit": unit, "days": "continuous" if unit == "days" else None}
    rows[:, 2:] *= scale
    own = rows[rows[:, 0] == rows[0, 0]]
    assert_allclose(costs(own, cuts=cuts * scale, **options), expected.iloc[:1], atol=1e-9)
    for stored in (single(rows), np.c_[single(rows[:, :3]), rows[:, 3]]):
        assert_allclose(costs(stored, cuts=cuts * scale, **options), expected, atol=1e-3)
    assert_allclose(costs(rows, cuts=single(cuts * scale), **options), expected, atol=1e-3)


def test_a_last_visit_that_comes_early_says_why_the_total_is_missing():
    visits = pd.DataFrame({"id": np.repeat([1, 2], 3), "month": [0, 6, 12.2, 0, 6, 11.8], "u": 0.8})
    with pytest.warns(cea.DesignWarning, match=r"1 patients \(2\) attended every visit.*=11.8"):
        found = cea.qaly(visits, "u", "month", id="id", time_unit="months", schedule=[0, 6, 12])
    assert found[1] == pytest.approx(0.8) and np.isnan(found[2])
