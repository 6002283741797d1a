"""The results of the multi-centre model."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cearegress._arguments import check_alpha, check_wtp, strict_keywords
from cearegress._arrays import Array
from cearegress.decision.arm_means import Draws
from cearegress.decision.labels import make_index
from cearegress.exceptions import CEAError, MisfitWarning, warn
from cearegress.inference.combinations import Scalar
from cearegress.inference.intervals import interval
from cearegress.models.multicentre.records import (
    CentreSettings,
    Pool,
)
from cearegress.report import numbers
from cearegress.report.documents.content import Figure
from cearegress.report.plots.decisions import forest, forest_height
from cearegress.report.plots.style import Units
from cearegress.report.text_table import Table
from cearegress.results.fitted import CEResults
from cearegress.results.published import Estimates


def _described(draws: Array, alpha: float) -> tuple[float, ...]:
    item = Scalar(float(draws.mean()), float(draws.std(ddof=1)), draws=draws)
    return item.value, item.se, *interval(item, "credible", alpha)


class MultiCentreCEResults(CEResults):
    """The results of `MultiCentreCEModel.fit`. Every table of `CEResults` is of the pooled result.

    When centres are nested in arms, each arm has its own partition and spread.

    Examples
    --------
    >>> import cearegress as cea
    >>> trial = cea.datasets.simulate_trial(rng=1)
    >>> three = sorted(set(trial["centre"]))[:3]
    >>> trial = trial[trial["centre"].isin(three)]
    >>> res = cea.MultiCentreCEModel.from_formula(
    ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
    ...     centre="centre",
    ... ).fit(draws=1000, rng=1)
    >>> res.inb(20_000)[["estimate", "se"]].round(-1)
                 estimate     se
    arm
    new therapy     680.0  840.0
    """

    _title = "Meta-analysis over centres (MultiCentreCEModel)"

    @property
    def _pools(self) -> tuple[Pool, ...]:
        return self._fit.details.pools

    @property
    def _clustering(self) -> bool:
        assert isinstance(self._fit.settings, CentreSettings)
        return self._fit.settings.clustering

    def _warn_of_spread(self) -> None:
        for note in self._fit.details.unequal_spread:
            warn(note, MisfitWarning)

    def _fixed_effect_problem(self, names: tuple[Hashable, ...]) -> str | None:
        problem = super()._fixed_effect_problem(names)
        return problem and f"{problem} For the centres themselves, use centres() instead."

    def _names(self, pool: Pool) -> list[Any]:
        return [self._fit.details.labels[centre] for centre in pool.centres]

    def partitions(self) -> pd.DataFrame:
        """The posterior over ways to cluster the centres.

        Returns
        -------
        DataFrame
            Each ``partition``, a tuple of tuples of centres, and its ``probability``, best first.
            For nested centres, ``arm`` comes before them.

        References
        ----------
        Hartigan, J. A. (1990). Partition models. *Communications in Statistics - Theory and
        Methods* 19, 2745-2756.

        Casella, G., Moreno, E. and Girón, F. J. (2014). Cluster analysis, model selection, and
        prior distributions on models. *Bayesian Analysis* 9, 613-658.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> three = sorted(set(trial["centre"]))[:3]
        >>> trial = trial[trial["centre"].isin(three)]
        >>> res = cea.MultiCentreCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
        ...     centre="centre",
        ... ).fit(draws=1000, rng=1)
        >>> res.partitions().round(2)
                    partition  probability
        0        ((A, B, C),)         0.58
        1  ((A,), (B,), (C,))         0.16
        2      ((A, C), (B,))         0.11
        3      ((A, B), (C,))         0.08
        4      ((A,), (B, C))         0.07
        """
        self._warn_of_spread()
        tables = []
        for pool in self._pools:
            names, order = self._names(pool), np.argsort(-pool.probabilities, kind="stable")
            partitions = [
                tuple(
                    tuple(n for n, own in zip(names, row, strict=True) if own == k)
                    for k in range(max(row) + 1)
                )
                for row in pool.partitions[order].tolist()
            ]
            arm = {} if pool.arm is None else {"arm": self.model.arms[pool.arm]}
            tables.append(
                pd.DataFrame(
                    arm | {"partition": partitions, "probability": pool.probabilities[order]}
                )
            )
        return pd.concat(tables, ignore_index=True)

    def coclustering(self) -> pd.DataFrame:
        """The probability that each pair of centres is in one cluster.

        Returns
        -------
        DataFrame
            Centres by centres. Nested centres of different arms never are.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> three = sorted(set(trial["centre"]))[:3]
        >>> trial = trial[trial["centre"].isin(three)]
        >>> res = cea.MultiCentreCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
        ...     centre="centre",
        ... ).fit(draws=1000, rng=1)
        >>> res.coclustering().round(2)
        centre     A     B     C
        centre
        A       1.00  0.65  0.69
        B       0.65  1.00  0.65
        C       0.69  0.65  1.00
        """
        self._warn_of_spread()
        labels = self._fit.details.labels
        together = np.zeros((len(labels), len(labels)))
        for pool in self._pools:
            for centre, own in zip(pool.centres, pool.partitions.T, strict=True):
                together[centre, pool.centres] = pool.probabilities @ (
                    pool.partitions == own[:, None]
                )
        pooled = np.flatnonzero(np.diag(together))
        index = make_index(["centre"], [(labels[centre],) for centre in pooled])
        return pd.DataFrame(together[np.ix_(pooled, pooled)], index=index, columns=index)

    @strict_keywords
    def heterogeneity(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The spread between centres, which counts as zero when they form one cluster.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the credible level.

        Returns
        -------
        DataFrame
            The posterior ``estimate``, ``se``, ``lower`` and ``upper`` of ``cost_sd``,
            ``effect_sd`` and their ``correlation``; for nested centres, by arm.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> three = sorted(set(trial["centre"]))[:3]
        >>> trial = trial[trial["centre"].isin(three)]
        >>> res = cea.MultiCentreCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
        ...     centre="centre",
        ... ).fit(draws=1000, rng=1)
        >>> res.heterogeneity().loc[["cost_sd"], ["estimate", "se"]].round(-1)
                  estimate     se
        quantity
        cost_sd      280.0  480.0
        """
        nested, rows, labels = self._fit.details.nested, [], []
        for pool in self._pools:
            for name, draws in zip(
                ("cost_sd", "effect_sd", "correlation"), pool.spread.T, strict=True
            ):
                rows.append(_described(draws, check_alpha(alpha)))
                labels.append((self.model.arms[pool.arm], name) if nested else (name,))
        index = make_index(["arm", "quantity"] if nested else ["quantity"], labels)
        return pd.DataFrame(rows, index=index, columns=["estimate", "se", "lower", "upper"])

    @strict_keywords
    def centres(self, wtp: float, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each centre's own result, and the same shrunk towards the others.

        Parameters
        ----------
        wtp : float
            Willingness to pay for one unit of effect.
        alpha : float, default 0.05
            One minus the credible level.

        Returns
        -------
        DataFrame
            By arm and centre: patients ``n``; ``raw_cost``, ``raw_effect``, and net benefit
            ``raw_estimate`` with ``raw_se``; then the shrunken ``cost``, ``effect``, and net
            benefit ``estimate``, ``se``, ``lower`` and ``upper``. They are increments, or the
            arm's own means for nested centres. Raw values are missing where an arm is.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> three = sorted(set(trial["centre"]))[:3]
        >>> trial = trial[trial["centre"].isin(three)]
        >>> res = cea.MultiCentreCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
        ...     centre="centre",
        ... ).fit(draws=1000, rng=1)
        >>> res.centres(20_000)[["raw_estimate", "estimate"]].round(-1)
                            raw_estimate  estimate
        arm         centre
        new therapy A              120.0     590.0
                    B             1930.0     840.0
                    C              -30.0     580.0
        """
        values, details = check_wtp(wtp), self._fit.details
        if len(values) != 1:
            raise CEAError("centres takes one wtp at a time.")
        self._warn_of_spread()
        net, rows, labels = np.array([-1.0, values[0]]), [], []
        for pool in self._pools:
            arms = range(1, len(self.model.arms)) if pool.arm is None else [pool.arm]
            for place, arm in enumerate(arms):
                involved, signs = ([arm, 0], [1, -1]) if pool.arm is None else ([arm], [1])
                for centre, draws in zip(
                    pool.centres, pool.effects[:, :, place].swapaxes(0, 1), strict=True
                ):
                    counts = details.counts[centre, involved]
                    raw = signs @ details.means[centre, involved]
                    se = np.sqrt(net @ details.covariances[centre, involved].sum(axis=0) @ net)
                    own = np.r_[raw, raw @ net, se] if counts.all() else np.full(4, np.nan)
                    rows.append(
                        (
                            counts.sum(),
                            *own,
                            *draws.mean(axis=0),
                            *_described(draws @ net, check_alpha(alpha)),
                        )
                    )
                    labels.append((self.model.arms[arm], details.labels[centre]))
        columns = [
            "n",
            "raw_cost",
            "raw_effect",
            "raw_estimate",
            "raw_se",
            "cost",
            "effect",
            "estimate",
            "se",
            "lower",
            "upper",
        ]
        return pd.DataFrame(rows, index=make_index(["arm", "centre"], labels), columns=columns)

    @strict_keywords
    def plot_centres(
        self,
        wtp: float,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
    ) -> Any:
        """A forest plot of each centre's net benefit, raw and shrunken, and of the pooled one.

        Parameters
        ----------
        wtp : float
            Willingness to pay for one unit of effect.
        alpha : float, default 0.05
            One minus the credible level.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default those of a new figure.
        currency : str, optional
            The currency in the labels, such as "£".
        effect_unit : str, optional
            The unit of effect in the labels, such as "QALYs".

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> three = sorted(set(trial["centre"]))[:3]
        >>> trial = trial[trial["centre"].isin(three)]
        >>> res = cea.MultiCentreCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
        ...     centre="centre",
        ... ).fit(draws=1000, rng=1)
        >>> ax = res.plot_centres(20_000, currency="£")
        >>> ax.get_xlabel()
        'Incremental net benefit (£) at £20,000 per unit of effect, with 95% limits'
        """
        table = self.centres(wtp, alpha=alpha)
        units = Units(currency, effect_unit)
        nested = self._fit.details.nested
        means, labels, rows, gap = self._named(), [], [], [np.nan] * 3
        margins = special.ndtri([0.5, alpha / 2, 1 - alpha / 2])
        for arm in range(not nested, len(means.arms)):
            prefix = f"{means.arms[arm]}: " * (nested or len(means.arms) > 2)
            for (label, centre), row in table.iterrows():
                if label == self.model.arms[arm]:
                    labels.append(f"{prefix}centre {centre} (n = {row['n']:,.0f})")
                    raw = row["raw_estimate"] + margins * row["raw_se"]
                    rows.append([raw, row[["estimate", "lower", "upper"]], gap])
            net = (means.mean if nested else means.increment)(arm, 0).scalar(-1, wtp)
            labels.append(f"{prefix}pooled")
            rows.append([gap, gap, [net.value, *interval(net, "credible", alpha)]])
        series = dict(
            zip(
                ("Raw", "Shrunken", "Pooled"),
                np.array(rows, dtype=float).swapaxes(0, 1),
                strict=True,
            )
        )
        name = units.of_money("Net benefit" if nested else "Incremental net benefit")
        return forest(
            labels,
            series,
            f"{name} at {units.threshold(wtp)}, with {numbers.level(alpha)} limits",
            ax,
            not nested,
        )

    def _figures(self, wtp: float, units: Units) -> list[Figure]:
        def draw(ax: Any) -> Any:
            return self.plot_centres(wtp, ax=ax, currency=units.currency, effect_unit=units.effect)

        height = forest_height(len(self.centres(wtp)) + len(self.model.arms), 2)
        return [Figure("centres", "Net benefit by centre", draw, height)]

    def new_centre(self) -> Estimates:
        """The predictive distribution of the true means in a centre like these.

        Returns
        -------
        Estimates
            With ``increments``, ``inb``, ``ceac``, ``draws`` and the other tables. For centres
            that hold several arms, the arms' common level stays that of the centres analysed.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> three = sorted(set(trial["centre"]))[:3]
        >>> trial = trial[trial["centre"].isin(three)]
        >>> res = cea.MultiCentreCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
        ...     centre="centre",
        ... ).fit(draws=1000, rng=1)
        >>> res.new_centre().inb(20_000)[["estimate", "se"]].round(-1)
                     estimate      se
        arm
        new therapy     750.0  1310.0
        """
        means = self._arm_means(())
        assert means.draws is not None
        values = means.draws.values + self._fit.details.new_centre[:, None]
        covariance = np.cov(values.reshape(len(values), -1).T)
        predicted = replace(
            means,
            values=values.mean(axis=0),
            covariance=covariance,
            draws=Draws(values, posterior=True),
        )
        title = "Prediction for a new centre (MultiCentreCEModel)"
        return Estimates(
            replace(self._description, model=title, coefficients=None, unadjusted=None), [predicted]
        )

    def remove_data(self) -> None:
        """Remove every patient-level value, including the raw result of a centre's only patient.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> three = sorted(set(trial["centre"]))[:3]
        >>> trial = trial[trial["centre"].isin(three)]
        >>> res = cea.MultiCentreCEModel.from_formula(
        ...     "cost + qaly ~ arm", trial, treatment="arm", control="usual care",
        ...     centre="centre",
        ... ).fit(draws=1000, rng=1)
        >>> res.remove_data()
        >>> res.inb(20_000)[["estimate", "se"]].round(-1)
                     estimate     se
        arm
        new therapy     680.0  840.0
        """
        super().remove_data()
        details = self._fit.details
        means = np.where(details.counts[..., None] == 1, np.nan, details.means)
        self._fit = replace(self._fit, details=replace(details, means=means))

    def _method(self) -> str:
        averaged = ", averaged over the ways in which they could form groups that agree"
        return (
            f"The {len(self._fit.details.labels)} centres were combined by a Bayesian bivariate "
            f"random-effects meta-analysis of cost and effect{averaged * self._clustering}."
        )

    def _facts(self) -> dict[str, str]:
        details, options = self._fit.details, self.model.options
        clustering = "none: every centre stands apart"
        if self._clustering:
            how = "sampled" if any(pool.sampled for pool in self._pools) else "enumerated"
            clustering = f"averaged over {how} partitions, {options.partition_prior} prior"
        design = "nested in arms" if details.nested else "with arms compared within each"
        cost, effect = map(numbers.significant, details.prior_scale)
        return {
            "Centres": f"{len(details.labels)}, {design}",
            "Clustering": clustering,
            "Centres weighted by": "their sizes and each arm's variance"
            if details.shared_variances
            else "their own variances",
            "Prior SD between centres": f"half-normal, scale {cost} (cost), {effect} (effect)",
        }

    def _tables(self) -> tuple[Table, ...]:
        rows = []
        for label, row in self.heterogeneity().iterrows():
            number = numbers.to_precision_of([row["se"]])
            name = ", ".join(map(str, label)) if isinstance(label, tuple) else label
            rows.append(
                (name, number(row["estimate"]), numbers.limits(number, row["lower"], row["upper"]))
            )
        tables = [Table("Spread between centres", ("Quantity", "Mean", "95% CrI"), tuple(rows))]
        if self._clustering:
            rows = [
                (
                    "all" if pool.arm is None else str(self.model.arms[pool.arm]),
                    numbers.probability(pool.probabilities @ (pool.partitions.max(axis=1) == 0)),
                    f"{pool.probabilities @ (pool.partitions.max(axis=1) + 1):.1f}",
                )
                for pool in self._pools
            ]
            header = ("Arm", "P(all centres agree)", "Expected clusters")
            tables.append(Table("Clusters of centres", header, tuple(rows)))
        return tuple(tables)
