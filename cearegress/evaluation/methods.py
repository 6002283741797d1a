"""The methods of an evaluation, in sentences. They say what the plan states, and nothing more."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cearegress.data.columns import is_missing
from cearegress.evaluation import naming
from cearegress.evaluation.completing import ceilings
from cearegress.evaluation.keys import COMPLETE_CASE, COMPLIER, IMPUTE, REPEATED, WEIGHTED
from cearegress.evaluation.running import Analysis, tipping_arms
from cearegress.evaluation.study import Study, arm_label
from cearegress.inference.intervals import BOOTSTRAP_METHODS
from cearegress.models.repeated.rules import CARRY, MAR
from cearegress.prepare import value_sets
from cearegress.report import numbers
from cearegress.report.wording import Wording, joined
from cearegress.results.presenting import Presentation

_REMOVED = {
    "data.weights": "Patients were not weighted.",
    "data.death": "No allowance was made for deaths.",
    "censoring": "No allowance was made for censoring.",
    **dict.fromkeys(
        ("analysis.shift", "analysis.scale"),
        "The base case's change to imputed values was not made.",
    ),
}
_NOT_RESAMPLED = (
    "Intervals in the descriptive tables, and for any subgroups or tipping point, come instead "
    "from Student's t with small-sample corrections."
)
_SENTENCE_END = re.compile(r"(?<=[a-z0-9)]\.) (?=[A-Z])")


def sentences_by_topic(analysis: Analysis, shown: Presentation) -> dict[str, list[str]]:
    """An analysis's methods, under the subheadings of a paper."""
    study, wording = analysis.study, shown.wording
    model, uncertainty = (_SENTENCE_END.split(str(text)) for text in shown.analysis_methods())
    return {
        "Patients and scope": [*_patients(study, wording), *_scope(study)],
        "Outcome": _outcome(study, wording),
        "Costs": _costs(study, wording),
        "Missing data": _missing(analysis, shown),
        "Statistical analysis": [*model, *_design(study, wording)],
        "Uncertainty": [*uncertainty, *[_NOT_RESAMPLED] * (analysis.method in BOOTSTRAP_METHODS)],
        "Further analyses": _further(analysis, wording),
    }


def _patients(study: Study, wording: Wording) -> list[str]:
    plan, data = study.plan, study.data
    names, column = naming.arm_names(study, wording), data[study.arm]
    sizes = [
        f"{n} ({column.isin([arm]).sum():,})" for n, arm in zip(names, study.arms, strict=True)
    ]
    text = f"The data held {len(data):,} patients"
    if "data.cluster" in plan:
        text += f" in {data[plan['data.cluster']].nunique():,} clusters"
        text += f" ({wording.name(plan['data.cluster'])})"
    sentences = [f"{text}. The arms were {joined(sizes)}, and the comparator was {names[0]}."]
    horizon = plan.horizon or np.inf
    if study.death is not None:
        sentences.append(
            f"Within the time horizon, {study.died_by(horizon).sum():,} patients died."
        )
    if plan.is_censored:
        lost = study.censored_before(horizon).sum()
        sentences.append(f"Follow-up of {lost:,} patients ended before it, while they were alive.")
    return sentences


def _scope(study: Study) -> list[str]:
    plan, sentences = study.plan, []
    if perspective := plan["analysis.perspective"]:
        sentences.append(f"The perspective was: {perspective.rstrip('.')}.")
    if plan.horizon:
        sentences.append(f"The time horizon was {naming.duration(study, plan.horizon)}.")
    if rate := plan["analysis.discount_rate"]:
        annual = plan["analysis.timing"] == "annual"
        sentences.append(
            f"Costs and effects were discounted at {100 * rate:g}% a year, "
            f"{'in yearly steps after year one' if annual else 'continuously from baseline'}; "
            "a period's total was discounted from the end of the period."
        )
    elif any(part.is_total for part in study.parts):
        sentences.append("No discounting was applied to the values in the data.")
    else:
        sentences.append("Costs and effects were not discounted.")
    return sentences


def unstated(study: Study) -> list[str]:
    """What a paper must say, but the plan does not."""
    plan = study.plan
    facts = {
        "the perspective": "analysis.perspective" in plan,
        "the time horizon": plan.horizon,
        "the currency": "analysis.currency" in plan,
        "the price year": "analysis.price_year" in plan,
        "the value set": "effect.value_set" in plan or not plan.has_utilities,
        "the unit of effect": naming.units_of(study).effect,
    }
    return [name for name, known in facts.items() if not known]


