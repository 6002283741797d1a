"""The results of the generalised linear models."""

from typing import TYPE_CHECKING

from cearegress.results.fitted import CEResults

if TYPE_CHECKING:
    from cearegress.models.glm.model import GLMCEModel


class GLMCEResults(CEResults):
    """The results of `GLMCEModel.fit`, with every table of `CEResults`.

    ``params`` are on the links' scales; means and increments are on the natural scale.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> res = cea.GLMCEModel.from_formula(
    ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
    ... ).fit()
    >>> res.params.filter(like="cost_").round(3)
    cost_Intercept             7.339
    cost_arm[T.new therapy]    0.211
    cost_age                   0.011
    dtype: float64
    >>> res.increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
                  cost  cost_se  effect  effect_se
    arm
    new therapy  744.4   233.37    0.07       0.01
    """

    _title = "Generalised linear models (GLMCEModel)"
    model: "GLMCEModel"

    def _method(self) -> str:
        cost, effect = (family.title for family in self.model.families)
        return (
            f"Cost ({cost}) and effect ({effect}) were analysed by generalised linear models, with "
            "one covariance over both."
        )

    def _facts(self) -> dict[str, str]:
        cost, effect = (family.title for family in self.model.families)
        errors = f"joint sandwich ({self.cov_type})"
        return {
            "Estimator": "quasi-likelihood",
            "Cost family": cost,
            "Effect family": effect,
            "Standard errors": errors,
        }
