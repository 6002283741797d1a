"""Earlier paths of modules, which released pickles name and so must keep importing.

A pickle finds a class or function by its module. Each path below stands for the modules that now
hold what it held. Add to this table whenever a module with a pickled or exported name moves.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_NOW_IN = {
    "data.cost_records": ["prepare.cost_records"],
    "data.discounting": ["prepare.discounting"],
    "data.imputation": ["prepare.imputation"],
    "data.reading": ["io"],
    "data.utilities": ["prepare.qalys"],
    "models.base.estimator": ["estimation.fit", "estimation.estimator"],
    "models.base.model": ["models.base"],
    "models.base.resampling": ["estimation.resampling"],
    "models.base.results": ["results.fitted", "results.wrapper"],
    "models.base.saving": ["results.saving"],
    "models.comparison": ["results.comparison"],
    "models.glm.families": ["estimation.families"],
    "models.missing": [
        "results.pooled",
        "prepare.imputing",
        "results.imputed_bootstrap",
        "results.tipping_point",
    ],
    "models.missing.imputing": ["prepare.imputing", "results.imputed_bootstrap"],
    "models.missing.pooling": ["results.pooled"],
    "models.missing.sensitivity": ["results.tipping_point"],
    "models.published": ["results.published"],
    "report.table": ["report.text_table"],
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = [] if name.startswith("__") else _NOW_IN[self.__name__.partition(".")[2]]
        for home in homes:
            if hasattr(module := importlib.import_module(f"cearegress.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def install() -> None:
    """Make the earlier paths importable."""
    for path in _NOW_IN:
        parent, _, last = f"cearegress.{path}".rpartition(".")
        module = sys.modules[f"{parent}.{last}"] = _Moved(f"{parent}.{last}")
        setattr(sys.modules[parent], last, module)
