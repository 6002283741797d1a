"""The methods of a report, in sentences that can go into a paper."""

import re

from cearegress.decision.arm_means import ArmMeans
from cearegress.report import numbers
from cearegress.report.description import Description
from cearegress.report.sections import METHOD_NAMES, SMALL_SAMPLE_NOTE, source_of_probabilities
from cearegress.report.wording import Wording

_INTERVALS = {
    "wald": "Wald's method",
    "delta": "the delta method",
    "fieller": "Fieller's method",
    "exact": "the distribution of a ratio of normal variables",
    "anderson-rubin": "inverting Anderson and Rubin's test",
    "profile": "profile likelihood",
    "credible": "the quantiles of the posterior draws",
    "percentile": "the bootstrap's percentiles",
    "bca": "the bias-corrected and accelerated bootstrap",
    "bootstrap-t": "the studentised bootstrap",
    "bootstrap-fieller": "Fieller's method with bootstrap critical values",
    "small-sample": "a small-sample method",
}
assert _INTERVALS.keys() == METHOD_NAMES.keys()


def is_technical(step: str) -> bool:
    """Whether a step states a formula, and so belongs in the appendix."""
    return bool(re.match(r"The \w+ formula was ", step))


def patients_paragraph(description: Description, means: ArmMeans, wording: Wording) -> str:
    """Who was analysed, and all that was done to the rows and values."""
    sentences = [step for step in description.steps if not is_technical(step)]
    if means.counts is not None:
        lost, used = sum(description.dropped) + description.unassigned, int(means.counts.sum())
        missing = f"{lost:,} more were" if lost else "none was"
        sentences.insert(
            0,
            f"In all, {used:,} patients were analysed, and {missing} left out for missing values.",
        )
    sentences += [*description.imputation, *description.cautions]
    return " ".join(map(wording.in_sentence, sentences))


def model_paragraph(description: Description, means: ArmMeans, wording: Wording) -> str:
    """The model, its adjustment, and any clusters or pooling."""
    title = re.sub(r" \(\w+\)$", "", description.model)
    plain = f"The analysis was of this kind: {title}." if " " in title else ""
    sentences, facts = [description.method or plain], description.facts
    if description.estimator:
        sentences.append(wording.in_sentence(description.estimator))
    elif description.covariates:
        sentences.append(_adjustment(description, wording))
    elif means.counts is not None:
        sentences.append("No covariates were used.")
    if description.modifiers and not description.estimand:
        sentences.append(
            f"The treatment effect could vary with {wording.names(description.modifiers)}."
        )
    if "Clusters" in facts:
        sentences.append(
            f"Standard errors allowed for the {facts['Clusters'].split(', ')[0]} clusters, with a "
            "correction for their number."
        )
    if description.pooled:
        how = (
            "their posterior draws mixed"
            if means.posterior
            else "the results combined by Rubin's rules"
        )
        count = facts["Imputations"].partition(";")[0]
        sentences.append(f"Each of the {count} imputed data sets was analysed, and {how}.")
    if len(means.arms) > 1:
        better = "Less of the outcome" if wording.units.avoided else "More effect"
        sentences.append(f"Increments are against {means.arms[0]}. {better} is better.")
    return " ".join(filter(None, sentences))


def _adjustment(description: Description, wording: Wording) -> str:
    own, how = description.covariates_of, "by predicting every patient under each arm and averaging"
    if description.estimand:
        return f"The covariates were {wording.names(description.covariates)}."
    if not own or own["cost"] == own["effect"]:
        return f"Means were adjusted for {wording.names(description.covariates)}, {how}."
    cost, effect = (
        f"adjusted for {wording.names(x)}" if x else "not adjusted" for x in own.values()
    )
    return f"Mean costs were {cost}, and mean effects were {effect}. Adjustment was {how}."


def uncertainty_paragraph(
    description: Description, means: ArmMeans, methods: tuple[str, str], alpha: float
) -> str:
    """How the intervals and probabilities were found."""
    linear, ratio = (_INTERVALS[method] for method in methods)
    kind = f"{numbers.level(alpha)} {'credible' if means.posterior else 'confidence'}"
    sentences = [f"The {kind} intervals come from {linear}."]
    sentences += [SMALL_SAMPLE_NOTE] * bool(means.corrections)
    if means.first_stage and means.corrections:
        sentences.append("Those of the increments and net benefit are Anderson-Rubin sets.")
    if ratio != linear:
        sentences.append(f"The ratio's set comes from {ratio}.")
    elif len(means.arms) > 1 and methods[1] not in ("wald", "delta"):
        sentences.append(
            "The ICER's set holds every threshold at which the interval for net benefit holds zero."
        )
    if bootstrap := description.facts.get("Bootstrap"):
        sentences.append(f"The bootstrap had {bootstrap.rpartition(', seed')[0]}.")
    if len(means.arms) > 1:
        sentences.append(
            "Net benefit is the threshold times the incremental effect, less the incremental cost. "
            f"Probabilities of being cost-effective come from {source_of_probabilities(means)}."
        )
    return " ".join(sentences)