def _value_set(study: Study) -> str | None:
    given = study.plan["effect.value_set"]
    if isinstance(given, str) and given in value_sets.NAMES:
        return value_sets.described(given)
    if "effect.eq5d" in study.plan:
        return "a value set that the authors supplied as a table"
    return given if isinstance(given, str) else None


def _visits(study: Study, times: Any) -> str:
    later = [f"{time:g}" for time in times if time]
    text = joined([*later[:-1], naming.duration(study, max(times))])
    return f"baseline{', ' if len(later) > 1 else ' and '}{text}" if 0 in times else text


def _outcome(study: Study, wording: Wording) -> list[str]:
    plan, parts, sentences = study.plan, study.counted(False), []
    if plan.has_utilities:
        source = "EQ-5D answers" if "effect.eq5d" in plan else "utilities"
        sentences.append(
            f"The outcome was quality-adjusted life years (QALYs), from {source} at "
            f"{_visits(study, [0, *study.ends])}."
        )
    else:
        unit = wording.units.effect
        named = parts[0].is_total and parts[0].column in wording.labels
        what = wording.name(parts[0].column) if named or not unit else f"measured in {unit}"
        if parts[0].is_total:
            sentences.append(
                f"The outcome was {what}, and each patient's total came from the data."
            )
        else:
            what = f"measured in {unit}, and " if unit else ""
            ends = _visits(study, [part.end for part in parts])
            sentences.append(f"The outcome was {what}summed over the periods that ended at {ends}.")
    if value_set := _value_set(study):
        sentences.append(f"Health states were valued with {value_set.rstrip('.')}.")
    if plan.has_utilities:
        sentences.append("QALYs were the area under straight lines between visits.")
        if study.death is not None:
            sentences.append(
                "For a patient who died, utility fell in a straight line to zero at death."
            )
    return sentences


def _costs(study: Study, wording: Wording) -> list[str]:
    plan, sentences = study.plan, []
    labels = [naming.category(study, name) for name in plan["costs"]]
    count = "one category" if len(labels) == 1 else f"{len(labels)} categories"
    sentences.append(f"Costs had {count}: {joined(labels)}.")
    for name, label in zip(plan["costs"], labels, strict=True):
        sentences.append(f"For {label}, the cost {_source(study, name, wording)}.")
        if (factor := plan["costs", name, "multiplier"]) != 1:
            sentences.append(f"For {label}, the cost was multiplied by {factor:g}.")
    if study.baselines(True):
        sentences.append("Costs recorded at baseline were not counted in the totals.")
    currency, year = plan["analysis.currency"], plan["analysis.price_year"]
    if currency or year:
        money = f" in {currency}" * bool(currency) + f" at {year} prices" * bool(year)
        sentences.append(f"Costs are{money}.")
    if index := plan["analysis.price_index"]:
        levels = joined([f"{level:g} in {own}" for own, level in index.items()])
        sentences.append(f"Unit costs of other years were adjusted by a price index of {levels}.")
    return sentences


def _source(study: Study, name: str, wording: Wording) -> str:
    parts = [part for part in study.counted(True) if part.category == name]
    if (name, None) in study.prices:
        prices = zip(study.prices[name, None], naming.arm_names(study, wording), strict=True)
        each = [f"{wording.units.amount(numbers.money(price))} in {arm}" for price, arm in prices]
        basis = (
            " (by the arm received, also in this analysis's intention-to-treat results, which "
            "therefore differ from those of an analysis that charges everybody who was assigned)"
        )
        return f"was a fixed price per patient of {joined(each)}" + basis * (
            study.treated != study.arm
        )
    ends = sorted({part.end for part in parts if not part.is_total})
    period = f"period{'s' * (len(ends) > 1)}"
    when = f" in the {period} up to {_visits(study, ends)}" if ends else ""
    if items := [*dict.fromkeys(wording.name(part.item) for part in parts if part.item)]:
        return f"was each patient's use of {joined(items)}{when}, multiplied by unit costs"
    return f"was recorded for each patient{when or ' as a total'}"


