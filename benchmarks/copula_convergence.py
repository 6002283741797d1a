"""How often a copula model converges from its default start, over varied simulated trials."""

import numpy as np
import pandas as pd
from measure import counts, print_table, study

import cearegress as cea
from cearegress.distributions.copulas import COPULAS
from cearegress.distributions.margins import MARGINS

SAMPLES = 1000
OUTCOMES = ("converged", "converged to an infinite mean", "did not converge")
FAMILIES = ["normal", "gamma", "lognormal", "weibull", "gengamma", "beta"]


def draw(
    family: str, level: np.ndarray, shift: np.ndarray, spread: float, rng: np.random.Generator
):
    shapes = {"gengamma": [spread, rng.uniform(-0.5, 1.5)], "beta": [2 / spread**2]}
    return MARGINS[family]().quantile(level, shift, shapes.get(family, [spread]))


def generate(rng: np.random.Generator) -> cea.CopulaCEModel:
    n = round(np.exp(rng.uniform(np.log(50), np.log(2000))))
    cost, effect, name = (str(rng.choice(x)) for x in (FAMILIES[:5], FAMILIES, list(COPULAS)))
    copula = COPULAS[name]
    tau = rng.uniform(0, 0.8) * (copula.sign if copula.one_sided else rng.choice([-1, 1]))
    params = [copula.theta(tau), 5.0][: len(copula.parameters)] if copula.parameters else []
    data = pd.DataFrame({"treat": np.arange(n) % 2, "x": rng.normal(size=n)})
    u, v = copula.sample(n, params, rng)
    shift = 0.2 * (data.treat + data.x).to_numpy()
    data["cost"] = draw(cost, u, shift, rng.uniform(0.3, 1.3), rng) * 10 ** rng.uniform(0, 6)
    data["effect"] = draw(effect, v, shift, rng.uniform(0.1, 0.6), rng)
    if cost != "normal" and rng.random() < 0.3:
        data.loc[u < -2, "cost"] = 0.0
    return cea.CopulaCEModel.from_formula(
        "cost + effect ~ treat + x",
        data,
        treatment="treat",
        cost_family=cost,
        effect_family=effect,
        copula=name,
    )


def attempt(model: cea.CopulaCEModel) -> dict[str, bool]:
    outcome = "converged"
    try:
        model.fit()
    except cea.ConvergenceError:
        outcome = "did not converge"
    except cea.CEAError as error:
        if "infinite mean" not in str(error):
            raise
        outcome = "converged to an infinite mean"
    return {name: name == outcome for name in OUTCOMES}


if __name__ == "__main__":
    found = study(generate, attempt, None, SAMPLES)
    print_table(["Outcome", "Samples"], counts(found).items())
