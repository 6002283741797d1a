"""Write an archive of saved files, from simulated data, with the answers that they must give.

Run it once for a release, with that release's ``cearegress`` and the oldest supported
dependencies, since plain pickles hold NumPy and pandas objects. Never replace an archive.

    PYTHONPATH=<the release>:tests python tests/golden/released/write.py <name>.tar.xz
"""

import io
import json
import pickle
import sys
import tarfile
import warnings

import numpy as np
import patsy

import cearegress as cea

ARMS = {"treatment": "arm", "control": "usual care"}
FORMULA = "cost + qaly ~ arm * sex + age"
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
FOLLOW_UP = {"time": "time", "event": "event", "horizon": 5.0}
OWN_SCALE = {"observed": {"cost": "whole", "effect": "whole"}}
POSTERIOR = {"draws": 200, "rng": 1}
PRIOR = {"mean": (3000, 0.6), "n": 5, "sd": (2000, 0.15), "df": 6, "correlation": -0.2}
BRIEF = ["class", "params", "bse", "inb", "predict"]
N = 120


def simulated():
    generator, row = np.random.default_rng(1), np.arange(N)
    trial = cea.datasets.simulate_trial(N, rng=1)
    trial = trial.assign(
        site=row % 4,
        clinic=row % 12,
        ward=row % 3 + 3 * (trial.arm == "usual care"),
        weight=1 + row % 3,
        whole=generator.random(N) < 0.9,
        capped=trial.qaly.clip(upper=0.8),
    )
    followed = cea.datasets.simulate_censored_trial(N, rng=1)
    followed = followed.assign(
        arm=np.where(followed.treat, "new therapy", "usual care"),
        **{name: trial[name] for name in ("sex", "age", "clinic")},
    )
    return trial, followed


def models(trial, followed):
    """Each model, and the settings of its fit."""

    def build(model, formula=FORMULA, data=trial, **options):
        return model.from_formula(formula, data, **ARMS, **options)

    sur, glm, copula = cea.SURRatioModel, cea.GLMCEModel, cea.CopulaCEModel
    censored, bayes, centres = (
        cea.CensoredCostRegression,
        cea.BayesianCEModel,
        cea.MultiCentreCEModel,
    )
    james = {"method": "buckley-james"}
    periods = {"periods": {"cost": [f"cost_{k}" for k in range(1, 6)]}, "cuts": [1, 2, 3, 4, 5]}
    zeros = {"cost": "cost ~ arm * sex", "effect": "capped ~ arm * sex", "zero": "~ age"}
    splines = {
        "cost": "cost ~ arm + bs(age, df=4) + center(baseline_utility) + C(sex, Sum)",
        "effect": "qaly ~ arm + cr(standardize(age), df=3, constraints='center')",
    }
    tensor = {
        "cost": "cost ~ arm + te(cr(age, df=3), cc(baseline_utility, df=2), constraints='center')",
        "effect": "qaly ~ arm + I(scale(age) * center(np.log(age)))",
    }
    spline, coding = patsy.bs, patsy.Sum  # noqa: F841  (the formula uses them)
    imported = "cost + qaly ~ arm + spline(age, df=4) + C(sex, coding)"
    arrays = (trial[["cost", "qaly"]].to_numpy(), np.c_[np.ones(N), trial.age])
    prior = cea.ConjugatePrior(**PRIOR, coefficients={"cost_age": (0, 50)})
    holed = trial.assign(cost=trial.cost[6:])
    return {
        "sur-clustered": (build(sur, data=holed), CLUSTERED),
        "sur-weighted": (build(sur, weights="weight"), {"cov_type": "HC1"}),
        "sur-mle": (build(sur), {"method": "mle", "cov_type": "nonrobust"}),
        "sur-one-group": (sur.from_formula("cost + qaly ~ age", trial), {}),
        "sur-arrays": (sur(*arrays, treatment=trial.arm.to_numpy(), control="usual care"), {}),
        "sur-splines": (build(sur, splines), {}),
        "sur-tensor": (build(sur, tensor), {}),
        "sur-imported": (sur.from_formula(imported, trial, **ARMS), {}),
        "glm-clustered": (build(glm), CLUSTERED),
        "glm-weighted": (build(glm, weights="weight", cost_family="poisson"), {}),
        "ipcw-clustered": (build(censored, data=followed, **FOLLOW_UP), CLUSTERED),
        "ipcw-partitioned": (
            build(
                censored, "cost + time ~ arm * sex", followed, **FOLLOW_UP, **periods, strata="sex"
            ),
            {},
        ),
        "james-bootstrap": (build(censored, **OWN_SCALE), {**james, "reps": 50}),
        "james-classical": (build(censored, **OWN_SCALE), {**james, "cov_type": "classical"}),
        "james-clustered": (build(censored, **OWN_SCALE), {**james, **CLUSTERED, "reps": 50}),
        "copula-plain": (build(copula), {}),
        "copula-clustered": (build(copula), CLUSTERED),
        "copula-itau": (build(copula, copula="gaussian"), {"method": "itau"}),
        "copula-zeros": (build(copula, zeros, effect_ceiling=0.8, effect_family="beta"), {}),
        "copula-follow-up": (build(copula, data=followed, **FOLLOW_UP), {}),
        "copula-own-scale": (build(copula, data=trial[trial.cost > 0], **OWN_SCALE), {}),
        "bayes-prior": (build(bayes, prior=prior), POSTERIOR),
        "bayes-independent": (build(bayes, dependence="independent"), POSTERIOR),
        "centres-crossed": (build(centres, centre="site"), POSTERIOR),
        "centres-nested": (build(centres, centre="ward"), {**POSTERIOR, "clustering": False}),
    }