def _missing(analysis: Analysis, shown: Presentation) -> list[str]:
    study, plan, wording = analysis.study, analysis.plan, shown.wording
    data, lost = study.data, study.censored_before(plan.horizon or np.inf)
    totals = study.totalled(data)[[study.cost, study.effect]]
    lacking = int((totals.isna().any(axis=1).to_numpy() & ~lost).sum())
    sentences = ["No patient lacked a value that the cost or the effect needed."]
    if lacking:
        sentences = [
            f"In all, {lacking:,} patients ({lacking / len(data):.0%}) lacked a value that the "
            "cost or the effect needed."
        ]
    if plan.is_censored:
        sentences[0] = f"Censoring aside, {sentences[0][0].lower()}{sentences[0][1:]}"
    if analysis.completed:
        sentences += _imputation(study, wording) if plan.route == IMPUTE else _rule(study, wording)
        sentences += _changes(study, wording)
    elif plan.route == REPEATED:
        sentences.append(
            "Every observed visit was modelled, with no imputation. This assumes that values are "
            "missing at random, given the other visits and the covariates."
        )
    if plan.route == REPEATED and len({(p.category, p.item) for p in study.counted(True)}) > 1:
        sentences.append("A visit's cost was taken as missing if any of its parts was.")
    assert shown.means.counts is not None
    trimmed = "trim" in plan["analysis.options"]  # the model's own sentences say who was left out
    if not trimmed and (used := int(shown.means.counts.sum())) < len(data):
        sentences.append(
            f"Only the {used:,} patients with all the values that the model needed were analysed. "
            "This assumes that being complete is unrelated to cost and effect, given the arm and "
            "the covariates."
        )
    if "data.death" in plan and plan.route == COMPLETE_CASE and lacking:
        died = study.died_by(plan.horizon or np.inf)
        whole = totals[died].notna().all(axis=1).sum()
        sentences.append(f"Of the {died.sum():,} patients who died, {whole:,} had both totals.")
    if study.death is not None and lacking:
        sentences.append("Values after a death were zero, and were not counted as missing.")
    return sentences


def _imputation(study: Study, wording: Wording) -> list[str]:
    plan, traits = (
        study.plan,
        [n for n in study.traits() if n not in {p.column for p in study.parts}],
    )
    parts = ["utilities" if plan.has_utilities else "outcomes"]
    parts += [*dict.fromkeys("resource use" if p.item else "costs" for p in study.counted(True))]
    where = "" if all(p.is_total or p.is_baseline for p in study.parts) else " at each visit"
    gaps = [name for name in traits if is_missing(study.data[name]).any()]
    sentences = [
        f"Missing values were assumed to be missing at random, and were imputed "
        f"{plan['analysis.imputations']} times, within arms, by chained equations with predictive "
        "mean matching.",
        f"The imputation model held {joined(parts)}{where}"
        + (f", with {wording.names(traits)}." if traits else "."),
    ]
    sentences += ["It had a random intercept for each cluster."] * ("data.cluster" in plan)
    sentences += [f"Gaps in {wording.names(gaps)} were imputed too."] if gaps else []
    sentences += ["Totals were then calculated in each imputed data set."] * bool(where)
    if study.death is not None and study.has_gaps(True):
        how = "from patients who died in the same period"
        if plan["analysis.death_period"] == "pro-rata":
            how = "with a survivor's value, times the share of the period lived"
        sentences.append(f"A gap in the period of a death was filled {how}.")
    return sentences


def _rule(study: Study, wording: Wording) -> list[str]:
    rule = study.plan["analysis.rule"]
    sentences = [
        f"Missing utilities and costs were imputed {study.plan['analysis.imputations']} times from "
        "a multivariate normal model of all visits, and were then totalled.",
        "Imputed values were not cut to any range, since that would change their mean.",
    ]
    if study.death is not None:
        sentences.append(
            "A gap in the period of a death was filled with a survivor's value, times the share of "
            "the period lived."
        )
    if rule == MAR:
        return [*sentences, "They were assumed to be missing at random."]
    reference = f", with {wording.arm(study.arm, study.arms[0])} as reference" * (rule != CARRY)
    return [
        *sentences,
        f"Utilities after a patient's last observed one followed the {rule} rule{reference}.",
        "Other gaps were assumed to be missing at random.",
    ]


