import io
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cearegress as cea
from tests.conftest import ROOT
from tests.contract.conftest import CASES
from tests.helpers import FORMULAS, make_trial
from tests.saved import OURS, named_in, saved

SPLINES = {**FORMULAS, "cost": "cost ~ arm * sex + cr(np.log(age), df=3, constraints='center')"}

TABLES = """
print(res.summary(wtp=20_000))
print(res.subgroup_test("sex", 20_000))
print(res.predict({"arm": ["usual care"], "sex": ["male"], "age": [60], "baseline_utility": [0.5]}))
print((res if method == "credible" else res.bootstrap(60, rng=4)).icer(method, by="sex", alpha=0.2))
"""


@pytest.mark.filterwarnings("ignore::cearegress.MisfitWarning")
def test_a_new_process_gives_every_table(trial, tmp_path, capsys):
    script = "import cearegress\n"
    # The manual's model comes last, so that the others open without its import.
    for name, case in sorted(CASES.items(), key=lambda item: item[0] == "manual"):
        res = case.fit(trial, SPLINES)
        res.save(tmp_path / name)
        exec(TABLES, {"res": res, "method": case.resampling})
        script += "import tests.manual_model\n" * (name == "manual")
        script += f"res = cearegress.CEResults.load({str(tmp_path / name)!r})\n"
        script += f"method = {case.resampling!r}\n{TABLES}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == capsys.readouterr().out, done.stderr


def test_saved_replicates_serve_new_requests(case, res):
    boot = case.with_draws(res, 60, 2)
    copy = pickle.loads(pickle.dumps(boot))
    tables = [item.inb(20_000, case.resampling, by="sex", alpha=0.2) for item in (copy, boot)]
    pd.testing.assert_frame_equal(*tables)


def test_files_hold_built_in_types_only(case, trial):
    days = pd.date_range("2020-01-01", periods=len(trial), tz="Europe/London")
    data = trial.assign(opened=days[trial.site], sex=pd.cut(trial.index, 2)).set_axis(days)
    res = case.with_draws(case.fit(data), 20, 1)
    table = res.means(by="sex")
    for results in (cea.pool([res, res]), res):
        content = saved(results)
        assert named_in(content) <= OURS and b"foreign" not in content
    pd.testing.assert_frame_equal(cea.CEResults.load(io.BytesIO(content)).means(by="sex"), table)


def reachable(value, seen):
    """Every array, string and number held by an object."""
    if id(value) in seen or isinstance(value, type):
        return
    seen[id(value)] = value
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index | pd.Categorical | np.ndarray):
        yield np.asarray(value)
        yield from reachable(getattr(value, "base", None), seen)
    elif isinstance(value, dict):
        for item in value.values():
            yield from reachable(item, seen)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from reachable(item, seen)
    elif hasattr(value, "__dict__") and not isinstance(value, type(np)):
        yield from reachable(vars(value), seen)


def test_remove_data_leaves_no_patient_value(case, trial):
    trial = trial.set_axis([f"patient-{i}" for i in trial.index])
    trial.loc["patient-7", ["cost", "baseline_utility"]] = 4321.0123456, 0.6123456789
    secrets = [np.float64(4321.0123456).tobytes(), np.float64(0.6123456789).tobytes(), b"patient-"]
    original = case.fit(trial, SPLINES)
    res = case.with_draws(original.model.fit(**case.settings), 50, 1)
    summary, predicted = res.summary(20_000).as_text(), res.predict(trial)
    assert all(secret in pickle.dumps(res) for secret in secrets)
    assert any(len(trial) in array.shape for array in reachable(res, {}))

    res.remove_data()
    assert not any(secret in pickle.dumps(res) for secret in secrets)
    assert not any(len(trial) in array.shape for array in reachable(res, {}))
    for stripped in (res, pickle.loads(pickle.dumps(res))):
        assert stripped.summary(20_000).as_text() == summary
        pd.testing.assert_frame_equal(stripped.predict(trial), predicted)
        assert (
            stripped.subgroup_test("sex", 1e4).pvalue == original.subgroup_test("sex", 1e4).pvalue
        )
        with pytest.raises(cea.CEAError, match="remove_data"):
            stripped.predict()
    assert len(original.resid) == len(trial)


def test_saving_without_data_leaves_the_results_whole(res, trial):
    file = io.BytesIO()
    res.save(file, remove_data=True)
    assert len(res.resid) == len(trial)
    assert cea.CEResults.load(io.BytesIO(file.getvalue())).model.endog is None


def test_json_gives_the_same_tables(case, res):
    boot = case.with_draws(res, 60, 3)
    for source, methods in ((res, ["fieller"]), (boot, ["fieller", case.resampling])):
        text = source.to_json()
        copy = cea.from_json(text)
        assert copy.summary(20_000).as_text() == source.summary(20_000).as_text()
        pd.testing.assert_frame_equal(copy.cov_params(), source.cov_params())
        pd.testing.assert_frame_equal(copy.ceac(20_000, by="sex"), source.ceac(20_000, by="sex"))
        for method in methods:
            tables = [item.icer(method, by="sex", alpha=0.5) for item in (copy, source)]
            pd.testing.assert_frame_equal(*tables)
        assert json.loads(copy.to_json()) == json.loads(text)


def test_json_does_not_grow_with_patients(case):
    sizes = [len(case.fit(make_trial(n, rng=1)).to_json()) for n in (200, 2000)]
    assert sizes[1] < 1.1 * sizes[0]
