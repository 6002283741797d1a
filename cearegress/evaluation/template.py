"""Write a commented first plan for a file."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from cearegress.data.columns import as_labels, levels_of
from cearegress.evaluation.guessing import guess
from cearegress.evaluation.keys import FORMAT
from cearegress.evaluation.toml_text import dotted, value_text
from cearegress.report.text_table import plain

GUESS = "GUESS"
_NEEDED = "NEEDED"
_COMMENT_AT = 34

# Each key with an example of its value, and what it is for.
Help = Mapping[str, tuple[Any, str]]
_DATA: Help = {
    "id": ("id", "tells patients apart"),
    "arm": ("arm", "the column of arms"),
    "control": ("usual care", "the comparator"),
    "visit": ("visit", "only if the file has a row for each visit"),
    "cluster": ("site", "if clusters were randomised"),
    "death": ("died", "the time of death, empty for the living"),
}
_VISITS: Help = {
    "values": ([1, 2, 3], "the values of the visit column, in order"),
    "times": ([0, 6, 12], "when each visit fell"),
    "unit": ("months", "or years, weeks or days"),
}
_CENSORING: Help = {
    "time": ("follow_up", "the length of follow-up, in the visits' unit"),
    "event": ("died", "1 if it ended in death, 0 if it was cut short"),
}


def _line(key: str, value: Any, comment: str = "", active: bool = True) -> str:
    text = f"{'# ' * (not active)}{key} = {value_text(value)}"
    return f"{text:<{_COMMENT_AT}}  # {comment}" if comment else text


def _table(
    name: str, helps: Help, guessed: Mapping[str, Any], needed: Sequence[str] = ()
) -> Iterator[str]:
    yield f"\n{'# ' * (not guessed and not needed)}[{name}]"
    for key, (example, purpose) in helps.items():
        mark = GUESS if key in guessed else _NEEDED if key in needed else ""
        yield _line(
            key, guessed.get(key, example), f"{mark}: " * bool(mark) + purpose, key in guessed
        )


def _outcomes(long: bool) -> tuple[Help, Help]:
    """The keys of the effect and of a category, with examples that suit the file's shape."""

    def at_visits(stem: str) -> Any:
        return stem if long else [f"{stem}0", f"{stem}6", f"{stem}12"]

    answers = ["mo", "sc", "ua", "pd", "ad"] if long else at_visits("state")
    used = ["gp", "nurse"] if long else {"gp": at_visits("gp")}
    effect = {
        "utilities": (at_visits("u"), "utilities, from which QALYs are found"),
        "eq5d": (answers, "or EQ-5D answers, with a value set"),
        "value_set": ("UK-5L", "or UK-3L, UK-5L-crosswalk and others"),
        "columns": (at_visits("events"), "or an amount for each period"),
        "column": ("qaly", "or a ready total"),
        "baseline": ("u0", "the baseline value, beside a ready total"),
        "unit": ("QALYs", "what the effect is measured in"),
    }
    cost = {
        "columns": (at_visits("c"), "the cost of the period that each visit ends"),
        "column": ("cost", "or a ready total"),
        "baseline": ("c0", "the baseline cost, beside a ready total"),
        "quantities": (used, "or resource use, with unit costs"),
        "unit_costs": ({"gp": 42, "nurse": 15}, 'or a file, such as "prices.csv"'),
    }
    return effect, cost


def first_plan(data: pd.DataFrame, file: str, wtp: Sequence[float] = ()) -> str:
    """A plan with what can be guessed from a table, and the commonest other keys as comments."""
    found = guess(data)
    long, (effect, cost) = "visit" in found.data, _outcomes("visit" in found.data)
    names = plain(", ".join(map(str, data.columns)))
    lines = [
        f"# Check each line that is marked {GUESS}, and then delete the mark. Fill in each line",
        f"# that is marked {_NEEDED}. A line that starts with # is switched off.",
        *textwrap.wrap(
            f"The file's columns: {names}", 98, initial_indent="# ", subsequent_indent="#   "
        ),
        "",
        _line("format", FORMAT),
        _line("title", "Cost-effectiveness analysis"),
    ]
    heading, *roles = _table("data", _DATA, found.data, ["arm", "control"])
    lines += [heading, _line("file", file, "relative to this plan"), *roles]
    lines += _table(
        "visits", {k: v for k, v in _VISITS.items() if long or k != "values"}, found.visits
    )
    lines += _table("censoring", _CENSORING, found.censoring)
    needed = ["value_set"] if "eq5d" in found.effect else [] if found.effect else ["utilities"]
    lines += _table("effect", effect, found.effect, needed)
    for place, (name, own) in enumerate((found.costs or {"care": {}}).items()):
        helps = cost if not place else {key: cost[key] for key in own}
        name = "care" if len(found.costs) == 1 else name
        lines += _table(dotted(["costs", name]), helps, own, [] if own else ["columns"])
    arms = (
        data[found.data["arm"]].dropna().unique() if "arm" in found.data else ["usual care", "new"]
    )
    prices = {str(arm): 0 for arm in levels_of(as_labels(pd.Series(arms)))}
    lines += _table(
        "costs.treatment", {"by_arm": (prices, "a price for each patient of an arm")}, {}
    )
    return "\n".join([*lines, *_analysis(found.covariates, bool(found.censoring), wtp)]) + "\n"


def _analysis(covariates: list[str], censored: bool, wtp: Sequence[float]) -> Iterator[str]:
    purpose = "willingness to pay for one unit of effect"
    amounts = [int(value) if value % 1 == 0 else value for value in wtp]
    yield "\n[analysis]"
    yield _line("wtp", amounts or [20000, 30000], f"{_NEEDED}: " * (not wtp) + purpose, bool(wtp))
    helps: Help = {
        "covariates": (["age", "sex"], "baseline cost and utility are added to these"),
        "currency": ("£", "for the report"),
        "price_year": (2025, "for the report"),
        "perspective": ("health service", "for the report"),
        "horizon": (12, "by default the last visit"),
        "discount_rate": (0.035, "a year; by default 0"),
        "subgroups": (["sex"], "taken one at a time"),
        "death_period": ("pro-rata", "if costs are not known for the period of a death"),
    }
    yield from [*_table("analysis", helps, {"covariates": covariates} if covariates else {})][1:]
    if not censored:
        yield _line("missing", "impute", 'or "complete-case", or "repeated-measures"')
        yield _line("imputations", 50)
    yield _line("seed", 1)
    yield '\n# [scenarios."Unadjusted"]          # a scenario changes any keys above'
    yield "# analysis.covariates = []\n# analysis.baseline = false"
    yield "\n# [labels]                          # what the report calls a column"
    yield _line("age", "age in years", active=False)
