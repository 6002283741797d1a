"""What a saved formula keeps of the caller's functions and variables."""

import contextlib
import importlib
import re
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import patsy

from cearegress.data.patsy_internals import public_object
from cearegress.data.portable.importing import imported
from cearegress.data.portable.plain import Encoded, Recipes
from cearegress.exceptions import FormulaError


@dataclass(frozen=True)
class Reference:
    """How to get back a module, function or variable, which is only done when it is needed.

    ``module`` and ``name`` say what it was called. In format 1 they are all that there is. Since
    then it has a ``recipe``, or is ``lost``; ``from_script`` means that only its own script has it.
    """

    module: str
    name: str | None
    recipe: Encoded | None = None
    lost: bool = False
    from_script: bool = False

    @classmethod
    def to(cls, value: Any, variable: str) -> "Reference":
        """A reference to the value of a formula's variable."""
        if isinstance(value, Reference):
            if (public := public_object(value.module, value.name)) is None:
                return value
            # Format 1 names patsy's private modules, which a new file must not repeat.
            value = public
        recipes = Recipes()
        recipe = recipes.of(value)
        return cls("", variable, recipe, recipe is None, recipes.from_script)

    def resolve(self, code: str) -> Any:
        """The value, ready for use in the expression ``code``."""
        try:
            if self.lost:
                raise ImportError(self.name)
            value = self._by_name() if self.recipe is None else Recipes().decode(self.recipe)
        except Exception as error:  # importing runs the user's code, which can raise anything
            wanted = ".".join(filter(None, (self.module, self.name)))
            advice = (
                "To predict on new rows, put it in a module or add its values as a column, and "
                "fit again."
                if self.lost
                else f"Define or install it before predicting on new rows ({error})."
            )
            raise FormulaError(
                f"The saved formula uses {wanted}, which cannot be imported here. {advice}"
            ) from None
        if isinstance(value, ModuleType) and self.recipe is not None:
            _import_submodules(value, str(self.name), code)
        return value

    def _by_name(self) -> Any:
        # Format 1 placed every ufunc in NumPy, and named transforms by their classes.
        if self.module == "numpy" and self.name and not hasattr(imported("numpy", None), self.name):
            return imported("scipy.special", self.name)
        value = public_object(self.module, self.name) or imported(self.module, self.name)
        is_transform = isinstance(value, type) and hasattr(value, "memorize_chunk")
        return patsy.stateful_transform(value) if is_transform else value


def _import_submodules(package: ModuleType, variable: str, code: str) -> None:
    """After ``import a.b``, a formula says ``a.b.f(x)``, but importing ``a`` may not give ``b``."""
    for path in re.findall(rf"\b{re.escape(variable)}\.([\w.]+)", code):
        found: Any = package
        with contextlib.suppress(ImportError, AttributeError):
            for part in path.split("."):
                if not hasattr(found, part):
                    importlib.import_module(f"{found.__name__}.{part}")
                found = getattr(found, part)
