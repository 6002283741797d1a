"""Send a job to each worker of a Dask cluster once."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import distributed

Job = Callable[[slice], Any]


class _Holder(distributed.WorkerPlugin):
    """Scattered data would die with its worker; a plugin also reaches the one that replaces it."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _run_held(name: str, batch: slice) -> Any:
    holder: Any = distributed.get_worker().plugins[name]
    return holder.job(batch)


@contextmanager
def on_workers(client: Any, job: Job) -> Iterator[Job]:
    """A stand-in for the job that carries no data, while the workers hold the job itself."""
    name = f"cearegress-{uuid.uuid4().hex}"
    client.register_plugin(_Holder(job), name=name)
    try:
        yield partial(_run_held, name)
    finally:
        client.unregister_worker_plugin(name)
