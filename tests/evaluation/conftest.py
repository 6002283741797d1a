import copy
import tomllib

import pytest

import cearegress as cea
from cearegress.report.documents.content import Figure

WIDE = {
    "format": 1,
    "data": {"arm": "arm", "control": "usual care"},
    "visits": {"times": [0, 6, 12], "unit": "months"},
    "effect": {"utilities": ["u0", "u6", "u12"]},
    "costs": {"care": {"columns": ["c6", "c12"]}},
    "analysis": {"wtp": 20_000, "imputations": 3},
}


def changed(plan, lines):
    """A copy of a plan with some lines of TOML laid over it. An empty text removes a key."""

    def lay(old, new):
        for key, value in new.items():
            if value == "":
                del old[key]
            elif isinstance(value, dict) and isinstance(old.get(key), dict):
                lay(old[key], value)
            else:
                old[key] = value
        return old

    return lay(copy.deepcopy(plan), tomllib.loads(lines.replace("; ", "\n")))


@pytest.fixture
def visits():
    table = cea.datasets.simulate_visits(120, rng=3)
    return table.assign(site=table.index % 24, weight=1 + table.index % 3, band=table.index % 3)


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(Figure, "render", lambda *_: b"")
