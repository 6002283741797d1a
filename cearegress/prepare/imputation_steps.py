"""Which patients give, and which take, a value in each regression of the chain.

Without deaths each incomplete variable has one regression. With them it has one for each length of
survival. Patients who lived equally long are imputed from the variables that they lived to report,
by a regression on everybody who lived at least as long. So no zero after death, and no part of a
period, is ever a predictor.
"""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from cearegress._arrays import Array
from cearegress.exceptions import DataError
from cearegress.prepare.deaths import Deaths
from cearegress.prepare.matching import Step

DEATH_PERIODS = ("matched", "pro-rata")

# Deaths are often few. Their time is a predictor only with this many donors who died, and each
# further predictor of the last period's value needs a few more.
_DONORS_FOR_TIME = 10
_DONORS_PER_PREDICTOR = 3
_FEWEST_DYING_DONORS = 3


class Planner:
    """Lays out the chain's steps, from the cells ``seen`` and the ``gaps`` among the living."""

    def __init__(
        self, names: Sequence[Hashable], seen: Array, gaps: Array, deaths: Deaths, pro_rata: bool
    ) -> None:
        self._names, self._seen, self._gaps = names, seen, gaps
        self._deaths, self._pro_rata = deaths, pro_rata
        self._ends = np.array([deaths.span(name)[1] for name in names])
        # The end of the last span that each patient outlived.
        marks = np.unique(np.r_[-np.inf, self._ends])
        self._outlived = marks[np.searchsorted(marks, deaths.died) - 1]
        self._nothing = np.empty((seen.shape[1], 0))

    def steps(
        self, rows: Array, arm: Hashable, widths: Array, donors: int, two_level: bool
    ) -> list[Step]:
        """One arm's steps, given each variable's number of regressors. Refuses too few donors."""
        incomplete = (self._gaps & rows).any(axis=1)
        widths = widths * (1 + two_level * incomplete)  # cluster means are regressors too
        steps = []
        for variable in np.flatnonzero(incomplete).tolist():
            for step in self._from_the_living(variable, rows):
                self._check_donors(step, rows, arm, widths, donors)
                steps.append(step)
            dying = rows & self._deaths.during(self._names[variable])
            if (dying & self._gaps[variable]).any() and not self._pro_rata:
                steps.append(self._from_the_dying(variable, dying, arm, widths))
        return steps

    def _known_by(self, time: float, variable: int) -> tuple[int, ...]:
        return tuple(i for i in np.flatnonzero(self._ends <= time).tolist() if i != variable)

    def _from_the_living(self, variable: int, rows: Array) -> Iterator[Step]:
        """The steps whose donors lived through the variable's span."""
        gaps, end = self._gaps[variable] & rows, self._ends[variable]
        for time in np.unique(self._outlived[gaps]):
            if time < end and not self._pro_rata:
                continue
            alike = self._outlived == time
            seen = self._seen[variable] & rows & (self._outlived >= max(time, end))
            extra = self._nothing
            if end <= time < self._ends.max():
                # Those soon to die differ from the rest, and more so the nearer they are to it.
                extra = np.c_[1.0 * alike, self._time_of_death(alike, seen)]
            yield Step(variable, seen, gaps & alike, self._known_by(time, variable), extra)

    def _from_the_dying(self, variable: int, dying: Array, arm: Hashable, widths: Array) -> Step:
        """The step for the period in which patients die, with those patients alone."""
        name = self._names[variable]
        seen, wanted = self._seen[variable] & dying, self._gaps[variable] & dying
        if seen.sum() < min(_FEWEST_DYING_DONORS, wanted.sum()):
            raise DataError(
                f"In arm {arm!r}, {name!r} is missing for {wanted.sum():,} of the {dying.sum():,} "
                "patients who died in its period, which leaves too few donors who died then. Fill "
                "it in from their records, or pass death_period='pro-rata' to give them a "
                "survivor's value times the share of the period that they lived."
            )
        earlier = self._known_by(self._outlived[dying].min(), variable)
        if seen.sum() < _DONORS_FOR_TIME + _DONORS_PER_PREDICTOR * widths[list(earlier)].sum():
            earlier = ()
        return Step(variable, seen, wanted, earlier, self._time_of_death(dying, seen))

    def _time_of_death(self, group: Array, seen: Array) -> Array:
        """The group's standardised times of death as a regressor, if it has the donors for one."""
        known = self._deaths.died[group & seen]
        if len(known) < _DONORS_FOR_TIME or not np.ptp(known):
            return self._nothing
        return np.where(group, (self._deaths.died - known.mean()) / known.std(), 0.0)[:, None]

    def _check_donors(
        self, step: Step, rows: Array, arm: Hashable, widths: Array, donors: int
    ) -> None:
        """Refuse a step with too few observed values to fit a regression and pick donors."""
        needed = max(donors, widths[list(step.predictors)].sum() + step.extra.shape[1] + 3)
        if step.seen.sum() < needed:
            everybody = (step.seen | step.wanted)[rows].all()
            among = "" if everybody else " among patients who lived as long as those who lack it"
            raise DataError(
                f"Arm {arm!r} has {step.seen.sum()} observed values of "
                f"{self._names[step.variable]!r}{among}, too few donors for this model, which "
                f"needs {needed}. Use fewer columns or categories."
            )
