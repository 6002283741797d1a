"""Match the column names on the command line to a file's, whatever their case."""

from argparse import Namespace
from collections.abc import Hashable
from typing import Any

import pandas as pd

from cearegress.data.formula import with_equations
from cearegress.data.formula_names import formula_names
from cearegress.io.labels import renamed
from cearegress.io.lookup import spelt_as

_COLUMN_FLAGS = ("treatment", "time", "event", "cluster", "centre", "weights", "assigned")


def match_names(
    data: pd.DataFrame, formula: Any, arguments: Namespace
) -> tuple[pd.DataFrame, Namespace]:
    """The data with columns spelt as the user spelt them, and flags that agree with the formula."""
    flags = {flag: name for flag in _COLUMN_FLAGS if (name := getattr(arguments, flag))}
    in_formula, by = list(formula_names(formula)), arguments.by or []
    for terms in filter(None, (arguments.propensity, arguments.censoring)):
        in_formula += formula_names(with_equations(formula, {"further": terms}), ["further"])
    columns = {name: spelt_as(name, data.columns) for name in (*in_formula, *flags.values(), *by)}
    spelling: dict[Hashable, Hashable] = {}
    for name, column in columns.items():
        spelling.setdefault(column, name)
    data = renamed(data, spelling)
    # Two formulas may spell one column in two ways.
    for name in in_formula:
        if name not in data.columns and spelling[columns[name]] in data.columns:
            data[name] = data[spelling[columns[name]]]
    changed: dict[str, Any] = {flag: spelling[columns[name]] for flag, name in flags.items()}
    changed["by"] = [spelling[columns[name]] for name in by] or None
    return data, Namespace(**vars(arguments) | changed)
