"""The results of an evaluation, as the tables, figures and sentences of a paper."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cearegress.evaluation import methods, naming, printed
from cearegress.evaluation.keys import COMPLETE_CASE, IMPUTE
from cearegress.evaluation.running import Analysis, tipping_arms
from cearegress.evaluation.tables import TOTAL
from cearegress.report import numbers
from cearegress.report.documents.content import Exhibit, Figure, Item
from cearegress.report.factors import factor_tables
from cearegress.report.plots import comparisons, decisions, missing
from cearegress.report.plots.style import Look
from cearegress.report.wording import joined
from cearegress.results.presenting import Presentation

Tables = Mapping[str, pd.DataFrame]


def patients(base: Analysis, shown: Presentation, tables: Tables) -> list[Item]:
    """Who was in the arms, and how complete their data were."""
    study, wording, items = base.study, shown.wording, list[Item]()
    arms = naming.arm_names(study, wording)
    if "baseline" in tables:
        note = "SD, standard deviation. Values are as observed, with none imputed."
        note += " They are not weighted." * ("data.weights" in base.plan or "balance" in tables)
        table = printed.baseline(tables["baseline"], arms, wording)
        items.append(Exhibit(table, "describes the patients at baseline", note))
    outcomes = {"effect": "Utility" if base.plan.has_utilities else "Outcome", "cost": "Costs"}
    table = printed.completeness(
        tables["completeness"], arms, outcomes, partial(naming.visit, study)
    )
    note = "Costs are known if every part of them is."
    note += " Values after a death are known to be zero." * (study.death is not None)
    note += " Values after censoring are unknown." * base.plan.is_censored
    items.append(Exhibit(table, "shows how complete the data were", note))
    if "balance" in tables:
        note = "Standardised differences; one beyond 0.1 is usually taken as imbalance."
        own = printed.balance(tables["balance"], partial(wording.arm, study.arm), wording)
        items.append(Exhibit(own, "shows the balance that the weights achieved", note))
    return items


def _basis(base: Analysis, totals: bool) -> str:
    """Whose values a descriptive table holds."""
    plan = base.plan
    if base.completed and (plan.route == IMPUTE or not totals):
        text = "pooled over the imputations"
    elif plan.is_censored:
        text = "of living patients who were still followed"
        if totals:
            text = "of patients with whole totals, weighted for censoring (the SDs are not)"
    elif totals and plan.route == COMPLETE_CASE:
        text = "of the patients analysed"
    else:
        text = "of the patients who have a value"
    text = f"Unadjusted means, {text}." if text.startswith("p") else f"Unadjusted means {text}."
    text += " Means are weighted, and SDs are not." * ("data.weights" in plan)
    text += " Arms are as assigned." * ("data.received" in plan)
    text += " Intervals allow for the clusters." * ("data.cluster" in plan)
    return f"{text} CI, confidence interval; SD, standard deviation."


def costs_and_outcomes(base: Analysis, shown: Presentation, tables: Tables) -> list[Item]:
    """What each arm used, cost and gained."""
    study, wording, items = base.study, shown.wording, list[Item]()
    arms, category = naming.arm_names(study, wording), partial(naming.category, study)
    limits, note = f"{numbers.level(shown.alpha)} CI", _basis(base, True)
    if "resource_use" in tables:
        prices = printed.unit_costs(tables["unit_costs"], arms, category, wording)
        title = "Resource use per patient during follow-up"
        used = printed.by_arm(title, tables["resource_use"], arms, wording.name, limits, None)
        items.append(Exhibit(prices, "lists the unit costs"))
        items.append(Exhibit(used, "compares the resources used in each arm", note))
    title = wording.units.of_money("Cost per patient, by category")
    rows = tables["costs"] if len(base.plan["costs"]) > 1 else tables["costs"].iloc[: len(arms)]
    costs = printed.by_arm(title, rows, arms, category, limits, wording.money)
    items.append(Exhibit(costs, "breaks costs down by category", note))
    if "utilities" in tables:
        items += _utilities(base, shown, tables, limits)
    else:
        own, label = tables["effect"], wording.units.effect or "outcome"
        if base.plan["effect.lower_is_better"]:  # the means as recorded, beside what was avoided
            own = own.assign(mean=-own["mean"])
            note += " The difference is the amount avoided."
        table = printed.by_arm(
            "Outcome per patient", own, arms, lambda _: label, limits, wording.effect
        )
        items.append(Exhibit(table, "gives the outcome in each arm", note))
    if "intracluster" in tables:
        items.insert(0, methods.intracluster(tables["intracluster"], wording))
    return items


def _utilities(base: Analysis, shown: Presentation, tables: Tables, limits: str) -> list[Item]:
    study, wording, plan = base.study, shown.wording, base.plan
    note = "Utility is zero after death. " * (study.death is not None and not plan.is_censored)
    note += _basis(base, False)
    rows, title = tables["utilities"], "Utility at each visit"
    if plan.route == IMPUTE:  # only then are the QALYs those of the same patients
        rows, title = pd.concat([rows, tables["effect"]]), f"{title}, and QALYs"

    def when(time: Any) -> str:
        return "QALYs" if time == TOTAL else naming.visit(study, time)

    arms = naming.arm_names(study, wording)
    table = printed.by_arm(title, rows, arms, when, limits, "{:z.3f}".format)
    named = naming.with_arm_names(tables["utilities"], study, wording)
    plot = partial(comparisons.visits, named, np.array([0, *study.ends]), plan["visits.unit"])
    return [
        Exhibit(table, "gives utilities by visit", note),
        Figure(
            "utilities",
            f"Mean utility over time, with {numbers.level(shown.alpha)} confidence intervals",
            lambda ax: plot("Mean utility", ax, Look()),
            3.4,
            lead="shows them over time",
        ),
    ]


def decision(base: Analysis, shown: Presentation, tables: Tables) -> list[Item]:
    """The main result, its uncertainty, and the break-even price."""
    arm = partial(shown.wording.arm, base.study.arm)
    prices = printed.break_even(tables["break_even"], arm, shown.limits, shown.wording)
    note = "Below this, net benefit against the comparator is positive."
    if tables["break_even"]["price"].any() and (tables["break_even"]["estimate"] < 0).any():
        note += (
            " A negative price means that the arm would not be cost-effective even if it were free."
        )
    return [
        *shown.main_exhibits(tables["results"]),
        "",
        *shown.decision_figures(),
        "",
        Exhibit(prices, "gives the break-even price", note),
    ]


def subgroups(analysis: Analysis, shown: Presentation, suffix: str = "") -> list[Item]:
    """Each factor's subgroups, with the tests of interaction."""
    found = analysis.subgroups
    assert found is not None
    wording, means = shown.wording, shown.means
    tests = joined(
        [
            f"{numbers.probability(test.pvalue)} for {wording.name(name)}"
            for name, test in found.tests.items()
        ]
    )
    note = (
        "Cost and effect are increments. p tests whether net benefit differs between a factor's "
        "subgroups, and Holm's p allows for the number of factors. ICER, incremental "
        "cost-effectiveness ratio."
    )
    tables = factor_tables(found.table, means, found.wtp, found.alpha, wording)
    rows = len(tables[0].rows) + 1
    return [
        f"At {wording.units.threshold(found.wtp)}, the p-value for a difference in net benefit "
        f"between subgroups was {tests}.",
        *(
            Exhibit(table, "gives the results of each subgroup" * (not place), note)
            for place, table in enumerate(tables)
        ),
        Figure(
            f"subgroups{suffix}",
            "Net benefit by subgroup, with the p-value for each interaction",
            lambda ax: found._drawn(means, wording, ax, Look()),
            decisions.forest_height(rows, len(tables)),
            lead="sets their net benefits beside that of all patients",
        ),
    ]


