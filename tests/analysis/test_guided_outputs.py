"""A guided fit's names, in every table, plot and page; and the plot of cuts that are not nested."""

import base64
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import lamb_long as ll
from lamb_long.analysis import refits
from lamb_long.plots.style import colour
from lamb_long.report import page
from tests.report.test_show import drawn_words, report, words_in

LABELS = np.repeat([0, 1, 2], [24, 18, 12])
KNOWN = [53, 52, 30, 31, 0, 1]  # The smallest group is met first.
AWKWARD = (r"$\frac{$", "<b>z", "_a")
NAMES = [AWKWARD, (7, 3, 0), (2, 3, 1), (2.5, -0.5, 1.5), ("z", 4, True)]
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "id": range(54),
        "y": 3 * LABELS + _rng.normal(size=54),
        "end": _rng.exponential(1 + LABELS),
        "died": 1,
        "sex": _rng.choice(["f", "m"], 54),
    }
)


@pytest.fixture(scope="module")
def fit(by_hand):
    return by_hand([LABELS] * 3)


def guide(fit, names):
    return fit.guided({who: names[LABELS[who]] for who in KNOWN})


def analyses(fit, **options):
    return (
        fit.association(TABLE, outcome="y", **options),
        fit.association(TABLE, outcome="sex", **options),
        fit.survival(TABLE, time="end", event="died", **options),
        fit.predictors(TABLE, covariates=["sex"], **options),
    )


def tables(fit, reference):
    means, counts, survival, predictors = analyses(fit, reference=reference)
    effects = means.effects, counts.effects, survival.effects, predictors
    assert [repr(each.reference) for each in effects] == [repr(reference)] * 4
    assert f"against cluster {reference!r}" in str(survival)
    indexed = means.means, counts.table, survival.table, *(each.table for each in effects)
    return [fit.trajectories(), survival.curves, *(table.reset_index() for table in indexed)]


@pytest.fixture(scope="module")
def numbered_tables(fit):
    numbered = guide(fit, (1, 2, 3))
    assert np.bincount(numbered.labels).argsort().tolist() == [0, 3, 2, 1]
    return tables(numbered, 2)


@pytest.mark.parametrize("names", NAMES, ids=str)
def test_tables_differ_only_in_their_names(fit, numbered_tables, names):
    for named, numbered in zip(tables(guide(fit, names), names[1]), numbered_tables, strict=True):
        expected = [repr(names[k - 1]) for k in numbered["cluster"]]
        assert list(map(repr, named["cluster"])) == expected
        pd.testing.assert_frame_equal(
            named.drop(columns="cluster"), numbered.drop(columns="cluster")
        )


@pytest.mark.parametrize(("names", "wrong"), [((True, False), 0), ((1, 0), False), (("b", "a"), 2)])
def test_a_reference_is_a_name_and_nothing_like_one(fit, names, wrong):
    guided = guide(fit, (*names, names[1]))
    first, second = guided.membership.columns.tolist()
    result = guided.association(TABLE, outcome="y", reference=guided.labels.unique()[0])
    assert result.effects.reference == guided.labels.iloc[0]
    assert result.means["subjects"].to_dict() == guided.labels.value_counts().to_dict()
    with pytest.raises(ll.InputError, match=f"one of {first!r}, {second!r}, not {wrong}"):
        guided.association(TABLE, outcome="y", reference=wrong)


def test_notes_name_the_cluster(fit):
    guided = guide(fit, ("c", "b", "a"))
    rare = guided.labels.index[guided.labels == "a"]
    table = TABLE.drop(rare[1:])
    with pytest.warns(ll.LambLongWarning) as caught:
        guided.predictors(table, covariates=["sex"])
    assert any("Cluster 'a' is too small" in str(each.message) for each in caught)
    with pytest.raises(ll.InputError, match=r"Cluster 'a' is too small.*another reference"):
        guided.predictors(table, covariates=["sex"], reference="a")


