"""The tables of a summary."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.decision import comparisons
from cearegress.decision.acceptability import ceac_table
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.frontier import frontier_table
from cearegress.inference.combinations import Scalar, standardised
from cearegress.inference.freedom import degrees
from cearegress.inference.intervals import ANDERSON_RUBIN, SMALL_SAMPLE, interval, pvalue
from cearegress.report import numbers
from cearegress.report.description import Coefficients, Description
from cearegress.report.text_table import Table

METHOD_NAMES = {
    "wald": "Wald",
    "delta": "delta method",
    "fieller": "Fieller",
    "exact": "ratio of normals",
    "small-sample": "small-sample",
    "anderson-rubin": "Anderson-Rubin",
    "profile": "profile likelihood",
    "credible": "credible",
    "percentile": "bootstrap percentile",
    "bca": "bootstrap BCa",
    "bootstrap-t": "bootstrap-t",
    "bootstrap-fieller": "bootstrap Fieller",
}
SMALL_SAMPLE_NOTE = (
    "Small-sample intervals use Student's t, with degrees of freedom that allow for the design "
    "(Bell and McCaffrey 2002), and are widened on the side towards which the estimate is skewed."
)
ITT_NOTE = (
    "Both increments are those by intention to treat, divided by the share of compliers. So the "
    "ICER, its set and the probability of being cost-effective are the intention-to-treat ones."
)


def _rows(frame: pd.DataFrame) -> Iterable[Any]:
    return frame.itertuples()


def versus(means: ArmMeans, arm: Hashable) -> str:
    """The name of a comparison."""
    return f"{arm} vs {means.arms[0]}"


def unit_of(means: ArmMeans) -> str:
    """Whom a mean is of."""
    return "complier" if means.first_stage else "patient"


def control_name(means: ArmMeans) -> str:
    """The control's label, marked as such unless it says so itself."""
    name = str(means.arms[0])
    return name if "control" in name.casefold() else f"{name} (control)"


def source_of_probabilities(means: ArmMeans) -> str:
    """What the overall probabilities and EVPI are computed from."""
    if means.draws_suffice(0):
        return "the posterior draws" if means.posterior else "the bootstrap replicates"
    if means.corrections:
        return "the small-sample method"
    if means.df == np.inf:
        return "the normal approximation"
    corrected = ", since the replicates lack its corrections" * (means.draws is not None)
    return f"Student's t{corrected}"


def as_posterior(table: Table) -> Table:
    """The table with posterior names for its columns, and without p-values."""
    if not table.header:
        return table
    kept = [i for i, name in enumerate(table.header) if name != "p"]
    names = {"SE": "SD", "Coef.": "Mean", "Estimate": "Mean"}
    header = [
        names.get(name, name).replace("% CI", "% CrI").replace("confidence", "credible")
        for name in table.header
    ]
    rows = tuple(tuple(row[i] for i in kept) for row in table.rows)
    return Table(table.title, tuple(header[i] for i in kept), rows, table.labels)


def overview(description: Description) -> Table:
    """The model and its settings."""
    rows = (("Model", description.model), *description.facts.items())
    return Table("Cost-effectiveness analysis", (), rows, labels=2)


def patients(description: Description, means: ArmMeans) -> Table:
    """Patients analysed and rows dropped, by arm."""
    counts = comparisons.require_levels(means)[0].tolist()
    names = [str(arm) for arm in means.arms]
    lines = list(zip(names, counts, description.dropped, strict=True))
    if description.treatment is not None:
        lines[0] = (control_name(means), *lines[0][1:])
        if description.unassigned:
            lines.append(("(arm missing)", 0, description.unassigned))
        lines.append(("Total", sum(counts), sum(line[2] for line in lines)))
    rows = tuple((name, f"{used:,}", f"{lost:,}") for name, used, lost in lines)
    return Table("Patients", ("Arm", "Analysed", "Dropped (missing values)"), rows)


