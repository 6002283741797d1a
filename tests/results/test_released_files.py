"""Whatever a release saved or pickled opens whole, and gives the answers that it gave then.

The archives hold simulated data. `tests/golden/released/write.py` says how they are written.
"""

import functools
import importlib
import io
import json
import math
import pickle
import tarfile
from pathlib import Path

import pandas as pd
import pytest

import cearegress as cea
from tests.released import answers, fitted
from tests.saved import named_in


def members(path):
    with tarfile.open(path) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


FOLDER = Path(__file__).parents[1] / "golden" / "released"
RELEASES = {path.name.removesuffix(".tar.xz"): members(path) for path in FOLDER.glob("*.tar.xz")}
EXPECTED = {release: json.loads(files["expected"]) for release, files in RELEASES.items()}

# Corrections since a release. A new fit of skewed centres shares each arm's variance by default,
# and the intercept of the chance of a zero cost now counts in df_model.
for name in ("model-centres-crossed.pickle", "model-centres-nested.pickle"):
    EXPECTED["ae60027"]["files"][name]["fit"]["variances"] = "centre"
for name in ("copula-zeros.pickle", "copula-zeros-no-data.pickle"):
    EXPECTED["ae60027"]["files"][name]["answers"]["df_model"] += 1
# Resamples imputed once overstate the uncertainty, so probabilities now come from Student's t.
for name in ("pooled-bootstrap.pickle", "pooled-bootstrap-no-data.pickle", "pooled-bootstrap.json"):
    recorded = EXPECTED["ae60027"]["files"][name]["answers"]
    del recorded["ceac"], recorded["evpi"], recorded["summary"]
    tables = recorded["by subgroup"], recorded["subgroup test"]["table"], recorded["percentile"][1]
    for table in (recorded["inb"], *tables):
        del table["probability"]


def differences(found, expected, where=""):
    """Where an answer departs from the release's. It may have gained columns or facts."""
    if isinstance(expected, dict) and isinstance(found, dict):
        for key, item in expected.items():
            yield from differences(found.get(key, "absent"), item, f"{where}/{key}")
    elif isinstance(expected, list) and isinstance(found, list) and len(found) == len(expected):
        for position, pair in enumerate(zip(found, expected, strict=True)):
            yield from differences(*pair, f"{where}/{position}")
    elif isinstance(expected, float) and isinstance(found, float):
        both_missing = math.isnan(found) and math.isnan(expected)
        if not (both_missing or math.isclose(found, expected, rel_tol=1e-6, abs_tol=1e-12)):
            yield f"{where}: {found}, not {expected}"
    elif found != expected:
        yield f"{where}: {found!r}, not {expected!r}"


@pytest.mark.parametrize(
    ("release", "name"),
    [(key, name) for key in sorted(EXPECTED) for name in EXPECTED[key]["files"]],
)
def test_a_file_gives_the_releases_answers(release, name):
    content, expected = RELEASES[release][name], EXPECTED[release]["files"][name]
    if name.endswith(".json"):
        item = cea.from_json(content.decode())
    elif "saved again" in expected["answers"]:
        item = cea.CEResults.load(io.BytesIO(content))
    else:
        item = pickle.loads(content)
    if "fit" in expected:
        item = fitted(item, expected["fit"])
    found = answers(item, pd.DataFrame(EXPECTED[release]["rows"]), expected["answers"])
    assert not [*differences(found, expected["answers"])]


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_exported_functions_and_classes_are_found(release):
    exported = pickle.loads(RELEASES[release]["exported.pickle"])
    assert exported == {name: functools.reduce(getattr, name.split("."), cea) for name in exported}


@pytest.mark.parametrize("release", sorted(RELEASES))
def test_the_modules_that_files_name_still_import(release):
    pickles = [content for name, content in RELEASES[release].items() if name.endswith(".pickle")]
    ours = {name for item in pickles for name in named_in(item) if name.startswith("cearegress.")}
    assert "cearegress.exceptions.DataError" in ours
    homes = (name.rpartition(".") for name in sorted(ours))
    assert not [
        f"{module}.{name}"
        for module, _, name in homes
        if not hasattr(importlib.import_module(module), name)
    ]
