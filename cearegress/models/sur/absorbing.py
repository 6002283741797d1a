"""The simultaneous model with ``absorb=``: its sample, checks, predictions and results.

Whatever needs the levels' own coefficients is passed to the same model with indicators.
"""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing
from cearegress._arrays import Array
from cearegress.data import checks
from cearegress.data.coding import Product, build_columns
from cearegress.data.columns import as_labels, is_missing, levels_of
from cearegress.data.factors import MOST_LEVELS, Factor
from cearegress.data.fixed_values import FixedValues
from cearegress.data.formula import OUTCOMES
from cearegress.data.left_out import left_out
from cearegress.data.rows import as_frame
from cearegress.data.sample import Patients, Sample
from cearegress.data.subgroups import Subgroups
from cearegress.decision.arm_means import ArmMeans
from cearegress.estimation.clustering import with_clusters
from cearegress.estimation.fit import MODEL_BASED, Fit, Settings
from cearegress.exceptions import CEAError, CEAWarning, DataError, FormulaError
from cearegress.inference.small_sample import Corrections
from cearegress.io.lookup import get_column
from cearegress.models.sur.model import SURRatioModel
from cearegress.models.sur.results import SURRatioResults
from cearegress.models.sur.sweeping import Absorbed, Levels, SweptEstimator, SweptMoments, offsets
from cearegress.report.description import Description
from cearegress.results.sampling import SamplingDistribution
from cearegress.results.wrapper import CEResultsWrapper

# The share of a column's variation that must lie within levels.
_WITHIN = 1e-9
# With more values than this, indicators are built only when they are asked for.
_CHEAP_INDICATORS = 1_000_000


@dataclass(frozen=True)
class AbsorbedColumn:
    """The name of the category, and its number of levels."""

    name: Any
    levels: int


def _factor(name: Any, labels: pd.Categorical) -> Factor:
    return Factor(f"C({checks.as_term(name)})", (name,), {}, levels=levels_of(labels))


def absorbing(sample: Sample, name: Hashable, data: pd.DataFrame) -> "AbsorbedSURModel":
    """The model of a sample whose further column is the category, once that is checked."""
    layout, patients = sample.layout, sample.patients
    assert patients is not None
    labels = as_labels(patients.own(Absorbed).absorb)
    if layout.is_outcome(name):
        raise DataError(f"absorb={name!r} is an outcome. Name a category, such as a hospital.")
    if fractions := [x for x in levels_of(labels) if isinstance(x, float)]:
        raise DataError(
            f"absorb={name!r} holds {fractions[0]}, and so seems to be a measurement. Put it in "
            "the formula; or if its values are codes, hold them as text."
        )
    notes = checks.check_text_covariate(name, labels, declared=True)
    gaps = left_out(data, layout.treatment, [_factor(name, labels)], (), None, (), ())[0]
    layout = replace(layout, left_out=tuple(dict.fromkeys([*layout.left_out, *gaps])))
    sample = Sample(layout, replace(patients, further=Absorbed(labels))).noting(notes)
    return AbsorbedSURModel.from_sample(sample, AbsorbedColumn(name, len(labels.categories)))


class _Sampling(SamplingDistribution):
    model: "AbsorbedSURModel"

    @cached_property
    def _indicated(self) -> SamplingDistribution:
        model = self.model.with_indicators("This method", "Use the default, or a bootstrap.")
        with warnings.catch_warnings(action="ignore", category=CEAWarning):  # they were given
            return model._repeated(self.fit, model.sample)._results._sampling

    def _same(self, groups: Subgroups) -> Subgroups:
        if (fixed := groups.fixed) is None:
            return groups
        columns = zip(fixed.names, zip(*fixed.points, strict=True), strict=True)
        at = {name: tuple(dict.fromkeys(values)) for name, values in columns}
        other = self._indicated.model
        return replace(groups, fixed=FixedValues(other.layout, other.patients, at))

    def small_sample_means(self, groups: Subgroups) -> ArmMeans:
        return self._indicated.small_sample_means(self._same(groups))

    def small_sample_parameters(self) -> tuple[Array, Corrections]:
        own, model = self._indicated._leverage_corrected, self.model
        levels, patients = model.levels, model.patients
        shares = levels.totals(levels.weights(None))[0, 1:] / len(patients)
        slopes = np.zeros((len(self.fit.params), len(own.fit.params)))
        for span, wide in zip(
            model.layout.spans.values(), own.model.layout.spans.values(), strict=True
        ):
            design = patients.exog[:, span]
            constant = np.linalg.lstsq(design, np.ones(len(design)), rcond=None)[0]
            slopes[span, wide] = np.c_[np.eye(len(constant)), np.outer(constant.round(12), shares)]
        covariance = own.estimator.linearise(own.fit.params[None], None).parameter_covariance(None)[
            0
        ]
        return slopes @ covariance @ slopes.T, own._corrector().of(slopes[:, None])

    def profiled(self, means: ArmMeans, groups: Subgroups) -> ArmMeans:
        return self._indicated.profiled(means, groups)

    def with_unknown_variances(self, means: ArmMeans, groups: Subgroups) -> ArmMeans:
        if groups.fixed or (self.fit.settings.cov_type in MODEL_BASED and self.replicates is None):
            return means
        patients, code = self.model.patients, self.model.levels.code
        unit = np.arange(len(code)) if patients.cluster is None else patients.cluster
        cells = (
            pd.Series(unit).groupby(groups.member * len(means.arms) + patients.arm)
            if groups.by
            else None
        )
        # Only a subgroup can have an arm that its levels' own coefficients fit exactly.
        if cells is not None and (
            (cells.min() == cells.max()).any()
            or (np.bincount(groups.member, np.bincount(code)[code] > 1) == 0).any()
        ):
            try:
                return self._indicated.with_unknown_variances(means, groups)
            except FormulaError:
                raise DataError(
                    f"A subgroup of {listing(groups.by)} has an arm with only one patient or "
                    "cluster, or only patients who are alone in their level. Merge it with another."
                ) from None
        return super().with_unknown_variances(means, groups)


