import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.helpers import make_trial

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")

os.environ["MPLBACKEND"] = "agg"
# The tests run one to a core, so further threads only compete. The variables reach subprocesses.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
threadpool_limits(1)
# Dozens of subprocesses import the package, and each would otherwise compile it again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("CEAREGRESS_DATA", ROOT.parent / "shared" / "data"))


def pytest_collection_modifyitems(items):
    for item in items:
        if "real" in item.fixturenames:
            item.add_marker(pytest.mark.real_data)


@pytest.fixture(scope="session")
def real():
    """Read a published data set, which is not ours to distribute."""
    if not DATA.is_dir():
        reason = "the published data sets are absent; set CEAREGRESS_DATA to their folder"
        (pytest.fail if os.environ.get("CEAREGRESS_REQUIRE_DATA") else pytest.skip)(reason)
    return lambda name: pd.read_csv(DATA / f"{name}.csv")


@pytest.fixture
def trial():
    return make_trial(300, rng=11)
