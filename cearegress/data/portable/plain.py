"""Any value as nested built-in types, which no release of NumPy or pandas can fail to read.

A value becomes a pair: its kind, and its content. The kinds are part of the saved format, so add
new ones and change none.
"""

import copyreg
import dataclasses
import functools
import math
import pickle
from collections.abc import Mapping, Sized
from decimal import Decimal
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cearegress.data.columns import from_codes, levels_of
from cearegress.data.patsy_internals import contrast_arguments
from cearegress.data.portable.importing import SCRIPTS, home_of, imported
from cearegress.data.portable.plain_times import TIME_DECODERS, encode_time
from cearegress.exceptions import FileWarning, warn

Encoded: TypeAlias = tuple[str, Any]

_ATOMS = (type(None), bool, int, float, str, bytes)
_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
# A function that holds more values than this may have been fitted to patients, as an ECDF is.
_MOST_IN_A_FUNCTION = 20


class Codec:
    """Encodes and decodes data, and the dataclasses in ``records``.

    A label of any other class is kept with its text, which stands in if the class is gone.
    """

    def __init__(self, records: Mapping[str, type]) -> None:
        self._records = records

    def encode(self, value: Any) -> Encoded:
        """The value as built-in types."""
        kind = type(value)
        if kind in _ATOMS:
            return "plain", value
        if self._records.get(kind.__name__) is kind:
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return kind.__name__, self.encode(fields)
        if kind is dict and all(type(key) in _ATOMS for key in value):
            return "dict", [(key, self.encode(item)) for key, item in value.items()]
        if kind is dict:
            return "mapping", self.encode([*value.items()])
        if kind in _COLLECTIONS.values():
            return kind.__name__, [self.encode(item) for item in value]
        if isinstance(value, pd.Index):
            return "named index", (self._index(value), self.encode([*value.names]))
        return encode_time(value) or self._numpy(value) or self._other(value)

    def _numpy(self, value: Any) -> Encoded | None:
        if not isinstance(value, np.ndarray | np.generic):
            return None
        if value.dtype.kind in "biufc":
            # Extended precision, which patsy's centring uses, differs between platforms.
            array = np.asarray(value, dtype=float if value.dtype.kind == "f" else None)
            order: Any = "F" if array.flags.f_contiguous else "C"
            return "array", (array.dtype.str, array.shape, order, array.tobytes(order))
        if isinstance(value, np.generic):
            return self.encode(value.item())
        dtype = value.dtype.str if value.dtype.kind in "US" else "O"
        return "items", self.encode([value.ravel().tolist(), dtype, value.shape])

    def _index(self, index: pd.Index) -> Encoded:
        if isinstance(index, pd.MultiIndex):
            return "levels", self.encode([[*index.levels], [*map(np.asarray, index.codes)]])
        if isinstance(index, pd.CategoricalIndex):
            return "categorical", self.encode([index.codes, index.dtype])
        if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
            return self.encode(index.to_numpy())
        # Text is left to the default of the pandas that reads it.
        nullable = index.dtype.kind in "biuf"
        dtype = str(index.dtype) if nullable and "[" not in str(index.dtype) else None
        if index.dtype == object and index.inferred_type != "string":
            dtype = "object"
        return encode_time(index) or ("values", self.encode([index.tolist(), dtype]))

    def _other(self, value: Any) -> Encoded:
        if value is pd.NA:
            return "NA", None
        if isinstance(value, pd.Categorical):
            return "labels", self.encode([value.codes, levels_of(value), bool(value.ordered)])
        if isinstance(value, pd.CategoricalDtype):
            return "categories", self.encode([value.categories, bool(value.ordered)])
        if isinstance(value, pd.Interval):
            return "interval", self.encode([value.left, value.right, value.closed])
        if isinstance(value, pd.Series):
            return "series", self.encode([pd.Index(value.array), value.index, value.name])
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return "extension", self.encode(pd.Index(value))
        if isinstance(value, Decimal):
            return "decimal", str(value)
        if isinstance(value, range):
            return "range", (value.start, value.stop, value.step)
        return self._object(value)

    def _object(self, value: Any) -> Encoded:
        return "foreign", (str(value), Recipes().of(value))

    def decode(self, encoded: Encoded) -> Any:
        """The inverse of `encode`."""
        kind, content = encoded
        if kind == "plain":
            return content
        if kind in self._records:
            return self._records[kind](**self.decode(content))
        if kind == "dict":
            return {key: self.decode(item) for key, item in content}
        if kind in _COLLECTIONS:
            return _COLLECTIONS[kind](self.decode(item) for item in content)
        if kind == "named index":
            labels, names = map(self.decode, content)
            return (labels if isinstance(labels, pd.Index) else pd.Index(labels)).set_names(names)
        if kind == "extension":
            return self.decode(content).array
        if kind == "mapping":
            return dict(self.decode(content))
        if kind in _FROM_PARTS:
            return _FROM_PARTS[kind](*self.decode(content))
        return _FROM_CONTENT[kind](content)


