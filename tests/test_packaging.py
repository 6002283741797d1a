"""What the project declares about itself stays true."""

import re
import tomllib

import cearegress as cea
from tests.conftest import ROOT


def test_the_minimum_version_run_uses_the_declared_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["report"], *extras["files"], *extras["dask"]]
    lines = (ROOT / ".ci" / "minimum-versions.txt").read_text().splitlines()
    pinned = [line for line in lines if not line.startswith("#")]
    expected = [re.sub(r"(\[.*\])?>=", "==", item) for item in dict.fromkeys(declared)]
    assert [line.removesuffix(".*") for line in pinned] == expected


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = {*re.findall(r":: cearegress\.(\w+)", text), *vars(cea.exceptions), "__version__"}
    assert set(cea.__all__) <= listed
