"""A sample's censoring: its follow-up by outcome, and the checks on it."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cearegress._arguments import check_choice
from cearegress._arrays import Array
from cearegress.data.censoring import CENSORING, CensoringColumns, CensoringPlan
from cearegress.data.checks import check_full_rank
from cearegress.data.columns import levels_of
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.misfit import Cells
from cearegress.exceptions import CensoringWarning, ConvergenceError, DataError, FormulaError, warn
from cearegress.inference.sandwich import cluster_sums
from cearegress.survival.censoring import CensoringCurve, FollowUp
from cearegress.survival.cox import CoxCurve, every_loss

_FEW_REMAIN, _FEW_LIKE = 0.1, 0.02
_TIES_TOLERATED = 0.01


@dataclass(frozen=True)
class CensoredArm:
    """How many of an arm's values are complete and, for a weighted fit, how uneven the weights."""

    arm: int
    outcome: str
    complete: int
    censored: float
    largest_weight: float | None = None
    effective_size: float | None = None


def observed_flags(patients: Patients, plan: CensoringPlan) -> Array:
    """Whether each recorded cost and effect is the whole value, shaped (patients, 2)."""
    own, masks = patients.own(CensoringColumns), np.ones((len(patients), 2), dtype=bool)
    if plan.by_time:
        masks[:] = (own.event | (own.time >= plan.horizon))[:, None]
    for side in range(2):
        if (flags := own.recorded(side) if plan.by_time else own.observed[side]) is not None:
            masks[:, side] &= flags
    return masks


