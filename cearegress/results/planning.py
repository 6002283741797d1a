"""Planning a trial: its size and power for net benefit, and the patients whom it will inform."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cearegress._arguments import (
    check_alpha,
    check_choice,
    check_count,
    check_number,
    check_wtp,
    listing,
    strict_keywords,
)
from cearegress._arrays import Array
from cearegress.decision.labels import make_index
from cearegress.exceptions import CEAError, ClusterWarning, warn
from cearegress.inference.intervals import ALTERNATIVES
from cearegress.prepare.discounting import Discounter
from cearegress.results.post_estimation import Wtp

_FEW_CLUSTERS = 30


def _within(name: str, value: Any, low: float, high: float, ends: str) -> float:
    """A number in a range. ``ends`` is its brackets: square for an end that is allowed."""
    number = check_number(name, value)
    if not low < number < high and (number, True) not in ((low, "[" in ends), (high, "]" in ends)):
        raise CEAError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}.")
    return number


@dataclass(frozen=True)
class _Design:
    """A future trial's test, allocation, clusters and dropout."""

    alpha: float
    alternative: str
    allocation: float
    cluster_size: float
    icc: float | None
    dropout: float
    # The mean size of a pilot's clusters, for which its variances allow already.
    piloted_size: float = 1

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        _within("allocation", self.allocation, 0, math.inf, "()")
        _within("cluster_size", self.cluster_size, 1, math.inf, "[)")
        if self.icc is not None:
            _within("icc", self.icc, 0, 1, "[]")
        elif self.cluster_size > 1:
            raise CEAError("With cluster_size, give icc, the intracluster correlation.")
        _within("dropout", self.dropout, 0, 1, "[)")
        if self.icc and self.cluster_size == 1:
            raise CEAError("icc has no effect without cluster_size, the patients in a cluster.")

    @property
    def critical(self) -> float:
        return float(-special.ndtri(self.alpha / (2 if self.alternative == "two-sided" else 1)))

    def distance(self, benefit: float) -> float:
        """How far the net benefit lies from zero, in the direction that is tested."""
        signs = {"larger": 1.0, "smaller": -1.0, "two-sided": math.copysign(1.0, benefit)}
        return signs[ALTERNATIVES[self.alternative]] * benefit

    def variance(self, variances: Array, controls: float, treated: float) -> float:
        """That of the net benefit. Dropout thins each cluster, which eases the design effect."""
        kept = 1 - self.dropout
        inflation = (1 + (self.cluster_size - 1) * kept * (self.icc or 0)) / kept
        return inflation * float(
            variances @ (1 / np.array([controls, treated, controls + treated]))
        )

    def row(self, benefit: float, variances: Array, controls: int, treated: int) -> dict[str, Any]:
        se = math.sqrt(self.variance(variances, controls, treated))
        row: dict[str, Any] = {"n": controls, "n_treatment": treated, "total": controls + treated}
        if (size := max(self.cluster_size, self.piloted_size)) > 1:
            row["clusters"] = sum(math.ceil(n / size) for n in (controls, treated))
        power = float(special.ndtr(self.distance(benefit) / se - self.critical))
        return row | {"inb": benefit, "se": se, "power": power}


_Scenario = tuple[tuple[Hashable, ...], float, Array]


def _by_name(*values: Any) -> dict[str, Any]:
    names = ("delta_cost", "delta_effect", "sd_cost", "sd_effect", "correlation")
    return dict(zip(names, values, strict=True))


def _stated(wtp: Array, values: dict[str, Any]) -> Iterator[_Scenario]:
    """Each label, net benefit, and the variances from a control, a treated patient and any one."""
    if absent := [name for name, value in values.items() if value is None]:
        raise CEAError(f"Give {listing(absent)}, or a pilot's results as pilot=.")
    cost, effect = (check_number(name, values[name]) for name in ("delta_cost", "delta_effect"))
    rho, sds = _within("correlation", values["correlation"], -1, 1, "[]"), []
    for name in ("sd_cost", "sd_effect"):
        given = list(values[name]) if np.ndim(values[name]) == 1 else [values[name]] * 2
        if len(given) != 2:
            raise CEAError(f"{name} must be a number, or the control's and the treatment's.")
        sds.append(np.array([_within(name, value, 0, math.inf, "[)") for value in given]))
    for value in wtp.tolist():
        variances = sds[0] ** 2 + (value * sds[1]) ** 2 - 2 * rho * value * sds[0] * sds[1]
        yield (value,), value * effect - cost, np.r_[variances, 0.0]


def _size_in(pilot: Any) -> float:
    """The mean size of a pilot's clusters; 1 if it has none."""
    if not hasattr(pilot, "_grouped") or "Clusters" not in (facts := pilot._description.facts):
        return 1
    count = int(facts["Clusters"].split(", ")[0].replace(",", ""))
    return float(pilot._arm_means(()).counts.sum() + sum(pilot._description.dropped)) / count


