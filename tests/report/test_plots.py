"""Plots draw the numbers that the tables give."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cearegress as cea
from tests.helpers import ARMS, NEW, published, sur


@pytest.fixture
def ax():
    return plt.Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_ellipse_is_the_joint_confidence_region(ax):
    assert published(1000, 0.5, 200, 0.1, 0.25).plot_plane(3000, ax=ax) is ax
    ring = (ax.lines[0].get_xydata() - [0.5, 1000]) / [0.1, 200]
    distance = (ring @ np.linalg.inv([[1, 0.25], [0.25, 1]]) * ring).sum(axis=1)
    assert_allclose(distance, stats.chi2.ppf(0.95, 2))
    x, y = ax.lines[-1].get_data()
    assert_allclose(y, 3000 * x)
    corners = {text.get_text(): text.get_position() for text in ax.texts}
    assert corners["Dominant"] == corners["Dominated"][::-1] == (0.99, 0.01)


def test_draws_on_the_plane_give_the_probability(ax, trial):
    boot = sur(trial).bootstrap(400, rng=1)
    effect, cost = boot.plot_plane(ax=ax).collections[0].get_offsets().T
    assert np.mean(15_000 * effect > cost) == pytest.approx(boot.ceac(15_000)[NEW].item())


def test_curves(trial):
    res, grid, axes = sur(trial), [0, 10_000, 30_000], plt.Figure().subplots(5)
    assert_allclose(res.plot_ceac(grid, ax=axes[0]).lines[1].get_ydata(), res.ceac(grid)[NEW])
    assert_allclose(res.plot_evpi(grid, ax=axes[1]).lines[0].get_ydata(), res.evpi(grid).evpi)
    inb, ax = res.inb(grid), res.plot_inb(grid, ax=axes[2])
    assert_allclose(ax.lines[0].get_ydata(), inb.estimate)
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(band, np.sort([*inb.lower, *inb.upper]))
    points = [line.get_xydata()[0] for line in res.plot_frontier(ax=axes[3]).lines[1:]]
    assert_allclose(points, res.frontier()[["effect", "cost"]])
    bars = res.plot_subgroups("sex", 20_000, ax=axes[4]).collections[0].get_segments()
    limits = [res.inb(20_000, by=by)[["lower", "upper"]] for by in ("sex", None)]
    assert_allclose(np.array(bars)[..., 0], np.vstack(limits))


def test_labels_stay_text_and_thousands_are_separated(ax, trial):
    label = r"_$\bad{ $5"
    res = sur(trial.assign(arm=trial.arm.astype(str).replace(NEW, label)))
    res.plot_ceac(25_000, ax=ax, currency="$", effect_unit="$ QALYs")
    ax.figure.draw_without_rendering()
    assert label.replace("$", r"\$") in legend(ax)
    assert "20,000" in [tick.get_text() for tick in ax.get_xticklabels()]


def test_a_plot_makes_its_own_figure(trial):
    ax = sur(trial).plot_inb(25_000, currency="£")
    assert ax.get_ylabel() == "Incremental net benefit (£)" and ax.get_xlim() == (0, 50_000)
    plt.close(ax.figure)


def test_censoring_curve_is_the_reverse_kaplan_meier(ax, trial):
    options = {"time": "time", "event": "event", "horizon": 1.0, **ARMS}
    res = cea.CensoredCostRegression.from_formula("cost + qaly ~ arm", trial, **options).fit()
    times, remaining = res.plot_censoring(ax=ax).lines[1].get_data()
    arm = trial[trial.arm == NEW]
    peer = stats.ecdf(stats.CensoredData.right_censored(arm.time, arm.event == 1)).sf
    assert_allclose(remaining, peer.evaluate(times))


def test_a_margin_that_fits_lies_on_the_diagonal(trial):
    model = cea.CopulaCEModel.from_formula(
        "cost + qaly ~ arm",
        trial.assign(cost=stats.gamma.ppf((np.argsort(trial.age) + 0.5) / 300, 2, scale=500)),
        **ARMS,
    )
    cost, _, ranks = model.fit().plot_fit(ax=plt.Figure().subplots(1, 3))
    fitted, observed = cost.lines[0].get_data()
    assert np.median(np.abs(observed / fitted - 1)) < 0.1
    assert legend(ranks) == ["usual care", NEW]


def test_a_long_label_stays_inside_a_forest(trial):
    data = trial.assign(site=[f"Hospital {number}" for number in trial.site])
    model = cea.MultiCentreCEModel.from_formula("cost + qaly ~ arm", data, centre="site", **ARMS)
    ax = model.fit(draws=500, rng=1).plot_centres(25_000, currency="£")
    ax.figure.canvas.draw()
    label = ax.xaxis.label.get_window_extent()
    plt.close(ax.figure)
    assert 0 < label.x0 < label.x1 < ax.figure.bbox.x1


def test_centres_show_each_site_and_the_pool(ax, trial):
    model = cea.MultiCentreCEModel.from_formula("cost + qaly ~ arm", trial, centre="site", **ARMS)
    res = model.fit(draws=500, rng=1)
    raw, _, pooled = (line.get_xdata() for line in res.plot_centres(20_000, ax=ax).lines[:3])
    means = trial.assign(net=20_000 * trial.qaly - trial.cost).pivot_table(
        "net", "site", "arm", observed=True
    )
    assert_allclose(raw[:4], means[NEW] - means["usual care"])
    assert pooled[-1] == pytest.approx(res.inb(20_000).estimate.item())


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("plot", ["plot_plane", "plot_ceac", "plot_inb", "plot_evpi"])
def test_a_second_call_is_told_apart(ax, trial, plot):
    draw = getattr(sur(trial), plot)
    draw(20_000, ax=ax)
    first = {str(line.get_color()) for line in ax.lines}
    draw(20_000, ax=ax)
    assert {str(line.get_color()) for line in ax.lines} > first
    draw(20_000, ax=ax, label="Ours", color="teal")
    assert "teal" in [line.get_color() for line in ax.lines]
    names = legend_of(ax)
    assert len({*names}) == len(names) and any("Ours" in name for name in names)


def test_the_plane_prints_the_shares_of_its_quadrants(ax):
    published(100, 0.1, 100, 0.1).plot_plane(20_000, ax=ax, shares=True)
    up = stats.norm.cdf(1)
    printed = " ".join(text.get_text() for text in ax.texts)
    assert all(f"{share:.1%}" in printed for share in (up**2, up * (1 - up), (1 - up) ** 2))


def test_scenarios_and_their_tornado(ax):
    analyses = {
        name: published(cost, 1, 50, 0.1) for name, cost in {"A": 500, "B": 400, "C": 900}.items()
    }
    cea.plot_tornado(analyses, 1000, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["A", "C", "B"]
    assert [(bar.get_x(), bar.get_width()) for bar in ax.patches] == [
        (500, 0),
        (500, -400),
        (500, 100),
    ]
    ax.clear()
    cea.plot_scenarios(analyses, [0, 500, 900], thresholds=500, ax=ax)
    curves = [line.get_ydata() for line in ax.lines if len(line.get_xdata()) == 3]
    assert_allclose([curves[0][1], curves[2][2]], 0.5)
    assert legend_of(ax)[:3] == ["A", "B", "C"]
