"""Choose among treatments by the expected utility of a new patient's cost and effect."""

import inspect
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice, check_wtp, strict_keywords
from cearegress._arrays import Array
from cearegress.data.columns import read_numbers
from cearegress.decision.labels import make_index
from cearegress.exceptions import CEAError, DataError
from cearegress.io.lookup import get_column

Utility: TypeAlias = str | Callable[..., Any]

_TIED = 1e-12
_BISECTIONS = 30


@dataclass(frozen=True)
class Rewards:
    """Each arm's possible (cost, effect) pairs and their probabilities.

    If ``paired``, row i of every arm is the same patient under the same parameters. Otherwise
    the arms are independent.
    """

    outcomes: Sequence[Array]
    probabilities: Sequence[Array]
    paired: bool = False

    @property
    def means(self) -> Array:
        return np.array([p @ x for p, x in zip(self.probabilities, self.outcomes, strict=True)])

    def chances_of_best(self, wtp: float) -> Array:
        """Each arm's probability of a net benefit that no other arm's exceeds."""
        net = [x @ [-1.0, wtp] for x in self.outcomes]
        slack = _TIED * max((np.abs(x) @ [1.0, wtp]).max() for x in self.outcomes)
        if self.paired:
            return (np.array(net) + slack >= np.max(net, axis=0)) @ self.probabilities[0]
        chances = [p.copy() for p in self.probabilities]
        for other, (values, p) in enumerate(zip(net, self.probabilities, strict=True)):
            order = np.argsort(values)
            cumulative = np.r_[0.0, np.cumsum(p[order])]
            for arm in set(range(len(net))) - {other}:
                chances[arm] *= cumulative[
                    np.searchsorted(values[order], net[arm] + slack, "right")
                ]
        return np.array([chance.sum() for chance in chances])

    def expected(self, utility: Callable[..., Any], wtp: float) -> Array:
        """Each arm's expectation of the user's own utility."""
        keywords, means = {"wtp": wtp} if _takes_wtp(utility) else {}, []
        for x, p in zip(self.outcomes, self.probabilities, strict=True):
            values = np.asarray(utility(*x.T.copy(), **keywords), dtype=float)
            if values.shape != p.shape or not np.isfinite(values).all():
                raise CEAError(
                    "utility(cost, effect) gets arrays, and must return one finite number for "
                    "each pair. Note that normal errors can make either negative."
                )
            means.append(p @ values)
        return np.array(means)


def _takes_wtp(utility: Callable[..., Any]) -> bool:
    try:
        return "wtp" in inspect.signature(utility).parameters
    except ValueError:  # a compiled function
        return False


def check_utility(utility: Utility, wtp: Any) -> Array:
    """The willingness-to-pay values, which only a callable without ``wtp`` can go without."""
    if not callable(utility):
        check_choice("utility", utility, ("net_benefit", "probability"))
    elif wtp is None and not _takes_wtp(utility):
        return np.zeros(1)
    return check_wtp(wtp)


def _best(utilities: Array) -> Array:
    """Which arms have the highest utility, counting those within rounding of it as tied."""
    return utilities >= utilities.max() - _TIED * np.abs(utilities).max()


def _exact_ranges(means: Array) -> Array:
    """For each arm, the values of wtp between which its net benefit is highest."""
    ranges = np.full((len(means), 2), np.nan)
    for arm, own in enumerate(means):
        gaps = own - means
        extra_cost, extra_effect = np.where(
            np.abs(gaps) <= _TIED * np.abs(means).max(axis=0), 0, gaps
        ).T
        ratios = extra_cost / np.where(extra_effect == 0, np.nan, extra_effect)
        low = np.max(ratios, where=extra_effect > 0, initial=0.0)
        high = np.min(ratios, where=extra_effect < 0, initial=math.inf)
        if low <= high and (extra_cost[extra_effect == 0] <= 0).all():
            ranges[arm] = low, high
    return ranges


def _searched_ranges(score: Callable[[float], Array], wtp: Array, best: Array) -> Array:
    """For each grid value of wtp and each arm best there, the range over which it stays best.

    The ends are found by bisection between grid values, and never lie outside the grid.
    """
    order, ranges = np.argsort(wtp), np.full((*best.shape, 2), np.nan)
    for arm in range(best.shape[1]):
        edges = np.flatnonzero(np.diff(np.r_[0, best[order, arm], 0])).reshape(-1, 2)
        for first, stop in edges:
            for side, (inner, outer) in enumerate([(first, first - 1), (stop - 1, stop)]):
                inside = wtp[order[inner]]
                if 0 <= outer < len(wtp):
                    outside = wtp[order[outer]]
                    for _ in range(_BISECTIONS):
                        middle = (inside + outside) / 2
                        inside, outside = (
                            (middle, outside) if _best(score(middle))[arm] else (inside, middle)
                        )
                ranges[order[first:stop], arm, side] = inside
    return ranges


