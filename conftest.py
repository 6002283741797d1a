"""What the examples in docstrings need. It lies outside the package, so no wheel holds it."""

import os
import sys

import pandas as pd
import pytest

os.environ["MPLBACKEND"] = "agg"
# pytest-xdist starts a worker for each core, so further BLAS threads would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _isolated_example(request):
    """Run each example in an empty folder, at a fixed display width, and close its figures."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
