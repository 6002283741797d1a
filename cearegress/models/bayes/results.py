"""The results of the Bayesian model."""

from typing import TYPE_CHECKING

import numpy as np

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.results.predictive import PredictiveResults

if TYPE_CHECKING:
    from cearegress.models.bayes.model import BayesianCEModel


class BayesianCEResults(PredictiveResults):
    """The results of `BayesianCEModel.fit`, with every table of `CEResults`.

    ``params`` and ``bse`` are posterior means and standard deviations, and ``llf`` is the
    log-likelihood at those means.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> res = cea.BayesianCEModel.from_formula(
    ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care"
    ... ).fit(2000, rng=1)
    >>> res.ceac([10_000, 20_000]).round(2)
    arm      usual care  new therapy
    wtp
    10000.0        0.47         0.53
    20000.0        0.02         0.98
    """

    _title = "Bayesian normal regression (BayesianCEModel)"
    model: "BayesianCEModel"

    def _draw(
        self, params: Array, design: Array, arm: int, generator: np.random.Generator
    ) -> Array:
        cost_sd, effect_sd, rho = self.model.errors(params, design, arm)
        first, second = generator.standard_normal((2, len(design)))
        errors = (cost_sd * first, effect_sd * (rho * first + np.sqrt(1 - rho**2) * second))
        spans = (self.model.layout.spans[key] for key in OUTCOMES)
        means = ((params[:, span] * design[:, span]).sum(axis=1) for span in spans)
        return np.column_stack([mean + error for mean, error in zip(means, errors, strict=True)])

    def _informed(self) -> bool:
        prior = self.model.options.prior
        return bool(prior.n.any() or prior.precisions.any())

    def _method(self) -> str:
        informative = self.model.options.prior.df or self._informed()
        kind = "the informative prior in the appendix" if informative else "a reference prior"
        return (
            "Cost and effect were analysed by Bayesian regression with "
            f"{self.model.options.dependence} normal errors, and {kind}."
        )

    def _facts(self) -> dict[str, str]:
        options = self.model.options
        prior = options.prior
        parts = [
            f"{arm}: mean cost {cost:g} and effect {effect:g}, worth {n:g} patients"
            for arm, (cost, effect), n in zip(self.model.arms, prior.means, prior.n, strict=True)
            if n
        ]
        if prior.df:
            cost, effect = np.sqrt(np.diag(prior.squares) / prior.df)
            rho = prior.squares[0, 1] / (prior.df * cost * effect)
            linked = f" with correlation {rho:g}" if rho else ""
            parts.append(f"SDs {cost:g} and {effect:g}{linked}, worth {prior.df:g} patients")
        for i in np.flatnonzero(prior.precisions):
            spread = prior.precisions[i] ** -0.5
            parts.append(f"{self.model.exog_names[i]}: normal({prior.centres[i]:g}, {spread:g})")
        priors = {f"Prior {i + 1}": text for i, text in enumerate(parts)} or {"Prior": "reference"}
        sampler = "exact draws" if self.method == "exact" else "Gibbs sampling"
        errors = f"{options.dependence} normal, by arm"
        errors += " and by the variance formula" if options.spread else ""
        return {"Estimator": f"posterior, by {sampler}", "Errors": errors, **priors}
