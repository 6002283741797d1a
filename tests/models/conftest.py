import numpy as np
import pytest

import cearegress as cea


@pytest.fixture
def visits():
    trial = cea.datasets.simulate_visits(200, rng=3)
    return trial.assign(site=np.arange(200) % 25, weight=1 + np.arange(200) % 3)
