"""What each command does. Each returns the text to print."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import check_path
from cearegress.cli.names import match_names
from cearegress.datasets import simulate_trial
from cearegress.exceptions import CEAError, CEAWarning, warn
from cearegress.inference.intervals import BOOTSTRAP_METHODS
from cearegress.io import read_trial
from cearegress.io.lookup import get_column
from cearegress.io.values import MISSING
from cearegress.models.base import FrequentistModel
from cearegress.models.registry import BUILT_IN
from cearegress.models.sur import SURRatioModel
from cearegress.prepare.resources import arm_named
from cearegress.report.documents import writer_for
from cearegress.report.wording import Wording
from cearegress.results.pooled import unwrapped
from cearegress.results.presenting import Presentation
from cearegress.results.subgrouping import joint_method

_DEMO_WTP = 25_000
_DEMO_SEED = 1
_IMPLIED = {
    "propensity": "doubly-robust",
    "assigned": "complier",
    "time": "censored",
    "centre": "multicentre",
}
_READING_OPTIONS = (
    *("decimal", "separator", "encoding", "sheet", "header"),
    *("columns", "text", "codes", "skip"),
)
_MODEL_OPTIONS = (
    *dict.fromkeys(k for family in BUILT_IN.values() for k in family.keywords),
    "weights",
)


def demo(arguments: Namespace) -> str:
    """An adjusted analysis of the example trial."""
    trial = simulate_trial(rng=_DEMO_SEED)
    formulas = {"cost": "cost ~ arm * sex + age", "effect": "qaly ~ arm * sex + baseline_utility"}
    model = SURRatioModel.from_formula(formulas, trial, treatment="arm", control="usual care")
    results = model.fit().bootstrap(rng=_DEMO_SEED)
    parts = [
        f"A simulated trial of {len(trial)} patients, whose true ICER is "
        f"{trial.attrs['truth']['icer']:,.0f} per QALY.",
        results.summary(wtp=_DEMO_WTP),
        results.subgroup_test("sex", wtp=_DEMO_WTP),
        "Probability of being cost-effective, by willingness to pay:",
        results.ceac(range(10_000, 50_001, 10_000)).round(3),
    ]
    if arguments.report:
        results.report(arguments.report, _DEMO_WTP, by="sex", currency="£", effect_unit="QALYs")
        parts.append(f"Wrote {arguments.report}.")
    return "\n\n".join(map(str, parts))


def fit(arguments: Namespace) -> str:
    """Read a file, fit a model, and describe or record the results."""
    formula, alpha = _formula(arguments), arguments.alpha
    wtps = list(dict.fromkeys(arguments.wtp or []))
    if not wtps and (arguments.report or (arguments.by and not arguments.json)):
        raise CEAError("--report and --by need --wtp, the willingness to pay. There is no default.")
    if (arguments.currency or arguments.effect_unit) and not arguments.report:
        raise CEAError("--currency and --effect-unit label a report. Add --report PATH.")
    reports = _report_paths(arguments, wtps) if arguments.report else {}
    reading = {name: getattr(arguments, name) for name in _READING_OPTIONS}
    data = read_trial(arguments.file, missing=[*MISSING, *(arguments.missing or [])], **reading)
    data, arguments = match_names(data, formula, arguments)
    results, method, by = _fitted(arguments, formula, data), arguments.interval, arguments.by
    if arguments.bootstrap is not None:
        results = results.bootstrap(arguments.bootstrap, rng=arguments.seed, n_jobs=arguments.jobs)
        method = method or "percentile"
    elif method in BOOTSTRAP_METHODS:
        results = results.bootstrap(rng=arguments.seed, n_jobs=arguments.jobs)
    # The summary also checks the options, so it is made even when the record replaces it.
    parts = [results.summary(wtps or None, method=method, alpha=alpha)]
    if arguments.json:
        parts = [results.to_json(by)]
        if len(wtps) > 1 and not reports:
            warn(
                "The JSON record is the same for every --wtp. Net benefit at any value follows "
                "from it, with cearegress.from_json(record).inb(wtp).",
                CEAWarning,
            )
    elif by:
        for wtp in wtps:
            test = results.subgroup_test(
                by, wtp, method=joint_method(method), alpha=alpha
            )._heading()
            wording = Wording(bracketed=True)
            shown = Presentation(unwrapped(results), np.array([wtp]), method, alpha, wording)
            tables = shown.tables(shown.frame(by), by)
            parts += [*(table.as_text() for table in tables), test]
    for wtp, path in reports.items():
        units = {"currency": arguments.currency, "effect_unit": arguments.effect_unit}
        results.report(path, wtp, by, method=method, alpha=alpha, **units)
    if len(reports) > 1:
        written = ", ".join(f"{path} for {wtp:,.15g}" for wtp, path in reports.items())
        warn(f"A report takes one willingness to pay, so each has its own: {written}.", CEAWarning)
    return "\n\n".join(map(str, parts))


def _report_paths(arguments: Namespace, wtps: list[float]) -> dict[float, Path]:
    """The given path for the first willingness to pay, and one beside it for each other."""
    path = check_path(arguments.report)
    writer_for(path)
    paths = {wtp: path.with_stem(f"{path.stem}-wtp{wtp:.15g}") for wtp in wtps} | {wtps[0]: path}
    if check_path(arguments.file).resolve() in (item.resolve() for item in paths.values()):
        raise CEAError("The report would replace the data file. Give it another name.")
    return paths


def _formula(arguments: Namespace) -> Any:
    separate = {"cost": arguments.cost_formula, "effect": arguments.effect_formula}
    if arguments.formula and not any(separate.values()):
        return arguments.formula
    if all(separate.values()) and not arguments.formula:
        return separate
    raise CEAError("Give either --formula, or both --cost-formula and --effect-formula.")


def _control(data: pd.DataFrame, treatment: str | None, text: str | None) -> Any:
    """The label that the text names. Arms in a file may be numbers, Booleans or labelled codes."""
    if treatment is None or text is None:
        return text
    found = arm_named(text, get_column(data, treatment))
    return text if found is None else found


def _fitted(arguments: Namespace, formula: Any, data: pd.DataFrame) -> Any:
    implied = (name for flag, name in _IMPLIED.items() if getattr(arguments, flag))
    name = arguments.model or next(implied, "sur")
    family = BUILT_IN[name]
    options = {
        key: value for key in _MODEL_OPTIONS if (value := getattr(arguments, key)) is not None
    }
    frequentist = issubclass(family.model, FrequentistModel)
    taken = {*family.keywords, *(("weights", "cluster") if frequentist else ())}
    unused = [key for key in (*options, *["cluster"] * bool(arguments.cluster)) if key not in taken]
    if unused:
        raise CEAError(
            f"--{unused[0].replace('_', '-')} does not apply to --model {name}. Change one of them."
        )
    settings: dict[str, Any] = {} if frequentist else {"rng": arguments.seed}
    if arguments.cluster:
        settings = {"cov_type": "cluster", "cov_kwds": {"groups": arguments.cluster}}
    control = _control(data, arguments.treatment, arguments.control)
    if "treated" in options:
        options["treated"] = _control(data, arguments.treatment, options["treated"])
    return family.model.from_formula(
        formula, data, treatment=arguments.treatment, control=control, **options
    ).fit(**settings)
