"""Measure how a method behaves over many simulated samples."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arguments import (
    check_alpha,
    check_count,
    check_number,
    check_seed,
    listing,
    strict_keywords,
)
from cearegress._arrays import Seed, batches_of
from cearegress.exceptions import CEAError, CEAWarning, StudyWarning, warn
from cearegress.inference.confidence_set import ConfidenceSet
from cearegress.parallel.jobs import run_jobs

_SAMPLES_PER_JOB = 10
_VALUES = ("estimate", "lower", "upper")
_Row = dict[str, Any]
_Truth = float | dict[Hashable, float]
_Outcome = tuple[dict[Hashable, _Row], str | None, bool]


@strict_keywords
def simulation_study(
    generate: Callable[[np.random.Generator], Any],
    analyse: Callable[[Any], Any],
    truth: float | Mapping[Any, float | None] | None,
    *,
    reps: int = 1000,
    rng: Seed = None,
    n_jobs: int | None = None,
    alpha: float = 0.05,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Estimate a method's bias, coverage and power by simulation.

    Each sample is drawn from its own random stream and analysed, and the results are compared with
    the truth. Read every measure beside its Monte Carlo error: a coverage of 95% has one of 0.7
    points with 1,000 samples.

    Parameters
    ----------
    generate : callable
        Takes a `numpy.random.Generator`, and returns one sample.
    analyse : callable
        Takes a sample, and returns a table such as ``res.inb(wtp)`` or ``res.icer()``, one row
        or number, or a dict of named rows and numbers. Rows need an ``estimate``; ``lower`` and
        ``upper``, a ``confidence_set``, ``se`` and ``pvalue`` are used if present. A `CEAError`
        counts as a failure, and so does a missing estimate or limit.
    truth : float, mapping or None
        The true value, or one for each row's label. With None there is no bias or coverage.
    reps : int, default 1000
        The number of samples.
    rng : int or numpy.random.Generator, optional
        The seed. One seed gives the same samples for any ``n_jobs``.
    n_jobs : int, optional
        The number of joblib workers. By default that of `joblib.parallel_config`, or else 1.
    alpha : float, default 0.05
        The level at which a ``pvalue`` counts towards power. Without p-values, power is the
        share of sets that exclude zero.
    progress : bool, optional
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        For each row of the analysis: ``truth``; ``bias``, ``coverage``, ``lower_error`` (the set
        lies above the truth), ``upper_error``, the mean ``length`` of bounded sets, and
        ``power``, each with its Monte Carlo error in ``<name>_mcse``; the estimates' ``mean``,
        ``median`` and ``sd``; ``mean_se``; the shares ``unbounded`` and ``warned``; and the counts
        ``samples`` and ``failures``. What a row gives no means to measure is NaN.

    Warns
    -----
    StudyWarning
        If any sample fails.

    References
    ----------
    Morris, T. P., White, I. R. and Crowther, M. J. (2019). Using simulation studies to evaluate
    statistical methods. *Statistics in Medicine* 38, 2074-2102.

    Examples
    --------
    The coverage and power of the interval for net benefit, with 100 patients an arm. The true value
    at 30,000 a QALY is ``30_000 * 0.05 - 840``. Twenty samples only show the mechanics.

    >>> import cearegress as cea
    >>> def generate(rng):
    ...     return cea.datasets.simulate_trial(200, rng=rng)
    >>> def analyse(trial):
    ...     model = cea.SURRatioModel.from_formula(
    ...         "cost + qaly ~ arm", trial, treatment="arm", control="usual care"
    ...     )
    ...     return model.fit().inb(30_000)
    >>> study = cea.simulation_study(generate, analyse, truth=660, reps=20, rng=1)
    >>> study[["coverage", "coverage_mcse", "power", "failures"]].round(2)
                 coverage  coverage_mcse  power  failures
    new therapy       1.0            0.0    0.1         0
    """
    reps, seed, alpha = check_count("reps", reps, 2), check_seed(rng), check_alpha(alpha)
    known = _checked_truth(truth)
    parts = run_jobs(
        _run_samples,
        (generate, analyse, known, seed),
        batches_of(reps, _SAMPLES_PER_JOB),
        label="Simulation",
        n_jobs=n_jobs,
        progress=progress,
    )
    outcomes = [outcome for part in parts for outcome in part]
    errors = Counter(error for _, error, _ in outcomes if error)
    if errors:
        commonest = errors.most_common(1)[0][0]
        message = f"{errors.total():,} of {reps:,} samples failed, most often with: {commonest}"
        if errors.total() == reps:
            raise CEAError(message)
        warn(message, StudyWarning)
    labels = list(dict.fromkeys(label for rows, _, _ in outcomes for label in rows))
    table = []
    for label in labels:
        found = [rows[label] | {"warned": warned} for rows, _, warned in outcomes if label in rows]
        usable = [row for row in found if not pd.isna([row.get(key, 0) for key in _VALUES]).any()]
        if lost := reps - errors.total() - len(usable):
            message = f"{label!r} lacks an estimate or a limit in {lost:,} of {reps:,} samples."
            warn(f"{message} They count as failures.", StudyWarning)
        value = known[label] if isinstance(known, dict) else known
        table.append(_summarise(usable, value, reps, alpha))
    result = pd.DataFrame(table, index=pd.Index(labels))
    result.attrs["seed"] = seed
    return result


