"""Fill the gaps from the fitted normal model, under missing at random or a reference-based rule.

After Carpenter, Roger and Kenward (2013). Every gap is first drawn from the patient's own arm,
given all that was observed. A rule then draws the values after the last observed one again, about
the means that it prescribes, so that whatever stays missing at random is the same under every rule.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cearegress._arguments import listing
from cearegress._arrays import Array, row_chunks, transposed
from cearegress.exceptions import ConvergenceError, DataError
from cearegress.io.history import IMPUTED, with_imputation, with_imputation_model
from cearegress.models.repeated.estimator import RepeatedEstimator, ScaledVisits
from cearegress.models.repeated.likelihood import Estimate
from cearegress.models.repeated.records import VisitValues
from cearegress.models.repeated.rules import CARRY, COPY, INCREMENTS, MAR, Rules
from cearegress.prepare.visits import UNBOUNDED

AT_RANDOM = Rules((MAR, MAR), None)


class Filler:
    """Completes the visits of one model, for a batch of its estimates."""

    def __init__(self, estimator: RepeatedEstimator, rules: Rules = AT_RANDOM) -> None:
        self._visits, self._likelihood, self._rules = estimator.visits, estimator.likelihood, rules
        patients = self._visits.patients
        self._recorded = patients.own(VisitValues)
        lived = self._recorded.lived
        self._lived = np.ones(self._visits.values.shape) if lived is None else lived
        self._sides = np.array([side for side, _ in self._visits.options.cells])

    def _alike(self) -> Iterator[Array]:
        """Patients with a gap who share an arm, a pattern and the visits that they lived to."""
        patients, alive = self._visits.patients, self._lived > 0
        rows = np.flatnonzero((alive & ~self._likelihood.seen).any(axis=1))
        keys = np.c_[patients.arm[rows], self._likelihood.pattern[rows], alive[rows]]
        codes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return (rows[codes == code] for code in range(codes.max(initial=-1) + 1))

    def completed(self, estimate: Estimate, noise: Array) -> Array:
        """Values shaped (batch, patients, columns), for two such arrays of standard normal noise.

        Noise of zero gives the conditional means. A value after death is zero, and the cost of the
        period in which a patient died is a living patient's, times the share of it that they lived.
        """
        visits = self._visits
        values = np.repeat(self._likelihood.y[None], len(estimate.slopes), axis=0)
        for rows in self._alike():
            arm, seen, alive = (
                visits.patients.arm[rows[0]],
                self._likelihood.seen[rows[0]],
                self._lived[rows[0]] > 0,
            )
            own, sigma = self._under(estimate, arm, rows)
            filled = _redrawn(values[:, rows], own, sigma, seen, alive & ~seen, noise[0][:, rows])
            if not self._rules.at_random and arm != self._rules.reference:
                other = (
                    (own, sigma)
                    if self._rules.reference is None
                    else self._under(estimate, self._rules.reference, rows)
                )
                means, later = self._prescribed(own, other[0], seen, alive, rows)
                filled = _redrawn(filled, means, other[1], alive & ~later, later, noise[1][:, rows])
            values[:, rows] = filled
        recorded = self._recorded.values
        return np.where(
            np.isnan(recorded),
            (visits.centre + visits.scale * values) * self._lived + 0.0,
            recorded,
        )

    def _under(self, estimate: Estimate, arm: int, rows: Array) -> tuple[Array, Array]:
        """These patients' means had they been in one arm, and that arm's covariance."""
        x = self._visits.patients.design(arm, rows) @ self._visits.whitener
        return x @ transposed(estimate.slopes), estimate.sigma[
            :, min(arm, estimate.sigma.shape[1] - 1)
        ]

    def _prescribed(
        self, own: Array, reference: Array, seen: Array, alive: Array, rows: Array
    ) -> tuple[Array, Array]:
        """The means that the rules give to all columns, and which columns they draw again."""
        visits, means, later = self._visits, own.copy(), np.zeros(len(seen), dtype=bool)
        for side, rule in enumerate(self._rules.by_side):
            columns = np.flatnonzero(self._sides == side)
            last = columns[seen[columns]].max(initial=-1)
            after = columns[(columns > last) & alive[columns]]
            if rule == MAR or not len(after):
                continue
            if rule == CARRY and last < 0:
                raise DataError(
                    f"The patient in row {listing([visits.patients.index[rows[0]]])} has none of "
                    f"{listing(visits.options.columns[c] for c in columns)}, so there is no mean "
                    "to carry forward. Use another rule, list the baseline among the visits with "
                    "baseline='outcome', or leave such patients out."
                )
            later[after] = True
            changed = columns if rule == COPY else after
            means[..., changed] = reference[..., changed]
            # Differences between visits are taken in the columns' own units.
            if rule == INCREMENTS and last >= 0:
                gap = (own - reference)[..., [last]] * visits.scale[last]
                means[..., after] += gap / visits.scale[after]
            elif rule == CARRY:
                level = visits.centre[last] + visits.scale[last] * own[..., [last]]
                means[..., after] = (level - visits.centre[after]) / visits.scale[after]
        return means, later


def _redrawn(
    values: Array, means: Array, sigma: Array, given: Array, drawn: Array, noise: Array
) -> Array:
    """The values, with the columns ``drawn`` taken from their normal law given those ``given``."""
    if not drawn.any():
        return values
    across = sigma[:, given][:, :, drawn]
    slopes = np.linalg.solve(sigma[:, given][:, :, given], across) if given.any() else across
    root = np.linalg.cholesky(sigma[:, drawn][:, :, drawn] - transposed(across) @ slopes)
    values = values.copy()
    values[..., drawn] = (
        means[..., drawn]
        + (values - means)[..., given] @ slopes
        + noise[..., drawn] @ transposed(root)
    )
    return values


def imputed_tables(
    estimator: RepeatedEstimator, table: pd.DataFrame, rules: Rules, m: int, seed: int
) -> list[pd.DataFrame]:
    """Completed copies of the analysed rows.

    Each takes its parameters from a Bayesian bootstrap: a refit under exponential weights, which
    needs no burn-in and loses no category.
    """
    visits, filler, generator = (
        estimator.visits,
        Filler(estimator, rules),
        np.random.default_rng(seed),
    )
    patients, names, tables = visits.patients, visits.options.columns, []
    members = np.eye(len(visits.layout.arms))[patients.arm]
    steps = _described(estimator, rules, seed)
    for batch in row_chunks(m, visits.values.size):
        weights = generator.exponential(size=(batch.stop - batch.start, len(patients)))
        weights *= (members.sum(axis=0) / (weights @ members))[:, patients.arm]
        estimate = estimator.estimates(weights)
        if not estimate.succeeded.all():
            sharing = "" if visits.options.share_covariance else "Pass share_covariance=True. "
            raise ConvergenceError(
                f"The model could not be refitted for an imputation, as some of {listing(names)} "
                f"have too few values. {sharing}Leaving out a sparse visit may also help."
            )
        noise = generator.standard_normal((2, len(weights), *visits.values.shape))
        for values in filler.completed(estimate, noise):
            completed = table.copy()
            for name, column in zip(names, values.T, strict=True):
                completed[name] = column
            completed.attrs = {**table.attrs, UNBOUNDED: [str(name) for name in names]}
            tables.append(_with_record(with_imputation(completed, steps), visits))
    return tables


def _with_record(table: pd.DataFrame, visits: ScaledVisits) -> pd.DataFrame:
    """Note what the model held, so that `pool` can compare it with the analysis."""
    layout, options = visits.layout, visits.options
    categories = {
        name for factor in layout.factors.values() if factor.levels for name in factor.columns
    }
    held = [name for name in layout.covariates if name in table]
    gaps = np.isnan(visits.patients.own(VisitValues).values).any(axis=0)
    return with_imputation_model(
        table,
        treatment=layout.treatment,
        numbers=[*options.columns, *(name for name in held if name not in categories)],
        categories=[name for name in held if name in categories],
        modifiers=[*layout.modifiers, *([] if options.share_covariance else options.columns)],
        death=options.death,
        filled=[name for name, gap in zip(options.columns, gaps, strict=True) if gap],
    )


def _described(estimator: RepeatedEstimator, rules: Rules, seed: int) -> list[str]:
    visits = estimator.visits
    own, layout = visits.patients.own(VisitValues), visits.layout
    gaps = (np.isnan(own.values) & (True if own.lived is None else own.lived > 0)).sum(axis=0)
    counts = ", ".join(
        f"{n} ({gap:,} missing)" for n, gap in zip(visits.options.columns, gaps, strict=True)
    )
    predictors = ", ".join(map(str, [*filter(None, [layout.treatment]), *layout.covariates]))
    given = f" on {predictors}" if predictors else ""
    sharing = (
        "one covariance for all arms"
        if visits.options.share_covariance
        else "a covariance for each arm"
    )
    deaths = (
        "Values after death are zero. A missing cost for the period of a death is a living "
        "patient's, times the share of the period that was lived."
    )
    return [
        f"{IMPUTED} from a joint normal model of {counts}{given}, with {sharing} (seed {seed}).",
        *rules.sentences(layout.arms),
        *([] if own.lived is None else [deaths]),
    ]
