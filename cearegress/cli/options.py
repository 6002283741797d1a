"""The command line's options."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from cearegress._version import __version__
from cearegress.exceptions import CEAWarning, warn
from cearegress.models.registry import BUILT_IN

# The library's keywords that are flags of the same name.
FLAGS = (
    *("decimal", "separator", "encoding", "sheet", "header", "treatment", "control", "wtp", "by"),
    *("time", "event", "horizon", "centre", "cost_family", "effect_family", "effect_ceiling"),
    *("text", "codes", "columns", "missing", "skip", "propensity", "estimand", "treated", "trim"),
    *("assigned", "censoring"),
)
_WTP_HELP = "willingness to pay for one unit of effect; may be repeated"
_REPORT_HELP = "also write a .html, .docx, .xlsx, .md or .tex report"


class _Once(argparse.Action):
    """Store an option's value, and warn if it replaces another that the user gave."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        given = vars(namespace).setdefault("given", {})
        if given.get(self.dest, value) != value:
            warn(f"{flag} takes one value, so {value!r} replaces {given[self.dest]!r}.", CEAWarning)
        given[self.dest] = value
        setattr(namespace, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cearegress: error: {message}. See {self.prog} --help.\n")


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "file",
        metavar="FILE",
        help="a text, Excel, OpenDocument, Stata, SAS, SPSS or Parquet file, a row per patient",
    )
    add = fit.add_argument_group("analysis").add_argument
    add("--formula", help='both outcomes, cost first: "cost + qaly ~ arm + age". It is Python code')
    add(
        "--cost-formula",
        metavar="FORMULA",
        help='with --effect-formula, in place of --formula: "cost ~ arm"',
    )
    add("--effect-formula", metavar="FORMULA")
    add("--treatment", metavar="COLUMN", help="the arm column")
    add("--control", metavar="LABEL", help="the comparator; not needed for 0/1 arms")
    add("--wtp", type=float, action="append", help=_WTP_HELP)
    add("--by", metavar="COLUMN", action="append", help="subgroups; may be repeated")
    add("--interval", metavar="METHOD", help="such as small-sample, fieller, profile or bca")
    add("--alpha", type=float, default=0.05, help="one minus the confidence level (0.05)")
    add(
        "--bootstrap",
        metavar="REPS",
        type=int,
        help="resample, and give percentile intervals by default",
    )
    add("--seed", type=int, help="for the bootstrap or the posterior")
    add("--jobs", type=int, default=1, help="workers for the bootstrap")
    add = fit.add_argument_group("model").add_argument
    add(
        "--model",
        choices=BUILT_IN,
        help="by default sur, or the one that --propensity, --assigned, --time or --centre needs",
    )
    add("--cost-family", metavar="NAME", help="for glm, copula and doubly-robust")
    add("--effect-family", metavar="NAME", help="for glm, copula and doubly-robust")
    add("--copula", metavar="NAME")
    add("--effect-ceiling", metavar="VALUE", type=float, help="for copula")
    add("--time", metavar="COLUMN", help="follow-up time, for censoring")
    add("--event", metavar="COLUMN", help="1 if follow-up ended in death")
    add("--horizon", type=float, help="the time up to which totals count")
    add("--censoring", metavar="FORMULA", help='what loss to follow-up depends on: "~ age"')
    add("--propensity", metavar="FORMULA", help='the confounders, for doubly-robust: "~ age + sex"')
    add("--estimand", choices=("ate", "att", "ato"), help="for doubly-robust (ate)")
    add("--treated", metavar="LABEL", help="the arm that att describes")
    add("--trim", metavar="CHANCE", type=float, help="leave out patients with a lower propensity")
    add(
        "--assigned",
        metavar="COLUMN",
        help="the randomised arm, if --treatment is the one received",
    )
    add("--cluster", metavar="COLUMN", help="clustered standard errors")
    add("--centre", metavar="COLUMN", help="meta-analysis over centres")
    add("--weights", metavar="COLUMN", help="sampling weights; not for bayes or multicentre")
    add = fit.add_argument_group("reading the file").add_argument
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, if the file does not show it",
    )
    add("--separator", metavar="CHARACTER")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="a workbook's sheet, by name or from 1")
    add("--header", metavar="LINE", type=int, help="the line of the column names, from 1")
    add(
        "--missing",
        metavar="TEXT",
        action="append",
        help="a further code for a missing value; may be repeated",
    )
    add(
        "--text",
        metavar="COLUMN",
        action="append",
        help="a column of codes, such as 007, to keep as written; may be repeated",
    )
    add(
        "--codes",
        metavar="COLUMN",
        action="append",
        help="a labelled column to read as its codes; may be repeated",
    )
    add(
        "--columns",
        metavar="COLUMN",
        action="append",
        help="read only this column; may be repeated",
    )
    add(
        "--skip",
        metavar="LINE",
        type=int,
        action="append",
        help="a line to leave out, such as a row of units; may be repeated",
    )
    add = fit.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the estimates as JSON, in place of the summary")
    add("--report", metavar="PATH", help=_REPORT_HELP)
    add("--currency", help="for the report's labels, such as £")
    add("--effect-unit", metavar="UNIT", help="for the report's labels, such as QALYs")


def _add_plan_commands(commands: Any) -> None:
    run = commands.add_parser("run", help="run a whole evaluation from a plan", allow_abbrev=False)
    run.add_argument("plan", metavar="PLAN", help="a TOML file")
    init = commands.add_parser("init", help="write a first plan for a file", allow_abbrev=False)
    init.add_argument("file", metavar="FILE", help="a file of patients, or of their visits")
    init.add_argument("--plan", metavar="PATH", default="plan.toml", help="where (plan.toml)")
    init.add_argument("--wtp", type=float, action="append", help=_WTP_HELP)
    example = commands.add_parser(
        "example", help="write a simulated raw trial and its plan, and run it", allow_abbrev=False
    )
    example.add_argument("folder", metavar="FOLDER", help="where to put the files")
    for command in (run, example):
        add = command.add_argument
        add("--report", metavar="PATH", action="append", help=f"{_REPORT_HELP}; may be repeated")
        add("--jobs", type=int, default=1, help="workers for imputation and the bootstrap")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The parsed arguments. A mistake prints one line, and exits with status 2."""
    parser = _Parser(
        prog="cearegress",
        description="Cost-effectiveness analysis of patient-level data.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cearegress {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_plan_commands(commands)
    demo = commands.add_parser(
        "demo", help="run an adjusted analysis of a simulated trial", allow_abbrev=False
    )
    demo.add_argument("--report", metavar="PATH", help=_REPORT_HELP)
    _add_fit(commands.add_parser("fit", help="analyse a file of patients", allow_abbrev=False))
    return parser.parse_args(argv)
