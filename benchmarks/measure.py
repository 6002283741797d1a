"""Timing, memory and table helpers that the benchmark scripts share."""

import gc
import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from typing import Any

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


def study(generate: Callable[..., Any], analyse: Callable[..., Any], truth: Any, reps: int) -> Any:
    """A seeded simulation study, on as many workers as the JOBS variable says (default all)."""
    jobs = int(os.environ.get("JOBS", "-1"))
    return cea.simulation_study(generate, analyse, truth, reps=reps, rng=1, n_jobs=jobs)


def coverage(row: Any) -> str:
    """Coverage, then the lower and upper error rates, in percent."""
    return f"{100 * row.coverage:.1f} ({100 * row.lower_error:.1f}, {100 * row.upper_error:.1f})"
