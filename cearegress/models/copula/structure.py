"""Which parameter is which in a copula model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cearegress._arrays import Array
from cearegress.data.sample import Layout
from cearegress.distributions.copulas import COPULAS
from cearegress.distributions.margins import MARGINS, Beta, Margin
from cearegress.distributions.parameters import Parameter
from cearegress.models.copula.records import (
    CopulaOptions,
    Spike,
)

_PROBABILITY = Parameter("probability", "logit")


@dataclass(frozen=True)
class Outcome:
    """One outcome's family, and the positions of its parameters.

    A spike is a point mass at ``spike_value``: the bottom of the cost, or the top of the effect.
    ``spike`` holds its probability's position for each arm that has one. Its covariates are the
    design's ``spike_columns`` less ``spike_centres``, with coefficients at ``spike_slopes``.
    """

    margin: Margin
    span: slice
    shapes: list[list[int]]
    spike: dict[int, int]
    spike_value: float
    spike_on_top: bool
    spike_columns: list[int]
    spike_centres: Array
    spike_slopes: list[int]

    @property
    def positions(self) -> list[int]:
        """Those of all this outcome's parameters."""
        shapes = sorted({position for own in self.shapes for position in own})
        return [
            *range(self.span.start, self.span.stop),
            *shapes,
            *self.spike.values(),
            *self.spike_slopes,
        ]

    def spike_design(self, design: Array) -> Array:
        """The spike's covariates for rows of the joined design."""
        return design[:, self.spike_columns] - self.spike_centres


class Structure:
    """Parameters come in the order: both locations, spikes' covariates, then those of the arms."""

    def __init__(self, layout: Layout, options: CopulaOptions) -> None:
        self.layout, self.options = layout, options
        self.copulas = [COPULAS[name] for name in options.copulas]
        ceiling = options.effect_ceiling
        self.names = layout.names[: layout.spans["effect"].stop]
        at_zero, at_ceiling = map(self._spike_terms, options.spikes)
        self.linked: dict[int, Parameter] = {}

        cost, effect = (MARGINS[name]() for name in options.families)
        if isinstance(effect, Beta) and ceiling is not None:
            effect = Beta(ceiling)
        arms = len(layout.arms)
        self.outcomes = (
            Outcome(
                cost,
                layout.spans["cost"],
                self._per_arm("cost", [cost.shapes] * arms, options.share_shapes),
                {arm: self._add("zero", _PROBABILITY, arm) for arm in options.spikes[0].arms},
                0.0,
                False,
                *at_zero,
            ),
            Outcome(
                effect,
                layout.spans["effect"],
                self._per_arm("effect", [effect.shapes] * arms, options.share_shapes),
                {arm: self._add("ceiling", _PROBABILITY, arm) for arm in options.spikes[1].arms},
                np.nan if ceiling is None else ceiling,
                True,
                *at_ceiling,
            ),
        )
        self.margin_size = len(self.names)
        self.dependence = self._per_arm(
            "copula", [copula.parameters for copula in self.copulas], options.share_dependence
        )

    def _spike_terms(self, spike: Spike) -> tuple[list[int], Array, list[int]]:
        """A spike's design columns, their centres, and the positions of their coefficients."""
        start = len(self.names)
        self.names += [self.layout.names[column] for column in spike.columns]
        return list(spike.columns), spike.centres, list(range(start, len(self.names)))

    def _add(self, prefix: str, parameter: Parameter, arm: int | None) -> int:
        self.linked[len(self.names)] = parameter
        label = "all" if arm is None else self.layout.arms[arm]
        self.names.append(f"{prefix}_{parameter.name}[{label}]")
        return len(self.names) - 1

    def _per_arm(
        self, prefix: str, parameters: Sequence[Sequence[Parameter]], shared: bool
    ) -> list[list[int]]:
        if shared:
            return [[self._add(prefix, item, None) for item in parameters[0]]] * len(parameters)
        return [
            [self._add(prefix, item, arm) for item in own] for arm, own in enumerate(parameters)
        ]

    def independent(self) -> "Structure":
        """The same margins without dependence. Its parameters are the first of these."""
        copulas = ("independence",) * len(self.copulas)
        return Structure(self.layout, replace(self.options, copulas=copulas))