class AbsorbedSURResults(SURRatioResults):
    """The results of a fit with ``absorb=``. The levels' effects are not among the parameters."""

    _sampling_class = _Sampling

    def __init__(self, model: Any, fit: Fit, *others: Any, **keywords: Any) -> None:
        super().__init__(model, fit, *others, **keywords)
        self.df_model += 2 * (model.options.levels - 1)
        self.df_resid -= 2 * (model.options.levels - 1)

    @property
    def _free_parameters(self) -> int:
        return super()._free_parameters + 2 * (self.model.options.levels - 1)

    def _corrected_means(self, by: tuple[Hashable, ...]) -> ArmMeans:
        if self.nobs * self.model.options.levels <= _CHEAP_INDICATORS:
            return super()._corrected_means(by)
        self._moments(by)
        return self._arm_means(by)

    @cached_property
    def _description(self) -> Description:
        own, name = super()._description, self.model.options.name

        def with_category(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(dict.fromkeys([*names, name]))

        by_outcome = {key: with_category(names) for key, names in (own.covariates_of or {}).items()}
        return replace(own, covariates=with_category(own.covariates), covariates_of=by_outcome)

    def _facts(self) -> dict[str, str]:
        own = self.model.options
        return super()._facts() | {"Fixed effects": f"{own.name} ({own.levels:,} levels)"}


class AbsorbedSURModel(SURRatioModel):
    """What `SURRatioModel.from_formula` gives with ``absorb=``."""

    results_class = AbsorbedSURResults
    records = (*SURRatioModel.records, Absorbed, AbsorbedColumn)
    options: AbsorbedColumn
    _moments: SweptMoments | None

    @property
    def levels(self) -> Levels:
        """Each patient's level."""
        return Levels(self.patients.own(Absorbed).absorb, self.patients.weights)

    def _checked_moments(self, patients: Patients) -> SweptMoments:
        moments, name = SweptMoments(self.layout, patients), self.options.name
        code, arms = moments.levels.code, len(self.arms)
        mixed = np.bincount(
            code * arms + patients.arm, moments.levels.sampling, moments.levels.count * arms
        )
        if arms > 1 and (mixed.reshape(-1, arms) > 0).sum(axis=1).max() < 2:
            raise DataError(
                f"The treatment {self.layout.treatment!r} never varies within {name!r}, so its "
                "effect cannot be told from theirs. Leave out absorb=, and fit with "
                f"cov_type='cluster', cov_kwds={{'groups': {name!r}}}."
            )
        for (key, own), span in zip(self.layout.equations.items(), moments.spans, strict=True):
            if len(patients) <= len(own.terms) + moments.swept_terms:
                raise FormulaError(
                    f"{name!r} has too many levels for {len(patients):,} patients. Merge them."
                )
            within = moments.full[span, span]
            if np.linalg.eigvalsh(within)[0] < _WITHIN:
                lost = (
                    np.linalg.eigvalsh(within[:k, :k])[0] < _WITHIN
                    for k in range(1, len(within) + 1)
                )
                term = next(term for term, is_lost in zip(own.terms, lost, strict=True) if is_lost)
                raise FormulaError(
                    f"The {key} equation is rank-deficient: within {name!r}, {term!r} is constant "
                    "or a combination of earlier terms. Remove it, since the fixed effects adjust "
                    "for it already. For subgroups by such a column, use subgroups(). For an "
                    "interaction with the category itself, write it with C() in the formula, and "
                    "leave out absorb=."
                )
            fitted = moments.full[span, side := OUTCOMES.index(key) - 2]
            if moments.full[side, side] - fitted @ np.linalg.solve(within, fitted) < _WITHIN * len(
                patients
            ):
                raise DataError(
                    f"The outcome {own.outcome!r} is constant within {name!r}, or is predicted "
                    "exactly, so its variance cannot be estimated. Check the column."
                )
        return moments

    def _estimator_for(self, patients: Patients, settings: Settings) -> SweptEstimator:
        assert self._moments is not None
        return SweptEstimator(self.layout, patients, self._moments, settings)

    def with_indicators(self, subject: str, advice: str) -> SURRatioModel:
        """The same model with ``C(category)`` at the end of both formulas."""
        layout, patients, name = self.layout, self.patients, self.options.name
        labels, added = patients.own(Absorbed).absorb, self.options.levels - 1
        width = added + max(len(own.terms) for own in layout.equations.values())
        if (
            added >= MOST_LEVELS
            or width > checks.MOST_TERMS
            or width * len(patients) > checks.MOST_DESIGN_VALUES
        ):
            raise FormulaError(
                f"{subject} needs a column for each of the {added + 1:,} levels of {name!r}, which "
                f"is too many for {len(patients):,} patients. {advice}"
            )
        factor = _factor(name, labels)
        product = Product((factor.code,), (np.eye(added + 1)[:, 1:],), added)
        terms = [f"{factor.code}[T.{level}]" for level in levels_of(labels)[1:]]
        indicators = build_columns([product], {factor.code: self.levels.code}, len(patients))
        cut = layout.spans["cost"].stop
        equations = {
            key: replace(
                own,
                formula=f"{own.formula} + {factor.code}",
                terms=(*own.terms, *terms),
                products=(*own.products, product),
            )
            for key, own in layout.equations.items()
        }
        exog = np.vstack(
            [patients.exog.T[:cut], indicators.T, patients.exog.T[cut:], indicators.T]
        ).T
        layout = replace(
            layout,
            equations=equations,
            factors={factor.code: factor} | layout.factors,
            covariates=tuple(dict.fromkeys([*layout.covariates, name])),
        )
        patients = replace(
            patients,
            exog=exog,
            varying=patients.varying + added * (patients.varying >= cut),
            columns={name: labels} | patients.columns,
            further=None,
        )
        return SURRatioModel.from_sample(Sample(layout, patients))

    def finished(
        self,
        settings: Settings,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> CEResultsWrapper:
        if (
            settings.cov_type == "cluster"
            and isinstance(cov_kwds, Mapping)
            and "groups" in cov_kwds
        ):
            with warnings.catch_warnings(
                action="ignore", category=CEAWarning
            ):  # the fit gives them
                clustered = with_clusters(self.layout, self.patients, cov_kwds["groups"])[
                    0
                ].patients
            assert clustered is not None and clustered.cluster is not None
            code, home = self.levels.code, np.empty(self.options.levels, dtype=np.intp)
            home[code] = clustered.cluster
            if not np.array_equal(home[code], clustered.cluster):
                advice = f"Use clusters that each hold whole levels, such as {self.options.name!r}."
                model = self.with_indicators("With clusters that split its levels, absorb=", advice)
                return model.finished(settings, cov_kwds, n_jobs)
        return super().finished(settings, cov_kwds, n_jobs)

    def _offsets(self, params: Array) -> Array:
        return offsets(self.layout, self.patients, self.levels, params[None], None)[0]

    def fitted_means(self, fit: Fit) -> Array:
        return super().fitted_means(fit) + self._offsets(fit.params)[self.levels.code]

    def residuals(self, fit: Fit) -> Array:
        return self.levels.swept(super().residuals(fit))

    def predict(self, params: Any, exog: Any = None, transform: bool = True) -> pd.DataFrame:
        """Mean cost and effect of each row, with its level's effect. It needs the fitted data."""
        if exog is not None and not transform:
            raise CEAError("With absorb=, give new rows with their original columns.")
        found, code = super().predict(params, exog), self.levels.code
        if exog is not None:
            name, known = self.options.name, self.patients.own(Absorbed).absorb.categories
            frame = as_frame(
                exog.to_frame().T.infer_objects() if isinstance(exog, pd.Series) else exog
            )
            column = get_column(frame, name)
            code = known.get_indexer(column.astype(object))
            if (unseen := (code < 0) & ~is_missing(column)).any():
                raise DataError(
                    f"{name!r} holds {listing(column[unseen][:1])}, which has no fitted effect."
                )
        return found + np.r_[self._offsets(self._checked_params(params)), [[np.nan] * 2]][code]

    def _residuals(self, params: Any) -> tuple[Array, Array, Array]:
        residuals, _, equation = super()._residuals(params)
        residuals = self.levels.swept(residuals)
        return residuals, residuals.T @ residuals / self.nobs, equation

    def _design(self) -> Array:
        return self.levels.swept(self.exog)
