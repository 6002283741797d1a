"""Run a plan."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cearegress._arguments import check_path, strict_keywords
from cearegress.evaluation.checking import checked_studies
from cearegress.evaluation.files import Files
from cearegress.evaluation.paper import Paper
from cearegress.evaluation.plan import BASE_CASE, Source, read_source
from cearegress.evaluation.running import Log, Runner
from cearegress.evaluation.template import GUESS
from cearegress.exceptions import CEAError, DesignWarning, warn
from cearegress.parallel.jobs import progress_bar
from cearegress.report.documents.extras import check_extra
from cearegress.results.presenting import write_report
from cearegress.results.subgroup_analysis import SubgroupAnalysis


class Evaluation:
    """Everything that a plan asked for. `evaluate` returns one; printed, it gives the main results.

    Attributes
    ----------
    base : results
        The base case: an ordinary results object, pooled if values were imputed. Its own methods
        keep their defaults, so pass ``method="small-sample"`` to match ``tables``.
    scenarios : dict
        Each scenario's results, by name.
    tables : dict of DataFrame
        The report's tables, unrounded: "results", "break_even", "completeness", "costs" and
        "effect"; and, where the plan gives them a meaning, "baseline", "unit_costs", "utilities",
        "resource_use", "intracluster", "balance", "overlap", "frontier", "scenarios", "subgroups"
        and "tipping_point".
    subgroups : SubgroupAnalysis or None
        The base case's subgroups.
    data : DataFrame
        The base case's patients, one to a row, with their gaps and their totals.
    imputations : list of DataFrame
        Its completed copies, without totals; empty if nothing was imputed.

    Examples
    --------
    >>> import cearegress as cea
    >>> plan = {
    ...     "format": 1,
    ...     "data": {"arm": "arm", "control": "usual care"},
    ...     "effect": {"column": "qaly", "baseline": "baseline_utility", "unit": "QALYs"},
    ...     "costs": {"care": {"column": "cost"}},
    ...     "analysis": {"wtp": 20_000},
    ... }
    >>> ev = cea.evaluate(plan, data=cea.datasets.simulate_trial(rng=1))
    >>> list(ev.tables)
    ['baseline', 'completeness', 'costs', 'effect', 'results', 'break_even']
    """

    def __init__(self, paper: Paper, source: Source, files: Files, log: Log) -> None:
        self._paper, self._source, self._log = paper, source, log
        self._checksums, self._inputs = files.checksums, {*files.paths, source.path}
        base, *others = paper.analyses.values()
        self.base = base.results
        self.scenarios: dict[str, Any] = {own.plan.name: own.results for own in others}
        self.tables = {name: table.copy() for name, table in paper.tables.items()}
        self.subgroups: SubgroupAnalysis | None = base.subgroups
        self.data: pd.DataFrame = base.study.totalled(base.study.data)
        self.imputations = base.completed

    def __repr__(self) -> str:
        return self._paper.as_text()

    @strict_keywords
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        paper: str | None = None,
        extra: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write the evaluation as a paper: summary, methods, results and appendices.

        Parameters
        ----------
        path : str or path
            Its extension chooses the format: ``.docx``, ``.html``, ``.tex``, ``.md`` or ``.xlsx``.
        title : str, optional
            A title in place of the plan's.
        paper : {"A4", "Letter"}, optional
            A size of page in place of the plan's.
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
        >>> plan = {
        ...     "format": 1,
        ...     "data": {"arm": "arm", "control": "usual care"},
        ...     "effect": {"column": "qaly", "unit": "QALYs"},
        ...     "costs": {"care": {"column": "cost"}},
        ...     "analysis": {"wtp": 20_000, "currency": "£"},
        ... }
        >>> ev = cea.evaluate(plan, data=cea.datasets.simulate_trial(rng=1))
        >>> ev.report("paper.docx", extra={"Discussion": "Our own words."}).name
        'paper.docx'
        """
        if check_path(path).resolve() in {own and own.resolve() for own in self._inputs}:
            raise CEAError(
                "The report would replace a file that the plan reads. Give it another name."
            )
        plan = self._paper.base.plan
        added = {heading: [text] for heading, text in plan["report.text"].items()}
        for heading, items in check_extra(extra).items():
            added.setdefault(heading, []).extend(items)
        return write_report(
            path,
            lambda: self._paper.document(self._source, self._checksums, self._log.notes),
            title,
            paper or plan["report.paper"],
            added,
            said=self._log.notes.values(),
        )


@strict_keywords
def evaluate(
    plan: str | os.PathLike[str] | Mapping[str, Any],
    data: Any = None,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Run a whole evaluation, from a raw file to the tables of a paper.

    It reads, reshapes, scores, imputes, costs, discounts and fits, in that order, and then runs
    any bootstrap, subgroups, tipping point and scenarios. The plan is checked in full first. Only
    ``analysis.formula`` is ever evaluated as code; every other key, name and label is text.

    Parameters
    ----------
    plan : str, path or dict
        A TOML file, or a dict of the same keys. Files in a dict are relative to the working folder.
    data : DataFrame, optional
        The patients, in place of ``data.file``. It is not changed.
    n_jobs : int, optional
        The number of joblib workers for imputation and the bootstrap; -1 uses every core. It does
        not change the result.
    progress : bool, optional
        Whether to show a progress bar; by default, on long runs in terminals and notebooks.

    Returns
    -------
    Evaluation

    Raises
    ------
    PlanError
        With every unknown key, absent column and contradiction.

    Examples
    --------
    >>> import cearegress as cea
    >>> plan = {
    ...     "format": 1,
    ...     "data": {"arm": "arm", "control": "usual care"},
    ...     "visits": {"times": [0, 6, 12], "unit": "months"},
    ...     "effect": {"utilities": ["u0", "u6", "u12"]},
    ...     "costs": {"care": {"columns": ["c6", "c12"]}},
    ...     "analysis": {"wtp": 20_000, "covariates": ["age"], "imputations": 5},
    ...     "scenarios": {"Dearer care": {"costs": {"care": {"multiplier": 1.5}}}},
    ... }
    >>> ev = cea.evaluate(plan, data=cea.datasets.simulate_visits(rng=1))
    >>> ev.tables["scenarios"][["n", "inb", "inb_lower", "inb_upper"]].round()
                                       n    inb  inb_lower  inb_upper
    analysis    arm         wtp
    Base case   new therapy 20000.0  400  386.0     -151.0      920.0
    Dearer care new therapy 20000.0  400   38.0     -616.0      687.0
    """
    source, log = read_source(plan), Log()
    files = Files(source.folder, data)
    with log.of(BASE_CASE):
        studies = checked_studies(source, files)
        if source.path and (
            marks := re.findall(rf"(?m)^\s*([\w.]+) *=.*# *{GUESS}\b", source.text)
        ):
            warn(
                f"The plan still marks these keys as guesses: {', '.join(marks)}. Check each one, "
                f"and then delete its {GUESS}.",
                DesignWarning,
            )
    analyses, steps = [], 1 + sum(Runner.steps(study.plan) for study in studies)
    with progress_bar(BASE_CASE, steps, progress, shares=True) as bar:
        runner = Runner(bar, n_jobs, progress)
        for study in studies:
            with log.of(study.plan.name):
                analyses.append(runner.run(study))
        bar.set_description("Tables")
        with log.of(BASE_CASE):
            evaluation = Evaluation(Paper(analyses), source, files, log)
        bar.update(steps - bar.n)
    log.give()
    return evaluation
