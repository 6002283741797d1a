"""Choose margins, then a copula for each arm, and show what each choice does to the answer."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_choice
from cearegress.exceptions import CEAError, CEAWarning

CRITERIA = ("aic", "bic", "dic", "deviance")
WEIGHTED_CRITERIA = ("aic", "tic", "deviance")


@dataclass(frozen=True, repr=False, eq=False)
class CopulaSelection:
    """The outcome of `CopulaCEModel.select`.

    Attributes
    ----------
    table : DataFrame
        Every candidate. ``stage`` is "margins" or "copula", and ``arm`` the arm whose copula is
        being tried. ``criterion`` is the deviance for margins; the lowest of each step is
        ``chosen``. ``delta_cost`` and ``delta_effect`` are the increments, with ``[arm]`` added
        when there are several. ``problem`` says why a candidate failed, and ``warnings`` counts
        the misfit warnings of one that did not.
    best : CopulaCEResults
        The chosen model. Its intervals do not allow for having been chosen.

    Examples
    --------
    >>> import cearegress as cea
    >>> sample = cea.datasets.simulate_chen(rng=1)
    >>> selection = cea.CopulaCEModel.select(
    ...     "cost + time ~ 1", sample, cost_families=["weibull", "lognormal"],
    ...     effect_families=["weibull"], copulas=["frank", "clayton"],
    ... )
    >>> len(selection.table)
    4
    >>> selection.best.dependence()[["copula", "tau"]].round(2)
        copula  tau
    arm
    all  frank  0.5
    """

    table: pd.DataFrame
    best: Any

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, na_rep="")

    def __repr__(self) -> str:
        return self.table.to_string(index=False, max_colwidth=40, na_rep="")


def check_candidates(name: str, values: Any, choices: Sequence[str]) -> list[str]:
    """One name or several, each among ``choices``."""
    names = as_list(values)
    if not names:
        raise CEAError(f"{name} is empty. Name at least one.")
    return list(dict.fromkeys(check_choice(name, value, choices) for value in names))


def _increments(results: Any) -> dict[str, float]:
    arms = results.model.arms
    if len(arms) == 1:
        return results.means()[["cost", "effect"]].iloc[0].to_dict()
    table = results.increments()
    return {
        f"delta_{key}" + (f"[{arm}]" if len(arms) > 2 else ""): table[key].iloc[position]
        for position, arm in enumerate(arms[1:])
        for key in ("cost", "effect")
    }


def run_selection(
    fit: Callable[[str, str, tuple[str, ...]], Any],
    score: Callable[[Any, str], float],
    arms: tuple[Hashable, ...],
    candidates: tuple[list[str], list[str], list[str]],
    criterion: str,
    share_dependence: bool,
) -> CopulaSelection:
    """Try the candidates step by step; ``fit`` takes two margins and each arm's copula."""
    rows: list[dict[str, Any]] = []

    def step(stage: str, arm: int | None, trials: list[tuple[Any, ...]], measure: str) -> Any:
        own = []
        for cost, effect, copulas in trials:
            row = {"stage": stage, "arm": None if arm is None else arms[arm]}
            row |= {"cost_family": cost, "effect_family": effect, "copula": copulas[arm or 0]}
            row |= {"deviance": np.nan, "criterion": np.nan, "chosen": False, "problem": ""}
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CEAWarning)
                try:
                    results = fit(cost, effect, copulas)
                    row |= {"criterion": score(results, measure), **_increments(results)}
                    row |= {"deviance": score(results, "deviance")}
                except CEAError as error:
                    row["problem"] = str(error)
            own.append(row | {"warnings": len(caught)})
        values = np.array([row["criterion"] for row in own], dtype=float)
        if np.isnan(values).all():
            raise CEAError(f"No candidate could be fitted. The first said: {own[0]['problem']}")
        best = int(np.nanargmin(values))
        own[best]["chosen"] = True
        rows.extend(own)
        return trials[best]

    costs, effects, families = candidates
    independent = ("independence",) * len(arms)
    trials = [(cost, effect, independent) for cost in costs for effect in effects]
    cost, effect, chosen = step("margins", None, trials, "deviance")
    for arm in [None] if share_dependence else range(len(arms)):
        tried = [
            tuple(name if arm in (None, i) else own for i, own in enumerate(chosen))
            for name in families
        ]
        chosen = step("copula", arm, [(cost, effect, item) for item in tried], criterion)[2]
    table = pd.DataFrame(rows)
    table["arm"] = pd.Series([row["arm"] for row in rows], dtype=object)
    last = ["chosen", "warnings", "problem"]
    return CopulaSelection(table[[*table.columns.drop(last), *last]], fit(cost, effect, chosen))
