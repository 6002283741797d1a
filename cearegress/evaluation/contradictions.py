"""What a plan lacks, and which of its keys cannot hold together. No data are needed to tell."""

from cearegress._arguments import as_list, listing, suggestion
from cearegress.evaluation import columns
from cearegress.evaluation.keys import (
    COMPLETE_CASE,
    COMPLIER,
    COST_FORMS,
    EFFECT_FORMS,
    IMPUTE,
    REPEATED,
    WEIGHTED,
)
from cearegress.evaluation.options import fits_visits, imputes_from_visits, option_names
from cearegress.evaluation.plan import BASE_CASE, Plan
from cearegress.evaluation.problems import Path, Problems
from cearegress.inference.intervals import BOOTSTRAP_METHODS
from cearegress.models.repeated.rules import MAR
from cearegress.prepare.value_sets import DIMENSIONS

_ONLY_OF = {"profile": "copula", "anderson-rubin": COMPLIER}
_TWO_ROUTES = f'Set analysis.missing to "{IMPUTE}" or "{COMPLETE_CASE}".'


def check_plan(plan: Plan, problems: Problems) -> None:
    """Record every such problem."""
    if "data.arm" not in plan:
        problems.lacks("data.arm", "Name the column that says which arm each patient is in.")
    if "analysis.wtp" not in plan:
        problems.lacks("analysis.wtp", "Give the willingness to pay for one unit of effect.")
    for check in (_outcomes, _visits, _censoring, _model, _terms, _gaps, _repeated, _intervals):
        check(plan, problems)


def _forms(plan: Plan, table: Path) -> list[str]:
    return [form for form in (*EFFECT_FORMS, *COST_FORMS[2:]) if (*table, form) in plan]


def _by_visit(plan: Plan, table: Path) -> bool:
    """Whether an outcome has a value for each visit, and is not a total or a price."""
    if "quantities" in (forms := _forms(plan, table)):
        times = plan.listed((*table, "times") if (*table, "times") in plan else "visits.times")
        several = all(len(own) > 1 for own in columns.items_of(plan, table).values())
        return plan.is_long or several or len({*times} - {0}) == 1
    return bool({*forms} - {"column", "by_arm"})


def _totals(plan: Plan) -> list[Path]:
    """The outcomes that come as ready totals."""
    tables = (t for t in columns.outcome_tables(plan) if _forms(plan, t) not in ([], ["by_arm"]))
    return [table for table in tables if not _by_visit(plan, table)]


def _outcomes(plan: Plan, problems: Problems) -> None:
    if not plan["costs"]:
        problems.lacks("costs", 'Add a table such as [costs.care], with columns = "c".')
    elif all(_forms(plan, ("costs", name)) == ["by_arm"] for name in plan["costs"]):
        problems.add("costs", "Only prices are given. Add a category of the patients' own costs.")
    for table in columns.outcome_tables(plan):
        forms, offered = _forms(plan, table), COST_FORMS if table[1:] else EFFECT_FORMS
        if len(forms) > 1:
            problems.add(table, f"It has both {forms[0]} and {forms[1]}. Keep one.")
        elif not forms and not problems.follows(*((*table, form) for form in offered)):
            problems.add(table, f"Say where the values are, with one of {listing(offered)}.")
        elif (*table, "baseline") in plan and (_by_visit(plan, table) or forms == ["by_arm"]):
            problems.add(
                (*table, "baseline"),
                "This is for a ready total. With a column for each visit, list the baseline first.",
            )
        if "quantities" in forms and (*table, "unit_costs") not in plan:
            problems.lacks((*table, "unit_costs"), "Give a file or a table of the items' prices.")
        elif forms and "quantities" not in forms and (*table, "unit_costs") in plan:
            problems.add((*table, "unit_costs"), "These price quantities, which it does not have.")
    if "effect.eq5d" in plan and "effect.value_set" not in plan:
        problems.lacks("effect.value_set", 'Name one, such as "UK-5L". There is no default.')
    if plan.has_utilities and plan["effect.lower_is_better"]:
        problems.add("effect.lower_is_better", "Higher utility is better. Use columns, or column.")
    if "analysis.price_index" in plan and "analysis.price_year" not in plan:
        problems.lacks("analysis.price_year", "Give the year to which the index brings prices.")
    if plan["analysis.discount_rate"] and (ready := _totals(plan)):
        problems.add(
            "analysis.discount_rate",
            f"{'.'.join(ready[0])} is a total, with no times to discount from. Give a column for "
            "each period, or discount it beforehand and leave the rate out.",
        )


