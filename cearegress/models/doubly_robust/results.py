"""The results of a weighted analysis, with its balance and overlap."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cearegress._arguments import listing, strict_keywords
from cearegress.data.checks import as_term
from cearegress.data.subgroups import By, Subgroups, by_columns
from cearegress.decision.arm_means import ArmMeans
from cearegress.decision.labels import make_index
from cearegress.estimation.influence_means import check_cells
from cearegress.estimation.misfit import Cells
from cearegress.exceptions import CEAError, UnavailableError
from cearegress.models.doubly_robust import diagnostics
from cearegress.models.doubly_robust.interacting import interacts
from cearegress.report.documents.content import Figure
from cearegress.report.plots import weighting
from cearegress.report.plots.style import Look, Units
from cearegress.report.text_table import Table
from cearegress.report.wording import Wording
from cearegress.results.censored import CensoredResults, censoring_facts, cox_sentence

if TYPE_CHECKING:
    from cearegress.models.doubly_robust.model import DoublyRobustCEModel

_MOST_ROWS = 40
_EVERYBODY: tuple[tuple[Any, ...], ...] = ((),)


class DoublyRobustCEResults(CensoredResults):
    """The results of `DoublyRobustCEModel.fit`, with every table of `CEResults`.

    ``params`` and ``predict`` are those of the outcome models, and then of the propensity. The arm
    means also use the weights, so read the increments from ``increments``.

    Examples
    --------
    >>> import cearegress as cea
    >>> study = cea.datasets.simulate_observational(rng=1)
    >>> res = cea.DoublyRobustCEModel.from_formula(
    ...     "cost + qaly ~ arm", study, treatment="arm", propensity="~ x + x2 + b"
    ... ).fit()
    >>> res.weights.head(3).round(2).tolist()
    [2.69, 1.22, 2.64]
    """

    _title = "Propensity weighting (DoublyRobustCEModel)"
    model: "DoublyRobustCEModel"

    @strict_keywords
    def balance(self, by: By = None) -> pd.DataFrame:
        """The standardised differences between arms, before and after weighting.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups, within which the arms are then compared.

        Returns
        -------
        DataFrame
            For each pair of arms and each covariate column of any formula: the difference
            ``before`` and ``after``, and whether it is still ``imbalanced``, beyond 0.1.

        Examples
        --------
        >>> import cearegress as cea
        >>> study = cea.datasets.simulate_observational(rng=1)
        >>> res = cea.DoublyRobustCEModel.from_formula(
        ...     "cost + qaly ~ arm * (x + x2 + b)", study, treatment="arm", propensity="~ x + b"
        ... ).fit()
        >>> res.balance().round(2)
                               before  after  imbalanced
        arm against covariate
        1   0       x            0.54   0.01       False
                    b            0.18   0.00       False
                    x2           0.41   0.42        True
        """
        names, model = by_columns(by), self.model
        found, labels = self._fit.details.balance, _EVERYBODY
        if names:
            groups = self._subgroups(names)
            found = diagnostics.balance(model.layout, model.patients, model.tilt.weights[0], groups)
            labels = groups.labels
        rows = [
            (model.arms[arm], model.arms[other], *label, term)
            for arm, other in diagnostics.pairs_of(len(model.arms))
            for label in labels
            for term in diagnostics.balanced_columns(model.layout)
        ]
        columns = ["arm", "against", *names, "covariate"]
        index = make_index(columns, rows) if rows else pd.MultiIndex.from_tuples([], names=columns)
        table = pd.DataFrame(found.reshape(-1, 2), index=index, columns=["before", "after"])
        return table.assign(imbalanced=table["after"].abs() > diagnostics.IMBALANCED)

    @strict_keywords
    def overlap(self, by: By = None) -> pd.DataFrame:
        """How uneven each arm's weights are, and how likely its patients were to be in it.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups.

        Returns
        -------
        DataFrame
            By arm: ``n``; the ``effective_size`` of the weighted sample; the ``largest_share`` of
            its weight that one patient has; and percentiles of the propensity for that arm.

        Examples
        --------
        >>> import cearegress as cea
        >>> study = cea.datasets.simulate_observational(rng=1)
        >>> res = cea.DoublyRobustCEModel.from_formula(
        ...     "cost + qaly ~ arm", study, treatment="arm", propensity="~ x + x2 + b"
        ... ).fit()
        >>> res.overlap()[["n", "effective_size", "median"]].round(2)
               n  effective_size  median
        arm
        0    488          392.26    0.58
        1    512          466.79    0.52
        """
        found, labels = self._fit.details.overlap, _EVERYBODY
        if names := by_columns(by):
            groups = self._subgroups(names)
            found, labels = (
                diagnostics.overlap(self.model.patients, self.model.tilt, groups),
                groups.labels,
            )
        index = make_index(
            ["arm", *names], [(arm, *own) for arm in self.model.arms for own in labels]
        )
        return pd.DataFrame(found, index=index, columns=diagnostics.OVERLAP_COLUMNS).astype(
            {"n": int}
        )

    @property
    def propensities(self) -> pd.DataFrame:
        """Each patient's chance of every arm."""
        arms = make_index(["arm"], [(arm,) for arm in self.model.arms])
        return pd.DataFrame(
            self.model.tilt.chances[0].T, self.model.patients.index, arms, copy=True
        )

    @property
    def weights(self) -> pd.Series:
        """Each patient's weight for the estimand, apart from any for censoring."""
        model = self.model
        return pd.Series(model.tilt.weights[0], model.patients.index, name="weight", copy=True)

    @property
    def trimmed(self) -> pd.Index:
        """The labels of the rows that ``trim`` left out. They are not saved."""
        if self.model._trimmed is None and any(self.model.options.trimmed):
            raise UnavailableError("The trimmed rows' labels are not saved. Fit the model again.")
        return pd.Index([]) if self.model._trimmed is None else self.model._trimmed

    @strict_keywords
    def plot_balance(self, *, ax: Any = None, label: str | None = None, color: Any = None) -> Any:
        """Plot each covariate's standardised difference, before and after weighting.

        With more than two arms, it is the largest among their pairs.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default those of a new figure.
        label : str, optional
            The name in the legend, which tells this call from another on the same axes.
        color : optional
            As in matplotlib.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Examples
        --------
        >>> import cearegress as cea
        >>> study = cea.datasets.simulate_observational(rng=1)
        >>> res = cea.DoublyRobustCEModel.from_formula(
        ...     "cost + qaly ~ arm", study, treatment="arm", propensity="~ x + x2 + b"
        ... ).fit()
        >>> res.plot_balance().get_xlabel()
        'Absolute standardised difference'
        """
        return weighting.balance(self._largest(), diagnostics.IMBALANCED, ax, Look(label, color))

    @strict_keywords
    def plot_overlap(self, arm: Any = None, *, ax: Any = None) -> Any:
        """Plot how the chance of one arm is distributed among the patients of each arm.

        Parameters
        ----------
        arm : label, optional
            Whose chance to show; by default that of the first arm after the control.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Examples
        --------
        >>> import cearegress as cea
        >>> study = cea.datasets.simulate_observational(rng=1)
        >>> res = cea.DoublyRobustCEModel.from_formula(
        ...     "cost + qaly ~ arm", study, treatment="arm", propensity="~ x + x2 + b"
        ... ).fit()
        >>> res.plot_overlap().get_xlabel()
        'Chance of arm 1'
        """
        arms, tilt = self.model.arms, self.model.tilt
        if arm is not None and arm not in arms:
            raise CEAError(f"arm={arm!r} is not among the arms {listing(arms)}.")
        names, place = self._arm_names(), 1 if arm is None else arms.index(arm)
        chances = {
            name: tilt.chances[0, place, own] for name, own in zip(names, tilt.member, strict=True)
        }
        return weighting.overlap(chances, f"Chance of {names[place]}", ax)

    def _arm_names(self) -> list[str]:
        return [Wording().arm(self.model.layout.treatment, arm) for arm in self.model.arms]

    def _largest(self) -> pd.DataFrame:
        """Each covariate's largest absolute differences, among the pairs of arms."""
        return (
            self.balance()[["before", "after"]].abs().groupby(level="covariate", sort=False).max()
        )

    def _subgroups(self, by: tuple[Hashable, ...]) -> Subgroups:
        groups, model = super()._subgroups(by), self.model
        counted = np.asarray((model.outcome_weights() > 0).all(axis=1))
        check_cells(model.arms, groups, model.patients.arm, model.patients.cluster, counted)
        return groups

    def _checked(self, means: ArmMeans, groups: Subgroups) -> ArmMeans:
        model, notes = self.model, []
        apart = [
            n
            for n in groups.by
            if str(n) not in model.options.interacted and not interacts(model.layout, n)
        ]
        if apart and len(table := self.balance(groups.by)):
            notes.append(
                f"The propensity model does not interact with {listing(apart)}, so the weights "
                "need not balance the arms within these subgroups, where the largest standardised "
                f"difference is {table['after'].abs().max():.2f}. See balance(by=), and multiply "
                f"its terms by {' * '.join(map(as_term, apart))}, or use subgroups()."
            )
        if groups.by and not model.is_whole():
            notes += model.censored.misfit(Cells(means.arms, model.patients, groups))
        return replace(means, misfit=tuple(notes))

    def _estimand(self) -> str:
        own = self.model.options
        whom = "the patients who were kept" if any(own.trimmed) else "all patients"
        text = {
            "ate": f"{whom} (the average treatment effect, ATE)",
            "att": f"the patients of {self._arm_names()[own.target]} (the average effect on the "
            "treated, ATT)",
            "ato": "the patients who could have had any arm (the overlap population, ATO)",
        }[own.estimand]
        return text + f", after trimming {sum(own.trimmed):,}" * any(own.trimmed)

    def _method(self) -> str:
        model, plan = self.model, self.model.options.censoring
        logit = "a logistic" if len(model.arms) == 2 else "a multinomial logistic"
        text = (
            "To allow for confounding, patients were weighted by their chances of each arm, from "
            f"{logit} regression, with the aim that each arm resemble {self._estimand()}. This "
            "assumes that no confounder was left out."
        )
        if self.method == "aipw":
            cost, effect = (family.title for family in model.families)
            text += (
                f" The weighted means were augmented by regressions of cost ({cost}) and of effect "
                f"({effect})"
            )
            robust = ", and so are consistent if either those or the model of the arms is right"
            text += robust * (model.options.estimand != "ato") + "."
        if plan.by_time:
            periods = "" if plan.cuts is None else f", in each of {len(plan.cuts)} periods"
            text += (
                " Complete patients were also weighted by the inverse of their chance of escaping "
                f"censoring{periods}.{cox_sentence(model.layout)}"
            )
            text += " The model of censoring must be right."
        return f"{text} The covariance allowed for the estimation of every model."

    def _facts(self) -> dict[str, str]:
        name = "doubly robust (AIPW)" if self.method == "aipw" else "weighting alone (IPW)"
        facts = {"Estimand": self._estimand(), "Estimator": name}
        cost, effect = (family.title for family in self.model.families)
        unused = "not used in the means"
        facts["Outcome models"] = f"{cost}; {effect}" if self.method == "aipw" else unused
        facts["Standard errors"] = f"influence function ({self.cov_type}), allowing for every model"
        return facts | censoring_facts(self.model.options.censoring)

    def _tables(self) -> tuple[Table, ...]:
        sizes = tuple(
            (
                name,
                f"{row.n:,}",
                f"{row.effective_size:,.1f}",
                f"{row.largest_share:.1%}",
                f"{row.median:.3f}",
            )
            for name, row in zip(self._arm_names(), self.overlap().itertuples(), strict=True)
        )
        header = (
            "Arm",
            "Patients",
            "Effective size",
            "Largest share of weight",
            "Median propensity",
        )
        tables, largest = [Table("Weights", header, sizes)], self._largest()
        if len(largest):
            rows = tuple(
                (
                    term,
                    f"{before:.3f}",
                    f"{after:.3f}",
                    "imbalanced" * bool(after > diagnostics.IMBALANCED),
                )
                for term, before, after in largest.nlargest(_MOST_ROWS, "after").itertuples()
            )
            title = "Absolute standardised differences" + f", the {_MOST_ROWS} largest" * (
                len(largest) > _MOST_ROWS
            )
            tables.append(Table(title, ("Covariate", "Before", "After", ""), rows))
        return (*tables, *super()._tables())

    def _figures(self, wtp: float, units: Units) -> list[Figure]:
        figures = super()._figures(wtp, units)
        if 0 < (count := len(self._largest())) <= _MOST_ROWS:
            caption = "Balance of the covariates, before and after weighting"
            figures.append(
                Figure("balance", caption, lambda ax: self.plot_balance(ax=ax), 1.6 + 0.22 * count)
            )
        if self.model.sample.patients is not None:
            caption = "Overlap of the arms' propensities"
            figures.append(Figure("overlap", caption, lambda ax: self.plot_overlap(ax=ax), 3.2))
        return figures
