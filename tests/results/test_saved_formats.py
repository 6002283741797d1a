"""Files written by released versions must open for good. Never regenerate one; add another."""

import io
import json
import pickle
import pickletools
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cearegress as cea
from cearegress.results import saving
from tests.helpers import published, sur

GOLDEN = Path(__file__).parents[1] / "golden"
ROW = {"arm": ["new therapy"], "sex": ["male"], "age": [61], "baseline_utility": [0.6]}


def recorded_figures(res):
    limits = ["estimate", "lower", "upper"]
    studentised, skewed = ["credible"] * 2 if res._posterior else ["bootstrap-t", "bca"]
    return np.r_[
        res.params,
        res.bse,
        res.inb(20_000, studentised, by="sex", alpha=0.2)[limits].to_numpy().ravel(),
        res.rce(skewed, alpha=0.5)[limits].to_numpy().ravel(),
        res.subgroup_test("sex", 20_000).pvalue,
    ]


def saved_figures(res):
    again = (res if res._posterior else res.bootstrap(20, rng=7)).draws().cost[:40]
    return np.r_[recorded_figures(res), res.nobs, res.predict(ROW).iloc[0], again]


# One of the saved models has its interaction in the effect equation alone.
@pytest.mark.filterwarnings("ignore:The cost formula does not let its increment vary")
@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*.pickle")), ids=lambda path: path.stem)
def test_golden_files(path):
    expected = json.loads(path.with_suffix(".expected.json").read_text())
    res = cea.CEResults.load(path)
    assert_allclose(saved_figures(res), expected, rtol=1e-6)
    record = cea.from_json(path.with_suffix(".json").read_text())
    figures = recorded_figures(record)
    assert_allclose(figures, expected[: len(figures)], rtol=1e-6)
    assert "new therapy minus usual care" in record.summary(wtp=20_000).as_text()


@pytest.mark.parametrize("name", ["patients", "clusters"])
def test_golden_small_sample_corrections(name):
    """Files without patients keep what the small-sample method needs."""
    path = GOLDEN / "small-sample" / f"{name}.pickle"
    expected = json.loads(path.with_suffix(".expected.json").read_text())
    for res in (cea.CEResults.load(path), cea.from_json(path.with_suffix(".json").read_text())):
        limits = res.inb(20_000, "small-sample", by="sex")[["lower", "upper"]].to_numpy().ravel()
        test = res.subgroup_test("sex", 20_000, method="small-sample")
        assert_allclose([*limits, test.pvalue], expected, rtol=1e-6)


def causal_figures(res):
    tables = (res.inb(20_000, method, by="g") for method in (None, "small-sample", "percentile"))
    limits = [table[["estimate", "lower", "upper"]].to_numpy(float).ravel() for table in tables]
    return np.r_[res.params, res.bse, *limits]


@pytest.mark.parametrize(("name", "table"), [("weighted", "balance"), ("compliers", "first_stage")])
def test_golden_causal_models(name, table):
    path = GOLDEN / "causal" / f"{name}.pickle"
    expected = json.loads(path.with_suffix(".expected.json").read_text())
    res, record = cea.CEResults.load(path), cea.from_json(path.with_suffix(".json").read_text())
    for own in (res, record):
        assert_allclose(causal_figures(own), expected["figures"], rtol=1e-6)
        assert expected["estimand"] in " ".join(own.summary(20_000).as_text().split())
    assert_allclose(getattr(res, table)("g").to_numpy(float), expected[table], rtol=1e-6)
    assert_allclose(res.bootstrap(20, rng=7).draws().cost, expected["draws"], rtol=1e-6)


def test_saved_files_name_no_other_library(trial):
    content = pickle.dumps(sur(trial, "cost + qaly ~ arm + bs(age, df=4)").bootstrap(9), 2)
    named = {arg.split()[0] for op, arg, _ in pickletools.genops(content) if op.name == "GLOBAL"}
    assert named <= {
        "cearegress.results.fitted",
        "cearegress.results.wrapper",
        "_codecs",
        "__builtin__",
    }


def test_format_one_opens_without_pytz(monkeypatch):
    monkeypatch.setitem(sys.modules, "pytz", None)
    zone = saving.read(io.BytesIO(b"cpytz\n_p\n(VEurope/London\nI0\nI0\nVGMT\ntR."))
    assert zone.key == "Europe/London"


def test_newer_formats_say_so(trial, monkeypatch):
    record = json.loads(published(1, 1, 1, 1).to_json())
    with pytest.raises(cea.CEAError, match="Upgrade"):
        cea.from_json(json.dumps(record | {"format_version": 99}))
    with monkeypatch.context() as patch:
        patch.setattr(saving, "VERSION", 99)
        content = pickle.dumps(sur(trial))
    with pytest.raises(cea.CEAError, match="Upgrade"):
        pickle.loads(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "results.json", "not a file name"),
        (lambda text: "[]", "not written by"),
        (lambda text: text.replace('"covariance"', '"other"'), "damaged"),
        (lambda text: text.replace("7.0", "null"), "damaged"),
    ],
)
def test_damaged_records(spoil, message):
    with pytest.raises(cea.CEAError, match=message):
        cea.from_json(spoil(published(7, 1, 1, 1).to_json()))


def test_a_failed_save_leaves_the_earlier_file(trial, tmp_path, monkeypatch):
    path = tmp_path / "fit.pickle"
    path.write_bytes(b"earlier")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        sur(trial).save(path)
    assert [item.read_bytes() for item in tmp_path.iterdir()] == [b"earlier"]
    with pytest.raises(cea.CEAError, match="damaged"):
        cea.CEResults.load(path)


def pooled_figures(pooled):
    tables = [pooled.inb(20_000, method, by="sex", alpha=0.2) for method in ("wald", "percentile")]
    limits = [table[["estimate", "lower", "upper"]].to_numpy().ravel() for table in tables]
    return np.r_[pooled.params, pooled.bse, *limits, pooled.predict(ROW).iloc[0]]


def test_pooled_golden_file():
    path = GOLDEN / "pooled" / "bootstrapped-2.pickle"
    expected = json.loads(path.with_suffix(".expected.json").read_text())
    assert_allclose(pooled_figures(cea.CEResults.load(path)), expected, rtol=1e-6)
