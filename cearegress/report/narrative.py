"""Assemble a summary: its tables, and notes in plain words."""

from dataclasses import replace

import pandas as pd

from cearegress._arrays import Array
from cearegress.decision import comparisons
from cearegress.decision.arm_means import ArmMeans
from cearegress.inference.confidence_set import WHOLE_LINE
from cearegress.report import numbers, sections
from cearegress.report.description import Description
from cearegress.report.summary import CESummary

_MORE_IS_BETTER = (
    "More effect is taken as better. If less is better, as with events or symptoms, negate the "
    "outcome in the formula, as in I(-events)."
)

_QUADRANT_NOTES = {
    "dominant": "It is dominant, so its ICER, which is not positive, is not shown.",
    "dominated": "It is dominated, so its ICER, which is not positive, is not shown.",
    "south-west": (
        "In this south-west quadrant the ICER is the saving per unit of effect given up, "
        "so a higher ratio is better."
    ),
}


def named(description: Description, means: ArmMeans) -> ArmMeans:
    """The means with arm labels that a reader can follow: "1 minus 0" says nothing."""
    if description.treatment is None or any(isinstance(arm, str) for arm in means.arms):
        return means
    return replace(means, arms=tuple(f"{description.treatment}={arm}" for arm in means.arms))


def summarise(
    description: Description,
    means: ArmMeans,
    wtp: Array | None,
    *,
    linear_method: str,
    ratio_method: str,
    alpha: float,
) -> CESummary:
    """The summary of one analysis."""
    means = named(description, means)
    parts = [sections.overview(description)]
    notes = []
    if means.counts is not None:
        parts.append(sections.patients(description, means))
    if description.coefficients is not None:
        parts += sections.equations(description.coefficients, means, alpha)
    parts += description.tables
    if means.counts is not None:
        parts.append(sections.arm_means(description, means, alpha))
    if not description.joint:
        parts += [sections.increments(means, linear_method, alpha)] if len(means.arms) > 1 else []
        notes.append(
            "Without a covariance between cost and effect, there is no ratio or net benefit."
        )
    elif len(means.arms) == 1:
        parts.append(sections.ratio_of_means(means, ratio_method, alpha))
        notes.append(
            "There is one group, so no increments or net benefit. Pass treatment= for those."
        )
    else:
        icers = comparisons.icer_table(means, ratio_method, alpha)
        parts.append(sections.increments(means, linear_method, alpha))
        parts.append(sections.icers(description, means, icers, ratio_method, alpha))
        notes += _comparison_notes(means, icers, alpha)
        if wtp is not None:
            parts.append(sections.net_benefit(means, wtp, linear_method, alpha))
        if means.first_stage:
            parts.append(sections.intention_to_treat(means, wtp, alpha))
            notes.append(sections.ITT_NOTE)
        if len(means.arms) > 2:
            parts.append(sections.all_arms(means, wtp))
        notes += [_net_benefit_note(means, wtp), _MORE_IS_BETTER]
    if means.posterior:
        parts = [sections.as_posterior(part) for part in parts]
        notes.append(
            "Estimates are posterior means, with their standard deviations (SD) and equal-tailed "
            "credible intervals (CrI). The ICER is the ratio of the posterior mean increments."
        )
    notes += [*_method_notes(description, means), *description.notes, *description.cautions]
    return CESummary(parts, [*notes, *filter(None, [means.unknown_note])])


def _comparison_notes(means: ArmMeans, icers: pd.DataFrame, alpha: float) -> list[str]:
    notes, unclear = [], []
    tests = comparisons.no_effect_table(means)["pvalue"].to_numpy()
    for position, arm in enumerate(means.arms[1:]):
        pair = means.increment(position + 1, 0)
        cost, effect = pair.scalar(1, 0), pair.scalar(0, 1)
        money, health = (numbers.to_precision_of([x.se])(abs(x.value)) for x in (cost, effect))
        sentences = [
            f"Compared with {means.arms[0]}, {arm} costs {money} "
            f"{'less' if cost.value < 0 else 'more'} per {sections.unit_of(means)} and "
            f"{'loses' if effect.value < 0 else 'gains'} {health} units of effect."
        ]
        row = icers.iloc[position]
        sentences.append(_QUADRANT_NOTES.get(row["quadrant"], ""))
        if row["confidence_set"] == WHOLE_LINE:
            sentences.append("The data rule out no value of the ICER.")
        elif pair.has_variance and not row["confidence_set"].is_bounded:
            sentences.append("The set for the ICER is unbounded; it is not an interval.")
        notes.append(" ".join(filter(None, sentences)))
        if tests[position] >= alpha and not means.posterior:
            unclear.append(f"{arm} (p = {tests[position]:.3f})")
    if unclear:
        notes.append(
            f"The test of no difference in effect does not reject for {', '.join(unclear)}, so "
            "the ICER is unstable and a finite interval for it can mislead. Cost minimisation "
            "would compare the costs alone, but this does not show that the effects are equal. "
            "Net benefit stays valid."
        )
    return notes


def _net_benefit_note(means: ArmMeans, wtp: Array | None) -> str:
    if wtp is None:
        return "Pass wtp=, the willingness to pay, for net benefit and its probability."
    source = sections.source_of_probabilities(means)
    return (
        "INB is the willingness to pay (WTP) times the extra effect, less the extra cost. P(CE), "
        f"the probability cost-effective, is that of a positive INB, from {source}."
    )


def _method_notes(description: Description, means: ArmMeans) -> list[str]:
    notes = []
    if description.estimator:
        notes.append(description.estimator)
    elif description.estimand:
        notes.append(description.method)
    elif description.covariates:
        note = (
            f"Means are adjusted for {', '.join(description.covariates)}: predicted for every "
            f"patient{' under each arm' * (len(means.arms) > 1)}, then averaged."
        )
        if description.unadjusted is not None and len(means.arms) > 1:
            note += (
                " The unadjusted (average-effect) ratio, with Fieller's set, uses the raw means, "
                "and so mixes the treatment's effect with differences between the arms' patients."
            )
        notes.append(note)
    return notes + [sections.SMALL_SAMPLE_NOTE] * bool(means.corrections)
