"""Import the packages of an extra only when they are needed."""

import importlib
from types import ModuleType

from cearegress.exceptions import CEAError

_FILES = ("pyarrow", "xlrd")


class MissingExtraError(CEAError, ImportError):
    """A feature needs a package that is not installed."""


def require(module: str) -> ModuleType:
    """A module of an extra, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        extra = "files" if package in _FILES else "report"
        raise MissingExtraError(
            f"This needs {package}, which comes with the {extra} extra: "
            f'pip install "cearegress[{extra}]", or in a clone, pip install ".[{extra}]".'
        ) from error
