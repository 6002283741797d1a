"""Covariances and degrees of freedom in a small simulated trial, where the corrections matter.

The references are statsmodels' fits, numerical derivatives, and CR2 and Satterthwaite's formula
written out with n-by-n matrices. They share no code with the package.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime

import cearegress as cea

pytestmark = [
    pytest.mark.filterwarnings("ignore::cearegress.ClusterWarning"),
    pytest.mark.filterwarnings("ignore::cearegress.MisfitWarning"),
]
FAMILIES, LINKS = sm.families, sm.families.links
SIZES = [3, 7, 16, 4, 6, 10, 14]
N, G, HORIZON, WTP = sum(SIZES), len(SIZES), 3, 10
# Equations of different widths, so that neither can borrow the other's leverages or counts.
FORMULAS = {"cost": "cost ~ treat + x + z", "effect": "effect ~ treat + x"}
FOLLOW_UP = {"time": "time", "event": "event", "horizon": HORIZON}
PERIODS = {
    "periods": {key: [f"{key}_1", f"{key}_2"] for key in FORMULAS},
    "cuts": [1.5, HORIZON],
}
BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
HC_TYPES = ["HC0", "HC1", "HC2", "HC3"]
COST, EFFECT = 1, 5  # the positions of the two treatment coefficients


def simulate(nested=True):
    """Seven unequal sites, in no order. Sites are randomised if ``nested``, and patients if not."""
    rng = np.random.default_rng(0)
    site = rng.permutation(np.repeat(np.arange(G), SIZES))
    treat = 1 * (site >= 3) if nested else np.arange(N) % 2
    x, z, frailty, noise = rng.normal(size=(4, N))
    shift = rng.normal(size=G)[site]
    cost = np.exp(1 + 0.4 * treat + 0.5 * x + 0.2 * z + 0.2 * shift + 0.4 * frailty)
    effect = 2 + 0.3 * treat + 0.2 * x + 0.1 * shift - 0.15 * frailty + 0.3 * noise
    # Half-years, so that deaths and losses tie.
    death, loss = np.ceil(2 * rng.exponential(4, N)) / 2, np.ceil(rng.uniform(0, 12, N)) / 2
    early = np.where(death <= 1.5, 1, rng.uniform(0.3, 0.7, N))
    data = pd.DataFrame({"site": site, "treat": treat, "x": x, "z": z})
    return data.assign(
        cost=cost,
        cost_1=cost * early,
        cost_2=cost * (1 - early),
        effect=effect,
        effect_1=effect * early,
        effect_2=effect * (1 - early),
        well=1.0 * (rng.random(N) < stats.logistic.cdf(0.5 * treat + x)),
        time=np.minimum(np.minimum(death, loss), HORIZON),
        event=1 * (death <= np.minimum(loss, HORIZON)),
        weight=rng.uniform(0.3, 3, N),
        whole=1,
    )


@pytest.fixture
def small():
    return simulate()


@pytest.fixture(params=["nested", "crossed"])
def sites(request):
    return simulate(nested=request.param == "nested")


def build(family, data, formulas=FORMULAS, **options):
    return family.from_formula(formulas, data, treatment="treat", **options)


def designs(data):
    full = np.column_stack([np.ones(len(data)), data.treat, data.x, data.z])
    return full, full[:, :3]


def assert_covariance(found, influences, tolerance=1e-7):
    """Every entry is the influences' sum of products, relative to the two standard errors."""
    expected = influences.T @ influences
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(np.asarray(found) / scale, expected / scale, rtol=0, atol=tolerance)


def inflation(cov_type, design, weights):
    """What an HC type multiplies each residual by, in a weighted regression."""
    rooted = design * np.sqrt(weights)[:, None]
    (n, k), leverage = design.shape, np.diag(rooted @ np.linalg.pinv(rooted))
    return {
        "HC0": np.ones(n),
        "HC1": np.full(n, np.sqrt(n / (n - k))),
        "HC2": (1 - leverage) ** -0.5,
        "HC3": 1 / (1 - leverage),
    }[cov_type]


