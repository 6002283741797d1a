"""Refuse an expression that compares a column of labels with what it can never equal."""

import ast
from collections.abc import Mapping

import pandas as pd

from cearegress._arguments import as_list, listing
from cearegress.data.checks import as_term
from cearegress.data.columns import Column, levels_of
from cearegress.data.formula import Expression
from cearegress.exceptions import FormulaError


def check_outcome_comparisons(expression: Expression, columns: Mapping[str, Column]) -> None:
    """In an outcome a labelled column is its codes, which would never equal a label."""
    nodes = ast.walk(ast.parse(expression.code, mode="eval"))
    values = [node.value for node in nodes if isinstance(node, ast.Constant)]
    values += [x for value in expression.outside.values() for x in as_list(value)]
    texts = [x for x in values if isinstance(x, str) and x not in expression.columns]
    for name in expression.columns:
        if texts and isinstance(columns[name], pd.Categorical):
            raise FormulaError(
                f"In the outcome {expression.code!r}, {name!r} stands for its codes, 0 and 1, so "
                f"it cannot be compared with {texts[0]!r}. Write {as_term(name)} == 1 or 0."
            )


def check_term_comparisons(expression: Expression, columns: Mapping[str, Column]) -> None:
    """In a term it is its labels, which would never equal a code."""
    for node in ast.walk(ast.parse(expression.code, mode="eval")):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            sides = [node.func.value, *node.args] if node.func.attr in ("isin", "eq", "ne") else []
        else:
            continue
        written = {ast.unparse(side) for side in sides}
        items = [item for side in sides for item in getattr(side, "elts", [side])]
        numbers = [
            x.value
            for x in items
            if isinstance(x, ast.Constant) and isinstance(x.value, int | float)
        ]
        for name in expression.columns if numbers else ():
            column = columns[name]
            if written & {name, f"Q({name!r})"} and isinstance(column, pd.Categorical):
                levels = levels_of(column)
                if all(isinstance(level, str) for level in levels):
                    raise FormulaError(
                        f"In the term {expression.code!r}, {name!r} holds the labels "
                        f"{listing(levels, 4)}, which never equal {numbers[0]!r}. Compare it with "
                        f"a label, or read the file with codes={name!r}."
                    )
