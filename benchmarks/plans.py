"""The time of a whole evaluation of each published trial, from the command to the Word file."""

import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path

from measure import print_machine, print_table, published_data

PLANS = Path(__file__).parents[1] / "tests" / "evaluation" / "plans"
TARGET_SECONDS = 30


def rows() -> Iterator[tuple[object, ...]]:
    for plan in sorted(PLANS.glob("*.toml")):
        text = plan.read_text(encoding="utf-8")
        with tempfile.TemporaryDirectory() as folder:
            published_data(plan.stem).to_csv(Path(folder) / f"{plan.stem}.csv", index=False)
            shutil.copy(plan, folder)
            command = [sys.executable, "-m", "cearegress", "run", plan.name, "--report", "r.docx"]
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            seconds = time.perf_counter() - start
        shown = f"{seconds:.0f}" if seconds < TARGET_SECONDS else f"**{seconds:.0f}**"
        yield f"`{plan.stem}`", len(text.splitlines()), len(tomllib.loads(text)["scenarios"]), shown


if __name__ == "__main__":
    print_machine()
    print_table(["Trial", "Lines of plan", "Scenarios", "Seconds"], rows())
