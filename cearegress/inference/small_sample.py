"""What the small-sample method knows of some estimates, in sums that hold no patient's values."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cearegress._arrays import Array
from cearegress.inference.combinations import Joint, Scalar
from cearegress.inference.freedom import BarnardRubin, BellMcCaffrey, Freedom
from cearegress.inference.skewness import Skewness


@dataclass(frozen=True)
class Corrections:
    """The skewness and degrees of freedom of several short vectors of estimates.

    The leading axes of each array say which vector. ``second`` and ``third`` are those of
    `Skewness`, and ``mean``, ``variance`` and ``most`` those of `BellMcCaffrey`. ``joint`` is
    Hotelling's degrees of freedom for the test that subgroups agree. Clusters have degrees of
    freedom of their own, and so have only the first two.
    """

    second: Array
    third: Array
    mean: Array | None = None
    variance: Array | None = None
    most: float | None = None
    joint: float | None = None

    def applied(self, estimates: Joint, which: Any) -> Joint:
        """The estimates with one vector's corrections.

        After imputation, its degrees of freedom are the complete-data ones of Barnard and Rubin.
        """
        df: Freedom = estimates.df
        if self.mean is not None and self.variance is not None and self.most is not None:
            rule = BellMcCaffrey(self.mean[which], self.variance[which], self.most)
            df = replace(df, complete=rule) if isinstance(df, BarnardRubin) else rule
        return replace(estimates, df=df, skewness=Skewness(self.second[which], self.third[which]))

    def each(self, estimates: Joint) -> list[Scalar]:
        """Every estimate, if each of the vectors is one of them alone."""
        rows = enumerate(np.eye(len(estimates.values)))
        return [self.applied(estimates.linear(row[None]), i).scalar(1) for i, row in rows]


def averaged(parts: Sequence[Corrections]) -> Corrections:
    """The corrections of several imputations, as one."""
    means: dict[str, Any] = {}
    for name in (field.name for field in fields(Corrections)):
        if values := [own for part in parts if (own := getattr(part, name)) is not None]:
            means[name] = sum(values) / len(values)
    return Corrections(**means)


def scattered(found: Corrections, used: Array) -> Corrections:
    """Corrections for the vectors that ``used`` marks, with zeros for the others."""
    arrays: dict[str, Any] = {}
    for name, values in vars(found).items():
        if isinstance(values, np.ndarray):
            arrays[name] = np.zeros((*used.shape, *values.shape[1:]))
            arrays[name][used] = values
    return replace(found, **arrays)
