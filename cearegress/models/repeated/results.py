"""The results of the repeated-measures model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_alpha, strict_keywords
from cearegress._arrays import Array, Seed
from cearegress.data.formula import OUTCOMES
from cearegress.data.subgroups import By
from cearegress.decision.labels import make_index
from cearegress.estimation.predictor import Predictor
from cearegress.estimation.standardisation import Standardisation
from cearegress.inference.combinations import Scalar
from cearegress.inference.intervals import interval
from cearegress.models.repeated.coefficients import Coefficients
from cearegress.models.repeated.records import RepeatedDetails
from cearegress.models.repeated.rules import MAR
from cearegress.report.text_table import Table
from cearegress.results.fitted import CEResults

if TYPE_CHECKING:
    from cearegress.models.repeated.model import RepeatedMeasuresCEModel


class _VisitPredictor:
    """A predictor of the totals, given one visit's coefficients in a total's place."""

    def __init__(self, totals: Predictor, span: slice, slopes: Array, shift: Array) -> None:
        self._totals, self.varies = totals, totals.varies
        self._slopes, self._shift = np.zeros((slopes.shape[1],) * 2), np.zeros(slopes.shape[1])
        self._slopes[span], self._shift[span] = slopes, shift

    def predict_arms(self, params: Array, rows: slice) -> Array:
        return self._totals.predict_arms(params @ self._slopes.T + self._shift, rows)

    def average(self, params: Array, shares: Array) -> Array:
        return self._totals.average(params @ self._slopes.T + self._shift, shares)

    def average_jacobian(self, params: Array, shares: Array) -> Array:
        return self._totals.average_jacobian(params, shares) @ self._slopes


def _described(item: Scalar, alpha: float) -> tuple[float, ...]:
    return item.value, item.se, *interval(item, "wald", alpha)


class RepeatedMeasuresCEResults(CEResults):
    """The results of `RepeatedMeasuresCEModel.fit`, with every table of `CEResults`.

    ``params`` begins with the coefficients of the total cost and of the QALYs. Those of each visit
    but the last follow, named as in ``effect[u6]_age``. ``resid`` is missing where a total is.

    Examples
    --------
    >>> import cearegress as cea
    >>> res = cea.RepeatedMeasuresCEModel.from_formula(
    ...     "~ arm", cea.datasets.simulate_visits(rng=1), treatment="arm", control="usual care",
    ...     utilities=["u0", "u6", "u12"], costs=["c6", "c12"], times=[0, 0.5, 1],
    ... ).fit()
    >>> res.params.index[:2].tolist()
    ['cost_Intercept', 'cost_arm[T.new therapy]']
    """

    _title = "Joint repeated measures (RepeatedMeasuresCEModel)"
    model: "RepeatedMeasuresCEModel"

    @property
    def _free_parameters(self) -> int:
        groups, columns, _ = self._fit.details.sigma.shape
        return len(self.params) + groups * columns * (columns + 1) // 2

    @property
    def sigma(self) -> pd.DataFrame:
        """The covariance of the visits' residuals in each arm, by maximum likelihood."""
        names, arms = self.model.options.columns, self.model.arms
        own = np.broadcast_to(self._fit.details.sigma, (len(arms), len(names), len(names)))
        index = make_index(["arm", "column"], [(arm, name) for arm in arms for name in names])
        return pd.DataFrame(np.vstack(list(own)), index=index, columns=names)

    @strict_keywords
    def visit_means(self, by: By = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each arm's adjusted mean cost and utility at every visit, undiscounted.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By arm, any subgroup, ``outcome`` ("cost" or "utility") and ``time``: the ``mean``, its
            ``se``, ``lower`` and ``upper``; and its ``difference`` from the control's, likewise.

        Examples
        --------
        >>> import cearegress as cea
        >>> res = cea.RepeatedMeasuresCEModel.from_formula(
        ...     "~ arm", cea.datasets.simulate_visits(rng=1), treatment="arm", control="usual care",
        ...     utilities=["u0", "u6", "u12"], costs=["c6", "c12"], times=[0, 0.5, 1],
        ... ).fit()
        >>> res.visit_means().loc[("new therapy", "utility"), "difference"].round(2).tolist()
        [0.0, 0.07, 0.07]
        """
        alpha, overall, model = check_alpha(alpha), self._grouped(by), self.model
        estimator, groups = self._sampling.estimator, self._subgroups(overall.by)
        coefficients, rows = Coefficients(model.layout, model.options), {}
        linearised = estimator.linearise(self.params[None], None)
        for side, endpoint in enumerate(model.options.endpoints):
            span, pick = model.layout.spans[OUTCOMES[side]], np.eye(2)[side]
            for visit, time in enumerate(endpoint.times):
                predictor = _VisitPredictor(
                    estimator.predictor, span, *coefficients.of_visit(side, visit)
                )
                found = Standardisation(
                    predictor, groups, self.params[None], None, lambda *_: linearised
                )
                means = replace(
                    overall,
                    values=found.values[0],
                    covariance=found.covariance()[0],
                    df=found.freedom(self._fit.df),
                    draws=None,
                )
                for arm, group in means.cells():
                    gap = (
                        _described(means.increment(arm, group).scalar(*pick), alpha)
                        if arm
                        else (np.nan,) * 4
                    )
                    rows[arm, group, side, time] = (
                        *_described(means.mean(arm, group).scalar(*pick), alpha),
                        *gap,
                    )
        keys = sorted(rows)
        labels = [
            (overall.arms[a], *overall.groups[g], ("cost", "utility")[s], t) for a, g, s, t in keys
        ]
        ends = ("se", "lower", "upper")
        return pd.DataFrame(
            [rows[key] for key in keys],
            index=make_index(["arm", *overall.by, "outcome", "time"], labels),
            columns=["mean", *ends, "difference", *(f"difference_{end}" for end in ends)],
        )

    @strict_keywords
    def impute(
        self,
        m: int = 50,
        *,
        rule: str | Mapping[str, str] = MAR,
        reference: Any = None,
        rng: Seed = None,
    ) -> list[pd.DataFrame]:
        """Fill the gaps several times, under missing at random or a reference-based rule.

        Parameters
        ----------
        m : int, default 50
            The number of completed tables.
        rule : str or dict, default "missing-at-random"
            What happens to utilities after a patient's last observed one: also
            "jump-to-reference", "copy-increments", "copy-reference" or
            "last-mean-carried-forward". A dict gives a rule under "effect", "cost" or both.
        reference : label, optional
            The reference arm, which the three rules that name it need.
        rng : int or numpy.random.Generator, optional
            The seed. With one seed, values that stay missing at random are alike under all rules.

        Returns
        -------
        list of DataFrame
            Copies of the analysed rows, to total, analyse and `pool`. Observed values are
            untouched. Imputed ones are normal, and are not cut to any range.

        References
        ----------
        After Carpenter, Roger and Kenward (2013).

        Examples
        --------
        >>> import cearegress as cea
        >>> res = cea.RepeatedMeasuresCEModel.from_formula(
        ...     "~ arm", cea.datasets.simulate_visits(rng=1), treatment="arm", control="usual care",
        ...     utilities=["u0", "u6", "u12"], costs=["c6", "c12"], times=[0, 0.5, 1],
        ... ).fit()
        >>> len(res.impute(5, rule="jump-to-reference", reference="usual care", rng=1))
        5
        """
        return self.model.impute(
            m,
            rule=rule,
            reference=reference,
            rng=rng,
            share_covariance=self.model.options.share_covariance,
            maxiter=self._fit.settings.maxiter,
        )

    def _method(self) -> str:
        sharing = "shared by the arms" if self.model.options.share_covariance else "for each arm"
        return (
            "Utilities and costs were analysed by a joint repeated-measures model, with an "
            f"unstructured covariance {sharing}."
        )

    def _facts(self) -> dict[str, str]:
        sharing = "shared by the arms" if self.model.options.share_covariance else "by arm"
        robust = self.cov_type != "nonrobust"
        return {
            "Estimator": self.method,
            "Covariance of the visits": f"unstructured, {sharing}",
            "Standard errors": f"sandwich ({self.cov_type})" if robust else "observed information",
            "Patients with a gap": f"{self._fit.details.incomplete:,}",
        }

    def _tables(self) -> tuple[Table, ...]:
        details: RepeatedDetails = self._fit.details
        rows = tuple(
            (str(name), *(f"{count:,}" for count in counts))
            for name, counts in zip(self.model.options.columns, details.observed.T, strict=True)
        )
        return (Table("Observed values", ("Column", *map(str, self.model.arms)), rows),)