def _checked_truth(truth: Any) -> _Truth:
    def checked(value: Any) -> float:
        return math.nan if value is None else check_number("truth", value)

    if isinstance(truth, Mapping | pd.Series):
        return {label: checked(value) for label, value in truth.items()}
    return checked(truth)


def _run_samples(shared: tuple[Any, Any, _Truth, int], samples: slice) -> list[_Outcome]:
    """Generate and analyse a batch. Each sample gives its rows, any error, and if it warned."""
    generate, analyse, truth, seed = shared
    outcomes: list[_Outcome] = []
    for number in range(samples.start, samples.stop):
        sample = generate(np.random.default_rng([seed, number]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CEAWarning)
            try:
                result = analyse(sample)
            except CEAError as error:
                outcomes.append(({}, str(error), False))
                continue
        rows = _rows(result)
        # Checked here, so that a long study does not run to its end first.
        if isinstance(truth, dict) and (unknown := [label for label in rows if label not in truth]):
            raise CEAError(f"truth has no value for {unknown[0]!r}. The rows are {listing(rows)}.")
        outcomes.append((rows, None, bool(caught)))
    return outcomes


def _rows(result: Any) -> dict[Hashable, _Row]:
    """Whatever ``analyse`` returned, as a dict of rows by label."""
    if isinstance(result, pd.DataFrame):
        if not result.index.is_unique:
            repeated = result.index[result.index.duplicated()][0]
            raise CEAError(f"analyse gave two rows named {repeated!r}. Return a dict of rows.")
        rows = dict(zip(result.index, result.to_dict("records"), strict=True))
    elif isinstance(result, Mapping | pd.Series) and not _is_one_row(result):
        rows = {name: _one_row(name, row) for name, row in result.items()}
    else:
        rows = {"estimate": _one_row("estimate", result)}
    for name, row in rows.items():
        needed = _VALUES if row.keys() & {"lower", "upper"} else _VALUES[:1]
        if absent := set(needed) - set(row):
            raise CEAError(f"Row {name!r} from analyse lacks {listing(sorted(absent))}.")
    return rows


def _is_one_row(result: Mapping[Any, Any] | pd.Series) -> bool:
    others = ("lower", "upper", "confidence_set", "se", "pvalue")
    return isinstance(result.get("estimate"), Real) and any(key in result for key in others)


def _one_row(name: Hashable, row: Any) -> _Row:
    if isinstance(row, Real | np.bool_):
        return {"estimate": float(row)}
    if isinstance(row, pd.DataFrame) and len(row) == 1:
        return row.to_dict("records")[0]
    if not isinstance(row, Mapping | pd.Series):
        raise CEAError(
            f"analyse gave a {type(row).__name__} for {name!r}. Give a number, or one row of a "
            "table such as res.inb(wtp); pick one with .loc."
        )
    return dict(row)


def _confidence_set(row: _Row) -> ConfidenceSet | None:
    if "confidence_set" in row:
        return row["confidence_set"]
    return ConfidenceSet(((row["lower"], row["upper"]),)) if "lower" in row else None


def _summarise(rows: list[_Row], truth: float, reps: int, alpha: float) -> _Row:
    """One row's performance measures over the samples, with their Monte Carlo errors."""
    sets = [found for row in rows if (found := _confidence_set(row)) is not None]
    tests = [row["pvalue"] < alpha for row in rows if not pd.isna(row.get("pvalue"))]
    estimates = np.array([row["estimate"] for row in rows], dtype=float)
    measures = {
        "bias": estimates - truth,
        "coverage": [truth in found for found in sets],
        "lower_error": [found.lower > truth for found in sets],
        "upper_error": [found.upper < truth for found in sets],
        "length": [found.upper - found.lower for found in sets if found.is_bounded],
        "power": tests or [0 not in found for found in sets],
    }
    if math.isnan(truth):
        measures |= {name: [] for name in ("bias", "coverage", "lower_error", "upper_error")}
    summary: _Row = {"truth": truth}
    for name, values in measures.items():
        summary[name], spread = _mean_and_sd(values)
        summary[f"{name}_mcse"] = spread / math.sqrt(max(len(values), 1))
    return summary | {
        "mean": _mean_and_sd(estimates)[0],
        "median": float(np.median(estimates)) if rows else math.nan,
        "sd": _mean_and_sd(estimates)[1],
        "mean_se": _mean_and_sd([row["se"] for row in rows if "se" in row])[0],
        "unbounded": _mean_and_sd([not found.is_bounded for found in sets])[0],
        "warned": _mean_and_sd([row["warned"] for row in rows])[0],
        "samples": len(rows),
        "failures": reps - len(rows),
    }


def _mean_and_sd(values: Any) -> tuple[float, float]:
    numbers = pd.Series(values, dtype=float)
    with np.errstate(invalid="ignore"):
        return float(numbers.mean()), float(numbers.std())
