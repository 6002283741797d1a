"""The public interface documents its parameters, and has examples that the doctests run."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import cearegress as cea
from cearegress.results.wrapper import CEResultsWrapper

# It overrides a method of statsmodels only to say that it does not apply.
REFUSED = {"t_test_pairwise"}


def _methods(cls, names):
    for name in names:
        method = getattr(cls, name, None)
        own = inspect.isroutine(method) and "cearegress" in str(getattr(method, "__module__", ""))
        if own and not name.startswith("_") and name not in REFUSED:
            yield method


def _public():
    """The functions, models and methods that users call, and the classes that they only receive."""
    exported = [getattr(module, name) for module in (cea, cea.extend) for name in module.__all__]
    called, received = [cea.ConjugatePrior], [cea.CopulaSelection]
    for item in exported:
        if inspect.isfunction(item):
            called.append(item)
        elif not inspect.isclass(item):
            continue
        elif item in (cea.extend.FrequentistModel, cea.extend.PosteriorModel):
            received.append(item)
        elif issubclass(item, cea.extend.FrequentistModel | cea.extend.PosteriorModel):
            called += [item, *_methods(item, ["from_formula", "fit", "select"])]
        elif issubclass(item, cea.CEResults | cea.Estimates):
            received.append(item)
            called += _methods(item, dir(item))
    called += _methods(CEResultsWrapper, ["save", "load"])
    return [{item.__qualname__: item for item in items} for items in (called, received)]


CALLED, RECEIVED = _public()


def _section(item, title):
    text = inspect.cleandoc(item.__doc__ or "")
    parts = re.split(r"^([A-Z][\w ]+)\n-{3,}\n", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def test_the_search_finds_functions_models_and_methods():
    expected = {"pool", "full_rank", "GLMCEModel", "CopulaCEModel.select", "CEResults.bootstrap"}
    assert expected <= CALLED.keys()


@pytest.mark.parametrize("name", CALLED | RECEIVED)
def test_has_an_example(name):
    assert ">>> " in _section((CALLED | RECEIVED)[name], "Examples")


@pytest.mark.parametrize("name", CALLED)
def test_gives_the_type_and_meaning_of_every_parameter(name):
    item = CALLED[name]
    entries = re.findall(r"^([\w*, ]+) : .+\n    \S", _section(item, "Parameters"), re.MULTILINE)
    documented = {part.strip("* ") for entry in entries for part in entry.split(",")}
    assert documented == set(inspect.signature(item).parameters) - {"self"}


def test_no_docstring_sends_the_reader_elsewhere_for_a_parameter():
    kinds = (ast.Module, ast.ClassDef, ast.FunctionDef)
    found = [
        (path.name, getattr(node, "name", "module"))
        for path in Path(cea.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, kinds) and "As for" in (ast.get_docstring(node) or "")
    ]
    assert not found
