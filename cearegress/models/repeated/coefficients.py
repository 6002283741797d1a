"""The parameters: each total's coefficients, then those of every modelled visit but the last.

A total is a weighted sum of its visits, so the last visit's coefficients follow from the others.
"""

import numpy as np

from cearegress._arrays import Array
from cearegress.data.formula import OUTCOMES
from cearegress.data.sample import Layout
from cearegress.models.repeated.records import RepeatedOptions


class Coefficients:
    """Maps the visits' free coefficients, stacked by column, to ``matrix @ them + offset``.

    ``terms`` lists the design columns that each modelled column may use.
    """

    def __init__(self, layout: Layout, options: RepeatedOptions) -> None:
        self._layout, self._options = layout, options
        self.terms: list[Array] = []
        for side, visit in options.cells:
            own, width = options.endpoints[side], len(layout.equations[OUTCOMES[side]].terms)
            at_baseline = own.baseline == "outcome" and visit == 0
            self.terms.append(np.array(own.shared_terms) if at_baseline else np.arange(width))
        ends = np.cumsum([len(terms) for terms in self.terms])
        self._places = np.split(np.arange(ends[-1]), ends[:-1])

        self.names = layout.names
        self.matrix, self.offset = np.zeros((ends[-1], ends[-1])), np.zeros(ends[-1])
        for (side, visit), terms, place in zip(
            options.cells, self.terms, self._places, strict=True
        ):
            key, own = OUTCOMES[side], options.endpoints[side]
            self.matrix[layout.spans[key].start + terms, place] = own.weights[visit]
            if visit < len(own.columns) - 1:
                self.matrix[len(self.names) + np.arange(len(terms)), place] = 1.0
                labels = layout.equations[key].terms
                self.names += [f"{key}[{own.columns[visit]}]_{labels[term]}" for term in terms]
        for key, own in zip(OUTCOMES, options.endpoints, strict=True):
            if own.own_term is not None:
                self.offset[layout.spans[key].start + own.own_term] = own.weights[0]

    def of_visit(self, side: int, visit: int) -> tuple[Array, Array]:
        """One visit's coefficients on its equation's design, as ``slopes @ params + shift``."""
        width = len(self._layout.equations[OUTCOMES[side]].terms)
        slopes, own = np.zeros((width, len(self.offset))), self._options.endpoints[side]
        if visit not in own.modelled:  # a baseline covariate is its own prediction
            return slopes, np.eye(width)[own.own_term]
        column = self._options.cells.index((side, visit))
        slopes[self.terms[column]] = np.linalg.inv(self.matrix)[self._places[column]]
        return slopes, -slopes @ self.offset
