"""Choose margins, then a copula for each arm, and show what each choice does to the answer."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_choice
from cearegress.data.formula import OUTCOMES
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
    arms, means = results.model.arms, results._sampling.values(results._subgroups(()))[0]
    if len(arms) == 1:
        return dict(zip(OUTCOMES, means[0].tolist(), strict=True))
    return {
        f"delta_{key}" + (f"[{arm}]" if len(arms) > 2 else ""): value
        for arm, own in zip(arms[1:], means[1:] - means[0], strict=True)
        for key, value in zip(OUTCOMES, own.tolist(), strict=True)
    }


def run_selection(
    fit: Callable[[str, str, tuple[str, ...], dict[Any, Any] | None], Any],
    score: Callable[[Any, str], float],
    arms: tuple[Hashable, ...],
    candidates: tuple[list[str], list[str], list[str]],
    criterion: str,
    share_dependence: bool,
) -> CopulaSelection:
    """Try the candidates step by step; ``fit`` takes two margins and each arm's copula.

    It also takes a dict in which candidates leave starting values for each other, or None.
    """
    rows: list[dict[str, Any]] = []
    tried_in_rows: list[tuple[Any, str]] = []
    starts: dict[Any, Any] = {}
    fitted: dict[Any, tuple[Any, int]] = {}

    def step(stage: str, arm: int | None, trials: list[tuple[Any, ...]], measure: str) -> Any:
        own = []
        for cost, effect, copulas in trials:
            row = {"stage": stage, "arm": None if arm is None else arms[arm]}
            row |= {"cost_family": cost, "effect_family": effect, "copula": copulas[arm or 0]}
            row |= {"deviance": np.nan, "criterion": np.nan, "chosen": False, "problem": ""}
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CEAWarning)
                earlier = 0
                try:
                    results, earlier = fitted.get((cost, effect, copulas)) or (
                        fit(cost, effect, copulas, starts),
                        0,
                    )
                    fitted[cost, effect, copulas] = results, earlier + len(caught)
                    row |= {"criterion": score(results, measure), **_increments(results)}
                    row |= {"deviance": score(results, "deviance")}
                except CEAError as error:
                    row["problem"] = str(error)
            own.append(row | {"warnings": earlier + len(caught)})
        values = np.array([row["criterion"] for row in own], dtype=float)
        if np.isnan(values).all():
            raise CEAError(f"No candidate could be fitted. The first said: {own[0]['problem']}")
        best = int(np.nanargmin(values))
        own[best]["chosen"] = True
        rows.extend(own)
        tried_in_rows.extend((trial, measure) for trial in trials)
        for other in fitted.keys() - {trials[best]}:  # the next step tries only the best again
            del fitted[other]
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
    best = fit(cost, effect, chosen, None)
    for row, (trial, measure) in zip(rows, tried_in_rows, strict=True):
        if trial == (cost, effect, chosen):  # other starting values change the last digits
            row |= {"deviance": score(best, "deviance"), **_increments(best)}
            row |= {} if measure == "dic" else {"criterion": score(best, measure)}
    table = pd.DataFrame(rows)
    table["arm"] = pd.Series([row["arm"] for row in rows], dtype=object)
    last = ["chosen", "warnings", "problem"]
    return CopulaSelection(table[[*table.columns.drop(last), *last]], best)
