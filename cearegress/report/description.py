"""What a fit tells a reader about itself, beyond its arm means."""

import math
from dataclasses import dataclass, field

from cearegress._arrays import Array
from cearegress.decision.arm_means import ArmMeans
from cearegress.inference.freedom import Freedom
from cearegress.io.history import imputation_in
from cearegress.report.text_table import Table


@dataclass(frozen=True)
class Coefficients:
    """The parameters, and the titled blocks of (term, position) in which to show them."""

    names: tuple[str, ...]
    values: Array
    covariance: Array
    blocks: dict[str, dict[str, int]]
    df: Freedom = math.inf


@dataclass(frozen=True)
class Description:
    """Everything that a summary shows, apart from the arm means. It holds no patient's values.

    ``modifiers`` are the columns with which the treatment effect may vary, ``slopes`` those
    that enter as numbers, and ``covariates`` all the columns adjusted for.
    ``unadjusted`` holds the plain averages, where they are valid.
    A fit is ``joint`` unless it has no covariance between cost and effect.
    ``covariates_of`` and ``modifiers_of`` hold those of each outcome alone, where they are known.
    ``steps`` are sentences on how the rows and values were chosen.
    ``estimator`` is one on how the means were found, if not by averaging predictions.
    ``statistics`` names the facts that say how one fit turned out, rather than what was done.
    ``imputed`` says how missing values were filled in, and ``pooled`` whether fits were combined.
    ``method`` describes the model in a paper's words, and ``variable_labels`` are the file's.
    ``estimand`` says whose means these are, if they are not averaged predictions. Each subgroup's
    then rest on its own patients, whatever the formulas' interactions.
    The means are ``informed`` if a prior adds to their precision.
    """

    model: str
    facts: dict[str, str] = field(default_factory=dict)
    treatment: str | None = None
    formulas: dict[str, str] = field(default_factory=dict)
    covariates: tuple[str, ...] = ()
    modifiers: tuple[str, ...] = ()
    slopes: tuple[str, ...] = ()
    dropped: tuple[int, ...] = ()
    unassigned: int = 0
    coefficients: Coefficients | None = None
    unadjusted: ArmMeans | None = None
    tables: tuple[Table, ...] = ()
    notes: tuple[str, ...] = ()
    joint: bool = True
    covariates_of: dict[str, tuple[str, ...]] | None = None
    modifiers_of: dict[str, tuple[str, ...]] | None = None
    steps: tuple[str, ...] = ()
    estimator: str = ""
    # The default serves records and pickles that were written before this field.
    statistics: tuple[str, ...] = ("Log-likelihood", "Residual correlation", "DIC")

    imputed: tuple[str, ...] | None = None
    pooled: bool = False
    method: str = ""
    variable_labels: tuple[tuple[str, str], ...] = ()
    estimand: str = ""
    informed: bool = False

    @property
    def imputation(self) -> tuple[str, ...]:
        """The sentences on how missing values were filled in, and then changed."""
        if self.imputed is None:  # written before that field
            return imputation_in(self.notes)
        if self.pooled and not self.imputed:
            return (
                "Missing values were imputed. The analysed tables did not record how, or whether "
                "the imputed values were then shifted.",
            )
        return self.imputed

    @property
    def cautions(self) -> list[str]:
        """What a reader must be told, although nothing could warn of it during the fit."""
        if not self.imputed or self.pooled:
            return []
        return [
            "Only one imputed table was analysed, as if its values had been observed, so the "
            "intervals leave out the uncertainty of imputation. Combine several with pool()."
        ]
