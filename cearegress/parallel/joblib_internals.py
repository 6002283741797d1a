"""All that we use of joblib beyond its documented interface."""

from typing import Any

from joblib.parallel import get_active_backend


def worker_count(n_jobs: int | None) -> int:
    """How many workers would run. None leaves it to `joblib.parallel_config`, or else means 1."""
    backend, configured = get_active_backend()
    return backend.effective_n_jobs(n_jobs or configured or 1)


def dask_client() -> Any:
    """The client behind the active backend, or None unless that is Dask."""
    return getattr(get_active_backend()[0], "client", None)