def equations(
    coefficients: Coefficients,
    means: ArmMeans,
    alpha: float,
    limits: Callable[[numbers.Format, float, float], str] = numbers.limits,
) -> list[Table]:
    """One table of coefficients for each block."""
    se = np.sqrt(np.diag(coefficients.covariance))
    letter = "z" if coefficients.df == np.inf else "t"
    header = ("Term", "Coef.", "SE", letter, "p", f"{numbers.level(alpha)} CI")
    result = []
    for title, terms in coefficients.blocks.items():
        rows = []
        for term, position in terms.items():
            df = degrees(coefficients.df, np.eye(1, len(se), position)[0])
            item = Scalar(coefficients.values[position], se[position], df)
            number = numbers.to_precision_of([item.se])
            if item.se == 0:
                rows.append((term, number(item.value), "at limit", "", "", ""))
                continue
            rows.append(
                (
                    term,
                    number(item.value),
                    number(item.se),
                    f"{float(standardised(item.value, item.se)):z.2f}",
                    numbers.probability(pvalue(item, "wald")),
                    limits(number, *interval(item, "wald", alpha)),
                )
            )
        shown = 3 if means.posterior else len(header)
        result.append(Table(title, header[:shown], tuple(row[:shown] for row in rows)))
    return result


def arm_means(description: Description, means: ArmMeans, alpha: float) -> Table:
    """Each arm's means, with the plain averages beside them where those differ."""
    frame = comparisons.means_table(means, "wald", alpha)
    cost, effect = (numbers.to_precision_of(frame[name]) for name in ("cost_se", "effect_se"))
    header: tuple[str, ...] = ("Arm", "Cost", "SE", "Effect", "SE")
    rows: list[tuple[str, ...]] = [
        (
            str(row.Index),
            cost(row.cost),
            cost(row.cost_se),
            effect(row.effect),
            effect(row.effect_se),
        )
        for row in _rows(frame)
    ]
    raw = description.unadjusted
    if raw is not None and not np.allclose(raw.values, means.values, rtol=1e-9, atol=0):
        header += ("Raw cost", "Raw effect")
        rows = [(*row, cost(c), effect(e)) for row, (c, e) in zip(rows, raw.values[0], strict=True)]
    return Table(f"Mean cost and effect per {unit_of(means)}", header, tuple(rows))


def increments(means: ArmMeans, method: str, alpha: float) -> Table:
    """The differences from the control."""
    frame = comparisons.increments_table(means, method, alpha)
    rows = []
    for arm, row in zip(means.arms[1:], frame.to_dict("records"), strict=True):
        for outcome in ("cost", "effect"):
            number = numbers.to_precision_of(frame[f"{outcome}_se"])
            rows.append(
                (
                    f"{arm} minus {means.arms[0]}",
                    outcome,
                    number(row[outcome]),
                    number(row[f"{outcome}_se"]),
                    numbers.limits(number, row[f"{outcome}_lower"], row[f"{outcome}_upper"]),
                    numbers.probability(row[f"{outcome}_pvalue"]),
                )
            )
    header = ("Difference", "Outcome", "Estimate", "SE", f"{numbers.level(alpha)} CI", "p")
    return Table(f"Increments ({METHOD_NAMES[method]} intervals)", header, tuple(rows), labels=2)


def icer_text(estimate: float, quadrant: str) -> str:
    """An ICER, or the word that replaces a ratio which would mislead."""
    return numbers.significant(estimate) if "-" in quadrant else quadrant


_COMPASS = {"dominant": "south-east", "dominated": "north-west", "no difference": "origin"}


def icers(
    description: Description, means: ArmMeans, frame: pd.DataFrame, method: str, alpha: float
) -> Table:
    """The ICERs in ``frame``, each followed by its unadjusted twin."""
    frames = {"": frame}
    if description.unadjusted is not None and description.covariates:
        raw = comparisons.icer_table(description.unadjusted, "fieller", alpha)
        frames = {"adjusted": frame, f"unadjusted{' (Fieller)' * (method != 'fieller')}": raw}
    rows = []
    for position, arm in enumerate(means.arms[1:]):
        for kind, source in frames.items():
            row = source.iloc[position]
            rows.append(
                (
                    versus(means, arm) + (f", {kind}" if kind else ""),
                    icer_text(row["estimate"], row["quadrant"]),
                    row["confidence_set"].describe(numbers.significant),
                    _COMPASS.get(row["quadrant"], row["quadrant"]),
                )
            )
    header = ("Comparison", "ICER", f"{numbers.level(alpha)} confidence set", "Quadrant")
    name = METHOD_NAMES["fieller" if method == ANDERSON_RUBIN else method]
    title = f"Incremental cost-effectiveness ratio ({name})"
    return Table(title, header, tuple(rows))