def _piloted(
    wtp: Array, values: dict[str, Any], pilot: Any, design: _Design
) -> Iterator[_Scenario]:
    if not hasattr(pilot, "_grouped"):
        raise CEAError(f"pilot must be fitted or pooled results, not {type(pilot).__name__}.")
    if both := [k for k, value in values.items() if value is not None and "delta" not in k]:
        raise CEAError(f"The pilot gives the variances, so leave out {listing(both)}.")
    if design.cluster_size > 1 and "Clusters" in pilot._description.facts:
        raise CEAError(
            "The pilot's variances allow for its clusters already, so the sizes are for clusters "
            "like them. Leave out cluster_size and icc, or fit the pilot without clusters."
        )
    evidence = pilot._evidence(None, None, "Give sd_cost and the others in place of pilot=.")
    if not (means := evidence.means).comparable(0):
        raise CEAError(f"The pilot gives no variance to plan with. {means.unknown_note}")
    for arm in range(1, len(means.arms)):
        pairs = zip(("delta_cost", "delta_effect"), means.increment(arm, 0).values, strict=True)
        cost, effect = (x if values[k] is None else check_number(k, values[k]) for k, x in pairs)
        for value in wtp.tolist():
            own, common = evidence.unit_variances(0, value)
            variances = np.array([own[0], own[arm], common[arm]])
            yield (means.arms[arm], value), float(value * effect - cost), variances


def _scenarios(wtp: Wtp, values: dict[str, Any], pilot: Any, design: _Design) -> list[_Scenario]:
    given = check_wtp(wtp)
    found = [*(_stated(given, values) if pilot is None else _piloted(given, values, pilot, design))]
    for label, _, variances in found:
        if variances.sum() <= 0:
            raise CEAError(f"At wtp={label[-1]:g} net benefit has no variance. Check the SDs.")
    return found


def _table(scenarios: list[_Scenario], rows: list[dict[str, Any]]) -> pd.DataFrame:
    labels = [label for label, _, _ in scenarios]
    table = pd.DataFrame(rows, index=make_index(["arm", "wtp"][-len(labels[0]) :], labels))
    if "clusters" in table and (fewest := table["clusters"].min()) < _FEW_CLUSTERS:
        warn(
            f"With {fewest} clusters the analysis will use Student's t, so its power will be lower "
            "than this normal approximation. Add a cluster or two an arm, or use simulation_study.",
            ClusterWarning,
        )
    return table


@strict_keywords
def sample_size(
    wtp: Wtp,
    *,
    power: float = 0.8,
    delta_cost: float | None = None,
    delta_effect: float | None = None,
    sd_cost: float | tuple[float, float] | None = None,
    sd_effect: float | tuple[float, float] | None = None,
    correlation: float | None = None,
    pilot: Any = None,
    allocation: float = 1.0,
    cluster_size: float = 1,
    icc: float | None = None,
    dropout: float = 0.0,
    alpha: float = 0.05,
    alternative: str = "two-sided",
) -> pd.DataFrame:
    """The patients that a trial needs to show that net benefit differs from zero.

    Parameters
    ----------
    wtp : float or sequence of float
        Willingness to pay for one unit of effect.
    power : float, default 0.8
        The chance of a significant result in the true direction.
    delta_cost, delta_effect : float, optional
        The true increments; by default the pilot's estimates.
    sd_cost, sd_effect : float or pair of float, optional
        The standard deviations between patients, or the control's and the treatment's.
    correlation : float, optional
        That of a patient's cost and effect.
    pilot : results, optional
        A fit that gives the variances in place of those three. Its adjustment, clusters, censoring
        and imputation carry over, so state only further dropout.
    allocation : float, default 1
        The treated patients for each control.
    cluster_size : float, default 1
        The patients recruited in each cluster, if clusters are randomised.
    icc : float, optional
        The intracluster correlation of net benefit.
    dropout : float, default 0
        The share of patients who will give no data.
    alpha : float, default 0.05
        The level of the test.
    alternative : {"two-sided", "larger", "smaller"}
        "larger" is the one-sided test for a positive net benefit.

    Returns
    -------
    DataFrame
        For each ``wtp``, and each of a pilot's comparisons: the patients to recruit, ``n`` as
        controls, ``n_treatment`` and their ``total``; any ``clusters`` in both arms together; and
        the ``inb``, its ``se`` and the ``power``.

    Examples
    --------
    >>> import cearegress as cea
    >>> cea.sample_size(
    ...     30_000, delta_cost=1000, delta_effect=0.05, sd_cost=3000, sd_effect=0.2,
    ...     correlation=-0.1,
    ... ).round(2)
                n  n_treatment  total    inb      se  power
    wtp
    30000.0  3052         3052   6104  500.0  178.46    0.8
    """
    design = _Design(alpha, alternative, allocation, cluster_size, icc, dropout, _size_in(pilot))
    values = _by_name(delta_cost, delta_effect, sd_cost, sd_effect, correlation)
    needed = design.critical + special.ndtri(_within("power", power, alpha, 1, "()"))
    scenarios, rows = _scenarios(wtp, values, pilot, design), []
    for label, benefit, variances in scenarios:
        unit = design.variance(variances, 1, allocation)
        if design.distance(benefit) <= 1e-9 * math.sqrt(unit):
            raise CEAError(
                f"At wtp={label[-1]:g} the net benefit is {benefit:z,.0f}, so no trial "
                f"can show that it is {'not zero' if alternative == 'two-sided' else alternative}. "
                "State the smallest increments that would matter."
            )
        exact = unit * (needed / benefit) ** 2
        sizes = (max(math.ceil(exact * share), 2) for share in (1, allocation))
        rows.append(design.row(benefit, variances, *sizes))
    return _table(scenarios, rows)


