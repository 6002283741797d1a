"""The repeated-measures likelihood in well-scaled coordinates, as an estimator."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from cearegress._arguments import listing
from cearegress._arrays import Array, transposed
from cearegress.data.checks import check_full_rank, check_residual_variation, check_width
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.estimation.estimator import SmoothEstimator, WorkingRegression
from cearegress.estimation.fit import Settings
from cearegress.exceptions import ConvergenceError, DataError
from cearegress.inference.clusters import ClusterInformation
from cearegress.inference.leverage import PatientInformation
from cearegress.inference.sandwich import Linearisation
from cearegress.models.repeated.coefficients import Coefficients
from cearegress.models.repeated.likelihood import Estimate, PatternLikelihood
from cearegress.models.repeated.records import RepeatedOptions, VisitValues


class ScaledVisits:
    """Standardised visits on orthonormal designs. Parameters are ``origin + transform @ free B``.

    Only values of the living are in ``values``; a cost is left out of the period in which a patient
    died. The terms without the arm come first, so that a baseline uses the first few coordinates.
    """

    def __init__(self, layout: Layout, patients: Patients, options: RepeatedOptions) -> None:
        self.layout, self.patients, self.options = layout, patients, options
        own, self._coefficients = patients.own(VisitValues), Coefficients(layout, options)
        self.weights = np.ones(len(patients)) if patients.weights is None else patients.weights
        values = own.values if own.lived is None else np.where(own.lived == 1, own.values, np.nan)
        self.counted = ~np.isnan(values) & (self.weights > 0)[:, None]
        whiteners = [self._whitener(side) for side in range(2)]
        self._check_columns(values)
        self.centre, self.scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        self.values = (values - self.centre) / self.scale

        spans = [layout.spans[key] for key in OUTCOMES]
        shared = np.array_equal(patients.exog[:, spans[0]], patients.exog[:, spans[1]])
        shared = shared and np.array_equal(whiteners[0], whiteners[1])
        self.whitener = linalg.block_diag(*whiteners)[:, spans[0] if shared else slice(None)]
        self.x = patients.exog @ self.whitener
        self.free = np.zeros((values.shape[1], self.x.shape[1]), dtype=bool)
        blocks, origins, constant = [], [], self.x.mean(axis=0)
        for column, ((side, _), terms) in enumerate(
            zip(options.cells, self._coefficients.terms, strict=True)
        ):
            used = np.arange(len(terms)) + (0 if shared else spans[side].start)
            self.free[column, used] = True
            whitener = whiteners[side][terms, : len(terms)]
            blocks.append(whitener * self.scale[column])
            origins.append(whitener @ constant[used] * self.centre[column])
        self.transform = self._coefficients.matrix @ linalg.block_diag(*blocks)
        self.origin = (
            self._coefficients.matrix @ np.concatenate(origins) + self._coefficients.offset
        )

    def _whitener(self, side: int) -> Array:
        key, first = OUTCOMES[side], self.options.endpoints[side].shared_terms
        design, terms = (
            self.patients.exog[:, self.layout.spans[key]],
            self.layout.equations[key].terms,
        )
        order = [*first, *(term for term in range(len(terms)) if term not in first)]
        factor = check_full_rank(key, design[:, order], [terms[term] for term in order])
        return linalg.lapack.dtrtri(factor)[0][np.argsort(order)] * np.sqrt(len(design))

    def _check_columns(self, values: Array) -> None:
        parts = zip(self.options.columns, self.options.cells, self._coefficients.terms, strict=True)
        for column, (name, (side, _), terms) in enumerate(parts):
            rows, key = self.counted[:, column], OUTCOMES[side]
            by_arm = np.bincount(self.patients.arm[rows], minlength=len(self.layout.arms))
            if not by_arm.all():
                raise DataError(
                    f"Nobody in arm {self.layout.arms[by_arm.argmin()]!r} has a value of {name!r}, "
                    "so that visit cannot be estimated. Leave it out of the visits and times."
                )
            if np.ptp(values[rows, column]) == 0:
                raise DataError(
                    f"Column {name!r} is {values[rows, column][0]:g} for everybody, so it has no "
                    "variance. If it is a protocol cost, leave it out and add it afterwards."
                )
            labels = [self.layout.equations[key].terms[term] for term in terms]
            design = self.patients.exog[:, self.layout.spans[key]][rows][:, terms]
            check_width(f"{name!r}", len(terms), len(design))
            last = check_full_rank(f"{name!r}", np.c_[design, values[rows, column]], labels)[:, -1]
            check_residual_variation(name, abs(last[-1]), float(np.linalg.norm(last)))

    def likelihood(self) -> PatternLikelihood:
        """The likelihood, once every pair of columns is known to be observed together."""
        shared = self.options.share_covariance
        group = np.zeros_like(self.patients.arm) if shared else self.patients.arm
        found = PatternLikelihood(self.x, self.values, self.free, group, self.weights)
        together = found.together(np.bincount(found.pattern, self.weights)[None])[0]
        for own, first, second in np.argwhere(together == 0)[:1]:
            where = "" if shared else f" in arm {self.layout.arms[own]!r}"
            names = self.options.columns
            raise DataError(
                f"No patient{where} has both {names[first]!r} and {names[second]!r}, so their "
                "covariance cannot be estimated. Leave one visit out"
                f"{'' if shared else ', or pass share_covariance=True'}."
            )
        return found

    def slopes(self, params: Array) -> Array:
        """B, shaped (batch, columns, terms), from the parameters."""
        slopes = np.zeros((len(params), *self.free.shape))
        # Rows are scaled first, since costs and utilities differ by many orders of magnitude.
        sizes = np.abs(self.transform).max(axis=1)
        free = np.linalg.solve(self.transform / sizes[:, None], ((params - self.origin) / sizes).T)
        slopes[:, self.free] = free.T
        return slopes


class RepeatedEstimator(SmoothEstimator):
    """Maximum likelihood. Refits start from the full sample's covariance."""

    def __init__(self, visits: ScaledVisits, settings: Settings) -> None:
        super().__init__(visits.layout, visits.patients)
        self.visits, self.likelihood, self._settings = visits, visits.likelihood(), settings
        self._everybody = np.ones((1, len(visits.patients)))
        self.full_sample = self.likelihood.maximise(self._everybody, None, settings.maxiter)
        self._check_solved()

    def _check_solved(self) -> None:
        found, options = self.full_sample, self.visits.options
        ways_out = "Leave out a sparse visit"
        ways_out += "." if options.share_covariance else ", or pass share_covariance=True."
        if found.singular[0]:
            values, vectors = np.linalg.eigh(found.sigma[0])
            group = int(values[:, 0].argmin())
            loads = np.abs(vectors[group, :, 0])
            names = [name for name, load in zip(options.columns, loads, strict=True) if load > 0.1]
            where = "" if options.share_covariance else f" in arm {self.layout.arms[group]!r}"
            raise ConvergenceError(
                f"The covariance of {listing(names)} is singular{where}: too few patients have "
                f"them all, or one is constant or follows from the others. {ways_out}"
            )
        if not found.settled[0]:
            sparsest = options.columns[int(self.visits.counted.sum(axis=0).argmin())]
            raise ConvergenceError(
                f"The fit did not converge in {found.iterations:,} iterations; {sparsest!r} has "
                f"the fewest values. {ways_out} Raising maxiter may also help."
            )

    def estimates(self, weights: Array) -> Estimate:
        """B and the covariances under each row of case weights."""
        return self.likelihood.maximise(weights, self.full_sample.sigma, self._settings.maxiter)

    def params(self, estimate: Estimate) -> Array:
        """The parameters on the user's scale, NaN where the fit failed."""
        params = self.visits.origin + estimate.slopes[:, self.visits.free] @ self.visits.transform.T
        params[~estimate.succeeded] = np.nan
        return params

    def refit(self, weights: Array) -> Array:
        return self.params(self.estimates(weights))

    def loglike(self, estimate: Estimate) -> float:
        """The log-likelihood of the observed values on their own scales."""
        counts = self.visits.weights @ self.likelihood.seen
        return self.likelihood.loglike(estimate) - float(counts @ np.log(self.visits.scale))

    def linearise(self, params: Array, weights: Array | None) -> Linearisation:
        estimate = self.full_sample if weights is None else self.estimates(weights)
        cases, cov_type = self._everybody if weights is None else weights, self._settings.cov_type
        known, information, links = self.likelihood.observed_information(estimate, cases)
        bread = self.visits.transform @ np.linalg.inv(information)
        scores = self.likelihood.scores(estimate, known, links, cov_type)
        covariance = bread @ transposed(self.visits.transform) if cov_type == "nonrobust" else None
        return Linearisation(bread, lambda rows: scores[:, rows], len(self.patients), covariance)

    def cluster_information(self, params: Array) -> ClusterInformation:
        assert self.patients.cluster is not None
        shares = self.likelihood.cluster_information(self.full_sample, self.patients.cluster)
        triangle, rotation = linalg.rq(self.visits.transform)
        known, information, _ = self.likelihood.observed_information(
            self.full_sample, self._everybody
        )
        stretch = np.linalg.solve(information[0], known[0])
        return ClusterInformation(
            rotation @ shares @ rotation.T, triangle, rotation @ stretch @ rotation.T
        )

    def patient_information(self, params: Array) -> PatientInformation:
        return self.likelihood.patient_information(self.full_sample, self.visits.transform)

    def working_regression(self, params: Array) -> WorkingRegression:
        return replace(super().working_regression(params), weights=followed_up(self.visits))

    def methods_sentence(self, covariates: Sequence[str]) -> str:
        adjusted = f", adjusted for {', '.join(covariates)}," if covariates else ""
        return (
            "Every visit's utility and cost entered one multivariate normal likelihood, which uses "
            "all observed values and takes the rest as missing at random. Means"
            f"{adjusted} are the totals of the visits' predictions, averaged over the patients."
        )


def followed_up(visits: ScaledVisits) -> Array:
    """Each patient's weight, for the cost and for the effect, if any came after baseline."""
    later = np.zeros((len(visits.values), 2), dtype=bool)
    for counted, (side, visit) in zip(visits.counted.T, visits.options.cells, strict=True):
        later[:, side] |= counted & (visits.options.endpoints[side].times[visit] > 0)
    return later * visits.weights[:, None]
