"""The results of the generalised linear models."""

from typing import TYPE_CHECKING

from cearegress.results.fitted import CEResults

if TYPE_CHECKING:
    from cearegress.models.glm.model import GLMCEModel


class GLMCEResults(CEResults):
    """The results of `GLMCEModel.fit`, with every table of `CEResults`.

    ``params`` are on the links' scales; means and increments are on the natural scale.
    """

    _title = "Generalised linear models (GLMCEModel)"
    model: "GLMCEModel"

    def _facts(self) -> dict[str, str]:
        cost, effect = (family.title for family in self.model.families)
        errors = f"joint sandwich ({self.cov_type})"
        return {
            "Estimator": "quasi-likelihood",
            "Cost family": cost,
            "Effect family": effect,
            "Standard errors": errors,
        }
