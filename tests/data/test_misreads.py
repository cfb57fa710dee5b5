"""Batches, limits, zeros and levels that a fit could take for what they are not."""

import shlex

import numpy as np
import pandas as pd
import pytest

from lamb_long import InputError
from lamb_long.cli import parsing
from lamb_long.data import Schema, prepare, prepare_new
from lamb_long.data.features.far_values import far_values

N = 80
WHO, DAY = np.repeat(np.arange(N), 4), np.tile(np.arange(4), N)
KEYS = dict(id="id", time="day")


def levels(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=N)[WHO] * 0.6 + rng.normal(0, 0.3, 4 * N)


def table(**columns):
    return pd.DataFrame({"id": WHO, "day": DAY, **columns})


@pytest.mark.parametrize("batch", [WHO % 4, WHO % 12, (WHO + DAY) % 4], ids=["4", "12", "by visit"])
def test_numbered_batches(batch):
    data = table(batch=101 + batch, y=levels(0) + 2 * (batch % 2))
    (caution,) = prepare(data, **KEYS, covariates="batch").cautions
    order = {"batch": sorted(set(data["batch"]))}
    assert f"give levels={order}" in caution
    assert prepare(data, **KEYS, covariates="batch", levels=order).cautions == ()
    assert prepare(data.assign(y=levels(0) + batch), **KEYS, covariates="batch").cautions == ()


@pytest.fixture
def plates():
    """The true values, each row's limit, and the panel of cells that are written as bounds."""
    true, lod = np.exp(1 + levels(1)).round(3) + 0.0001, np.where(WHO < N // 2, 1.0, 2.6)
    marked = table(il6=np.where(true < lod, [f"<{x}" for x in lod], true.astype(str)))
    return true, lod, prepare(marked, **KEYS)


def assert_censored_alike(panel, expected):
    assert panel.cautions == ()
    np.testing.assert_array_equal(panel.side, expected.side)
    np.testing.assert_array_equal(panel.value, expected.value)


@pytest.mark.parametrize("share", [1, 0.5])
def test_an_inner_pile_is_named_with_a_remedy_that_works(plates, share):
    true, lod, expected = plates
    data = table(il6=np.where(true < lod, share * lod, true), least=lod)
    (caution,) = prepare(data.drop(columns="least"), **KEYS).cautions
    assert f"'il6' ({(true[lod > 1] < 2.6).sum()} at {2.6 * share})" in caution
    (caution,) = prepare(data, **KEYS, features="il6").cautions
    flag = shlex.split(caution.partition("(--limits ")[2].partition(")")[0])
    assert_censored_alike(prepare(data, **KEYS, limits=parsing.limits(flag)), expected)


def test_rounding_and_changes_from_baseline_are_no_piles():
    pressure = (125 + 20 * levels(2)).round()
    heaped = np.where(WHO % 3, pressure.round(-1), pressure)
    ratio = 100 * pressure / pressure[4 * WHO]
    assert prepare(table(a=heaped, b=ratio, c=ratio - 100), **KEYS).cautions == ()


@pytest.mark.parametrize(
    ("written", "flags", "options"),
    [
        ("true", (0, 1), dict(limits=("lod", None))),
        ("<LOD", (0, 1), dict(limits=parsing.limits(["lod:"]))),
        ("limit", (0, 1), dict(censored="flag")),
        ("limit", ("", "<"), dict(censored={"il6": "flag"})),
        ("", (False, True), dict(censored="flag", limits=("lod", None))),
    ],
)
@pytest.mark.parametrize("long", [False, True])
def test_limits_and_flags_from_columns(plates, written, flags, options, long):
    true, lod, expected = plates
    below = {"true": true, "limit": lod}.get(written, np.array(written)).astype(str)
    value = np.where(true < lod, below, true.astype(str))
    data = table(il6=value, lod=lod, flag=np.where(true < lod, *flags[::-1]), name="il6")
    layout = dict(names_from="name", values_from="il6") if long else dict(features="il6")
    panel = prepare(data, **KEYS, **layout, **options)
    assert_censored_alike(panel, expected)
    assert_censored_alike(prepare_new(Schema.from_json(panel.schema.to_json()), data), expected)


def test_columns_of_limits_spare_discrete_features_and_refuse_what_is_unclear(plates):
    true, lod, _ = plates
    data = table(il6=true, ill=DAY % 2, top=lod + 3)
    panel = prepare(data, **KEYS, limits=(None, "top"))
    assert panel.describe()["family"]["ill"] == "bernoulli"
    np.testing.assert_array_equal(panel.side, np.r_[true >= lod + 3, 0 * DAY])
    with pytest.raises(InputError, match=r"flag that does not say .*'maybe'"):
        prepare(table(il6=true, flag="maybe"), **KEYS, censored="flag")
    with pytest.raises(InputError, match=r"censored value with no limit.*--limits"):
        prepare(table(il6=true * (true > 1), flag=true < 1), **KEYS, censored="flag")


def test_seldom_detected_features_are_logged_like_their_peers():
    rare = np.exp(levels(3))
    data = table(a=np.exp(2 * levels(4)), rare=rare * (rare > np.quantile(rare, 0.97)))

    def scale(data, **options):
        return prepare(data, **KEYS, **options).describe()["transform"]["rare"]

    assert (scale(data), scale(data, transform="strict")) == ("log", "")
    assert scale(data.assign(a=levels(4))) == ""
    assert scale(data.assign(a=levels(4), rare=data["rare"] ** 8)) == "log"


@pytest.mark.parametrize("n_zeros", [1, 4, 12])
def test_zeros_are_far_even_if_they_are_all_that_a_subject_has(n_zeros):
    zeros = np.arange(4 * N) < n_zeros
    data = table(pressure=(120 + 25 * levels(5)) * ~zeros)
    found = far_values(prepare(data, **KEYS)).query("value == 0")
    assert sorted(found["subject"]) == sorted(set(WHO[zeros]))


@pytest.mark.parametrize(
    ("usual", "rare", "alike"),
    [
        ("current", "current.", True),
        ("non-smoker", "Non smoker", True),
        ("current", "curent", True),
        ("A+", "A-", False),
        ("stage II", "stage III", False),
        ("dose 1.5", "dose 15", False),
        ("Ireland", "Iceland", False),
    ],
)
def test_mistyped_levels(usual, rare, alike):
    data = table(y=levels(7), kind=np.select([WHO == 1, WHO % 2 == 0], [rare, usual], "other"))
    told = f"{rare!r} (rows 4, 5, 6, 7 of the table) beside {usual!r}"
    for role in ({"covariates": "kind"}, {"features": ["y", "kind"]}):
        cautions = prepare(data, **KEYS, **role).cautions

        assert [told in text for text in cautions if "look alike" in text] == [True] * alike
