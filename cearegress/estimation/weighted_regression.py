"""Both equations fitted by least squares with censoring weights."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from cearegress._arrays import Array, transposed
from cearegress.data.censoring import CENSORING, CensoringColumns
from cearegress.data.checks import check_full_rank, check_residual_variation, check_width
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.censoring import CensoredSample
from cearegress.estimation.estimator import SmoothEstimator, WorkingRegression
from cearegress.estimation.fit import Equations
from cearegress.inference.sandwich import Linearisation
from cearegress.survival.ipcw import WeightedRegression


class OrthonormalDesigns:
    """Each outcome's design made orthonormal; ``transform`` maps coefficients back."""

    def __init__(self, layout: Layout, patients: Patients, observed: Array) -> None:
        self.bases: list[Array] = []
        whiteners: list[Array] = []
        designs = [patients.exog[:, layout.spans[key]] for key in OUTCOMES]
        for side, (key, design) in enumerate(zip(OUTCOMES, designs, strict=True)):
            terms, known = layout.equations[key].terms, observed[:, side]
            if side and np.array_equal(designs[0], design):
                whiteners, self.bases = whiteners * 2, self.bases * 2
            else:
                whiteners.append(linalg.lapack.dtrtri(check_full_rank(key, design, terms))[0])
                self.bases.append((whiteners[-1].T @ design.T).T)
            name = f"{key} (uncensored patients)"
            check_width(name, len(terms), int(known.sum()))
            joined = np.vstack([design.T, patients.outcomes[:, side]]).compress(known, axis=1)
            last = check_full_rank(name, joined.T, terms)[:, -1]
            check_residual_variation(
                layout.equations[key].outcome, abs(last[-1]), math.hypot(*last)
            )
        self.transform = linalg.block_diag(*whiteners)

    def params(self, steps: list[Array]) -> Array:
        """Both equations' parameters, all NaN where either failed."""
        params = np.concatenate(steps, axis=1) @ self.transform.T
        params[np.isnan(params).any(axis=1)] = np.nan
        return params


class IPCWEstimator(SmoothEstimator):
    """IPCW regression. Each refit estimates the censoring curves again."""

    def __init__(self, sample: CensoredSample, cov_type: str) -> None:
        layout, patients = sample.layout, sample.patients
        super().__init__(layout, patients)
        self.designs = OrthonormalDesigns(layout, patients, sample.counted)
        self._cov_type, self._sample = cov_type, sample
        self.equations = Equations(nuisance=(CENSORING,) * (CENSORING in layout.equations))
        self._equations: list[tuple[int, list[Array], Array]] = []
        bases, follow_ups = self.designs.bases, sample.follow_ups
        for side, values in enumerate(patients.own(CensoringColumns).periods):
            ends = sample.plan.ends
            if values is None:
                values, ends = patients.outcomes[:, [side]], ends[-1:]
            values = np.ascontiguousarray(values.T)
            alike = side and bases[0] is bases[1] and follow_ups[0] is follow_ups[1]
            if alike and np.array_equal(ends, self._equations[0][2]):
                self._equations[0][1].append(values)
            else:
                self._equations.append((side, [values], ends))

    @cached_property
    def _full_sample(self) -> list[WeightedRegression]:
        return self._build(None)

    def _build(self, cases: Array | None) -> list[WeightedRegression]:
        return [
            WeightedRegression(
                self.designs.bases[side].T, values, ends, self._sample.curve(side, cases)
            )
            for side, values, ends in self._equations
        ]

    def regressions(self, cases: Array | None) -> list[WeightedRegression]:
        """One regression for each outcome, or one for both where they can share the work."""
        return self._full_sample if cases is None else self._build(cases)

    def refit(self, weights: Array | None) -> Array:
        return self.designs.params([regression.fit() for regression in self.regressions(weights)])

    def working_regression(self, params: Array) -> WorkingRegression:
        return replace(super().working_regression(params), weights=self._sample.outcome_weights())

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        parts = [regression.influence(self._cov_type) for regression in self.regressions(weights)]
        influence = transposed(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))
        bread = np.broadcast_to(
            self.designs.transform, (len(params), *self.designs.transform.shape)
        )
        return Linearisation(bread, lambda rows: influence[:, rows], influence.shape[1])