def ratio_of_means(means: ArmMeans, method: str, alpha: float) -> Table:
    """Cost per unit of effect, for a single group."""
    rows = tuple(
        (
            str(row.Index),
            numbers.significant(row.estimate),
            row.confidence_set.describe(numbers.significant),
        )
        for row in _rows(comparisons.rce_table(means, method, alpha, contrast=False))
    )
    header = ("Group", "Ratio", f"{numbers.level(alpha)} confidence set")
    return Table(f"Mean cost per unit of mean effect ({METHOD_NAMES[method]})", header, rows)


def net_benefit(means: ArmMeans, wtp: Array, method: str, alpha: float) -> Table:
    """Incremental net benefit, and the probability that it is positive."""
    frame = comparisons.inb_table(means, wtp, method, alpha, wtp_level=True)
    number = numbers.to_precision_of(frame["se"])
    rows = tuple(
        (
            versus(means, row.Index[0]),
            numbers.money(row.Index[1]),
            number(row.estimate),
            number(row.se),
            numbers.limits(number, row.lower, row.upper),
            numbers.probability(row.pvalue),
            numbers.probability(row.probability),
        )
        for row in _rows(frame)
    )
    header = ("Comparison", "WTP", "INB", "SE", f"{numbers.level(alpha)} CI", "p", "P(CE)")
    return Table(f"Incremental net benefit ({METHOD_NAMES[method]} intervals)", header, rows)


def intention_to_treat(
    means: ArmMeans,
    wtp: Array | None,
    alpha: float,
    limits: Callable[[numbers.Format, float, float], str] = numbers.limits,
) -> Table:
    """The effects of being assigned, which stand beside the compliers'."""
    assert means.first_stage is not None
    pair, method = means.increment(1, 0), SMALL_SAMPLE if means.corrections else "wald"
    share = replace(means.first_stage.within(0).scalar(0, 0, 1), df=pair.fewest_df)
    items = {
        "Share treated": share,
        "Cost": pair.scalar(1, 0).tested,
        "Effect": pair.scalar(0, 1).tested,
    }
    for value in [] if wtp is None else wtp.tolist():
        items[f"Net benefit at {numbers.money(value)}"] = pair.scalar(-1, value).tested
    rows = []
    for name, item in items.items():
        number = numbers.to_precision_of([max(item.se, 1e-3 * (item is share))], 2)
        span = limits(number, *interval(item, method, alpha))
        rows.append((name, number(item.value), number(item.se), span))
    header = ("Difference", "Estimate", "SE", f"{numbers.level(alpha)} CI")
    title = f"Intention to treat: the arms as assigned ({METHOD_NAMES[method]} intervals)"
    return Table(title, header, tuple(rows))


def all_arms(means: ArmMeans, wtp: Array | None) -> Table:
    """The frontier, and each arm's probability of being the best."""
    values = [] if wtp is None else wtp.tolist()
    best = np.empty((0, len(means.arms))) if wtp is None else ceac_table(means, wtp).to_numpy()
    rows = tuple(
        (
            str(row.Index),
            row.status,
            "" if row.comparator is None else str(row.comparator),
            "" if row.comparator is None else numbers.significant(row.icer),
            *map(numbers.probability, best[:, means.arms.index(row.Index)]),
        )
        for row in _rows(frontier_table(means))
    )
    chances = (f"P(best) at {numbers.money(value)}" for value in values)
    header = ("Arm", "Status", "Compared with", "ICER", *chances)
    return Table("All arms, from cheapest to dearest", header, rows, labels=3)
