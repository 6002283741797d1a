import functools
from decimal import Decimal

import numpy as np

import cearegress as cea

FORMULAS = {"cost": "cost ~ arm * sex + age", "effect": "qaly ~ arm * sex + baseline_utility"}
ARMS = {"treatment": "arm", "control": "usual care"}
NEW = "new therapy"


def make_trial(n, rng):
    """The example trial, with follow-up that is unrelated to its outcomes."""
    return _made(n, rng).copy()


@functools.lru_cache(maxsize=8)
def _made(n, rng):
    generator = np.random.default_rng(rng)
    return cea.datasets.simulate_trial(n, rng=rng).assign(
        site=np.arange(n) % 4,
        clinic=np.arange(n) % 100,
        weight=1 + np.arange(n) % 3,
        time=generator.uniform(0, 3, n),
        event=generator.integers(2, size=n),
        whole=generator.random(n) < 0.9,
        u0=np.where(generator.random(n) < 0.9, generator.beta(6, 3, n), np.nan),
    )


def sur(data, formula=FORMULAS, **fit):
    return cea.SURRatioModel.from_formula(formula, data, **ARMS).fit(**fit)


def published(cost, effect, se_cost, se_effect, correlation=0.0, **options):
    return cea.from_summary(
        delta_cost=cost,
        delta_effect=effect,
        se_cost=se_cost,
        se_effect=se_effect,
        correlation=correlation,
        **options,
    )


def assert_digits(values, printed):
    """Each value rounds to its reference, to as many digits as the reference was printed with."""
    for value, text in zip(values, printed.split(), strict=True):
        half_unit = 0.5 * 10.0 ** Decimal(text).as_tuple().exponent
        assert abs(value - float(text)) <= half_unit, (value, text)
