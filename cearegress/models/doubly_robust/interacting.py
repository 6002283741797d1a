"""Let a propensity model differ between subgroups, and tell whether it does."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from cearegress.data.checks import as_term, triangular_factor
from cearegress.data.columns import levels_of
from cearegress.data.interactions import Modifier
from cearegress.data.sample import Layout, Sample
from cearegress.models.doubly_robust.records import PROPENSITY

_INDEPENDENT = 1e-7


def interacts(layout: Layout, name: Hashable) -> bool:
    """Whether the propensity's formula has the column, in a product with any other that it has."""
    terms = [
        {column for code in product.codes for column in layout.factors[code].columns}
        for product in layout.equations[PROPENSITY].products
    ]
    is_alone = {name} == set().union(*terms)
    return is_alone or any(name in term and len(term) > 1 for term in terms)


def with_factor(sample: Sample, modifier: Modifier) -> Sample:
    """The sample with each column of its last equation, the propensity, for every level."""
    layout, patients = sample.layout, sample.patients
    assert patients is not None
    old, design = layout.equations[PROPENSITY], patients.exog[:, layout.spans[PROPENSITY]]
    factor, levels = f"C({as_term(modifier.name)})", levels_of(modifier.labels)
    products = [design * (modifier.labels.codes == code)[:, None] for code in range(1, len(levels))]
    names = [f"{factor}[T.{level}]:{term}" for level in levels[1:] for term in old.terms]
    candidates = np.hstack(products)
    reduced = triangular_factor(np.c_[design, candidates])
    basis, kept = np.linalg.qr(reduced[:, : design.shape[1]])[0], list[int]()
    for place, column in enumerate(reduced.T[design.shape[1] :]):
        left = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(left)) > _INDEPENDENT * np.linalg.norm(column):
            basis, kept = np.c_[basis, left / size], [*kept, place]
    terms = (*old.terms, *(names[place].removesuffix(":Intercept") for place in kept))
    new = replace(old, formula=f"~ ({str(old.formula).lstrip('~ ')}) * {factor}", terms=terms)
    return Sample(
        replace(layout, equations=layout.equations | {PROPENSITY: new}),
        replace(patients, exog=np.asfortranarray(np.c_[patients.exog, candidates[:, kept]])),
    )
