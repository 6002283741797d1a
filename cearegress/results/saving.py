"""The versioned form in which results are saved.

The state is reduced to built-in types, so a file does not depend on where our classes live or on
the releases of NumPy, pandas, patsy and statsmodels. The names of the records below, and of their
fields, are the format: a new field needs a default, and a renamed one a migration in `unpack`.
"""

import dataclasses
import os
import pickle
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

from cearegress._arguments import check_path, listing
from cearegress._version import __version__
from cearegress.data.coding import Product
from cearegress.data.factors import Factor
from cearegress.data.portable.plain import Codec
from cearegress.data.portable.references import Reference
from cearegress.data.sample import Equation, Layout, Patients, Sample
from cearegress.decision.arm_means import ArmMeans, Draws, FirstStage
from cearegress.decision.coverage import CellMoments
from cearegress.estimation.fit import Account, Clusters, Equations, Fit, Posterior, Settings
from cearegress.estimation.model_core import ModelCore
from cearegress.estimation.resampling import Replicates
from cearegress.exceptions import CEAError, FileWarning, warn
from cearegress.inference.freedom import Satterthwaite
from cearegress.inference.small_sample import Corrections
from cearegress.report.files import write_atomically
from cearegress.results.unpickling import loads

VERSION = 2

# Copying and sending to workers also pack results, but only a file needs a warning.
_PACKED: ContextVar[list[Layout] | None] = ContextVar("packed", default=None)

_SHARED_RECORDS = (
    *(Sample, Layout, Patients, Equation, Product, Factor, Reference),
    *(Fit, Settings, Account, Equations, Clusters, Posterior),
    *(Replicates, ArmMeans, Draws, Satterthwaite, CellMoments, Corrections, FirstStage),
)
Upgrade = Callable[
    [type[ModelCore], Sample, dict[str, Any], dict[str, Any] | None], tuple[Sample, Any, Fit | None]
]
# Both are filled by `cearegress.models.registry`.
MODELS: dict[str, type[ModelCore]] = {}
UPGRADES: dict[int, Upgrade] = {}


def codec(*records: type) -> Codec:
    """Encodes the shared records and these further ones."""
    return Codec(_by_name(records))


def _by_name(records: Iterable[type]) -> dict[str, Any]:
    return {record.__name__: record for record in (*_SHARED_RECORDS, *records)}


def _family(name: str) -> type[ModelCore] | None:
    """A registered model of this name, or else a subclass of one."""
    waiting = list(MODELS.values())
    for family in waiting:
        if family.__name__ == name:
            return family
        waiting += family.__subclasses__()
    return None


def pack(model: ModelCore, *results: Any) -> dict[str, Any]:
    """The saved form of a model, and of the fit, replicates and known means of any results."""
    patients = model.sample.patients and dataclasses.replace(model.patients, measurements=None)
    name, sample = type(model).__name__, Sample(model.layout.portable(), patients)
    if _family(name) is None:
        raise CEAError(f"{name} could not be loaded again. Pass it to extend.register_model first.")
    own = [model.options, None if sample.patients is None else sample.patients.further]
    own += [part for fit in results[:1] for part in (fit.settings, fit.details)]
    for part in own:
        if dataclasses.is_dataclass(part) and type(part) not in _by_name(model.records).values():
            raise CEAError(f"Add {type(part).__name__} to {name}.records, so that it can be saved.")
    if (packed := _PACKED.get()) is not None:
        packed.append(sample.layout)
    return {
        "format_version": VERSION,
        "written_by": __version__,
        "model": name,
        "parts": codec(*model.records).encode([sample, model.options, *results]),
    }


def unpack(state: dict[str, Any]) -> tuple[Any, ...]:
    """The inverse of `pack`."""
    family = _family(state["model"])
    if state["format_version"] > VERSION or family is None:
        own = " If the model is your own, register it first." if family is None else ""
        raise CEAError(
            f"These {state['model']} results were saved by cearegress {state['written_by']} in "
            f"format {state['format_version']}, which this release cannot open. Upgrade "
            f"cearegress.{own}"
        )
    if state["format_version"] == 1:
        records = _by_name([])
        records.update(Patients=_patients_with_extra, Fit=dict)
        sample, options, fit, *rest = Codec(records).decode(state["parts"])
        return *upgraded(family, sample, options, fit), *rest
    sample, options, *rest = codec(*family.records).decode(state["parts"])
    return family.from_sample(sample, options), *rest


def restore_model(state: dict[str, Any]) -> ModelCore:
    """Rebuild a pickled model. Files name this function, so its path must keep importing."""
    return unpack(state)[0]


def upgraded(
    family: type[ModelCore],
    sample: Sample,
    options: dict[str, Any],
    fit: dict[str, Any] | None = None,
) -> tuple[ModelCore, Fit | None]:
    """The model and fit, from their parts in format 1."""
    sample, own, found = UPGRADES[1](family, sample, options, fit)
    return family.from_sample(sample, own), found


def _patients_with_extra(extra: dict[str, Any], **fields: Any) -> Patients:
    """Patients as a plain pickle of format 1 leaves them."""
    patients = Patients(**fields)
    vars(patients)["extra"] = extra
    return patients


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
