"""Match the column names on the command line to a file's, whatever their case."""

import ast
from argparse import Namespace
from collections.abc import Hashable, Iterator
from typing import Any

import pandas as pd

from cearegress.data.formula import parse_formula
from cearegress.io.labels import renamed
from cearegress.io.lookup import spelt_as

_COLUMN_FLAGS = ("treatment", "time", "event", "cluster", "centre", "weights")


def match_names(
    data: pd.DataFrame, formula: Any, arguments: Namespace
) -> tuple[pd.DataFrame, Namespace]:
    """The data with columns spelt as the user spelt them, and flags that agree with the formula."""
    flags = {flag: name for flag in _COLUMN_FLAGS if (name := getattr(arguments, flag))}
    in_formula, by = list(_formula_names(formula)), arguments.by or []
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


def _formula_names(formula: Any) -> Iterator[str]:
    for equation in parse_formula(formula).values():
        for code in (str(equation.outcome), *equation.codes):
            try:
                yield from _names(ast.parse(code, mode="eval"))
            except SyntaxError:
                continue  # the model says what is wrong with the term


def _names(node: ast.AST) -> Iterator[str]:
    """The names that may be columns: not functions, modules or the contrast in C()."""
    parts = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("np", "pd"):
        return
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        parts = [*node.args[:1]] if node.func.id == "C" else [*node.args, *node.keywords]
        if node.func.id == "Q":
            yield from (str(part.value) for part in parts if isinstance(part, ast.Constant))
    for part in parts:
        yield from _names(part)
