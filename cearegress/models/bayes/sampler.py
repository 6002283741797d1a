"""The posterior of a normal regression with an error covariance for each arm."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from cearegress._arrays import Array, row_chunks, transposed
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.moments import Moments
from cearegress.estimation.resampling import canonical_order, canonical_rotation
from cearegress.exceptions import DataError
from cearegress.models.bayes.records import PriorTerms
from cearegress.models.bayes.spread import SpreadGroups

CHAINS = 20
_WARM_UP = 50


class Sampler:
    """Works on each arm's cross-products, so a draw's cost does not depend on the patients.

    With a "variance" formula, each of its groups takes the place of an arm below.
    """

    def __init__(
        self,
        layout: Layout,
        patients: Patients,
        bivariate: bool,
        prior: PriorTerms,
        groups: SpreadGroups,
    ) -> None:
        self._moments = moments = Moments(layout, patients)
        group = groups.of(patients.exog, patients.arm)
        self._bivariate, self._order = bivariate, pd.unique(group[canonical_order(patients)])
        sizes = np.bincount(group)
        members = (1.0 * (group == position) for position in range(len(sizes)))
        self._cross = np.concatenate([moments.cross_products(own[None]) for own in members])

        # A prior for an arm's mean is one more patient, at the average covariates, with weight n.
        # The arm's groups share that weight.
        averages = patients.design_totals(np.full((1, len(patients)), 1 / len(patients)))[0]
        designs = [averages[:, layout.spans[key]] for key in OUTCOMES]
        rows = moments.whiten(designs, prior.means)[groups.arm]
        worth = prior.n[groups.arm] * (sizes / np.array(layout.counts)[groups.arm])
        self._cross += worth[:, None, None] * rows[:, :, None] * rows[:, None]
        self._squares = prior.squares / np.outer(moments.scale, moments.scale)
        self._df = sizes + (worth > 0) + prior.df
        scaled = moments.transform.T * prior.precisions
        self._precision = scaled @ moments.transform
        self._pull = scaled @ (prior.centres - moments.origin)
        z = moments.rows(slice(0, len(patients)))
        self._rotation = linalg.block_diag(
            *(canonical_rotation(z[:, s], patients) for s in moments.spans)
        )

        self._ranks = np.array([[_rank(own[s, s]) for s in moments.spans] for own in self._cross])
        separate = self._ranks.sum(axis=0).tolist() == np.bincount(moments.equation).tolist()
        self.exact = separate and (moments.shared or not bivariate) and not prior.precisions.any()
        self._check_proper(groups.labels)

    def _left_over(self, arm: int, span: slice) -> Array:
        """The prior's squares plus the arm's, after regression on these columns of its own."""
        own = self._cross[arm]
        inverse = linalg.pinvh(own[span, span], atol=1e-9)
        return self._squares + own[-2:, -2:] - own[-2:, span] @ inverse @ own[span, -2:]

    def _check_proper(self, labels: Sequence[Any]) -> None:
        both = slice(0, self._moments.width - 2)
        for arm, label in enumerate(labels):
            terms = (
                _rank(self._cross[arm, both, both]) if self._bivariate else self._ranks[arm].max()
            )
            # Fewer leave the posterior improper, or the means without a variance.
            short = terms + 3 + self._bivariate - self._df[arm]
            squares = self._left_over(arm, both)
            if not self._bivariate:
                squares = np.diag(
                    [self._left_over(arm, s)[i, i] for i, s in enumerate(self._moments.spans)]
                )
            if short > 0 or np.linalg.eigvalsh(squares)[0] < 1e-10:
                cause = (
                    f"needs {np.ceil(short):.0f} more patients"
                    if short > 0
                    else "has no residual variation"
                )
                raise DataError(
                    f"Arm {label!r} {cause} for a proper posterior with a finite variance. Use "
                    "fewer covariates, or a ConjugatePrior with sd and df."
                )

    def _precisions(self, squares: Array, df: Array, generator: np.random.Generator) -> Array:
        """Inverse error covariances, shaped (draws, arms, 2, 2); ``df`` is by arm and outcome."""
        back, shape = np.argsort(self._order), squares.shape[:-1]
        chi = generator.chisquare((df - [0, self._bivariate])[self._order], shape)[:, back]
        if not self._bivariate:
            return np.eye(2) * chi[..., None] / np.where(np.eye(2), squares, 1.0)
        bartlett = np.eye(2) * np.sqrt(chi)[..., None]
        bartlett[..., 1, 0] = generator.standard_normal(shape[:-1])[:, back]
        factor = np.linalg.cholesky(np.linalg.inv(squares)) @ bartlett
        return factor @ transposed(factor)

    def _steps(self, precisions: Array, generator: np.random.Generator) -> Array:
        """Coefficients given the error covariances."""
        moments, rotation = self._moments, self._rotation
        information, pull = self._precision, self._pull
        for cross, own in zip(self._cross, precisions.swapaxes(0, 1), strict=True):
            information = information + moments.blocks(cross[None], own)
            pull = pull + (cross[moments.column, -2:] * own[:, moments.equation]).sum(axis=-1)
        information, pull = rotation.T @ information @ rotation, pull @ rotation
        noise = np.linalg.cholesky(information) @ generator.standard_normal((*pull.shape, 1))
        return np.linalg.solve(information, pull[..., None] + noise)[..., 0] @ rotation.T

    def _params(self, steps: Array, precisions: Array) -> Array:
        moments, sigma = self._moments, np.linalg.inv(precisions)
        sd = np.sqrt(sigma[..., [0, 1], [0, 1]])
        parts = [
            moments.origin + steps @ moments.transform.T,
            *np.moveaxis(sd * moments.scale, -1, 0),
        ]
        return np.hstack([*parts, *[sigma[..., 0, 1] / sd.prod(axis=-1)] * self._bivariate])

    def sample(self, draws: int, generator: np.random.Generator) -> Array:
        """Independent draws if the posterior is closed-form; otherwise chains, end to end."""
        return self._direct(draws, generator) if self.exact else self._gibbs(draws, generator)

    def _direct(self, draws: int, generator: np.random.Generator) -> Array:
        cost, effect = (
            [self._left_over(a, s) for a in range(len(self._df))] for s in self._moments.spans
        )
        squares = np.where([[1, 1], [1, 0]], cost, effect)
        precisions = self._precisions(
            np.broadcast_to(squares, (draws, *squares.shape)),
            self._df[:, None] - self._ranks,
            generator,
        )
        batches = row_chunks(draws, len(self._pull) ** 2)
        return self._params(
            np.vstack([self._steps(precisions[b], generator) for b in batches]), precisions
        )

    def _gibbs(self, draws: int, generator: np.random.Generator) -> Array:
        # The chains start ten standard errors apart, so that R-hat can see a failure to mix.
        steps = 10 * generator.standard_normal((CHAINS, len(self._pull))) @ self._rotation.T
        kept = []
        for sweep in range(_WARM_UP - (-draws // CHAINS)):
            maker = self._moments.residual_maker(steps)[:, None]
            squares = self._squares + transposed(maker) @ self._cross @ maker
            precisions = self._precisions(squares, np.c_[self._df, self._df], generator)
            steps = self._steps(precisions, generator)
            if sweep >= _WARM_UP:
                kept.append((steps, precisions))
        chains = (np.concatenate(np.swapaxes(part, 0, 1)) for part in zip(*kept, strict=True))
        return self._params(*chains)[:draws]


def _rank(gram: Array) -> int:
    return int((np.linalg.eigvalsh(gram) > 1e-9).sum())