@strict_keywords
def power(
    wtp: Wtp,
    n: int,
    *,
    delta_cost: float | None = None,
    delta_effect: float | None = None,
    sd_cost: float | tuple[float, float] | None = None,
    sd_effect: float | tuple[float, float] | None = None,
    correlation: float | None = None,
    pilot: Any = None,
    allocation: float = 1.0,
    cluster_size: float = 1,
    icc: float | None = None,
    dropout: float = 0.0,
    alpha: float = 0.05,
    alternative: str = "two-sided",
) -> pd.DataFrame:
    """The chance that a trial shows a significant net benefit, in its true direction.

    Parameters
    ----------
    wtp : float or sequence of float
        Willingness to pay for one unit of effect.
    n : int
        The patients recruited to the control arm.
    delta_cost, delta_effect : float, optional
        The true increments; by default the pilot's estimates.
    sd_cost, sd_effect : float or pair of float, optional
        The standard deviations between patients, or the control's and the treatment's.
    correlation : float, optional
        That of a patient's cost and effect.
    pilot : results, optional
        A fit that gives the variances in place of those three. Its adjustment, clusters, censoring
        and imputation carry over, so state only further dropout.
    allocation : float, default 1
        The treated patients for each control.
    cluster_size : float, default 1
        The patients recruited in each cluster, if clusters are randomised.
    icc : float, optional
        The intracluster correlation of net benefit.
    dropout : float, default 0
        The share of patients who will give no data.
    alpha : float, default 0.05
        The level of the test.
    alternative : {"two-sided", "larger", "smaller"}
        "larger" is the one-sided test for a positive net benefit.

    Returns
    -------
    DataFrame
        For each ``wtp``, and each of a pilot's comparisons: the patients to recruit, ``n`` as
        controls, ``n_treatment`` and their ``total``; any ``clusters`` in both arms together; and
        the ``inb``, its ``se`` and the ``power``.

    Examples
    --------
    >>> import cearegress as cea
    >>> cea.power(
    ...     30_000, 1000, delta_cost=1000, delta_effect=0.05, sd_cost=3000, sd_effect=0.2,
    ...     correlation=-0.1,
    ... ).round(4)
                n  n_treatment  total    inb        se   power
    wtp
    30000.0  1000         1000   2000  500.0  311.7691  0.3608
    """
    design = _Design(alpha, alternative, allocation, cluster_size, icc, dropout, _size_in(pilot))
    values = _by_name(delta_cost, delta_effect, sd_cost, sd_effect, correlation)
    sizes = check_count("n", n, 2), max(round(n * allocation), 1)
    if min(sizes) < cluster_size:
        raise CEAError(f"An arm of {min(sizes):,} cannot hold a cluster of {cluster_size:g}.")
    scenarios = _scenarios(wtp, values, pilot, design)
    return _table(scenarios, [design.row(b, variances, *sizes) for _, b, variances in scenarios])


@strict_keywords
def future_patients(
    per_year: float, years: int, *, discount_rate: float, delay: float = 0.0
) -> float:
    """The discounted number of patients whom a decision will affect.

    Pass it as ``population`` to ``evpi``, ``evppi``, ``evsi`` or ``optimal_trial``. Each year's
    patients are discounted from that year's start, so the first year's count in full.

    Parameters
    ----------
    per_year : float
        The new patients each year.
    years : int
        The years, from now, for which the decision will stand.
    discount_rate : float
        The yearly rate, such as 0.035.
    delay : float, default 0
        The years before research reports. Patients who arrive sooner cannot gain from it.

    Returns
    -------
    float

    Examples
    --------
    >>> import cearegress as cea
    >>> round(cea.future_patients(10_000, 10, discount_rate=0.035))
    86077
    """
    starts = np.arange(check_count("years", years, 1))
    informed = (starts + 1 - _within("delay", delay, 0, years, "[)")).clip(0, 1)
    factors = Discounter(discount_rate, "years", "continuous").factor(starts)
    return _within("per_year", per_year, 0, math.inf, "()") * float(informed @ factors)
