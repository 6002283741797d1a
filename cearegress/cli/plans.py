"""The commands that write and run plans. Each returns the text to print."""

import os
from argparse import Namespace
from pathlib import Path

from cearegress._arguments import check_path
from cearegress._optional import require
from cearegress.datasets.raw_trial import PLAN, UNIT_COSTS, simulate_raw_trial
from cearegress.evaluation.evaluating import evaluate
from cearegress.evaluation.template import GUESS, first_plan
from cearegress.exceptions import CEAError
from cearegress.io import read_trial
from cearegress.report.documents import writer_for
from cearegress.report.files import write_atomically

_EXAMPLE_SEED = 1


def run(arguments: Namespace) -> str:
    """Run a plan, and write its reports."""
    reports = [check_path(path) for path in arguments.report or []]
    # A long run must not end in a report that could never have been written.
    for path in reports:
        writer_for(path)
        require("matplotlib")
    evaluation = evaluate(arguments.plan, n_jobs=arguments.jobs)
    return "\n\n".join([repr(evaluation), *(f"Wrote {evaluation.report(p)}." for p in reports)])


def _check_free(path: Path, content: bytes) -> None:
    if path.exists() and path.read_bytes() not in (b"", content):
        raise CEAError(
            f"{path} exists already, and is left as it is. Move it, or choose another place."
        )


def init(arguments: Namespace) -> str:
    """Write a first plan for a file of patients."""
    file, plan = check_path(arguments.file), check_path(arguments.plan)
    try:
        data = read_trial(file)
    except CEAError as error:
        raise CEAError(f"{error} A plan gives such options under [data.read].") from None
    try:
        name = os.path.relpath(file.resolve(), plan.resolve().parent)
    except ValueError:  # on another drive
        name = str(file.resolve())
    text = first_plan(data, Path(name).as_posix(), arguments.wtp or [])
    _check_free(plan, text.encode())
    write_atomically(plan, text.encode())
    return (
        f"{text}\n# Wrote {plan}. Check each {GUESS} and fill in what is NEEDED, then:\n"
        f"#   cearegress run {plan} --report report.docx"
    )


def example(arguments: Namespace) -> str:
    """Write a simulated raw trial with its unit costs and its plan, and run that."""
    folder, trial = check_path(arguments.folder), simulate_raw_trial(rng=_EXAMPLE_SEED)
    files = {
        folder / "trial.csv": trial.to_csv(index=False, lineterminator="\n").encode(),
        folder / "unit_costs.csv": UNIT_COSTS.encode(),
        folder / "plan.toml": PLAN.encode(),
    }
    for path, content in files.items():
        _check_free(path, content)
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        write_atomically(path, content)
    output = run(Namespace(**vars(arguments), plan=folder / "plan.toml"))
    return f"{output}\n\nThe simulated trial, its unit costs and its plan are in {folder}."
