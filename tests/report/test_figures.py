"""The heat map, the factors, the check of the fit, and drawing on a caller's axes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import lamb_long as ll
from lamb_long.analysis.describing.profiles import own_values
from lamb_long.analysis.importance import differ_in_spread
from lamb_long.plots import Plots
from tests.support.fits import _by_hand

TWO = [[0] * 12 + [1] * 8] * 3


def test_the_heat_map_has_the_markers_and_the_subjects_own_values(study):
    ax = study.fit.plot.heatmap(top=3).axes[0]
    names = [label.get_text() for label in ax.get_yticklabels()]
    subjects, effects = (image.get_array() for image in ax.images)
    markers = study.fit.markers().set_index(["feature", "term", "cluster"])["effect"].sort_index()
    for name, key in (("shifted", ("shifted", "level")), ("tilted (trend)", ("tilted", "trend"))):
        row = names.index(name)
        np.testing.assert_allclose(effects[row], markers[key])
        assert subjects[row, :36].max() < subjects[row, 36:].min()
    named = study.fit.plot.heatmap("idle").axes[0]
    assert [label.get_text() for label in named.get_yticklabels()] == ["idle"]


def test_own_values_come_from_the_data_and_need_enough_of_it():
    rng = np.random.default_rng(0)
    level, slope, sd = rng.normal(size=40), rng.normal(size=40), np.repeat([0.05, 0.5], 20)
    who, time = np.repeat(np.arange(40), 8), np.tile(np.arange(8) - 3.5, 40)
    y = level[who] + 0.2 * slope[who] * time + rng.normal(0, sd[who])
    data = pd.DataFrame({"id": who, "time": time, "y": y}).iloc[:-7]
    panel = _by_hand(data, [[0, 1] * 20], volatility=False, families="gaussian")._panel
    for term, truth in (("level", level), ("trend", slope), ("volatility", sd)):
        found = own_values(panel, 0, "", term)
        assert np.corrcoef(found[:-1], truth[:-1])[0, 1] > 0.85
        assert np.isnan(found[-1]) == (term != "level")


def test_factors_are_coloured_by_cluster_or_by_any_column(study):
    fit, ages = study.fit, study.visits.groupby("id")["age"].first()
    bars, dots = fit.plot.factors(pair=(2, 1)).axes
    assert [bar.get_width() for bar in bars.patches] == list(fit.variance_explained.iloc[:, 0])
    scores = pd.DataFrame(fit._findings.factors[0]).sort_values(2)
    points = np.asarray(dots.collections[0].get_offsets())
    np.testing.assert_array_equal(points[points[:, 0].argsort()], scores[[2, 1]])
    for options in ({"by": ages}, {"by": "age"}, {"by": "age", "table": study.visits}):
        drawn = fit.plot.factors(**options, pair=(2, 1)).axes[1].collections[0]
        order = drawn.get_offsets()[:, 0].argsort()
        np.testing.assert_allclose(drawn.get_array()[order], ages[scores.index])
    arms = pd.Series(["a", "b", None] * 20, fit.labels.index, name="arm")
    (legend,) = fit.plot.factors(arms).legends
    assert [text.get_text() for text in legend.texts] == ["arm: a", "arm: b", "Unknown"]


def test_the_check_draws_the_table_of_means(study):
    (ax,) = study.fit.plot.check("tilted").axes
    table = study.fit.residuals("tilted", by_period=True).query("cluster == 2")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table["fitted"])
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 1], table["observed"])


def test_the_check_begins_with_what_does_not_fit():
    time = np.tile(np.arange(4), 40)
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(160, 8))).add_prefix("f")
    data = data.assign(id=np.arange(160) // 4, time=time, f5=data["f5"] + 9 * (time == 1))
    fit = _by_hand(data, [[0, 1] * 20] * 3, transform="none", families="gaussian")
    assert fit.plot.check().axes[0].get_title("left") == fit.summary().misfits.index[0] == "f5"


def test_a_feature_may_matter_for_its_volatility_alone():
    table = pd.DataFrame({"importance": [0.6, 0.5, 0.01], "volatility": [0.5, 0.1, 0.01]})
    assert differ_in_spread(table) == [0]
    assert differ_in_spread(table[["importance"]]) == []


def test_plots_draw_on_given_axes(by_hand):
    fit, figure = by_hand(TWO), Figure()
    plot = fit.plot
    single = (plot.importance, plot.loadings, plot.similarity, plot.n_clusters, plot.visits)
    for draw in (*single, plot.heatmap, plot.factors, lambda ax: plot.check("a", ax=ax)):
        ax = figure.add_subplot()
        assert draw(ax=ax) is figure
        assert ax.has_data()
    ends = pd.DataFrame({"id": range(20), "t": np.arange(20) % 7 + 1, "e": 1})
    survival, ax = fit.survival(ends, time="t", event="e"), Figure().add_subplot()
    plot.survival(survival, ax=ax).draw_without_rendering()
    assert ax.child_axes[0].get_window_extent().y1 < ax.xaxis.label.get_window_extent().y0
    assert plot.forest(survival, ax=figure.add_subplot()) is figure
    axes = figure.subplots(1, 2)
    plot.trajectories(["b", "a"], scale="latent", ax=axes)
    assert [ax.get_title("left") for ax in axes] == ["b", "a"]
    assert (pyplot.get_fignums(), figure.legends) == ([], [])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("trajectories", {"ax": []}, "has 2 panels, and ax holds 0"),
        ("trajectories", {"scale": "log"}, "'observed' or 'latent'"),
        ("importance", {"ax": "left"}, "Matplotlib's axes"),
        ("factors", {"pair": (1, 2)}, "from 1 to 1"),
        ("factors", {"by": "sex"}, "give its table"),
        ("factors", {"by": [1, 2]}, "Series indexed by id"),
        ("heatmap", {"features": "c"}, "no feature 'c'"),
    ],
)
def test_bad_arguments_leave_no_figure(by_hand, name, options, message):
    with pytest.raises(ll.InputError, match=message):
        getattr(by_hand(TWO).plot, name)(**options)
    assert not pyplot.get_fignums()


def test_a_joint_fits_plots_draw_its_tables(joint_fit):
    found, plot = joint_fit.event, Plots(joint_fit._findings, Figure)
    pairs = [
        (plot.event(incidence=False).axes[0], found.survival),
        (plot.event().axes[1], found.incidence[found.incidence["cause"] == "end[transplant]"]),
    ]
    for ax, table in pairs:
        (model, _, seen), own = ax.lines[3:], table[table["cluster"] == 2]
        np.testing.assert_array_equal(model.get_xydata(), own[["time", "mean"]])
        by_two = seen.get_ydata()[np.searchsorted(seen.get_xdata(), 2, "right") - 1]
        assert by_two == own.set_index("time")["observed"][2.0]
    ax = plot.hazard_ratios(top=2).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a: level", "b: level"]
    assert [dot.get_xdata()[0] for dot in ax.lines[2::2]] == found.features["ratio"][:2].tolist()
