"""Chen's Tables I and II, rerun: intervals for one arm's ratio of mean cost to mean lifetime."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from measure import coverage, print_table, study

import cearegress as cea

TRUTH = cea.datasets.simulate_chen(rng=0).attrs["truth"]["rce"]
CELLS = list(itertools.product(("frank", "clayton"), (0.2, 0.5, 0.8), (200, 500)))

# The paper's coverage of F, BF, MF and BMF, then their mean lengths, in the order of CELLS.
PAPER = [
    ("92.2, 95.4, 94.6, 94.5", "365, 422, 400, 405"),
    ("93.4, 92.8, 94.4, 95.3", "237, 228, 246, 254"),
    ("93.1, 92.6, 94.2, 95.8", "345, 365, 373, 395"),
    ("91.8, 92.6, 94.4, 95.5", "220, 213, 233, 223"),
    ("91.5, 95.0, 94.7, 96.1", "323, 351, 329, 366"),
    ("92.6, 94.5, 94.5, 95.8", "205, 218, 206, 223"),
    ("92.6, 93.2, 94.2, 94.1", "372, 386, 404, 402"),
    ("93.5, 97.3, 94.8, 95.2", "238, 263, 249, 242"),
    ("90.5, 94.8, 94.3, 94.2", "351, 383, 394, 364"),
    ("93.7, 92.8, 95.4, 94.3", "227, 223, 241, 228"),
    ("91.6, 94.2, 94.0, 94.4", "328, 372, 336, 312"),
    ("93.4, 96.3, 95.0, 95.7", "211, 239, 209, 213"),
]
PAPER_TAILS = [
    "0.5, 7.3; 2.3, 2.3; 0.2, 5.2; 2.5, 3.0",
    "1.1, 5.5; 2.4, 4.8; 0.6, 5.0; 2.2, 2.5",
    "0.1, 6.8; 2.0, 5.4; 0.0, 5.8; 2.0, 2.2",
    "1.2, 7.0; 2.4, 5.0; 0.3, 5.3; 1.8, 2.7",
    "0.3, 8.2; 0.9, 4.1; 0.2, 5.1; 1.5, 2.4",
    "0.5, 6.9; 3.0, 2.5; 0.1, 5.4; 1.9, 2.3",
    "0.8, 6.6; 2.1, 4.7; 0.2, 5.6; 2.5, 3.4",
    "0.7, 5.8; 0.9, 1.8; 0.3, 4.9; 2.5, 2.3",
    "0.6, 8.9; 2.8, 2.4; 0.1, 5.6; 3.0, 2.8",
    "1.1, 5.2; 2.2, 5.0; 0.3, 4.3; 2.8, 2.9",
    "0.2, 8.2; 2.0, 3.8; 0.1, 5.9; 2.6, 3.0",
    "0.7, 5.9; 1.0, 2.7; 0.6, 4.4; 2.0, 2.3",
]
METHODS = ["F", "BF", "MF", "BMF", "Profile"]


def generate(copula: str, tau: float, n: int, rng: np.random.Generator) -> tuple[Any, ...]:
    sample = cea.datasets.simulate_chen(n, copula=copula, tau=tau, rng=rng)
    # The costly double loop runs on a random 60% of the samples at n = 200.
    return sample, copula, rng, n == 200 and rng.random() < 0.6


def analyse(generated: tuple[Any, ...]) -> dict[str, Any]:
    sample, copula, rng, with_bmf = generated
    plain = cea.SURRatioModel.from_formula("cost + time ~ 1", sample).fit()
    fitted = cea.CopulaCEModel.from_formula(
        "cost + time ~ 1", sample, cost_family="gengamma", effect_family="gengamma", copula=copula
    ).fit()
    rows = {
        "F": plain.rce("fieller"),
        "BF": plain.rce("bootstrap-fieller", reps=999, rng=rng),
        "MF": fitted.rce("fieller"),
        "Profile": fitted.rce("profile"),
    }
    if with_bmf:
        rows["BMF"] = fitted.rce("bootstrap-fieller", reps=399, rng=rng)
    return rows


if __name__ == "__main__":
    studies = []

    def coverages() -> Any:
        for cell, paper in zip(CELLS, PAPER, strict=True):
            found = study(partial(generate, *cell), analyse, TRUTH, reps=1000)
            studies.append(found)
            shown = [coverage(found.loc[m]) if m in found.index else "" for m in METHODS]
            counts = ", ".join(
                str(found.samples[m]) for m in ("Profile", "BMF") if m in found.index
            )
            yield *cell, *shown, paper[0], counts

    print_table(
        ["Copula", "tau", "n", *METHODS, "Paper: F, BF, MF, BMF", "Samples, BMF"], coverages()
    )
    lengths = (
        (
            *cell,
            *(f"{found.length[m]:.0f}" if m in found.index else "" for m in METHODS),
            paper[1],
            tails,
        )
        for cell, found, paper, tails in zip(CELLS, studies, PAPER, PAPER_TAILS, strict=True)
    )
    print_table(["Copula", "tau", "n", *METHODS, "Paper's lengths", "Paper's tails"], lengths)
