"""How far imputed values must be wrong to change the decision."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_number, check_wtp, strict_keywords
from cearegress._arrays import Array
from cearegress.data.rows import as_frame
from cearegress.exceptions import CEAError
from cearegress.io.history import imputation_model
from cearegress.prepare.deaths import Deaths
from cearegress.prepare.departures import Departure
from cearegress.prepare.imputation import column_names
from cearegress.results.pooled import pool


def _crossing(amounts: Array, values: Array, neutral: float) -> float:
    """The amount at which net benefit is zero, by linear interpolation; NaN if there is none.

    Of several crossings, take the one nearest to ``neutral``, the amount that changes nothing.
    """
    steps = np.flatnonzero(
        (np.sign(values[:-1]) != np.sign(values[1:])) & np.isfinite(np.diff(values))
    )
    points = amounts[steps] - values[steps] * np.diff(amounts)[steps] / np.diff(values)[steps]
    return float(points[np.abs(points - neutral).argmin()]) if len(points) else np.nan


def _check_deaths(
    imputations: Sequence[pd.DataFrame], deaths: Deaths, names: Sequence[Hashable]
) -> None:
    """Refuse to change tables that were imputed with another view of deaths than this call's."""
    for table in imputations:
        record = imputation_model(table)
        if record and record["death"] is not None and deaths.name is None:
            raise CEAError(
                f"These tables were imputed with death={record['death']!r}. Pass the same death= "
                "and times= here, so that the zeros after death do not change."
            )
        if deaths.name is not None:
            deaths.check_completed(table, names)


@strict_keywords
def tipping_point(
    data: pd.DataFrame,
    imputations: Sequence[pd.DataFrame],
    analyse: Callable[[pd.DataFrame], Any],
    *,
    wtp: float,
    columns: Sequence[Hashable],
    treatment: Hashable | None = None,
    arms: Sequence[Hashable] | None = None,
    shift: Sequence[float] | None = None,
    scale: Sequence[float] | None = None,
    bounds: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
    death: Hashable | None = None,
    times: Mapping[Hashable, float | tuple[float, float]] | None = None,
    method: str | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Tabulate net benefit while the imputed values are shifted or scaled.

    Imputation assumes that values are missing at random, which the data cannot confirm. This
    pattern-mixture sensitivity analysis changes the imputed values by each amount in turn, refits
    every completed table and pools the fits by Rubin's rules. The tipping point is the amount at
    which the decision changes; whether so large a departure is plausible is a clinical judgement.

    Parameters
    ----------
    data : DataFrame
        The data with their missing values.
    imputations : list of DataFrame
        Their completed copies.
    analyse : callable
        Takes a completed table, derives any totals, and returns fitted results.
    wtp : float
        Willingness to pay for one unit of effect.
    columns : list of str
        The columns whose imputed values change.
    treatment : str, optional
        The arm column.
    arms : list, optional
        The arms in which they change; by default all.
    shift : list of float, optional
        The amounts to add to the imputed values. Give either this or ``scale``.
    scale : list of float, optional
        The factors by which to multiply the imputed values.
    bounds : dict, optional
        The lowest and highest value to which each column may be changed, with None for no limit,
        as in ``{"u12": (None, 1)}``.
    death : str, optional
        A column with the time of death, as in `impute`. The zeros after death do not change.
    times : dict, optional
        With ``death``, each follow-up column's visit or period, as in `impute`.
    method : str, optional
        How the limits are found, such as "small-sample"; by default the results' own way.
    alpha : float, default 0.05
        One minus the confidence level.

    Returns
    -------
    DataFrame
        By arm and amount, the columns of ``inb``. ``tipping_point`` is the interpolated amount at
        which that arm's INB is zero; it is missing if the amounts do not reach one. With
        ``bounds``, ``cut`` is the number of values cut to them, on average in one imputation.

    References
    ----------
    Leurent, B., Gomes, M., Faria, R., Morris, S., Grieve, R. and Carpenter, J. R. (2018).
    Sensitivity analysis for not-at-random missing data in trial-based cost-effectiveness analysis:
    a tutorial. *PharmacoEconomics* 36, 889-901.

    Examples
    --------
    How much worse than imputed must the new therapy's missing utilities be to change the decision?
    Five imputations keep the example quick; use 50 or more for a report.

    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> tables = cea.impute(
    ...     visits, treatment="arm", columns=["u0", "u6", "u12", "c6", "c12"], m=5, rng=1
    ... )
    >>> def analyse(table):
    ...     totals = table.assign(
    ...         cost=table["c6"] + table["c12"],
    ...         qaly=cea.qaly(table, ["u0", "u6", "u12"], [0, 6, 12], time_unit="months"),
    ...     )
    ...     return cea.SURRatioModel.from_formula(
    ...         "cost + qaly ~ arm + u0", totals, treatment="arm", control="usual care"
    ...     ).fit()
    >>> result = cea.tipping_point(
    ...     visits, tables, analyse, wtp=30_000, columns=["u6", "u12"],
    ...     treatment="arm", arms=["new therapy"], shift=[0, -0.15, -0.3],
    ... )
    >>> result[["estimate", "tipping_point"]].round({"estimate": 0, "tipping_point": 2})
                       estimate  tipping_point
    arm         shift
    new therapy -0.30    -112.0          -0.27
                -0.15     394.0          -0.27
                 0.00     899.0          -0.27
    """
    data, (kind, given) = as_frame(data), ("shift", shift) if scale is None else ("scale", scale)
    if (shift is None) == (scale is None) or given is None or np.ndim(given) != 1:
        raise CEAError("Give either shift or scale, as a list such as shift=[0, -0.05, -0.1].")
    if not all(isinstance(t, pd.DataFrame) and t.index.equals(data.index) for t in imputations):
        raise CEAError("imputations must be completed copies of data, with the same rows.")
    amounts, value = np.unique([check_number(kind, x) for x in given]), check_wtp([wtp])[0]
    chosen = None if arms is None else column_names(arms, None)
    deaths = Deaths(data, death, times)
    _check_deaths(imputations, deaths, column_names(columns, treatment))
    tables = {}
    for amount in amounts.tolist():
        change = dict.fromkeys(
            column_names(columns, treatment),
            amount if chosen is None else dict.fromkeys(chosen, amount),
        )
        added, factor = (change, None) if kind == "shift" else (None, change)
        departure = Departure(data, treatment, added, factor, bounds, deaths)
        changed = [departure.applied(table) for table in imputations]
        with departure.blamed(changed):
            pooled = pool(map(analyse, changed))
        departure.ceiling_notes(changed)
        tables[amount] = pooled.inb(value, method, alpha=alpha)
        if bounds:
            tables[amount]["cut"] = sum(departure.cut(imputations).values()) / len(imputations)
    table = pd.concat(tables, names=[kind]).swaplevel()
    compared = len(table) // len(amounts)
    estimates = table["estimate"].to_numpy().reshape(-1, compared).T
    points = [_crossing(amounts, own, float(kind == "scale")) for own in estimates]
    table["tipping_point"] = np.tile(points, len(amounts))
    return table.iloc[np.arange(len(table)).reshape(-1, compared).T.ravel()]
