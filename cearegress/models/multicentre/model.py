"""The model of a trial whose centres may differ."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cearegress._arguments import (
    check_choice,
    check_count,
    check_number,
    check_seed,
    strict_keywords,
)
from cearegress._arrays import Array, Seed
from cearegress.data.columns import as_labels, check_not_blank, levels_of, lookalikes
from cearegress.data.formula import Formula
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import sample_from_formula
from cearegress.data.interactions import Modifier
from cearegress.data.sample import Sample
from cearegress.estimation.fit import Fit
from cearegress.exceptions import CEAError, DataError
from cearegress.models.base import PosteriorModel
from cearegress.models.multicentre.analysis import Analysis
from cearegress.models.multicentre.records import (
    CentreDetails,
    CentreOptions,
    Centres,
    CentreSettings,
    Pool,
)
from cearegress.models.multicentre.results import MultiCentreCEResults
from cearegress.models.multicentre.within import WithinCentres
from cearegress.results.wrapper import CEResultsWrapper


def _prepared(sample: Sample, heterogeneity: Any, prior: str) -> tuple[Sample, CentreOptions]:
    patients = sample.patients
    assert patients is not None
    if (given := patients.own(Centres).centre) is None:
        raise CEAError("Say which centre each patient is in, with centre=.")
    centres = as_labels(given)
    check_not_blank("centre", levels_of(centres))
    if pair := lookalikes(levels_of(centres)):
        raise DataError(
            f"The centres {pair[0]!r} and {pair[1]!r} differ only by case or spaces. Make them one."
        )
    given = list(heterogeneity) if np.iterable(heterogeneity) else [heterogeneity] * 2
    scales = np.array([check_number("heterogeneity", value) for value in given])
    if len(scales) != 2 or scales.min() <= 0:
        raise CEAError(
            f"heterogeneity must be a positive number, or a pair, not {heterogeneity!r}."
        )
    check_choice("partition_prior", prior, ("hierarchical", "uniform"))
    sample = Sample(sample.layout, replace(patients, further=Centres(centres)))
    return sample, CentreOptions(scales, prior)


class MultiCentreCEModel(PosteriorModel):
    """Bivariate random-effects meta-analysis of centres, which may fall into clusters that agree.

    Centres in one cluster share their true means. The posterior is averaged over the partitions of
    centres into clusters (Hartigan 1990; Moreno et al.), by default under the hierarchical uniform
    prior of Casella, Moreno and Girón (2014).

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
    centre : array_like
        Each patient's centre.
    heterogeneity : float or (float, float), default 0.5
        The scale of the half-normal priors on the SDs between centres, as a share of the patients'
        residual SD; a pair is for cost and effect.
    partition_prior : {"hierarchical", "uniform"}
        Uniform on the number of clusters, then their sizes, then their members; or uniform on
        partitions.

    References
    ----------
    Moreno, E., Vázquez-Polo, F. J., Negrín, M. A. and Martel-Escobar, M. Statistical issues in
    Bayesian cost-effectiveness analysis.

    Hartigan, J. A. (1990). Partition models. *Communications in Statistics - Theory and Methods*
    19, 2745-2756.

    Casella, G., Moreno, E. and Girón, F. J. (2014). Cluster analysis, model selection, and prior
    distributions on models. *Bayesian Analysis* 9, 613-658.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> three = sorted(set(trial["centre"]))[:3]
    >>> trial = trial[trial["centre"].isin(three)]
    >>> model = cea.MultiCentreCEModel(
    ...     trial[["cost", "qaly"]], treatment=trial["arm"], control="usual care",
    ...     centre=trial["centre"],
    ... )
    >>> model.fit(draws=1000, rng=1).inb(20_000)[["estimate", "se"]].round(-1)
                 estimate     se
    arm
    new therapy     680.0  840.0
    """

    results_class = MultiCentreCEResults
    records = (Centres, CentreOptions, CentreSettings, CentreDetails, Pool)
    options: CentreOptions

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any = None,
        control: Any = None,
        missing: str = "drop",
        centre: Any = None,
        heterogeneity: float | tuple[float, float] = 0.5,
        partition_prior: str = "hierarchical",
    ) -> None:
        sample = sample_from_arrays(
            endog,
            exog,
            treatment=treatment,
            control=control,
            missing=missing,
            further=Centres(centre),
        )
        self.attach(*_prepared(sample, heterogeneity, partition_prior))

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
        centre: Hashable | None = None,
        heterogeneity: float | tuple[float, float] = 0.5,
        partition_prior: str = "hierarchical",
    ) -> Self:
        """Build the model from formulas and a DataFrame.

        Parameters
        ----------
        formula : str or dict
            ``"cost + qaly ~ arm + age"``, cost first, or a dict with one formula under each of the
            keys "cost" and "effect". A formula is code: never take one from a stranger. Leave the
            centre out of the formulas.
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
        centre : str
            The centre column. Centres may hold several arms, or each a single one.
        heterogeneity : float or (float, float), default 0.5
            The scale of the half-normal priors on the SDs between centres, as a share of the
            patients' residual SD; a pair is for cost and effect.
        partition_prior : {"hierarchical", "uniform"}
            Uniform on the number of clusters, then their sizes, then their members; or uniform on
            partitions.

        Returns
        -------
        MultiCentreCEModel

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> three = sorted(set(trial["centre"]))[:3]
        >>> trial = trial[trial["centre"].isin(three)]
        >>> model = cea.MultiCentreCEModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial,
        ...     treatment="arm", control="usual care",
        ...     centre="centre",
        ... )
        >>> model.fit(draws=1000, rng=1).inb(20_000)[["estimate", "se"]].round(-1)
                     estimate     se
        arm
        new therapy     340.0  810.0
        """
        sample = sample_from_formula(
            formula,
            data,
            treatment=treatment,
            control=control,
            subset=subset,
            missing=missing,
            further=Centres(centre),
        )
        return cls.from_sample(*_prepared(sample, heterogeneity, partition_prior))

    @strict_keywords
    def fit(
        self,
        method: str = "auto",
        *,
        clustering: bool = True,
        variances: str = "auto",
        draws: int = 10_000,
        rng: Seed = None,
    ) -> CEResultsWrapper:
        """Draw from the posterior, averaged over partitions of the centres.

        Parameters
        ----------
        method : {"auto", "exact", "sampling"}
            Whether partitions are enumerated or sampled; by default enumerated up to 8 centres.
        clustering : bool, default True
            If False, every centre stands apart: ordinary random-effects meta-analysis.
        variances : {"auto", "centre", "arm"}
            Whether a centre's weight comes from its own variance, or from its arm's and its size.
            The first is biased when an outcome is skewed, so "auto" then takes the second.
        draws : int, default 10000
            The number of posterior draws.
        rng : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        MultiCentreCEResults

        Warns
        -----
        SamplingWarning
            If the chains mix poorly.

        References
        ----------
        Hartigan, J. A. (1990). Partition models. *Communications in Statistics - Theory and
        Methods* 19, 2745-2756.

        Casella, G., Moreno, E. and Girón, F. J. (2014). Cluster analysis, model selection, and
        prior distributions on models. *Bayesian Analysis* 9, 613-658.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> three = sorted(set(trial["centre"]))[:3]
        >>> trial = trial[trial["centre"].isin(three)]
        >>> model = cea.MultiCentreCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
        ...     centre="centre",
        ... )

        An ordinary random-effects meta-analysis, in which no two centres are alike:

        >>> model.fit(clustering=False, draws=1000, rng=1).inb(20_000)[["estimate", "se"]].round(-1)
                     estimate     se
        arm
        new therapy     660.0  920.0
        """
        settings = CentreSettings(
            method=check_choice("method", method, ("auto", "exact", "sampling")),
            cov_type="posterior",
            clustering=bool(clustering),
            variances=check_choice("variances", variances, ("auto", "centre", "arm")),
            draws=check_count("draws", draws, 100),
        )
        analysis = Analysis(self.layout, self.patients, self.options, settings, check_seed(rng))
        return self.finished(analysis.run())

    def refitted(self, fit: Fit, modifier: Modifier) -> CEResultsWrapper:
        assert fit.posterior is not None and isinstance(fit.settings, CentreSettings)
        centre, level = self.patients.own(Centres).centre.codes, modifier.labels.codes
        if len(np.unique(np.c_[centre, level], axis=0)) == len(np.unique(centre)):
            raise CEAError("It does not vary within centres. Compare the centres with centres().")
        model = self.from_sample(modifier.added_to(self.sample), self.options)
        own, seed = fit.settings, fit.posterior.seed
        return model.fit(
            own.method,
            clustering=own.clustering,
            variances=own.variances,
            draws=own.draws,
            rng=seed,
        )

    def _within(self) -> WithinCentres:
        centre = self.patients.own(Centres).centre.codes.astype(np.intp)
        return WithinCentres(self.layout, self.patients, centre)

    def fitted_means(self, fit: Fit) -> Array:
        # The pooled means are not meant to match each centre's patients; the first stage is.
        return self.patients.outcomes - self._within().residuals

    def equally_spread(self, fit: Fit, fitted: Array) -> Array:
        return self._within().scaled_residuals()

    def spread_advice(self, by: tuple[Hashable, ...]) -> str:
        return "Fit each subgroup alone with subset=, or use SURRatioModel with cov_type='cluster'."
