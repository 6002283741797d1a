"""Which assumption fills each endpoint's values after a patient's last visit."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cearegress._arguments import check_choice, listing
from cearegress.data.formula import OUTCOMES
from cearegress.exceptions import CEAError
from cearegress.models.repeated.records import RepeatedOptions

MAR, JUMP, INCREMENTS, COPY, CARRY = RULES = (
    "missing-at-random",
    "jump-to-reference",
    "copy-increments",
    "copy-reference",
    "last-mean-carried-forward",
)
_SHORT = dict(zip(("mar", "j2r", "cir", "cr", "lmcf"), RULES, strict=True))


@dataclass(frozen=True)
class Rules:
    """The rule for the costs and for the utilities, and the position of any reference arm."""

    by_side: tuple[str, ...]
    reference: int | None

    @property
    def at_random(self) -> bool:
        return set(self.by_side) == {MAR}

    def sentences(self, arms: tuple[Hashable, ...]) -> list[str]:
        """For the summary and the methods paragraph."""
        if self.at_random:
            return ["They were taken as missing at random."]
        cost, effect = (rule.replace("-", " ") for rule in self.by_side)
        reference = (
            "" if self.reference is None else f", with {arms[self.reference]} as the reference"
        )
        return [
            f"After a patient's last observed value, the assumption for utilities was {effect}, "
            f"and for costs {cost}{reference}. Earlier gaps were taken as missing at random.",
            "Rubin's variance is then information-anchored: it stays near that under missing at "
            "random although the estimate varies less, so intervals cover more often than stated.",
        ]


def read_rules(
    rule: Any, reference: Any, arms: tuple[Hashable, ...], options: RepeatedOptions
) -> Rules:
    """Check ``rule`` and ``reference`` against each other and the visits."""
    given = dict(rule) if isinstance(rule, Mapping) else {"effect": rule}
    if not given.keys() <= set(OUTCOMES):
        raise CEAError(
            "rule must be one rule, for the utilities, or a dict with 'cost' and 'effect'."
        )
    names = (given.get(key, MAR) for key in OUTCOMES)
    rules = tuple(
        check_choice(
            "rule", _SHORT.get(name.lower(), name) if isinstance(name, str) else name, RULES
        )
        for name in names
    )
    borrows = bool({JUMP, INCREMENTS, COPY} & set(rules))
    if borrows and CARRY in rules:
        raise CEAError(
            f"{CARRY!r} keeps a patient's own arm's covariance, and the other rule takes the "
            "reference arm's, so they cannot be combined. Change one of them."
        )
    if borrows and reference is None:
        raise CEAError(f"Name the reference arm with reference=, one of {listing(arms)}.")
    if reference is not None and (not isinstance(reference, Hashable) or reference not in arms):
        raise CEAError(f"reference={reference!r} is not an arm. The arms are {listing(arms)}.")
    periods = np.diff(options.endpoints[1].times)
    if rules[0] in (INCREMENTS, CARRY) and not np.allclose(periods, periods[0]):
        raise CEAError(
            f"{rules[0]!r} carries a period's cost forward, but the periods differ in length. Use "
            f"{JUMP!r}, {COPY!r} or {MAR!r} for the costs."
        )
    return Rules(rules, arms.index(reference) if borrows else None)
