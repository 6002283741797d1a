"""The uncertainty of a Bayesian fit: its draws."""

from dataclasses import dataclass, replace

import numpy as np

from cearegress._arrays import Array, row_chunks
from cearegress._linear import correlate
from cearegress.data.subgroups import Subgroups
from cearegress.decision.arm_means import ArmMeans, Draws
from cearegress.estimation.fit import Posterior
from cearegress.estimation.model_core import ModelCore
from cearegress.estimation.standardisation import Averages, labelled_means
from cearegress.inference.combinations import Scalar
from cearegress.inference.intervals import ANALYTIC_METHODS


@dataclass
class PosteriorDistribution:
    """A model and the draws of its parameters."""

    model: ModelCore
    posterior: Posterior

    methods = ("credible", *ANALYTIC_METHODS)

    def means(self, groups: Subgroups, studentised: bool = False) -> ArmMeans:
        """The posterior mean, covariance and draws of the arm means.

        Each draw gets normal noise for the sampling of the covariates that were averaged over.
        """
        draws, predictor = self.posterior.draws, self.model.predictor()
        batches = row_chunks(len(draws), draws.shape[1] * 16)
        values = np.concatenate(
            [Averages(predictor, groups, draws[b], None).values for b in batches]
        )
        flat = values.reshape(len(values), -1)
        at_mean = Averages(predictor, groups, draws.mean(axis=0)[None], None)
        flat += correlate(self._noise(values), at_mean.averaging_covariance()[0])
        means = labelled_means(self.model.sample, groups, values.mean(axis=0), np.cov(flat.T))
        return replace(means, draws=Draws(values, posterior=True))

    def _noise(self, values: Array) -> Array:
        """Centred standard normal noise, with a column for each mean.

        The columns go to cells sorted by their means, so that relabelling arms or subgroups leaves
        the results unchanged.
        """
        shape = len(values), values[0].size
        noise = np.random.default_rng([self.posterior.seed, 1]).standard_normal(shape)
        cells = np.lexsort(values.mean(axis=0).reshape(-1, 2).T[::-1])
        noise[:, np.arange(shape[1]).reshape(-1, 2)[cells].ravel()] = noise - noise.mean(axis=0)
        return noise

    def parameters(self, method: str) -> list[Scalar]:
        """Each parameter, with its draws."""
        columns = self.posterior.draws.T
        return [Scalar(own.mean(), own.std(ddof=1), draws=own) for own in columns]

    def facts(self) -> dict[str, str]:
        """The summary's line on the draws."""
        own = self.posterior
        quality = f"effective {own.effective_size:,.0f}, R-hat {own.rhat:.3f}"
        return {"Draws": f"{len(own.draws):,} ({quality}), seed {own.seed}"}

    def notes(self) -> list[str]:
        """The sampler's warnings are already among the fit's notes."""
        return []
