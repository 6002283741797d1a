"""Tables and plots of missing values and of their imputation."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import (
    check_alpha,
    check_choice,
    check_count,
    check_generator,
    listing,
    strict_keywords,
)
from cearegress._arrays import Seed
from cearegress.exceptions import CEAError
from cearegress.prepare.gaps import Gaps
from cearegress.prepare.imputation import Imputer, column_names
from cearegress.report.plots import missing
from cearegress.report.plots.style import Look, Units
from cearegress.results import missing_tables


class MissingDataDiagnostics:
    """Who lacks which values, what predicts it, and whether the imputations look right.

    Give it the data with their gaps, and the keywords that describe them to `impute`.

    Parameters
    ----------
    data : DataFrame
        One row per patient, before imputation. It is not changed.
    columns : list of str
        The variables to examine. For `traces`, every variable of the imputation model.
    treatment : str, optional
        The arm column.
    cluster : str, optional
        The cluster column, for the limits in `predictors` and the two-level chains in `traces`.
    death : str, optional
        A column with the time of death, empty for survivors. Values after death then count as
        neither missing nor observed.
    times : dict, optional
        With ``death``, each follow-up column's visit or period, as in ``{"u6": 6, "c6": (0, 6)}``.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> checks = cea.MissingDataDiagnostics(visits, treatment="arm", columns=["u6", "u12"])
    >>> checks.patterns().loc["usual care"]
                   u6       u12  patients  share
    pattern
    1        observed  observed       143  0.715
    2        observed   missing        37  0.185
    3         missing  observed        20  0.100
    """

    @strict_keywords
    def __init__(
        self,
        data: pd.DataFrame,
        *,
        columns: Sequence[Hashable],
        treatment: Hashable | None = None,
        cluster: Hashable | None = None,
        death: Hashable | None = None,
        times: Mapping[Hashable, float | tuple[float, float]] | None = None,
    ) -> None:
        self._gaps, self._times = Gaps(data, columns, treatment, cluster, death, times), times

    def patterns(self) -> pd.DataFrame:
        """Count each arm's patterns of missing values, commonest first.

        Returns
        -------
        DataFrame
            By arm and pattern: each variable's state, which is "observed", "missing" or "dead"; the
            number of ``patients``; and their ``share`` of the arm.

        Examples
        --------
        >>> import cearegress as cea
        >>> visits, columns = cea.datasets.simulate_visits(rng=1), ["u0", "u6", "u12"]
        >>> checks = cea.MissingDataDiagnostics(visits, treatment="arm", columns=columns)
        >>> checks.patterns().loc["new therapy", "patients"].tolist()
        [130, 50, 20]
        """
        return missing_tables.patterns_table(self._gaps)

    @strict_keywords
    def predictors(self, baseline: Sequence[Hashable], *, alpha: float = 0.05) -> pd.DataFrame:
        """Regress each variable's being missing on the arm and baseline values, among the living.

        Each logistic regression holds all the predictors. If they separate the missing from the
        observed, as when one category has no gaps, Firth's penalised likelihood gives finite odds
        ratios, with profile limits. With clusters, limits use the sandwich, and a separated
        regression has none.

        Parameters
        ----------
        baseline : list of str
            The predictors. Text and categorical columns are compared with their first level.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By variable and term: the ``odds_ratio`` of being missing, for one unit of a number;
            ``lower``, ``upper`` and ``pvalue``; a number's ``sd``; the patients ``n``, and how many
            are ``missing``; and the ``method``: "likelihood", "firth" or "not estimable".

        Warns
        -----
        MissingDataWarning
            If patients are left out because they lack a predictor.

        Examples
        --------
        >>> import cearegress as cea
        >>> visits, columns = cea.datasets.simulate_visits(rng=1), ["u0", "u6", "u12"]
        >>> checks = cea.MissingDataDiagnostics(visits, treatment="arm", columns=columns)
        >>> checks.predictors(["age", "u0"]).loc["u12"].index.tolist()
        ['arm[usual care vs new therapy]', 'age', 'u0']
        """
        names = column_names(baseline, self._gaps.treatment)
        if late := [name for name in names if self._gaps.deaths.span(name)[1] > 0]:
            raise CEAError(f"By times=, {listing(late)} is not a baseline value. Leave it out.")
        return missing_tables.predictors_table(self._gaps, names, check_alpha(alpha))

    @strict_keywords
    def imputed(self, imputations: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Compare the imputed values with the observed ones, by arm.

        Parameters
        ----------
        imputations : list of DataFrame
            Completed copies of the data, wherever they were imputed.

        Returns
        -------
        DataFrame
            By variable, arm and ``values`` ("observed" or "imputed"): the patients ``n``, and the
            ``mean``, ``sd``, ``min``, ``q1``, ``median``, ``q3`` and ``max`` over all the tables.
            A category has rows for each level, such as ``sex[male]``, whose mean is its share.

        Examples
        --------
        >>> import cearegress as cea
        >>> visits, columns = cea.datasets.simulate_visits(rng=1), ["u0", "u6", "u12"]
        >>> checks = cea.MissingDataDiagnostics(visits, treatment="arm", columns=columns)
        >>> tables = cea.impute(visits, treatment="arm", columns=columns, m=5, rng=1)
        >>> checks.imputed(tables).loc[("u12", "new therapy"), "n"].to_dict()
        {'observed': 150, 'imputed': 50}
        """
        return missing_tables.imputed_table(self._gaps, self._gaps.completed(imputations))

    @strict_keywords
    def traces(
        self,
        chains: int = 10,
        cycles: int = 30,
        *,
        rng: Seed = None,
        donors: int = 5,
        death_period: str = "matched",
    ) -> pd.DataFrame:
        """Run the chains of `impute`, and follow the imputed values from cycle to cycle.

        Parameters
        ----------
        chains : int, default 10
            The number of chains, each from its own random start.
        cycles : int, default 30
            How often each goes round the variables. Use more than the imputation will.
        rng : int or numpy.random.Generator, optional
            The seed.
        donors : int, default 5
            Among how many nearest patients a value is picked.
        death_period : {"matched", "pro-rata"}
            How `impute` is to fill a gap in the period of a death.

        Returns
        -------
        DataFrame
            By variable, arm, chain and cycle: the imputed values' ``mean`` and ``sd``.
            ``mean_rhat`` and ``sd_rhat`` are their rank-normalised R-hats over the second half of
            the cycles, near 1 if the chains agree, and missing if nothing varies.

        Examples
        --------
        >>> import cearegress as cea
        >>> visits, columns = cea.datasets.simulate_visits(rng=1), ["u0", "u6", "u12"]
        >>> checks = cea.MissingDataDiagnostics(visits, treatment="arm", columns=columns)
        >>> traces = checks.traces(rng=1)
        >>> bool(traces["mean_rhat"].max() < 1.1)
        True
        """
        gaps, chains = self._gaps, check_count("chains", chains, 2)
        imputer = Imputer(
            gaps.data,
            gaps.treatment,
            gaps.names,
            check_count("cycles", cycles, 4),
            donors,
            cluster=gaps.cluster,
            death=gaps.deaths.name,
            times=self._times,
            death_period=death_period,
        )
        everybody = [np.arange(len(gaps.data))] * chains
        return missing_tables.traces_table(gaps, imputer.history(everybody, check_generator(rng)))

    @strict_keywords
    def plot_patterns(self, *, ax: Any = None) -> Any:
        """A grid of each arm's ten commonest patterns.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cearegress as cea
        >>> visits, columns = cea.datasets.simulate_visits(rng=1), ["u0", "u6", "u12"]
        >>> checks = cea.MissingDataDiagnostics(visits, treatment="arm", columns=columns)
        >>> checks.plot_patterns().get_ylabel()
        'Patients'
        """
        return missing.patterns(self.patterns(), ax)

    @strict_keywords
    def plot_predictors(
        self, baseline: Sequence[Hashable], *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """A forest plot of the log odds ratios from `predictors`, with numbers per SD.

        Parameters
        ----------
        baseline : list of str
            The predictors. Text and categorical columns are compared with their first level.
        alpha : float, default 0.05
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cearegress as cea
        >>> visits, columns = cea.datasets.simulate_visits(rng=1), ["u0", "u6", "u12"]
        >>> checks = cea.MissingDataDiagnostics(visits, treatment="arm", columns=columns)
        >>> checks.plot_predictors(["age", "u0"]).get_xlabel()
        'Log odds ratio of being missing, with 95% interval'
        """
        table = self.predictors(baseline, alpha=alpha).dropna(subset="odds_ratio")
        if table.empty:
            raise CEAError("No regression could be fitted. predictors() gives the counts.")
        return missing.predictors(table, alpha, ax)

    @strict_keywords
    def plot_imputed(
        self, imputations: Sequence[pd.DataFrame], variable: Hashable, *, ax: Any = None
    ) -> Any:
        """The distribution functions of a variable's observed and imputed values, by arm.

        Parameters
        ----------
        imputations : list of DataFrame
            Completed copies of the data, wherever they were imputed.
        variable : str
            An incomplete column, or one level of a category, as `imputed` names it.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cearegress as cea
        >>> visits, columns = cea.datasets.simulate_visits(rng=1), ["u0", "u6", "u12"]
        >>> checks = cea.MissingDataDiagnostics(visits, treatment="arm", columns=columns)
        >>> tables = cea.impute(visits, treatment="arm", columns=columns, m=5, rng=1)
        >>> checks.plot_imputed(tables, "u12").get_ylabel()
        'Share at or below'
        """
        gaps, tables = self._gaps, self._gaps.completed(imputations)
        found = {
            measure: (values, gaps.seen[name], gaps.missing[name])
            for name in gaps.incomplete()
            for measure, values in gaps.measures(name, tables).items()
        }
        values, seen, lost = found[_among(variable, list(found))]
        by_arm = {
            label: (values[0, seen & (gaps.arm == arm)], values[:, lost & (gaps.arm == arm)])
            for arm, label in enumerate(gaps.arms)
        }
        return missing.imputed(by_arm, variable, ax)

    @strict_keywords
    def plot_traces(
        self, traces: pd.DataFrame, variable: Hashable, statistic: str = "mean", *, ax: Any = None
    ) -> Any:
        """Each chain's mean or SD of a variable's imputed values, against the cycle.

        Parameters
        ----------
        traces : DataFrame
            The table from `traces`.
        variable : str
            One of its variables.
        statistic : {"mean", "sd"}
            Which summary of the imputed values to follow.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cearegress as cea
        >>> visits, columns = cea.datasets.simulate_visits(rng=1), ["u0", "u6", "u12"]
        >>> checks = cea.MissingDataDiagnostics(visits, treatment="arm", columns=columns)
        >>> checks.plot_traces(checks.traces(4, 10, rng=1), "u12").get_ylabel()
        'Mean of the imputed u12'
        """
        if not isinstance(traces, pd.DataFrame) or "mean_rhat" not in traces:
            raise CEAError("traces must be the table that traces() returns.")
        own = traces.xs(_among(variable, list(traces.index.unique("variable"))), level="variable")
        return missing.traces(
            own, variable, check_choice("statistic", statistic, ("mean", "sd")), ax
        )


def _among(variable: Hashable, known: list[Hashable]) -> Hashable:
    if variable not in known:
        raise CEAError(f"{variable!r} has no imputed values. Use one of {listing(known, most=30)}.")
    return variable


@strict_keywords
def plot_tipping_point(
    table: pd.DataFrame,
    *,
    ax: Any = None,
    currency: str | None = None,
    label: str | None = None,
    color: Any = None,
    linestyle: Any = None,
    linewidth: float | None = None,
    marker: Any = None,
) -> Any:
    """Plot net benefit against the shift or scale of the imputed values.

    Parameters
    ----------
    table : DataFrame
        The table from `tipping_point`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.
    currency : str, optional
        The unit of money, for the label.
    label : str, optional
        The name in the legend, which tells this call from another on the same axes.
    color, linestyle, linewidth, marker : optional
        As in matplotlib. By default each series, and each call on the same axes, has its own.

    Returns
    -------
    matplotlib.axes.Axes
        With each arm's net benefit, its band and, if the amounts reach it, the tipping point.

    Examples
    --------
    >>> import cearegress as cea
    >>> visits = cea.datasets.simulate_visits(rng=1)
    >>> tables = cea.impute(visits, treatment="arm", columns=["u0", "u12", "c12"], m=5, rng=1)
    >>> def analyse(table):
    ...     return cea.SURRatioModel.from_formula(
    ...         "c12 + u12 ~ arm + u0", table, treatment="arm", control="usual care"
    ...     ).fit()
    >>> table = cea.tipping_point(
    ...     visits, tables, analyse, wtp=20_000, columns=["u12"], treatment="arm",
    ...     arms=["new therapy"], shift=[0, -0.2, -0.4],
    ... )
    >>> cea.plot_tipping_point(table, currency="£").get_ylabel()
    'Incremental net benefit (£)'
    """
    if (
        not isinstance(table, pd.DataFrame)
        or table.index.names[1:] not in (["shift"], ["scale"])
        or not {"estimate", "lower", "upper", "tipping_point"} <= set(table)
    ):
        raise CEAError("table must be the table that tipping_point returns, with all its columns.")
    ylabel = Units(currency).of_money("Incremental net benefit")
    return missing.tipping(
        table, None, ylabel, ax, Look(label, color, linestyle, linewidth, marker)
    )
