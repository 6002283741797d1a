"""What a posterior says about a new patient."""

from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_generator, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.from_arrays import design_for_new_arrays
from cearegress.data.from_formula import design_for_new_rows
from cearegress.data.subgroups import By, by_columns
from cearegress.decision import comparisons
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.optimal import Rewards, Utility, check_utility, choice_table
from cearegress.estimation.fit import Posterior
from cearegress.estimation.resampling import canonical_order
from cearegress.exceptions import CEAError
from cearegress.results.fitted import CEResults

_DRAWS = 100_000


class PredictiveResults(CEResults):
    """Results whose family can draw a patient's outcomes."""

    def _draw(
        self, params: Array, design: Array, arm: int, generator: np.random.Generator
    ) -> Array:
        """A cost and effect for each row of one arm; ``params`` has one row, or one each."""
        raise NotImplementedError

    def _parameter_draws(self) -> Posterior:
        if self._fit.posterior is None:
            raise CEAError("This needs a predictive distribution. Call sample_posterior() first.")
        return self._fit.posterior

    def _one_patient(self, at: Any, by: By) -> list[Array]:
        """The design row of a patient with these covariates, under each arm."""
        layout = self.model.layout
        row = at.iloc[0] if isinstance(at, pd.DataFrame) and len(at) == 1 else at
        if (
            by is not None
            or not isinstance(row, dict | pd.Series)
            or any(map(np.ndim, dict(row).values()))
        ):
            raise CEAError("at takes one patient's covariates, as in at={'age': 60}, without by.")
        rows = pd.DataFrame([dict(row)] * len(layout.arms), index=range(len(layout.arms)))
        if layout.treatment is not None:
            rows[layout.treatment] = list(layout.arms)
        if layout.equations["cost"].formula is None:
            design = design_for_new_arrays(
                layout, rows if "const" in rows else rows.assign(const=1)
            )[0]
        else:
            design = design_for_new_rows(layout, rows)[0]
        return list(design[:, None])

    def _new_patients(self, by: By, at: Any, draws: int, rng: Seed) -> dict[tuple[Any, ...], Array]:
        """By subgroup, outcomes shaped (arms, draws, 2). Arms share patient and parameters."""
        sampled, draws = self._parameter_draws(), check_count("draws", draws, 1)
        generator = check_generator(
            np.random.default_rng([sampled.seed, 2]) if rng is None else rng
        )
        posterior = sampled.draws
        params = posterior[
            generator.permutation(max(draws, len(posterior)))[:draws] % len(posterior)
        ]

        def outcomes(designs: list[Array]) -> Array:
            full = (np.broadcast_to(design, (draws, design.shape[1])) for design in designs)
            return np.array([self._draw(params, x, arm, generator) for arm, x in enumerate(full)])

        if at is not None:
            return {(): outcomes(self._one_patient(at, by))}
        patients, groups = self.model.patients, self._subgroups(self._grouped(by).by)
        order, found = canonical_order(patients), {}
        for group, label in enumerate(groups.labels):
            chosen = generator.choice(order[groups.member[order] == group], draws)
            found[label] = outcomes(
                [patients.design(arm, chosen) for arm in range(len(self.model.arms))]
            )
        return found

    @strict_keywords
    def predictive(
        self, draws: int = 10_000, *, by: By = None, at: Any = None, rng: Seed = None
    ) -> pd.DataFrame:
        """Draws of a new patient's cost and effect under each arm.

        Parameters
        ----------
        draws : int, default 10000
            The number of new patients to draw for each arm and subgroup.
        by : str or list of str, optional
            Columns that define subgroups. The patient is like those analysed in each.
        at : dict, optional
            One patient's covariates, in place of ``by``.
        rng : int or numpy.random.Generator, optional
            The seed; by default one that follows from the fit's, so repeated calls agree.

        Returns
        -------
        DataFrame
            In long form: ``draw``, ``arm``, any subgroup columns, ``cost`` and ``effect``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.BayesianCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care"
        ... ).fit(2000, rng=1)
        >>> patients = res.predictive(2000, rng=1)
        >>> patients.columns.tolist()
        ['draw', 'arm', 'cost', 'effect']
        >>> new = patients[patients["arm"] == "new therapy"]
        >>> round(float((new["effect"] > 0.8).mean()), 2)
        0.27
        """
        found = self._new_patients(by, at, draws, rng)
        values = np.array(list(found.values())).transpose(2, 0, 1, 3)
        return comparisons.long_table(self.model.arms, by_columns(by), tuple(found), values)

    @strict_keywords
    def optimal_treatment(
        self,
        wtp: Any = None,
        utility: Utility = "net_benefit",
        by: By = None,
        at: Any = None,
        *,
        draws: int = _DRAWS,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Choose the arm with the highest expected utility for a new patient.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        utility : {"net_benefit", "probability"} or callable
            The mean of ``wtp * effect - cost``; the probability that no other arm gives the patient
            more; or the mean of ``utility(cost, effect)``, which gets arrays, and ``wtp`` too if it
            has a parameter of that name. "probability" is about one patient's own outcomes, and so
            is not the CEAC, which is about means.
        by : str or list of str, optional
            Columns that define subgroups. The patient is like those analysed in each.
        at : dict, optional
            One patient's covariates, in place of ``by``.
        draws : int, default 100000
            The number of new patients to draw. Net benefit needs none.
        rng : int or numpy.random.Generator, optional
            The seed; by default one that follows from the fit's, so repeated calls agree.

        Returns
        -------
        DataFrame
            As from `cearegress.optimal_treatment`, with any subgroup levels after the arm.

        References
        ----------
        Moreno, E., Vázquez-Polo, F. J., Negrín, M. A. and Martel-Escobar, M. Statistical issues in
        Bayesian cost-effectiveness analysis.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.BayesianCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care"
        ... ).fit(2000, rng=1)
        >>> res.optimal_treatment(20_000)[["utility", "optimal"]].round()
                     utility  optimal
        arm
        usual care    9477.0    False
        new therapy  10245.0     True

        The probability that each arm gives a patient the higher net benefit:

        >>> res.optimal_treatment(20_000, "probability", draws=5000)[["utility"]].round(2)
                     utility
        arm
        usual care      0.46
        new therapy     0.54
        """
        values, posterior = check_utility(utility, wtp), self._parameter_draws().draws
        comparisons.require_comparison(self._arm_means(()))
        if utility != "net_benefit":
            found = self._new_patients(by, at, draws, rng)
        elif at is None:
            means: ArmMeans = self._grouped(by)
            found = dict(zip(means.groups, means.values[:, :, None], strict=True))
        else:
            designs = enumerate(self._one_patient(at, by))
            found = {(): np.array([self._mean_at(posterior, row, arm) for arm, row in designs])}
        groups = {
            label: Rewards(list(x), [np.full(x.shape[1], 1 / x.shape[1])] * len(x), paired=True)
            for label, x in found.items()
        }
        return choice_table(
            self.model.arms, groups, by_columns(by), values, utility, bool(np.iterable(wtp))
        )

    def _mean_at(self, posterior: Array, design: Array, arm: int) -> Array:
        """The posterior mean of one design row's means, shaped (1, 2). This is the linear case."""
        return self.model.predict_rows(self.params, design, None)
