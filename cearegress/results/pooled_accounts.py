"""What pooled results say about their replicates, and about what they cannot give."""

from collections.abc import Sequence

from cearegress._arguments import listing
from cearegress.exceptions import UnavailableError
from cearegress.results.fitted import CEResults

_ENOUGH_IMPUTATIONS = 20
_EACH = "Each imputation's own is in .results."
_REASONS = {
    **dict.fromkeys(
        ("llf", "aic", "bic", "dic"),
        f"pooled estimates maximise no likelihood. Compare models with wald_test(). {_EACH}",
    ),
    **dict.fromkeys(
        ("cov_params_default", "normalized_cov_params", "scale"),
        "the pooled covariance is cov_params().",
    ),
    **dict.fromkeys(
        ("t_test_pairwise", "wald_test_terms"),
        "a term appears in two equations. Name its parameters in t_test() or wald_test().",
    ),
    "df_resid": "each contrast has its own degrees of freedom. See inb() or t_test().",
    "resid": f"averaged over imputations, residuals would seem too small. {_EACH}",
    "failed_replicates": "bootstrap_imputed counts its failures in summary().",
    "sample_posterior": "posteriors are drawn before pooling. Call it on each fit, and pool those.",
    "load": "saved results of every kind are opened by CEResults.load().",
}


def unavailable(name: str) -> UnavailableError:
    """The refusal of something that a single fit has."""
    reason = _REASONS.get(name, f"it describes one fit to one completed table. {_EACH}")
    return UnavailableError(f"Pooled results have no {name}: {reason}")


def why_no_method(method: str, offered: Sequence[str]) -> str:
    """Why an interval method of single fits is not among those ``offered``."""
    needs = {"profile": "likelihood", "bca": "influence values"}.get(method, "standard errors")
    return (
        f"method={method!r} is not available here: it needs the {needs} of one fit to one table, "
        f"which pooled results lack. Use one of {listing(offered)}."
    )


def bootstrap_facts(members: Sequence[CEResults]) -> dict[str, str]:
    """The summary's line on the replicates, if every imputation has some."""
    replicates = [item._replicates for item in members if item._replicates is not None]
    if len(replicates) < len(members):
        return {}
    used = min(int(own.succeeded.sum()) for own in replicates)
    failed, seeds = sum(own.failures for own in replicates), {own.seed for own in replicates}
    seeded = f"seed {min(seeds)}" if len(seeds) == 1 else f"{len(seeds)} seeds"
    return {"Bootstrap": f"{used:,} replicates of each imputation ({failed:,} failed), {seeded}"}


def bootstrap_notes(members: Sequence[CEResults]) -> list[str]:
    """How the imputations' own replicates are used, or why they are not."""
    count = sum(item._replicates is not None for item in members)
    if not count:
        return []
    if count < len(members):
        return [
            f"Only {count} of the {len(members)} fits were bootstrapped, so their replicates are "
            "not used. Bootstrap every fit, or call bootstrap() on the pooled results."
        ]
    note = "The imputations' replicates are mixed, and spread to the variance of Rubin's rules."
    if count < _ENOUGH_IMPUTATIONS:
        note += f" With fewer than {_ENOUGH_IMPUTATIONS}, percentile intervals can be too short."
    return [note]
