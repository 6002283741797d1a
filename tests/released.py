"""What a user can read from an opened object, as plain values that any release can compare.

Only the public interface is used, because the release that wrote the files ran this code too.
"""

import dataclasses
import io
import re
import warnings
from numbers import Real

import numpy as np
import pandas as pd

import cearegress as cea

WTP = 20_000
# Wording may change; these words and the numbers are what a summary states.
FACTS = re.compile(
    r"-?\d[\d,]*(?:\.\d+)?|HC\d|CR\d|cluster|weight|bootstrap|imput|censor|posterior|prior"
    r"|Buckley|Rubin|Kendall|Fieller|gamma|normal|frank|gaussian|usual care|new therapy",
    re.IGNORECASE,
)


def plain(value):
    """Tables, arrays and records as nested dicts and lists."""
    if isinstance(value, pd.DataFrame):
        columns = {str(name): plain(column.tolist()) for name, column in value.items()}
        return {"rows": plain(value.index.tolist()), **columns}
    if isinstance(value, pd.Series):
        return plain(value.to_frame("values"))
    if isinstance(value, cea.ConfidenceSet):
        return plain(value.intervals)
    if isinstance(value, cea.SubgroupTest | cea.ConjugatePrior):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Real):
        return float(value)
    return None if pd.isna(value) else str(value)


def facts(summary):
    return dict.fromkeys(sorted({fact.lower() for fact in FACTS.findall(summary.as_text())}), 1)


def saved_again(res):
    file = io.BytesIO()
    res.save(file)
    return cea.CEResults.load(io.BytesIO(file.getvalue()))


def attributes(names):
    return {name: lambda item, name=name: getattr(item, name) for name in names.split()}


def calls(names, *arguments):
    return {name: lambda item, name=name: getattr(item, name)(*arguments) for name in names.split()}


def questions(rows):
    """Everything to ask. Each object is held to those that it answered when it was written."""
    return {
        "class": lambda item: type(item).__name__,
        **attributes("params bse pvalues nobs df_resid df_model llf aic cov_type"),
        **attributes("sigma dic convergence failed_replicates rhat effective_sample_size"),
        **calls("cov_params means increments icer rce frontier conf_int no_effect_test"),
        **calls("margins dependence censoring partitions coclustering heterogeneity"),
        **calls("average_effect"),
        **calls("inb ceac evpi centres missing_information", WTP),
        "summary": lambda res: facts(res.summary(wtp=WTP)),
        "bare summary": lambda res: facts(res.summary()),
        "by subgroup": lambda res: res.inb(WTP, by="sex"),
        "subgroup test": lambda res: res.subgroup_test("sex", WTP),
        "draws": lambda res: res.draws().iloc[:4],
        "percentile": lambda res: (res.draws().shape, res.inb(WTP, "percentile", alpha=0.5)),
        "new bootstrap": lambda res: res.bootstrap(4, rng=7).draws(),
        "predict": lambda res: res.predict(rows),
        "fitted": lambda res: np.asarray(res.predict())[:3],
        "residuals": lambda res: res.resid[:3],
        "new centre": lambda res: res.new_centre().inb(WTP),
        "predictive": lambda res: res.predictive(3, rng=7),
        "simulate": lambda res: res.simulate(rows, rng=7),
        "members": lambda res: [member.params for member in res.results],
        "as a record": lambda res: cea.from_json(res.to_json(by=[])).increments(),
        "saved again": lambda res: saved_again(res).increments(),
    }


def other_questions(item):
    """Those for an object that is neither a model nor its results."""
    if isinstance(item, Exception):
        return {"text": str}
    if isinstance(item, cea.NormalRatio):
        return calls("cdf pdf ppf", 0.3)
    if isinstance(item, cea.CopulaSelection):
        return {**attributes("table"), "best": lambda found: found.best.margins()}
    if isinstance(item, cea.SubgroupTest | cea.ConfidenceSet | cea.ConjugatePrior):
        return {"fields": lambda same: same}
    if hasattr(item, "as_text"):
        return {"text": facts, "html": lambda summary: "new therapy" in summary.as_html()}
    return None


def answers(item, rows, asked=None):
    """The answers to the questions ``asked``, or to all that the item can answer."""
    known = other_questions(item) or questions(rows)
    found = {}
    with warnings.catch_warnings():
        # The samples are small and the draws few, to keep the files small.
        warnings.simplefilter("ignore", cea.CEAWarning)
        for name in asked or known:
            try:
                found[name] = plain(known[name](item))
            except (cea.CEAError, AttributeError, NotImplementedError):
                if asked:
                    raise
    return found


def fitted(model, settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cea.CEAWarning)
        return model.fit(**settings)
