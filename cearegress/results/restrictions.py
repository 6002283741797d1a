"""Tests of linear restrictions that hold for any units and any formula engine."""

import warnings
from typing import Any

import numpy as np
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ValueWarning

from cearegress._arguments import check_choice, listing, strict_keywords
from cearegress._arrays import Array
from cearegress._linear import scale_free_inverse
from cearegress.exceptions import CEAError
from cearegress.inference.combinations import reference_cdf
from cearegress.inference.freedom import Freedom, degrees, fewest_degrees, joint_test


class Restrictions(LikelihoodModelResults):
    """statsmodels' ``t_test`` and ``wald_test``, made safe for mixed scales.

    Cost and effect parameters can differ in variance by many orders of magnitude. statsmodels'
    pseudo-inverse then drops the restrictions on the effect, so they are rescaled first.
    """

    @property
    def _freedom(self) -> Freedom:
        raise NotImplementedError

    def _joint_degrees(self, matrix: Array) -> float:
        """Hotelling's degrees of freedom for these restrictions."""
        return fewest_degrees(self._freedom, matrix)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values of the parameters."""
        pairs = zip(self.tvalues, np.eye(len(self.params)), strict=True)
        return np.array(
            [2 * reference_cdf(-abs(t), degrees(self._freedom, row)) for t, row in pairs]
        )

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array]:
        """The matrix R and the constants q of the hypothesis ``R @ params = q``."""
        names = self.model.exog_names
        try:
            parsed = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise CEAError(
                f"Cannot read the restriction: {getattr(error, 'message', error)}. "
                f"The parameters are {listing(names, most=30)}."
            ) from None
        return parsed.coefs, parsed.constants

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the parameters, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            A matrix R, to get the covariance of ``R @ params``.
        column : list of str or int, optional
            The parameters to keep, by name or position. It cannot be combined with ``r_matrix``.
        scale : float, optional
            Accepted for compatibility with statsmodels.
        cov_p : array_like, optional
            A covariance to use in place of the fitted one.
        other : array_like, optional
            A second matrix S, to get the covariance between ``R @ params`` and ``S @ params``.

        Returns
        -------
        DataFrame or ndarray
            The whole matrix is labelled by parameter, and includes the covariances between the cost
            and effect equations.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> covariance = res.cov_params()
        >>> round(float(covariance.loc["cost_age", "cost_age"]) ** 0.5, 2)
        11.84
        >>> round(float(res.bse["cost_age"]), 2)
        11.84
        """
        if column is not None and np.asarray(column).dtype.kind in "UO":
            names = self.model.exog_names
            column = np.vectorize(lambda x: names.index(check_choice("column", x, names)))(column)
        return super().cov_params(r_matrix, column, scale, cov_p, other)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not available, since a term appears in two equations; use `t_test`."""
        raise CEAError("Compare arms with increments() or frontier(), and terms with t_test().")

    @strict_keywords
    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one at a time, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions such as ``"cost_age = 0"``, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            A covariance to use in place of the fitted one.
        use_t : bool, optional
            Whether to use Student's t rather than the normal distribution.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Each restriction's ``effect``, standard error ``sd``, ``tvalue`` and ``pvalue``.

        Examples
        --------
        Does a year of age change net benefit, at 20,000 a QALY?

        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> test = res.t_test("20000 * effect_age - cost_age = 0")
        >>> round(test.effect.item(), 1), round(test.sd.item(), 1)
        (-87.0, 19.2)
        """
        matrix, values = self._restrictions(r_matrix)
        test = super().t_test((matrix, values), cov_p=cov_p, use_t=use_t)
        if self._freedom == np.inf or use_t is False:
            return test
        df = np.array([degrees(self._freedom, row) for row in matrix])
        return ContrastResults(
            effect=test.effect, t=test.tvalue, sd=test.sd, df_denom=df.squeeze()[()]
        )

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
        """Test linear restrictions jointly, as in statsmodels.

        The restrictions may span both equations, and the result does not depend on the currency.
        With clusters, the statistic is by default referred to Hotelling's F, with the smallest
        degrees of freedom among the restrictions.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Restrictions such as ``"cost_age = 0, effect_age = 0"``, a matrix R, or a pair (R, q).
        cov_p : array_like, optional
            A covariance of the parameters to use in place of the fitted one.
        invcov : array_like, optional
            The inverse covariance of the restrictions, to use in place of the computed one.
        use_f : bool, optional
            Whether to use the F distribution rather than chi-square. By default F is used if the
            fit has finite degrees of freedom.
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
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> test = res.wald_test("cost_age = 0, effect_age = 0")
        >>> round(float(test.statistic), 1), bool(test.pvalue < 0.05)
        (20.8, True)
        """
        matrix, values = self._restrictions(r_matrix)
        if invcov is None:
            covariance = np.asarray(self.cov_params(r_matrix=matrix, cov_p=cov_p))
            invcov, rank = scale_free_inverse(covariance)
            if rank < len(matrix):
                message = f"Only {rank} of the {len(matrix)} restrictions are independent."
                warnings.warn(message, ValueWarning, stacklevel=3)
            df_constraints = rank if df_constraints is None else df_constraints
        if self._freedom != np.inf and use_f is not False:
            gap, count = matrix @ self.params - values.ravel(), df_constraints or len(matrix)
            f, df, _ = joint_test(float(gap @ invcov @ gap), count, self._joint_degrees(matrix))
            return ContrastResults(F=f, df_denom=df, df_num=count)
        return super().wald_test(
            (matrix, values),
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )
