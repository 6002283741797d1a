"""What it would be worth to know more before deciding."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cearegress._arguments import (
    as_list,
    check_alpha,
    check_count,
    check_number,
    check_wtp,
    listing,
    strict_keywords,
)
from cearegress._arrays import Array
from cearegress.data.subgroups import By
from cearegress.decision import acceptability, research
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.comparisons import require_comparison
from cearegress.exceptions import CEAError
from cearegress.results.post_estimation import PostEstimation, Wtp

Population: TypeAlias = float | Mapping[Hashable, float]
_GIVE_SIZE = "Give current_n, the patients an arm that the present estimates are worth."


def _populations(means: ArmMeans, population: Any) -> Array:
    """The future patients of each group."""
    labels = [group[0] if len(group) == 1 else group for group in means.groups]
    if not means.by:
        given = [population]
    elif isinstance(population, Mapping | pd.Series) and {*labels} == {*population.keys()}:
        given = [population[label] for label in labels]
    else:
        raise CEAError(f"With by=, give population as a dict with the keys {listing(labels)}.")
    return np.array([_positive("population", value) for value in given])


def _positive(name: str, value: Any) -> float:
    if check_number(name, value) <= 0:
        raise CEAError(f"{name} must be above zero, not {value!r}.")
    return float(value)


def _for_population(table: pd.DataFrame, means: ArmMeans, population: Any) -> pd.DataFrame:
    if population is None:
        return table
    return table.mul(
        _populations(means, population).repeat(len(table) // len(means.groups)), axis=0
    )


class FurtherResearch(PostEstimation):
    """Decision uncertainty, and the value of information."""

    def _evidence(self, by: By, current_n: Any, advice: str) -> research.Evidence:
        """The means with the patients whom they took, those dropped for missing values included."""
        means, own = self._grouped(by), self._description
        require_comparison(means)
        if current_n is not None:
            sizes = np.full(means.values.shape[:2], _positive("current_n", current_n))
            return research.Evidence(means, sizes)
        if means.counts is None:
            raise CEAError(f"Published increments do not say their size. {advice}")
        if own.informed:
            raise CEAError(f"Some of this precision comes from the prior, not patients. {advice}")
        if own.estimand:
            raise CEAError(f"A new trial would not have this model's precision a patient. {advice}")
        sizes = means.counts * (1 + np.array(own.dropped) / means.counts.sum(axis=0))
        measured = replace(means, moments=self._moments(means.by))
        return research.Evidence(measured, np.maximum(sizes, 1), bool(own.modifiers))

    @strict_keywords
    def quadrants(self, by: By = None) -> pd.DataFrame:
        """The share of draws in each quadrant of the cost-effectiveness plane.

        The draws are those behind `ceac`: bootstrap replicates or posterior draws where they serve,
        and otherwise a fixed quasi-random sample from the estimates' normal or t distribution.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.

        Returns
        -------
        DataFrame
            For every arm but the control: ``north-east`` (dearer and better), ``dominant`` (cheaper
            and better), ``south-west`` (cheaper and worse) and ``dominated`` (dearer and worse).

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.quadrants().round(3)
                     north-east  dominant  south-west  dominated
        arm
        new therapy         1.0       0.0         0.0        0.0
        """
        return research.quadrant_table(self._grouped(by))

    @strict_keywords
    def evpi(
        self, wtp: Wtp, by: By = None, *, population: Population | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The expected value of perfect information.

        The EVPI is the expected net benefit of choosing an arm once the true means are known, less
        that of choosing now. Multiplied by the number of patients whom the decision affects, it is
        an upper bound on the value of further research.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        by : str or list of str, optional
            Columns that define subgroups.
        population : float or dict, optional
            The patients whom the decision affects, such as `future_patients` gives. With ``by``, a
            dict with a number for each subgroup. By default the value is for one patient.
        alpha : float, default 0.05
            Accepted so that every table takes it; it has no effect here.

        Returns
        -------
        DataFrame
            For each ``wtp``, the ``evpi`` in money.

        References
        ----------
        Claxton, K. (1999). The irrelevance of inference: a decision-making approach to the
        stochastic evaluation of health care technologies. *Journal of Health Economics* 18,
        341-364.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.evpi([10_000, 20_000, 30_000]).round(1)
                 evpi
        wtp
        10000.0  58.2
        20000.0   6.5
        30000.0   0.2
        """
        check_alpha(alpha)
        means = self._grouped(by)
        return _for_population(acceptability.evpi_table(means, check_wtp(wtp)), means, population)

    @strict_keywords
    def evppi(
        self, wtp: Wtp, by: By = None, *, population: Population | None = None
    ) -> pd.DataFrame:
        """The expected value of perfect information about costs alone, and about effects alone.

        It shows which outcome further research should measure. The two do not add up to `evpi`.
        Knowing one increment is taken to shift the other's expectation along a straight line, as
        it does when they are jointly normal.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        by : str or list of str, optional
            Columns that define subgroups.
        population : float or dict, optional
            The patients whom the decision affects, such as `future_patients` gives. With ``by``, a
            dict with a number for each subgroup. By default the value is for one patient.

        Returns
        -------
        DataFrame
            For each ``wtp``, the value of knowing the increments in ``cost``, and in ``effect``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.evppi([10_000, 20_000]).round(1)
                 cost  effect
        wtp
        10000.0  51.0    14.0
        20000.0   1.6     0.8
        """
        means = self._grouped(by)
        return _for_population(research.evppi_table(means, check_wtp(wtp)), means, population)

    @strict_keywords
    def evsi(
        self,
        wtp: Wtp,
        n: int | Sequence[int],
        by: By = None,
        *,
        population: Population | None = None,
        current_n: float | None = None,
    ) -> pd.DataFrame:
        """The expected value of sample information: what a further trial would be worth.

        The new trial has every arm, and is like the present one apart from its size: the same
        adjustment, clusters of the same size, and as much censoring or imputation. Its value rises
        towards `evpi` as it grows.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        n : int or sequence of int
            The new trial's patients in each arm; with ``by``, in each arm of the subgroup. A
            sequence adds a last level to the table.
        by : str or list of str, optional
            Columns that define subgroups.
        population : float or dict, optional
            The patients whom the decision affects, such as `future_patients` gives. With ``by``, a
            dict with a number for each subgroup. By default the value is for one patient.
        current_n : float, optional
            The patients an arm that the present estimates are worth; by default those analysed.
            Give it for published increments, and after an informative prior.

        Returns
        -------
        DataFrame
            For each ``wtp``, the ``evsi``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.evsi(10_000, n=[100, 1000]).round(1)
                      evsi
        wtp     n
        10000.0 100   14.0
                1000  46.4
        """
        if not (sizes := [check_count("n", size, 1) for size in as_list(n)]):
            raise CEAError("n is empty. Give the new trial's patients in each arm, as in n=200.")
        own = self._evidence(by, current_n, _GIVE_SIZE)
        table = research.evsi_table(own, check_wtp(wtp), sizes, bool(np.iterable(n)))
        return _for_population(table, own.means, population)

    @strict_keywords
    def optimal_trial(
        self,
        wtp: Wtp,
        by: By = None,
        *,
        population: Population,
        cost_per_patient: float,
        fixed_cost: float = 0.0,
        current_n: float | None = None,
    ) -> pd.DataFrame:
        """The size of a further trial that maximises its expected net gain.

        The net gain is the trial's `evsi` for the population, less its cost. The population
        should hold only those who would be treated after the trial reports.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        by : str or list of str, optional
            Columns that define subgroups.
        population : float or dict
            The patients whom the decision affects, such as `future_patients` gives. With ``by``, a
            dict with a number for each subgroup.
        cost_per_patient : float
            The trial's cost for each participant.
        fixed_cost : float, default 0
            Its cost whatever its size.
        current_n : float, optional
            The patients an arm that the present estimates are worth; by default those analysed.
            Give it for published increments, and after an informative prior.

        Returns
        -------
        DataFrame
            For each ``wtp``: ``n``, the patients in each arm; the population's ``evsi``; the
            trial's ``cost``; and the ``net_gain``. All are zero if no trial is worth its cost.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.optimal_trial(
        ...     [10_000, 30_000], population=100_000, fixed_cost=200_000, cost_per_patient=1000
        ... ).round()
                   n       evsi       cost   net_gain
        wtp
        10000.0  619  4115201.0  1438000.0  2677201.0
        30000.0    0        0.0        0.0        0.0
        """
        if check_number("fixed_cost", fixed_cost) < 0:
            raise CEAError(f"fixed_cost cannot be negative, but is {fixed_cost!r}.")
        own = self._evidence(by, current_n, _GIVE_SIZE)
        return research.optimal_trial_table(
            own,
            check_wtp(wtp),
            _populations(own.means, population),
            fixed_cost,
            _positive("cost_per_patient", cost_per_patient),
        )
