"""Stata, SAS and SPSS files: codes, labels, missing values and encodings stay apart."""

import json
import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import cearegress as cea
from tests.writers import save

WELL = {"well": {0: "Yes, ill", 1: "No, well"}}
both = pytest.mark.parametrize("suffix", ["dta", "sav"])


@pytest.fixture
def coded():
    rng, arm = np.random.default_rng(0), np.arange(120) % 2
    return pd.DataFrame(
        {
            "arm": arm,
            "age": np.r_[90, rng.integers(60, 91, 119)],
            "well": rng.integers(0, 2, 120),
            "cost": rng.gamma(9, 100, 120) + 300 * arm,
            "time": rng.uniform(0.5, 3, 120),
        }
    )


def increments(data, formula="cost + well ~ arm + age", **options):
    model = cea.SURRatioModel.from_formula(formula, data, treatment="arm", **options)
    return model.fit().increments().to_numpy()


@both
def test_one_label_leaves_numbers_as_numbers(coded, tmp_path, suffix):
    data = cea.read_trial(save(coded, tmp_path, suffix, {"age": {90: "90 or over"}}))
    assert data.age.tolist() == coded.age.tolist()
    assert data.attrs["value_labels"] == {"age": {90: "90 or over"}}


def test_a_fully_labelled_column_is_as_pandas_reads_it(coded, tmp_path):
    path = save(coded, tmp_path, "dta", {"well": {0: "b", 1: "a", 7: "unused"}})
    assert_series_equal(cea.read_trial(path).well, pd.read_stata(path).well)


@both
@pytest.mark.parametrize("missing", [[-9], ["Refused"]])
def test_missing_codes_reach_labelled_columns(coded, tmp_path, suffix, missing):
    coded.loc[:4, ["cost", "well"]] = -9
    labels = {"cost": {-9: "Refused"}, "well": {-9: "Refused", 0: "No", 1: "Yes"}}
    data = cea.read_trial(save(coded, tmp_path, suffix, labels), missing=missing)
    assert_series_equal(data.cost, coded.cost.mask(coded.cost == -9))
    assert data.well.isna().sum() == 5 and list(data.well.cat.categories) == ["No", "Yes"]


def test_a_label_is_not_missing_unless_asked(coded, tmp_path):
    path = save(coded, tmp_path, "dta", {"well": {0: "EU", 1: "NA"}})
    assert cea.read_trial(path).well.notna().all()
    assert cea.read_trial(path, missing=["NA"]).well.isna().sum() == coded.well.sum()


@pytest.mark.parametrize("code, label", [(-9, "Verweigert"), (999, "?"), (0, "Not recorded")])
def test_a_labelled_missing_code_is_never_a_number_in_silence(coded, tmp_path, code, label):
    coded.loc[:2, "age"] = code
    path = save(coded, tmp_path, "dta", {"age": {code: label}})
    with pytest.warns(cea.FileWarning, match=f"'age' holds {code}.*3 rows.*missing={code}"):
        cea.read_trial(path)
    assert cea.read_trial(path, codes="age").age.tolist() == coded.age.tolist()


def test_categories_that_lack_one_label(coded, tmp_path):
    path = save(coded.assign(site=coded.index % 3), tmp_path, "sav", {"site": {0: "A", 1: "B"}})
    with pytest.warns(cea.FileWarning, match="'site'.*none for 2.*text='site'"):
        cea.read_trial(path)
    assert cea.read_trial(path, text="site").site[:3].tolist() == ["A", "B", "2"]


@both
def test_codes_that_share_a_label_stay_apart(coded, tmp_path, suffix):
    labels = {"site": {0: "none", 1: "some", 2: "some"}}
    data = cea.read_trial(save(coded.assign(site=coded.index % 3), tmp_path, suffix, labels))
    assert data.site[:3].tolist() == ["none", "some (1)", "some (2)"]