class WorkingRegression:
    """Both equations as one weighted regression of 2n rows, with its hat matrix written out.

    ``influences`` are the patients' uncorrected ones, with the regressions' coefficients first.
    """

    def __init__(self, data, weights, influences):
        self.influences, self.members = influences, [data.site == g for g in range(G)]
        blocks = [x * np.sqrt(w)[:, None] for x, w in zip(designs(data), weights, strict=True)]
        # An equation's working variance is the mean ratio of its sandwich to (X'WX)^-1.
        parts = zip(blocks, (influences[:, :4], influences[:, 4:7]), strict=True)
        self.design = linalg.block_diag(
            *(x / np.sqrt(np.trace(x.T @ x @ u.T @ u) / x.shape[1]) for x, u in parts)
        )
        self.bread = np.linalg.inv(self.design.T @ self.design)
        self.annihilator = np.eye(2 * N) - self.design @ self.bread @ self.design.T

    def pulls(self):
        """Each site's rows, and the map from their residuals to its corrected influence."""
        for member in self.members:
            rows = np.tile(member, 2)
            root = linalg.sqrtm(self.annihilator[np.ix_(rows, rows)]).real
            yield rows, self.bread @ self.design[rows].T @ np.linalg.inv(root)

    def site_influences(self):
        """CR2 for influences that need not come from residuals, and G / (G - 1) for the rest."""
        corrected = []
        for member in self.members:
            total, own = self.influences[member].sum(axis=0), self.design[np.tile(member, 2)]
            root = linalg.sqrtm(np.eye(7) - self.bread @ own.T @ own).real
            corrected.append([*np.linalg.solve(root, total[:7]), *total[7:] * np.sqrt(G / (G - 1))])
        return np.array(corrected)

    def df(self, contrast):
        loadings = [contrast[:7] @ pull @ self.annihilator[rows] for rows, pull in self.pulls()]
        gram = np.inner(loadings, loadings)
        return np.trace(gram) ** 2 / (gram**2).sum()

    def check(self, res, tolerance=1e-7):
        """The covariance, and the t distribution of each coefficient and of a mix of the two."""
        influences, unit = self.site_influences(), np.eye(len(res.params))
        assert_covariance(res.cov_params(), influences, tolerance)
        contrasts = np.array([*unit[:7], WTP * unit[EFFECT] - unit[COST]])
        df = np.array([self.df(contrast) for contrast in contrasts])
        assert_allclose([res.t_test(c).df_denom for c in contrasts], df, rtol=10 * tolerance)
        half = stats.t.ppf(0.975, df[:7]) * np.linalg.norm(influences[:, :7], axis=0)
        assert_allclose(np.diff(res.conf_int())[:7, 0] / 2, half, rtol=10 * tolerance)


# Generalised linear models

GLMS = {
    "canonical": (FAMILIES.Poisson(), FAMILIES.Binomial()),
    "other links": (FAMILIES.Tweedie(LINKS.Log(), 1.5), FAMILIES.Binomial(LINKS.Probit())),
}


def glm_pair(data, name, weights=None):
    """Our model of cost and a binary effect, and statsmodels' fit of each equation."""
    families = dict(zip(("cost_family", "effect_family"), GLMS[name], strict=True))
    data = data.assign(effect=data.well)
    prior = None if weights is None else data[weights].to_numpy()
    peers = [
        sm.GLM(data[key].to_numpy(), design, family, var_weights=prior).fit(tol=1e-14)
        for key, design, family in zip(FORMULAS, designs(data), GLMS[name], strict=True)
    ]
    return build(cea.GLMCEModel, data, weights=weights, **families), peers


def glm_influences(peer):
    hessian = peer.model.hessian(peer.params, scale=1, observed=True)
    return -peer.model.score_obs(peer.params, scale=1) @ np.linalg.inv(hessian)


def glm_weights(peer):
    return peer.model.var_weights * peer.family.weights(peer.mu)


def glm_working(data, peers):
    influences = np.hstack([glm_influences(peer) for peer in peers])
    return WorkingRegression(data, [glm_weights(peer) for peer in peers], influences)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("name", GLMS)
def test_glm_hc_types(small, name, weights):
    model, peers = glm_pair(small, name, weights)
    for cov_type in HC_TYPES:
        res = model.fit(cov_type=cov_type)
        influences = [
            glm_influences(peer) * inflation(cov_type, peer.model.exog, glm_weights(peer))[:, None]
            for peer in peers
        ]
        assert_allclose(res.params, np.concatenate([peer.params for peer in peers]), rtol=1e-6)
        assert_covariance(res.cov_params(), np.hstack(influences), 1e-6)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("name", GLMS)
