"""A copula model's options, settings and own results, as they are saved."""

from dataclasses import dataclass, field

from cearegress._arrays import Array
from cearegress.data.censoring import CensoringPlan
from cearegress.estimation.censoring import CensoredArm
from cearegress.estimation.fit import Equations, Settings

# The optional formulas, for the chance of the cost's point mass and of the effect's.
SPIKES = ("zero", "ceiling")
EQUATIONS = Equations(cost=("cost", "zero"), effect=("effect", "ceiling"))


@dataclass(frozen=True)
class Spike:
    """A point mass: the arms that have one, and its covariates' design columns and means."""

    arms: tuple[int, ...]
    columns: tuple[int, ...]
    centres: Array = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class CopulaOptions:
    """The model's structure. ``families`` and ``spikes`` are the cost's, then the effect's.

    ``selected`` is the criterion by which `CopulaCEModel.select` chose it, if it did.
    """

    censoring: CensoringPlan
    families: tuple[str, str]
    copulas: tuple[str, ...]
    share_shapes: bool
    share_dependence: bool
    effect_ceiling: float | None
    spikes: tuple[Spike, ...]
    by_moments: bool = False
    selected: str | None = None


@dataclass(frozen=True, kw_only=True)
class CopulaSettings(Settings):
    """``variances`` says where a fit by moments takes the margins' variances from."""

    variances: str = "regression"


@dataclass(frozen=True)
class LikelihoodDetails:
    """Of a fit by maximum likelihood. ``tic`` is for weighted fits, and the rest for posteriors."""

    censoring: tuple[CensoredArm, ...]
    iterations: int
    deviance: float
    tic: float | None = None
    dic: float | None = None
    effective_parameters: float | None = None
    acceptance: float | None = None


@dataclass(frozen=True)
class MatchedArm:
    """One arm's margins, each as (location, *shapes), and its copula's parameters."""

    margins: tuple[tuple[float, ...], ...]
    dependence: tuple[float, ...]


@dataclass(frozen=True)
class MomentDetails:
    """Of a fit by moments: each arm's distribution, and the correlation that it implies.

    ``rescaling`` turns the regression's variances into those that were matched.
    """

    censoring: tuple[CensoredArm, ...]
    matched: tuple[MatchedArm, ...]
    correlations: list[float]
    rescaling: Array
