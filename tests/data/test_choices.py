"""Scales, tails, limits, volatility and counts: chosen from the data, or as the user says."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lamb_long import InputError
from lamb_long.data import Panel, prepare, prepare_new
from lamb_long.data.features.far_values import far_values
from lamb_long.data.panel.scales import Transform
from lamb_long.datasets import simulate

LONG = dict(id="id", time="time", names_from="feature", values_from="value")
N, VISITS = 150, 8
WHO, TIME = np.repeat(np.arange(N), VISITS), np.tile(np.arange(VISITS), N)


def treatment(feature):
    words = [feature.family, feature.transform.kind, "censored" * feature.censored]
    return " ".join(filter(None, [*words, "volatile" * feature.volatile]))


def panel_of(value, **options):
    return prepare(pd.DataFrame({"id": WHO, "t": TIME, "y": value}), id="id", time="t", **options)


def chosen(value, **options):
    return treatment(panel_of(value, **options).schema.features[0])


def normal(seed, between=1.0, within=0.5):
    rng = np.random.default_rng(seed)
    return rng.normal(0, between, N)[WHO] + rng.normal(0, within, N * VISITS)


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ("clean_three", "gaussian none"),
        ("skewed_gradient_one", "gaussian none"),
        ("heavy_effects_three", "gaussian none"),
        ("lognormal_three", "gaussian log"),
        ("entry_errors_one", "student_t none"),
        ("ceiling_three", "gaussian none censored"),
        ("detection_limit_one", "gaussian log censored"),
        ("volatile_subjects_one", "gaussian none volatile"),
    ],
)
def test_each_flaw_gets_its_own_remedy_and_no_other(design, expected):
    data = simulate(design, seed=1).data
    assert set(map(treatment, prepare(data, **LONG).schema.features)) == {expected}
    plain = prepare(data, **LONG, families="gaussian")
    assert set(map(treatment, plain.schema.features)) == {"gaussian none"}


@pytest.mark.parametrize("seed", range(5))
def test_what_only_looks_skewed_is_left_alone(seed):
    rng = np.random.default_rng(seed)
    rare_cluster = 10 + 100 * (WHO < 10) + normal(seed)
    growth = np.exp(TIME / 3 + normal(seed, 0.03, 0.01))
    floor = np.maximum(normal(seed) + 0.7, 0)
    assert chosen(rare_cluster) == "gaussian none"
    assert chosen(growth, trend="spline").endswith(" none")
    assert chosen(floor) == "gaussian none censored"
    assert chosen(normal(seed, within=0) + rng.standard_t(2, N * VISITS)) == "student_t none"


@pytest.mark.parametrize("seed", range(3))
def test_scales_are_found_whatever_the_units_or_origin(seed):
    skewed = np.exp(normal(seed))
    for value in (skewed, 1e-6 * skewed, (skewed - skewed.mean()) / skewed.std()):
        assert chosen(value).split()[1] == "log"
    assert chosen((6 + normal(seed, 1.5)) ** 2) == "gaussian sqrt"


def test_one_value_a_subject_is_enough_to_tell_skew_from_clusters():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"skewed": rng.lognormal(0, 1, 200), "even": rng.normal(10, 2, 200)})
    table["clustered"] = table["even"] + 25 * (np.arange(200) < 30)
    table["floored"], table["both"] = table["even"].clip(lower=10) - 10, table["skewed"].clip(0.5)
    found = prepare(table, id=None, time=None).describe()["transform"]
    assert found[found != ""].to_dict() == {"skewed": "log", "both": "log"}


def test_each_choice_can_be_overridden():
    value = np.maximum(np.exp(normal(0)), 0.5)
    assert chosen(value, limits="none").startswith(("gaussian log", "student_t log"))
    assert "censored" not in chosen(value, limits={"y": (None, None)})
    assert " none censored" in chosen(value, transform="none")
    assert chosen(value, volatility=["y"]) == "gaussian log censored volatile"
    assert chosen(value, families="student_t", transform={"y": "auto"}) == "student_t log"
    assert chosen(value, families="gaussian", transform="sqrt") == "gaussian sqrt"
    assert chosen(value, automatic=False) == "gaussian none"
    panel = panel_of(value, families="gaussian", limits={"y": (1, 5)})
    assert (panel.side == -1).sum() == (value <= 1).sum()
    assert (panel.side == 1).sum() == (value >= 5).sum()
    np.testing.assert_array_equal(panel.value, value)
    np.testing.assert_array_equal(panel.modelled(0), value.clip(1, 5))


def test_a_pile_up_stands_for_a_limit_just_short_of_the_next_value():
    value = np.exp(normal(0))
    low, _ = panel_of(np.where(value < 0.5, 0, value)).schema.features[0].limits
    assert low == pytest.approx(0.5, abs=0.005)
    assert panel_of(np.round(27 + 4 * normal(0)).clip(max=30)).schema.features[0].limits == (
        None,
        29.5,
    )
    coded = panel_of(np.where(WHO < 20, 999, normal(0)))
    assert not coded.side.any()
    assert "999" in coded.cautions[0]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,t,y\n1,0,<0.5\n1,1,2.5\n2,0,>= 1e3\n2,1,≤0.25\n", {}),
        ("id;t;y\n1;0;< 0,5\n1;1;2,5\n2;0;≥1.000\n2;1;<=0,25\n", {"thousands": "."}),
    ],
)
def test_bounds_in_cells_are_read_and_saved(text, options, tmp_path):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    panel = prepare(tmp_path / "a.csv", id="id", time="t", read_options=options)
    for each in (panel, Panel.from_dataset(panel.to_dataset()), panel.take([0, 1])):
        assert (each.value.tolist(), each.side.tolist()) == ([0.5, 2.5, 1000, 0.25], [-1, 0, 1, -1])
        assert each.schema == panel.schema


def test_new_subjects_get_the_stored_scale_and_limits():
    schema = panel_of(np.exp(normal(0)), limits={"y": (None, 9)}).schema
    new = pd.DataFrame({"id": 1, "t": range(5), "y": ["-1", "0", "<0.3", "2", "12"]})
    panel = prepare_new(schema, new)
    assert panel.side.tolist() == [0, 0, -1, 0, 1]
    assert (np.diff(panel.modelled(0)) > 0).all()
    np.testing.assert_allclose(panel.modelled(0)[2:], np.log([0.3, 2, 9]))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(-1000, 1000), min_size=2, max_size=20, unique=True))
def test_a_logarithm_rises_inverts_and_has_its_slope(numbers):
    value = np.sort(numbers) / 7
    log = Transform.log_of(value)
    assert (np.diff(log(np.r_[value[0] - 1e3, value])) > 0).all()
    np.testing.assert_allclose(log.inverse(log(value)), value, atol=1e-9)
    slope = (log(value + 1e-7) - log(value - 1e-7)) / 2e-7
    np.testing.assert_allclose(np.log(slope), log.log_slope(value), atol=1e-4)


def test_the_worst_values_are_named():
    value = 50 + normal(0)
    value[[100, 803]] = 500, 5
    table = far_values(panel_of(value, transform="none"))
    expected = [["y", WHO[100], TIME[100], 500], ["y", WHO[803], TIME[803], 5]]
    assert table.drop(columns="distance").to_numpy().tolist() == expected
    assert far_values(panel_of(normal(0))).empty


@pytest.fixture
def reads():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson([40, 3, 200], (N * VISITS, 3)), columns=list("abc"))
    return table.assign(id=WHO, t=TIME, rare=3 * (TIME == 2), ph=normal(0), depth=1000 + WHO)


def test_an_exposure_makes_counts_of_whole_numbers_unless_some_are_named(reads):
    def families(**options):
        return prepare(reads, id="id", time="t", **options).describe()["family"].tolist()

    assert families(exposure="depth") == ["negative_binomial"] * 4 + ["gaussian"]
    named = families(exposure="depth", families={"a": "poisson"})
    assert named == ["poisson", "gaussian", "gaussian", "bernoulli", "gaussian"]
    assert families(exposure={"c": "depth"})[:3] == ["gaussian", "gaussian", "negative_binomial"]


def test_centred_log_ratios_in_both_layouts_and_for_new_subjects(reads):
    parts = ["a", "b", "c", "rare"]
    logs = np.log(reads[parts] + 0.5)
    expected = logs.sub(logs.mean(axis=1), axis=0).to_numpy().T
    wide = prepare(reads, id="id", time="t", features=parts, transform="clr")
    rows = reads.rename(columns={"t": "time"}).melt(["id", "time"], parts, "feature")
    for panel in (wide, prepare(rows, **LONG, transform="clr"), prepare_new(wide.schema, reads)):
        np.testing.assert_allclose([panel.modelled(k) for k in range(4)], expected, atol=1e-12)
    both = prepare(reads.drop(columns="ph"), id="id", time="t", transform="clr", exposure="depth")
    assert both.fingerprint() == wide.fingerprint()
    assert "The exposure 'depth' cancels out of log ratios." in both.notes
    with pytest.raises(InputError, match="'b' is missing or repeated in the sample at row 0"):
        prepare_new(wide.schema, reads.drop(columns="b"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "logit"}, "no transform 'logit'. Did you mean 'log'"),
        ({"transform": {"ph": "log"}}, r"'ph' has a negative value.* in rows \d"),
        ({"transform": {"a": "clr"}}, "two or more parts"),
        ({"transform": {"rare": "log"}}, "bernoulli, not continuous"),
        ({"limits": (0, 1)}, "limits must be 'auto', 'none' or a dict"),
        ({"limits": {"a": 5}}, "must be a pair"),
        ({"limits": {"a": (np.nan, 5)}}, "must be a pair"),
        ({"limits": {"a": (1e6, None)}}, "Every value of 'a' is at or beyond"),
        ({"limits": {"a": (1, None)}, "families": {"a": "poisson"}}, "poisson, not continuous"),
        ({"volatility": 1}, "volatility must be"),
        ({"volatility": ["d"]}, "'d', which is not a feature"),
        ({"exposure": "depth", "features": ["ph"]}, "none holds counts"),
    ],
)
def test_options_that_cannot_be_followed(reads, options, message):
    with pytest.raises(InputError, match=message):
        prepare(reads, id="id", time="t", **options)
