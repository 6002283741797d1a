"""What the tests share with the examples in docstrings. No wheel holds this file."""

import gc
import os
import sys

import pandas as pd
import pytest

os.environ["MPLBACKEND"] = "agg"
# pytest-xdist starts a worker for each core, so further BLAS threads would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    # The imported modules and collected tests live to the end, so the collector need not scan them.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _coarse_pictures(request, monkeypatch):
    """Half of a report's time goes on its pictures' dots, which few tests look at."""
    if not request.node.get_closest_marker("full_resolution"):
        monkeypatch.setattr("cearegress.report.documents.content.DPI", 60)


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