def _visits(plan: Plan, problems: Problems) -> None:
    times, timed = plan.listed("visits.times"), [*columns.measured(plan)]
    timed = [(key, name) for key, name in timed if _by_visit(plan, key[:-1])]
    if plan.is_long and "data.id" not in plan:
        problems.lacks("data.id", "With data.visit, name the column that tells patients apart.")
    if "visits.values" in plan and not plan.is_long:
        problems.lacks("data.visit", "visits.values are that column's. A wide file has neither.")
    if not times and (timed or plan.is_long):
        problems.lacks("visits.times", "Give each visit's time, as in [0, 6, 12].")
    if (times or plan.horizon) and "visits.unit" not in plan:
        problems.lacks("visits.unit", 'Give the unit of time, such as "months".')
    if "data.death" in plan and not timed and _totals(plan):
        problems.add("data.death", "Ready totals already end at death. Leave it out.")
    if (
        plan.name != BASE_CASE
        and plan.states("analysis.horizon")
        and not plan.states("effect")
        and not timed
    ):
        problems.add(
            "analysis.horizon", "Ready totals cannot be cut. Give totals for this horizon."
        )
    if not times:
        return
    values = plan.listed("visits.values")
    if values and not len(times) == len(values) == len({*values}):
        problems.add("visits.values", f"Give {len(times)} different values, one for each time.")
    if plan.horizon not in times[1:] and timed:
        problems.add("analysis.horizon", f"It must be a visit's time: one of {listing(times[1:])}.")
    elif plan.horizon != times[-1] and timed and (ready := _totals(plan)):
        problems.add("analysis.horizon", f"{'.'.join(ready[0])} is a total, and cannot be cut.")
    for table in columns.outcome_tables(plan):
        _lengths(plan, table, times, problems)


def _lengths(plan: Plan, table: Path, times: list[float], problems: Problems) -> None:
    if (key := (*table, "times")) in plan:
        own = plan.listed(key)
        if not _by_visit(plan, table):
            problems.add(key, "This is for costs that are recorded at visits. Leave it out.")
        elif not {*own} <= {*times} or plan.horizon not in own:
            problems.add(key, f"These must be among {listing(times)}, and include the horizon.")
        elif plan.route == REPEATED or plan.is_censored:
            problems.add(key, "Censored and repeated-measures models need costs at every visit.")
        times = [0, *(time for time in own if time)]
    for form in _forms(plan, table):
        if form in ("column", "by_arm") or (not _by_visit(plan, table) and form != "quantities"):
            continue
        key, count = (*table, form), len(times)
        lists = columns.items_of(plan, table).values() if form == "quantities" else [plan[key]]
        wanted = {"utilities": [count], "eq5d": [count], "columns": [count, count - 1]}
        allowed = wanted.get(form, [count, count - 1, 1])
        if plan.is_long:
            allowed = [1, DIMENSIONS] if form == "eq5d" else [1]
        for size in {len(as_list(own)) for own in lists} - {*allowed}:
            shape = "a long file" if plan.is_long else f"a wide file with {count} visits"
            needs = " or ".join(map(str, dict.fromkeys(allowed)))
            hint = "" if plan.is_long else " If the file has a row for each visit, give data.visit."
            problems.add(key, f"It lists {size}, but {shape} needs {needs}.{hint}")


