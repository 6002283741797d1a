"""The methods paragraph of a report, made from the fit."""

from cearegress._version import __version__
from cearegress.decision.arm_means import ArmMeans
from cearegress.report import numbers
from cearegress.report.description import Description
from cearegress.report.sections import METHOD_NAMES, SMALL_SAMPLE_NOTE, source_of_probabilities


def methods_paragraph(
    description: Description, means: ArmMeans, linear_method: str, ratio_method: str, alpha: float
) -> str:
    """What was done, in sentences that can go into a paper."""
    facts = {
        key: text for key, text in description.facts.items() if key not in description.statistics
    }
    sentences = [f"Model: {description.model}."]
    if formulas := description.formulas:
        sentences.append(f"The formulas were {formulas['cost']} and {formulas['effect']}.")
    sentences += description.steps
    if description.estimator:
        sentences.append(description.estimator)
    elif description.covariates:
        sentences.append(
            f"Means were adjusted for {', '.join(description.covariates)}, by predicting every "
            "patient under each arm and averaging."
        )
    elif means.counts is not None:
        sentences.append("No covariates were used.")
    if means.counts is not None:
        lost, used = sum(description.dropped) + description.unassigned, int(means.counts.sum())
        missing = (
            f"{lost:,} more were left out for missing values"
            if lost
            else "none was left out for missing values"
        )
        sentences.append(f"{used:,} patients were analysed, and {missing}.")
    sentences += [*description.imputation, *description.cautions]
    if len(means.arms) > 1:
        sentences.append(f"Increments are against {means.arms[0]}, and more effect is better.")
    sentences += [f"{key}: {text}." for key, text in facts.items()]
    kind = "credible" if means.posterior else "confidence"
    used_methods = (
        f"Increments and net benefit have {METHOD_NAMES[linear_method]} intervals, and "
        * (len(means.arms) > 1)
    )
    sentences.append(
        f"{used_methods}{'the' if used_methods else 'The'} ratio has a "
        f"{METHOD_NAMES[ratio_method]} set, at the {numbers.level(alpha)} {kind} level."
    )
    sentences += [SMALL_SAMPLE_NOTE] * bool(means.corrections)
    if means.draws is not None and len(means.arms) > 1:
        sentences.append(f"Probabilities and EVPI come from {source_of_probabilities(means)}.")
    return " ".join([*sentences, f"The analysis used cearegress {__version__}."])
