"""What the reader of a report calls a study's columns, arms, visits and categories."""

from dataclasses import replace
from typing import Any

import pandas as pd

from cearegress.evaluation.reshaping import unused_name
from cearegress.evaluation.study import Study
from cearegress.evaluation.tables import TOTAL
from cearegress.io.labels import VARIABLE_LABELS, variable_labels
from cearegress.prepare.resources import arm_named
from cearegress.report.plots.style import Units
from cearegress.report.wording import Wording


def units_of(study: Study) -> Units:
    plan = study.plan
    effect = plan["effect.unit"] or ("QALYs" if plan.has_utilities else None)
    return Units(plan["analysis.currency"], effect, plan["effect.lower_is_better"])


def wording_of(study: Study) -> Wording:
    """The plan's labels, over those of the file and those of the derived columns."""
    plan, units, data = study.plan, units_of(study), study.data
    # A long file's labels are for columns that have since been spread over the visits.
    labels: dict[Any, str] = variable_labels(
        data.reindex(columns=[*data.attrs.get(VARIABLE_LABELS, ())])
    )
    outcome = "utility" if plan.has_utilities else "outcome"
    for part in study.baselines(False):
        if plan.has_utilities or part.column not in labels:
            labels[part.column] = f"baseline {outcome}"
    labels[study.baseline(True)] = labels[study.baseline_cost] = "baseline cost"
    labels[unused_name("cost_0", data.columns)] = "baseline cost"
    labels[study.baseline_effect] = f"baseline {outcome}"
    levels = {
        name: {str(arm_named(value, data[name])): text for value, text in own.items()}
        for name, own in plan["levels"].items()
        if name in data
    }
    levels.setdefault(study.treated, levels.get(study.arm, {}))
    wording = Wording(units, labels | plan["labels"], levels)
    bands = {f"{name}_band": wording.name(name) for name in plan["analysis.cuts"]}
    return replace(wording, labels={**bands, **wording.labels})


def category(study: Study, name: str) -> str:
    return (
        "total" if name == TOTAL else study.plan["costs", name, "label"] or name.replace("_", " ")
    )


def duration(study: Study, time: float) -> str:
    """Such as "6 months", or "1 year"."""
    unit = study.plan["visits.unit"]
    return f"{time:g} {unit[:-1] if time == 1 else unit}"


def visit(study: Study, time: float) -> str:
    return duration(study, time) if time else "baseline"


def arm_names(study: Study, wording: Wording) -> list[str]:
    return [wording.arm(study.arm, arm) for arm in study.arms]


def with_arm_names(table: pd.DataFrame, study: Study, wording: Wording) -> pd.DataFrame:
    """A table whose level of arms has the reader's names."""
    names = dict(zip(study.arms, arm_names(study, wording), strict=True))
    return table.rename(index=names, level="arm")
