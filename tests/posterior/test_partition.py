"""Summaries of label draws, against direct and exhaustive calculations."""

import tracemalloc
from itertools import product

import numpy as np
import pytest

from lamb_long.posterior import partition


def noisy_draws(rng, truth, count, flip, n_slots=6):
    """Copies of a partition with some subjects moved, each under its own numbering."""
    draws = np.where(
        rng.random((count, len(truth))) < flip,
        rng.integers(truth.max() + 1, size=(count, len(truth))),
        truth,
    )
    return np.array([rng.permutation(n_slots)[draw] for draw in draws], np.uint8)


def together(labels):
    return labels[..., :, None] == labels[..., None, :]


@pytest.mark.parametrize("count", [1, 64, 150])
def test_similarity_is_the_mean_of_the_indicators(count):
    draws = noisy_draws(np.random.default_rng(0), np.arange(11) % 3, count, 0.4, n_slots=255)
    np.testing.assert_allclose(partition.similarity(draws), together(draws).mean(0))


@pytest.mark.parametrize("flip", [0.2, 0.5, 0.7])
@pytest.mark.parametrize("seed", range(10))
def test_the_partition_has_the_least_binder_loss(seed, flip):
    draws = noisy_draws(np.random.default_rng(seed), np.array([0, 0, 0, 0, 1, 1, 2, 2]), 40, flip)
    most = np.bincount([len(set(draw)) for draw in draws]).argmax()

    def loss(labels):
        return np.abs(together(labels) - together(draws).mean(0)).sum((-2, -1))

    found = partition.binder_partition(draws)
    assert found.max() < most
    assert loss(found) == pytest.approx(loss(np.array(list(product(range(most), repeat=8)))).min())


def test_the_partition_can_be_one_that_was_never_drawn():
    truth = np.repeat([0, 1, 2], [50, 30, 20])
    draws = noisy_draws(np.random.default_rng(0), truth, 200, 0.3)
    assert not (together(draws) == together(truth)).all((1, 2)).any()
    np.testing.assert_array_equal(partition.binder_partition(draws), truth)


def test_many_subjects_need_no_square_matrix():
    truth = np.repeat([0, 1], [12_000, 8_000])
    draws = noisy_draws(np.random.default_rng(0), truth, 40, 0.05)
    tracemalloc.start()
    try:
        labels = partition.binder_partition(draws)
        partition.membership(draws, labels)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(labels, truth)
    assert peak < len(truth) ** 2 / 4


def test_clusters_are_numbered_by_size_and_then_by_first_member():
    labels = np.array([7, 2, 4, 4, 4, 2, 7, 9])
    assert partition.by_size(labels).tolist() == [1, 2, 0, 0, 0, 2, 1, 3]


def test_membership_counts_draws_whatever_their_numbering():
    labels = np.array([0, 0, 0, 0, 1, 1, 1])
    draws = np.array(
        [
            [0, 0, 0, 0, 1, 1, 1],
            [5, 5, 5, 2, 2, 2, 2],  # One subject changes sides.
            [3, 3, 3, 3, 3, 3, 3],  # Merged: everyone is shared out 4 to 3.
            [1, 1, 4, 4, 0, 0, 0],  # Split: both halves are still the first cluster.
        ],
        np.uint8,
    )
    first = (np.array([3, 3, 3, 2, 0, 0, 0]) + 4 / 7) / 4
    np.testing.assert_allclose(partition.membership(draws, labels), np.c_[first, 1 - first])
