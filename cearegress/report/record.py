"""The versioned JSON record of a fit's estimates."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from cearegress._arrays import Array
from cearegress._version import __version__
from cearegress.decision.arm_means import ArmMeans, Draws, FirstStage
from cearegress.decision.coverage import CellMoments
from cearegress.exceptions import CEAError
from cearegress.inference.freedom import BarnardRubin, Freedom, Satterthwaite
from cearegress.inference.small_sample import Corrections
from cearegress.report.description import Coefficients, Description
from cearegress.report.text_table import Table

FORMAT = "cearegress.estimates"
VERSION = 1


def write_record(description: Description, groupings: Sequence[ArmMeans]) -> str:
    """Strict JSON for a description and the arm means under each grouping."""
    coefficients, unadjusted = description.coefficients, description.unadjusted
    record = {
        "format": FORMAT,
        "format_version": VERSION,
        "written_by": __version__,
        "model": description.model,
        "facts": description.facts,
        "treatment": description.treatment,
        "formulas": description.formulas,
        "covariates": description.covariates,
        "modifiers": description.modifiers,
        "slopes": description.slopes,
        "dropped": description.dropped,
        "unassigned": description.unassigned,
        "joint": description.joint,
        "notes": description.notes,
        "covariates_of": description.covariates_of,
        "modifiers_of": description.modifiers_of,
        "steps": description.steps,
        "estimator": description.estimator,
        "imputed": description.imputed,
        "pooled": description.pooled,
        "statistics": description.statistics,
        "method": description.method,
        "estimand": description.estimand,
        "informed": description.informed,
        "variable_labels": description.variable_labels,
        "coefficients": None
        if coefficients is None
        else vars(coefficients) | {"df": _write_freedom(coefficients.df)},
        "tables": [asdict(table) for table in description.tables],
        "unadjusted": None if unadjusted is None else _write_means(unadjusted),
        "means": [_write_means(means) for means in groupings],
    }
    return json.dumps(record, allow_nan=False, default=lambda array: array.tolist())


def _label(label: Any) -> Any:
    return label if isinstance(label, str | int | float) else str(label)


def _write_freedom(freedom: Freedom) -> Any:
    if isinstance(freedom, BarnardRubin):
        return vars(freedom) | {"complete": _write_freedom(freedom.complete)}
    if isinstance(freedom, float | int):
        return None if math.isinf(freedom) else freedom
    return vars(freedom)


def _read_freedom(item: Any) -> Freedom:
    if not isinstance(item, dict):
        return math.inf if item is None else float(item)
    if "squares" in item:
        return Satterthwaite(_array(item["squares"]), _array(item["loadings"]))
    matrices = _array(item["between"]), _array(item["total"])
    return BarnardRubin(*matrices, item["imputations"], _read_freedom(item["complete"]))


def _write_means(means: ArmMeans) -> dict[str, Any]:
    return {
        "arms": [_label(arm) for arm in means.arms],
        "by": [_label(name) for name in means.by],
        "groups": [[_label(level) for level in group] for group in means.groups],
        "counts": means.counts,
        "values": means.values,
        "covariance": means.covariance,
        "df": _write_freedom(means.df),
        "draws": None if means.draws is None else asdict(means.draws),
        "unknown": means.unknown,
        "unknown_note": means.unknown_note,
        "misfit": means.misfit,
        "moments": means.moments and vars(means.moments),
        "small_sample": means.small_sample and _write_means(means.small_sample),
        "first_stage": means.first_stage and vars(means.first_stage),
        "corrections": means.corrections and vars(means.corrections),
    }


def read_record(text: str | bytes) -> tuple[Description, list[ArmMeans]]:
    """The inverse of `write_record`."""
    try:
        record = json.loads(text)
    except (TypeError, ValueError) as error:
        raise CEAError(
            f"This is not JSON ({error}). Pass the text from to_json(), not a file name."
        ) from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise CEAError("This JSON was not written by to_json().")
    if record.get("format_version") not in range(1, VERSION + 1):
        raise CEAError(
            f"The record has format version {record.get('format_version')!r}, but this release "
            f"reads versions up to {VERSION}. Upgrade cearegress."
        )
    try:
        groupings = [_read_means(item) for item in record["means"]]
        if groupings[0].by:
            raise ValueError("the overall means are absent")
        return _read_description(record), groupings
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise CEAError(f"The record is damaged ({error!r}). Write it again.") from error


def _array(values: Any, *shape: int) -> Array:
    array = np.array(values, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError("a number is missing")
    return array.reshape(shape) if shape else array


def _read_description(record: dict[str, Any]) -> Description:
    coefficients = None
    if (item := record["coefficients"]) is not None:
        size = len(item["names"])
        values, covariance = _array(item["values"], size), _array(item["covariance"], size, size)
        coefficients = Coefficients(
            tuple(item["names"]), values, covariance, item["blocks"], _read_freedom(item["df"])
        )
    return Description(
        model=record["model"],
        facts=record["facts"],
        treatment=record["treatment"],
        formulas=record["formulas"],
        covariates=tuple(record["covariates"]),
        modifiers=tuple(record["modifiers"]),
        slopes=tuple(record["slopes"]),
        dropped=tuple(record["dropped"]),
        unassigned=record["unassigned"],
        coefficients=coefficients,
        unadjusted=None if record["unadjusted"] is None else _read_means(record["unadjusted"]),
        tables=tuple(
            Table(t["title"], tuple(t["header"]), tuple(map(tuple, t["rows"])), t["labels"])
            for t in record["tables"]
        ),
        notes=tuple(record["notes"]),
        joint=record["joint"],
        covariates_of=_by_outcome(record.get("covariates_of")),
        modifiers_of=_by_outcome(record.get("modifiers_of")),
        steps=tuple(record.get("steps", ())),
        imputed=None if record.get("imputed") is None else tuple(record["imputed"]),
        pooled=record.get("pooled", False),
        method=record.get("method", ""),
        estimand=record.get("estimand", ""),
        informed=record.get("informed", False),
        variable_labels=tuple(map(tuple, record.get("variable_labels", ()))),
        estimator=record.get("estimator", ""),
        statistics=tuple(record.get("statistics", Description.statistics)),
    )


def _by_outcome(item: dict[str, list[str]] | None) -> dict[str, tuple[str, ...]] | None:
    return None if item is None else {key: tuple(names) for key, names in item.items()}


def _read_means(item: dict[str, Any]) -> ArmMeans:
    shape = (len(item["groups"]), len(item["arms"]))
    size = 2 * math.prod(shape)
    draws = None
    if (saved := item["draws"]) is not None:
        names = ("covariances", "second", "third")
        extras = {name: _array(saved[name]) for name in names if saved[name] is not None}
        draws = Draws(
            _array(saved["values"], -1, *shape, 2), **extras, posterior=saved["posterior"]
        )
    return ArmMeans(
        arms=tuple(item["arms"]),
        by=tuple(item["by"]),
        groups=tuple(map(tuple, item["groups"])),
        counts=None if item["counts"] is None else _array(item["counts"], *shape).astype(int),
        values=_array(item["values"], *shape, 2),
        covariance=_array(item["covariance"], size, size),
        df=_read_freedom(item["df"]),
        draws=draws,
        unknown=None if item.get("unknown") is None else _array(item["unknown"], *shape, 2) > 0,
        unknown_note=item.get("unknown_note", ""),
        misfit=None if item.get("misfit") is None else tuple(item["misfit"]),
        moments=_read_arrays(CellMoments, item.get("moments")),
        small_sample=_read_means(item["small_sample"]) if item.get("small_sample") else None,
        first_stage=_read_arrays(FirstStage, item.get("first_stage")),
        corrections=_read_arrays(Corrections, item.get("corrections")),
    )


def _read_arrays(record: type[Any], item: dict[str, Any] | None) -> Any:
    if item is None:
        return None
    return record(**{k: _array(v) if isinstance(v, list) else v for k, v in item.items()})
