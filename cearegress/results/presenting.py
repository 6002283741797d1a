"""One analysis as the parts of a paper, and the writing of any paper to a file."""

import re
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_choice, check_path
from cearegress._arrays import Array
from cearegress._version import __version__
from cearegress.decision.arm_means import ArmMeans
from cearegress.exceptions import CEAWarning, warn
from cearegress.report import methods, numbers, sections, standard_results
from cearegress.report.documents import writer_for
from cearegress.report.documents.content import PAPERS, Document, Exhibit, Figure, Item
from cearegress.report.documents.extras import APPENDIX, with_extras
from cearegress.report.files import write_atomically
from cearegress.report.plots import decisions
from cearegress.report.plots.style import Look
from cearegress.report.statement import statement
from cearegress.report.text_table import Table
from cearegress.report.wording import Wording, set_in_words, span, with_span
from cearegress.results.plotting import wtp_grid
from cearegress.results.post_estimation import linear_twin
from cearegress.results.subgrouping import joint_method

NOTES, DETAILS = f"{APPENDIX}: notes and warnings", f"{APPENDIX}: technical details"
# How warnings point to patients, whom a report must not identify.
_LABEL = r"""(?:'[^']*'|"[^"]*"|\([^()]*\)|-?\d+(?:\.\d+)?)"""
_PATIENTS = re.compile(
    rf" (?:of patient|in row) {_LABEL}"
    rf"|(?<= patients) \({_LABEL}(?:, {_LABEL})*(?: and [\d,]+ more)?\)"
)


def write_report(
    path: Any,
    build: Callable[[], Document],
    title: str | None,
    paper: str,
    extra: Any,
    said: Collection[str] = (),
) -> Path:
    """Make a document, put every warning that this gives in its notes, and write its files.

    Warnings that were ``said`` before, even under an analysis's name, are not given again.
    """
    target, paper = check_path(path), check_choice("paper", paper, PAPERS)
    write = writer_for(target)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CEAWarning)
        document = build()
        caught[:] = [x for x in caught if not any(s.endswith(str(x.message)) for s in said)]
        raised = [str(item.message) for item in caught if issubclass(item.category, CEAWarning)]
        notes, content = [*dict.fromkeys([*document.sections[NOTES], *raised])], document.sections
        content[NOTES] = [_PATIENTS.sub("", str(note)) for note in notes]
        if notes:
            count = "one note" if len(notes) == 1 else f"{len(notes)} notes"
            content["Summary"].append(
                f"The appendix has {count} on this analysis, to be read with it."
            )
        else:
            del content[NOTES]
        document = replace(document, title=str(title or document.title), paper=paper)
        files = write(with_extras(document, extra), target)
    for message, category in {str(item.message): item.category for item in caught}.items():
        warn(message, category)
    for name, data in files.items():
        write_atomically(name, data)
    return target