def tipping(analysis: Analysis, shown: Presentation, suffix: str = "") -> list[Item]:
    """How far the imputed values would have to be wrong."""
    assert analysis.tipping is not None
    study, wording, wtp = analysis.study, shown.wording, shown.wtp[0]
    table = naming.with_arm_names(analysis.tipping, study, wording)
    kind, amounts = table.index.names[1], table.index.get_level_values(1)
    arms = joined([wording.arm(study.arm, arm) for arm in tipping_arms(study)])
    values = (
        f"imputed {methods.imputed_values(study, analysis.plan['tipping_point.outcome'])} in {arms}"
    )
    verb, sentences = "shifted" if kind == "shift" else "multiplied", []
    for arm, own in table.groupby(level=0, sort=False):
        subject = f"At {wording.units.threshold(wtp)}, the net benefit of {arm}"
        if math.isnan(point := own["tipping_point"].iloc[0]):
            sign = "positive" if own["estimate"].iloc[0] > 0 else "negative"
            sentences.append(
                f"{subject} stayed {sign} when the {values} were {verb} by amounts from "
                f"{amounts.min():g} to {amounts.max():g}."
            )
        else:
            size = numbers.significant(point, 2 + (kind == "scale"))
            sentences.append(f"{subject} would be zero if the {values} were {verb} by {size}.")
    labels = (
        f"{'Shift of' if kind == 'shift' else 'Factor on'} the {values}",
        wording.units.net_benefit_at(wtp),
    )
    return [
        " ".join(sentences),
        Figure(
            f"tipping{suffix}",
            "Net benefit as the imputed values depart from missing at random",
            lambda ax: missing.tipping(table, *labels, ax, Look()),
            3.6,
            lead="shows net benefit over the whole range that was tried",
        ),
    ]
