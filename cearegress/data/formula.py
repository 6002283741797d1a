"""Split formulas into equations, and find the columns and outside names that they use."""

import ast
import builtins
import functools
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from cearegress._arguments import listing, suggestion
from cearegress.data.patsy_internals import right_side

# Pickled models name this module as the home of Reference.
from cearegress.data.portable.references import Reference as Reference
from cearegress.exceptions import FormulaError

Formula: TypeAlias = str | Mapping[str, str]

OUTCOMES = ("cost", "effect")

_EXAMPLE = "'cost + qaly ~ arm + age'"
_CHANGES_SCALE = re.compile(
    r"(log|ln)(\d+p?)?|logit|sqrt|square|cbrt|reciprocal|(float_)?pow(er)?|arcsinh|asinh|boxcox(1p)?|yeojohnson"
    r"|standardize|scale|center|zscore|rank(data)?"
)
_ALWAYS_KNOWN = {"np": np, "pd": pd}


@dataclass(frozen=True)
class ParsedEquation:
    """One equation: its text, the code of its outcome, and the codes in each term."""

    text: str
    outcome: str | None
    terms: tuple[tuple[str, ...], ...]

    @property
    def codes(self) -> list[str]:
        """The distinct expressions on the right-hand side."""
        return list(dict.fromkeys(code for term in self.terms for code in term))


def parse_formula(formula: Formula, optional: Collection[str] = ()) -> dict[str, ParsedEquation]:
    """The cost and effect equations, then any ``optional`` ones, which have no outcome."""
    if isinstance(formula, str):
        outcomes, terms = _parse(formula)
        if len(outcomes) != 2:
            raise FormulaError(
                f"The formula {formula!r} must have two different outcomes on its left, cost "
                f"first and effect second, as in {_EXAMPLE}. Write a sum as I(drug + hospital)."
            )
        right = right_side(formula)
        return {
            key: ParsedEquation(f"{outcome} ~ {right}", outcome, terms)
            for key, outcome in zip(OUTCOMES, outcomes, strict=True)
        }
    if not isinstance(formula, Mapping) or not (
        set(OUTCOMES) <= set(formula) <= {*OUTCOMES, *optional}
    ):
        extra = f" (and optionally {listing(optional)})" if optional else ""
        raise FormulaError(
            f"formula must be text such as {_EXAMPLE}, or a dict with the keys 'cost' and "
            f"'effect'{extra}, not {formula!r:.200}."
        )
    equations = {}
    for key in (*OUTCOMES, *(key for key in optional if key in formula)):
        outcomes, terms = _parse(formula[key])
        if key in OUTCOMES and len(outcomes) != 1:
            raise FormulaError(
                f"The {key} formula {formula[key]!r} must have one outcome on its left, "
                f"as in '{key} ~ arm + age'."
            )
        equations[key] = ParsedEquation(
            formula[key].strip(), outcomes[0] if key in OUTCOMES else None, terms
        )
    return equations


def with_equations(formula: Formula, further: Mapping[str, Any]) -> Formula:
    """The outcomes' formulas, joined by further ones that have only terms, such as "~ age"."""
    given = {key: text for key, text in further.items() if text is not None}
    for key, text in given.items():
        if not isinstance(text, str) or text.rpartition("~")[0].strip():
            raise FormulaError(f"{key} must be a formula with no left side, such as '~ age + sex'.")
    own = {key: equation.text for key, equation in parse_formula(formula).items()}
    return (
        own | {key: f"~ {text.rpartition('~')[2].strip()}" for key, text in given.items()}
        if given
        else formula
    )


def _parse(text: str) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
    if not isinstance(text, str):
        raise FormulaError(f"A formula must be text such as {_EXAMPLE}, not {text!r:.200}.")
    return _outcomes_and_terms(text)