def test_glm_clusters(sites, name, weights):
    model, peers = glm_pair(sites, name, weights)
    glm_working(sites, peers).check(model.fit(**BY_SITE), 1e-6)


def test_glm_clusters_with_canonical_links_are_cr2_of_the_pearson_residuals(sites):
    model, peers = glm_pair(sites, "canonical")
    working = glm_working(sites, peers)
    rooted = linalg.block_diag(*(p.model.exog * np.sqrt(glm_weights(p))[:, None] for p in peers))
    scale = working.design.sum(axis=1) / rooted.sum(axis=1)
    residuals = scale * np.concatenate([peer.resid_pearson for peer in peers])
    influences = np.array([pull @ residuals[rows] for rows, pull in working.pulls()])
    assert_covariance(model.fit(**BY_SITE).cov_params(), influences)


def test_glm_clustered_increments_include_the_sampling_of_covariates(sites):
    model, peers = glm_pair(sites, "canonical")
    res, working = model.fit(**BY_SITE), glm_working(sites, peers)

    def gains(params):
        """Each patient's predicted increments of cost and effect."""
        (x1, z1), (x0, z0) = (designs(sites.assign(treat=arm)) for arm in (1, 0))
        cost, effect = np.split(params, [4])
        chance = stats.logistic.cdf
        return np.c_[
            np.exp(x1 @ cost) - np.exp(x0 @ cost), chance(z1 @ effect) - chance(z0 @ effect)
        ]

    params = np.concatenate([peer.params for peer in peers])
    slopes = approx_fprime(params, lambda p: gains(p).mean(axis=0), centered=True)
    centred = pd.DataFrame(gains(params) - gains(params).mean(axis=0))
    influences = working.site_influences() @ slopes.T + centred.groupby(sites.site).sum().values / N
    row, net = res.increments().loc[1], np.array([-1, WTP])
    found = [[row.cost_se**2, row.covariance], [row.covariance, row.effect_se**2]]
    assert_covariance(found, influences, 1e-6)
    assert_allclose(
        res.inb(WTP).loc[1, ["se", "df"]],
        [np.linalg.norm(influences @ net), working.df(net @ slopes)],
        rtol=1e-6,
    )


# Inverse probability of censoring weights


def censoring_weights(data, cases, end=HORIZON):
    """Case weights over the arm's Kaplan-Meier chance of being complete at ``end``."""
    time, dead, arm = (data[name].to_numpy() for name in ("time", "event", "treat"))
    weights = cases * ((dead == 1) | (time >= end))
    for own in (arm == 0, arm == 1):
        for s in np.unique(time[own & (dead == 0) & (time < end)]):
            lost, later = own & (dead == 0) & (time == s), own & (time > s)
            weights[later] *= 1 + cases[lost].sum() / cases[later].sum()
    return weights


def weighted_influences(data, terms, end=HORIZON):
    """The derivative of the weighted sum of ``terms`` in each case weight, by a complex step."""
    steps = 1 + 1e-20j * np.eye(N)
    return np.array([censoring_weights(data, cases, end).imag / 1e-20 for cases in steps]) @ terms


def ipcw(data, cov_type="HC0", partitioned=False):
    """The coefficients and the patients' influences, period by period."""
    params, influences = 0, 0
    for suffix, end in [("_1", 1.5), ("_2", HORIZON)] if partitioned else [("", HORIZON)]:
        weights, steps, terms = censoring_weights(data, np.ones(N), end), [], []
        for key, design in zip(FORMULAS, designs(data), strict=True):
            peer = sm.WLS(data[key + suffix].to_numpy(), design, weights).fit()
            residuals = peer.resid * inflation(cov_type, design, weights)
            steps.append(peer.params)
            terms.append(residuals[:, None] * design @ peer.normalized_cov_params)
        params = params + np.concatenate(steps)
        influences = influences + weighted_influences(data, np.hstack(terms), end)
    return params, influences


