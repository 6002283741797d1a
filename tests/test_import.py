"""Importing the package changes nothing in the process, beyond what its dependencies do."""

import json
import subprocess
import sys

LOADED = "import json, sys, cearegress.cli; print(json.dumps(list(sys.modules)))"
CHANGED = """
import atexit, contextlib, copyreg, decimal, gc, importlib, io, json, locale, logging
import multiprocessing, os, random, signal, sys, threading, tracemalloc, warnings

for name in json.load(sys.stdin):
    if name not in sys.modules:
        importlib.import_module(name)

import joblib, numpy as np, pandas as pd, threadpoolctl

def pandas_options():
    with contextlib.redirect_stdout(io.StringIO()) as text:
        pd.describe_option("")
    return text.getvalue()

def state():
    return {
        "warning filters": repr(warnings.filters),
        "hooks": [warnings.showwarning, warnings.formatwarning, sys.excepthook, sys.displayhook],
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "import system": [*sys.path, *sys.meta_path, *sys.path_hooks],
        "interpreter": [sys.getrecursionlimit(), gc.isenabled(), gc.get_threshold()],
        "streams": [sys.stdout, sys.stderr],
        "threads": threading.enumerate(),
        "thread pools": sorted(map(repr, threadpoolctl.threadpool_info())),
        "processes": multiprocessing.get_start_method(allow_none=True),
        "workers": joblib.effective_n_jobs(None),
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "exit handlers": atexit._ncallbacks(),
        "logging": [logging.root.level, *logging.root.handlers],
        "locale": [locale.setlocale(locale.LC_ALL), repr(decimal.getcontext())],
        "pickling": dict(copyreg.dispatch_table),
        "random numbers": [random.getstate(), np.random.get_state()[1].tolist()],
        "NumPy": [np.geterr(), np.get_printoptions()],
        "pandas": [pandas_options(), dir(pd.DataFrame), dir(pd.Series)],
    }

before = state()
tracemalloc.start()
import cearegress
held, peak = tracemalloc.get_traced_memory()
after = state()
print(json.dumps([[key for key in before if before[key] != after[key]], peak - held]))
"""


def run(script, given=None):
    done = subprocess.run(
        [sys.executable, "-c", script], input=json.dumps(given), capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_importing_changes_nothing():
    loaded = run(LOADED)
    # Without these, no plotting backend can have been chosen, nor a cluster configured.
    assert not {"matplotlib", "docx", "openpyxl", "dask", "distributed", "tqdm"} & {*loaded}
    libraries = ("numpy", "scipy", "pandas", "statsmodels", "patsy", "joblib", "threadpoolctl")
    changed, freed = run(CHANGED, [name for name in loaded if name.split(".")[0] in libraries])
    assert changed == []
    # Freeing a large block retunes the allocator.
    assert freed < 5 * 2**20