def pooled(trial):
    holed = trial.assign(cost=trial.cost[15:], qaly=trial.qaly[:-10])
    imputing = {"columns": ["age", "cost", "qaly"], "treatment": "arm", "rng": 1, "m": 2}
    tables = cea.impute(holed, **imputing)

    def analysis(model, **settings):
        return lambda table: model.from_formula(FORMULA, table, **ARMS).fit(**settings)

    sur = analysis(cea.SURRatioModel)
    analyses = {
        "pooled-plain": sur,
        "pooled-clustered": analysis(cea.SURRatioModel, **CLUSTERED),
        "pooled-copula": analysis(cea.CopulaCEModel),
        "pooled-posterior": analysis(cea.BayesianCEModel, **POSTERIOR),
    }
    return {
        **{name: cea.pool([*map(analyse, tables)]) for name, analyse in analyses.items()},
        "pooled-bootstrap": cea.bootstrap_imputed(holed, sur, reps=20, by="sex", **imputing),
    }


def others(trial, results):
    """Every other kind of object that the public interface hands out."""
    sur = results["sur-clustered"]
    published = {"delta_cost": 900, "delta_effect": 0.05, "se_cost": 300, "se_effect": 0.04}
    estimates = cea.from_summary(**published, correlation=0.2, df=40)
    families = {"cost_families": ["gamma"], "effect_families": ["normal"]}
    inner = "sur-clustered glm-weighted ipcw-clustered copula-plain bayes-prior centres-crossed"
    return {
        **{f"inner-{name}": results[name]._results for name in inner.split()},
        "from-summary": estimates,
        "from-json": cea.from_json(results["sur-bootstrap"].to_json()),
        "from-json-posterior": cea.from_json(results["bayes-prior"].to_json()),
        "new-centre": results["centres-crossed"].new_centre(),
        "subgroup-test": sur.subgroup_test("sex", 20_000),
        "confidence-set": estimates.icer().confidence_set.iloc[0],
        "normal-ratio": cea.NormalRatio([1.0, 2.0], [[1.0, 0.2], [0.2, 0.5]]),
        "prior": cea.ConjugatePrior(**PRIOR),
        "selection": cea.CopulaCEModel.select(
            FORMULA, trial, **ARMS, **families, copulas=["frank", "gaussian"]
        ),
        "summary": sur.summary(wtp=20_000),
        "error": cea.DataError("The column 'cost' holds text."),
    }


def saved(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return file.getvalue()


def contents():
    from released import answers

    trial, followed = simulated()
    rows = trial[["arm", "sex", "age", "baseline_utility"]].iloc[:3]
    built = models(trial, followed)
    files = {f"model-{name}.pickle": pickle.dumps(model) for name, (model, _) in built.items()}
    results = {name: model.fit(**settings) for name, (model, settings) in built.items()}
    results["sur-bootstrap"] = results["sur-weighted"].bootstrap(40, rng=1)
    results["copula-posterior"] = results["copula-plain"].sample_posterior(200, rng=1)
    results |= pooled(trial)
    files |= {f"{name}.pickle": pickle.dumps(item) for name, item in others(trial, results).items()}
    for name, res in results.items():
        files[f"{name}.pickle"] = saved(res)
        files[f"{name}.json"] = res.to_json().encode()
    bare = "sur-bootstrap sur-splines ipcw-partitioned copula-zeros centres-crossed"
    for name in (*bare.split(), "pooled-bootstrap", "pooled-clustered"):
        files[f"{name}-no-data.pickle"] = saved(results[name], remove_data=True)

    expected = {}
    for name, content in files.items():
        item = cea.from_json(content.decode()) if name.endswith("json") else pickle.loads(content)
        if name.startswith("model-"):
            settings = built[name.removeprefix("model-").removesuffix(".pickle")][1]
            asked = ["class", "params", "bse", "means"]
            expected[name] = {
                "fit": settings,
                "answers": answers(item.fit(**settings), rows, asked),
            }
        else:
            expected[name] = {"answers": answers(item, rows, BRIEF if "inner" in name else None)}
    # The first release could not predict with an imported transform once it had saved it.
    expected["sur-imported.pickle"]["answers"] |= answers(
        results["sur-imported"], rows, ["predict"]
    )
    exported = {name: getattr(cea, name) for name in cea.__all__}
    exported |= {f"datasets.{name}": getattr(cea.datasets, name) for name in cea.datasets.__all__}
    files["exported.pickle"] = pickle.dumps({k: v for k, v in exported.items() if callable(v)})
    files["expected"] = json.dumps({"rows": rows.to_dict("list"), "files": expected}).encode()
    return files


if __name__ == "__main__":
    warnings.simplefilter("ignore", cea.CEAWarning)
    written = contents()
    with tarfile.open(sys.argv[1], "x:xz") as archive:
        for name, content in written.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
