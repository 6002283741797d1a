"""Several analyses in one table."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from cearegress._arguments import listing, strict_keywords
from cearegress.data.subgroups import By, by_columns
from cearegress.decision.labels import make_index
from cearegress.exceptions import CEAError


@strict_keywords
def compare(
    analyses: Mapping[Hashable, Any],
    wtp: float,
    *,
    by: By = None,
    method: str | Mapping[Hashable, str] | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """A base case and its sensitivity analyses, side by side.

    Parameters
    ----------
    analyses : dict
        Results of any kind, under their labels. All must have the same control.
    wtp : float
        Willingness to pay for one unit of effect.
    by : str or list of str, optional
        Columns that define subgroups.
    method : str or dict, optional
        The intervals, for all analyses or by label; by default each one's own default.
    alpha : float, default 0.05
        One minus the confidence level.

    Returns
    -------
    DataFrame
        By analysis and arm, the rows of ``table`` for all arms but the control. ``n`` counts the
        patients of both arms, and ``probability`` is still that of being best among all.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> def fit(formula):
    ...     return cea.SURRatioModel.from_formula(
    ...         formula, trial, treatment="arm", control="usual care"
    ...     ).fit()
    >>> analyses = {
    ...     "Base case": fit("cost + qaly ~ arm + age + baseline_utility"),
    ...     "Unadjusted": fit("cost + qaly ~ arm"),
    ... }
    >>> cea.compare(analyses, wtp=20_000)[["n", "inb", "inb_lower", "inb_upper"]].round()
                              n    inb  inb_lower  inb_upper
    analysis   arm
    Base case  new therapy  600  507.0     -129.0     1143.0
    Unadjusted new therapy  600  765.0       16.0     1515.0
    """
    if (
        not isinstance(analyses, Mapping)
        or not analyses
        or not all(hasattr(r, "_arm_means") for r in analyses.values())
    ):
        raise CEAError("compare takes a dict of fitted results, as in {'Base case': res}.")
    controls = {label: results._arm_means(()).arms[0] for label, results in analyses.items()}
    if len(set(controls.values())) > 1:
        raise CEAError(f"The analyses have different controls, {controls}. Give them the same one.")
    methods = method if isinstance(method, Mapping) else dict.fromkeys(analyses, method)
    if unknown := methods.keys() - analyses.keys():
        raise CEAError(
            f"method names {listing(unknown)}, but the analyses are {listing(analyses)}."
        )
    parts = []
    for label, results in analyses.items():
        table = results.table(wtp, by, method=methods.get(label), alpha=alpha)
        groups = len(results._arm_means(by_columns(by)).groups)
        both = table["n"].to_numpy().reshape(-1, groups)
        parts.append(
            table.iloc[groups:]
            .drop(columns=["cost", "effect"])
            .assign(n=(both[1:] + both[0]).ravel())
        )
    rows = [
        (label, *(key if isinstance(key, tuple) else (key,)))
        for label, part in zip(analyses, parts, strict=True)
        for key in part.index
    ]
    return pd.concat(parts).set_axis(make_index(["analysis", *parts[0].index.names], rows))
