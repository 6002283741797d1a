"""The ``cearegress`` command."""

import argparse
import sys
from collections.abc import Sequence

from cearegress._version import __version__
from cearegress.datasets import simulate_trial
from cearegress.exceptions import CEAError
from cearegress.models.sur import SURRatioModel

_DEMO_WTP = 25_000
_DEMO_SEED = 1


def _demo() -> None:
    trial = simulate_trial(rng=_DEMO_SEED)
    formulas = {"cost": "cost ~ arm * sex + age", "effect": "qaly ~ arm * sex + baseline_utility"}
    model = SURRatioModel.from_formula(formulas, trial, treatment="arm", control="usual care")
    results = model.fit().bootstrap(rng=_DEMO_SEED)
    print(
        f"A simulated trial of {len(trial)} patients, whose true ICER is "
        f"{trial.attrs['truth']['icer']:,.0f} per QALY.",
        results.summary(wtp=_DEMO_WTP),
        results.subgroup_test("sex", wtp=_DEMO_WTP),
        "Probability of being cost-effective, by willingness to pay:",
        results.ceac(range(10_000, 50_001, 10_000)).round(3),
        sep="\n\n",
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="cearegress", description="Cost-effectiveness analysis of patient-level data."
    )
    parser.add_argument("--version", action="version", version=f"cearegress {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="run an adjusted analysis of a simulated trial")
    parser.parse_args(argv)
    try:
        _demo()
    except CEAError as error:
        print(f"cearegress: {error}", file=sys.stderr)
        return 1
    return 0