class CensoredSample:
    """Each outcome's follow-up, with a censoring curve for every arm and stratum."""

    def __init__(self, layout: Layout, patients: Patients, plan: CensoringPlan) -> None:
        self.layout, self.patients, self.plan = layout, patients, plan
        own = patients.own(CensoringColumns)
        self._levels = (None,) if own.strata is None else levels_of(own.strata)
        cell = patients.arm * len(self._levels) + (0 if own.strata is None else own.strata.codes)
        occurs = np.bincount(cell) > 0
        self._cells, strata = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[cell]
        self.observed = observed_flags(patients, plan)
        self._censored_tops: list[str] = []
        if plan.by_time:
            shared = own.time, own.event, strata, plan.horizon
            cost, effect = map(own.recorded, range(2))
            self.follow_ups = [FollowUp(*shared, cost, patients.weights)] * 2
            if (cost is None) != (effect is None):
                self.follow_ups[1] = FollowUp(*shared, effect, patients.weights)
        else:
            self.follow_ups = [self._own_scale(side, strata) for side in range(2)]
        self._covariates = self._cox_covariates(strata) if CENSORING in layout.equations else None
        self._curves = [self.curve(0, np.ones((1, len(patients))))] * 2
        if self.follow_ups[0] is not self.follow_ups[1]:
            self._curves[1] = self.curve(1, np.ones((1, len(patients))))

    @cached_property
    def _losses(self) -> FollowUp:
        return every_loss(self.follow_ups[0])

    def _cox_covariates(self, strata: Array) -> Array | None:
        """The censoring equation's columns, centred within strata and made orthonormal."""
        design = self.patients.exog[:, self.layout.spans[CENSORING]]
        means = (
            cluster_sums(design[None], strata, strata.max() + 1)[0] / np.bincount(strata)[:, None]
        )
        centred = design - means[strata]
        # Each stratum's own baseline hazard takes the place of a column that is constant in it.
        varies = np.abs(centred).max(axis=0) > 1e-10 * np.abs(design).max(axis=0)
        if not varies.any():
            raise FormulaError("censoring= has no covariate that varies within arms. Leave it out.")
        terms = [*itertools.compress(self.layout.equations[CENSORING].terms, varies)]
        factor = check_full_rank(CENSORING, centred[:, varies], terms)
        if not self.follow_ups[0].censored.any():
            return None
        return np.linalg.solve(factor.T, centred[:, varies].T) * math.sqrt(len(design))

    def _own_scale(self, side: int, strata: Array) -> FollowUp:
        values, known = self.patients.outcomes[:, side], self.observed[:, side]
        counted = (
            values
            if self.patients.weights is None
            else np.where(self.patients.weights > 0, values, -np.inf)
        )
        tops = np.array([counted[strata == s].max() for s in range(len(self._cells))])
        on_top = values == tops[strata]
        if (on_top & ~known).any():
            self._censored_tops.append(OUTCOMES[side])
        return FollowUp(values, known | on_top, strata, math.inf, None, self.patients.weights)

    def curve(self, side: int, cases: Array | None = None) -> CensoringCurve:
        """One outcome's censoring curves; by default for the full sample."""
        if cases is None:
            return self._curves[side]
        if self._covariates is None:
            return CensoringCurve(self.follow_ups[side], cases)
        return CoxCurve(self.follow_ups[side], cases, self._covariates, self._losses)

    def weights(self, side: int, cases: Array | None = None) -> Array:
        """The weights of the totals, shaped (batch, patients)."""
        return self.curve(side, cases).weights(self.follow_ups[side].horizon)

    def outcome_weights(self) -> Array:
        """The weights of both totals, shaped (patients, 2)."""
        return np.column_stack([self.weights(side)[0] for side in range(2)])

    @property
    def counted(self) -> Array:
        """Which values are whole, and of patients who have any weight."""
        weights = self.patients.weights
        return self.observed if weights is None else self.observed & (weights > 0)[:, None]

    @property
    def uncensored(self) -> Array:
        """Whether each outcome is whole for everybody."""
        return np.asarray(self.observed.all(axis=0))

    def misfit(self, cells: Cells) -> list[str]:
        """Say if subgroups that share a censoring curve are censored at different rates."""
        advice = f"Give each its own censoring curve, with strata={cells.by[0]!r}."
        if len(cells.by) > 1:
            advice = "Give each its own censoring curve: pass a column of them as strata=."
        sides = range(1 if self.plan.by_time else 2)
        counts = (self.curve(side).excess() for side in sides)
        return [note for own in counts for note in cells.count_notes("censored", *own, advice)]

    def stratum_name(self, stratum: int, shown: Any = repr) -> str:
        """A stratum, for messages."""
        arm, level = divmod(int(self._cells[stratum]), len(self._levels))
        within = "" if self._levels == (None,) else f", stratum {shown(self._levels[level])}"
        return f"arm {shown(self.layout.arms[arm])}{within}"

    def steps(self, outcome: str) -> tuple[list[tuple[str, Array, Array]], str]:
        """Each stratum's name and the corners of its curve, and the name of the time scale."""
        side = OUTCOMES.index(check_choice("outcome", outcome, OUTCOMES))
        follow_up, curves = self.follow_ups[side], []
        for stratum, (run, times) in enumerate(zip(follow_up.runs, follow_up.times, strict=True)):
            own = follow_up.time[follow_up.strata == stratum]
            remaining = self.curve(side).remaining[0, run]
            corners = np.r_[min(0, own.min()), times, min(own.max(), follow_up.horizon)]
            name = self.stratum_name(stratum, str).removeprefix("arm ")
            curves.append((name, corners, np.r_[remaining, remaining[-1]]))
        by_time = self.plan.by_time
        return curves, "Follow-up time" if by_time else outcome.capitalize()

    def check_weights(self) -> list[str]:
        """Refuse a horizon that nobody reaches, and warn about weights that are fragile."""
        notes = [
            warn(
                f"The largest {key} is censored, and is taken as observed. The mean is too low "
                "by whatever lies beyond it.",
                CensoringWarning,
            )
            for key in self._censored_tops
        ]
        if isinstance(curve := self.curve(0), CoxCurve):
            notes += self._check_cox(curve)
        for side in range(1 if self.plan.by_time else 2):
            follow_up, remaining = self.follow_ups[side], self.curve(side).at_horizon[0]
            if not remaining.all():
                ends = {follow_up.times[s][-1]: s for s in np.flatnonzero(remaining == 0).tolist()}
                raise DataError(
                    f"horizon={follow_up.horizon:g} is beyond follow-up: the last patient in "
                    f"{self.stratum_name(ends[min(ends)])} is censored before it. The largest "
                    f"usable horizon is {float(min(ends))!r}; count the totals up to the one used."
                )
            if remaining.min() < _FEW_REMAIN:
                message = (
                    f"In {self.stratum_name(int(remaining.argmin()))}, only {remaining.min():.1%} "
                    "escape censoring to the end, so a few patients carry large weights. "
                    "A shorter horizon, or values by period, is more reliable."
                )
                notes.append(warn(message, CensoringWarning))
        return notes

    def _check_cox(self, curve: CoxCurve) -> list[str]:
        if np.isnan(curve.coefficients).any():
            raise ConvergenceError(
                "The Cox model of censoring has no maximum: nobody, or everybody, in some category "
                "of its covariates is censored. Merge it, or use fewer terms in censoring=."
            )
        messages = []
        if (least := curve.chances(self.plan.horizon)[0, self.observed[:, 0]].min()) < _FEW_LIKE:
            messages.append(
                f"Some patients had only a {least:.1%} chance of escaping censoring, and so carry "
                "large weights. A shorter horizon, or fewer terms in censoring=, is more reliable."
            )
        if curve.lost_to_ties > _TIES_TOLERATED:
            messages.append(
                "Many patients are censored at the same times, for which the Cox model's weights "
                "are too small. Use finer times, or strata= in place of censoring=."
            )
        return [warn(message, CensoringWarning) for message in messages]

    def describe(self, weighted: bool) -> tuple[CensoredArm, ...]:
        """By arm, and outcome if they differ: how many are complete, and their weights."""
        shared, rows = self.plan.by_time, []
        for side in [0] if shared else np.flatnonzero(~self.uncensored).tolist():
            weights, outcome = self.weights(side)[0], "both" if shared else OUTCOMES[side]
            for arm in range(len(self.layout.arms)):
                inside = self.patients.arm == arm
                known, own = self.observed[inside, side], weights[inside]
                whole = ~self.follow_ups[side].censored[inside] if shared else known
                uneven = (
                    (float(own.max()), float(own.sum() ** 2 / (own**2).sum())) if weighted else ()
                )
                rows.append(
                    CensoredArm(arm, outcome, int(known.sum()), float(1 - whole.mean()), *uneven)
                )
        return tuple(rows)
