"""The Bayesian model of cost and effect."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cearegress._arguments import check_choice, check_count, check_seed, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.checks import as_term
from cearegress.data.formula import Formula
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import sample_from_formula
from cearegress.data.interactions import Modifier
from cearegress.data.sample import Sample
from cearegress.estimation.finishing import posterior_fit
from cearegress.estimation.fit import Fit, Posterior, Settings
from cearegress.estimation.standardisation import unadjusted_means
from cearegress.exceptions import CEAError
from cearegress.inference.chains import diagnose, mixing_notes
from cearegress.models.base import PosteriorModel
from cearegress.models.bayes.prior import ConjugatePrior, read_prior
from cearegress.models.bayes.records import SPREAD, BayesOptions, PriorTerms, Spread
from cearegress.models.bayes.results import BayesianCEResults
from cearegress.models.bayes.sampler import CHAINS, Sampler
from cearegress.models.bayes.spread import SpreadGroups, read_spread
from cearegress.results.wrapper import CEResultsWrapper


def _options(sample: Sample, dependence: str, prior: Any) -> BayesOptions:
    check_choice("dependence", dependence, ("bivariate", "independent"))
    assert sample.patients is not None
    spread = read_spread(sample.layout, sample.patients)
    return BayesOptions(dependence, read_prior(prior, sample.layout), spread)


class BayesianCEModel(PosteriorModel):
    """Normal regression of cost and effect, with an error covariance for each arm.

    The posterior gives credible intervals for the means, and also the predictive distribution of a
    new patient's outcomes, on which Moreno et al. base the choice of treatment.

    Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog : array_like of shape (patients, 2)
        Cost, then effect.
    exog : array_like or dict, optional
        The design of both equations, or a dict of two with the keys "cost" and "effect". Each must
        include a constant; the default is a constant alone.
    treatment : array_like, str or int, optional
        Each patient's arm, or the name or position of the arm's column in ``exog``. Indicators of
        the arms enter both equations. Interactions with the arm need `from_formula`.
    control : label, optional
        The comparator. It may be left out for 0/1 or Boolean arms.
    missing : {"drop", "raise"}
        What to do with incomplete rows. Dropping warns.
    dependence : {"bivariate", "independent"}
        Whether a patient's cost and effect errors may be correlated.
    prior : "reference" or ConjugatePrior
        The reference prior is flat in the coefficients, and Jeffreys' for the covariances.

    References
    ----------
    Moreno, E., Vázquez-Polo, F. J., Negrín, M. A. and Martel-Escobar, M. Statistical issues in
    Bayesian cost-effectiveness analysis.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> model = cea.BayesianCEModel(
    ...     trial[["cost", "qaly"]], treatment=trial["arm"], control="usual care"
    ... )
    >>> model.fit(2000, rng=1).increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                   cost  cost_se  effect  effect_se
    arm
    new therapy  725.46   237.34    0.07       0.01
    """

    results_class, records = BayesianCEResults, (BayesOptions, PriorTerms, Spread)
    options: BayesOptions

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any = None,
        control: Any = None,
        missing: str = "drop",
        dependence: str = "bivariate",
        prior: str | ConjugatePrior = "reference",
    ) -> None:
        sample = sample_from_arrays(
            endog, exog, treatment=treatment, control=control, missing=missing
        )
        self.attach(sample, _options(sample, dependence, prior))

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: Formula,
        data: Any,
        *,
        treatment: Hashable | None = None,
        control: Any = None,
        subset: Any = None,
        missing: str = "drop",
        dependence: str = "bivariate",
        prior: str | ConjugatePrior = "reference",
    ) -> Self:
        """Build the model from formulas and a DataFrame.

        Parameters
        ----------
        formula : str or dict
            ``"cost + qaly ~ arm + age"``, cost first, or a dict with one formula under each of the
            keys "cost" and "effect". A formula is code: never take one from a stranger. A dict may
            add ``"variance": "~ sex"``, which gives every category of every arm its own error
            covariance.
        data : DataFrame
            One row per patient. It is not changed.
        treatment : str, optional
            The arm column, always taken as categorical. Without it there is one group.
        control : label, optional
            The comparator. It may be left out for 0/1 or Boolean arms.
        subset : array_like, optional
            A Boolean mask, or the index labels, of the rows to use.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in any column used. Dropping warns.
        dependence : {"bivariate", "independent"}
            Whether a patient's cost and effect errors may be correlated.
        prior : "reference" or ConjugatePrior
            The reference prior is flat in the coefficients, and Jeffreys' for the covariances.

        Returns
        -------
        BayesianCEModel

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> model = cea.BayesianCEModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care",
        ...     dependence="independent",
        ... )
        >>> model.fit(2000, rng=1).increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                      cost  cost_se  effect  effect_se
        arm
        new therapy  753.4   235.06    0.07       0.01
        """
        sample = sample_from_formula(
            formula,
            data,
            treatment=treatment,
            control=control,
            subset=subset,
            missing=missing,
            optional=(SPREAD,),
        )
        return cls.from_sample(sample, _options(sample, dependence, prior))

    @property
    def _bivariate(self) -> bool:
        return self.options.dependence == "bivariate"

    @cached_property
    def _spread(self) -> SpreadGroups:
        return SpreadGroups(self.layout, self.options.spread)

    def parameter_names(self) -> list[str]:
        kinds = ["cost_sigma", "effect_sigma", *(["correlation"] if self._bivariate else [])]
        spreads = [f"{kind}[{label}]" for kind in kinds for label in self._spread.labels]
        return super().parameter_names() + spreads

    @strict_keywords
    def fit(self, draws: int = 10_000, *, rng: Seed = None) -> CEResultsWrapper:
        """Draw from the posterior: exactly where it is closed-form, otherwise by Gibbs sampling.

        Parameters
        ----------
        draws : int, default 10000
            The number of posterior draws.
        rng : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        BayesianCEResults

        Warns
        -----
        SamplingWarning
            If the chains mix poorly.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.BayesianCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care"
        ... ).fit(2000, rng=1)
        >>> res.inb(20_000)[["estimate", "probability"]].round(2)
                     estimate  probability
        arm
        new therapy    767.38         0.98
        """
        draws, seed = check_count("draws", draws, 100), check_seed(rng)
        sampler = Sampler(
            self.layout, self.patients, self._bivariate, self.options.prior, self._spread
        )
        sampled = sampler.sample(draws, np.random.default_rng(seed))
        effective, rhat = (float(draws), 1.0) if sampler.exact else diagnose(sampled, CHAINS)
        fit = posterior_fit(
            Posterior(sampled, seed, effective, rhat),
            Settings(method="exact" if sampler.exact else "gibbs", cov_type="posterior"),
            llf=self.loglike(sampled.mean(axis=0)),
            unadjusted=unadjusted_means(self.layout, self.patients),
            notes=mixing_notes(effective, rhat, draws, "Raise draws."),
        )
        return self.finished(fit)

    def refitted(self, fit: Fit, modifier: Modifier) -> CEResultsWrapper:
        assert fit.posterior is not None
        prior, sample = self.options.prior, modifier.added_to(self.sample)
        if prior.n.any() or prior.precisions.any():
            raise CEAError(
                "The prior on the means or coefficients would mean something else beside further "
                "terms. Add the interaction to the formulas, with a prior for that model."
            )
        flat = np.zeros(sample.layout.spans["effect"].stop)
        options = replace(self.options, prior=replace(prior, centres=flat, precisions=flat))
        model = self.from_sample(sample, options)
        return model.fit(len(fit.posterior.draws), rng=fit.posterior.seed)

    def errors(self, params: Array, design: Array, arm: Any) -> tuple[Array, Array, Array]:
        """Each row's two SDs and correlation; ``params`` has one row, or one for each."""
        own = np.atleast_2d(params)[:, self.layout.spans["effect"].stop :]
        own = own.reshape(len(own), -1, len(self._spread.labels))
        cost, effect, *rho = own[np.arange(len(own)), :, self._spread.of(design, arm)].T
        return cost, effect, rho[0] if rho else np.zeros(())

    def equally_spread(self, fit: Fit, fitted: Array) -> Array:
        patients = self.patients
        sds = self.errors(fit.params, patients.exog, patients.arm)[:2]
        return (patients.outcomes - fitted) / np.column_stack(sds)

    def spread_advice(self, by: tuple[Hashable, ...]) -> str:
        terms = " + ".join(f"C({as_term(name)})" for name in by)
        entry = f"{SPREAD!r}: {'~ ' + terms!r}"
        return f"Let the variances differ: give the formulas as a dict, with {entry}."

    def loglike(self, params: Any) -> float:
        """The Gaussian log-likelihood.

        Parameters
        ----------
        params : array_like
            In the order of ``exog_names``.

        Returns
        -------
        float
        """
        params, patients = self._checked_params(params), self.patients
        cost_sd, effect_sd, rho = self.errors(params, patients.exog, patients.arm)
        x, y = (patients.outcomes - self.predict_rows(params, patients.exog, None)).T / [
            cost_sd,
            effect_sd,
        ]
        distance = (x * x - 2 * rho * x * y + y * y) / (1 - rho**2)
        return -float(
            np.sum(distance / 2 + np.log(2 * math.pi * cost_sd * effect_sd * np.sqrt(1 - rho**2)))
        )
