"""The moments of a fit's residuals from which its intervals' coverage is predicted."""

from dataclasses import replace

import numpy as np

from cearegress.data.formula import OUTCOMES
from cearegress.data.subgroups import Subgroups
from cearegress.decision.coverage import CellMoments, cell_moments
from cearegress.estimation.fit import Fit
from cearegress.estimation.model_core import ModelCore

_BIAS = {"HC0": -1, "nonrobust": -1, "HC3": 1}


def residual_moments(model: ModelCore, fit: Fit, groups: Subgroups) -> CellMoments:
    """Those of each arm of each subgroup. A cluster's patients in one of them count as one unit."""
    layout, patients, weights = model.layout, model.patients, model.outcome_weights()
    residuals = model.residuals(fit)
    shape = len(groups.labels), len(layout.arms)
    cell = groups.cells(patients.arm, shape[1])
    terms = max(len(layout.equations[key].terms) for key in OUTCOMES)
    if patients.cluster is not None:
        clusters = patients.cluster.max() + 1
        codes, unit = np.unique(cell * clusters + patients.cluster, return_inverse=True)
        totals, weights = (
            np.column_stack([np.bincount(unit, own) for own in values.T])
            for values in (np.where(weights > 0, residuals, 0.0) * weights, weights)
        )
        residuals, cell, terms = totals / np.where(weights > 0, weights, 1.0), codes // clusters, 0
    found = cell_moments(residuals, weights, cell, shape, terms)
    return replace(found, modelled=model.fits_skewness, bias=_BIAS.get(fit.settings.cov_type, 0))