def ipcw_working(data, partitioned=False):
    weights = censoring_weights(data, np.ones(N))
    return WorkingRegression(data, [weights] * 2, ipcw(data, partitioned=partitioned)[1])


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize("cov_type", HC_TYPES)
def test_ipcw_hc_types(small, cov_type, partitioned):
    options = FOLLOW_UP | (PERIODS if partitioned else {})
    res = build(cea.CensoredCostRegression, small, **options).fit(cov_type=cov_type)
    params, influences = ipcw(small, cov_type, partitioned)
    assert_allclose(res.params, params)
    assert_covariance(res.cov_params(), influences)


@pytest.mark.parametrize("partitioned", [False, True])
def test_ipcw_clusters(sites, partitioned):
    options = FOLLOW_UP | (PERIODS if partitioned else {})
    res = build(cea.CensoredCostRegression, sites, **options).fit(**BY_SITE)
    ipcw_working(sites, partitioned).check(res)


def test_ipcw_clusters_give_each_outcome_its_own_weights(small):
    # Costs are capped on their own scale, and effects are whole.
    cap = np.where((small.index % 3 == 0) & (small.cost < small.cost.quantile(0.8)), 2.5, np.inf)
    data = small.assign(cost=np.minimum(small.cost, cap), whole=1 * (small.cost <= cap))
    as_times, terms = data.assign(time=data.cost, event=data.whole), []
    weights = [censoring_weights(as_times, np.ones(N), np.inf), np.ones(N)]
    for key, design, own in zip(FORMULAS, designs(data), weights, strict=True):
        peer = sm.WLS(data[key].to_numpy(), design, own).fit()
        terms.append(peer.resid[:, None] * design @ peer.normalized_cov_params)
    influences = np.hstack([weighted_influences(as_times, terms[0], np.inf), terms[1]])
    res = build(cea.CensoredCostRegression, data, observed={"cost": "whole"}).fit(**BY_SITE)
    WorkingRegression(data, weights, influences).check(res)


def test_clustered_fieller_set_and_joint_test_take_the_fewest_degrees_of_freedom(sites):
    model, peers = glm_pair(sites, "canonical")
    res, working = model.fit(**BY_SITE), glm_working(sites, peers)
    both = np.eye(7)[[COST, EFFECT]]
    df, estimates = min(map(working.df, both)), both @ res.params
    influences = working.site_influences() @ both.T
    hotelling = estimates @ np.linalg.solve(influences.T @ influences, estimates)
    test = res.wald_test(both)
    assert test.df_denom == pytest.approx(df - 1)
    assert test.pvalue == pytest.approx(stats.f.sf(hotelling * (df - 1) / (2 * df), 2, df - 1))

    # A large effect bounds the set.
    data = sites.assign(effect=sites.effect + 3 * sites.treat)
    res = build(cea.CensoredCostRegression, data, **FOLLOW_UP).fit(**BY_SITE)
    working = ipcw_working(data)
    net = np.array([[1, -ratio] for ratio in res.icer().loc[1, ["lower", "upper"]]]) @ both
    t = net @ res.params / np.linalg.norm(working.site_influences() @ net.T, axis=0)
    assert_allclose(t, stats.t.ppf([0.975, 0.025], min(map(working.df, both))))


# Copula models


def copula_working(data, res, weighted):
    """From the scores of an unweighted model, and the numerical derivative of their sum."""
    plain, params = build(cea.CopulaCEModel, data), res.params.to_numpy()
    weights = censoring_weights(data, np.ones(N)) if weighted else np.ones(N)
    hessian = approx_fprime(params, lambda p: weights @ plain.score_obs(p), centered=True)
    terms = -plain.score_obs(params) @ np.linalg.inv(hessian)
    assert_allclose(weights @ terms / res.bse, 0, atol=1e-5)
    influences = weighted_influences(data, terms) if weighted else terms
    return WorkingRegression(data, [weights] * 2, influences)


@pytest.mark.parametrize("weighted", [False, True])
def test_copula_clusters(sites, weighted):
    model = build(cea.CopulaCEModel, sites, **(FOLLOW_UP if weighted else {}))
    res = model.fit(**BY_SITE)
    working = copula_working(sites, res, weighted)
    assert_covariance(model.fit(cov_type="HC0").cov_params(), working.influences, 1e-5)
    working.check(res, 1e-5)
    # Each arm has two shapes and a dependence, of which the regressions say nothing.
    assert [res.t_test(row).df_denom for row in np.eye(13)[7:]] == [G - 1] * 6


