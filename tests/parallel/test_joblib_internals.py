"""What we rely on in joblib beyond its documentation. A failure here means that joblib has
changed, and `cearegress/parallel/joblib_internals.py` must follow it.

The test that needs a Dask cluster is in `test_dask.py`.
"""

import joblib

from cearegress.parallel.joblib_internals import dask_client, worker_count


def test_joblib_tells_how_many_workers_would_run():
    assert [worker_count(None), worker_count(3), worker_count(-1)] == [1, 3, joblib.cpu_count()]
    with joblib.parallel_config(n_jobs=4):
        assert [worker_count(None), worker_count(3)] == [4, 3]
    with joblib.parallel_config(backend="sequential"):
        assert worker_count(3) == 1


def test_joblibs_own_backends_have_no_client():
    assert dask_client() is None
    with joblib.parallel_config(backend="threading"):
        assert dask_client() is None