def _censoring(plan: Plan, problems: Problems) -> None:
    if not plan.is_censored:
        if plan.model == "censored":
            problems.lacks("censoring", 'The model "censored" needs its time and event columns.')
        return
    if "censoring.time" not in plan:
        problems.lacks("censoring.time", "Name the column of each patient's length of follow-up.")
    if "censoring.event" not in plan:
        problems.lacks("censoring.event", "Name the column that is 1 if follow-up ended in death.")
    if not plan.horizon and not problems.follows("visits.times"):
        problems.lacks("analysis.horizon", "Give the time up to which costs and effects count.")
    if plan.model == "copula" and plan["censoring.covariates"]:
        problems.add(
            "censoring.covariates", 'The model "copula" takes strata only. Use "censored".'
        )
    if plan.model not in ("censored", "copula", WEIGHTED):
        problems.add(
            "analysis.model", 'It ignores censoring. Use "censored", "copula" or "doubly-robust".'
        )
    if "data.death" in plan:
        problems.add("data.death", "censoring.time and event say who died when. Leave it out.")
    if plan.route != COMPLETE_CASE:
        problems.add(
            "analysis.missing",
            "Values after censoring are dealt with by weighting, and must not be imputed or "
            f'modelled as gaps. Leave it out, or use "{COMPLETE_CASE}".',
        )


def _model(plan: Plan, problems: Problems) -> None:
    if problems.follows("analysis.model", "analysis.missing"):
        return
    known, options = option_names(plan), plan["analysis.options"]
    for name in (name for name in options if name not in known):
        problems.add(
            ("analysis", "options", name),
            f"This model has no such option.{suggestion(name, known)} It has {listing(known, 30)}.",
        )
    if "cov_type" in options and "data.cluster" in plan:
        problems.add("analysis.options.cov_type", "data.cluster decides it. Leave one out.")
    if plan.model == "multicentre" and "data.cluster" not in plan:
        problems.lacks("data.cluster", 'Name the centres of the model "multicentre".')
    if plan.model == "bayes" and "data.cluster" in plan:
        problems.add("analysis.model", '"bayes" cannot allow for clusters. Use "sur".')
    if "data.weights" in plan and (not plan.is_frequentist or plan.model in (WEIGHTED, COMPLIER)):
        problems.add("data.weights", f'The model "{plan.model}" takes no weights. Use "sur".')
    if plan.model == COMPLIER and "data.received" not in plan:
        problems.lacks("data.received", "Name the column of the arm that patients received.")
    if plan.model != COMPLIER and "data.received" in plan and not plan.is_censored:
        problems.add(
            "data.received", f'Only the model "{COMPLIER}" uses it. Give it in a scenario.'
        )
    if "data.received" in plan and plan.is_censored:
        problems.add("data.received", "Compliers' means are not known to hold under censoring.")
    if plan.route == REPEATED and plan.model in (WEIGHTED, COMPLIER):
        problems.add("analysis.missing", f"It would leave out the confounding. {_TWO_ROUTES}")
    family = options.get("effect_family", "normal")
    if plan["effect.lower_is_better"] and family not in ("normal", "gaussian"):
        problems.add(
            "effect.lower_is_better",
            f"The outcome is then negated, which the {family} family cannot describe. Leave the "
            "family out, or give a column in which higher is better.",
        )


def _terms(plan: Plan, problems: Problems) -> None:
    for rival in ("analysis.covariates", "analysis.baseline"):
        if rival in plan and "analysis.formula" in plan:
            problems.add(rival, "analysis.formula states every term. Keep one of the two.")
    if any("~" in terms for terms in columns.own_terms(plan).values()):
        problems.add("analysis.formula", 'Give only the terms, as in "~ arm + age".')
    seen: dict[str, Path] = {}
    for key, name in (*columns.measured(plan), *columns.totals(plan)):
        if name in seen:
            problems.add(
                key, f"{name!r} is in {'.'.join(seen[name])} already, so would count twice."
            )
        seen.setdefault(name, key)
    for trait in columns.TRAITS:
        for name in plan.listed(trait):
            if name in (plan["data.arm"], plan["data.id"], plan["data.visit"]):
                problems.add(trait, f"{name!r} has its own role under [data]. Leave it out here.")
            elif plan.is_long and name in seen and seen[name][-1] != "baseline":
                problems.add(
                    trait, f"{name!r} is an outcome. analysis.baseline adjusts for its first value."
                )
    factors = plan.listed("analysis.subgroups")
    for name in (name for name in plan["analysis.cuts"] if name not in factors):
        problems.add(
            ("analysis", "cuts", name),
            f"It is not in analysis.subgroups.{suggestion(name, factors)}",
        )


