"""Tables that describe the arms: who was in them, and what they used, cost and gained."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import as_list, strict_keywords
from cearegress.data.arms import read_arms
from cearegress.data.columns import as_labels, is_missing, levels_of, read_column, read_numbers
from cearegress.data.rows import as_frame
from cearegress.decision.labels import make_index
from cearegress.exceptions import CEAError, DataError
from cearegress.inference.intracluster import anova_correlation
from cearegress.io.lookup import get_column
from cearegress.report.plots import comparisons
from cearegress.report.plots.style import Look

# A column with more labels could be names or codes of patients, which no table should list.
MOST_LEVELS = 20


def _variables(columns: Any) -> list[Hashable]:
    if not (names := list(dict.fromkeys(as_list(columns)))):
        raise CEAError("columns is empty. Name the variables to describe.")
    return names


@strict_keywords
def baseline_table(
    data: pd.DataFrame, columns: Sequence[Hashable], *, treatment: Hashable, control: Any = None
) -> pd.DataFrame:
    """The patients' characteristics, by arm.

    There are no tests: in a randomised trial any imbalance is known to be due to chance.

    Parameters
    ----------
    data : DataFrame
        One row per patient.
    columns : list of str
        The variables. Text, categorical and two-valued columns are counted; others are averaged.
    treatment : str
        The arm column.
    control : label, optional
        The arm to put first. It may be left out for 0/1 or Boolean arms.

    Returns
    -------
    DataFrame
        By variable, level (empty for a number) and arm: the patients ``n`` with a value and those
        ``missing``; the ``mean`` and ``sd`` of a number; the ``count`` and ``share`` of a level.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> cea.baseline_table(trial, ["age", "sex"], treatment="arm", control="usual care").round(2)
                                   n  missing   mean    sd  count  share
    variable level  arm
    age             usual care   300        0  64.66  9.58    NaN    NaN
                    new therapy  300        0  64.09  9.54    NaN    NaN
    sex      female usual care   300        0    NaN   NaN  140.0   0.47
                    new therapy  300        0    NaN   NaN  152.0   0.51
             male   usual care   300        0    NaN   NaN  160.0   0.53
                    new therapy  300        0    NaN   NaN  148.0   0.49
    """
    data = as_frame(data)
    arms, arm = read_arms(get_column(data, treatment), control, len(data))
    rows: dict[tuple[Any, ...], dict[str, float]] = {}
    for name in _variables(columns):
        known = ~is_missing(get_column(data, name))
        values = read_column(data[name].iloc[known])
        labels, counted = as_labels(values), isinstance(values, pd.Categorical)
        levels = levels_of(labels) if counted or len(labels.categories) <= 2 else ("",)
        if len(levels) > MOST_LEVELS:
            raise DataError(
                f"Column {name!r} has {len(levels):,} labels; a table shows up to {MOST_LEVELS}. "
                "Group them, or leave it out."
            )
        for code, level in enumerate(levels):
            for place, label in enumerate(arms):
                own = arm[known] == place
                row = {"n": own.sum(), "missing": (arm[~known] == place).sum()}
                if levels == ("",):
                    row |= pd.Series(values[own]).agg(["mean", "std"]).set_axis(["mean", "sd"])
                else:
                    count = (labels.codes[own] == code).sum()
                    row |= {"count": count, "share": count / own.sum() if own.any() else math.nan}
                rows[name, level, label] = row
    index = make_index(["variable", "level", "arm"], [*rows])
    kept = ["n", "missing", "mean", "sd", "count", "share"]
    return pd.DataFrame(rows.values(), index=index, columns=kept)


@strict_keywords
def intracluster_correlation(
    data: pd.DataFrame | Sequence[pd.DataFrame],
    columns: Sequence[Hashable],
    *,
    treatment: Hashable,
    cluster: Hashable,
) -> pd.DataFrame:
    """The share of each column's variance that lies between clusters, within arms.

    This is the analysis-of-variance estimate, with no covariates or weights. It can be negative.

    Parameters
    ----------
    data : DataFrame or list of DataFrame
        One row per patient; or completed tables, whose estimates are then averaged.
    columns : list of str
        The numeric columns. Each uses the patients who have a value of it.
    treatment : str
        The arm column.
    cluster : str
        The column of clusters. One that holds several arms counts as a cluster in each.

    Returns
    -------
    DataFrame
        By variable, the ``icc``.

    Examples
    --------
    >>> import cearegress as cea
    >>> raw = cea.datasets.simulate_raw_trial(rng=1)
    >>> first = raw[raw["month"] == 0]
    >>> cea.intracluster_correlation(first, ["gp"], treatment="arm", cluster="site").round(3)
                icc
    variable
    gp       -0.008
    """
    names, found = _variables(columns), []
    for table in map(as_frame, data if isinstance(data, list | tuple) else [data]):
        groups = np.array([as_labels(get_column(table, x)).codes for x in (cluster, treatment)])
        for name in names:
            values = read_numbers(get_column(table, name))
            known = ~np.isnan(values) & (groups >= 0).all(axis=0)
            codes = (np.unique(own[known], return_inverse=True)[1] for own in groups)
            found.append(anova_correlation(values[known], *codes))
    means = np.reshape(found, (-1, len(names))).mean(axis=0)
    return pd.DataFrame({"icc": means}, index=pd.Index(names, name="variable"))


@strict_keywords
def plot_visits(
    table: pd.DataFrame,
    times: Sequence[float],
    *,
    time_unit: str = "years",
    outcome: str = "Mean utility",
    ax: Any = None,
    label: str | None = None,
    color: Any = None,
    linestyle: Any = None,
    linewidth: float | None = None,
    marker: Any = None,
) -> Any:
    """Plot each arm's means over time, with their intervals.

    Parameters
    ----------
    table : DataFrame
        From `arm_table`, with a variable for each visit.
    times : list of float
        The visits' times.
    time_unit : str, default "years"
        Their unit, for the label.
    outcome : str, default "Mean utility"
        The label of the vertical axis.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.
    label : str, optional
        The name in the legend, which tells this call from another on the same axes.
    color, linestyle, linewidth, marker : optional
        As in matplotlib. By default each series, and each call on the same axes, has its own.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> table = cea.arm_table(visits, ["u0", "u6", "u12"], treatment="arm", control="usual care")
    >>> cea.plot_visits(table, [0, 6, 12], time_unit="months").get_xlabel()
    'Time (months)'
    """
    if (
        not isinstance(table, pd.DataFrame)
        or table.index.names[1:] != ["arm"]
        or "mean" not in table
    ):
        raise CEAError("table must be the table that arm_table returns.")
    if len(times) != (visits := table.index.get_level_values(0).nunique()):
        raise CEAError(f"The table has {visits} visits, but there are {len(times)} times.")
    look = Look(label, color, linestyle, linewidth, marker)
    return comparisons.visits(table, np.array(times, dtype=float), time_unit, outcome, ax, look)
