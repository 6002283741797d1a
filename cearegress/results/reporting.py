"""Tables and reports of every results object."""

import os
import warnings
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cearegress._arguments import check_alpha, check_path, check_wtp, strict_keywords
from cearegress.data.subgroups import By, by_columns
from cearegress.exceptions import CEAWarning, warn
from cearegress.report import standard_results
from cearegress.report.documents import writer_for
from cearegress.report.documents.content import Document, Figure
from cearegress.report.files import write_atomically
from cearegress.report.methods import methods_paragraph
from cearegress.report.plots.decisions import forest_height
from cearegress.report.plots.style import Units
from cearegress.report.text_table import Table
from cearegress.results.coverage_check import Asked
from cearegress.results.further_research import FurtherResearch
from cearegress.results.plotting import wtp_grid
from cearegress.results.post_estimation import linear_twin
from cearegress.results.subgrouping import Subgrouping, joint_method

Section = list[str | Table | Figure]


class Reporting(Subgrouping, FurtherResearch):
    """The standard table, and the whole analysis as a file."""

    def _repr_html_(self) -> str:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CEAWarning)
            return self.summary().as_html()

    @strict_keywords
    def table(
        self, wtp: float, by: By = None, *, method: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The standard results table.

        It gathers the arm means, increments, ICER, net benefit and probability of being best that a
        trial's economic evaluation reports. The numbers are unrounded; `report` formats them.

        Parameters
        ----------
        wtp : float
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
        values = check_wtp([wtp])
        means = source._judged(by, method, Asked(apart=True, ratio=True, wtp=values))
        return standard_results.standard_table(
            means, values[0], linear_twin(method), method, check_alpha(alpha)
        )

    def _formatted(
        self, frame: pd.DataFrame, wtp: float, by: By, alpha: float, units: Units
    ) -> list[Table]:
        """The result of `table` as journals print it, once for each subgroup."""
        means = self._named(by)
        return [
            standard_results.formatted(means, frame, group, wtp, alpha, units)
            for group in range(len(means.groups))
        ]

    def _figures(self, wtp: float, units: Units) -> list[Figure]:
        """Extra figures for a report, such as a model's diagnostics. Subclasses supply them."""
        return []

    @strict_keywords
    def report(
        self,
        path: str | os.PathLike[str],
        wtp: float,
        by: By = None,
        *,
        method: str | None = None,
        alpha: float = 0.05,
        currency: str | None = None,
        effect_unit: str | None = None,
    ) -> Path:
        """Write the analysis as a report, with its methods, figures and every warning.

        Parameters
        ----------
        path : str or path
            Its extension chooses the format: ``.html``, ``.docx``, ``.xlsx``, ``.md`` or ``.tex``.
            The last two put their figures in files beside it. A failure leaves any earlier
            report whole.
        wtp : float
            Willingness to pay for one unit of effect. Curves run from zero to twice it.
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
        path, value = check_path(path), float(check_wtp([wtp])[0])
        units = Units(currency, effect_unit)
        write = writer_for(path)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CEAWarning)
            source, method = self._for_method(method, True, None, None, None, None)
            document = source._document(value, by_columns(by), method, check_alpha(alpha), units)
            raised = dict.fromkeys(
                str(w.message) for w in caught if issubclass(w.category, CEAWarning)
            )
            notes = document.sections["Notes and warnings"]
            notes += [message for message in raised if message not in notes]
            files = write(document, path)
        for message, category in {str(w.message): w.category for w in caught}.items():
            warn(message, category)
        for name, content in files.items():
            write_atomically(name, content)
        return path

    def _document(
        self, wtp: float, by: tuple[Hashable, ...], method: str, alpha: float, units: Units
    ) -> Document:
        """A report's sections and spreadsheet tables, before any file format is chosen."""
        linear, overall = linear_twin(method), self._named(None, method)
        summary = self.summary(wtp, method=method, alpha=alpha)
        paragraph = methods_paragraph(self._description, overall, linear, method, alpha)
        sections: dict[str, Section] = {"Methods": [paragraph]}
        sheets, figures = {}, self._figures(wtp, units)
        compared = len(overall.arms) > 1
        if compared:
            sheets["Results"] = self.table(wtp, method=method, alpha=alpha)
            sections["Results"] = [*self._formatted(sheets["Results"], wtp, None, alpha, units)]
            sheets["CEAC"] = self.ceac(wtp_grid(wtp)[::4], method=joint_method(method))
            sheets["EVPI"] = self.evpi(wtp_grid(wtp)[::4])
            figures = [*self._decision_figures(wtp, by, linear, alpha, units), *figures]
        sections["Notes and warnings"] = [*summary.notes]
        if compared and by:
            sheets["Subgroups"] = self.table(wtp, by, method=method, alpha=alpha)
            sections["Subgroups"] = [*self._formatted(sheets["Subgroups"], wtp, by, alpha, units)]
            if len(sections["Subgroups"]) > 1 and not self._fixed_effect_problem(by):
                test = self.subgroup_test(by, wtp, method=joint_method(method), alpha=alpha)
                sections["Subgroups"].append(test._heading().replace("\n", " ") + ".")
                sheets["Subgroup test"] = test.table.assign(
                    statistic=test.statistic, test_df=test.df, test_pvalue=test.pvalue
                )
        if overall.counts is not None:
            sheets["Means"] = self.means(method=linear, alpha=alpha)
        if not compared:
            sheets["Ratio"] = self.rce(method, by, alpha=alpha)
        if (own := self._description.coefficients) is not None:
            columns = {"estimate": own.values, "se": own.covariance.diagonal() ** 0.5}
            sheets["Coefficients"] = pd.DataFrame(
                columns, index=pd.Index(own.names, name="parameter")
            )
        if figures:
            sections["Figures"] = [*figures]
        return Document(sections | {"Details": [*summary._parts[1:]]}, sheets)

    def _decision_figures(
        self, wtp: float, by: tuple[Hashable, ...], method: str, alpha: float, units: Units
    ) -> list[Figure]:
        """The figures that compare arms. Each is drawn later, on axes that the writer makes."""

        def drawn(plot: Any, *arguments: Any, **keywords: Any) -> Any:
            labelled = partial(
                plot, *arguments, currency=units.currency, effect_unit=units.effect, **keywords
            )
            return lambda ax: labelled(ax=ax)

        arms, limits = len(self._arm_means(()).arms), {"method": method, "alpha": alpha}
        figures = [
            Figure(
                "plane", "Cost-effectiveness plane", drawn(self.plot_plane, wtp, alpha=alpha), 5
            ),
            Figure(
                "ceac",
                "Cost-effectiveness acceptability curves",
                drawn(self.plot_ceac, wtp, method=joint_method(method)),
            ),
            Figure("inb", "Incremental net benefit", drawn(self.plot_inb, wtp, **limits)),
            Figure(
                "evpi", "Expected value of perfect information", drawn(self.plot_evpi, wtp), 3.6
            ),
        ]
        if arms > 2:
            figures.append(
                Figure("frontier", "Cost-effectiveness frontier", drawn(self.plot_frontier))
            )
        if by:
            height = forest_height(1 + len(self._arm_means(by).groups), arms - 1)
            figures.append(
                Figure(
                    "subgroups",
                    "Net benefit by subgroup",
                    drawn(self.plot_subgroups, by, wtp, **limits),
                    height,
                )
            )
        return figures