def _gaps(plan: Plan, problems: Problems) -> None:
    if problems.follows("analysis.missing"):
        return
    imputes = plan.route == IMPUTE or imputes_from_visits(plan)
    for key in ("analysis.shift", "analysis.scale", "tipping_point"):
        if key in plan and not imputes:
            problems.add(key, f'It changes imputed values. Set analysis.missing to "{IMPUTE}".')
    if plan["analysis.rule"] != MAR and plan.route != REPEATED:
        problems.add("analysis.rule", f'It needs analysis.missing = "{REPEATED}".')
    kinds = [kind for kind in ("shift", "scale") if f"tipping_point.{kind}" in plan]
    unclear = len(kinds) != 1 and not problems.follows("tipping_point.shift", "tipping_point.scale")
    if "tipping_point" in plan and unclear:
        problems.add("tipping_point", "Give either shift or scale, as in shift = [0, -0.05, -0.1].")
    if "tipping_point" in plan and ("analysis.shift" in plan or "analysis.scale" in plan):
        problems.add("tipping_point", "The imputed values are already changed. Keep one change.")
    priced = any((*table, "quantities") in plan for table in columns.outcome_tables(plan))
    if priced and plan.route == IMPUTE:
        advice = "Quantities are imputed, and money cannot be added to them. Use scale."
        if "analysis.shift.cost" in plan:
            problems.add("analysis.shift.cost", advice)
        if kinds == ["shift"] and plan["tipping_point.outcome"] == "cost":
            problems.add("tipping_point.shift", advice)


def _repeated(plan: Plan, problems: Problems) -> None:
    if plan.route != REPEATED or plan.is_censored:
        return
    if _totals(plan) or "effect.columns" in plan:
        problems.add(
            "analysis.missing", f"It needs utilities and costs at each visit. {_TWO_ROUTES}"
        )
    if plan.states("analysis.death_period") and plan["analysis.death_period"] != "pro-rata":
        problems.add("analysis.death_period", f'"{REPEATED}" always fills that period pro rata.')
    if fits_visits(plan) and plan.model not in ("sur", WEIGHTED, COMPLIER):
        problems.add("analysis.model", f'"{REPEATED}" is a linear model of its own. {_TWO_ROUTES}')
    if fits_visits(plan) and not plan["analysis.baseline"]:
        problems.add("analysis.baseline", f'"{REPEATED}" always uses the baseline. {_TWO_ROUTES}')
    if fits_visits(plan) and plan.states("analysis.auxiliary") and plan["analysis.auxiliary"]:
        problems.add("analysis.auxiliary", "Nothing is imputed. Make them covariates.")
    if imputes_from_visits(plan) and "data.cluster" in plan:
        problems.add(
            "analysis.missing",
            "With deaths or a reference-based rule, this model imputes patients as if they had no "
            f'clusters. Use "{IMPUTE}".',
        )


def _intervals(plan: Plan, problems: Problems) -> None:
    method = plan["analysis.interval"]
    if problems.follows("analysis.model"):
        return
    if not plan.is_frequentist:
        if "analysis.bootstrap" in plan:
            problems.add("analysis.bootstrap", "A posterior needs no bootstrap. Leave it out.")
        if method not in (None, "credible"):
            problems.add("analysis.interval", 'A Bayesian model has "credible" intervals.')
    elif method == "credible" or _ONLY_OF.get(method, plan.model) != plan.model:
        problems.add("analysis.interval", 'This model does not have it. Use "small-sample".')
    elif method in BOOTSTRAP_METHODS and "analysis.bootstrap" not in plan:
        problems.lacks("analysis.bootstrap", f'Give the replicates for "{method}", such as 2000.')
