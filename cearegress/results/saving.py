"""The versioned form in which results are saved.

The state is reduced to built-in types, so a file does not depend on where our classes live or on
the releases of NumPy, pandas, patsy and statsmodels. The names of the records below, and of their
fields, are the format: a new field needs a default, and a renamed one a migration in `unpack`.
"""

import os
import pickle
from contextvars import ContextVar
from typing import Any

from cearegress._arguments import check_path, listing
from cearegress._version import __version__
from cearegress.data.coding import Product
from cearegress.data.factors import Factor
from cearegress.data.portable.plain import Codec, Encoded
from cearegress.data.portable.references import Reference
from cearegress.data.sample import Equation, Layout, Patients, Sample
from cearegress.decision.arm_means import ArmMeans, Draws
from cearegress.estimation.estimator import Fit
from cearegress.estimation.resampling import Replicates
from cearegress.exceptions import CEAError, FileWarning, warn
from cearegress.inference.freedom import Satterthwaite
from cearegress.models.base import CEModel
from cearegress.report.files import write_atomically
from cearegress.results.unpickling import loads

VERSION = 2

# Copying and sending to workers also pack results, but only a file needs a warning.
_PACKED: ContextVar[list[Layout] | None] = ContextVar("packed", default=None)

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
    if (packed := _PACKED.get()) is not None:
        packed.append(sample.layout)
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


def encode(value: Any) -> Encoded:
    """Records, arrays, labels and containers as built-in types."""
    return Codec(_RECORDS).encode(value)


def decode(encoded: Encoded) -> Any:
    """The inverse of `encode`."""
    return Codec(_RECORDS).decode(encoded)


def write(results: Any, target: Any) -> None:
    """Pickle to a path or an open binary file, and warn if the copy will not predict."""
    layouts: list[Layout] = []
    token = _PACKED.set(layouts)
    try:
        content = pickle.dumps(results, protocol=5)
    finally:
        _PACKED.reset(token)
    if isinstance(target, str | os.PathLike):
        write_atomically(check_path(target), content)
    else:
        target.write(content)
    _report_absent_code(layouts)


def _report_absent_code(layouts: list[Layout]) -> None:
    factors = [factor for layout in layouts for factor in layout.factors.values()]
    used: dict[str, Reference] = {k: v for factor in factors for k, v in factor.outside.items()}
    problems = []
    if lost := [name for name, item in used.items() if item.lost]:
        problems.append(
            f"The formula uses {listing(lost)}, which cannot be saved or imported, so the loaded "
            "results will not predict on new rows."
        )
    if scripted := [name for name, item in used.items() if item.from_script and not item.lost]:
        problems.append(
            f"The formula uses {listing(scripted)} from this script, which is saved by name only, "
            "so the loaded results will not predict on new rows unless it is defined as it is here."
        )
    if problems:
        advice = (
            "Tables and bootstraps are not affected. To predict, import the function from a "
            "module, or add its values as a column, and fit again."
        )
        warn(" ".join([*problems, advice]), FileWarning)


def read(source: Any) -> Any:
    """Unpickle from a path or an open binary file."""
    content = (
        check_path(source).read_bytes() if isinstance(source, str | os.PathLike) else source.read()
    )
    try:
        return loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise CEAError(
            f"{source} is damaged, or was not written by save() ({error}). "
            "Records from to_json() are read by from_json()."
        ) from error
