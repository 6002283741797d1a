"""The names in a formula, found without evaluating it."""

import ast
from collections.abc import Iterator
from typing import Any

from cearegress.data.formula import parse_formula


def formula_names(formula: Any) -> Iterator[str]:
    """Every name that may be a column, outcomes included."""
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
