"""The families that can be saved, and chosen on the command line."""

from dataclasses import dataclass

from cearegress.exceptions import CEAError
from cearegress.models import format_1
from cearegress.models.base import CEModel
from cearegress.models.bayes import BayesianCEModel
from cearegress.models.censored import CensoredCostRegression
from cearegress.models.complier import ComplierCEModel
from cearegress.models.copula import CopulaCEModel
from cearegress.models.doubly_robust import DoublyRobustCEModel
from cearegress.models.glm import GLMCEModel
from cearegress.models.multicentre import MultiCentreCEModel
from cearegress.models.repeated import RepeatedMeasuresCEModel
from cearegress.models.sur import SURRatioModel
from cearegress.models.sur.absorbing import AbsorbedSURModel
from cearegress.results import saving


@dataclass(frozen=True)
class Family:
    """A model, and those keywords of its ``from_formula`` that are flags of ``cearegress fit``.

    Every frequentist model takes weights and clusters too.
    """

    model: type[CEModel]
    keywords: tuple[str, ...] = ()


_FOLLOW_UP = ("time", "event", "horizon")
_FAMILIES = ("cost_family", "effect_family")
BUILT_IN = {
    "sur": Family(SURRatioModel),
    "glm": Family(GLMCEModel, _FAMILIES),
    "copula": Family(CopulaCEModel, (*_FAMILIES, "copula", "effect_ceiling", *_FOLLOW_UP)),
    "censored": Family(CensoredCostRegression, (*_FOLLOW_UP, "censoring")),
    "bayes": Family(BayesianCEModel),
    "multicentre": Family(MultiCentreCEModel, ("centre",)),
    "doubly-robust": Family(
        DoublyRobustCEModel,
        ("propensity", "estimand", "treated", "trim", *_FAMILIES, *_FOLLOW_UP, "censoring"),
    ),
    "complier": Family(ComplierCEModel, ("assigned",)),
}


def register_model(model: type[CEModel]) -> type[CEModel]:
    """Let a model's results be saved, copied and loaded. It also works as a class decorator.

    A file records the class's name, so register the model again before loading.

    Parameters
    ----------
    model : type
        A subclass of `FrequentistModel` or `PosteriorModel`.

    Returns
    -------
    type
        The same class.

    Examples
    --------
    >>> import cearegress as cea
    >>> @cea.extend.register_model
    ... class HouseModel(cea.SURRatioModel):
    ...     pass
    """
    if not (isinstance(model, type) and issubclass(model, CEModel)):
        raise CEAError(f"register_model takes a subclass of a cearegress model, not {model!r}.")
    taken = saving.MODELS.get(model.__name__, model)
    if taken is not model and taken.__module__.startswith("cearegress.models."):
        raise CEAError(f"{model.__name__} is the name of a built-in model. Choose another.")
    saving.MODELS[model.__name__] = model
    return model


for _family in BUILT_IN.values():
    register_model(_family.model)
# Its lists of visits have no flags.
register_model(RepeatedMeasuresCEModel)
register_model(AbsorbedSURModel)
saving.UPGRADES[1] = format_1.upgrade
