"""Run numbered batches through joblib, with a progress bar when someone is watching."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from cearegress.exceptions import CEAError
from cearegress.parallel.allocator import keep_freed_memory
from cearegress.parallel.caller import NotSent, Scripts, scripts_to_send, seeing
from cearegress.parallel.joblib_internals import dask_client, worker_count

Shared = TypeVar("Shared")
Result = TypeVar("Result")

_SECONDS_BEFORE_BAR = 2.0


class _OneBlasThread:
    """Keeps BLAS to one thread while any batch runs in this process.

    Its rounding depends on its number of threads, and they would compete with the workers.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None

    def __enter__(self) -> None:
        with self._lock:
            self._controller = self._controller or ThreadpoolController()
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()
# Batches catch warnings, whose filters all threads share. Threads gain us no speed anyway.
_ONE_BATCH_AT_A_TIME = threading.Lock()


def _run(function: Callable[[Shared, slice], Result], shared: Shared, batch: slice) -> Result:
    keep_freed_memory()
    with _ONE_BLAS_THREAD:
        return function(shared, batch)


def _run_on_worker(
    job: Callable[[slice], Result], scripts: Scripts, batch: slice
) -> Result | NotSent:
    # A bootstrap inside a simulation stays on its worker.
    with _ONE_BATCH_AT_A_TIME, joblib.parallel_config(backend="sequential"), seeing(scripts):
        try:
            return job(batch)
        except NotSent as request:
            return request


def _placed(job: Callable[[slice], Any]) -> AbstractContextManager[Callable[[slice], Any]]:
    client = dask_client()
    if client is None:
        return nullcontext(job)
    from cearegress.parallel.dask_job import on_workers

    return on_workers(client, job)


def run_jobs(
    function: Callable[[Shared, slice], Result],
    shared: Shared,
    batches: Iterable[slice],
    *,
    label: str,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Result]:
    """The results of ``function(shared, batch)`` for each batch, in order.

    Workers are processes unless joblib is told otherwise: our arrays are too small for threads to
    get past the interpreter lock.
    """
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise CEAError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    job, batches = partial(_run, function, shared), list(batches)
    # Dask counts all of its workers whatever n_jobs says, so 1 is settled here.
    spread = n_jobs != 1 and worker_count(n_jobs) > 1
    finished = _on_workers(job, batches, n_jobs) if spread else enumerate(map(job, batches))
    results = {}
    with progress_bar(label, batches[-1].stop, progress) as bar:
        for number, result in finished:
            results[number] = result
            bar.update(batches[number].stop - batches[number].start)
    return [results[number] for number in range(len(batches))]


def _on_workers(
    job: Callable[[slice], Result], batches: Sequence[slice], n_jobs: int | None
) -> Iterator[tuple[int, Result]]:
    """Each batch's number and result. One that lacked a script's variable runs again with it."""
    waiting = list(range(len(batches)))
    wanted: set[tuple[str, str]] = set()
    while waiting:
        try:
            parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # a backend that only returns once everything has finished
            parallel = joblib.Parallel(n_jobs=n_jobs)
        started, waiting = waiting, []
        with _placed(partial(_run_on_worker, job, scripts_to_send(wanted))) as placed:
            results = parallel(joblib.delayed(placed)(batches[number]) for number in started)
            for result, number in zip(results, started, strict=True):
                if isinstance(result, NotSent):
                    wanted.add(result.args)
                    waiting.append(number)
                else:
                    yield number, result


def progress_bar(label: str, total: int, progress: bool | None, shares: bool = False) -> Any:
    """A tqdm bar. With ``shares`` it shows no counts, and so can move by part of a step."""
    look = {"bar_format": "{l_bar}{bar}| {elapsed}"} if shares else {}
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm complains and then falls back to text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    if progress is not None:
        return tqdm(total=total, desc=label, disable=not progress, **look)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=label, disable=not watched, delay=_SECONDS_BEFORE_BAR, **look)