@functools.lru_cache(maxsize=64)  # imputations and simulations fit one formula many times
def _outcomes_and_terms(text: str) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
    try:
        description = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, SyntaxError) as error:
        raise FormulaError(
            f"Cannot read the formula {text!r}: {getattr(error, 'message', error)}. "
            'Quote odd column names, as in Q("total cost").'
        ) from None
    if any(len(term.factors) != 1 for term in description.lhs_termlist):
        raise FormulaError(f"The left of {text!r} may only name outcomes, as in {_EXAMPLE}.")
    if not description.rhs_termlist:
        raise FormulaError(f"The formula {text!r} has no terms. Use '~ 1' for a mean alone.")
    return (
        tuple(term.factors[0].code for term in description.lhs_termlist),
        tuple(tuple(factor.code for factor in term.factors) for term in description.rhs_termlist),
    )


@dataclass(frozen=True)
class Expression:
    """What one Python expression in a formula refers to.

    ``bare`` names the column if the expression is nothing but that column, and ``declared``
    holds the columns that appear directly inside ``C()``.
    """

    code: str
    columns: tuple[str, ...]
    outside: dict[str, Any]
    bare: str | None
    declared: frozenset[str]


def read_expression(code: str, data: pd.DataFrame, namespace: Mapping[str, Any]) -> Expression:
    """Sort the names in ``code`` into columns of ``data`` and the caller's own variables."""
    tree = _syntax(code)
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise FormulaError(
            f"In {code!r}, ^ is Python's exclusive or, not a power. Write a power as I(age**2), "
            "and an exclusive or as I(a != b)."
        )
    _check_not_random_effect(tree, code, data)
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if isinstance(node, ast.Attribute) and id(node) not in called:
            _check_not_dotted_column(node, node is tree, data, namespace)
    columns: list[str] = []
    outside: dict[str, Any] = {}
    for node in nodes:
        if (quoted := _quoted(node)) is not None:
            if quoted not in data.columns:
                raise _unknown(quoted, code, data.columns)
            columns.append(quoted)
        elif not isinstance(node, ast.Name):
            continue
        elif id(node) not in called and node.id in data.columns:
            columns.append(node.id)
        elif node.id in namespace and (id(node) not in called or callable(namespace[node.id])):
            outside[node.id] = _checked_outside(node.id, namespace[node.id], len(data))
        elif node.id in _ALWAYS_KNOWN:
            outside[node.id] = _ALWAYS_KNOWN[node.id]
        elif id(node) in called and not _is_builtin(node.id):
            raise FormulaError(
                f"The formula calls {node.id}(), which is not defined. "
                "Import it, or use NumPy's, as in np.log(age)."
            )
        elif node is tree or not _is_builtin(node.id):
            raise _unknown(node.id, code, data.columns)
    if not columns:
        raise _unknown(code, code, data.columns)
    declared = (_column_name(node.args[0]) for node in nodes if _calls(node, "C"))  # type: ignore[attr-defined]
    return Expression(
        code,
        tuple(dict.fromkeys(columns)),
        outside,
        _column_name(tree),
        frozenset(name for name in declared if name),
    )


def _check_not_random_effect(tree: ast.expr, code: str, data: pd.DataFrame) -> None:
    """Python would read ``(1 | site)`` as a bitwise or, which only suits two flags."""
    if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)):
        return
    left, right = _column_name(tree.left), _column_name(tree.right)
    if isinstance(tree.left, ast.Constant) or any(
        name in data.columns and not {*np.ravel(data[name].dropna())} <= {0, 1}
        for name in (left, right)
    ):
        raise _random_effect(code)


def _random_effect(code: str) -> FormulaError:
    group = code.rpartition("|")[2].strip()
    return FormulaError(
        f"The term ({code}) is a random effect, which formulas do not take. Remove it. For "
        f"clusters, use fit(cov_type='cluster', groups={group!r}); for centres whose effects "
        f"differ, MultiCentreCEModel.from_formula(..., centre={group!r})."
    )


def _check_not_dotted_column(
    node: ast.Attribute, whole: bool, data: pd.DataFrame, namespace: Mapping[str, Any]
) -> None:
    """A column called ``d.time``, as R would write it, is not an attribute of some ``d``."""
    if (name := ast.unparse(node)) not in data.columns:
        return
    root, attribute = name.split(".")[:2]
    owner = data[root] if root in data.columns else namespace.get(root, _ALWAYS_KNOWN.get(root))
    if whole or isinstance(owner, pd.DataFrame) or not hasattr(owner, attribute):
        raise _unknown(name, name, data.columns)


