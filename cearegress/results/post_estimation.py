"""The public tables of every results object, written once against arm means."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cearegress._arguments import check_alpha, check_choice, check_wtp, strict_keywords
from cearegress._arrays import Seed
from cearegress.data.fixed_values import check_at
from cearegress.data.subgroups import By, by_columns
from cearegress.decision import acceptability, comparisons
from cearegress.decision.bands import simultaneous_limits
from cearegress.decision.frontier import frontier_table
from cearegress.exceptions import CEAError, UnboundedSetWarning, warn
from cearegress.inference.confidence_set import UNKNOWN
from cearegress.inference.intervals import (
    ALTERNATIVES,
    ANDERSON_RUBIN,
    RATIO_ONLY_METHODS,
    interval,
)
from cearegress.report.narrative import summarise
from cearegress.report.record import write_record
from cearegress.report.summary import CESummary
from cearegress.results.coverage_check import Asked
from cearegress.results.source import Source

Wtp: TypeAlias = float | Sequence[float] | np.ndarray[Any, Any]

_TARGETS = ("params", "increments", "icer", "rce", "inb")
_LINEAR_TWIN = {"fieller": "wald", "exact": "wald", "bootstrap-fieller": "bootstrap-t"}


def linear_twin(method: str) -> str:
    """The interval method for increments and net benefit that matches a method for ratios."""
    return _LINEAR_TWIN.get(method, method)


class PostEstimation(Source):
    """Increments, ratios, net benefit and decisions.

    Every table is a DataFrame indexed by arm. ``by=`` names one or more columns and adds a level
    for each after the arm; a sequence as ``wtp`` adds a last level.

    A bootstrap ``method`` uses the replicates that the results carry. If there are none, or
    ``reps`` or ``rng`` is given, it runs a bootstrap with the keywords of ``bootstrap``.
    """

    @strict_keywords
    def means(
        self,
        by: By = None,
        *,
        method: str | None = None,
        alpha: float = 0.05,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Mean cost and effect of every arm, adjusted for the covariates.

        The means are standardised: every patient's outcomes are predicted as if they had been in
        the arm, and the predictions are averaged over the patients of all arms, or of the subgroup.
        The standard errors allow for the sampling of the covariates as well as of the parameters.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.
        method : str, default "wald"
            How the limits are found; see `conf_int`.
        alpha : float, default 0.05
            One minus the confidence level.
        reps : int, optional
            The number of replicates of a new bootstrap, for a bootstrap ``method``. By default the
            results' own replicates are used, or 2,000 are drawn if there are none.
        rng : int or numpy.random.Generator, optional
            The seed of a new bootstrap, for a bootstrap ``method``.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar; by default, on long runs in terminals and notebooks.

        Returns
        -------
        DataFrame
            ``n``, ``cost``, ``cost_se``, ``effect``, ``effect_se``, their ``covariance``, and
            the limits ``cost_lower``, ``cost_upper``, ``effect_lower`` and ``effect_upper``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.means()[["n", "cost", "cost_se", "effect", "effect_se"]].round(3)
                       n      cost  cost_se  effect  effect_se
        arm
        usual care   300  3142.220  169.293   0.637      0.008
        new therapy  300  3929.056  165.820   0.704      0.008
        """
        source, method = self._for_method(method, False, reps, rng, n_jobs, progress)
        means = source._judged(by, method, Asked(compared=False, apart=True))
        return self._separately(comparisons.means_table(means, method, check_alpha(alpha)))

    @strict_keywords
    def increments(
        self,
        by: By = None,
        *,
        method: str | None = None,
        alpha: float = 0.05,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Each arm's mean cost and effect minus the control's.

        These are differences between the standardised means of `means`, so they are in money and in
        units of effect whatever the model's link function.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.
        method : str, default "wald"
            How the limits are found, such as "wald", "profile" or "bca". `conf_int` describes every
            method.
        alpha : float, default 0.05
            One minus the confidence level.
        reps : int, optional
            The number of replicates of a new bootstrap, for a bootstrap ``method``. By default the
            results' own replicates are used, or 2,000 are drawn if there are none.
        rng : int or numpy.random.Generator, optional
            The seed of a new bootstrap, for a bootstrap ``method``.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar; by default, on long runs in terminals and notebooks.

        Returns
        -------
        DataFrame
            For every arm but the control: the increments ``cost`` and ``effect``, ``cost_se``,
            ``effect_se``, their ``covariance``, the limits ``cost_lower``, ``cost_upper``,
            ``effect_lower`` and ``effect_upper``, and the two-sided ``cost_pvalue`` and
            ``effect_pvalue``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm * sex", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.increments()[["cost", "cost_lower", "cost_upper"]].round(1)
                      cost  cost_lower  cost_upper
        arm
        new therapy  739.5       262.5      1216.4

        The formula lets the treatment effect vary with sex, so each sex has its own increments:

        >>> res.increments(by="sex")[["effect", "effect_se"]].round(3)
                            effect  effect_se
        arm         sex
        new therapy female   0.094      0.019
                    male     0.053      0.016
        """
        source, method = self._for_method(method, False, reps, rng, n_jobs, progress)
        means = source._judged(by, method, Asked(apart=True))
        return self._separately(comparisons.increments_table(means, method, check_alpha(alpha)))

    @strict_keywords
    def no_effect_test(self, by: By = None) -> pd.DataFrame:
        """Test that each arm's incremental effect is zero.

        Fieller's set for the ICER is bounded exactly when this test rejects.

        It is a Wald test. Liu and Zhao (1999) run it before they interpret a ratio; net benefit
        (`inb`) stays valid whether or not it rejects.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``statistic`` and the two-sided ``pvalue``.

        References
        ----------
        Liu, G. and Zhao, Z. (1999). Stochastic cost-effectiveness analysis: a simultaneous
        marginal-effect approach.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.no_effect_test().round(3)
                     estimate    se  statistic  pvalue
        arm
        new therapy     0.067  0.01      6.547     0.0
        """
        return comparisons.no_effect_table(self._grouped(by, joint=False))

    @strict_keywords
    def icer(
        self,
        method: str | None = None,
        by: By = None,
        *,
        alpha: float = 0.05,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The incremental cost-effectiveness ratio of each arm against the control.

        The ICER is the incremental cost over the incremental effect. Fieller's confidence set holds
        every willingness to pay at which the incremental net benefit does not differ significantly
        from zero. If the incremental effect is not significant, that set is two rays or the whole
        line: report ``confidence_set``, since ``lower`` and ``upper`` are then infinite.

        Parameters
        ----------
        method : str, default "fieller"
            How the confidence set is found, such as "fieller", "delta" or "bootstrap-fieller".
            `conf_int` describes every method.
        by : str or list of str, optional
            Columns that define subgroups.
        alpha : float, default 0.05
            One minus the confidence level.
        reps : int, optional
            The number of replicates of a new bootstrap, for a bootstrap ``method``. By default the
            results' own replicates are used, or 2,000 are drawn if there are none.
        rng : int or numpy.random.Generator, optional
            The seed of a new bootstrap, for a bootstrap ``method``.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar; by default, on long runs in terminals and notebooks.

        Returns
        -------
        DataFrame
            ``estimate``; ``confidence_set``, a `ConfidenceSet`; its hull ``lower`` and
            ``upper``; and ``quadrant``, which is "north-east", "south-west" (where a higher
            ratio is better), "dominant", "dominated" or "no difference".

        References
        ----------
        Fieller, E. C. (1954). Some problems in interval estimation. *Journal of the Royal
        Statistical Society, Series B* 16, 175-185.

        Willan, A. and O'Brien, B. (1996). Confidence intervals for cost-effectiveness ratios: an
        application of Fieller's theorem. *Health Economics* 5, 297-305.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.icer()[["estimate", "lower", "upper", "quadrant"]].round()
                     estimate   lower    upper    quadrant
        arm
        new therapy   11749.0  4595.0  21819.0  north-east

        A threshold inside the set is one at which the trial cannot tell which arm is better:

        >>> 20_000 in res.icer().loc["new therapy", "confidence_set"]
        True
        """
        source, method = self._for_method(method, True, reps, rng, n_jobs, progress)
        means = source._judged(by, method, Asked(ratio=True))
        return comparisons.icer_table(means, method, check_alpha(alpha))

    @strict_keywords
    def rce(
        self,
        method: str | None = None,
        by: By = None,
        *,
        contrast: bool = False,
        alpha: float = 0.05,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The ratio of each arm's own mean cost to its own mean effect.

        This ratio of cost and effectiveness (RCE) needs no comparator, so it also serves a single
        group. To choose between arms, use `icer` or `inb`.

        Parameters
        ----------
        method : str, default "fieller"
            How the confidence set is found, such as "fieller", "delta" or "bootstrap-fieller".
            `conf_int` describes every method.
        by : str or list of str, optional
            Columns that define subgroups.
        contrast : bool, default False
            If True, give each arm's ratio minus the control's.
        alpha : float, default 0.05
            One minus the confidence level.
        reps : int, optional
            The number of replicates of a new bootstrap, for a bootstrap ``method``. By default the
            results' own replicates are used, or 2,000 are drawn if there are none.
        rng : int or numpy.random.Generator, optional
            The seed of a new bootstrap, for a bootstrap ``method``.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar; by default, on long runs in terminals and notebooks.

        Returns
        -------
        DataFrame
            ``estimate``; ``confidence_set``, a `ConfidenceSet`; and the set's lowest and highest
            values, ``lower`` and ``upper``.

        References
        ----------
        Chen, Y.-I. Interval estimation of the cost-effectiveness ratio. Institute of Statistics,
        National Central University.

        Fieller, E. C. (1954). Some problems in interval estimation. *Journal of the Royal
        Statistical Society, Series B* 16, 175-185.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.rce()[["estimate", "lower", "upper"]].round()
                     estimate   lower   upper
        arm
        usual care     4936.0  4385.0  5499.0
        new therapy    5585.0  5088.0  6091.0
        >>> res.rce(contrast=True)[["estimate", "lower", "upper"]].round()
                     estimate  lower   upper
        arm
        new therapy     649.0  -77.0  1373.0
        """
        source, method = self._for_method(method, True, reps, rng, n_jobs, progress)
        means = source._judged(by, method, Asked(compared=contrast, ratio=True))
        return comparisons.rce_table(means, method, check_alpha(alpha), contrast)

    @strict_keywords
    def inb(
        self,
        wtp: Wtp,
        method: str | None = None,
        scale: str = "money",
        by: By = None,
        *,
        at: Mapping[Hashable, float | Sequence[float]] | None = None,
        alternative: str = "two-sided",
        alpha: float = 0.05,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The incremental net benefit of each arm against the control.

        Net benefit values the extra effect at the willingness to pay and subtracts the extra cost;
        a positive value favours the arm. Being linear in the increments, it has an ordinary
        confidence interval in every quadrant of the cost-effectiveness plane.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        method : str, default "wald"
            How the limits and the p-value are found; see `conf_int`.
        scale : {"money", "health"}
            ``wtp * effect - cost``, or ``effect - cost / wtp``.
        by : str or list of str, optional
            Columns that define subgroups.
        at : dict, optional
            Values of a numeric covariate, as in ``{"age": [50, 60, 70]}``. Each is given to every
            patient in turn, and adds a level to the table. ``band_lower`` and ``band_upper`` are
            then two-sided limits that hold for all of an arm's rows at once.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" (or "greater") tests for a positive net benefit, and gives a lower bound.
        alpha : float, default 0.05
            One minus the confidence level.
        reps : int, optional
            The number of replicates of a new bootstrap, for a bootstrap ``method``. By default the
            results' own replicates are used, or 2,000 are drawn if there are none.
        rng : int or numpy.random.Generator, optional
            The seed of a new bootstrap, for a bootstrap ``method``.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar; by default, on long runs in terminals and notebooks.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, ``pvalue``, and the ``probability`` that
            the net benefit is positive. That comes from the draws if there are any, except with
            few clusters, after imputation or by the small-sample method, whose corrections the
            draws lack. Those also add the degrees of freedom, ``df``.

        References
        ----------
        Stinnett, A. A. and Mullahy, J. (1998). Net health benefits: a new framework for the
        analysis of uncertainty in cost-effectiveness analysis. *Medical Decision Making* 18,
        S68-S80.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.inb([20_000, 30_000])[["estimate", "se", "probability"]].round(2)
                             estimate      se  probability
        arm         wtp
        new therapy 20000.0    552.56  330.55         0.95
                    30000.0   1222.26  409.86         1.00

        Net health benefit, in QALYs, with bootstrap limits:

        >>> health = res.inb(30_000, method="percentile", scale="health", reps=500, rng=1)
        >>> health[["estimate", "lower", "upper"]].round(3)
                     estimate  lower  upper
        arm
        new therapy     0.041  0.017  0.066
        """
        values, alpha = check_wtp(wtp), check_alpha(alpha)
        scale = check_choice("scale", scale, ("money", "health"))
        alternative = ALTERNATIVES[check_choice("alternative", alternative, ALTERNATIVES)]
        source, method = self._for_method(method, False, reps, rng, n_jobs, progress)
        if at is None:
            means = source._judged(by, method, Asked(wtp=values))
        else:
            means = source._along(by, check_at(at), method, values)
        table = comparisons.inb_table(
            means,
            values,
            method,
            alpha,
            scale=scale,
            alternative=alternative,
            wtp_level=bool(np.iterable(wtp)),
        )
        if at is not None:
            weights = comparisons.net_weights(values, scale)
            table[["band_lower", "band_upper"]] = simultaneous_limits(means, weights, method, alpha)
        return table

    @strict_keywords
    def ceac(
        self, wtp: Wtp, by: By = None, *, method: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The cost-effectiveness acceptability curve.

        The curve shows the uncertainty about which arm has the highest *mean* net benefit. It is
        not the share of patients who would gain.

        It is computed from the bootstrap or posterior draws if the results have them. Without
        draws, and with few clusters or after imputation, it comes from the estimates' normal or t
        distribution: in closed form for two arms, and from a fixed quasi-random sample for more.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        by : str or list of str, optional
            Columns that define subgroups.
        method : {"wald", "small-sample"}, optional
            "small-sample" gives the probabilities that go with that method's intervals, and uses
            no draws.
        alpha : float, default 0.05
            Accepted so that every table takes it; it has no effect here.

        Returns
        -------
        DataFrame
            For each ``wtp``, every arm's probability of having the highest net benefit.

        References
        ----------
        van Hout, B. A., Al, M. J., Gordon, G. S. and Rutten, F. F. (1994). Costs, effects and
        C/E-ratios alongside a clinical trial. *Health Economics* 3, 309-319.

        Fenwick, E., Claxton, K. and Sculpher, M. (2001). Representing uncertainty: the role of
        cost-effectiveness acceptability curves. *Health Economics* 10, 779-787.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.ceac([10_000, 20_000, 30_000]).round(3)
        arm      usual care  new therapy
        wtp
        10000.0       0.669        0.331
        20000.0       0.047        0.953
        30000.0       0.001        0.999
        """
        check_alpha(alpha)
        means = self._grouped(by, self._test_method(method))
        return acceptability.ceac_table(means, check_wtp(wtp))

    @strict_keywords
    def ceaf(
        self, wtp: Wtp, by: By = None, *, method: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The cost-effectiveness acceptability frontier.

        The frontier follows the arm that should be chosen, which is the one with the highest
        expected net benefit. That need not be the arm with the highest probability in `ceac`.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        by : str or list of str, optional
            Columns that define subgroups.
        method : {"wald", "small-sample"}, optional
            "small-sample" gives the probabilities that go with that method's intervals, and uses
            no draws.
        alpha : float, default 0.05
            Accepted so that every table takes it; it has no effect here.

        Returns
        -------
        DataFrame
            For each ``wtp``, the ``arm`` with the highest expected net benefit, and its
            ``probability`` of being best.

        References
        ----------
        Fenwick, E., Claxton, K. and Sculpher, M. (2001). Representing uncertainty: the role of
        cost-effectiveness acceptability curves. *Health Economics* 10, 779-787.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.ceaf([10_000, 20_000, 30_000]).round(3)
                         arm  probability
        wtp
        10000.0   usual care        0.669
        20000.0  new therapy        0.953
        30000.0  new therapy        0.999
        """
        check_alpha(alpha)
        means = self._grouped(by, self._test_method(method))
        return acceptability.ceaf_table(means, check_wtp(wtp))

    @strict_keywords
    def frontier(self, by: By = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The fully incremental analysis of all arms, from cheapest to dearest.

        An arm is dominated if another is no dearer and no less effective, and better in one of the
        two. It is extendedly dominated if a mixture of two other arms dominates it. Each remaining
        arm is compared with the next cheaper one, which need not be the control. Only the point
        estimates are used.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.
        alpha : float, default 0.05
            Accepted so that every table takes it; it has no effect here.

        Returns
        -------
        DataFrame
            ``cost``, ``effect``, ``status`` ("frontier", "dominated" or "extendedly
            dominated"), and the ``icer`` against the ``comparator``, the previous frontier arm.

        References
        ----------
        Drummond, M. F., Torrance, G. W., Stoddart, G. L. and O'Brien, B. J. (1997). *Methods for
        the Economic Evaluation of Health Care Programmes*. Oxford University Press.

        Examples
        --------
        >>> import pandas as pd
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)

        Add a simulated third arm that costs more than usual care and does no better:

        >>> other = cea.datasets.simulate_trial(rng=2).query("arm == 'usual care'")
        >>> other = other.assign(arm="monitoring", cost=other["cost"] + 2000)
        >>> three = pd.concat([trial, other])
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm", three, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.frontier().round({"cost": 0, "effect": 3, "icer": 0})
                       cost  effect     status  comparator    icer
        arm
        usual care   3173.0   0.633   frontier        None     NaN
        new therapy  3898.0   0.707   frontier  usual care  9730.0
        monitoring   5165.0   0.643  dominated        None     NaN
        """
        check_alpha(alpha)
        return frontier_table(self._grouped(by, joint=False))

    @strict_keywords
    def draws(self, by: By = None) -> pd.DataFrame:
        """The bootstrap replicates or posterior draws of the arm means.

        Use them for a summary or a plot of your own. A frequentist fit has none until ``bootstrap``
        is called.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.

        Returns
        -------
        DataFrame
            In long form: ``draw``, ``arm``, any subgroup columns, ``cost`` and ``effect``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> draws = res.bootstrap(reps=200, rng=1).draws()
        >>> draws.head(4).round({"cost": 0, "effect": 3})
           draw          arm    cost  effect
        0     0   usual care  3033.0   0.642
        1     0  new therapy  3894.0   0.707
        2     1   usual care  3279.0   0.630
        3     1  new therapy  4351.0   0.705
        """
        return comparisons.draws_table(self._grouped(by, compared=False))

    @strict_keywords
    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str | None = None,
        target: str | None = None,
        wtp: Wtp | None = None,
        by: By = None,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Confidence limits, as statsmodels' two-column table.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : str, default "wald"
            One of the methods in the notes below. Results with posterior draws default to
            "credible", here and in every table. A method that the model cannot give raises an error
            that lists those it can.
        target : {"params", "increments", "icer", "rce", "inb"}, optional
            By default the parameters; for methods that exist only for ratios, the ICER (the
            RCE if there is one group).
        wtp : float or sequence of float, optional
            Willingness to pay, for ``target="inb"``.
        by : str or list of str, optional
            Columns that define subgroups.
        reps : int, optional
            The number of replicates of a new bootstrap, for a bootstrap ``method``. By default the
            results' own replicates are used, or 2,000 are drawn if there are none.
        rng : int or numpy.random.Generator, optional
            The seed of a new bootstrap, for a bootstrap ``method``.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar; by default, on long runs in terminals and notebooks.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1.

        Warns
        -----
        UnboundedSetWarning
            If a ratio's set is not a bounded interval; `icer` gives the set itself.

        Notes
        -----
        Methods for any target:

        - "wald", or "delta": the estimate plus and minus a normal or t quantile times its standard
          error. For a ratio this is the delta method, which covers too rarely when the denominator
          is imprecise.
        - "small-sample": Student's t on Bell and McCaffrey's degrees of freedom, with the limit on
          the skewed side moved outwards. It needs no resampling, and suits small arms, subgroups
          and skewed costs.
        - "profile": the values that a likelihood-ratio test does not reject.
        - "percentile": quantiles of the bootstrap replicates.
        - "bca": those quantiles, corrected for bias and skewness (Efron 1987).
        - "bootstrap-t": quantiles of the studentised replicates in place of the normal ones (Efron
          and Tibshirani 1993).
        - "credible": equal-tailed quantiles of the posterior draws.

        For a ratio, all but the first give every willingness to pay at which the interval for net
        benefit holds zero. Sorting the replicates' own ratios would mix up the quadrants of the
        plane.

        Methods for ratios only:

        - "fieller": the ratios at which a Wald test does not reject zero net benefit (Fieller
          1954). The set may be unbounded.
        - "bootstrap-fieller": the same, with bootstrap critical values (Chen).
        - "exact": quantiles of the ratio of two normal variables, `NormalRatio` (Galeone and
          Pollastri 2013). It is always bounded, so it can cover too rarely when the denominator is
          near zero.

        References
        ----------
        Chen, Y.-I. Interval estimation of the cost-effectiveness ratio. Institute of Statistics,
        National Central University.

        Efron, B. (1987). Better bootstrap confidence intervals. *Journal of the American
        Statistical Association* 82, 171-185.

        Efron, B. and Tibshirani, R. J. (1993). *An Introduction to the Bootstrap*. Chapman & Hall.

        Fieller, E. C. (1954). Some problems in interval estimation. *Journal of the Royal
        Statistical Society, Series B* 16, 175-185.

        Galeone, C. and Pollastri, A. (2013). Cost-effectiveness ratio for comparing social and
        health policies. *Silesian Statistical Review* 11 (17), 123-131.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.conf_int().loc[["cost_baseline_utility", "effect_baseline_utility"]].round(2)
                                       0        1
        cost_baseline_utility   -6661.45 -2993.14
        effect_baseline_utility     0.52     0.66
        >>> res.conf_int(method="fieller").round()
                          0        1
        arm
        new therapy  4595.0  21819.0
        >>> res.conf_int(alpha=0.1, target="inb", wtp=20_000).round()
                       0       1
        arm
        new therapy  9.0  1096.0
        """
        alpha = check_alpha(alpha)
        if target is None and method in RATIO_ONLY_METHODS:
            target = "icer" if len(self._arm_means(()).arms) > 1 else "rce"
        target = check_choice("target", "params" if target is None else target, _TARGETS)
        if wtp is not None and target != "inb":
            raise CEAError("wtp applies only to net benefit. Add target='inb'.")
        if by is not None and target == "params":
            raise CEAError("by does not apply to parameters. Add a target such as 'increments'.")
        values = check_wtp(wtp) if target == "inb" else np.empty(0)
        chosen = self._default_method(False) if method is None else method
        ratio = target in ("icer", "rce")
        source, chosen = self._for_method(chosen, ratio, reps, rng, n_jobs, progress)
        if target == "params":
            parameters = source._parameters("wald" if chosen == ANDERSON_RUBIN else chosen)
            limits = [interval(item, chosen, alpha) for item in parameters.values()]
            return pd.DataFrame(limits, index=list(parameters))
        asked = Asked(target != "rce", target == "increments", ratio, values)
        means = source._judged(by, chosen, asked)
        if target == "increments":
            table = comparisons.increment_limits(means, chosen, alpha)
        elif target == "inb":
            table = comparisons.inb_table(
                means, values, chosen, alpha, wtp_level=bool(np.iterable(wtp))
            )
        elif target == "icer":
            table = comparisons.icer_table(means, chosen, alpha)
        else:
            table = comparisons.rce_table(means, chosen, alpha, contrast=False)
        if "confidence_set" in table:
            _warn_of_hulls(table["confidence_set"], target)
        return table[["lower", "upper"]].set_axis([0, 1], axis=1)

    @strict_keywords
    def summary(
        self,
        wtp: Wtp | None = None,
        *,
        method: str | None = None,
        alpha: float = 0.05,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CESummary:
        """The whole analysis as tables and notes, ready for a report.

        Parameters
        ----------
        wtp : float or sequence of float, optional
            Willingness to pay. Without it, net benefit is left out.
        method : str, optional
            The interval method for the ICER, increments and net benefit; see `conf_int`. With
            a method for ratios only, the others use "wald" ("bootstrap-t" beside
            "bootstrap-fieller").
        alpha : float, default 0.05
            One minus the confidence level.
        reps : int, optional
            The number of replicates of a new bootstrap, for a bootstrap ``method``. By default the
            results' own replicates are used, or 2,000 are drawn if there are none.
        rng : int or numpy.random.Generator, optional
            The seed of a new bootstrap, for a bootstrap ``method``.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core. It does not change the result.
        progress : bool, optional
            Whether to show a progress bar; by default, on long runs in terminals and notebooks.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> summary = res.summary(wtp=20_000)

        ``print(summary)`` shows every table and note. To put them in a document:

        >>> html, latex = summary.as_html(), summary.as_latex()
        >>> "new therapy minus usual care" in summary.as_text()
        True
        """
        values, alpha = None if wtp is None else check_wtp(wtp), check_alpha(alpha)
        source, method = self._for_method(method, True, reps, rng, n_jobs, progress)
        means = source._grouped(None, method, joint=wtp is not None)
        asked = Asked(apart=True, ratio=self._joint, wtp=np.empty(0) if values is None else values)
        notes = (*source._description.notes, *source._coverage_notes(means, method, asked))
        return summarise(
            replace(source._description, notes=notes),
            means,
            values,
            linear_method=linear_twin(method),
            ratio_method=method,
            alpha=alpha,
        )

    @strict_keywords
    def to_json(self, by: By = None) -> str:
        """A versioned record of the estimates, with no patient rows.

        It holds the overall means, those by each category that interacts with the arm, and any
        draws. `cearegress.from_json` reads it.

        Parameters
        ----------
        by : str or list of str, optional
            One more grouping to record, such as the combinations of two columns.

        Returns
        -------
        str
            The record, as JSON text.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm * sex", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> record = cea.from_json(res.to_json())
        >>> record.inb(20_000, by="sex")[["estimate", "se"]].round()
                            estimate     se
        arm         sex
        new therapy female    1606.0  570.0
                    male      -116.0  514.0
        """
        wanted: list[tuple[Hashable, ...]] = [*self._groupings(), by_columns(by)]
        groupings = [self._fullest_means(names) for names in dict.fromkeys(wanted)]
        return write_record(self._description, groupings)


def _warn_of_hulls(sets: pd.Series, target: str) -> None:
    """Warn of each confidence set that a lower and an upper limit cannot describe."""
    for label, found in sets.items():
        if found is not UNKNOWN and (not found.is_bounded or len(found.intervals) > 1):
            warn(
                f"The confidence set for {label!r} is {found}, not a bounded interval, and two "
                f"columns can only show its hull. {target}() gives the set itself.",
                UnboundedSetWarning,
            )