@pytest.mark.parametrize("names", NAMES[:2], ids=str)
def test_colours_follow_size_and_legends_the_names(fit, names):
    guided, shades = guide(fit, names), [colour(k) for k in (1, 2, 3)]
    survival = guided.survival(TABLE, time="end", event="died")
    legend = [f"Cluster {name} (n = {(guided.labels == name).sum()})" for name in names]
    for figure in (guided.plot.trajectories("a"), guided.plot.survival(survival)):
        assert [line.get_color() for line in figure.axes[0].lines] == shades
        assert [line.get_color() for line in figure.legends[0].get_lines()] == shades
        assert set(legend) <= drawn_words(figure)
    last = survival.curves.loc[survival.curves["cluster"] == names[2], "time"]
    assert figure.axes[0].lines[2].get_xdata().tolist() == last.tolist()
    forest = guided.plot.forest(survival)
    assert [line.get_color() for line in forest.axes[0].lines[1:5:2]] == shades[1:]
    words = {f"died: cluster {names[1]}", f"Hazard ratio against cluster {names[0]}"}
    assert words <= drawn_words(forest)


def test_names_label_an_axis_of_clusters(by_hand, monkeypatch):
    guided = guide(by_hand([LABELS] * 3, time=None), AWKWARD)
    assert set(AWKWARD) <= drawn_words(guided.plot.trajectories("a"))

    def without_sampling(plans, **_):
        """Each refit has the first 52 subjects' labels, less the third group."""
        found = replace(guided._clustering, found=LABELS[:52] % 2, choice=None)
        return dict.fromkeys(plans, replace(guided._findings, clustering=found))

    monkeypatch.setattr(refits, "held_out", lambda *_: [np.array([52, 53])])
    monkeypatch.setattr(refits.many, "run_all", without_sampling)
    result = guided.stability(progress=False)
    assert result.jaccard.columns.tolist() == list(AWKWARD)
    assert result.jaccard.iloc[0].idxmin() == AWKWARD[2]
    assert f"cluster {AWKWARD[1]!r}" in " ".join(str(result).split())
    assert set(AWKWARD) <= drawn_words(guided.plot.stability(result))


def test_each_bar_of_a_cut_shows_the_clusters_that_it_draws_from(fit):
    crossing = guide(fit, ("ends", "middle", "ends"))
    shade = {name: colour(k).lower() for k, name in enumerate(crossing.membership, 1)}
    ax = crossing.plot.hierarchy().axes[0]
    for count, bars, pieces in zip(fit.hierarchy.index, ax.containers, ax.collections, strict=True):
        boxes = [path.get_extents() for path in pieces.get_paths()]
        drawn = [
            sorted(
                (to_hex(face), round(box.width))
                for box, face in zip(boxes, pieces.get_facecolors(), strict=True)
                if bar.get_x() < box.intervalx.mean() < bar.get_x() + bar.get_width()
            )
            for bar in bars
        ]
        groups = crossing.labels.map(shade).groupby(fit.cut(count).labels)
        assert sorted(drawn) == sorted(sorted(own.value_counts().items()) for _, own in groups)


def test_the_report_escapes_names_and_shades_only_a_row_that_is_reported(fit, tmp_path):
    guided = fit.guided({0: "<b>z", 1: "<b>z", 2: "$a$", 3: "$a$"})  # No cut parts these.
    shown = report(guided, tmp_path, include=analyses(guided)[:1])
    assert "b" not in shown.tags
    for expected in ("<b>z", "are none of these rows", "leading features", "Stability is how"):
        assert expected in shown.text
    assert "(reported)" not in shown.text
    legend = words_in(base64.b64decode(shown.links[0].partition(",")[2]))
    assert any(word.startswith("Cluster $a$ (n = ") for word in legend)


def test_a_large_cohorts_report_does_not_wait_for_groupings(by_hand, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_GROUPED", len(LABELS) - 1)
    monkeypatch.setattr("lamb_long.analysis.findings.find_groupings", None)
    shown = report(by_hand([LABELS] * 3, time=None), tmp_path)
    assert "only on request" in shown.text
    assert "The shaded row is the one reported" in shown.text