def _syntax(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        if re.fullmatch(r"\w+ ?\| ?\| ?\w+", code):
            raise _random_effect(code) from None
        raise FormulaError(
            f"Cannot read the term {code!r}. If it is a column name, quote it as Q({code!r})."
        ) from None


def _calls(node: ast.AST, function: str) -> bool:
    return (
        isinstance(node, ast.Call)
        and isinstance(node.func, ast.Name)
        and node.func.id == function
        and bool(node.args)
    )


def _quoted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and _calls(node, "Q"):
        argument = node.args[0]
        if not isinstance(argument, ast.Constant) or not isinstance(argument.value, str):
            raise FormulaError('Q() takes a column name in quotes, as in Q("total cost").')
        return argument.value
    return None


def _column_name(node: ast.AST) -> str | None:
    return node.id if isinstance(node, ast.Name) else _quoted(node)


def _is_builtin(name: str) -> bool:
    return name in patsy.builtins.__all__ or name in vars(builtins)


def _unknown(name: str, code: str, columns: Collection[Hashable]) -> FormulaError:
    if code in columns:
        return FormulaError(f"The column name {code!r} must be quoted: write Q({code!r}).")
    return FormulaError(
        f"The formula uses {name!r}, which is not a column of the data."
        f"{suggestion(name, columns)} The columns are {listing(columns, most=20)}."
    )


def _checked_outside(name: str, value: Any, rows: int) -> Any:
    # Such values would escape the missing-row mask, the bootstrap and remove_data.
    by_patient = isinstance(value, pd.DataFrame) or (
        isinstance(value, pd.Series | np.ndarray | list | tuple)
        and getattr(value, "ndim", 1) > 0
        and len(value) == rows
    )
    if by_patient:
        raise FormulaError(
            f"The formula takes patients' values from the variable {name!r}, which is not a "
            "column of the data. Add the values as a column, and use the column's name."
        )
    return value


def check_natural_scale(key: str, outcome: Expression) -> None:
    """Refuse an outcome whose mean difference would not be money or health."""
    for node in ast.walk(_syntax(outcome.code)):
        if _changes_scale(node, outcome):
            raise FormulaError(
                f"The {key} outcome {outcome.code!r} is transformed, so its increments would "
                "not be differences in mean money or health. Use the untransformed column "
                f"{outcome.columns[0]!r}; for skewed values, use a log-link model or the bootstrap."
            )


def _changes_scale(node: ast.AST, outcome: Expression) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        # A discount factor such as 1.035 ** year leaves the scale alone.
        return any(_column_name(part) in outcome.columns for part in ast.walk(node.left))
    # A second column can make these a discount factor or a rate; alone they change the scale.
    alone = len(outcome.columns) == 1
    if alone and isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return any(_column_name(part) in outcome.columns for part in ast.walk(node.right))
    if isinstance(node, ast.Attribute):
        return bool(_CHANGES_SCALE.fullmatch(node.attr)) or (alone and node.attr == "exp")
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        function = outcome.outside.get(node.func.id)
        names = (node.func.id, getattr(function, "__name__", ""))
        return any(_CHANGES_SCALE.fullmatch(name) for name in names)
    return False


def subtracted_columns(outcome: Expression) -> frozenset[str]:
    """The columns that an outcome only subtracts, as a change score does its baseline."""
    signs: dict[str, set[int]] = {name: set() for name in outcome.columns}

    def visit(node: ast.AST, sign: int) -> None:
        if (name := _column_name(node)) in signs:
            signs[name].add(sign)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            visit(node.left, sign)
            visit(node.right, -sign)
        else:
            for child in ast.iter_child_nodes(node):
                visit(child, -sign if isinstance(getattr(node, "op", None), ast.USub) else sign)

    visit(_syntax(outcome.code), 1)
    return frozenset(name for name, found in signs.items() if found == {-1})
