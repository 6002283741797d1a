"""statsmodels' interface to the parameters, for results pooled over imputations."""

from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import strict_keywords
from cearegress._arrays import Array
from cearegress.exceptions import UnavailableError
from cearegress.inference.freedom import BarnardRubin, Freedom
from cearegress.inference.pooled_freedom import joint_degrees
from cearegress.report.description import Coefficients
from cearegress.results.fitted import CEResults
from cearegress.results.published import Estimates
from cearegress.results.restrictions import Restrictions


class ModelNames:
    """What the imputations' models have in common. Their data differ, so it holds none."""

    def __init__(self, model: Any) -> None:
        self.endog_names, self.exog_names = model.endog_names, list(model.exog_names)
        self.arms = model.arms

    def __getattr__(self, name: str) -> Any:
        raise UnavailableError(
            "Each imputation has its own model, and they share only endog_names, exog_names and "
            f"arms. Look for {name} in results[0].model."
        )


class _PooledRestrictions(Restrictions):
    """A single fit's tests, on the pooled parameters."""

    def __init__(self, member: CEResults, pooled: Coefficients) -> None:
        super().__init__(member.model, pooled.values, pooled.covariance, scale=1.0)
        self._member, self._pooled = member, pooled
        self.use_t, self.df_resid = pooled.df != np.inf, member.df_resid

    @property
    def _freedom(self) -> Freedom:
        return self._pooled.df

    def _joint_degrees(self, matrix: Array) -> float:
        assert isinstance(self._freedom, BarnardRubin)
        return joint_degrees(self._freedom, matrix)

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        return self._member._restrictions(r_matrix)


class PooledParameters(Estimates):
    """Tests of pooled parameters, and the counts that every imputation shares."""

    _members: list[CEResults]

    @property
    def _tests(self) -> _PooledRestrictions:
        return _PooledRestrictions(self._members[0], self._coefficients)

    @property
    def model(self) -> ModelNames:
        """The ``endog_names``, ``exog_names`` and ``arms`` that the imputations' models share."""
        return ModelNames(self._members[0].model)

    @property
    def nobs(self) -> int:
        """The number of patients in each imputation."""
        return self._members[0].nobs

    @property
    def df_model(self) -> int:
        """The number of parameters other than intercepts."""
        return self._members[0].df_model

    @property
    def k_constant(self) -> int:
        """The number of intercepts."""
        return self._members[0].k_constant

    @property
    def cov_type(self) -> str:
        """The kind of covariance within each imputation."""
        return self._members[0].cov_type

    @property
    def method(self) -> str:
        """How each imputation was fitted."""
        return self._members[0].method

    @property
    def use_t(self) -> bool:
        """Whether tests use Student's t, as they do under Rubin's rules."""
        return not self._posterior

    @property
    def tvalues(self) -> pd.Series:
        """The parameters over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, each on its parameter's own Barnard-Rubin degrees of freedom."""
        return pd.Series(self._tests.pvalues, index=self._coefficients.names)

    @strict_keywords
    def cov_params(self, r_matrix: Any = None, column: Any = None, *, other: Any = None) -> Any:
        """The pooled covariance of the parameters, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            A matrix R, to get the covariance of ``R @ params``.
        column : list of str or int, optional
            The parameters to keep, by name or position. It cannot be combined with ``r_matrix``.
        other : array_like, optional
            A second matrix S, to get the covariance between ``R @ params`` and ``S @ params``.

        Returns
        -------
        DataFrame or ndarray
            The whole matrix is labelled by parameter.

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
        >>> pooled.cov_params(column=["cost_age", "effect_age"]).shape
        (2, 2)
        """
        if r_matrix is None and column is None and other is None:
            return super().cov_params()
        return self._tests.cov_params(r_matrix, column, other=other)

    @strict_keywords
    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one at a time, each on its Barnard-Rubin degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions such as ``"cost_age = 0"``, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            A covariance to use in place of the pooled one.
        use_t : bool, optional
            Whether to use Student's t rather than the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Each restriction's ``effect``, standard error ``sd``, ``tvalue`` and ``pvalue``.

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
        >>> bool(pooled.t_test("effect_age = 0").pvalue < 0.05)
        True
        """
        return self._tests.t_test(r_matrix, cov_p, use_t)

    @strict_keywords
    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear restrictions jointly, with the pooled covariance.

        The statistic is referred to Hotelling's F, on degrees of freedom that extend Barnard and
        Rubin's to several restrictions, so one restriction agrees with `t_test`. The restrictions
        need not share one fraction of missing information, which costs and effects seldom do.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions such as ``"cost_age = 0, effect_age = 0"``, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            A covariance of the parameters to use in place of the pooled one.
        invcov : array_like, optional
            The inverse covariance of the restrictions, to use in place of the computed one.
        use_f : bool, optional
            Whether to use the F distribution rather than chi-square. By default F is used, except
            for posteriors.
        df_constraints : int, optional
            The number of independent restrictions; by default the rank of their covariance.
        scalar : bool, default True
            Whether the statistic is a number rather than a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The joint ``statistic`` and its ``pvalue``.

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
        >>> test = pooled.wald_test("cost_age = 0, effect_age = 0")
        >>> int(test.df_num), bool(test.pvalue < 0.05)
        (2, True)
        """
        return self._tests.wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    @strict_keywords
    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """`wald_test` with the F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions such as ``"cost_age = 0, effect_age = 0"``, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            A covariance of the parameters to use in place of the pooled one.
        invcov : array_like, optional
            The inverse covariance of the restrictions, to use in place of the computed one.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The joint ``fvalue`` and its ``pvalue``.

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
        >>> int(pooled.f_test("cost_age = 0, effect_age = 0").df_num)
        2
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)
