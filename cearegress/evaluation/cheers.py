"""Which items of the CHEERS 2022 checklist a report covers."""

from collections.abc import Collection

from cearegress.evaluation.running import Analysis
from cearegress.report.documents.content import Item
from cearegress.report.text_table import Table
from cearegress.report.wording import joined

TOPICS = (
    *("Title", "Abstract", "Background and objectives", "Analysis plan", "Study population"),
    *("Setting and location", "Comparators", "Perspective", "Time horizon", "Discount rate"),
    *("Selection of outcomes", "Measurement of outcomes", "Valuation of outcomes"),
    *("Resources and costs", "Currency and price date", "Decision model"),
    *("Analytics and assumptions", "Heterogeneity", "Distributional effects", "Uncertainty"),
    *("Approach to engagement", "Study parameters", "Main results", "Effect of uncertainty"),
    *("Effect of engagement", "Findings and limitations", "Funding", "Conflicts of interest"),
)


def covered(base: Analysis, tables: Collection[str]) -> dict[int, str]:
    """The numbers of the items on which the report has something, each with its section."""
    plan = base.plan
    is_ready = any(part.is_total for part in base.study.parts)
    conditions = {
        5: "baseline" in tables,
        8: "analysis.perspective" in plan,
        9: plan.horizon,
        10: not is_ready,
        11: plan.has_utilities or "effect.unit" in plan,
        12: "effect.eq5d" in plan,
        13: "effect.value_set" in plan,
        14: any(part.item for part in base.study.counted(True)),
        15: "analysis.currency" in plan and "analysis.price_year" in plan,
        17: True,
        18: base.subgroups is not None,
        20: True,
        22: True,
        23: True,
        24: True,
    }
    found = [number for number, holds in conditions.items() if holds]
    return {number: "Results" if number in (5, 22, 23, 24) else "Methods" for number in found}


def checklist(base: Analysis, tables: Collection[str]) -> list[Item]:
    """The items that the report covers, and those that are the authors' to write."""
    found, numbers = covered(base, tables), range(1, len(TOPICS) + 1)
    left = [number for number in numbers if number not in found]
    rows = tuple((str(n), TOPICS[n - 1], found.get(n, "Left to the authors")) for n in numbers)
    return [
        f"This report covers items {joined([*found])} of the Consolidated Health Economic "
        f"Evaluation Reporting Standards (CHEERS) 2022. Items {joined(left)} are left to the "
        "authors, and so are the reasons for each choice and the sources of the data.",
        Table("The items of CHEERS 2022", ("Item", "Topic", "Where"), rows, 3),
    ]
