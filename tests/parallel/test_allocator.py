"""Batches reuse the memory of their temporary arrays."""

import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource
import numpy as np
from cearegress.parallel.jobs import run_jobs

def faults(shared=None, batch=None):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        arrays = [np.ones(2**16) for _ in range(16)]
        del arrays
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults(), *run_jobs(faults, None, [slice(0, 1)], label="", n_jobs=1, progress=False))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")
def test_page_faults_fall_once_a_batch_runs():
    # Any of glibc's own settings stops it from adapting.
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=plain, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    after_import, in_a_batch = map(int, done.stdout.split())
    assert in_a_batch < after_import / 10
