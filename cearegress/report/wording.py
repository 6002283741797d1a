"""The user's names and units, and the steady formats in which a report gives its numbers."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from cearegress.decision.arm_means import ArmMeans
from cearegress.exceptions import CEAError
from cearegress.inference.confidence_set import WHOLE_LINE, ConfidenceSet
from cearegress.report import numbers
from cearegress.report.numbers import Format
from cearegress.report.plots.style import Units


def joined(words: Sequence[Any], conjunction: str = "and") -> str:
    """A list in a sentence."""
    *others, last = map(str, words)
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def capital(text: str) -> str:
    """Text that starts a sentence or a row. A word with capitals of its own, such as pH, stays."""
    return text[:1].upper() + text[1:] if text.split(" ")[0].islower() else text


def span(number: Format, lower: float, upper: float) -> str:
    """An interval."""
    if (lower, upper) == (-math.inf, math.inf):
        return "no finite limits"
    return "not estimable" if math.isnan(lower) else f"{number(lower)} to {number(upper)}"


def with_span(number: Format, value: float, lower: float, upper: float) -> str:
    """An estimate, and its interval if it has one."""
    return number(value) + ("" if math.isnan(lower) else f" ({span(number, lower, upper)})")


def ratio(value: float) -> str:
    """An ICER, or a limit of one."""
    return f"{value:z.2f}" if 1 <= abs(value) < 99.995 else numbers.significant(value, 3)


def set_in_words(found: ConfidenceSet, number: Format = ratio) -> str:
    """A ratio's confidence set, which need not be an interval."""
    if found == WHOLE_LINE:
        return "any value"
    pieces = [
        f"{number(upper)} or less"
        if lower == -math.inf
        else f"{number(lower)} or more"
        if upper == math.inf
        else span(number, lower, upper)
        for lower, upper in found.intervals
    ]
    return ", or ".join(pieces) or "empty"


def percent(share: float) -> str:
    """A probability in a sentence, never rounded to certainty."""
    if math.isnan(share):
        return "not estimable"
    return "under 1%" if share < 0.005 else "over 99%" if share >= 0.995 else f"{share:.0%}"


def check_labels(labels: Any) -> dict[Hashable, str]:
    """A user's labels for columns."""
    if not isinstance(labels, Mapping | None):
        raise CEAError(
            f"labels must be a dict such as {{'u0': 'baseline utility'}}, not {labels!r}."
        )
    return {name: str(text) for name, text in (labels or {}).items()}


@dataclass(frozen=True)
class Wording:
    """What a reader should call each column and each of its values.

    ``levels`` is by column, and then by the text of a value. Intervals are ``bracketed`` to stand
    beside a summary's, which also has a further digit.
    """

    units: Units = field(default_factory=Units)
    labels: Mapping[Any, str] = field(default_factory=dict)
    levels: Mapping[Any, Mapping[str, str]] = field(default_factory=dict)
    money: Format = numbers.significant
    effect: Format = numbers.significant
    bracketed: bool = False

    def steadied(self, means: ArmMeans) -> "Wording":
        """The wording with decimals that show two digits of the increments' standard errors."""
        pairs = [means.increment(arm, 0) for arm in range(1, len(means.arms))] or [means.mean(0, 0)]
        money, effect = (
            numbers.to_precision_of([pair.scalar(*side).se for pair in pairs], 2 + self.bracketed)
            for side in ((1, 0), (0, 1))
        )
        if not self.bracketed and len(money(1.0)) == len("1.0"):  # money has pence, or none
            money = "{:z,.2f}".format
        return replace(self, money=money, effect=effect)

    def amount(self, value: float) -> str:
        """Money in a sentence."""
        return self.units.amount(self.money(value))

    def name(self, column: Hashable) -> str:
        return self.labels.get(column, str(column))

    def names(self, columns: Sequence[Hashable]) -> str:
        return joined([self.name(column) for column in columns])

    def level(self, column: Hashable, value: Any) -> str:
        return self.levels.get(column, {}).get(str(value), str(value))

    def arm(self, treatment: Hashable | None, value: Any) -> str:
        """An arm's name. A bare code, as in "1 minus 0", would say nothing."""
        text = self.level(treatment, value)
        coded = treatment is not None and not isinstance(value, str) and text == str(value)
        return f"{self.name(treatment)} {text}" if coded else text

    def relabelled(self, means: ArmMeans, treatment: Hashable | None) -> ArmMeans:
        """The means, with the reader's names for their arms and subgroups."""
        groups = [tuple(map(self.level, means.by, group)) for group in means.groups]
        arms = tuple(self.arm(treatment, arm) for arm in means.arms)
        return replace(means, arms=arms, by=tuple(map(self.name, means.by)), groups=tuple(groups))

    def in_sentence(self, text: str) -> str:
        """A sentence with labels for its column names, apart from those that could be words."""
        labels = {
            str(k): v for k, v in self.labels.items() if not re.fullmatch("[A-Z]?[a-z]*", str(k))
        }
        return re.sub(r"\w(?:[\w.]*\w)?", lambda word: labels.get(word[0], word[0]), text)
