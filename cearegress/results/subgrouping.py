"""For whom a treatment is worth its cost: tests, several factors, and continuous modifiers."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from cearegress._arguments import as_list, check_alpha, check_wtp, listing, strict_keywords
from cearegress.data.fixed_values import check_at, numeric_covariate, spanning_values
from cearegress.data.subgroups import By, by_columns
from cearegress.decision import comparisons
from cearegress.decision.factors import factor_table
from cearegress.decision.subgroup_test import SubgroupTest, subgroup_test
from cearegress.exceptions import CEAError, CEAWarning, DesignWarning, warn
from cearegress.inference.intervals import SMALL_SAMPLE
from cearegress.report.narrative import named
from cearegress.report.plots import decisions
from cearegress.report.plots.style import Look, Units
from cearegress.results.coverage_check import Asked
from cearegress.results.plotting import Plotting
from cearegress.results.post_estimation import linear_twin
from cearegress.results.subgroup_analysis import SubgroupAnalysis

# A curve is drawn where the patients are, and not out to the last of them.
_DRAWN = (0.01, 0.99)
_POINTS_DRAWN = 41


def joint_method(method: str | None) -> str | None:
    """The method of joint tests and probabilities that goes with a method for intervals."""
    return method if method == SMALL_SAMPLE else None


class Subgrouping(Plotting):
    """Whether, and how, net benefit differs between patients."""

    @strict_keywords
    def subgroup_test(
        self, by: By, wtp: float, *, method: str | None = None, alpha: float = 0.05
    ) -> SubgroupTest:
        """Test that incremental net benefit is the same in every subgroup.

        This is a Wald test of the interaction between arm and subgroup on the scale of net benefit,
        over all comparisons with the control together. A benefit that is significant in one
        subgroup and not in another is no evidence that the two differ; this test is the one to
        report.

        Parameters
        ----------
        by : str or list of str
            Columns that define the subgroups. Each must interact with the arm in a formula.
        wtp : float
            Willingness to pay for one unit of effect.
        method : {"wald", "small-sample"}, default "wald"
            The second is the approximate Hotelling test, which holds its level in small subgroups
            (Pustejovsky and Tipton 2018), with that method's limits in the table.
        alpha : float, default 0.05
            One minus the confidence level of the table's limits.

        Returns
        -------
        SubgroupTest
            The ``statistic``, ``df`` and ``pvalue``, and a ``table`` of each subgroup's net benefit
            and its difference from the first subgroup's.

        References
        ----------
        Nixon, R. and Thompson, S. (2005). Methods for incorporating covariate adjustment, subgroup
        analysis and between-centre differences into cost-effectiveness evaluations. *Health
        Economics* 14, 1217-1229.

        Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
        estimation and hypothesis testing in fixed effects models. *Journal of Business & Economic
        Statistics* 36, 672-683.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm * sex", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> test = res.subgroup_test("sex", wtp=20_000)
        >>> test.df, round(test.pvalue, 3)
        (1, 0.025)
        >>> test.table[["estimate", "se", "difference", "difference_se"]].round()
                            estimate     se  difference  difference_se
        arm         sex
        new therapy female    1606.0  570.0         NaN            NaN
                    male      -116.0  514.0     -1722.0          767.0
        """
        values, names = check_wtp(wtp), by_columns(by)
        if len(values) != 1 or not names:
            raise CEAError("subgroup_test needs a column and one wtp, as in ('sex', wtp=25_000).")
        comparisons.require_comparison(self._arm_means(names))
        if problem := self._fixed_effect_problem(names):
            raise CEAError(problem)
        means = self._judged(names, self._test_method(method), Asked(wtp=values, tested=True))
        return subgroup_test(means, float(values[0]), check_alpha(alpha))

    @strict_keywords
    def subgroups(
        self,
        factors: By,
        wtp: float,
        *,
        cuts: Mapping[Hashable, float | Sequence[float]] | None = None,
        method: str | None = None,
        alpha: float = 0.05,
    ) -> SubgroupAnalysis:
        """The subgroups of several factors, taken one at a time.

        For each factor the model is refitted, with the same patients and options, after adding
        ``arm * factor`` to both formulas. These results are not changed.

        Parameters
        ----------
        factors : str or list of str
            Baseline columns of the data. They need not be in the formulas.
        wtp : float
            Willingness to pay for one unit of effect.
        cuts : dict, optional
            For a numeric factor, the points at which to cut it, as in ``{"age": [65, 75]}``. Each
            band includes its lower end.
        method : str, optional
            The interval method; see `conf_int`. "small-sample" is advised, and also changes the
            tests. A bootstrap method resamples each refit as these results were resampled, so
            call ``bootstrap(rng=)`` first for limits that can be repeated.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        SubgroupAnalysis
            With one ``table``, and a forest ``plot``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> found = res.subgroups(["sex", "age"], 20_000, cuts={"age": [65]}, method="small-sample")
        >>> found.table.loc["new therapy", ["n", "inb", "holm_pvalue"]].round(2)
                             n      inb  holm_pvalue
        factor level
        sex    female      152  1237.41         0.06
               male        148  -186.75         0.06
        age    under 65    157   826.69         0.30
               65 or more  143   147.07         0.30
        """
        names, values, alpha = by_columns(factors), check_wtp([wtp]), check_alpha(alpha)
        if not names:
            raise CEAError("subgroups needs at least one column, as in (['sex', 'age'], 25_000).")
        if not isinstance(cuts := {} if cuts is None else cuts, Mapping):
            raise CEAError(f"cuts must be a dict such as {{'age': [65]}}, not {cuts!r}.")
        if unused := [name for name in cuts if name not in names]:
            raise CEAError(f"cuts names {listing(unused)}, but the factors are {listing(names)}.")
        source, method = self._for_method(method, True, None, None, None, None)
        methods, everybody = (linear_twin(method), method), source._named(None, method)
        overall = source.inb(wtp, methods[0], alpha=alpha)
        refits, means, tests = {}, {}, {}
        for name in names:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CEAWarning)
                refit, column = source._with_factor(name, cuts.get(name), method)
                means[name] = refit._judged(column, method, Asked(apart=True, wtp=values))
                test = refit.subgroup_test([column], wtp, method=joint_method(method), alpha=alpha)
            refits[name], tests[name] = refit._public(), test
            for message, category in {str(w.message): w.category for w in caught}.items():
                if message not in self._description.notes:  # the first fit gave those
                    warn(f"Subgroups of {name!r}: {message}", category)
        pvalues = np.array([test.pvalue for test in tests.values()])
        table = factor_table(means, pvalues, values[0], methods, alpha)
        return SubgroupAnalysis(table, tests, refits, overall, float(values[0]), alpha, everybody)

    @strict_keywords
    def modifier_test(
        self, column: Hashable, wtp: float, *, method: str | None = None, alpha: float = 0.05
    ) -> SubgroupTest:
        """Test that incremental net benefit does not vary with a continuous covariate.

        Net benefit is compared at one more value of the covariate than it has terms with the arm.
        In a linear model that is the joint test of those terms, whether a slope or a spline.

        Parameters
        ----------
        column : str
            A numeric covariate that interacts with the arm in the formulas.
        wtp : float
            Willingness to pay for one unit of effect.
        method : {"wald", "small-sample"}, default "wald"
            The chi-square test, or the approximate Hotelling test.
        alpha : float, default 0.05
            One minus the confidence level of the table's limits.

        Returns
        -------
        SubgroupTest
            The ``statistic``, ``df`` and ``pvalue``, and a ``table`` of the values compared.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm * bs(age, df=3)", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> test = res.modifier_test("age", 20_000, method="small-sample")
        >>> test.df, round(test.pvalue, 2)
        (3, 0.62)
        """
        values, model = check_wtp([wtp]), self._model_for("modifier_test")
        comparisons.require_comparison(self._arm_means(()))
        numeric_covariate(model.layout, model.patients, column)
        if problem := self._fixed_effect_problem((column,)):
            raise CEAError(problem)
        at = {column: spanning_values(model.layout, model.patients, column)}
        if others := model.layout.joint_modifiers(column):
            warn(
                f"The formulas let {column!r} modify the treatment effect differently by "
                f"{listing(others)}. This tests only its modification averaged over those; for "
                "every term together, use wald_test().",
                DesignWarning,
            )
        means = self._along(None, at, self._test_method(method), values)
        return subgroup_test(means, float(values[0]), check_alpha(alpha))

    @strict_keywords
    def plot_modifier(
        self,
        column: Hashable,
        wtp: float,
        by: By = None,
        *,
        values: Sequence[float] | None = None,
        method: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
        label: str | None = None,
        color: Any = None,
        linestyle: Any = None,
        linewidth: float | None = None,
        marker: Any = None,
    ) -> Any:
        """Incremental net benefit along a continuous covariate, with a simultaneous band.

        The band holds the whole curve with the stated confidence, so it can be read at any value,
        even one picked after seeing it. The numbers are those of ``inb(wtp, at=...)``.

        Parameters
        ----------
        column : str
            A numeric covariate that interacts with the arm in the formulas.
        wtp : float
            Willingness to pay for one unit of effect.
        by : str or list of str, optional
            Columns that define subgroups, each with a curve.
        values : sequence of float, optional
            The covariate's values; by default from its 1st to its 99th percentile.
        method : str, default "wald"
            How the limits are found; see `conf_int`.
        alpha : float, default 0.05
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default those of a new figure.
        currency : str, optional
            The currency in the labels, such as "£".
        effect_unit : str, optional
            The unit of effect in the labels, such as "QALYs".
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
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm * age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.plot_modifier("age", 20_000, method="small-sample").get_xlabel()
        'age'
        """
        threshold, model = check_wtp([wtp]), self._model_for("plot_modifier")
        if values is None:
            ends = np.quantile(numeric_covariate(model.layout, model.patients, column), _DRAWN)
            values = np.linspace(ends[0], ends[1], _POINTS_DRAWN).tolist()
        at = {column: tuple(sorted(check_at({column: as_list(values)})[column]))}
        source, method = self._for_method(method, False, None, None, None, None)
        means = named(self._description, source._along(by, at, method, threshold))
        units, look = Units(currency, effect_unit), Look(label, color, linestyle, linewidth, marker)
        return decisions.modifier(means, threshold[0], method, check_alpha(alpha), units, ax, look)
