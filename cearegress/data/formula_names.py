"""The names in a formula, found without evaluating it."""

import ast
import contextlib
from collections.abc import Collection, Iterator
from typing import Any

from cearegress.data.formula import parse_formula


def formula_names(formula: Any, optional: Collection[str] = ()) -> Iterator[str]:
    """Every name that may be a column, outcomes included."""
    for equation in parse_formula(formula, optional).values():
        for code in (str(equation.outcome), *equation.codes):
            yield from names_in(code)


def names_in(code: str) -> Iterator[str]:
    """Those in one term. One that cannot be read has none; the model says what is wrong with it."""
    with contextlib.suppress(SyntaxError, ValueError):
        yield from _names(ast.parse(code, mode="eval"))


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
