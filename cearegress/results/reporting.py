"""Tables and reports of every results object."""

import os
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import (
    check_alpha,
    check_number,
    check_wtp,
    listing,
    strict_keywords,
)
from cearegress.data.subgroups import By, by_columns
from cearegress.decision.instrumented import by_assignment
from cearegress.exceptions import CEAError, CEAWarning
from cearegress.report.description import Description
from cearegress.report.documents.content import Document, Figure
from cearegress.report.plots.style import Units
from cearegress.report.standard_results import standard_table
from cearegress.report.wording import Wording, check_labels
from cearegress.results.coverage_check import Asked
from cearegress.results.further_research import FurtherResearch
from cearegress.results.post_estimation import Wtp, linear_twin
from cearegress.results.presenting import Presentation, write_report
from cearegress.results.subgrouping import Subgrouping


class Reporting(Subgrouping, FurtherResearch):
    """The standard table, and the whole analysis as a file."""

    def _repr_html_(self) -> str:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CEAWarning)
            return self.summary().as_html()

    @strict_keywords
    def table(
        self, wtp: Wtp, by: By = None, *, method: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The standard results table.

        It gathers the arm means, increments, ICER, net benefit and probability of being best that a
        trial's economic evaluation reports. The numbers are unrounded; `report` formats them.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        by : str or list of str, optional
            Columns that define subgroups.
        method : str, optional
            The interval method; `conf_int` describes them all. By default "fieller" for the ICER
            and "wald" for the rest, or "credible" for posterior results. With a method for ratios
            only, increments and net benefit use "wald" ("bootstrap-t" beside "bootstrap-fieller").
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            For every arm: ``n``, mean ``cost`` and ``effect``, and the ``probability`` of being
            best. For all but the control: ``delta_cost``, ``delta_effect`` and ``inb``, each with
            ``_lower`` and ``_upper``; and the ``icer``, its ``quadrant`` and ``icer_set``. The
            ICER is missing where the quadrant is "dominant" or "dominated".

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> table = res.table(wtp=20_000)
        >>> table[["n", "cost", "delta_cost", "icer", "inb"]].round()
                       n    cost  delta_cost     icer    inb
        arm
        usual care   300  3142.0         NaN      NaN    NaN
        new therapy  300  3929.0       787.0  11749.0  553.0
        """
        source, method = self._for_method(method, True, None, None, None, None)
        values, methods = check_wtp(wtp), (linear_twin(method), method)
        means = source._judged(by, method, Asked(apart=True, ratio=True, wtp=values))
        return standard_table(means, values, methods, check_alpha(alpha), bool(np.iterable(wtp)))

    @strict_keywords
    def break_even_price(
        self,
        wtp: Wtp,
        price: float | Mapping[Hashable, float] = 0.0,
        by: By = None,
        *,
        method: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The price per patient at which each arm's net benefit would be zero.

        Each unit added to a price takes one from net benefit, so this is the present price plus
        the incremental net benefit. If it is negative, the arm is not worth its cost even if free.

        Parameters
        ----------
        wtp : float or sequence of float
            Willingness to pay for one unit of effect.
        price : float or dict, default 0
            The price that the arm's costs hold already, or each arm's.
        by : str or list of str, optional
            Columns that define subgroups.
        method : str, default "wald"
            How the limits are found; see `conf_int`.
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The present ``price``, and the break-even ``estimate`` with ``lower`` and ``upper``.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm + baseline_utility", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> res.break_even_price(20_000, price=500).round()
                     price  estimate  lower   upper
        arm
        new therapy  500.0    1053.0  405.0  1700.0
        """
        table = self.inb(wtp, method, by=by, alpha=alpha)[["estimate", "lower", "upper"]]
        arms = table.index.get_level_values(0)
        if isinstance(price, Mapping) and (lacking := [a for a in arms.unique() if a not in price]):
            raise CEAError(f"price has no value for arm {listing(lacking)}.")
        prices = [
            check_number("price", price[a] if isinstance(price, Mapping) else price) for a in arms
        ]
        return table.add(prices, axis=0).assign(price=prices)[["price", *table]]

    @strict_keywords
    def intention_to_treat(self, by: By = None) -> Any:
        """For `ComplierCEModel`, the effects of being assigned, whatever patients then received.

        Parameters
        ----------
        by : str or list of str, optional
            Columns that define subgroups, for which the result is then asked with the same ``by``.

        Returns
        -------
        Estimates
            The increments, with the same covariates and kind of covariance, and every table and
            plot that follows from them. For small-sample or bootstrap intervals, fit
            `SURRatioModel` to the assigned arms.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_noncompliance(rng=1)
        >>> res = cea.ComplierCEModel.from_formula(
        ...     "cost + qaly ~ received + x", trial, treatment="received", assigned="assigned"
        ... ).fit()
        >>> res.intention_to_treat().inb(20_000)[["estimate", "lower", "upper"]].round()
             estimate  lower  upper
        arm
        1      -114.0 -761.0  533.0
        """
        from cearegress.results.published import Estimates  # which derives from this class

        groupings = dict.fromkeys([(), by_columns(by)])
        described = Description(
            "Intention to treat", treatment="assigned", estimand="all patients, as assigned"
        )
        return Estimates(described, [by_assignment(self._arm_means(x)) for x in groupings])

    def _figures(self, wtp: float, units: Units) -> list[Figure]:
        """Extra figures for a report, such as a model's diagnostics. Subclasses supply them."""
        return []

    @strict_keywords
    def report(
        self,
        path: str | os.PathLike[str],
        wtp: Wtp,
        by: By = None,
        *,
        method: str | None = None,
        alpha: float = 0.05,
        currency: str | None = None,
        effect_unit: str | None = None,
        title: str | None = None,
        labels: Mapping[Hashable, str] | None = None,
        paper: str = "A4",
        extra: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write the analysis as a report, with its methods, figures and every warning.

        Parameters
        ----------
        path : str or path
            Its extension chooses the format: ``.html``, ``.docx``, ``.xlsx``, ``.md`` or ``.tex``.
            The last two put their figures in files beside it. A failure leaves any earlier
            report whole.
        wtp : float or sequence of float
            Willingness to pay for one unit of effect. Curves run from zero to twice the first.
        by : str or list of str, optional
            Columns that define subgroups.
        method : str, optional
            The interval method; `conf_int` describes them all. By default "fieller" for the ICER
            and "wald" for the rest, or "credible" for posterior results. With a method for ratios
            only, increments and net benefit use "wald" ("bootstrap-t" beside "bootstrap-fieller").
        alpha : float, default 0.05
            One minus the confidence level.
        currency : str, optional
            The currency in the labels, such as "£".
        effect_unit : str, optional
            The unit of effect in the labels, such as "QALYs".
        title : str, optional
            The report's title.
        labels : dict, optional
            What to call each column; by default the labels in its file, or else its name.
        paper : {"A4", "Letter"}
            The size of the page.
        extra : dict, optional
            Your own items under each heading, new or existing: text, and pairs of a caption and a
            DataFrame or a matplotlib figure, as in ``{"Discussion": ["Text", ("Events", table)]}``.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> import cearegress as cea
        >>> trial = cea.datasets.simulate_trial(rng=1)
        >>> res = cea.SURRatioModel.from_formula(
        ...     "cost + qaly ~ arm * sex", trial, treatment="arm", control="usual care"
        ... ).fit()
        >>> path = res.report("trial.html", wtp=20_000, by="sex", currency="£", effect_unit="QALYs")
        >>> path.name, path.exists()
        ('trial.html', True)
        """
        values, alpha = check_wtp(wtp), check_alpha(alpha)
        wording = Wording(Units(currency, effect_unit), check_labels(labels))

        def build() -> Document:
            return Presentation(self, values, method, alpha, wording).document(by_columns(by), wtp)

        return write_report(path, build, title, paper, extra)
