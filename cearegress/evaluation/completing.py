"""Impute an analysis's parts, or take the imputations of an earlier one that had them all."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list
from cearegress.data.columns import as_labels, is_missing
from cearegress.evaluation.fitting import imputing_model
from cearegress.evaluation.keys import IMPUTE
from cearegress.evaluation.study import Study, arm_label
from cearegress.models.repeated.rules import CARRY, MAR
from cearegress.prepare.deaths import Deaths
from cearegress.prepare.departures import Departure
from cearegress.prepare.imputation import Imputer
from cearegress.prepare.imputing import departed, impute


@dataclass(frozen=True)
class Imputation:
    """Completed tables, with the data and the keywords of `impute` that made them."""

    data: pd.DataFrame
    keywords: dict[str, Any]
    tables: list[pd.DataFrame]

    def serves(self, data: pd.DataFrame, keywords: dict[str, Any]) -> bool:
        """Whether its model held all of another's columns, with the same values and settings."""
        names, times = keywords["columns"], keywords["times"] or {}
        roles = [keywords[key] for key in ("treatment", "cluster", "death") if keywords[key]]
        return (
            all(self.keywords[k] == v for k, v in keywords.items() if k not in ("columns", "times"))
            and {*names} <= {*self.keywords["columns"]}
            and times.items() <= (self.keywords["times"] or {}).items()
            and data[[*roles, *names]].equals(self.data[[*roles, *names]])
        )


def coded_subgroups(study: Study) -> list[str]:
    """Subgroups held as numbers. Imputed as numbers, their levels would follow a straight line."""
    plan, data = study.plan, study.data
    names = (
        name for name in plan.listed("analysis.subgroups") if name not in plan["analysis.cuts"]
    )
    numbers = (name for name in names if pd.api.types.is_numeric_dtype(data[name].dtype))
    return [name for name in numbers if name in study.traits() and data[name].nunique() > 2]


def death_keywords(study: Study) -> dict[str, Any]:
    return {"death": study.death, "times": None if study.death is None else study.times}


def _request(study: Study) -> tuple[pd.DataFrame, dict[str, Any]] | None:
    """The data and keywords for `impute`; None if nothing that the study uses is missing."""
    plan, traits = study.plan, study.traits()
    gaps = [np.isnan(study.values(study.data, part)).any() for part in study.parts]
    if not any(gaps) and not any(is_missing(study.data[name]).any() for name in traits):
        return None
    data = study.data.assign(**{n: as_labels(study.data[n]) for n in coded_subgroups(study)})
    keywords = {
        "columns": list(dict.fromkeys([*(part.column for part in study.parts), *traits])),
        "treatment": study.arm,
        "cluster": plan["data.cluster"],
        "death_period": plan["analysis.death_period"],
        "m": plan["analysis.imputations"],
        "rng": plan["analysis.seed"],
    } | death_keywords(study)
    return data, keywords


def check_chained(study: Study) -> None:
    """Refuse at once what `impute` would refuse."""
    if (request := _request(study)) is not None:
        keywords = {key: own for key, own in request[1].items() if key not in ("m", "rng")}
        Imputer(request[0], cycles=1, donors=5, **keywords)


def chained(study: Study, earlier: list[Imputation], **running: Any) -> Imputation | None:
    """The study's imputation by chained equations, if it needs one."""
    if (request := _request(study)) is None:
        return None
    data, keywords = request
    for own in earlier:
        if own.serves(data, keywords):
            return own
    earlier.append(Imputation(data, keywords, impute(data, **keywords, **running)))
    return earlier[-1]


def from_visits(study: Study) -> Imputation:
    """The imputation of a study with one cost for each visit, by the repeated-measures model."""
    plan, rule = study.plan, study.plan["analysis.rule"]
    tables = imputing_model(study).impute(
        plan["analysis.imputations"],
        rule=rule,
        reference=None if rule in (MAR, CARRY) else study.arms[0],
        rng=plan["analysis.seed"],
    )
    kept = study.data.dropna(subset=[study.arm, *study.traits()])
    return Imputation(study.data if len(tables[0]) == len(study.data) else kept, {}, tables)


def changed_columns(study: Study, side: str) -> list[Hashable]:
    """An outcome's follow-up columns that have gaps."""
    parts = study.counted(side == "cost")
    return [part.column for part in parts if np.isnan(study.values(study.data, part)).any()]


def ceilings(study: Study, side: str, kind: str, amounts: Any) -> dict[Hashable, Any]:
    """The limit of 1 on matched utilities, if these shifts or scales could pass it."""
    given = amounts.values() if hasattr(amounts, "values") else as_list(amounts)
    rises = side == "effect" and max(given, default=0) > (kind == "scale")
    if rises and study.plan.has_utilities and study.plan.route == IMPUTE:
        return dict.fromkeys(changed_columns(study, side), (None, 1))
    return {}


def change_keywords(study: Study) -> dict[str, Any]:
    """The plan's changes to imputed values, as `impute` takes them."""
    keywords: dict[str, Any] = {"shift": {}, "scale": {}, "bounds": {}}
    for kind in ("shift", "scale"):
        for side, amounts in study.plan["analysis", kind].items():
            if hasattr(amounts, "items"):
                amounts = {arm_label(arm, study.data[study.arm]): x for arm, x in amounts.items()}
            keywords[kind] |= dict.fromkeys(changed_columns(study, side), amounts)
            keywords["bounds"] |= ceilings(study, side, kind, amounts)
    return keywords


def changed_tables(study: Study, imputation: Imputation) -> list[pd.DataFrame]:
    """The completed tables, with any such changes."""
    if not any((keywords := change_keywords(study)).values()):
        return imputation.tables
    deaths = Deaths(imputation.data, **death_keywords(study))
    return departed(
        imputation.tables, Departure(imputation.data, study.arm, **keywords, deaths=deaths)
    )
