"""The second stage: pool the centres, whether they hold all arms or are nested in them."""

from dataclasses import replace
from typing import Any

import numpy as np

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress._linear import correlate
from cearegress.data.columns import levels_of
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout, Patients
from cearegress.data.subgroups import Subgroups
from cearegress.estimation.finishing import posterior_fit
from cearegress.estimation.fit import Fit, Posterior
from cearegress.estimation.misfit import Cells
from cearegress.estimation.resampling import canonical_arms
from cearegress.estimation.standardisation import unadjusted_means
from cearegress.exceptions import CEAError, DataError, DesignWarning, warn
from cearegress.inference.chains import diagnose, mixing_notes
from cearegress.models.multicentre.evidence import Evidence
from cearegress.models.multicentre.partitions import (
    all_partitions,
    log_hierarchical_prior,
    renumbered,
)
from cearegress.models.multicentre.pooling import draw_effects, enumerate_structures
from cearegress.models.multicentre.records import (
    CentreDetails,
    CentreOptions,
    Centres,
    CentreSettings,
    Pool,
)
from cearegress.models.multicentre.sampling import CHAINS, sample_structures
from cearegress.models.multicentre.within import BORROWED_PATIENTS, WithinCentres

MOST_ENUMERATED = 8
_MOST_CENTRES = 300


