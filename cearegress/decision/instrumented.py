"""What complier means rest on: the effects of being assigned, and the share who complied."""

import numpy as np
import pandas as pd

from cearegress.decision.arm_means import ArmMeans, FirstStage
from cearegress.decision.labels import make_index
from cearegress.exceptions import UnavailableError
from cearegress.inference.combinations import root, standardised

# The usual limit of the first stage's F statistic, below which an instrument is called weak.
WEAK_BELOW = 10


def _first_stage(means: ArmMeans) -> FirstStage:
    if means.first_stage is None:
        raise UnavailableError("Only the results of ComplierCEModel have a first stage.")
    return means.first_stage


def by_assignment(means: ArmMeans) -> ArmMeans:
    """The intention-to-treat increments, as differences from a control of zero."""
    own, groups = _first_stage(means), len(means.groups)
    places = np.kron(np.eye(groups), np.r_[np.zeros((2, 3)), np.eye(2, 3)])
    values = (places @ own.values.ravel()).reshape(groups, 2, 2)
    covariance = places @ own.covariance @ places.T
    return ArmMeans(means.arms, means.by, means.groups, None, values, covariance, means.df)


def strength_table(means: ArmMeans) -> pd.DataFrame:
    """Each group's share of compliers, its standard error, and the first stage's F statistic."""
    own = _first_stage(means)
    share, se = own.values[:, 2], root(np.diag(own.covariance)[2::3])
    se = np.where(se < 1e-12, 0.0, se)
    index = make_index([*means.by] or ["group"], means.groups if means.by else [("all",)])
    return pd.DataFrame({"share": share, "se": se, "F": standardised(share, se) ** 2}, index=index)
