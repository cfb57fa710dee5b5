"""The rules that vote on a cut, and groups from a few known members."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from lamb_long.stats import consensus
from lamb_long.stats.discriminant import complete_labels


def blobs(n, seed=0):
    rng = np.random.default_rng(seed)
    group = rng.integers(4, size=n)
    return rng.normal(size=(n, 3)) + 9 * np.c_[group // 2, group % 2, 0 * group], group


def test_k_means_is_as_good_as_that_of_scikit_learn():
    points = np.random.default_rng(0).normal(size=(150, 3))
    labels = consensus.k_means(points, 4)
    inertia = sum(points[labels == k].var(0).sum() * (labels == k).sum() for k in range(4))
    assert inertia == pytest.approx(KMeans(4, n_init=30, random_state=0).fit(points).inertia_, 0.01)


@pytest.mark.parametrize("n", [80, 3 * consensus.MOST_POINTS])
def test_a_poor_proposal_is_outvoted(n):
    points, group = blobs(n)
    assert adjusted_rand_score(consensus.consensus(points, 4, 5, np.arange(n) % 4), group) > 0.99


def test_the_mixtures_opinion_finds_groups_across_stronger_gradients_among_few_points():
    group, found = np.arange(60) % 2, 0
    for seed in range(30):
        points = np.random.default_rng(seed).normal(size=(60, 8)) * [1, 8, 8, 8, 8, 4, 4, 4]
        points[:, 0] += 6 * group
        found += adjusted_rand_score(consensus.second_opinions(points, 2, 5)[1], group) > 0.8
    assert found >= 25


def test_a_few_known_members_choose_among_crossed_groupings():
    points, group = blobs(200)
    for truth in (group // 2, group % 2):
        known = np.full(200, -1)
        chosen = np.concatenate([np.flatnonzero(group == k)[:2] for k in range(4)])
        known[chosen] = truth[chosen]
        np.testing.assert_array_equal(complete_labels(points, known), truth)


def test_merging_single_points_is_wards_linkage():
    points = np.random.default_rng(0).normal(size=(40, 3))
    merged = consensus.merged_by_ward(points, np.arange(40), 4)
    assert adjusted_rand_score(merged, consensus.ballots(points, 4)["Ward"]) == 1