def imputed_values(study: Study, side: str) -> str:
    """What a change to imputed values applies to."""
    if side == "effect":
        return "utilities" if study.plan.has_utilities else "outcomes"
    return "costs" if not any(part.item for part in study.parts) else "resource use and costs"


def _changes(study: Study, wording: Wording) -> list[str]:
    sentences, column = [], study.data[study.arm]
    for kind, verb in (("scale", "multiplied"), ("shift", "shifted")):
        for side, given in study.plan["analysis", kind].items():
            money, each = (side, kind) == ("cost", "shift"), []
            for arm, amount in given.items() if hasattr(given, "items") else [(None, given)]:
                name = (
                    "every arm" if arm is None else wording.arm(study.arm, arm_label(arm, column))
                )
                size = wording.units.amount(numbers.money(amount)) if money else f"{amount:g}"
                each.append(f"{size} in {name}")
            limit = ", up to a limit of 1" * bool(ceilings(study, side, kind, given))
            if money:
                limit = ", at each visit" + " and in each category" * (study.plan.route == IMPUTE)
            sentences.append(
                f"As a departure from missing at random, imputed {imputed_values(study, side)} "
                f"after baseline were {verb} by {joined(each)}{limit}."
            )
    return sentences


def reversals(base: Study, study: Study, wording: Wording) -> list[str]:
    """What a scenario changes that none of its own sentences would show."""
    plan, sentences = study.plan, []
    for key, text in _REMOVED.items():
        if key in base.plan and key not in plan and text not in sentences:
            sentences.append(text)
    for name in (name for name in plan["costs"] if name in base.plan["costs"]):
        if plan["costs", name, "multiplier"] == 1 != base.plan["costs", name, "multiplier"]:
            sentences.append(f"For {naming.category(study, name)}, the cost was not multiplied.")
    for (name, item), prices in study.prices.items():
        by_arm = dict(zip(study.arms, prices.tolist(), strict=True))
        before = dict(zip(base.arms, base.prices.get((name, item), prices), strict=False))
        if item is not None and by_arm != before:
            amounts = [wording.units.amount(f"{x:,.2f}") for x in prices]
            each = map("{} in {}".format, amounts, naming.arm_names(study, wording))
            stated = amounts[0] if len({*amounts}) == 1 else joined([*each])
            sentences.append(f"The unit cost of {wording.name(item)} was {stated}.")
    return sentences


def _design(study: Study, wording: Wording) -> list[str]:
    plan = study.plan
    sentences = ["Patients were taken to be independent."] * ("data.cluster" not in plan)
    if limit := plan["analysis.options"].get("trim"):
        sentences.append(
            f"Patients with less than a {100 * limit:g}% chance of some arm were left out."
        )
    if names := plan.listed("censoring.covariates"):
        sentences.append(f"The model of censoring held {wording.names(names)}.")
    if "data.weights" in plan:
        sentences.append(f"Patients were weighted by {wording.name(plan['data.weights'])}.")
    return sentences


def _further(analysis: Analysis, wording: Wording) -> list[str]:
    study, plan, sentences = analysis.study, analysis.plan, []
    if analysis.subgroups is not None:
        factors = plan.listed("analysis.subgroups")
        how = {
            COMPLIER: "each level was analysed alone",
            WEIGHTED: "every model, that of the arms too, was fitted again with its interactions",
        }.get(
            plan.model,
            "the model was fitted again with its interaction with the arm in both equations",
        )
        sentences.append(
            f"Subgroups were defined by {wording.names(factors)}. For each factor, {how}."
        )
        if len(factors) > 1:
            sentences.append("The tests of interaction were also adjusted by Holm's method.")
    if analysis.tipping is not None:
        arms = joined([wording.arm(study.arm, arm) for arm in tipping_arms(study)])
        sentences.append(
            f"A tipping-point analysis changed the imputed "
            f"{imputed_values(study, plan['tipping_point.outcome'])} in {arms}, to find the "
            "departure from missing at random at which net benefit would be zero."
        )
    return sentences


def intracluster(table: pd.DataFrame, wording: Wording) -> str:
    """The intracluster correlations of the totals."""
    cost, effect = (f"{x:z.3f}" if np.isfinite(x) else "not estimable" for x in table["icc"])
    return (
        f"The intracluster correlation within arms, by analysis of variance, was {cost} for cost "
        f"and {effect} for {wording.units.effect or 'effect'}."
    )