class Presentation:
    """The statement, methods, tables and figures of any results, in the user's words."""

    def __init__(
        self, results: Any, wtp: Array, method: str | None, alpha: float, wording: Wording
    ) -> None:
        self.results, self.method = results._for_method(method, True, None, None, None, None)
        self.wtp, self.alpha, self.description = wtp, alpha, self.results._description
        self.methods = linear_twin(self.method), self.method
        labelled = replace(
            wording, labels={**dict(self.description.variable_labels), **wording.labels}
        )
        self.wording = labelled.steadied(self.results._grouped(None, self.method))
        self.units, self.means = wording.units, self.named(None, self.method)
        self.limits = f"{numbers.level(alpha)} {'CrI' if self.means.posterior else 'CI'}"

    def named(self, by: Any, method: str | None) -> ArmMeans:
        """The arm means, labelled for the reader."""
        means = self.results._grouped(by, method or "wald")
        return self.wording.relabelled(means, self.description.treatment)

    def frame(self, by: Any = None, wtp: Any = None) -> pd.DataFrame:
        """The standard table, by default with a level of thresholds."""
        wtp = self.wtp if wtp is None else wtp
        return self.results.table(wtp, by, method=self.method, alpha=self.alpha)

    @cached_property
    def main_frame(self) -> pd.DataFrame:
        """The standard table, with the raw means where they are valid and differ."""
        raw = self.description.unadjusted
        return self.with_raw(self.frame(), None if raw is None else raw.values[0])

    def with_raw(self, frame: pd.DataFrame, raw: Array | None) -> pd.DataFrame:
        """A standard table with each arm's raw cost and effect, unless those are its means."""
        if raw is None or np.allclose(raw, self.means.values[0], rtol=1e-9, atol=0):
            return frame
        cost, effect = raw.repeat(len(self.wtp), axis=0).T
        return frame.assign(raw_cost=cost, raw_effect=effect)

    def statement(self) -> list[Item]:
        if len(self.means.arms) > 1:
            text = statement(self.means, self.main_frame, self.wtp, self.alpha, self.wording)
            if estimand := self.description.estimand:
                text[0] = f"These results are for {estimand}. {text[0]}"
            return [*text, *[sections.ITT_NOTE] * bool(self.means.first_stage)]
        own = self.results.means(method=self.methods[0], alpha=self.alpha).iloc[0]
        ratio = self.results.rce(self.method, alpha=self.alpha).iloc[0]
        cost, effect = (own[[key, f"{key}_lower", f"{key}_upper"]] for key in ("cost", "effect"))
        return [
            f"The mean cost per patient was {self.wording.amount(cost.iloc[0])} "
            f"({standard_results.interval_word(self.means, self.alpha)} interval "
            f"{span(self.wording.amount, *cost.iloc[1:])}), and the mean of {self.units.gained} "
            f"{with_span(self.wording.effect, *effect)}. Their ratio was "
            f"{self.units.amount(numbers.significant(ratio['estimate'], 3))} {self.units.per} "
            f"({set_in_words(ratio['confidence_set'])})."
        ]

    def analysis_methods(self) -> list[Item]:
        """The paragraphs on the model and on uncertainty."""
        return [
            methods.model_paragraph(self.description, self.means, self.wording),
            methods.uncertainty_paragraph(self.description, self.means, self.methods, self.alpha),
        ]

    def all_methods(self) -> list[Item]:
        """Those, after the paragraph on the patients and their values."""
        patients = methods.patients_paragraph(self.description, self.means, self.wording)
        return [*filter(None, [patients, *self.analysis_methods()])]

    def tables(self, frame: pd.DataFrame, by: Any = None) -> list[Table]:
        """A standard table as journals print it, once for each subgroup."""
        means = self.named(by, self.method)
        return [
            standard_results.formatted(means, frame, group, self.wtp, self.alpha, self.wording)
            for group in range(len(means.groups))
        ]

    def main_exhibits(self, frame: pd.DataFrame) -> list[Item]:
        """The main table and, for more than two arms, the fully incremental one."""
        note = "ICER, incremental cost-effectiveness ratio."
        note += f" Increments are against {self.means.arms[0]}."
        if "raw_cost" in frame:
            note += " They are differences between the adjusted means; raw means are unadjusted."
        elif self.means.counts is not None:
            note += f" Means are {'adjusted' if self.description.covariates else 'unadjusted'}."
        sets = frame["icer_set"].dropna()
        if any(not found.is_bounded for found in sets):
            note += (
                " Where the difference in effect is uncertain, the values of the ICER that the "
                "data allow have no finite limits, and net benefit is the better guide."
            )
        elif any(found.lower < 0 for found in sets):
            note += " A negative limit stands for an arm that is dominant, or dominated."
        lead = "gives the main results"
        items: list[Item] = [Exhibit(self.tables(frame)[0], lead, note)]
        if self.means.first_stage:
            table = sections.intention_to_treat(self.means, self.wtp, self.alpha, span)
            items.append(Exhibit(table, "gives the results by intention to treat"))
        if len(self.means.arms) > 2:
            lead = "compares each arm that is not dominated with the next cheaper one"
            items.append(Exhibit(standard_results.frontier(self.means, self.wording), lead))
        return items

    def curve_range(self) -> Array:
        """From zero to twice the first threshold, or further if another lies beyond that."""
        return wtp_grid([0, max(2 * self.wtp[0], 1.25 * self.wtp.max())] if self.wtp.any() else 0)

    def decision_figures(self) -> list[Figure]:
        """The plane and the acceptability curve. Each is drawn later, on the writer's axes."""
        common: dict[str, Any] = {"units": self.units, "look": Look()}
        plane = partial(
            decisions.plane, self.named(None, None), self.wtp, self.alpha, True, **common
        )
        means, two = self.named(None, joint_method(self.method)), len(self.means.arms) == 2
        curve = partial(decisions.ceac, means, self.curve_range(), self.wtp, not two, two, **common)
        figures = [
            Figure(
                "plane",
                "Cost-effectiveness plane, with the share of the uncertainty in each quadrant",
                lambda ax: plane(ax=ax),
                4.6,
                lead="shows the joint uncertainty of the increments",
            ),
            Figure(
                "ceac",
                f"Cost-effectiveness acceptability curve{'s' * (not two)}",
                lambda ax: curve(ax=ax),
                3.6,
                lead="gives the probability of being cost-effective at each threshold",
            ),
        ]
        if not two:
            line = partial(decisions.frontier, self.means, **common)
            lead = "joins the arms that are not dominated"
            figures.append(
                Figure("frontier", "Cost-effectiveness frontier", lambda ax: line(ax=ax), lead=lead)
            )
        return figures

    def notes(self, said: Iterable[str] = ()) -> list[Item]:
        """The fit's notes and warnings, apart from those that the methods have given."""
        own = self.description
        told = {"", *own.imputation, *own.steps, *said}
        return [note for note in (*own.notes, self.means.unknown_note) if note not in told]

    def details(self) -> list[Item]:
        """The model in the library's own terms, for whoever repeats the analysis."""
        own = self.description
        items: list[Any] = [f"The model was: {own.model}, in cearegress {__version__}."]
        if bootstrap := own.facts.get("Bootstrap"):
            items[0] += f" The bootstrap had {bootstrap}."
        rows = [(f"{side.capitalize()} formula", text) for side, text in own.formulas.items()]
        rows += [("Further formula", step) for step in own.steps if methods.is_technical(step)]
        rows += [fact for fact in own.facts.items() if fact[0] != "Bootstrap"]
        items += [Table("The model's settings", (), tuple(rows), 2)] if rows else []
        if self.means.counts is not None:
            items.append(sections.patients(own, self.means))
        if own.coefficients is not None:
            items += sections.equations(own.coefficients, self.means, self.alpha, span)
        items += own.tables
        return [items[0], *map(sections.as_posterior, items[1:])] if self.means.posterior else items

    def coefficients(self) -> dict[str, pd.DataFrame]:
        """The sheet of parameters, if there are any."""
        if (own := self.description.coefficients) is None:
            return {}
        columns = {"estimate": own.values, "se": own.covariance.diagonal() ** 0.5}
        return {"Coefficients": pd.DataFrame(columns, index=pd.Index(own.names, name="parameter"))}

    def document(self, by: tuple[Hashable, ...], wtp: Any) -> Document:
        """The report of this analysis alone. Several ``wtp`` add a level to its sheets."""
        results, alpha, compared = self.results, self.alpha, len(self.means.arms) > 1
        content = {"Summary": self.statement(), "Methods": self.all_methods()}
        sheets = {}
        if compared:
            grid, test = self.curve_range()[::4], joint_method(self.method)
            sheets["Results"] = self.frame(wtp=wtp)
            sheets |= {"CEAC": results.ceac(grid, method=test), "EVPI": results.evpi(grid)}
            figures = [*self.decision_figures(), *self._curves()]
            content["Results"] = [*self.main_exhibits(self.main_frame), "", *figures]
        else:
            sheets["Ratio"] = results.rce(self.method, by, alpha=alpha)
            content["Results"] = [self._one_group(by)]
        if compared and by:
            sheets["Subgroups"] = self.frame(by, wtp)
            content["Subgroups"] = self._subgroups(by, sheets)
        if self.means.counts is not None:
            sheets["Means"] = results.means(method=self.methods[0], alpha=alpha)
        content[NOTES] = self.notes()
        content[DETAILS] = [*self.details(), *results._figures(self.wtp[0], self.units)]
        return Document(content, sheets | self.coefficients())

    def _one_group(self, by: tuple[Hashable, ...]) -> Table:
        means = self.results.means(by, method=self.methods[0], alpha=self.alpha).itertuples()
        ratios = self.results.rce(self.method, by, alpha=self.alpha).itertuples()
        rows = [
            (
                ", ".join(group) or "All patients",
                f"{own.n:,}",
                with_span(self.wording.money, own.cost, own.cost_lower, own.cost_upper),
                with_span(self.wording.effect, own.effect, own.effect_lower, own.effect_upper),
                f"{numbers.significant(ratio.estimate, 3)} ({set_in_words(ratio.confidence_set)})",
            )
            for group, own, ratio in zip(self.named(by, None).groups, means, ratios, strict=True)
        ]
        names = (self.units.in_money("Cost"), self.units.heading, "Ratio")
        header = ("Group", "Patients", *(f"{name} ({self.limits})" for name in names))
        return Table("Mean cost and effect per patient", header, tuple(rows))

    def _curves(self) -> list[Figure]:
        grid, common = self.curve_range(), (self.units,)
        net = partial(decisions.inb, self.means, grid, self.methods[0], self.alpha, *common)
        value = partial(decisions.evpi, self.named(None, None), grid, *common)
        return [
            Figure(
                "inb",
                "Incremental net benefit at each threshold",
                lambda ax: net(ax, Look()),
                3.6,
                lead="shows net benefit, which is zero at the ICER",
            ),
            Figure(
                "evpi",
                "Expected value of perfect information",
                lambda ax: value(ax, Look()),
                3.2,
                lead="shows the most that further research could be worth",
            ),
        ]

    def _subgroups(self, by: tuple[Hashable, ...], sheets: dict[str, pd.DataFrame]) -> list[Item]:
        tables, items = self.tables(self.frame(by), by), []
        if len(tables) > 1 and not self.results._fixed_effect_problem(by):
            tests = [
                self.results.subgroup_test(
                    by, wtp, method=joint_method(self.method), alpha=self.alpha
                )
                for wtp in self.wtp.tolist()
            ]
            items = [
                f"At {self.units.threshold(test.wtp)}, the test that net benefit is the same "
                f"across {self.wording.names(by)} gave: {test._outcome()}."
                for test in tests
            ]
            sheets["Subgroup test"] = pd.concat(
                t.table.assign(wtp=t.wtp, statistic=t.statistic, test_df=t.df, test_pvalue=t.pvalue)
                for t in tests
            )
        groupings = [self.named(names, self.method) for names in (by, None)]
        forest = partial(
            decisions.subgroups, groupings, self.wtp[0], self.methods[0], self.alpha, self.units
        )
        height = decisions.forest_height(1 + len(tables), len(self.means.arms) - 1)
        lead = "sets each subgroup beside all patients, and the tables below it give the numbers"
        figure = Figure(
            "subgroups", "Net benefit by subgroup", lambda ax: forest(ax, Look()), height, lead=lead
        )
        return [" ".join(items), figure, *tables]