def choice_table(
    arms: Sequence[Hashable],
    groups: Mapping[tuple[Any, ...], Rewards],
    by: Sequence[Hashable],
    wtp: Array,
    utility: Utility,
    wtp_level: bool,
) -> pd.DataFrame:
    """Each arm's expected utility in each group, and where it is the best."""
    rows = {}
    for label, rewards in groups.items():

        def score(value: float, rewards: Rewards = rewards) -> Array:
            if callable(utility):
                return rewards.expected(utility, value)
            return (
                rewards.means @ [-1.0, value]
                if utility == "net_benefit"
                else rewards.chances_of_best(value)
            )

        utilities = np.array([score(value) for value in wtp])
        best = np.array([_best(row) for row in utilities])
        if utility == "net_benefit":
            ranges = np.broadcast_to(_exact_ranges(rewards.means), (*best.shape, 2))
        else:
            ranges = _searched_ranges(score, wtp, best)
        for place, arm in np.ndindex(best.shape):
            rows[arm, label, place] = (utilities[place, arm], best[place, arm], *ranges[place, arm])
    keys = sorted(rows, key=lambda key: key[0])
    labels = [(arms[a], *label, *[float(wtp[i])] * wtp_level) for a, label, i in keys]
    table = pd.DataFrame(
        [rows[key] for key in keys],
        index=make_index(["arm", *by, *["wtp"] * wtp_level], labels),
        columns=["utility", "optimal", "wtp_from", "wtp_to"],
    )
    return table if wtp_level or utility == "net_benefit" else table[["utility", "optimal"]]


@strict_keywords
def optimal_treatment(
    rewards: Mapping[Hashable, pd.DataFrame], wtp: Any = None, utility: Utility = "net_benefit"
) -> pd.DataFrame:
    """Choose among treatments whose distributions of cost and effect are given.

    The best treatment is the one with the highest expected utility for a new patient. The two
    built-in utilities are those of Moreno et al. "net_benefit" is the usual rule, in which large
    gains for a few can outweigh small losses for many. "probability" asks only how often a
    treatment is the best for a patient. It concerns individual outcomes, whereas the acceptability
    curve concerns uncertainty about means.

    Parameters
    ----------
    rewards : dict
        For each arm, a DataFrame of ``cost``, ``effect`` and optionally ``probability``, without
        which the rows are equally likely. The arms are independent.
    wtp : float or sequence of float
        Willingness to pay for one unit of effect.
    utility : {"net_benefit", "probability"} or callable
        The mean of ``wtp * effect - cost``; the probability that no other arm gives the patient
        more; or the mean of ``utility(cost, effect)``, which gets arrays, and ``wtp`` too if it
        has a parameter of that name.

    Returns
    -------
    DataFrame
        By arm, and ``wtp`` if several: the expected ``utility``, and whether the arm is
        ``optimal``, as all tied arms are. It is best from ``wtp_from`` to ``wtp_to``: exactly for
        net benefit, and otherwise as found by bisection within the values given.

    References
    ----------
    Moreno, E., Vázquez-Polo, F. J., Negrín, M. A. and Martel-Escobar, M. Statistical issues in
    Bayesian cost-effectiveness analysis.

    Moreno, E., Girón, F. J., Vázquez-Polo, F. J. and Negrín, M. A. (2010). Optimal health-care
    decisions: comparing medical treatments on a cost-effectiveness basis. *European Journal of
    Operational Research* 204, 180-187.

    Examples
    --------
    Two treatments with the same mean effect, of which B is more often at least as good:

    >>> import pandas as pd
    >>> import cearegress as cea
    >>> rewards = {
    ...     "A": pd.DataFrame({"cost": 0, "effect": [0, 1, 2], "probability": [0.1, 0.5, 0.4]}),
    ...     "B": pd.DataFrame({"cost": 0, "effect": [0, 1, 2], "probability": [0.3, 0.1, 0.6]}),
    ... }
    >>> cea.optimal_treatment(rewards, wtp=1)[["utility", "optimal"]].round(2)
         utility  optimal
    arm
    A        1.3     True
    B        1.3     True
    >>> cea.optimal_treatment(rewards, wtp=1, utility="probability").round(2)
         utility  optimal
    arm
    A       0.63    False
    B       0.69     True
    """
    values = check_utility(utility, wtp)
    if not isinstance(rewards, Mapping) or len(rewards) < 2:
        raise CEAError("rewards must be a dict with a DataFrame for each of two or more arms.")
    outcomes, probabilities = [], []
    for arm, table in rewards.items():
        if not isinstance(table, pd.DataFrame) or table.empty:
            raise DataError(f"The rewards of arm {arm!r} must be a DataFrame of cost and effect.")
        x = np.column_stack([read_numbers(get_column(table, name)) for name in ("cost", "effect")])
        p = (
            read_numbers(table["probability"])
            if "probability" in table
            else np.full(len(x), 1 / len(x))
        )
        if np.isnan(x).any():
            raise DataError(f"The rewards of arm {arm!r} have missing values. Fill or drop them.")
        if not ((p >= 0).all() and abs(p.sum() - 1) < 1e-6):
            raise DataError(
                f"The probabilities of arm {arm!r} sum to {p.sum():g}. They must be at least "
                "zero, and sum to 1."
            )
        outcomes.append(x)
        probabilities.append(p / p.sum())
    groups = {(): Rewards(outcomes, probabilities)}
    return choice_table(list(rewards), groups, (), values, utility, bool(np.iterable(wtp)))
