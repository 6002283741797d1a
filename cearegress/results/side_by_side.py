"""Several analyses as one table, and as the parts of a paper."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_alpha, listing
from cearegress._arrays import Array
from cearegress.data.subgroups import By
from cearegress.decision.labels import make_index
from cearegress.exceptions import CEAError
from cearegress.report import numbers
from cearegress.report.documents.content import Document, Exhibit, Figure, Item, Subheading
from cearegress.report.plots import comparisons, decisions
from cearegress.report.plots.style import Look
from cearegress.report.scenarios import scenario_tables
from cearegress.report.text_table import Table
from cearegress.report.wording import Wording, joined
from cearegress.results.post_estimation import Wtp
from cearegress.results.presenting import DETAILS, NOTES, Presentation
from cearegress.results.subgrouping import joint_method


class Comparison:
    """Analyses with the same control, each with its interval method. The first is the base case."""

    def __init__(self, analyses: Any, method: Any, alpha: float, wording: Wording) -> None:
        if not (
            isinstance(analyses, Mapping)
            and analyses
            and all(hasattr(own, "_arm_means") for own in analyses.values())
        ):
            raise CEAError("compare takes a dict of fitted results, as in {'Base case': res}.")
        controls = {label: results._arm_means(()).arms[0] for label, results in analyses.items()}
        if len(set(controls.values())) > 1:
            raise CEAError(
                f"The analyses have different controls, {controls}. Give them the same one."
            )
        methods = method if isinstance(method, Mapping) else dict.fromkeys(analyses, method)
        if unknown := methods.keys() - analyses.keys():
            raise CEAError(
                f"method names {listing(unknown)}, but the analyses are {listing(analyses)}."
            )
        self._analyses, self._methods = analyses, methods
        self._alpha, self._wording = check_alpha(alpha), wording
        self._control = next(iter(controls.values()))
        self._treatment = next(iter(analyses.values()))._description.treatment

    def frame(self, wtp: Wtp, by: By = None) -> pd.DataFrame:
        """The table of `compare`."""
        parts = []
        for label, results in self._analyses.items():
            table = results.table(wtp, by, method=self._methods.get(label), alpha=self._alpha)
            each = len(table) // len(results._arm_means(()).arms)
            both = table["n"].to_numpy().reshape(-1, each)
            own = table.iloc[each:].drop(columns=["cost", "effect"])
            parts.append(own.assign(n=(both[1:] + both[0]).ravel()))
        rows = [
            (label, *(key if isinstance(key, tuple) else (key,)))
            for label, part in zip(self._analyses, parts, strict=True)
            for key in part.index
        ]
        return pd.concat(parts).set_axis(make_index(["analysis", *parts[0].index.names], rows))

    def curves(self, grid: Array, thresholds: Array, ax: Any, only: Hashable = None) -> Any:
        """Every analysis's acceptability curves on one pair of axes, or ``only`` one arm's."""
        for label, results in self._analyses.items():
            method = results._test_method(joint_method(self._methods.get(label)))
            means = self._wording.relabelled(results._grouped(None, method), self._treatment)
            units, look = self._wording.units, Look(str(label))
            ax = decisions.ceac(means, grid, thresholds, False, True, units, ax, look, only)
        return ax

    def tornado(self, frame: pd.DataFrame, wtp: float, ax: Any, look: Look) -> Any:
        """The net benefits in a table of one threshold, as departures from the base case."""
        labels, net = [*self._analyses], {}
        limits, control = frame[["inb", "inb_lower", "inb_upper"]], self._name(self._control)
        for arm, own in limits.groupby(level=1, sort=False):
            rows = dict(zip(own.index.get_level_values(0), own.to_numpy(), strict=True))
            name = f"{self._name(arm)} vs {control}, with {numbers.level(self._alpha)} interval"
            net[name] = np.array([rows.get(label, [np.nan] * 3) for label in labels])
        return comparisons.tornado(net, [*map(str, labels)], wtp, self._wording.units, ax, look)

    def _name(self, arm: Hashable) -> str:
        return self._wording.arm(self._treatment, arm)

    def tables(self, base: Presentation, frame: pd.DataFrame) -> list[Table]:
        """The increments and the net benefits in a frame that has a level of thresholds."""
        return scenario_tables(frame, self._treatment, self._control, base.limits, base.wording)

    def exhibits(self, base: Presentation, frame: pd.DataFrame) -> list[Item]:
        """Those tables, and the two figures."""
        tables = self.tables(base, frame)
        first, arms = self.frame(base.wtp[0]), len(base.means.arms) - 1
        best = base.means.arms[int(np.argmax(base.means.values[0] @ [-1, base.wtp[0]]))]
        return [
            Exhibit(
                tables[0],
                "gives the increments in each analysis",
                "ICER, incremental cost-effectiveness ratio.",
            ),
            Exhibit(tables[1], "gives their net benefits"),
            Figure(
                "tornado",
                "Net benefit in each analysis. Bars run from the base case, the longest first",
                lambda ax: self.tornado(first, base.wtp[0], ax, Look()),
                decisions.forest_height(len(self._analyses), arms),
                lead="ranks the analyses by how far they move net benefit",
            ),
            Figure(
                "scenarios",
                "Cost-effectiveness acceptability curves of each analysis"
                + f", for {best}" * (arms > 1),
                lambda ax: self.curves(
                    base.curve_range(), base.wtp, ax, best if arms > 1 else None
                ),
                3.6 + 0.15 * len(self._analyses),
                lead="overlays their acceptability curves",
            ),
        ]

    def range_sentence(self, base: Presentation, frame: pd.DataFrame) -> str:
        """How far the analyses move net benefit at the first threshold, and any that reverse it."""
        sentences, wording = [], base.wording
        net = frame.iloc[:: len(base.wtp)].droplevel(-1)["inb"]
        for arm, own in net.groupby(level=1, sort=False):
            subject = f" of {self._name(arm)}" * (len(base.means.arms) > 2)
            changed = [str(label) for (label, _), x in own.items() if (x > 0) != (own.iloc[0] > 0)]
            names = [f'"{label}"' for label in changed]
            verdict = f"changed sign under {joined(names)}" if changed else "kept its sign"
            sentences.append(
                f"Across the {len(own)} analyses, the net benefit{subject} at "
                f"{wording.units.threshold(base.wtp[0])} ranged from {wording.amount(own.min())} "
                f"to {wording.amount(own.max())}, and {verdict}."
            )
        return " ".join(sentences)

    def document(self, wtp: Array, by: By) -> Document:
        """The report of the comparison alone."""
        shown = {
            label: Presentation(own, wtp, self._methods.get(label), self._alpha, self._wording)
            for label, own in self._analyses.items()
        }
        base, frame = next(iter(shown.values())), self.frame(wtp, by)
        content: dict[str, list[Item]] = {
            "Summary": [*base.statement(), self.range_sentence(base, self.frame(wtp))],
            "Methods": [],
            "Results": self.exhibits(base, frame),
            NOTES: [f"{label}: {note}" for label, own in shown.items() for note in own.notes()],
            DETAILS: [],
        }
        said: set[Item] = set()
        for label, own in shown.items():
            paragraphs = [text for text in own.all_methods() if text not in said]
            said.update(paragraphs)
            content["Methods"] += [Subheading(str(label)), *(paragraphs or ["As above."])]
            content[DETAILS] += [Subheading(str(label)), *own.details()[:2]]
        return Document(content, {"Comparison": frame}, "Comparison of cost-effectiveness analyses")
