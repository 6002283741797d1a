"""What results pooled over imputations say about single patients."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_generator, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.subgroups import By, by_columns
from cearegress.decision import comparisons
from cearegress.decision.optimal import Rewards, Utility, check_utility, choice_table
from cearegress.exceptions import CEAError, DesignWarning, MisfitWarning, UnavailableError
from cearegress.results.fitted import CEResults
from cearegress.results.predictive import PredictiveResults
from cearegress.results.published import Estimates


class PooledPredictions(Estimates):
    """Predictions averaged over imputations, and predictive distributions mixed over them."""

    _members: list[CEResults]

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each patient's predicted cost and effect, averaged over the imputations."""
        return self.predict()

    @strict_keywords
    def predict(self, exog: Any = None, transform: bool = True) -> pd.DataFrame:
        """Mean cost and effect of each row, averaged over the imputations.

        The predictions are averaged, not the parameters, so that they agree with `means` under any
        link.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, with the columns used in fitting; by default the patients analysed, each with
            that imputation's covariates.
        transform : bool, default True
            If False, ``exog`` is already coded as the designs are.

        Returns
        -------
        DataFrame
            Columns ``cost`` and ``effect``. A row with a missing covariate gives NaN.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> trial.loc[:39, "qaly"] = None
        >>> tables = cea.impute(trial, treatment="arm", columns=["age", "cost", "qaly"], m=5, rng=1)
        >>> pooled = cea.pool(
        ...     cea.SURRatioModel.from_formula(
        ...         "cost + qaly ~ arm + age", table, treatment="arm", control="usual care"
        ...     ).fit()
        ...     for table in tables
        ... )
        >>> pooled.predict({"arm": ["usual care"], "age": [60]}).round(1)["effect"].tolist()
        [0.6]
        """
        first, *rest = (item.predict(exog, transform) for item in self._members)
        if not all(table.index.equals(first.index) for table in rest):
            raise CEAError(
                "The imputations' rows have different labels or orders, so their patients cannot "
                "be matched. Give every completed table the same index, or pass exog."
            )
        return (first + sum(table.to_numpy() for table in rest)) / len(self._members)

    def _predictive_members(self, name: str) -> list[PredictiveResults]:
        members = [item for item in self._members if isinstance(item, PredictiveResults)]
        if not members:
            raise UnavailableError(
                f"{name} needs a posterior for a new patient, which this model does not give. "
                "Pool fits of BayesianCEModel, or of CopulaCEModel after sample_posterior()."
            )
        if not self._posterior:
            raise UnavailableError(
                f"{name} needs a posterior. Call sample_posterior() on each fit, and pool those."
            )
        return members

    def _new_patients(
        self, members: list[PredictiveResults], by: By, at: Any, draws: int, rng: Seed
    ) -> dict[tuple[Any, ...], Array]:
        """By subgroup, outcomes shaped (arms, draws, 2), from an imputation picked for each."""
        draws, seed = check_count("draws", draws, 1), members[0]._parameter_draws().seed
        # One stream serves all, or fits that share a seed would repeat the same patients.
        generator = check_generator(np.random.default_rng([seed, 2]) if rng is None else rng)
        shares = np.bincount(generator.permutation(len(members))[np.arange(draws) % len(members)])
        if at is None:
            self._grouped(by)
        with warnings.catch_warnings():
            # The pooled means have just given these warnings, once.
            warnings.simplefilter("ignore", DesignWarning)
            warnings.simplefilter("ignore", MisfitWarning)
            parts = [
                members[i]._new_patients(by, at, int(shares[i]), generator)
                for i in np.flatnonzero(shares)
            ]
        order = generator.permutation(draws)
        return {key: np.hstack([part[key] for part in parts])[:, order] for key in parts[0]}

    @strict_keywords
    def predictive(
        self, draws: int = 10_000, *, by: By = None, at: Any = None, rng: Seed = None
    ) -> pd.DataFrame:
        """Draws of a new patient's cost and effect under each arm, from pooled posteriors.

        Parameters
        ----------
        draws : int, default 10000
            The number of draws, shared equally among the imputations.
        by : str or list of str, optional
            Columns that define subgroups. The patient is like those analysed in each.
        at : dict, optional
            One patient's covariates, in place of ``by``.
        rng : int or numpy.random.Generator, optional
            The seed; by default one that follows from the first fit's, so repeated calls agree.

        Returns
        -------
        DataFrame
            In long form: ``draw``, ``arm``, any subgroup columns, ``cost`` and ``effect``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> trial.loc[:39, "qaly"] = None
        >>> tables = cea.impute(trial, treatment="arm", columns=["age", "cost", "qaly"], m=5, rng=1)
        >>> pooled = cea.pool(
        ...     cea.BayesianCEModel.from_formula(
        ...         "cost + qaly ~ arm + age", table, treatment="arm", control="usual care"
        ...     ).fit(draws=500, rng=1)
        ...     for table in tables
        ... )
        >>> pooled.predictive(100, at={"age": 60}).shape
        (200, 4)
        """
        members = self._predictive_members("predictive")
        found = self._new_patients(members, by, at, draws, rng)
        values = np.array(list(found.values())).transpose(2, 0, 1, 3)
        return comparisons.long_table(members[0].model.arms, by_columns(by), tuple(found), values)

    @strict_keywords
    def optimal_treatment(
        self,
        wtp: Any = None,
        utility: Utility = "net_benefit",
        by: By = None,
        at: Any = None,
        *,
        draws: int = 100_000,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Choose the arm with the highest expected utility for a new patient, over imputations.

        Parameters
        ----------
        wtp : float or list of float, optional
            Willingness to pay for one unit of effect.
        utility : str or callable, default "net_benefit"
            What to maximise: a name or function that `cearegress.optimal_treatment` takes.
        by : str or list of str, optional
            Columns that define subgroups.
        at : dict, optional
            One patient's covariates, in place of ``by``.
        draws : int, default 100000
            The number of new patients drawn. Net benefit needs none.
        rng : int or numpy.random.Generator, optional
            The seed; by default one that follows from the first fit's, so repeated calls agree.

        Returns
        -------
        DataFrame
            As from `cearegress.optimal_treatment`, with any subgroup levels after the arm.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> trial.loc[:39, "qaly"] = None
        >>> tables = cea.impute(trial, treatment="arm", columns=["age", "cost", "qaly"], m=5, rng=1)
        >>> pooled = cea.pool(
        ...     cea.BayesianCEModel.from_formula(
        ...         "cost + qaly ~ arm + age", table, treatment="arm", control="usual care"
        ...     ).fit(draws=500, rng=1)
        ...     for table in tables
        ... )
        >>> pooled.optimal_treatment(50_000).index.tolist()
        ['usual care', 'new therapy']
        """
        members, values = self._predictive_members("optimal_treatment"), check_utility(utility, wtp)
        comparisons.require_comparison(self._arm_means(()))
        if utility != "net_benefit":
            found = self._new_patients(members, by, at, draws, rng)
        elif at is None:
            means = self._grouped(by)
            found = dict(zip(means.groups, means.values[:, :, None], strict=True))
        else:
            found = {(): np.mean([_means_at(item, at, by) for item in members], axis=0)}
        groups = {
            label: Rewards(list(x), [np.full(x.shape[1], 1 / x.shape[1])] * len(x), paired=True)
            for label, x in found.items()
        }
        return choice_table(
            members[0].model.arms, groups, by_columns(by), values, utility, bool(np.iterable(wtp))
        )


def _means_at(member: PredictiveResults, at: Any, by: By) -> list[Array]:
    """One patient's posterior mean cost and effect under each arm."""
    draws = member._parameter_draws().draws
    return [member._mean_at(draws, row, arm) for arm, row in enumerate(member._one_patient(at, by))]
