"""One patient's log-likelihood, and its derivatives in the few indices that it depends on.

An index is a location, a shape, a spike's logit or a dependence parameter. Scores are exact.
Second derivatives difference the scores of each stage (cost, effect, copula) in that stage's own
indices, so their cost does not grow with the number of covariates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cearegress._arrays import Array
from cearegress.distributions import elementary as el
from cearegress.distributions.copulas import Copula, Extent
from cearegress.distributions.dual import Value, partial, plain, variable
from cearegress.models.copula.structure import Outcome

# Orders of derivative. The last is a Hessian to about 7 digits, where ROUGH has about 4.
VALUE, GRADIENT, ROUGH, PRECISE = range(4)

# How a margin was observed.
EXACT, SPIKE, CENSORED = range(3)


@dataclass(frozen=True)
class Jet:
    """A value, its gradient, and its second derivatives keyed by (i, j) with i <= j."""

    value: Any
    gradient: list[Any]
    hessian: dict[tuple[int, int], Any]


def _jets(
    function: Callable[[list[Value]], Sequence[Value]],
    inputs: Sequence[Array],
    scales: Sequence[float],
    order: int,
) -> list[Jet]:
    if order == VALUE:
        return [Jet(output, [], {}) for output in function(list(inputs))]
    count = len(inputs)
    if order == GRADIENT:
        outputs = function([variable(x, i) for i, x in enumerate(inputs)])
        return [Jet(plain(y), [partial(y, i) for i in range(count)], {}) for y in outputs]
    # Steps only go up, so that a parameter on its lower limit stays valid.
    steps = np.multiply(scales, 1e-5 if order == ROUGH else 4e-5)
    shifts = np.vstack([np.zeros(count), *(k * np.diag(steps) for k in range(1, order))])
    stacked = [variable(x + shifts[:, i, None, None], i) for i, x in enumerate(inputs)]
    jets = []
    for y in function(stacked):
        value, *slopes = (
            part if np.ndim(part) == 3 else np.broadcast_to(part, (len(shifts), *np.shape(part)))
            for part in (plain(y), *(partial(y, i) for i in range(count)))
        )
        hessian = {}
        for i, slope in enumerate(slopes):
            for j in range(i, count):
                rise = slope[1 + j] - slope[0]
                if order == PRECISE:
                    rise = 2 * rise - (slope[1 + count + j] - slope[0]) / 2
                hessian[i, j] = rise / steps[j]
        jets.append(Jet(value[0], [slope[0] for slope in slopes], hessian))
    return jets


def margin_terms(
    outcome: Outcome, kind: int, x: Array, with_logit: bool, inputs: list[Value]
) -> tuple[Value, Value]:
    """The log of the margin's own factor, and the logit of u, allowing for any spike."""
    if kind == SPIKE:
        return 0.0, -inputs[-1] if outcome.spike_on_top else inputs[-1]
    parameters = outcome.margin.shapes
    shapes = [item.natural(inputs[1 + i]) for i, item in enumerate(parameters)]
    density, logit = outcome.margin.evaluate(x, inputs[0], shapes, with_logit)
    if len(inputs) > 1 + len(parameters):
        spike, rest = inputs[-1], el.softplus(inputs[-1])
        density = density - rest
        if with_logit and outcome.spike_on_top:
            logit = -el.log_add(spike, rest - logit)
        elif with_logit:
            logit = el.log_add(spike, rest + logit)
    return density if kind == EXACT else 0.0, logit


def _extent(outcome: Outcome, kind: int) -> Extent:
    if kind == EXACT:
        return Extent.POINT
    return Extent.ABOVE if kind == CENSORED or outcome.spike_on_top else Extent.BELOW


def contribution(
    outcomes: Sequence[Outcome],
    copula: Copula,
    kinds: Sequence[int],
    values: Sequence[Array],
    inputs: Sequence[Sequence[Array]],
    scales: Sequence[Sequence[float]],
    order: int,
) -> Jet:
    """The log-likelihood of patients observed alike; indices run over cost, effect and copula."""
    with_logit = bool(copula.parameters) or any(kinds)
    densities, logits = [], []
    for outcome, kind, x, own, scale in zip(outcomes, kinds, values, inputs, scales, strict=False):

        def terms(at: list[Value], o: Outcome = outcome, k: int = kind, x: Array = x) -> Any:
            return margin_terms(o, k, x, with_logit, at)

        density, logit = _jets(terms, own, scale, order)
        densities.append(density)
        logits.append(logit)
    sizes = [len(item.gradient) for item in densities]
    value = densities[0].value + densities[1].value
    gradient = [*densities[0].gradient, *densities[1].gradient]
    hessian = dict(densities[0].hessian)
    hessian |= {(i + sizes[0], j + sizes[0]): h for (i, j), h in densities[1].hessian.items()}
    if not with_logit:
        return Jet(value, gradient, hessian)

    def joined(at: list[Value]) -> list[Value]:
        params = [item.natural(at[2 + i]) for i, item in enumerate(copula.parameters)]
        return [copula.log_probability(at[0], at[1], params, *map(_extent, outcomes, kinds))]

    arguments = [logits[0].value, logits[1].value, *inputs[2]]
    (link,) = _jets(joined, arguments, [1.0] * len(arguments), order)
    if order == VALUE:
        return Jet(value + link.value, [], {})
    # The chain rule: each index acts on one of the copula's arguments, with this slope.
    acts_on = [0] * sizes[0] + [1] * sizes[1] + list(range(2, len(arguments)))
    slopes = [*logits[0].gradient, *logits[1].gradient, *[1.0] * len(inputs[2])]
    gradient += [0.0] * len(inputs[2])
    gradient = [g + link.gradient[a] * s for g, a, s in zip(gradient, acts_on, slopes, strict=True)]
    for i in range(len(gradient) if order >= ROUGH else 0):
        bends = {b: link.hessian[acts_on[i], b] * slopes[i] for b in set(acts_on[i:])}
        for j in range(i, len(gradient)):
            term = bends[acts_on[j]] * slopes[j]
            if (i, j) in hessian:
                side = acts_on[i]
                own = logits[side].hessian[i - side * sizes[0], j - side * sizes[0]]
                term = term + hessian[i, j] + link.gradient[side] * own
            hessian[i, j] = term
    return Jet(value + link.value, gradient, hessian)
