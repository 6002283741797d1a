"""An evaluation's analyses as tables, and as one document."""

import platform
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from importlib.metadata import version

import numpy as np
import pandas as pd

from cearegress._version import __version__
from cearegress.evaluation import cheers, exhibits, methods, naming
from cearegress.evaluation.plan import Source
from cearegress.evaluation.problems import in_a_plan
from cearegress.evaluation.running import Analysis, gist
from cearegress.evaluation.tables import break_even, descriptive_tables, raw_means
from cearegress.report.documents.content import TITLE, Document, Item, Listing, Subheading
from cearegress.report.documents.extras import APPENDIX
from cearegress.report.text_table import Table, plain
from cearegress.report.wording import capital, joined
from cearegress.results.pooled import PooledResults, unwrapped
from cearegress.results.presenting import DETAILS, NOTES, Presentation
from cearegress.results.side_by_side import Comparison

_LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "patsy")
_SHEETS = {"break_even": "Break-even price", "intracluster": "Intracluster correlation"}


def _presented(analysis: Analysis) -> Presentation:
    plan, results = analysis.plan, analysis.results
    inner = results if isinstance(results, PooledResults) else unwrapped(results)
    wtp, wording = np.array(plan.wtp), naming.wording_of(analysis.study)
    return Presentation(inner, wtp, analysis.method, plan["analysis.alpha"], wording)