EDITS = {
    "nothing": lambda d: d,
    "filter": lambda d: d[d.age > 65].copy(),
    "assign": lambda d: d.assign(cost=2 * d.cost),
    "copy the column": lambda d: (
        d.assign(x=d.well).drop(columns="well").rename(columns={"x": "well"})
    ),
    "merge": lambda d: d.merge(pd.DataFrame({"arm": [0, 1], "price": [0, 9]})),
    "concat": lambda d: pd.concat([d, d[:30]]),
    "pickle": lambda d: pickle.loads(pickle.dumps(d)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_labels_of_zero_and_one_are_an_outcome(coded, tmp_path, edit):
    data = cea.read_trial(save(coded, tmp_path, "dta", WELL))
    assert_allclose(increments(EDITS[edit](data)), increments(EDITS[edit](coded)), rtol=1e-12)


def test_codes_never_come_from_the_order_of_labels(coded, tmp_path):
    data = cea.read_trial(save(coded, tmp_path, "sav", WELL))
    turned = data.assign(well=data.well.cat.reorder_categories(["No, well", "Yes, ill"]))
    assert_allclose(increments(turned), increments(coded), rtol=1e-12)
    with pytest.raises(cea.DataError, match="'well' is held as text"):
        increments(data.assign(well=data.well.cat.rename_categories(["a", "b"])))
    path = save(coded.assign(well=2 - coded.well), tmp_path, "sav", {"well": {1: "Yes", 2: "No"}})
    with pytest.raises(cea.DataError, match="1 = 'Yes', 2 = 'No'.*codes='well'"):
        increments(cea.read_trial(path))


def test_labels_of_zero_and_one_are_an_event(coded, tmp_path):
    data = cea.read_trial(save(coded, tmp_path, "dta", WELL))
    found, expected = (
        cea.CensoredCostRegression.from_formula(
            "cost + time ~ arm", d, treatment="arm", time="time", event="well", horizon=1
        ).fit()
        for d in (data, coded)
    )
    assert_allclose(found.params, expected.params, rtol=1e-12)


def test_labelled_arrays(coded, tmp_path):
    data = cea.read_trial(save(coded, tmp_path, "dta", WELL))
    res = cea.SURRatioModel(data[["cost", "well"]], None, treatment=data.arm).fit()
    assert_allclose(res.increments(), increments(coded, "cost + well ~ arm"), rtol=1e-9)


def test_a_labelled_control_by_label_by_code_or_by_default(coded, tmp_path):
    data = cea.read_trial(save(coded, tmp_path, "dta", {"arm": {0: "Old", 1: "New"}}))
    for control in ("Old", 0, None):
        assert_allclose(increments(data, control=control), increments(coded), rtol=1e-12)
    data = cea.read_trial(save(coded, tmp_path, "dta", {"arm": {0: "Drug", 1: "Placebo"}}))
    with pytest.raises(cea.DataError, match="control="):
        increments(data)


def test_what_the_file_declares_missing(tmp_path):
    table = pd.DataFrame({"cost": [1.5, -99, 9990, 4], "sex": [1.0, 2, 9, 1], "s": [*"MFXM"]})
    pyreadstat.write_sav(
        table,
        str(tmp_path / "a.sav"),
        missing_ranges={"cost": [-99, {"lo": 9000, "hi": 9999}], "sex": [9], "s": ["X"]},
        variable_value_labels={"sex": {1: "m", 2: "f", 9: "?"}, "s": {"M": "m", "F": "f"}},
    )
    data = cea.read_trial(tmp_path / "a.sav")
    assert_allclose(data.cost, [1.5, np.nan, np.nan, 4])
    assert data.sex.dropna().tolist() == data.s.dropna().tolist() == ["m", "f", "m"]
    pyreadstat.write_dta(
        pd.DataFrame({"cost": [1.5, "a", "z", 4.0], "sex": [1, 2, "a", 1]}),
        str(tmp_path / "a.dta"),
        missing_user_values={"cost": ["a", "z"], "sex": ["a"]},
        variable_value_labels={"cost": {"a": "Refused"}, "sex": {1: "m", 2: "f", "a": "?"}},
    )
    assert_frame_equal(cea.read_trial(tmp_path / "a.dta"), data[["cost", "sex"]])


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_variable_labels_are_kept_as_built_in_types(coded, tmp_path, suffix):
    write = getattr(pyreadstat, f"write_{suffix}".replace("xpt", "xport"))
    write(coded, str(tmp_path / "a"), column_labels={"cost": "Cost, £", "age": "Age"})
    attrs = cea.read_trial(tmp_path / "a", columns=["arm", "cost"]).attrs
    assert json.loads(json.dumps(attrs)) == attrs == {"variable_labels": {"cost": "Cost, £"}}


@pytest.mark.parametrize("version, long", [(114, []), (117, []), (117, ["site"])])
def test_the_encoding_of_old_stata_files(tmp_path, version, long):
    word, path = "Lodz", tmp_path / "a.dta"
    pd.DataFrame({"site": [word, "b"], "arm": [0, 1]}).to_stata(
        path,
        version=version,
        write_index=False,
        value_labels={"arm": {0: word, 1: "b"}},
        variable_labels={"site": word},
        **({"convert_strl": long} if long else {}),
    )
    path.write_bytes(path.read_bytes().replace(b"Lodz", "Łódź".encode("cp1250")))
    data = cea.read_trial(path, encoding="cp1250")
    assert data.site[0] == data.arm[0] == data.attrs["variable_labels"]["site"] == "Łódź"
    with pytest.warns(cea.FileWarning, match="encoding="):
        cea.read_trial(path)
    with pytest.raises(cea.DataError, match="not valid utf-8.*encoding="):
        cea.read_trial(path, encoding="utf-8")
    with pytest.raises(cea.CEAError, match="'nonsense' is unknown"):
        cea.read_trial(path, encoding="nonsense")


@pytest.mark.parametrize("long", [[], ["site"]])
def test_new_stata_files_are_unicode(tmp_path, long):
    table = pd.DataFrame({"site": ["Łódź", "b"]})
    table.to_stata(tmp_path / "a.dta", version=118, write_index=False, convert_strl=long)
    assert_frame_equal(cea.read_trial(tmp_path / "a.dta", encoding="cp1250"), table)


def test_dates(tmp_path):
    days = pd.Series(pd.to_datetime(["2021-08-19 00:00", None, "1955-02-03 00:00"]))
    units = ["tc", "td", "tw", "tm", "tq", "th", "ty"]
    table = pd.DataFrame(dict.fromkeys(units, days))
    table.to_stata(tmp_path / "a.dta", convert_dates={u: u for u in units}, write_index=False)
    found, expected = cea.read_trial(tmp_path / "a.dta"), pd.read_stata(tmp_path / "a.dta")
    assert_frame_equal(found.astype("M8[s]"), expected.astype("M8[s]"))
    table = pd.DataFrame({"day": days, "stay": [30 * 3600.0, 60, 0]})
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_format={"stay": "TIME8"})
    found = cea.read_trial(tmp_path / "a.sav")
    assert_series_equal(found.day.astype("M8[s]"), table.day.astype("M8[s]"))
    assert found.stay[0] == pd.Timedelta(hours=30)


@pytest.mark.parametrize("suffix", ["v5.xpt", "v8.xpt"])
def test_sas_keeps_its_last_patient_and_refuses_damage(coded, tmp_path, suffix):
    table = coded[["arm", "cost"]].assign(reason=["withdrew consent", *[""] * 119])
    path = save(table, tmp_path, suffix)
    assert_allclose(cea.read_trial(path).cost, coded.cost, rtol=1e-14)
    content = path.read_bytes()
    for damaged, message in (
        (content[:-50], "cut short"),
        (content + content[240:], "2 data sets"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(cea.DataError, match=message):
            cea.read_trial(path)


def test_an_outcome_cannot_compare_codes_with_a_label(coded, tmp_path):
    data = cea.read_trial(save(coded, tmp_path, "dta", WELL))
    formula = "I(cost + 500 * (well == {})) + time ~ arm"
    assert_allclose(increments(data, formula.format(1)), increments(coded, formula.format(1)))
    with pytest.raises(cea.FormulaError, match="'well' stands for its codes"):
        increments(data, formula.format("'No, well'"))
