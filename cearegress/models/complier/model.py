"""The model of compliers' mean cost and effect."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cearegress._arguments import listing, strict_keywords
from cearegress._arrays import Array
from cearegress.data.columns import as_labels, levels_of
from cearegress.data.formula import OUTCOMES, Formula, parse_formula
from cearegress.data.from_arrays import sample_from_arrays
from cearegress.data.from_formula import sample_from_formula
from cearegress.data.left_out import left_out
from cearegress.data.rows import as_frame
from cearegress.data.sample import Sample
from cearegress.data.subgroups import Subgroups, find_subgroups
from cearegress.decision.instrumented import WEAK_BELOW
from cearegress.estimation.estimator import Solution
from cearegress.estimation.fit import Fit, Settings
from cearegress.estimation.influence_means import check_cells
from cearegress.exceptions import CEAError, DataError, WeakInstrumentWarning, warn
from cearegress.inference.intervals import ANDERSON_RUBIN
from cearegress.models.base import FrequentistModel
from cearegress.models.complier.estimator import AssignedArm, ComplierEstimator
from cearegress.models.complier.results import ComplierCEResults
from cearegress.results.wrapper import CEResultsWrapper

_METHOD = "two-stage least squares"


@dataclass(frozen=True)
class ComplianceDetails:
    """The patients by the arm assigned, in rows, and by the arm received."""

    counts: Array


def _check_keywords(treatment: Any, assigned: Any, weights: Any) -> None:
    if treatment is None or assigned is None:
        raise CEAError(
            "Give treatment=, the arm that was received, and assigned=, the randomised one."
        )
    if weights is not None:
        raise CEAError(
            "Intervals for compliers are not known to hold with weights. Leave them out."
        )


def _shared_terms(formula: Formula) -> tuple[Formula, list[str]]:
    """The formulas with every term of either, since one that an equation lacks instruments it."""
    parsed = parse_formula(formula)
    if parsed["cost"].terms == parsed["effect"].terms:
        return formula, []
    terms = dict.fromkeys(term for own in parsed.values() for term in own.terms)
    right = " + ".join([*["0"] * (() not in terms), *(":".join(term) for term in terms if term)])
    step = "Both outcomes were adjusted for the covariates of either, as this estimator requires."
    return {key: f"{parsed[key].outcome} ~ {right}" for key in OUTCOMES}, [step]


def _with_positions(sample: Sample, name: Hashable) -> Sample:
    """The sample with each assignment as a position among the two arms."""
    layout, patients = sample.layout, sample.patients
    assert patients is not None
    if len(layout.arms) != 2:
        raise DataError(
            f"{layout.treatment!r} holds {listing(layout.arms)}, but compliers are defined for two "
            "arms only, and not for doses. Recode it as received or not."
        )
    labels = as_labels(patients.own(AssignedArm).assigned)
    if len(levels := levels_of(labels)) != 2:
        raise DataError(f"{name!r} must hold the two randomised arms, but holds {listing(levels)}.")
    # Beside arms that are coded 1 and 2, a 1 could mean either.
    order = layout.arms if {*levels} == {*layout.arms} or layout.arms[0] == 1 else (0, 1)
    if {*levels} != {*order}:
        raise DataError(
            f"{name!r} holds {listing(levels)}, but the arms received are {listing(layout.arms)}. "
            "Give both columns the same labels, or code the assignment as 1 for treatment and 0."
        )
    positions = np.array([order.index(level) for level in levels])[labels.codes]
    return Sample(layout, replace(patients, further=AssignedArm(positions)))


class ComplierCEModel(FrequentistModel):
    """The mean cost and effect of compliers, with and without treatment.

    Compliers are the patients who would take whichever arm they were assigned. Their means are
    found by two-stage least squares, with the randomised arm as the instrument. This assumes that
    the assignment acts only through the treatment received, and that nobody does the opposite of
    their assignment.

    Most analyses start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog : array_like of shape (patients, 2)
        Cost, then effect.
    exog : array_like, optional
        The baseline covariates of both outcomes, with a constant; by default a constant alone.
    treatment : array_like, str or int
        The arm that each patient received, or the name or position of its column in ``exog``.
    assigned : array_like
        The arm to which each was randomised, with the same labels, or as 1 and 0.
    control : label, optional
        The comparator. It may be left out for 0/1 or Boolean arms.
    missing : {"drop", "raise"}
        What to do with incomplete rows. Dropping warns.
    weights : None
        Sampling weights are refused.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_noncompliance(rng=1)
    >>> model = cea.ComplierCEModel(
    ...     trial[["cost", "qaly"]], treatment=trial["received"], assigned=trial["assigned"]
    ... )
    >>> model.fit().increments()[["cost", "cost_se", "effect", "effect_se"]].round(2)
            cost  cost_se  effect  effect_se
    arm
    1    1016.47   290.96    0.05       0.01
    """

    results_class, records = ComplierCEResults, (AssignedArm, ComplianceDetails)
    averages_predictions, further_methods = False, (ANDERSON_RUBIN,)

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any,
        assigned: Any,
        control: Any = None,
        missing: str = "drop",
        weights: None = None,
    ) -> None:
        _check_keywords(treatment, assigned, weights)
        if isinstance(exog, Mapping):
            raise CEAError("Both outcomes need the same covariates. Give exog as one design.")
        keywords = {"treatment": treatment, "control": control, "further": AssignedArm(assigned)}
        sample = sample_from_arrays(endog, exog, missing=missing, **keywords)
        self.attach(_with_positions(sample, "assigned"))

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: Formula,
        data: Any,
        *,
        treatment: Hashable | None = None,
        assigned: Hashable | None = None,
        control: Any = None,
        subset: Any = None,
        missing: str = "drop",
        weights: None = None,
    ) -> Self:
        """Build the model from formulas and a DataFrame.

        Parameters
        ----------
        formula : str or dict
            ``"cost + qaly ~ received + age"``, cost first, or a dict with the keys "cost" and
            "effect"; both equations then get the terms of either. Include any strata with their
            own allocation ratios, and nothing measured after randomisation. A formula is code.
        data : DataFrame
            One row per patient. It is not changed.
        treatment : str
            The column of the arm that was received.
        assigned : str
            The column of the randomised arm, with the same labels, or coded 1 and 0.
        control : label, optional
            The comparator. It may be left out for 0/1 or Boolean arms.
        subset : array_like, optional
            A Boolean mask, or the index labels, of the rows to use.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in any column used. Dropping warns.
        weights : None
            Sampling weights are refused.

        Returns
        -------
        ComplierCEModel

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_noncompliance(rng=1)
        >>> model = cea.ComplierCEModel.from_formula(
        ...     "cost + qaly ~ received + x", trial, treatment="received", assigned="assigned"
        ... )
        >>> model.fit().inb(20_000)[["estimate", "lower", "upper"]].round()
             estimate   lower  upper
        arm
        1      -157.0 -1013.0  761.0
        """
        _check_keywords(treatment, assigned, weights)
        formula, steps = _shared_terms(formula)
        keywords = {
            "treatment": treatment,
            "control": control,
            "subset": subset,
            "missing": missing,
        }
        sample = sample_from_formula(formula, data, further=AssignedArm(assigned), **keywords)
        layout, patients = sample.layout, sample.patients
        assert patients is not None
        # An imputation must keep the randomised arms apart, and hold the one received.
        outcomes = {own.outcome for own in layout.equations.values()}
        names = [name for name in patients.columns if name not in (*outcomes, assigned, treatment)]
        names += [name for name, codes in patients.other_columns.items() if codes is not None]
        terms, others = layout.factors.values(), patients.other_columns
        found = left_out(
            as_frame(data, subset), assigned, terms, layout.modifiers, None, names, others
        )
        layout = replace(layout, left_out=found[0], ungrouped=found[1], unmodified=found[2])
        return cls.from_sample(
            _with_positions(Sample(layout, patients), assigned).noting(steps, steps)
        )

    @strict_keywords
    def fit(
        self, *, cov_type: str = "HC2", cov_kwds: Mapping[str, Any] | None = None
    ) -> CEResultsWrapper:
        """Estimate the compliers' means.

        Parameters
        ----------
        cov_type : {"HC2", "HC0", "HC3", "nonrobust", "cluster"}
            "nonrobust" is the covariance of three-stage least squares.
        cov_kwds : dict, optional
            For "cluster", the clusters' column or values, as in ``{"groups": "site"}``.

        Returns
        -------
        ComplierCEResults

        Warns
        -----
        WeakInstrumentWarning
            If the first stage's F statistic is below 10.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_noncompliance(rng=1)
        >>> model = cea.ComplierCEModel.from_formula(
        ...     "cost + qaly ~ received + x", trial, treatment="received", assigned="assigned"
        ... )
        >>> model.fit().first_stage().round(2)
               share    se       F
        group
        all     0.73  0.03  538.92
        """
        return self.finished(Settings(method=_METHOD, cov_type=cov_type), cov_kwds)

    def cov_types(self, method: str) -> tuple[str, ...]:
        return ("HC2", "HC0", "HC3", "nonrobust")

    def estimator(self, fit: Fit) -> ComplierEstimator:
        return ComplierEstimator(self.layout, self.patients, fit.settings.cov_type)

    def check_groups(self, estimator: ComplierEstimator, groups: Subgroups) -> None:
        """Refuse a subgroup that lacks an assigned arm, or has no compliers."""
        check_cells(
            self.arms, groups, estimator.assigned, self.patients.cluster, role="assigned arm"
        )
        for label, (rows, own) in zip(
            groups.labels, estimator.compliers(groups, None), strict=True
        ):
            where = "".join(
                f" for {name} {level!r}" for name, level in zip(groups.by, label, strict=True)
            )
            if len(rows) < own.basis.shape[1] + 3 or np.isnan(own.share[0]):
                raise DataError(f"There are too few patients{where} for the covariates. Use fewer.")
            if own.share[0] <= 1e-10:
                raise DataError(
                    f"Being assigned to {self.arms[1]!r} changed the share who received it by "
                    f"{own.share[0]:z.3f}{where}, so there are no compliers. Check that both "
                    "columns are coded the same way round; otherwise report by intention to treat."
                )

    def solve(self, settings: Settings) -> Solution:
        estimator = ComplierEstimator(self.layout, self.patients, settings.cov_type)
        self.check_groups(estimator, everybody := find_subgroups(self.layout, self.patients, ()))
        if np.isnan(params := estimator.refit(np.ones((1, self.nobs)))[0]).any():
            raise DataError("An interaction with the arm has no compliers to inform it. Remove it.")
        stage = estimator.means(everybody, params[None], None).first_stage()
        assert stage is not None
        share, notes = stage.within(0).scalar(0, 0, 1), []
        if share.value**2 < WEAK_BELOW * share.se**2:
            message = (
                f"The assignment is a weak instrument (F = {(share.value / share.se) ** 2:.1f}). "
                "Estimates and standard errors are unreliable. Anderson-Rubin sets, the default, "
                "stay valid, but may have no finite limits; inb() gives each set itself."
            )
            notes.append(warn(message, WeakInstrumentWarning))
        counts = np.bincount(2 * estimator.assigned + self.patients.arm, minlength=4).reshape(2, 2)
        return Solution(estimator, params, details=ComplianceDetails(counts), notes=notes)

    def is_whole(self) -> bool:
        return False  # plain averages by the arm received are confounded
