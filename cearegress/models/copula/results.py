"""The results of a copula model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from cearegress._arguments import (
    check_choice,
    check_count,
    check_generator,
    check_seed,
    strict_keywords,
)
from cearegress._arrays import Array, Seed
from cearegress.data.formula import OUTCOMES
from cearegress.data.from_formula import design_for_new_rows
from cearegress.decision.labels import make_index
from cearegress.distributions.dual import differenced
from cearegress.estimation.finishing import posterior_fit
from cearegress.estimation.fit import Posterior
from cearegress.exceptions import CEAError, MisfitWarning, warn
from cearegress.inference.chains import diagnose, mixing_notes
from cearegress.models.copula import posterior
from cearegress.models.copula.goodness import observed_and_fitted
from cearegress.models.copula.moment_matching import matched_errors
from cearegress.models.copula.predictor import arm_predictions, draw_outcomes
from cearegress.models.copula.records import (
    CopulaSettings,
)
from cearegress.report import numbers
from cearegress.report.documents.content import Figure
from cearegress.report.plots import diagnostics
from cearegress.report.plots.style import Units
from cearegress.report.text_table import Table
from cearegress.results.censored import CensoredResults, censoring_facts
from cearegress.results.predictive import PredictiveResults
from cearegress.results.wrapper import CEResultsWrapper

if TYPE_CHECKING:
    from cearegress.models.copula.model import CopulaCEModel

METHOD_NAMES = {"mle": "maximum likelihood", "itau": "moments and inversion of Kendall's tau"}


class CopulaCEResults(PredictiveResults, CensoredResults):
    """The results of `CopulaCEModel.fit`, with every table of `CEResults`.

    Examples
    --------
    >>> import cearegress as cea
    >>> sample = cea.datasets.simulate_chen(rng=1)
    >>> res = cea.CopulaCEModel.from_formula(
    ...     "cost + time ~ 1", sample, cost_family="weibull", effect_family="weibull"
    ... ).fit()
    >>> res.rce()[["estimate", "lower", "upper"]].round()
         estimate  lower  upper
    arm
    all     550.0  408.0  688.0
    """

    _title = "Copula regression (CopulaCEModel)"
    model: "CopulaCEModel"

    def margins(self) -> pd.DataFrame:
        """Each arm's fitted margins.

        Returns
        -------
        DataFrame
            By arm and outcome: the ``family``, its shapes (``sigma``, ``q`` or ``precision``)
            and any ``spike_probability``. Fits by "itau" add the ``location`` at the arm's mean.

        Examples
        --------
        >>> import cearegress as cea
        >>> sample = cea.datasets.simulate_chen(rng=1)
        >>> res = cea.CopulaCEModel.from_formula(
        ...     "cost + time ~ 1", sample, cost_family="weibull", effect_family="weibull"
        ... ).fit()
        >>> res.margins().round(2)
                      family  sigma
        arm outcome
        all cost     weibull   1.96
            effect   weibull   0.53
        """
        structure, rows, labels = self.model.structure, [], []
        for arm, label in enumerate(self.model.arms):
            for side, outcome in enumerate(structure.outcomes):
                row: dict[str, Any] = {"family": structure.options.families[side]}
                if self.method == "itau":
                    row["location"], *shapes = self._fit.details.matched[arm].margins[side]
                else:
                    shapes = list(self.params[outcome.shapes[arm]])
                    if any(item.spike for item in structure.outcomes):
                        position = outcome.spike.get(arm)
                        row["spike_probability"] = (
                            0.0 if position is None else self.params[position]
                        )
                rows.append(
                    row | {p.name: v for p, v in zip(outcome.margin.shapes, shapes, strict=True)}
                )
                labels.append((label, OUTCOMES[side]))
        return pd.DataFrame(rows, index=make_index(["arm", "outcome"], labels))

    def dependence(self) -> pd.DataFrame:
        """Each arm's fitted copula.

        Returns
        -------
        DataFrame
            By arm: the ``copula``, Kendall's ``tau``, its standard error ``tau_se`` (but for
            "itau"), the parameter ``theta`` and, for Student's copula, ``df``.

        Examples
        --------
        >>> import cearegress as cea
        >>> sample = cea.datasets.simulate_chen(rng=1)
        >>> res = cea.CopulaCEModel.from_formula(
        ...     "cost + time ~ 1", sample, cost_family="weibull", effect_family="weibull"
        ... ).fit()
        >>> res.dependence().round(2)
            copula  tau  tau_se  theta
        arm
        all  frank  0.5    0.03   5.69
        """
        structure, rows = self.model.structure, []
        for arm, copula in enumerate(structure.copulas):
            row: dict[str, Any] = {"copula": structure.options.copulas[arm], "tau": 0.0}
            positions = structure.dependence[arm]
            if self.method == "itau":
                values = self._fit.details.matched[arm].dependence
            else:
                values, row["tau_se"] = self.params[positions], 0.0
            if positions and self._fit.posterior is not None:
                taus = copula.tau(self._fit.posterior.draws[:, positions[0]])
                row |= {"tau": taus.mean(), "tau_se": taus.std(ddof=1)}
            elif positions:
                row["tau"] = float(copula.tau(values[0])) + 0.0
                if self.method != "itau":
                    slope = abs(differenced(copula.tau, values[0], 1e-6))
                    row["tau_se"] = slope * self.bse[positions[0]]
            rows.append(row | {p.name: v for p, v in zip(copula.parameters, values, strict=True)})
        return pd.DataFrame(rows, index=make_index(["arm"], [(arm,) for arm in self.model.arms]))

    @strict_keywords
    def sample_posterior(self, draws: int = 10_000, *, rng: Seed = None) -> CEResultsWrapper:
        """Draw from the posterior under weak, proper, unit-free priors.

        Parameters
        ----------
        draws : int, default 10000
            The number of posterior draws.
        rng : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        CopulaCEResults
            With posterior means, credible intervals, `dic` and `effective_sample_size`.

        Warns
        -----
        SamplingWarning
            If the sampler mixes poorly.

        Examples
        --------
        >>> import cearegress as cea
        >>> sample = cea.datasets.simulate_chen(rng=1)
        >>> res = cea.CopulaCEModel.from_formula(
        ...     "cost + time ~ 1", sample, cost_family="weibull", effect_family="weibull"
        ... ).fit()
        >>> posterior = res.sample_posterior(2000, rng=1)
        >>> posterior.dependence()[["copula", "tau"]].round(1)
            copula  tau
        arm
        all  frank  0.5
        """
        if self._fit.llf is None or self._posterior or self.cov_type == "cluster":
            raise CEAError("sample_posterior needs fit(method='mle'), without weights or clusters.")
        draws, seed = check_count("draws", draws, 100), check_seed(rng)
        chain = posterior.sample(self.model.surface(self._fit), draws, check_generator(seed))
        effective, rhat = diagnose(chain.params)
        notes = mixing_notes(effective, rhat, draws, "Raise draws, or use simpler families.")
        if chain.infinite_share > 0.001:
            message = (
                f"{chain.infinite_share:.1%} of the posterior has an infinite mean and is left "
                "out, so posterior means are unstable. Use a gamma, lognormal or Weibull margin."
            )
            notes += (warn(message, MisfitWarning),)
        fit = posterior_fit(
            Posterior(chain.params, seed, effective, rhat),
            self._fit.settings,
            llf=self.model.loglike(chain.params.mean(axis=0)),
            details=replace(
                self._fit.details,
                dic=chain.dic,
                effective_parameters=chain.effective_parameters,
                acceptance=chain.acceptance,
            ),
            unadjusted=self._fit.unadjusted,
            notes=(*(note for note in self._fit.notes if "its limit" not in note), *notes),
            account=self._fit.account,
        )
        return CEResultsWrapper(type(self)(self.model, fit))

    @property
    def dic(self) -> float:
        """The deviance information criterion of results from `sample_posterior`."""
        self._draws_behind("dic")
        return self._fit.details.dic

    def _mean_at(self, posterior: Array, design: Array, arm: int) -> Array:
        return arm_predictions(self.model.structure, posterior, design, arm).mean(axis=0)

    def _draw(self, params: Array, design: Array, arm: int, generator: Any) -> Array:
        structure = self.model.structure
        if self.method != "itau":
            return draw_outcomes(structure, params, design, arm, generator)
        matched = self._fit.details.matched[arm]
        logits = structure.copulas[arm].sample(
            len(design), [*map(np.array, matched.dependence)], generator
        )
        errors = np.column_stack(matched_errors(matched, structure, *logits))
        return self.model.predict_rows(self.params, design, None) + errors

    @strict_keywords
    def simulate(self, data: Any = None, *, rng: Seed = None) -> pd.DataFrame:
        """Simulate a new trial from the fitted model.

        Parameters
        ----------
        data : DataFrame, optional
            The arms and covariates to simulate for; by default those of the patients analysed.
        rng : int or numpy.random.Generator, optional
            The seed.

        Returns
        -------
        DataFrame
            Those rows, with simulated outcomes under the outcomes' own names. Posterior results
            use one draw of the parameters for the whole trial.

        Examples
        --------
        >>> import cearegress as cea
        >>> sample = cea.datasets.simulate_chen(rng=1)
        >>> res = cea.CopulaCEModel.from_formula(
        ...     "cost + time ~ 1", sample, cost_family="weibull", effect_family="weibull"
        ... ).fit()
        >>> simulated = res.simulate(rng=1)
        >>> simulated[["cost", "time"]].head(3).round(1)
              cost  time
        0   1457.2   9.8
        1  24178.6  14.3
        2     73.0   7.6
        """
        layout, generator = self.model.layout, check_generator(rng)
        if data is None:
            patients = self.model.patients
            design, arm = patients.exog, patients.arm
            data = pd.DataFrame(patients.columns, index=patients.index)
        elif layout.equations["cost"].formula is None:
            raise CEAError("A model built from arrays simulates only its own rows. Leave out data.")
        else:
            design, arm, complete, data = design_for_new_rows(layout, data)
            if not complete.all():
                raise CEAError(f"{(~complete).sum():,} rows to simulate lack a covariate or arm.")
        draws = None if self._fit.posterior is None else self._fit.posterior.draws
        params = self.params if draws is None else draws[generator.integers(len(draws))]
        outcomes = np.empty((len(arm), 2))
        for position in np.unique(arm).tolist():
            rows = arm == position
            outcomes[rows] = self._draw(params[None], design[rows], position, generator)
        names = [str(layout.equations[key].outcome) for key in OUTCOMES]
        simulated = data.assign(**dict(zip(names, outcomes.T, strict=True)))
        simulated.attrs = {"simulated": True}
        return simulated

    @strict_keywords
    def plot_fit(
        self,
        which: str | None = None,
        *,
        ax: Any = None,
        currency: str | None = None,
        effect_unit: str | None = None,
    ) -> Any:
        """Check the margins and the dependence against trials simulated from the fit.

        Parameters
        ----------
        which : {"cost", "effect", "dependence"}, optional
            One panel. By default all three, or the cost if ``ax`` is a single axes.
        ax : matplotlib.axes.Axes, or three of them, optional
            The axes to draw on; by default those of a new figure.
        currency : str, optional
            The currency in the labels, such as "£".
        effect_unit : str, optional
            The unit of effect in the labels, such as "QALYs".

        Returns
        -------
        matplotlib.axes.Axes, or three of them

        Examples
        --------
        >>> import cearegress as cea
        >>> sample = cea.datasets.simulate_chen(rng=1)
        >>> res = cea.CopulaCEModel.from_formula(
        ...     "cost + time ~ 1", sample, cost_family="weibull", effect_family="weibull"
        ... ).fit()
        >>> axes = res.plot_fit(currency="£", effect_unit="years")
        >>> len(axes)
        3
        """
        generator, units = np.random.default_rng(0), Units(currency, effect_unit)
        panels = observed_and_fitted(
            self.model.likelihood,
            lambda rows, arm: self._draw(self.params[None], rows, arm, generator),
        )
        names = {"cost": units.of_money("cost"), "effect": units.of_effect("effect")}

        def draw(name: str, own: Any) -> Any:
            observed, fitted = panels[name]
            if name == "dependence":
                return diagnostics.dependence(observed, fitted, own)
            return diagnostics.quantiles(observed, fitted, names[name], own)

        if which is not None or (ax is not None and np.ndim(ax) == 0):
            return draw(check_choice("which", which or "cost", panels), ax)
        ax = diagnostics.three_axes(ax)
        for name, own in zip(panels, np.ravel(ax), strict=True):
            draw(name, own)
        return ax

    def _figures(self, wtp: float, units: Units) -> list[Figure]:
        def draw(ax: Any) -> Any:
            return self.plot_fit(ax=ax, currency=units.currency, effect_unit=units.effect)

        fit = Figure("fit", "Fit of the margins and the dependence", draw, 4, 3)
        return [*[fit] * (self.model.sample.patients is not None), *super()._figures(wtp, units)]

    def _method(self) -> str:
        options = self.model.options
        cost, effect = (name.replace("gengamma", "generalised gamma") for name in options.families)
        text = (
            f"Cost was given a {cost} distribution and effect a {effect} one, joined by a copula "
            f"({', '.join(dict.fromkeys(options.copulas))}) and fitted by "
            f"{METHOD_NAMES[self.method]}."
        )
        masses = zip(("Zero costs", "Effects at their ceiling"), options.spikes, strict=True)
        for name, spike in masses if self.method != "itau" else ():
            text += f" {name} had a probability of their own." * bool(spike.arms)
        weighted = (
            " Complete patients were weighted by the inverse of their chance of escaping censoring."
        )
        return text + weighted * options.censoring.by_time

    def _facts(self) -> dict[str, str]:
        structure, facts = self.model.structure, {"Estimator": METHOD_NAMES[self.method]}
        spikes = ("a hurdle for zeros", f"a spike at {structure.outcomes[1].spike_value:g}")
        for key, outcome, spike in zip(OUTCOMES, structure.outcomes, spikes, strict=True):
            text = structure.options.families[OUTCOMES.index(key)]
            if self.method != "itau":
                text += f", regression on {outcome.margin.location}"
                text += f", with {spike}" if outcome.spike else ""
            facts[f"{key.capitalize()} margin"] = text
        copulas = zip(structure.options.copulas, self.model.arms, strict=True)
        facts["Copula"] = structure.options.copulas[0]
        if len(set(structure.options.copulas)) > 1:
            facts["Copula"] = ", ".join(f"{name} ({arm})" for name, arm in copulas)
        sharing = {
            "shapes": structure.options.share_shapes,
            "dependence": structure.options.share_dependence,
        }
        if shared := [part for part, is_shared in sharing.items() if is_shared]:
            facts["Shared by the arms"] = " and ".join(shared)
        if cast(CopulaSettings, self._fit.settings).variances != "regression":
            facts["Variances"] = "from Buckley-James residuals"
        if criterion := structure.options.selected:
            facts["Selection"] = f"margins by deviance, then copulas by {criterion}"
        facts |= censoring_facts(structure.options.censoring)
        if self._posterior:
            return facts | {"Estimator": "posterior, by independence Metropolis sampling"}
        robust = self.cov_type != "nonrobust"
        return facts | {
            "Standard errors": f"sandwich ({self.cov_type})" if robust else "model-based"
        }

    def _statistics(self) -> dict[str, str]:
        if not self._posterior:
            return super()._statistics()
        return {"DIC": f"{self.dic:,.2f} ({self._fit.details.effective_parameters:.1f} parameters)"}

    def _tables(self) -> tuple[Table, ...]:
        table = self.dependence()
        columns = {"tau": "Kendall's tau", "tau_se": "SE"}
        shown = [name for name in columns if name in table]
        rows = tuple(
            (str(arm), row["copula"], *(f"{row[name]:z.4f}" for name in shown))
            for arm, row in table.iterrows()
        )
        header = ("Arm", "Copula", *(columns[name] for name in shown))
        dependence = Table("Dependence of cost and effect", header, rows, labels=2)
        censoring = super()._tables()
        if self.method != "itau":
            return dependence, *censoring
        rows = tuple(
            (str(label), key, *map(numbers.significant, own))
            for label, matched in zip(self.model.arms, self._fit.details.matched, strict=True)
            for key, own in zip(OUTCOMES, matched.margins, strict=True)
        )
        header = ("Arm", "Outcome", "Location", "Shape")
        return Table("Matched margins", header, rows, labels=2), dependence, *censoring
