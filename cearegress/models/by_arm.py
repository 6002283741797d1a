"""Unadjusted means of any columns by arm, from the same fits as every other estimate."""

import math
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, check_alpha, check_choice, strict_keywords
from cearegress._arrays import Array
from cearegress.data.arms import read_arms
from cearegress.data.columns import read_numbers
from cearegress.data.rows import as_frame
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.labels import make_index
from cearegress.exceptions import CEAError, CEAWarning
from cearegress.inference.intervals import SMALL_SAMPLE, interval
from cearegress.io.lookup import get_column
from cearegress.models.censored import CensoredCostRegression
from cearegress.models.sur import SURRatioModel
from cearegress.results.pooled import PooledResults, unwrapped

_COLUMNS = (
    *("n", "mean", "sd", "se", "lower", "upper"),
    *("difference", "difference_se", "difference_lower", "difference_upper"),
)


@strict_keywords
def arm_table(
    data: pd.DataFrame | Sequence[pd.DataFrame],
    columns: Sequence[Hashable],
    *,
    treatment: Hashable,
    control: Any = None,
    cluster: Hashable | None = None,
    weights: Hashable | None = None,
    time: Hashable | None = None,
    event: Hashable | None = None,
    horizon: float | None = None,
    method: str = SMALL_SAMPLE,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Each arm's unadjusted mean of some columns, and its difference from the control's.

    It gives a paper's tables of resource use, costs by category and utilities by visit. Each column
    uses the patients who have a value of it.

    Parameters
    ----------
    data : DataFrame or list of DataFrame
        One row per patient; or the completed tables of `impute`, which are then pooled.
    columns : list of str
        The numeric columns to describe.
    treatment : str
        The arm column.
    control : label, optional
        The comparator. It may be left out for 0/1 or Boolean arms.
    cluster : str, optional
        The column of clusters, for which the intervals then allow.
    weights : str, optional
        A column of sampling weights.
    time, event : str, optional
        Under loss to follow-up, its length and whether it ended in death. The columns are then
        totals up to the horizon, and the means are weighted for censoring.
    horizon : float, optional
        With those, the time up to which the totals count.
    method : {"small-sample", "wald"}
        How the limits are found.
    alpha : float, default 0.05
        One minus the confidence level.

    Returns
    -------
    DataFrame
        By variable and arm: ``n``, ``mean``, ``se``, ``lower``, ``upper``, the patients' unweighted
        ``sd``, and the ``difference`` with its standard error and limits. A column that is constant
        within arms, such as a price, has no limits.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> table = cea.arm_table(visits, ["c6", "c12"], treatment="arm", control="usual care")
    >>> table[["n", "mean", "difference", "difference_lower", "difference_upper"]].round()
                            n    mean  difference  difference_lower  difference_upper
    variable arm
    c6       usual care   180  1166.0         NaN               NaN               NaN
             new therapy  180  1492.0       327.0             107.0             556.0
    c12      usual care   163  1170.0         NaN               NaN               NaN
             new therapy  150  1537.0       367.0             126.0             618.0
    """
    several = isinstance(data, list | tuple)
    tables, names = [as_frame(own) for own in (data if several else [data])], as_list(columns)
    if not tables or not names:
        raise CEAError("arm_table needs a table, and the names of the columns to describe.")
    if not all(table.index.equals(tables[0].index) for table in tables):
        raise CEAError("The tables must be completed copies of the same rows.")
    roles = {"weights": weights, "time": time, "event": event}
    describer = _Describer(tables[0], treatment, control, cluster, roles, horizon)
    check_choice("method", method, (SMALL_SAMPLE, "wald"))
    rows: dict[tuple[Hashable, Hashable], dict[str, float]] = {}
    for name in dict.fromkeys(names):
        values = np.array([read_numbers(get_column(table, name)) for table in tables])
        try:
            found = describer.rows(values, method, check_alpha(alpha))
        except CEAError as error:
            raise type(error)(f"Describing {name!r}: {error}") from error
        rows |= {(name, arm): row for arm, row in zip(describer.arms, found, strict=True)}
    index = make_index(["variable", "arm"], [*rows])
    return pd.DataFrame(rows.values(), index=index, columns=_COLUMNS)


class _Describer:
    """Fits one column at a time on the arms alone."""

    def __init__(
        self,
        table: pd.DataFrame,
        treatment: Hashable,
        control: Any,
        cluster: Hashable | None,
        roles: dict[str, Any],
        horizon: float | None,
    ) -> None:
        self.arms, self._arm = read_arms(get_column(table, treatment), control, len(table))
        self._groups = None if cluster is None else get_column(table, cluster).to_numpy()
        self._roles = {
            k: read_numbers(get_column(table, v)) for k, v in roles.items() if v is not None
        }
        self._horizon = horizon
        self._censored = horizon is not None or bool({"time", "event"} & {*self._roles})
        self._usable = (self._arm >= 0) & ~np.isnan([self._arm, *self._roles.values()]).any(axis=0)

    def rows(self, values: Array, method: str, alpha: float) -> list[dict[str, float]]:
        """Each arm's row, from a column's values in every imputation."""
        known = self._usable & ~np.isnan(values).any(axis=0)
        if (values[:, known] == values[:1, known]).all():
            values = values[:1]
        by_arm = [values[:, known & (self._arm == arm)] for arm in range(len(self.arms))]
        rows = [_plain(own) for own in by_arm]
        if any(own.shape[1] < 2 for own in by_arm) or not any(np.ptp(own) for own in by_arm):
            return [rows[0], *(r | {"difference": r["mean"] - rows[0]["mean"]} for r in rows[1:])]
        means = self._means(values, self._usable if self._censored else known, method)
        for arm, row in enumerate(rows):
            mean = means.mean(arm, 0).scalar(1, 0)
            row |= dict(zip(_COLUMNS[3:6], (mean.se, *interval(mean, method, alpha)), strict=True))
            row["mean"] = mean.value
            if arm:
                gap = means.increment(arm, 0).scalar(1, 0)
                found = gap.value, gap.se, *interval(gap, method, alpha)
                row |= dict(zip(_COLUMNS[6:], found, strict=True))
        return rows

    def _means(self, values: Array, rows: Array, method: str) -> ArmMeans:
        # The models take two outcomes. On one design the second has no effect on the first.
        partner = np.sin(np.arange(rows.sum()))
        options: dict[str, Any] = {key: own[rows] for key, own in self._roles.items()}
        options |= {"treatment": self._arm[rows], "control": 0}
        options |= {"horizon": self._horizon} if self._censored else {}
        family: Any = CensoredCostRegression if self._censored else SURRatioModel
        settings: dict[str, Any] = {}
        if self._groups is not None:
            settings = {"cov_type": "cluster", "cov_kwds": {"groups": self._groups[rows]}}
        with warnings.catch_warnings():
            # These warnings concern the design, and come with the analysis of the totals.
            warnings.simplefilter("ignore", CEAWarning)
            models = (family(np.c_[own[rows], partner], **options) for own in values)
            fits = [unwrapped(model.fit(**settings)) for model in models]
            results = fits[0] if len(fits) == 1 else PooledResults(fits)
            return results._grouped(None, method, joint=False)


def _plain(values: Array) -> dict[str, float]:
    """One arm's size, mean and standard deviation, over its rows of imputations."""
    count = values.shape[1]
    sd = math.sqrt(values.var(axis=1, ddof=1).mean()) if count > 1 else math.nan
    return {"n": count, "mean": float(values.mean()) if count else math.nan, "sd": sd}
