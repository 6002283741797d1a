"""A sample's censoring: its follow-up by outcome, the checks on it, and its summary table."""

import math
from typing import Any

import numpy as np

from cearegress._arguments import check_choice
from cearegress._arrays import Array
from cearegress.data.columns import levels_of
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.misfit import Cells
from cearegress.exceptions import CensoringWarning, DataError, warn
from cearegress.report.text_table import Table
from cearegress.survival.censoring import CensoringCurve, FollowUp

_FEW_REMAIN = 0.1


def _recorded(patients: Patients, key: str) -> Array | None:
    """Who has this outcome, if some complete patients lack their totals."""
    extra = patients.extra
    return None if f"{key}_periods" in extra or "unrecorded" not in extra else ~extra["unrecorded"]


def observed_flags(patients: Patients, options: dict[str, Any]) -> Array:
    """Whether each recorded cost and effect is the whole value, shaped (patients, 2)."""
    extra = patients.extra
    if options["censoring"] == "follow-up":
        complete = extra["event"] | (extra["time"] >= options["horizon"])
        masks = (_recorded(patients, key) for key in OUTCOMES)
        return np.column_stack([complete if own is None else complete & own for own in masks])
    everybody = np.ones(len(patients), dtype=bool)
    return np.column_stack([extra.get(f"{key}_observed", everybody) for key in OUTCOMES])


class CensoredSample:
    """Each outcome's follow-up, with a censoring curve for every arm and stratum."""

    def __init__(self, layout: Layout, patients: Patients, options: dict[str, Any]) -> None:
        self._layout, self._patients, self._options = layout, patients, options
        extra = patients.extra
        self._levels = levels_of(extra["strata"]) if "strata" in extra else (None,)
        cell = patients.arm * len(self._levels) + (
            extra["strata"].codes if "strata" in extra else 0
        )
        occurs = np.bincount(cell) > 0
        self._cells, strata = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[cell]
        self.observed = observed_flags(patients, options)
        self._censored_tops: list[str] = []
        if options["censoring"] == "follow-up":
            shared = extra["time"], extra["event"], strata, options["horizon"]
            cost, effect = (_recorded(patients, key) for key in OUTCOMES)
            self.follow_ups = [FollowUp(*shared, cost)] * 2
            if (cost is None) != (effect is None):
                self.follow_ups[1] = FollowUp(*shared, effect)
        else:
            self.follow_ups = [self._own_scale(side, strata) for side in range(2)]
        self._curves = [
            CensoringCurve(item, np.ones((1, len(patients)))) for item in self.follow_ups
        ]

    def _own_scale(self, side: int, strata: Array) -> FollowUp:
        values, known = self._patients.outcomes[:, side], self.observed[:, side]
        tops = np.array([values[strata == s].max() for s in range(len(self._cells))])
        on_top = values == tops[strata]
        if (on_top & ~known).any():
            self._censored_tops.append(OUTCOMES[side])
        return FollowUp(values, known | on_top, strata, math.inf)

    def curve(self, side: int, cases: Array | None = None) -> CensoringCurve:
        """One outcome's censoring curves; by default for the full sample."""
        return self._curves[side] if cases is None else CensoringCurve(self.follow_ups[side], cases)

    def weights(self, side: int, cases: Array | None = None) -> Array:
        """The weights of the totals, shaped (batch, patients)."""
        return self.curve(side, cases).weights(self.follow_ups[side].horizon)

    def outcome_weights(self) -> Array:
        """The weights of both totals, shaped (patients, 2)."""
        return np.column_stack([self.weights(side)[0] for side in range(2)])

    @property
    def uncensored(self) -> Array:
        """Whether each outcome is whole for everybody."""
        return np.asarray(self.observed.all(axis=0))

    def misfit(self, cells: Cells) -> list[str]:
        """Say if subgroups that share a censoring curve are censored at different rates."""
        advice = f"Give each its own censoring curve, with strata={cells.by[0]!r}."
        if len(cells.by) > 1:
            advice = "Give each its own censoring curve: pass a column of them as strata=."
        sides = range(1 if self._options["censoring"] == "follow-up" else 2)
        counts = (self.curve(side).excess() for side in sides)
        return [note for own in counts for note in cells.count_notes("censored", *own, advice)]

    def stratum_name(self, stratum: int, shown: Any = repr) -> str:
        """A stratum, for messages."""
        arm, level = divmod(int(self._cells[stratum]), len(self._levels))
        within = "" if self._levels == (None,) else f", stratum {shown(self._levels[level])}"
        return f"arm {shown(self._layout.arms[arm])}{within}"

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
        by_time = self._options["censoring"] == "follow-up"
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
        for side in range(1 if self._options["censoring"] == "follow-up" else 2):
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

    def describe(self, weighted: bool) -> list[dict[str, Any]]:
        """By arm, and outcome if they differ: how many are complete, and their weights."""
        shared, rows = self._options["censoring"] == "follow-up", []
        for side in [0] if shared else np.flatnonzero(~self.observed.all(axis=0)).tolist():
            weights = self.weights(side)[0]
            for arm in range(len(self._layout.arms)):
                inside = self._patients.arm == arm
                known, own = self.observed[inside, side], weights[inside]
                row = {"arm": arm, "outcome": "both" if shared else OUTCOMES[side]}
                whole = ~self.follow_ups[side].censored[inside] if shared else known
                row |= {"complete": int(known.sum()), "censored": float(1 - whole.mean())}
                if weighted:
                    row["largest_weight"] = float(own.max())
                    row["effective_size"] = float(own.sum() ** 2 / (own**2).sum())
                rows.append(row)
        return rows


def censoring_facts(options: dict[str, Any]) -> dict[str, str]:
    """The line on censoring at the top of a summary."""
    if options["censoring"] != "follow-up":
        return {"Censoring": "on the outcomes' own scales"} if options["censoring"] else {}
    effect = "; the effect is restricted survival" if options["survival"] else ""
    return {"Censoring": f"loss to follow-up, horizon {options['horizon']:g}{effect}"}


def censoring_tables(layout: Layout, rows: list[dict[str, Any]]) -> tuple[Table, ...]:
    """The summary's table for the rows of `CensoredSample.describe`."""
    if not rows:
        return ()
    formats = {
        "outcome": ("Outcome", ""),
        "complete": ("Complete", ","),
        "censored": ("Censored", ".1%"),
        "largest_weight": ("Largest weight", ".2f"),
        "effective_size": ("Effective sample size", ",.1f"),
    }
    shown = [key for key in formats if key in rows[0]]
    lines = tuple(
        (str(layout.arms[row["arm"]]), *(format(row[key], formats[key][1]) for key in shown))
        for row in rows
    )
    return (Table("Censoring", ("Arm", *(formats[key][0] for key in shown)), lines, labels=2),)
