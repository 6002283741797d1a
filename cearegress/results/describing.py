"""Put a model and its fit into the words and labels that summaries and reports use."""

from cearegress.data.formula import OUTCOMES
from cearegress.estimation.fit import Fit
from cearegress.estimation.model_core import ModelCore
from cearegress.report.description import Coefficients, Description


def describe(
    model: ModelCore, fit: Fit, title: str, facts: dict[str, str], statistics: dict[str, str]
) -> Description:
    """The description, given the family's title and its own lines for the top of a summary."""
    layout, equations = model.layout, fit.account.equations
    of_means, facts = (*equations.cost, *equations.effect), facts | statistics
    steps = [
        f"The {key} formula was {equation.formula}."
        for key, equation in layout.equations.items()
        if key not in OUTCOMES
    ]
    steps += layout.steps
    if fit.clusters:
        facts["Clusters"] = f"{fit.clusters.count:,}, with small-sample corrections and Student's t"
        steps += [f"Clusters were given by {fit.clusters.column}."] if fit.clusters.column else []
    if fit.weighted:
        facts["Weights"] = "treated as known"
    names, parts = tuple(model.parameter_names()), equations.by_outcome
    trends = {name for keys in parts.values() for name in layout.slopes_in(keys)}
    return Description(
        model=title,
        facts=facts,
        statistics=tuple(statistics),
        treatment=None if layout.treatment is None else str(layout.treatment),
        formulas={key: text for key in OUTCOMES if (text := layout.equations[key].formula)},
        covariates=layout.covariates_in(of_means),
        modifiers=layout.modifiers_in(of_means),
        slopes=tuple(name for name in layout.modifiers if name in trends),
        covariates_of={key: layout.covariates_in(keys) for key, keys in parts.items()},
        modifiers_of={key: layout.modifiers_in(keys) for key, keys in parts.items()},
        dropped=layout.dropped,
        unassigned=layout.unassigned,
        coefficients=Coefficients(names, fit.params, fit.covariance, _blocks(model, fit), fit.df),
        unadjusted=fit.unadjusted,
        notes=(*layout.notes, *fit.notes),
        steps=tuple(steps),
        imputed=layout.imputation,
        variable_labels=layout.variable_labels,
        estimator=fit.account.sentence,
    )


def _blocks(model: ModelCore, fit: Fit) -> dict[str, dict[str, int]]:
    """The titled tables in which the parameters are shown."""
    left, blocks = {name: i for i, name in enumerate(model.parameter_names())}, {}
    for key, equation in model.layout.equations.items():
        own = key in (*OUTCOMES, *fit.account.equations.nuisance)
        if own and all(f"{key}_{term}" in left for term in equation.terms):
            title = f"{key.capitalize()} equation: {equation.formula or equation.outcome}"
            blocks[title] = {term: left.pop(f"{key}_{term}") for term in equation.terms}
    return blocks | ({"Other parameters": left} if left else {})
