"""The tables behind `MissingDataDiagnostics`."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cearegress._arrays import Array
from cearegress.data.checks import check_text_covariate
from cearegress.data.columns import as_labels, is_missing, read_column
from cearegress.decision.labels import make_index
from cearegress.exceptions import DataError, MissingDataWarning, warn
from cearegress.inference.chains import diagnose
from cearegress.inference.logistic import logistic
from cearegress.io.lookup import get_column
from cearegress.prepare.gaps import Gaps


def _table(names: list[str], rows: dict[tuple[Any, ...], Any], columns: Any) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), index=make_index(names, list(rows)), columns=columns)


def patterns_table(gaps: Gaps) -> pd.DataFrame:
    """Each arm's patterns of observed, missing and dead."""
    if taken := {"patients", "share"}.intersection(gaps.names):
        raise DataError(f"The table has its own column {taken.pop()!r}. Rename that in the data.")
    rows: dict[tuple[Any, ...], Any] = {}
    counted = dict.fromkeys(gaps.arms, 0)
    for arm, states, count, share in gaps.patterns():
        counted[arm] += 1
        rows[arm, counted[arm]] = [*states, count, share]
    return _table(["arm", "pattern"], rows, [*gaps.names, "patients", "share"])


def _terms(data: pd.DataFrame, name: Hashable, is_arm: bool) -> Iterator[tuple[str, Array, float]]:
    """A predictor's terms: their names, their values and, for a number, its SD."""
    column = as_labels(data[name]) if is_arm else read_column(data[name])
    if not isinstance(column, pd.Categorical):
        yield str(name), 1.0 * column, np.nan if column.dtype == bool else column.std(ddof=1)
        return
    check_text_covariate(name, column, is_arm or isinstance(data[name].dtype, pd.CategoricalDtype))
    for code, level in enumerate(column.categories[1:], start=1):
        yield f"{name}[{level} vs {column.categories[0]}]", 1.0 * (column.codes == code), np.nan


def _check_rank(design: Array, terms: Sequence[str], variable: Hashable) -> None:
    centred = design - design.mean(axis=0)
    for place, term in enumerate(terms):
        varies = np.ptp(design[:, place]) > 0
        own = centred[:, : place + 1]
        if not varies or np.linalg.matrix_rank(own / own.std(axis=0)) <= place:
            raise DataError(
                f"Among the patients who could report {variable!r}, {term!r} is constant or "
                "follows from the other predictors. Leave it out of baseline."
            )


def predictors_table(gaps: Gaps, baseline: Sequence[Hashable], alpha: float) -> pd.DataFrame:
    """For each incomplete column, the logistic regression of its being missing."""
    lacking = {name: is_missing(get_column(gaps.data, name)) for name in baseline}
    arm = [] if gaps.treatment is None else [gaps.treatment]
    rows: dict[tuple[Any, ...], Any] = {}
    for name in (name for name in baseline if lacking[name].any()):
        warn(
            f"The predictor {name!r} is missing for {lacking[name].sum():,} patients, who are left "
            "out of the other columns' regressions.",
            MissingDataWarning,
        )
    for variable in gaps.incomplete():
        others = [name for name in baseline if name != variable]
        used = gaps.seen[variable] | gaps.missing[variable]
        for name in others:
            used &= ~lacking[name]
        data, events = gaps.data.iloc[used], gaps.missing[variable][used]
        estimable = events.any() and not events.all()
        found = [t for n in [*arm, *others] if estimable for t in _terms(data, n, n in arm)]
        counts = [len(events), int(events.sum())]
        if not found:
            rows[variable, "(none)"] = [*[np.nan] * 5, *counts, "not estimable"]
            continue
        terms, values, spreads = zip(*found, strict=True)
        _check_rank(design := np.column_stack(values), terms, variable)
        cluster = None if gaps.cluster is None else as_labels(data[gaps.cluster]).codes
        table, separated = logistic(design, events, cluster, alpha)
        with np.errstate(over="ignore"):
            table[:, :3] = np.exp(table[:, :3])
        for term, row, spread in zip(terms, table, spreads, strict=True):
            rows[variable, term] = [*row, spread, *counts, "firth" if separated else "likelihood"]
    columns = ["odds_ratio", "lower", "upper", "pvalue", "sd", "n", "missing", "method"]
    return _table(["variable", "term"], rows, columns)


def _described(values: Array) -> list[float]:
    if not values.size:
        return [0, *[np.nan] * 7]
    spread = values.std(ddof=1) if values.size > 1 else np.nan
    return [values.shape[1], values.mean(), spread, *np.quantile(values, [0, 0.25, 0.5, 0.75, 1])]


def imputed_table(gaps: Gaps, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The distribution of the observed values, and of all the tables' imputed ones."""
    rows: dict[tuple[Any, ...], Any] = {}
    for name in gaps.incomplete():
        for measure, values in gaps.measures(name, tables).items():
            for arm, label in enumerate(gaps.arms):
                seen, missing = (own[name] & (gaps.arm == arm) for own in (gaps.seen, gaps.missing))
                rows[measure, label, "observed"] = _described(values[:1, seen])
                rows[measure, label, "imputed"] = _described(values[:, missing])
    columns = ["n", "mean", "sd", "min", "q1", "median", "q3", "max"]
    return _table(["variable", "arm", "values"], rows, columns)


def _rhat(trace: Array) -> float:
    """R-hat over the second half of a trace shaped (chains, cycles); NaN if it never varies."""
    late = trace[:, trace.shape[1] // 2 :]
    if not np.ptp(late) > 0:
        return np.nan
    with np.errstate(invalid="ignore"):
        return diagnose(late.reshape(-1, 1), len(trace))[1]


def traces_table(gaps: Gaps, history: Sequence[Sequence[pd.DataFrame]]) -> pd.DataFrame:
    """The imputed values' mean and SD, from each cycle's list of the chains' tables."""
    tables, parts = [table for chain in zip(*history, strict=True) for table in chain], {}
    shape = len(history[0]), len(history)
    for name in gaps.incomplete():
        for measure, values in gaps.measures(name, tables).items():
            for arm, label in enumerate(gaps.arms):
                own = values[:, gaps.missing[name] & (gaps.arm == arm)].reshape(*shape, -1)
                if own.size:
                    mean = own.mean(axis=2)
                    spread = own.std(axis=2, ddof=1) if own.shape[2] > 1 else np.nan * mean
                    parts[measure, label] = mean, spread, _rhat(mean), _rhat(spread)
    rows = {
        (*key, chain + 1, cycle + 1): [mean[chain, cycle], spread[chain, cycle], *rhats]
        for key, (mean, spread, *rhats) in parts.items()
        for chain, cycle in np.ndindex(shape)
    }
    columns = ["mean", "sd", "mean_rhat", "sd_rhat"]
    return _table(["variable", "arm", "chain", "cycle"], rows, columns)
