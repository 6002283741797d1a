"""Which of a file's columns a plan uses, and for what."""

from collections.abc import Iterator, Mapping

from cearegress._arguments import as_list
from cearegress.data.formula_names import formula_names
from cearegress.evaluation.plan import Plan
from cearegress.evaluation.problems import Path

# The keys whose columns say who a patient is in the design, and so cannot change between visits.
DESIGN = (
    *("data.arm", "data.cluster", "data.death", "data.weights", "data.received"),
    *("censoring.time", "censoring.event", "censoring.strata"),
)
ABSORBED = "analysis.options.absorb"
TRAITS = (
    "analysis.covariates",
    "analysis.subgroups",
    "analysis.auxiliary",
    "censoring.covariates",
    ABSORBED,
)


def outcome_tables(plan: Plan) -> list[Path]:
    """The paths of the effect's table, and of each category's."""
    return [("effect",), *(("costs", name) for name in plan["costs"])]


def items_of(plan: Plan, table: Path) -> dict[str, list[str]]:
    """A category's items of resource use, each with its columns."""
    given = plan[(*table, "quantities")] or {}
    pairs = given.items() if isinstance(given, Mapping) else ((x, x) for x in as_list(given))
    return {str(item): as_list(columns) for item, columns in pairs}


def measured(plan: Plan) -> Iterator[tuple[Path, str]]:
    """The columns that hold what was measured at visits, each with its key."""
    for table in outcome_tables(plan):
        for form in ("utilities", "eq5d", "columns"):
            if (key := (*table, form)) in plan:
                yield from ((key, name) for own in plan.listed(key) for name in as_list(own))
        for columns in items_of(plan, table).values():
            yield from (((*table, "quantities"), name) for name in columns)


def totals(plan: Plan) -> Iterator[tuple[Path, str]]:
    """The columns of ready totals, and of their baselines."""
    for table in outcome_tables(plan):
        keys = ((*table, "column"), (*table, "baseline"))
        yield from ((key, plan[key]) for key in keys if key in plan)


def named(plan: Plan, *keys: str) -> list[str]:
    """The distinct columns under some keys."""
    return list(dict.fromkeys(name for key in keys for name in plan.listed(key)))


def own_terms(plan: Plan) -> dict[str, str]:
    """The terms of the plan's own formula for cost and for effect, if it has one."""
    given = plan["analysis.formula"]
    sides = dict.fromkeys(("cost", "effect"), given) if isinstance(given, str) else given or {}
    return {side: text.strip().removeprefix("~").strip() for side, text in sides.items()}


def in_formula(plan: Plan) -> list[str]:
    """The names in the plan's own formula. They are parsed, not evaluated."""
    formulas = {side: f"_ ~ {terms}" for side, terms in own_terms(plan).items()}
    names = formula_names(formulas) if formulas else ()
    return [name for name in dict.fromkeys(names) if name != "_"]
