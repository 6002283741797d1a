"""Work spread over a Dask cluster gives the answers of a serial run."""

import os
import time

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import cearegress as cea
from cearegress.inference.bootstrap import run_bootstrap, stratified
from cearegress.parallel.joblib_internals import dask_client, worker_count
from tests.helpers import ARMS, sur


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as c:
        yield c


def test_joblib_shows_dasks_client_and_workers(client):
    with joblib.parallel_config(backend="dask"):
        assert (dask_client(), worker_count(None)) == (client, 2), "joblib_internals must follow"


def test_a_plan_gives_one_answer_on_any_workers(client):
    plan = {
        "format": 1,
        "data": {"arm": "arm", "control": "usual care"},
        "visits": {"times": [0, 6, 12], "unit": "months"},
        "effect": {"utilities": ["u0", "u6", "u12"]},
        "costs": {"care": {"columns": ["c6", "c12"]}},
        "analysis": {"wtp": 20_000, "imputations": 2, "bootstrap": 270},  # two batches
    }
    data, found = cea.datasets.simulate_visits(100, rng=1), []
    for backend, n_jobs in (("loky", 1), ("loky", 2), ("dask", 2)):
        with joblib.parallel_config(backend=backend):
            found.append(cea.evaluate(plan, data=data, n_jobs=n_jobs))
    for other in found[1:]:
        assert_frame_equal(other.base.draws(), found[0].base.draws(), check_exact=True)
        assert_frame_equal(other.tables["results"], found[0].tables["results"], check_exact=True)


def test_answers_are_those_of_a_serial_run(client, trial):
    copula = cea.CopulaCEModel.from_formula("cost + qaly ~ arm", trial, **ARMS).fit()
    holed = trial[["arm", "age", "cost", "qaly"]].assign(cost=trial.cost[30:])
    jobs = [
        lambda: copula.bootstrap(600, rng=1).inb(20_000, method="bootstrap-t"),
        lambda: cea.impute(holed, columns=["age", "cost", "qaly"], treatment="arm", m=8, rng=1)[7],
        lambda: cea.simulation_study(
            lambda rng: trial.sample(200, random_state=rng),
            lambda data: sur(data).bootstrap(200, rng=1).inb(20_000, method="percentile"),
            0,
            reps=30,
            rng=1,
        ),
    ]
    for job in jobs:
        before = client.cluster.scheduler.n_tasks
        with joblib.parallel_config(backend="dask"):
            spread = job()
        assert client.cluster.scheduler.n_tasks > before
        assert_frame_equal(spread, job(), check_exact=True)


def test_one_job_stays_off_the_cluster(client, trial):
    before = client.cluster.scheduler.n_tasks
    with joblib.parallel_config(backend="dask"):
        sur(trial).bootstrap(300, rng=1, n_jobs=1)
    assert client.cluster.scheduler.n_tasks == before


class Traced:
    """A bootstrap task that leaves a file for each process that receives it, or runs it."""

    def __init__(self, folder, fatal=None):
        self.folder, self.fatal, self.values = folder, fatal, np.arange(20_000.0)

    def __setstate__(self, state):
        self.__dict__ = state
        (self.folder / f"received-{os.getpid()}-{time.perf_counter_ns()}").touch()

    def __call__(self, weights, replicates):
        (self.folder / f"ran-{os.getpid()}").touch()
        if replicates.start == self.fatal and not (self.folder / "died").exists():
            (self.folder / "died").touch()
            os._exit(1)
        time.sleep(0.03)
        return (weights @ self.values,)


def replicates(task):
    resampler = stratified(1, np.zeros(20_000, int), [task.values])
    return run_bootstrap(task, resampler, 600, parameters=1)[0], resampler


def test_each_worker_receives_the_data_once(client, tmp_path):
    with joblib.parallel_config(backend="dask"):
        replicates(Traced(tmp_path))
    workers = client.run(os.getpid).values()
    assert all((tmp_path / f"ran-{pid}").exists() for pid in workers)
    assert [len([*tmp_path.glob(f"received-{pid}-*")]) for pid in workers] == [1, 1]


def test_a_worker_may_die(client, tmp_path):
    task = Traced(tmp_path, fatal=120)
    with joblib.parallel_config(backend="dask"):
        found, resampler = replicates(task)
    assert (tmp_path / "died").exists()
    assert_array_equal(found, resampler.weights(slice(0, 600)) @ task.values)


def test_a_cluster_of_one_thread(trial):
    local = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    local |= {"protocol": "tcp", "host": "127.0.0.1"}
    with Client(processes=False, **local), joblib.parallel_config(backend="dask"):
        spread = sur(trial).bootstrap(300, rng=1).draws()
    assert_frame_equal(spread, sur(trial).bootstrap(300, rng=1).draws(), check_exact=True)
