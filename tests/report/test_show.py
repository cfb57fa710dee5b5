"""The plots and the report."""

import base64
import io
import re
import subprocess
import sys
import tracemalloc
from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import lamb_long as ll
from lamb_long.report.page import _sole_feature

AWKWARD = ["$x$", "_a", r"$\frac{$", "<script>alert(1)</script>", "体重 & <b>"]
TWO = [[0] * 12 + [1] * 8] * 3


def words_in(svg):
    return {element.text for element in ElementTree.fromstring(svg).findall(".//{*}text")}


def drawn_words(figure):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer := io.BytesIO(), format="svg")
    return words_in(buffer.getvalue())


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += re.sub(r"\s+", " ", data)


def report(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


def test_a_cluster_keeps_its_colour_when_another_is_absent(by_hand):
    fit = by_hand([[0] * 8 + [1] * 6 + [2] * 4] * 3)
    with pytest.warns(ll.LambLongWarning):
        survival = fit.survival(
            pd.DataFrame({"id": range(8, 18), "t": range(10), "e": 1}), time="t", event="e"
        )
    figures = fit.plot.trajectories("a"), fit.plot.visits(), fit.plot.survival(survival)
    curves, visits, survivors = ([x.get_color() for x in f.axes[0].lines] for f in figures)
    assert len(set(curves)) == 3
    assert (visits, survivors) == (curves, curves[1:])


def test_trajectories_have_a_panel_for_each_level_and_rates_for_counts(world):
    axes = world.fit.plot.trajectories(["ordinal", "binomial"]).axes
    assert [ax.get_ylabel() for ax in axes[:4]] == [f"Probability of {k}" for k in range(4)]
    assert axes[3].lines[1].get_ydata()[0] == pytest.approx(
        world.expected("ordinal", 2, 0)[3], abs=0.005
    )
    assert np.concatenate(axes[4].collections[0].get_segments())[:, 1].max() == 1


def test_similarity_is_ordered_by_cluster(by_hand):
    image = by_hand([[0, 1, 0, 1, 0, 0]]).plot.similarity().axes[0].images[0].get_array()
    ordered = np.array([0, 0, 0, 0, 1, 1])
    np.testing.assert_array_equal(image, ordered[:, None] == ordered)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_are_drawn_as_written(by_hand):
    plot = by_hand(TWO, AWKWARD, time="$t$").plot
    assert {*AWKWARD, "$t$"} <= drawn_words(plot.trajectories())
    assert set(AWKWARD) <= drawn_words(plot.importance())
    assert {f"{name}: level" for name in AWKWARD[:3]} <= drawn_words(plot.loadings())


def test_many_subjects_need_no_square_matrix(by_hand):
    plot = by_hand([np.repeat([0, 1, 2], [12_000, 7_998, 2])] * 3).plot
    tracemalloc.start()
    figures = plot.similarity(), plot.visits()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 4
    assert "of 20,000" in figures[0].axes[0].get_xlabel()
    assert len(figures[1].axes[0].lines[2].get_xdata()) == 2 * 3


def test_many_features_show_the_strongest(by_hand):
    fit = by_hand(TWO, [f"f{k}" for k in range(1000)])
    names = [label.get_text() for label in fit.plot.importance().axes[0].get_yticklabels()]
    assert names == fit.feature_importance["importance"].nlargest(20).index.tolist()
    assert [ax.get_title("left") for ax in fit.plot.trajectories().axes] == names[:6]
    assert len(str(fit.summary()).splitlines()) < 50
    with pytest.raises(ll.InputError, match="a few at a time"):
        fit.plot.trajectories(fit.feature_importance.index)


def test_report_tells_the_findings_and_stands_alone(study, tmp_path):
    outcomes = study.truth.rename("group").rename_axis("id").to_frame()
    outcomes = outcomes.assign(end=10 / outcomes["group"], died=1)
    results = [
        study.fit.survival(outcomes, time="end", event="died"),
        study.fit.association(outcomes, outcome="group"),
        study.fit.describe(outcomes.assign(ward="east"), columns=["ward"]),
    ]
    page = report(study.fit, tmp_path, include=results)
    for expected in (
        "2 clusters among 60 subjects",
        "Log-rank test of equal survival: p < 0.001",
        "These are separate groups",
        "Fisher's exact test",
        "2 chains of 500 draws after 200 warm-up sweeps",
        "adjusted for age, dose",
        "Cluster 2: high shifted",
        f"Entropy is {study.fit.classification.entropy:.2f}",
        "east, n (%)",
        "a Cox regression of 60 subjects",
        "Efron's rule",
        "missing at random",
    ):
        assert expected in page.text
    assert "almost wholly" not in page.text
    assert [link[:11] for link in page.links] == ["data:image/"] * 13
    assert not pyplot.get_fignums()


def test_clusters_that_rest_on_one_feature_are_pointed_out():
    importance = pd.DataFrame({"importance": [0.67, 0.01, 0.0]}, ["oxygen", "b", "c"])
    sentence = _sole_feature(SimpleNamespace(importance=importance))
    assert "on oxygen: they account for 67% of its variation, and for 1% of" in sentence


def test_users_text_is_escaped(by_hand, tmp_path):
    fit = by_hand(TWO, AWKWARD, time="<i>t")
    outcome = fit.association(pd.DataFrame({"id": range(20), "<b>": AWKWARD * 4}), outcome="<b>")
    full = report(fit, tmp_path, include=[outcome])
    for page in (full, Page(fit.summary()._repr_html_()), Page(outcome._repr_html_())):
        assert not page.tags & {"script", "b", "i"}
        assert all(name in page.text for name in AWKWARD)
    assert set(AWKWARD) <= words_in(base64.b64decode(full.links[0].partition(",")[2]))
    assert "so the results are provisional. 3 draws a chain are too few" in full.text


def test_one_cluster_is_plotted_and_reported(null_fit, tmp_path):
    assert "reported as one group" in report(null_fit, tmp_path).text
    assert "Cluster 1 (n = 60)" in drawn_words(null_fit.plot.similarity())
    assert "shifted" in drawn_words(null_fit.plot.importance())


def test_a_cross_sectional_fit_is_plotted_and_reported(by_hand, tmp_path):
    fit = by_hand(TWO, time=None)
    assert "Chandra et al." in report(fit, tmp_path).text
    assert fit.plot.trajectories("a").axes[0].get_xlabel() == "Cluster"
    with pytest.raises(ll.InputError, match="no visit times"):
        fit.plot.visits()


def test_bad_arguments(by_hand, tmp_path):
    fit = by_hand(TWO)
    with pytest.raises(ll.InputError, match="does not exist"):
        fit.report(tmp_path / "absent" / "a.html")
    with pytest.raises(ll.InputError, match="cannot include a DataFrame"):
        fit.report(tmp_path / "a.html", include=[fit.membership])
    with pytest.raises(ll.InputError, match=r"result of fit\.survival"):
        fit.plot.survival(fit.membership)


def test_heavy_libraries_load_on_use():
    code = "import sys, lamb_long.result; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"matplotlib", "statsmodels", "arviz"} & set(loaded.stdout.split())
