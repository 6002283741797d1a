"""The public tables of every results object, written once against arm means."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cearegress._arguments import check_alpha, check_choice, check_wtp, strict_keywords
from cearegress._arrays import Seed
from cearegress.data.subgroups import By, by_columns
from cearegress.decision import acceptability, comparisons
from cearegress.decision.frontier import frontier_table
from cearegress.decision.subgroup_test import SubgroupTest, subgroup_test
from cearegress.exceptions import CEAError, UnboundedSetWarning, warn
from cearegress.inference.confidence_set import UNKNOWN
from cearegress.inference.intervals import ALTERNATIVES, RATIO_ONLY_METHODS, interval
from cearegress.report.narrative import summarise
from cearegress.report.record import write_record
from cearegress.report.summary import CESummary
from cearegress.results.source import Source

Wtp: TypeAlias = float | Sequence[float] | np.ndarray[Any, Any]

_TARGETS = ("params", "increments", "icer", "rce", "inb")
_LINEAR_TWIN = {"fieller": "wald", "exact": "wald", "bootstrap-fieller": "bootstrap-t"}


def linear_twin(method: str) -> str:
    """The method for increments and net benefit that goes with one for ratios."""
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

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.
        method : str, default "wald"
            How the limits are found; see `conf_int`.
        alpha : float, default 0.05
            One minus the confidence level.
        reps, rng, n_jobs, progress
            For bootstrap methods; see ``bootstrap``.

        Returns
        -------
        DataFrame
            ``n``, ``cost``, ``cost_se``, ``effect``, ``effect_se``, their ``covariance``, and
            the limits ``cost_lower``, ``cost_upper``, ``effect_lower`` and ``effect_upper``.
        """
        source, method = self._for_method(method, False, reps, rng, n_jobs, progress)
        means = source._grouped(by, method, compared=False, joint=False)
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

        Parameters
        ----------
        by, method, alpha, reps, rng, n_jobs, progress
            As for `means`.

        Returns
        -------
        DataFrame
            The columns of `means` but ``n``, with ``cost_pvalue`` and ``effect_pvalue``.
        """
        source, method = self._for_method(method, False, reps, rng, n_jobs, progress)
        means = source._grouped(by, method, joint=False)
        return self._separately(comparisons.increments_table(means, method, check_alpha(alpha)))

    @strict_keywords
    def no_effect_test(self, by: By = None) -> pd.DataFrame:
        """Test that each arm's incremental effect is zero.

        Fieller's set for the ICER is bounded exactly when this test rejects.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``statistic`` and the two-sided ``pvalue``.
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

        Parameters
        ----------
        method : str, default "fieller"
            How the confidence set is found; see `conf_int`.
        by, alpha, reps, rng, n_jobs, progress
            As for `means`.

        Returns
        -------
        DataFrame
            ``estimate``; ``confidence_set``, a `ConfidenceSet`; its hull ``lower`` and
            ``upper``; and ``quadrant``, which is "north-east", "south-west" (where a higher
            ratio is better), "dominant", "dominated" or "no difference".
        """
        source, method = self._for_method(method, True, reps, rng, n_jobs, progress)
        return comparisons.icer_table(source._grouped(by, method), method, check_alpha(alpha))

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

        Parameters
        ----------
        method : str, default "fieller"
            How the confidence set is found; see `conf_int`.
        contrast : bool, default False
            If True, give each arm's ratio minus the control's.
        by, alpha, reps, rng, n_jobs, progress
            As for `means`.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``confidence_set``, as for `icer`.
        """
        source, method = self._for_method(method, True, reps, rng, n_jobs, progress)
        means = source._grouped(by, method, compared=contrast)
        return comparisons.rce_table(means, method, check_alpha(alpha), contrast)

    @strict_keywords
    def inb(
        self,
        wtp: Wtp,
        method: str | None = None,
        scale: str = "money",
        by: By = None,
        *,
        alternative: str = "two-sided",
        alpha: float = 0.05,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The incremental net benefit of each arm against the control.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        method : str, default "wald"
            How the limits and the p-value are found; see `conf_int`.
        scale : {"money", "health"}
            ``wtp * effect - cost``, or ``effect - cost / wtp``.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" (or "greater") tests for a positive net benefit, and gives a lower bound.
        by, alpha, reps, rng, n_jobs, progress
            As for `means`.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, ``pvalue``, and the ``probability`` that
            the net benefit is positive. That comes from the draws if there are any, except with
            few clusters or after imputation, where the draws lack the corrections of ``se``.
        """
        values, alpha = check_wtp(wtp), check_alpha(alpha)
        scale = check_choice("scale", scale, ("money", "health"))
        alternative = ALTERNATIVES[check_choice("alternative", alternative, ALTERNATIVES)]
        source, method = self._for_method(method, False, reps, rng, n_jobs, progress)
        return comparisons.inb_table(
            source._grouped(by, method),
            values,
            method,
            alpha,
            scale=scale,
            alternative=alternative,
            wtp_level=bool(np.iterable(wtp)),
        )

    @strict_keywords
    def ceac(self, wtp: Wtp, by: By = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The cost-effectiveness acceptability curve.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        by : str or list of str, optional
            Columns that define subgroups.
        alpha : float, default 0.05
            Taken by every table, but unused here.

        Returns
        -------
        DataFrame
            For each ``wtp``, every arm's probability of having the highest net benefit.
        """
        check_alpha(alpha)
        return acceptability.ceac_table(self._grouped(by), check_wtp(wtp))

    @strict_keywords
    def ceaf(self, wtp: Wtp, by: By = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The cost-effectiveness acceptability frontier.

        Parameters
        ----------
        wtp, by, alpha
            As for `ceac`.

        Returns
        -------
        DataFrame
            For each ``wtp``, the ``arm`` with the highest expected net benefit, and its
            ``probability`` of being best.
        """
        check_alpha(alpha)
        return acceptability.ceaf_table(self._grouped(by), check_wtp(wtp))

    @strict_keywords
    def evpi(self, wtp: Wtp, by: By = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The expected value of perfect information.

        Parameters
        ----------
        wtp, by, alpha
            As for `ceac`.

        Returns
        -------
        DataFrame
            For each ``wtp``, the ``evpi`` in money per patient.
        """
        check_alpha(alpha)
        return acceptability.evpi_table(self._grouped(by), check_wtp(wtp))

    @strict_keywords
    def frontier(self, by: By = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The fully incremental analysis of all arms, from cheapest to dearest.

        Parameters
        ----------
        by, alpha
            As for `ceac`.

        Returns
        -------
        DataFrame
            ``cost``, ``effect``, ``status`` ("frontier", "dominated" or "extendedly
            dominated"), and the ``icer`` against the ``comparator``, the previous frontier arm.
        """
        check_alpha(alpha)
        return frontier_table(self._grouped(by, joint=False))

    @strict_keywords
    def subgroup_test(self, by: By, wtp: float, *, alpha: float = 0.05) -> SubgroupTest:
        """Test that incremental net benefit is the same in every subgroup.

        Parameters
        ----------
        by : str or list of str
            Columns that define the subgroups. Each must interact with the arm in a formula.
        wtp : float
            Willingness to pay for one unit of effect.
        alpha : float, default 0.05
            One minus the confidence level of the table's limits.

        Returns
        -------
        SubgroupTest
        """
        values, names = check_wtp(wtp), by_columns(by)
        if len(values) != 1 or not names:
            raise CEAError("subgroup_test needs a column and one wtp, as in ('sex', wtp=25_000).")
        comparisons.require_comparison(self._arm_means(names))
        if problem := self._fixed_effect_problem(names):
            raise CEAError(problem)
        return subgroup_test(self._grouped(names), float(values[0]), check_alpha(alpha))

    @strict_keywords
    def draws(self, by: By = None) -> pd.DataFrame:
        """The draws of the arm means.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.

        Returns
        -------
        DataFrame
            In long form: ``draw``, ``arm``, any subgroup columns, ``cost`` and ``effect``.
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
            "wald" (also "delta"), "profile", "percentile", "bca" or "bootstrap-t"; for ratios
            also "fieller", "exact" and "bootstrap-fieller". Results with posterior draws have
            "credible", which is then the default everywhere.
        target : {"params", "increments", "icer", "rce", "inb"}, optional
            By default the parameters; for methods that exist only for ratios, the ICER (the
            RCE if there is one group).
        wtp : float or sequence of float, optional
            Willingness to pay, for ``target="inb"``.
        by, reps, rng, n_jobs, progress
            As for `means`.

        Returns
        -------
        DataFrame
            Lower limits in column 0 and upper limits in column 1.

        Warns
        -----
        UnboundedSetWarning
            If a ratio's set is not a bounded interval; `icer` gives the set itself.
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
            parameters = source._parameters(chosen)
            limits = [interval(item, chosen, alpha) for item in parameters.values()]
            return pd.DataFrame(limits, index=list(parameters))
        means = source._grouped(by, chosen, compared=target != "rce", joint=target != "increments")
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
        if ratio:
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
        alpha, reps, rng, n_jobs, progress
            As for `means`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        values, alpha = None if wtp is None else check_wtp(wtp), check_alpha(alpha)
        source, method = self._for_method(method, True, reps, rng, n_jobs, progress)
        return summarise(
            source._description,
            source._grouped(None, method, joint=wtp is not None),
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
        """
        wanted: list[tuple[Hashable, ...]] = [*self._groupings(), by_columns(by)]
        groupings = [self._fullest_means(names) for names in dict.fromkeys(wanted)]
        return write_record(self._description, groupings)


def _warn_of_hulls(sets: pd.Series, target: str) -> None:
    for label, found in sets.items():
        if found is not UNKNOWN and (not found.is_bounded or len(found.intervals) > 1):
            warn(
                f"The confidence set for {label!r} is {found}, not a bounded interval, and two "
                f"columns can only show its hull. {target}() gives the set itself.",
                UnboundedSetWarning,
            )
