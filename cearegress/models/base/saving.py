"""The versioned form in which results are saved.

The state is reduced to built-in types, so a file does not depend on where our classes live or on
the releases of NumPy, pandas, patsy and statsmodels. The names of the records below, and of their
fields, are the format: a new field needs a default, and a renamed one a migration in `unpack`.
"""

import dataclasses
import os
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cearegress._version import __version__
from cearegress.data.coding import Product
from cearegress.data.columns import from_codes, levels_of
from cearegress.data.factors import Factor
from cearegress.data.formula import Reference
from cearegress.data.sample import Equation, Layout, Patients, Sample
from cearegress.decision.arm_means import ArmMeans, Draws
from cearegress.exceptions import CEAError
from cearegress.inference.freedom import Satterthwaite
from cearegress.models.base.estimator import Fit
from cearegress.models.base.model import CEModel
from cearegress.models.base.resampling import Replicates
from cearegress.report.files import write_atomically

VERSION = 1

_RECORDS = {
    record.__name__: record
    for record in (
        *(Sample, Layout, Patients, Equation, Product, Factor, Reference),
        *(Fit, Replicates, ArmMeans, Draws, Satterthwaite),
    )
}


def pack(
    model: CEModel, fit: Fit, replicates: Replicates | None, known: tuple[ArmMeans, ...]
) -> dict[str, Any]:
    """The saved form of one results object."""
    sample = Sample(model._layout.portable(), model._sample.patients)
    return {
        "format_version": VERSION,
        "written_by": __version__,
        "model": type(model).__name__,
        "parts": encode([sample, model._options, fit, replicates, known]),
    }


def unpack(state: dict[str, Any]) -> tuple[Any, ...]:
    """The model, fit, replicates and known means of saved results."""
    if state["format_version"] > VERSION or state["model"] not in CEModel.families:
        raise CEAError(
            f"These {state['model']} results were saved by cearegress {state['written_by']} in "
            f"format {state['format_version']}, which this release cannot open. Upgrade cearegress."
        )
    sample, options, *rest = decode(state["parts"])
    return CEModel.families[state["model"]]._build(sample, options), *rest


def encode(value: Any) -> tuple[str, Any]:
    """Records, arrays and containers as built-in types."""
    if type(value) in _RECORDS.values():
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return type(value).__name__, encode(fields)
    if isinstance(value, np.ndarray | np.number) and value.dtype.kind in "biuf":
        # Extended precision, which patsy's centring uses, differs between platforms.
        array = np.asarray(value, dtype=float if value.dtype.kind == "f" else None)
        order: Any = "F" if array.flags.f_contiguous else "C"
        return "array", (array.dtype.str, array.shape, order, array.tobytes(order))
    if isinstance(value, pd.Categorical):
        return "labels", encode([value.codes, levels_of(value), bool(value.ordered)])
    if isinstance(value, pd.Index):
        numeric = isinstance(value.dtype, np.dtype) and value.dtype.kind in "iuf"
        return "index", encode([value.to_numpy() if numeric else value.tolist(), [*value.names]])
    if type(value) is dict:
        return "dict", [(key, encode(item)) for key, item in value.items()]
    if type(value) in (list, tuple):
        return type(value).__name__, [encode(item) for item in value]
    return "plain", value


def decode(encoded: tuple[str, Any]) -> Any:
    """The inverse of `encode`."""
    kind, content = encoded
    if kind in _RECORDS:
        return _RECORDS[kind](**decode(content))
    if kind == "array":
        dtype, shape, order, data = content
        return np.frombuffer(data, dtype).reshape(shape, order=order).copy(order)[()]
    if kind == "labels":
        return from_codes(*decode(content))
    if kind == "index":
        labels, names = decode(content)
        return pd.Index(labels, tupleize_cols=len(names) > 1).set_names(names)
    if kind == "dict":
        return {key: decode(item) for key, item in content}
    if kind in ("list", "tuple"):
        items = [decode(item) for item in content]
        return items if kind == "list" else tuple(items)
    return content


def write(results: Any, target: Any) -> None:
    """Pickle to a path or an open binary file."""
    content = pickle.dumps(results, protocol=5)
    if isinstance(target, str | os.PathLike):
        write_atomically(Path(target), content)
    else:
        target.write(content)


def read(source: Any) -> Any:
    """Unpickle from a path or an open binary file."""
    content = Path(source).read_bytes() if isinstance(source, str | os.PathLike) else source.read()
    try:
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise CEAError(
            f"{source} is damaged, or was not written by save() ({error}). "
            "Records from to_json() are read by from_json()."
        ) from error
