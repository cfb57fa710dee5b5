"""When the model's two clusters give way to the consensus of other rules."""

from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from lamb_long.posterior.evidence import Gaps
from lamb_long.stats.consensus import consensus


def gaps_of(points, labels, probability):
    """A posterior with these scores, so many of whose draws have these clusters."""
    gaps = Gaps(None, 1.0)
    gaps.space = SimpleNamespace(points=points, unclustered=points.__getitem__)
    gaps.partitions = labels * (np.arange(100) < 100 * probability)[:, None]
    return gaps


@pytest.fixture(scope="module")
def gradient():
    """A flat gradient, and a core that is set against the loose rest."""
    rng = np.random.default_rng(0)
    points = np.c_[rng.uniform(-3, 3, 200), rng.normal(0, 0.5, 200)]
    return points, (np.abs(points[:, 0] + 1) > 1.7).astype(int)


def test_a_core_and_its_rest_become_two_ends(gradient):
    points, core = gradient
    assert ari(gaps_of(points, core, 0.6).reviewed(core), points[:, 0] > 0) > 0.8


def test_clusters_that_the_model_is_sure_of_stand(gradient):
    points, core = gradient
    np.testing.assert_array_equal(gaps_of(points, core, 0.95).reviewed(core), core)


def test_overlapping_groups_across_a_stronger_gradient_stand():
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1], 150)
    points = np.c_[rng.normal(0, 30, 300), rng.normal(3.8 * group)]
    labels = (points[:, 1] > 1.9).astype(int)
    assert ari(consensus(points, 2, 5), group) < 0.1
    np.testing.assert_array_equal(gaps_of(points, labels, 0.6).reviewed(labels), labels)


def test_a_visible_gap_stands_against_every_other_rule():
    rng = np.random.default_rng(0)
    strong, weak = rng.integers(2, size=(2, 200))
    points = rng.normal(np.c_[30 * strong, 7 * weak])
    np.testing.assert_array_equal(gaps_of(points, weak, 0.6).reviewed(weak), weak)