class Analysis:
    """One fit. Centres and arms are worked on in an order that their names do not affect."""

    def __init__(
        self,
        layout: Layout,
        patients: Patients,
        options: CentreOptions,
        settings: CentreSettings,
        seed: int,
    ) -> None:
        self._layout, self._patients, self._options = layout, patients, options
        self._settings, self._seed = settings, seed
        self._generator = np.random.default_rng(seed)
        self._labels = levels_of(patients.own(Centres).centre)
        if not 2 <= len(self._labels) <= _MOST_CENTRES:
            raise DataError(
                f"There are {len(self._labels):,} centres, but this model takes from 2 to "
                f"{_MOST_CENTRES}. For one centre, use BayesianCEModel or SURRatioModel."
            )
        self._within = within = WithinCentres(
            layout, patients, patients.own(Centres).centre.codes.astype(np.intp)
        )
        choice = settings.variances
        self._shared = within.skewed if choice == "auto" else choice == "arm"
        self._unit = within.sd * options.heterogeneity
        self._order = np.lexsort(
            [*(within.means * within.counts[..., None]).sum(axis=1).T, within.counts.sum(axis=1)]
        )
        self._arms = canonical_arms(patients)
        self._notes: list[str] = []

    def run(self) -> Fit:
        """The fit, with each pool of centres' own results in its details."""
        counts = self._within.counts
        nested = ((counts > 0).sum(axis=1) == 1).all()
        pools, arm_means, new = self._nested() if nested else self._crossed()
        small = int(((counts > 0) & (counts < 5)).any(axis=1).sum())
        if small and not self._shared:
            self._notes.append(
                f"{small} of the centres have an arm of under 5 patients. Each centre's variance "
                f"is averaged with {BORROWED_PATIENTS} patients' worth of its arm's, so theirs is "
                "mostly borrowed."
            )
        draws = self._within.coefficients(arm_means, self._generator)
        effective = min(pool.effective for pool in pools)
        rhat = max(pool.rhat for pool in pools)
        self._notes += mixing_notes(
            effective, rhat, len(draws), "Raise draws, or pass clustering=False."
        )
        details = CentreDetails(
            nested=bool(nested),
            pools=tuple(pools),
            new_centre=new - arm_means,
            labels=self._labels,
            counts=counts,
            means=self._within.means,
            covariances=self._within.covariances,
            prior_scale=self._unit,
            shared_variances=self._shared,
            unequal_spread=tuple(self._unequal_spread()) if self._shared else (),
        )
        # The raw means' errors ignore the centres, which would be badly wrong for nested ones.
        raw = None if nested else unadjusted_means(self._layout, self._patients)
        posterior, notes = Posterior(draws, self._seed, effective, rhat), tuple(self._notes)
        return posterior_fit(
            posterior, self._settings, details=details, unadjusted=raw, notes=notes
        )

    def _unequal_spread(self) -> list[str]:
        """Say if centres that are given one variance clearly do not have one."""
        groups = Subgroups(
            ("centre",),
            tuple((x,) for x in self._labels),
            self._patients.own(Centres).centre.codes.astype(np.intp),
        )
        cells, residuals = (
            Cells(self._layout.arms, self._patients, groups),
            self._within.scaled_residuals(),
        )
        advice = (
            "That concerns the partitions and the shrunken results, not raw_se. To give each "
            "centre its own variance, at the price of some bias, fit with variances='centre'."
        )
        sides = zip(OUTCOMES, residuals.T, strict=True)
        return [note for key, own in sides for note in cells.spread_notes(key, own, advice)]

    def _precisions(self, centre: int) -> Array:
        """Each arm's precision in one centre, in the prior's units; zero for an absent arm."""
        covariances = self._within.shared_covariances if self._shared else self._within.covariances
        scaled = covariances[centre] / np.outer(self._unit, self._unit)
        return np.linalg.inv(scaled) * (self._within.counts[centre] > 0)[:, None, None]

    def _nested(self) -> tuple[list[Pool], Array, Array]:
        within, pools = self._within, {}
        means, new = np.empty((2, self._settings.draws, len(self._arms), 2))
        for arm in self._arms.tolist():
            centres = self._order[within.counts[self._order, arm] > 0]
            if len(centres) < 2:
                raise DataError(
                    f"Arm {self._layout.arms[arm]!r} has only the centre "
                    f"{self._labels[centres[0]]!r}, so its treatment cannot be told from its "
                    "centre. It needs at least two."
                )
            origin = np.average(
                within.means[centres, arm], axis=0, weights=within.counts[centres, arm]
            )
            precisions = np.array([self._precisions(centre)[arm] for centre in centres])
            scores = np.einsum(
                "cij,cj->ci", precisions, (within.means[centres, arm] - origin) / self._unit
            )
            pools[arm], *effects = self._pool(centres, precisions, scores, np.eye(1))
            means[:, arm], own, new[:, arm] = (origin + item * self._unit for item in effects)
            pools[arm] = replace(pools[arm], arm=arm, effects=own[:, :, None])
        return [pools[arm] for arm in sorted(pools)], means, new

    def _crossed(self) -> tuple[list[Pool], Array, Array]:
        within, arms = self._within, self._arms
        held = (within.counts > 0).sum(axis=1)
        centres = self._order[held[self._order] > 1]
        self._report_gaps(held, centres)
        precisions, scores = [], []
        for centre in centres:
            own = self._precisions(centre)[arms]
            stacked = own.reshape(-1, 2)
            blocks = np.einsum("ab,aij->aibj", np.eye(len(arms)), own).reshape(len(stacked), -1)
            # Take out the centre's own level, which leaves only its comparisons of arms.
            compared = blocks - stacked @ np.linalg.solve(own.sum(axis=0), stacked.T)
            precisions.append(compared[2:, 2:])
            scores.append(compared[2:] @ (within.means[centre, arms] / self._unit).ravel())
        if np.linalg.matrix_rank(np.sum(precisions, axis=0)) < len(scores[0]):
            raise DataError(
                "Some arms never meet the others within a centre, so they cannot be compared."
            )
        pool, *effects = self._pool(
            centres, np.array(precisions), np.array(scores), (1 + np.eye(len(arms) - 1)) / 2
        )

        def by_arm(draws: Array) -> Array:
            gaps = np.zeros((*draws.shape[:-1], len(arms), 2))
            gaps[..., arms[1:], :] = draws.reshape(*draws.shape[:-1], -1, 2) * self._unit
            return gaps

        pooled, own, new = map(by_arm, effects)
        # The arms' common level is that of the patients in these centres.
        shares = within.counts.sum(axis=0) / within.counts.sum()
        level = np.einsum("ca,cai->i", within.counts, within.means) / within.counts.sum()
        covariance = np.tensordot(shares, within.by_arm, 1) / within.counts.sum()
        level = level + correlate(self._generator.standard_normal((len(pooled), 2)), covariance)
        means, new = (gaps + (level - shares @ gaps)[:, None] for gaps in (pooled, new))
        return [replace(pool, effects=own[:, :, 1:] - own[:, :, :1])], means, new

    def _report_gaps(self, held: Array, centres: Array) -> None:
        alone = [self._labels[c] for c in np.flatnonzero(held == 1)]
        if len(centres) < max(2, len(alone)):
            raise DataError(
                f"{len(alone)} centres hold one arm, but "
                f"{listing(self._labels[c] for c in centres)} hold several. Either each centre "
                "has one arm, or most have several: check the labels."
            )
        if alone:
            message = (
                f"The centres {listing(alone)} hold only one arm, so they compare nothing. Their "
                "patients inform the slopes and the overall level, but not the increments."
            )
            self._notes.append(warn(message, DesignWarning))
        if partial := [self._labels[c] for c in sorted(centres) if held[c] < len(self._arms)]:
            self._notes.append(
                f"The centres {listing(partial)} lack an arm, and compare those they have."
            )

    def _pool(
        self, centres: Array, precisions: Array, scores: Array, pattern: Array
    ) -> tuple[Any, ...]:
        settings, count = self._settings, len(centres)
        evidence = Evidence(np.moveaxis(precisions, 0, -1), scores.T, pattern)
        hierarchical = self._options.partition_prior == "hierarchical"
        method = settings.method
        if settings.clustering and method == "exact" and count > MOST_ENUMERATED:
            raise CEAError(
                f"Partitions are enumerated for at most {MOST_ENUMERATED} centres, not "
                f"{count}. Use method='auto'."
            )
        sampled = settings.clustering and (method == "sampling" or count > MOST_ENUMERATED)
        if sampled:
            found = sample_structures(evidence, hierarchical, settings.draws, self._generator)
        else:
            partitions = all_partitions(count) if settings.clustering else np.arange(count)[None]
            prior = log_hierarchical_prior(partitions) * hierarchical
            found, points = enumerate_structures(
                evidence, partitions, prior, settings.draws, self._generator
            )
            if points < 20:
                message = (
                    "The centres differ far more than the prior expects. Raise heterogeneity=."
                )
                self._notes.append(warn(message, DesignWarning))
        pooled, own, new = draw_effects(evidence, found, self._generator)
        clusters = found.sampled.max(axis=1) + 1
        effective, rhat = (float(len(pooled)), 1.0)
        if sampled:
            effective, rhat = diagnose(np.c_[pooled, found.spread.T, clusters], CHAINS)
        back = np.argsort(centres)
        pool = Pool(
            centres=centres[back],
            partitions=renumbered(found.partitions[:, back]).astype(np.int16),
            probabilities=found.probabilities,
            spread=(found.spread * np.r_[self._unit, 1.0][:, None] * (clusters > 1)).T,
            sampled=sampled,
            effective=effective,
            rhat=rhat,
            effects=own[:, back],
        )
        return pool, pooled, pool.effects, new
