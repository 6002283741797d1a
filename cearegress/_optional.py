"""Import the packages of an extra only when they are needed."""

import importlib
from types import ModuleType

from cearegress.exceptions import CEAError


class MissingExtraError(CEAError, ImportError):
    """A feature needs a package that is not installed."""


def require(module: str) -> ModuleType:
    """A module of the ``report`` extra, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which comes with the report extra: "
            'pip install "cearegress[report]", or in a clone, pip install ".[report]".'
        ) from error