def test_copula_clusters_by_moments_are_those_of_ipcw(sites):
    ipcw_working(sites).check(build(cea.CopulaCEModel, sites, **FOLLOW_UP).fit("itau", **BY_SITE))


# Buckley-James


def buckley_james(data, formulas=FORMULAS, **settings):
    model = build(cea.CensoredCostRegression, data, formulas, observed={"cost": "whole"})
    return model.fit("buckley-james", **BY_SITE, **settings)


@pytest.mark.parametrize(("nested", "df"), [(True, G - 2), (False, G - 1)])
def test_buckley_james_clusters_scale_the_covariance_of_the_replicates(nested, df):
    data = simulate(nested).assign(whole=lambda d: 1 * (d.index % 6 > 0))
    res = buckley_james(data, reps=60, rng=1)
    draws = res.bootstrap(60, rng=1).draws().pivot(index="draw", columns="arm")
    gains = np.column_stack([draws[key][1] - draws[key][0] for key in FORMULAS])
    found = res.cov_params().iloc[[COST, EFFECT], [COST, EFFECT]]
    assert_allclose(found, np.cov(gains.T) * G / df)
    inb = res.inb(WTP).loc[1]
    se = np.sqrt(np.var(gains @ [-1, WTP], ddof=1) * G / df)
    assert_allclose([inb.df, inb.upper], [df, inb.estimate + stats.t.ppf(0.975, df) * se])


def test_buckley_james_clusters_against_every_possible_resample(small):
    # Uncensored, it estimates arm means. Three sites an arm have 27 resamples each.
    data, reps = small[small.site < 6], 4000
    totals = data.assign(n=1).groupby("site")[["cost", "effect", "n"]].sum().to_numpy()
    picks = np.array([*itertools.product(range(3), repeat=3)])
    control, treated = (
        t[:, :2] / t[:, 2:] for t in (totals[picks + s].sum(axis=1) for s in (0, 3))
    )
    params = np.array([np.c_[a, b - a].ravel() for a in control for b in treated])
    centred = params - params.mean(axis=0)
    products = centred[:, :, None] * centred[:, None] * 6 / (6 - 2)
    res = buckley_james(data, "cost + effect ~ treat", reps=reps)
    errors = (res.cov_params() - products.mean(axis=0)) / (products.std(axis=0) / np.sqrt(reps))
    assert_allclose(errors, 0, atol=4)  # in Monte Carlo standard errors


# Least squares, and counts


@pytest.mark.parametrize("weights", [None, "weight"])
def test_least_squares_clusters_are_cr2_of_net_benefit(sites, weights):
    model = build(cea.SURRatioModel, sites, "cost + effect ~ treat + x", weights=weights)
    root = np.sqrt(sites[weights].to_numpy()) if weights else np.ones(N)
    design, y = designs(sites)[1] * root[:, None], root * (WTP * sites.effect - sites.cost).values
    solver = np.linalg.pinv(design)
    annihilator, loadings = np.eye(N) - design @ solver, []
    for rows in sites.groupby("site").indices.values():
        half = linalg.sqrtm(annihilator[np.ix_(rows, rows)]).real
        loadings.append(solver[1, rows] @ np.linalg.solve(half, annihilator[rows]))
    gram = np.inner(loadings, loadings)
    expected = solver[1] @ y, np.linalg.norm(loadings @ y), np.trace(gram) ** 2 / (gram**2).sum()
    assert_allclose(model.fit(**BY_SITE).inb(WTP).loc[1, ["estimate", "se", "df"]], expected)


@pytest.mark.parametrize(
    ("family", "options", "others"),
    [
        (cea.SURRatioModel, {}, 0),
        (cea.GLMCEModel, {}, 0),
        (cea.CensoredCostRegression, FOLLOW_UP, 0),
        (cea.CopulaCEModel, {}, 6),
    ],
)
@pytest.mark.parametrize("settings", [{}, BY_SITE], ids=["patients", "sites"])
def test_df_model_and_df_resid_count_both_equations(small, family, options, others, settings):
    res = build(family, small, **options).fit(**settings)
    peers = [sm.OLS(small.cost, design).fit() for design in designs(small)]
    assert res.nobs == N
    assert res.df_model == sum(peer.df_model for peer in peers) + others
    assert res.df_resid == sum(peer.df_resid for peer in peers) - others
