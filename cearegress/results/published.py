"""Analyses of estimates that come without patients: published numbers and JSON records."""

import math
from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np
import pandas as pd

from cearegress._arguments import check_count, check_number, check_seed, listing, strict_keywords
from cearegress._arrays import Seed
from cearegress.data.subgroups import By
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.comparisons import draws_table
from cearegress.decision.pooled_draws import T_SOURCE, has_only_t, t_draws
from cearegress.exceptions import CEAError, UnavailableError
from cearegress.inference.combinations import Joint, Scalar
from cearegress.inference.intervals import (
    ANALYTIC_METHODS,
    ANDERSON_RUBIN,
    BOOTSTRAP_METHODS,
    SMALL_SAMPLE,
    STUDENTISED_METHODS,
)
from cearegress.report.description import Coefficients, Description
from cearegress.report.record import read_record
from cearegress.results.reporting import Reporting
from cearegress.results.source import DEFAULT_REPS


class Estimates(Reporting):
    """The tables of a results object, from estimates alone.

    `from_summary` and `from_json` return one.

    Examples
    --------
    >>> import cearegress as cea
    >>> published = cea.from_summary(
    ...     delta_cost=1000, delta_effect=0.5, se_cost=200, se_effect=0.1, correlation=0.25
    ... )
    >>> isinstance(published, cea.Estimates)
    True
    >>> published.ceac([1500, 2000, 3000]).round(3)
    arm     control  treatment
    wtp
    1500.0    0.874      0.126
    2000.0    0.500      0.500
    3000.0    0.057      0.943
    """

    def __init__(self, description: Description, groupings: Sequence[ArmMeans]) -> None:
        self._described = description
        self._known = {means.by: means for means in groupings}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._described.model}; call summary(wtp=...)>"

    @property
    def _coefficients(self) -> Coefficients:
        if self._described.coefficients is None:
            raise UnavailableError(
                "Published increments have no parameters. "
                "Use increments(), or conf_int(target='increments')."
            )
        return self._described.coefficients

    @property
    def params(self) -> pd.Series:
        """The recorded parameters."""
        return pd.Series(self._coefficients.values, index=self._coefficients.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The recorded parameters' standard errors."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), index=self._coefficients.names)

    def cov_params(self) -> pd.DataFrame:
        """The recorded parameters' covariance.

        Returns
        -------
        DataFrame
            Labelled by parameter on both axes. Only a record read by `from_json` has one.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> cea.from_json(res.to_json()).cov_params().shape
        (6, 6)
        """
        names = list(self._coefficients.names)
        return pd.DataFrame(self._coefficients.covariance, index=names, columns=names, copy=True)

    @strict_keywords
    def draws(self, by: By = None, *, reps: int | None = None, rng: Seed = None) -> pd.DataFrame:
        """Draws of the arm means: bootstrap replicates, posterior draws, or else simulated ones.

        Results pooled by Rubin's rules that have no replicates give draws from their multivariate t
        distribution. Those show its uncertainty, but none of the data's skewness.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.
        reps : int, optional
            The number of draws from the t distribution; by default 2,000.
        rng : int or numpy.random.Generator, optional
            Their seed; by default a fixed one, so repeated calls agree.

        Returns
        -------
        DataFrame
            In long form: ``draw``, ``arm``, any subgroup columns, ``cost`` and ``effect``.
            ``attrs["source"]`` says what the draws come from.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> trial.loc[:39, "qaly"] = None
        >>> tables = cea.impute(trial, treatment="arm", columns=["age", "cost", "qaly"], m=5, rng=1)
        >>> pooled = cea.pool(
        ...     cea.SURRatioModel.from_formula(
        ...         "cost + qaly ~ arm + age", table, treatment="arm", control="usual care"
        ...     ).fit()
        ...     for table in tables
        ... )
        >>> draws = pooled.draws()
        >>> draws.shape, draws.attrs["source"]
        ((4000, 4), 'the pooled t distribution')
        """
        means = self._grouped(by, compared=False)
        if has_only_t(means):
            count = check_count("reps", DEFAULT_REPS if reps is None else reps, 1)
            values = t_draws(means, count, check_seed(0 if rng is None else rng))
            table, source = draws_table(means, values), T_SOURCE
        elif means.draws is None:
            raise CEAError(
                "These estimates carry no draws, and no patients to resample. With the data, "
                "bootstrap the fit before to_json(). ceac() and evpi() need no draws."
            )
        elif reps is not None or rng is not None:
            raise CEAError("These results carry their own draws, so leave out reps and rng.")
        else:
            table = draws_table(means)
            source = "the posterior" if means.posterior else "the bootstrap"
        table.attrs["source"] = source
        return table

    @property
    def _description(self) -> Description:
        return self._described

    @property
    def _methods(self) -> tuple[str, ...]:
        overall = self._arm_means(())
        analytic = (*ANALYTIC_METHODS, *[SMALL_SAMPLE] * bool(overall.small_sample))
        analytic += (ANDERSON_RUBIN,) if overall.first_stage else ()
        if (draws := overall.draws) is None:
            return analytic
        if draws.posterior:
            return ("credible", *ANALYTIC_METHODS)
        lacking = [
            *STUDENTISED_METHODS * (draws.covariances is None),
            *["bca"] * (draws.third is None),
        ]
        return (*analytic, *(name for name in BOOTSTRAP_METHODS if name not in lacking))

    @property
    def _posterior(self) -> bool:
        return self._arm_means(()).posterior

    @property
    def _joint(self) -> bool:
        return self._described.joint

    def _arm_means(self, by: tuple[Hashable, ...], studentised: bool = False) -> ArmMeans:
        means = self._known.get(by)
        if by and means is None and not self._described.estimand and self._known[()].counts is None:
            raise CEAError("Published increments have no subgroups. Call from_summary for each.")
        if means is None or (studentised and means.draws and means.draws.covariances is None):
            raise CEAError(
                f"These estimates do not hold that for by={list(by)}. "
                f"Record it with to_json(by={list(by)}) on results that have their data."
            )
        return means

    def _fullest_means(self, by: tuple[Hashable, ...]) -> ArmMeans:
        return self._arm_means(by)

    def _groupings(self) -> list[tuple[Hashable, ...]]:
        return list(self._known)

    def _parameters(self, method: str) -> dict[str, Scalar]:
        if method not in ANALYTIC_METHODS:
            raise CEAError(f"A record keeps what {method!r} needs for the means only. Set target=.")
        own = self._coefficients
        joint = Joint(own.values, own.covariance, own.df)
        return {
            name: joint.scalar(*row)
            for name, row in zip(own.names, np.eye(len(own.names)), strict=True)
        }

    def _resampled(
        self, reps: int | None, rng: Seed, n_jobs: int | None, progress: bool | None
    ) -> Self:
        if reps is not None or rng is not None:
            raise CEAError("A new bootstrap needs the patients' data. Leave out reps and rng.")
        return self


@strict_keywords
def from_summary(
    *,
    delta_cost: float,
    delta_effect: float,
    se_cost: float,
    se_effect: float,
    correlation: float,
    df: float | None = None,
    arms: Sequence[Hashable] = ("control", "treatment"),
) -> Estimates:
    """Analyse published increments.

    The two increments are taken as bivariate normal, or bivariate t if ``df`` is given. That is all
    that Fieller's set, net benefit, the acceptability curve and the EVPI need.

    Parameters
    ----------
    delta_cost : float
        The mean cost of the new treatment minus that of the control.
    delta_effect : float
        The mean effect of the new treatment minus that of the control.
    se_cost : float
        The standard error of ``delta_cost``, not the patients' standard deviation.
    se_effect : float
        The standard error of ``delta_effect``.
    correlation : float
        The correlation between the two increments. If it is not reported, try several values.
    df : float, optional
        Degrees of freedom, to use Student's t in place of the normal distribution.
    arms : pair of labels, default ("control", "treatment")
        The control's label, then the treatment's.

    Returns
    -------
    Estimates
        With ``increments``, ``icer``, ``inb``, ``ceac``, ``ceaf``, ``evpi`` and ``summary``.

    References
    ----------
    Willan, A. and O'Brien, B. (1996). Confidence intervals for cost-effectiveness ratios: an
    application of Fieller's theorem. *Health Economics* 5, 297-305.

    Examples
    --------
    >>> import cearegress as cea
    >>> published = cea.from_summary(
    ...     delta_cost=1000, delta_effect=0.5, se_cost=200, se_effect=0.1, correlation=0.25
    ... )
    >>> published.icer().loc["treatment", "confidence_set"]
    [1193.68, 3350.99]
    >>> published.inb(3000)[["estimate", "lower", "upper", "probability"]].round(2)
               estimate  lower   upper  probability
    arm
    treatment     500.0 -119.8  1119.8         0.94
    """
    values = np.zeros((1, 2, 2))
    values[0, 1] = (
        check_number("delta_cost", delta_cost),
        check_number("delta_effect", delta_effect),
    )
    se = np.array([check_number("se_cost", se_cost), check_number("se_effect", se_effect)])
    if (se < 0).any():
        raise CEAError(f"se_cost and se_effect cannot be negative, but are {listing(se)}.")
    if not -1 <= check_number("correlation", correlation) <= 1:
        raise CEAError(
            f"correlation must lie from -1 to 1, not {correlation!r}. "
            "Divide a covariance by both standard errors."
        )
    freedom = math.inf if df is None else check_number("df", df)
    if freedom <= 0:
        raise CEAError(f"df must be positive, not {df!r}.")
    if np.ndim(np.array(arms, dtype=object)) != 1 or len(arms) != 2 or arms[0] == arms[1]:
        raise CEAError(f"arms must be two different labels, control first, not {arms!r}.")
    covariance = np.zeros((4, 4))
    covariance[2:, 2:] = np.outer(se, se) * [[1, correlation], [correlation, 1]]
    means = ArmMeans(tuple(arms), (), ((),), None, values, covariance, freedom)
    facts = {"Correlation of increments": f"{correlation:g}"}
    return Estimates(Description("Published increments", facts), [means])


@strict_keywords
def from_json(text: str | bytes) -> Estimates:
    """Read a record written by ``to_json``.

    A record holds no patient rows, so the analysis can be passed on without the data. It cannot be
    refitted or bootstrapped again.

    Parameters
    ----------
    text : str or bytes
        The record itself, not a file name.

    Returns
    -------
    Estimates
        With the tables and summary of the results that were recorded.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> res = cea.SURRatioModel.from_formula(
    ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
    ... ).fit()
    >>> text = res.to_json()
    >>> cea.from_json(text).inb(20_000)[["estimate", "lower", "upper"]].round()
                 estimate  lower   upper
    arm
    new therapy     553.0  -95.0  1200.0
    """
    return Estimates(*read_record(text))