class Recipes(Codec):
    """Also encodes code, by where to import it, and other objects, by how to make them again.

    ``from_script`` notes whether anything was defined in the running script, and so will be
    absent from another.
    """

    def __init__(self) -> None:
        super().__init__({})
        self.from_script = False
        self._most = math.inf

    def of(self, value: Any) -> Encoded | None:
        """The recipe for a value, or None if it has none."""
        self._most = _MOST_IN_A_FUNCTION if callable(value) else math.inf
        try:
            recipe = self._recipe(value)
            # What cannot be made again must be known now, while the user can still be told.
            self.decode(recipe)
        except Exception:  # the user's own classes can raise anything
            return None
        return recipe

    def _recipe(self, value: Any) -> Encoded:
        try:
            return self.encode(value)
        except RecursionError:
            if callable(value):
                raise
        # Only pickle follows an object that refers to itself. It is opened on use alone.
        content = pickle.dumps(value, protocol=5)
        self.from_script |= b"__main__" in content
        return "pickle", content

    def encode(self, value: Any) -> Encoded:
        """The value as built-in types; raises if that cannot be done."""
        if isinstance(value, Sized) and not isinstance(value, str | type):
            size = value.size if isinstance(value, np.ndarray) else len(value)
            if size > self._most:
                raise TypeError("The function holds data.")
        return super().encode(value)

    def _object(self, value: Any) -> Encoded:
        is_code = isinstance(value, ModuleType | type | FunctionType | np.ufunc)
        if isinstance(value, MethodType | BuiltinMethodType) and not isinstance(
            value.__self__, ModuleType | None
        ):
            if getattr(value.__self__, value.__name__) != value:
                raise TypeError("The method is not known by its own name.")
            return "attribute", self.encode([value.__self__, value.__name__])
        if (is_code or callable(value)) and (home := home_of(value)):
            self.from_script |= home[0] in SCRIPTS
            return "import", home
        if is_code:
            raise TypeError("The code has no name to import it by.")
        if value is vars(np.random.mtrand).get("_rand"):  # SciPy's distributions all refer to it
            return "import", ("numpy.random.mtrand", "_rand")
        if type(value) is functools.partial:
            return "partial", self.encode([value.func, value.args, value.keywords])
        if (arguments := contrast_arguments(value)) is not None:
            return "object", self.encode([type(value), arguments, None, [], []])
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(2)
        if isinstance(reduced, str):
            raise TypeError("The object is known by a name that does not lead to it.")
        make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        return "object", self.encode([make, arguments, state, [*(items or ())], [*(pairs or ())]])


def _array(content: tuple[Any, ...]) -> Any:
    dtype, shape, order, data = content
    return np.frombuffer(data, dtype).reshape(shape, order=order).copy(order)[()]


def _items(items: list[Any], dtype: str, shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, dtype=object, count=len(items)).astype(dtype).reshape(shape)


def _made(make: Any, arguments: Any, state: Any, items: list[Any], pairs: list[Any]) -> Any:
    """Follow the protocol of ``object.__reduce__``."""
    made = make(*arguments)
    if state is not None and hasattr(made, "__setstate__"):
        made.__setstate__(state)
    elif state is not None:
        own, slots = state if isinstance(state, tuple) else (state, {})
        if own:
            vars(made).update(own)
        for name, item in slots.items():
            setattr(made, name, item)
    for item in items:
        made.append(item)
    for key, item in pairs:
        made[key] = item
    return made


def _foreign(content: tuple[str, Encoded]) -> Any:
    text, recipe = content
    try:
        return Recipes().decode(recipe)
    except Exception:  # the user's own classes can raise anything
        warn(
            f"The class of the saved label {text!r} cannot be imported here, so the label is now "
            "text. Refer to it as text, or define the class before loading.",
            FileWarning,
        )
        return text


_FROM_CONTENT: dict[str, Any] = {
    **TIME_DECODERS,
    "array": _array,
    "NA": lambda _: pd.NA,
    "decimal": Decimal,
    "range": lambda content: range(*content),
    "import": lambda content: imported(*content),
    "foreign": _foreign,
    "pickle": pickle.loads,
}
_FROM_PARTS: dict[str, Any] = {
    "items": _items,
    "labels": from_codes,
    "categories": pd.CategoricalDtype,
    "categorical": lambda codes, dtype: pd.Categorical.from_codes(codes, dtype=dtype),
    "values": lambda labels, dtype: pd.Index(labels, dtype=dtype, tupleize_cols=False),
    "levels": lambda levels, codes: pd.MultiIndex(levels, codes),
    "interval": pd.Interval,
    "series": lambda values, index, name: pd.Series(values.array, index=index, name=name),
    "attribute": getattr,
    "partial": lambda function, args, keywords: functools.partial(function, *args, **keywords),
    "object": _made,
    # Written by format 1 only.
    "index": lambda labels, names: pd.Index(labels, tupleize_cols=len(names) > 1).set_names(names),
}
