"""Two waits of a trial's analyst, beside the release ae60027, which git must be able to supply."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import print_machine, print_table, seconds

import cearegress as cea

ROOT, RELEASE, REPS, ROUNDS = Path(__file__).parents[1], "ae60027", 1000, 2
UTILITIES, COSTS = ["u0", "u6", "u12"], ["c6", "c12"]
PLAN = {
    "format": 1,
    "data": {"arm": "arm", "control": "usual care"},
    "visits": {"times": [0, 6, 12], "unit": "months"},
    "effect": {"utilities": UTILITIES},
    "costs": {"care": {"columns": COSTS}},
    "analysis": {"wtp": 20_000, "covariates": ["age"], "imputations": 2, "bootstrap": REPS},
}


def analyse(table: pd.DataFrame) -> Any:
    totals = {"cost": table.c6 + table.c12, "qaly": (table.u0 + 2 * table.u6 + table.u12) / 4}
    formulas = {"cost": "cost ~ arm + age", "effect": "qaly ~ arm + age + u0"}
    arms = {"treatment": "arm", "control": "usual care"}
    return cea.SURRatioModel.from_formula(formulas, table.assign(**totals), **arms).fit()


def measured(folder: Path) -> dict[str, Any]:
    """Times and answers of whichever version was imported. The release has no plans."""
    visits, trial = (pd.read_csv(folder / name) for name in ("visits.csv", "trial.csv"))
    found: dict[str, Any] = {}

    def bootstrap() -> None:
        if hasattr(cea, "evaluate"):
            results = cea.evaluate(PLAN, data=visits).base
        else:
            options = {"columns": [*UTILITIES, *COSTS, "age"], "m": 2, "reps": REPS, "rng": 1}
            results = cea.bootstrap_imputed(visits, analyse, treatment="arm", **options)
        found["spread"] = float(results.draws().groupby("arm").cost.std().mean())

    def select() -> None:
        chosen = cea.CopulaCEModel.select(
            "cost + qaly ~ arm + age", trial, treatment="arm", control="usual care"
        )
        found["criteria"] = chosen.table.criterion.tolist()

    with warnings.catch_warnings(action="ignore", category=cea.CEAWarning):
        return {"seconds": seconds(bootstrap, select, repeats=1), **found}


def in_a_process(source: Path, folder: Path) -> dict[str, Any]:
    command, environment = [sys.executable, __file__, str(folder)], {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


if __name__ == "__main__" and sys.argv[1:]:
    print(json.dumps(measured(Path(sys.argv[1]))))
elif __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", RELEASE, "cearegress"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        cea.datasets.simulate_visits(400, rng=1).to_csv(folder / "visits.csv", index=False)
        cea.datasets.simulate_trial(600, rng=1).to_csv(folder / "trial.csv", index=False)
        runs = [[in_a_process(source, folder) for source in (folder, ROOT)] for _ in range(ROUNDS)]
    old, new = runs[0]
    np.testing.assert_allclose(new["criteria"], old["criteria"], rtol=1e-8)
    np.testing.assert_allclose(new["spread"], old["spread"], rtol=0.15)  # Monte Carlo error
    times = np.min([[run["seconds"] for run in pair] for pair in runs], axis=0).T
    jobs = {
        f"{REPS:,} imputed resamples of 400 patients, from a plan": 3,
        "`CopulaCEModel.select`, 600 patients": 2,
    }
    print_table(
        ["Job", "Now", RELEASE, "Ratio", "Target"],
        (
            (job, f"{now:.1f} s", f"{before:.1f} s", f"{before / now:.1f}", target)
            for (job, target), (before, now) in zip(jobs.items(), times, strict=True)
        ),
    )
