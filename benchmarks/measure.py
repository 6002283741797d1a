"""Timing, memory and table helpers that the benchmark scripts share."""

import ctypes
import gc
import os
import platform
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

import cearegress as cea


def seconds(*jobs: Callable[[], object], repeats: int) -> list[float]:
    """Each job's best time. The jobs take turns, so that a busy moment hits all alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for position, job in enumerate(jobs):
            gc.collect()
            start = time.perf_counter()
            job()
            best[position] = min(best[position], time.perf_counter() - start)
    return best


def peak_megabytes(job: Callable[[], object]) -> float:
    """The most memory that Python and NumPy hold during the job, beyond what they held before."""
    gc.collect()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def peak_resident_megabytes(job: Callable[[], object]) -> float:
    """The same for all of the process's memory, compiled libraries included. It needs Linux."""

    def megabytes(field: str) -> float:
        status = Path("/proc/self/status").read_text()
        return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # freed memory that is kept would hide the job's own
    Path("/proc/self/clear_refs").write_text("5")  # resets the recorded peak
    before = megabytes("VmRSS")
    job()
    return megabytes("VmHWM") - before


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row at a time."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def print_machine(*packages: str) -> None:
    """Say what the figures were measured on."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", *packages))
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {versions}\n")


def study(
    generate: Callable[..., Any], analyse: Callable[..., Any], truth: Any, reps: int, seed: int = 1
) -> Any:
    """A seeded simulation study, on as many workers as the JOBS variable says (default all)."""
    jobs = int(os.environ.get("JOBS", "-1"))
    return cea.simulation_study(generate, analyse, truth, reps=reps, rng=seed, n_jobs=jobs)


def counts(found: Any) -> pd.Series:
    """How often each of a study's Booleans was true."""
    return (found["mean"] * found.samples).round().astype(int)


def coverage(row: Any) -> str:
    """Coverage, then the lower and upper error rates, in percent."""
    return f"{100 * row.coverage:.1f} ({100 * row.lower_error:.1f}, {100 * row.upper_error:.1f})"


def increment_rows(results: Any, wtp: float) -> dict[str, Any]:
    """The first comparison's increments and net benefit, as rows for a simulation study."""
    row = results.increments().iloc[0]
    ends = {"estimate": "", "se": "_se", "lower": "_lower", "upper": "_upper"}
    rows = {key: {name: row[key + end] for name, end in ends.items()} for key in ("cost", "effect")}
    return rows | {"INB": results.inb(wtp).iloc[0]}


def true_increments(truth: dict[str, float], wtp: float) -> dict[str, float]:
    """The true values of `increment_rows`."""
    return {
        "cost": truth["cost"],
        "effect": truth["effect"],
        "INB": wtp * truth["effect"] - truth["cost"],
    }


def r_seconds(package: str, setup: str, job: str, data: Any, repeats: int = 3) -> float | None:
    """The best time of an R expression on ``data``, or None, with a message, if R cannot run it."""
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(Path(folder) / "data.csv", index=False)
            script = (
                f"if (!requireNamespace('{package}', quietly = TRUE)) quit(status = 3); "
                f"suppressMessages(library({package})); data <- read.csv('data.csv'); {setup}; "
                f"cat('\\n', min(replicate({repeats}, system.time({job})[['elapsed']])))"
            )
            done = subprocess.run(
                ["Rscript", "-e", script], cwd=folder, capture_output=True, text=True
            )
        if done.returncode == 0:
            return float(done.stdout.split()[-1])
        if done.returncode != 3:
            raise RuntimeError(done.stderr)
    print(
        f"Skipped: this comparison needs R with the {package} package (Debian: r-cran-{package}).\n"
    )
    return None


SUMMARY_HEADER = ("Estimate", "Bias (MC error)", "SE / SD", "Coverage (tails)", "Failed")


def summary_rows(found: Any) -> Iterable[tuple[str, ...]]:
    """A study's rows under `SUMMARY_HEADER`."""
    for name, row in found.iterrows():
        bias = f"{row.bias:.3g} ({row.bias_mcse:.2g})"
        yield str(name), bias, f"{row.mean_se / row.sd:.2f}", coverage(row), f"{row.failures:.0f}"


def published_data(name: str) -> pd.DataFrame:
    """One of the published data sets that the tests use."""
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("CEAREGRESS_DATA", default)) / f"{name}.csv"
    if not path.exists():
        raise SystemExit(f"Skipped: set CEAREGRESS_DATA to a folder that holds {path.name}.")
    return pd.read_csv(path)
