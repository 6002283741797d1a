"""Open what was saved in format 1, whose options, settings and details were dictionaries.

This is the only module that knows their keys.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cearegress.data.censoring import CensoringColumns, CensoringPlan
from cearegress.data.sample import Sample
from cearegress.estimation.censoring import CensoredArm
from cearegress.estimation.families import Family, GLMOptions
from cearegress.estimation.fit import Account, Clusters, Fit, Posterior, Settings
from cearegress.estimation.model_core import ModelCore
from cearegress.io.history import imputation_in
from cearegress.models.bayes.model import BayesianCEModel
from cearegress.models.bayes.records import BayesOptions, PriorTerms
from cearegress.models.censored.model import CensoredCostRegression
from cearegress.models.censored.results import CensoredDetails
from cearegress.models.copula import records as copula
from cearegress.models.copula.model import CopulaCEModel
from cearegress.models.glm.model import GLMCEModel
from cearegress.models.multicentre import records as centres
from cearegress.models.multicentre.model import MultiCentreCEModel
from cearegress.models.sur.model import SURRatioModel
from cearegress.models.sur.results import SURDetails

Saved = dict[str, Any]


def upgrade(
    family: type[ModelCore], sample: Sample, options: Saved, fit: Saved | None
) -> tuple[Sample, Any, Fit | None]:
    """The sample, options and fit as they are now. The patients arrive with an ``extra`` dict."""
    own = _options(family, options)
    return (
        _sample(family, sample),
        own,
        None if fit is None else _fit(family, fit, "weighted" in options),
    )


def _sample(family: type[ModelCore], sample: Sample) -> Sample:
    layout = replace(sample.layout, imputation=imputation_in(sample.layout.notes))
    if (patients := sample.patients) is None:
        return Sample(layout, None)
    extra = dict(vars(patients)["extra"])
    patients = replace(
        patients, weights=extra.pop("weights", None), cluster=extra.pop("cluster", None)
    )
    if issubclass(family, MultiCentreCEModel):
        patients = replace(patients, further=centres.Centres(**extra))
    elif issubclass(family, CensoredCostRegression | CopulaCEModel):
        patients = replace(patients, further=CensoringColumns(**extra))
    return Sample(layout, patients)


def _options(family: type[ModelCore], saved: Saved) -> Any:
    if issubclass(family, GLMCEModel):
        return GLMOptions(Family(**saved["cost"]), Family(**saved["effect"]))
    if issubclass(family, BayesianCEModel):
        return BayesOptions(saved["dependence"], PriorTerms(**saved["prior"]))
    if issubclass(family, MultiCentreCEModel):
        return centres.CentreOptions(saved["heterogeneity"], saved["partition_prior"])
    if issubclass(family, SURRatioModel):
        return None
    horizon = saved.get("horizon", np.inf)
    plan = CensoringPlan(
        saved["censoring"], horizon, saved.get("cuts"), horizon if saved.get("survival") else None
    )
    if issubclass(family, CensoredCostRegression):
        return plan
    zero = copula.Spike(saved["zero_arms"], tuple(saved["zero_columns"]), saved["zero_centres"])
    return copula.CopulaOptions(
        censoring=plan,
        families=(saved["cost_family"], saved["effect_family"]),
        copulas=saved["copulas"],
        share_shapes=saved["share_shapes"],
        share_dependence=saved["share_dependence"],
        effect_ceiling=saved["effect_ceiling"],
        spikes=(zero, copula.Spike(saved["ceiling_arms"], (), np.empty(0))),
        by_moments=bool(saved.get("by_moments")),
    )


def _fit(family: type[ModelCore], saved: Saved, weighted: bool) -> Fit:
    details, given = dict(saved["details"]), dict(saved["settings"])
    if "rng" in given:
        given["seed"] = given.pop("rng")
    count, posterior = details.pop("clusters", None), None
    if saved["draws"] is not None:
        mixing = details.pop("effective_sample_size"), details.pop("rhat")
        posterior = Posterior(saved["draws"], saved["seed"], *mixing)
    if "censoring" in details:
        details["censoring"] = tuple(CensoredArm(**row) for row in details["censoring"])

    kind: type[Settings] = Settings
    own: Any = None
    account = Account()
    if issubclass(family, SURRatioModel):
        own = SURDetails(**details)
    elif issubclass(family, CensoredCostRegression):
        own = CensoredDetails(**details)
    elif issubclass(family, CopulaCEModel):
        kind, own, account = (
            copula.CopulaSettings,
            _copula_details(details),
            Account(copula.EQUATIONS),
        )
    elif issubclass(family, MultiCentreCEModel):
        kind, given["variances"] = centres.CentreSettings, "centre"
        details["pools"] = tuple(centres.Pool(**pool) for pool in details["pools"])
        own = centres.CentreDetails(**details)
    return Fit(
        saved["params"],
        saved["covariance"],
        saved["llf"],
        kind(**given),
        own,
        saved["unadjusted"],
        saved["notes"],
        saved["df"],
        None if count is None else Clusters(count),
        posterior,
        account,
        weighted,
    )


def _copula_details(details: Saved) -> Any:
    if "matched" in details:
        details["matched"] = tuple(copula.MatchedArm(*arm) for arm in details["matched"])
        return copula.MomentDetails(**details)
    return copula.LikelihoodDetails(**details)