class Paper:
    """The base case and its scenarios, by name.

    A scenario that has another comparator, unit, threshold or level stands ``apart``: it cannot
    share a table or a figure with the base case.
    """

    def __init__(self, analyses: list[Analysis]) -> None:
        self.analyses = {own.plan.name: own for own in analyses}
        self.shown = {name: _presented(own) for name, own in self.analyses.items()}
        self.base, self.main = analyses[0], self.shown[analyses[0].plan.name]
        frames = {
            name: (
                own.study.arms[0],
                naming.units_of(own.study),
                own.plan.wtp,
                own.plan["analysis.alpha"],
            )
            for name, own in self.analyses.items()
        }
        self.apart = [name for name, own in frames.items() if own != frames[self.base.plan.name]]
        self.alike = [name for name in frames if name not in self.apart]

    def _comparison(self, names: list[str]) -> Comparison:
        results = {name: self.shown[name].results for name in names}
        chosen, first = {name: self.shown[name].method for name in names}, self.shown[names[0]]
        return Comparison(results, chosen, first.alpha, first.wording)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        base, tables = self.base, dict(descriptive_tables(self.base))
        tables["results"] = self.main.with_raw(self.main.frame(), raw_means(base, tables))
        if len(base.study.arms) > 2:
            tables["frontier"] = base.results.frontier()
        tables["break_even"] = break_even(base)
        if len(self.analyses) > 1:
            own = (self._comparison([name]).frame(x.wtp.tolist()) for name, x in self.shown.items())
            tables["scenarios"] = pd.concat(own)
        for name, analysis in self.analyses.items():
            suffix = "" if analysis is base else f": {name}"
            if analysis.subgroups is not None:
                tables[f"subgroups{suffix}"] = analysis.subgroups.table
            if analysis.tipping is not None:
                tables[f"tipping_point{suffix}"] = analysis.tipping
        return tables

    @cached_property
    def _compared(self) -> tuple[Comparison, pd.DataFrame]:
        table = self.tables["scenarios"]
        return self._comparison(self.alike), table[table.index.isin(self.alike, level=0)]

    def statement(self) -> list[Item]:
        """The result in a few sentences."""
        items = self.main.statement()
        if len(self.alike) > 1:
            items.append(self._compared[0].range_sentence(self.main, self._compared[1]))
        if self.apart:
            names = joined([f'"{name}"' for name in self.apart])
            items.append(f"With another comparator, unit, threshold or level, {names} stood apart.")
        return items

    def as_text(self) -> str:
        """The statement, the main table and those of the scenarios, for a terminal."""
        tables = self.main.tables(self.tables["results"])
        if len(self.alike) > 1:
            tables += self._compared[0].tables(self.main, self._compared[1])
        for name, shown in ((name, self.shown[name]) for name in self.apart):
            tables += [replace(own, title=name) for own in shown.tables(shown.main_frame)]
        title = self.base.plan["title"] or TITLE
        paragraphs = (textwrap.fill(plain(str(text)), 100) for text in (title, *self.statement()))
        return "\n\n".join([*paragraphs, *(table.as_text() for table in tables)])

    def _methods(self) -> Iterator[Item]:
        topics = {
            n: methods.sentences_by_topic(own, self.shown[n]) for n, own in self.analyses.items()
        }
        said = topics.pop(self.base.plan.name)
        for place, (topic, sentences) in enumerate(said.items()):
            yield from (Subheading(topic), " ".join(sentences)) if sentences else ()
            if not place and (lacking := methods.unstated(self.base.study)):
                yield f"Not stated in the plan, and left to the authors: {joined(lacking)}."
        if topics:
            yield Subheading("Scenarios")
            yield "The scenarios changed the base case as follows. The appendix has the full plan."
        for name, own in topics.items():
            new = [
                text for topic, texts in own.items() for text in texts if text not in said[topic]
            ]
            new += methods.reversals(self.base.study, self.analyses[name].study, self.main.wording)
            title = self.analyses[name].plan["title"]
            changes = " ".join(new) or "Its settings are in the plan, in the appendix."
            yield f"{name}{f' ({title})' * bool(title)}: {changes}"

    def _results(self) -> Iterator[Item]:
        common = self.base, self.main, self.tables
        yield from (Subheading("Patients"), *exhibits.patients(*common))
        yield from (Subheading("Costs and outcomes"), *exhibits.costs_and_outcomes(*common))
        yield from (Subheading("Cost-effectiveness"), *exhibits.decision(*common))
        if len(self.alike) > 1:
            comparison, frame = self._compared
            yield from (Subheading("Scenarios"), *comparison.exhibits(self.main, frame))
        for place, (name, analysis) in enumerate(self.analyses.items()):
            shown, where, suffix = self.shown[name], f": {name}" * bool(place), f"{place or ''}"
            if name in self.apart:
                yield from (Subheading(f"Scenario{where}"), *shown.statement())
                yield from shown.main_exhibits(shown.main_frame)
            if analysis.subgroups is not None:
                yield from (
                    Subheading(f"Subgroups{where}"),
                    *exhibits.subgroups(analysis, shown, suffix),
                )
            if analysis.tipping is not None:
                yield from (
                    Subheading(f"Tipping point{where}"),
                    *exhibits.tipping(analysis, shown, suffix),
                )

    def _notes(self, warned: Mapping[str, str]) -> list[Item]:
        notes = dict(warned)
        for place, (name, shown) in enumerate(self.shown.items()):
            for note in map(str, shown.notes()):
                notes.setdefault(gist(note), f"{name}: " * bool(place) + in_a_plan(note))
        return [*notes.values()]

    def _details(self, source: Source, checksums: Mapping[str, str]) -> Iterator[Item]:
        yield from (Subheading("The base case"), *self.main.description.imputation)
        yield from self.main.details()
        yield from self.main.results._figures(self.main.wtp[0], self.main.units)
        rows = [
            (name, f"{shown.description.model}: {'; '.join(shown.description.formulas.values())}")
            for name, shown in [*self.shown.items()][1:]
        ]
        if rows:
            yield Table("The scenarios' models", (), tuple(rows), 2)
        software = [f"cearegress {__version__}", f"Python {platform.python_version()}"]
        software += [f"{name} {version(name)}" for name in _LIBRARIES]
        lines = [f"Software: {', '.join(software)}", f"Seed: {self.base.plan['analysis.seed']}"]
        lines += [f"SHA-256 of {name}:\n  {checksum}" for name, checksum in checksums.items()]
        yield from (Subheading("To repeat the evaluation"), Listing("\n".join(lines)))
        yield from (Subheading("The plan"), Listing(source.text.strip()))

    def document(
        self, source: Source, checksums: Mapping[str, str], warned: Mapping[str, str]
    ) -> Document:
        """The whole report."""
        sections = {
            "Summary": self.statement(),
            "Methods": [*self._methods()],
            "Results": [*self._results()],
            f"{APPENDIX}: reporting checklist": cheers.checklist(self.base, self.tables),
            NOTES: self._notes(warned),
            DETAILS: [*self._details(source, checksums)],
        }
        sheets = {}
        for name, table in self.tables.items():
            kind, _, scenario = name.partition(": ")
            number = f" {[*self.analyses].index(scenario) + 1}" if scenario else ""
            sheets[_SHEETS.get(kind, capital(kind.replace("_", " "))) + number] = table
        return Document(
            sections, sheets | self.main.coefficients(), self.base.plan["title"] or TITLE
        )
