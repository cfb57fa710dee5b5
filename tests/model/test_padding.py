"""Padding spares compilations, and changes nothing else.

That it leaves the posterior alone is tested in ``test_joint_basic`` and ``test_against_nuts``.
"""

import jax
import numpy as np
import pandas as pd
import pytest

import lamb_long as ll
from lamb_long.data import prepare
from lamb_long.inference.mcmc.chains import blank_state
from lamb_long.kernels.model.likelihood import curvature, evaluate, log_normaliser
from lamb_long.kernels.model.mixed_model import fit_mixed_models
from lamb_long.model.packing import pack
from lamb_long.model.padding import Capacity, resize, resize_state, round_up
from lamb_long.runtime import compiled
from lamb_long.storage.names import named
from tests.kernels.running import run
from tests.support import studies


@pytest.mark.parametrize(("coarse", "most"), [(True, 1.21), (False, 1.0625)])
def test_sizes_hold_their_counts_with_bounded_waste(coarse, most):
    counts = np.r_[0:3000, 10**6 : 10**6 + 50]
    sizes = np.array([round_up(int(count), coarse) for count in counts])
    assert (sizes >= counts).all()
    assert (sizes <= most * counts + 8).all()
    assert (np.diff(sizes) >= 0).all()
    assert all(round_up(int(size), coarse) == size for size in np.unique(sizes))


def test_fewer_subjects_rows_or_factors_compile_nothing():
    visits = studies.simulate()[0]
    studies.fit(studies.MIXED, n_factors=3, num_samples=25)
    before = compiled.counts.copy()
    for fewer in (visits[visits["id"] >= "009"], visits.sample(frac=0.9, random_state=0)):
        fit = studies.fit(studies.MIXED, fewer, n_factors=2, num_samples=25)
        assert list(fit.labels.index) == sorted(set(fewer["id"]))
    assert compiled.counts == before


def test_a_fit_holds_no_padding(mixed_fit):
    draws = mixed_fit._draws
    assert Capacity.of(mixed_fit._findings.posterior.panel) == Capacity(96, small=True)
    assert (draws.snapshots.sizes["subject"], draws.snapshots.sizes["factor"]) == (90, 2)
    assert draws.subject_draws.sizes["subject"] == 90
    assert draws.method.ends[0].carry.state.mixture.precisions.shape[1:] == (2, 2)
    assert not [name for name, array in named(draws.method.ends[0]).items() if 96 in array.shape]


def test_every_packing_of_the_data_has_the_same_likelihood():
    """Unpadded and large jobs hold what features share once, and sum up uncensored values."""
    visits = studies.simulate(sizes=[10, 11])[0]
    visits = pd.concat([visits, visits.iloc[[0] * 20].assign(day=np.arange(700.0, 720))])
    options = dict(limits={"weight": (6900, None)}, covariates=["age", "dose"], automatic=False)
    panel, rng = prepare(visits, id="id", time="day", **options), np.random.default_rng(0)
    capacities = Capacity(21, small=False), Capacity(24, small=True)
    plain, padded = (pack(panel, ll.Priors(), 2, capacity) for capacity in capacities)
    censored = [group.family.censored for group in plain.groups].index(True)
    assert plain.groups[censored].data.exact and not padded.groups[censored].data.exact
    state = jax.tree.map(lambda zeros: rng.normal(size=zeros.shape), blank_state(plain, 2))

    def look(model, state):
        pairs = zip(model.groups, state.effects, strict=True)
        return [((evaluate(*both), curvature(*both)), log_normaliser(*both)) for both in pairs]

    found = run(look, padded, resize_state(state, 24, 3))
    for (cells, normaliser), expected in zip(found, run(look, plain, state), strict=True):
        np.testing.assert_allclose(normaliser, expected[1])
        for one, other in zip(*map(jax.tree.leaves, (cells, expected[0])), strict=True):
            np.testing.assert_allclose(one, resize(other, 24), atol=1e-9)


def test_the_start_is_the_same_with_padding():
    panel = prepare(studies.simulate(sizes=[6, 7])[0], id="id", time="day", features=["weight"])
    capacities = None, Capacity(24, small=True)
    (plain,), (padded,) = (
        run(fit_mixed_models, pack(panel, ll.Priors(), 0, r)) for r in capacities
    )
    np.testing.assert_allclose(padded.deviation, resize(plain.deviation, 24), atol=1e-6)
    np.testing.assert_allclose(padded.effects.effect_variance, plain.effects.effect_variance, 1e-6)


@pytest.mark.parametrize(
    ("n_features", "missing", "direct"), [(100, 2, True), (100, 5, False), (20, 0, False)]
)
def test_only_wide_and_nearly_complete_tables_are_direct(n_features, missing, direct):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, n_features))).add_prefix("y")
    table.iloc[:missing, 0] = np.nan
    panel = prepare(table, id=None, time=None, automatic=False)
    assert [group.direct for group in pack(panel, ll.Priors()).groups] == [direct]


@pytest.mark.parametrize(("binary", "direct"), [(False, [True, True]), (True, [False] * 3)])
def test_censored_features_are_direct_only_if_all_others_are(binary, direct):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 100))).add_prefix("y")
    limits = dict.fromkeys(table.columns[:60], (0, None))
    table[list(limits)] = table[list(limits)].clip(lower=0)
    table = table.assign(flag=np.arange(20) % 2) if binary else table
    panel = prepare(table, id=None, time=None, automatic=False, limits=limits)
    assert [group.direct for group in pack(panel, ll.Priors()).groups] == direct
