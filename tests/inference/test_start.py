"""The count of factors, and the search of several assays."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from lamb_long.inference.start.assays import Block, search_assays
from lamb_long.inference.start.directions import shared_components, shared_directions, standardise
from lamb_long.inference.start.search import Candidate, Search, count_factors

N, WIDTH = 400, 24
FEATURE = np.arange(WIDTH)


def scores(rng, strengths):
    """The first factor reaches every column, and each further one four of its own."""
    loadings = np.zeros((len(strengths), WIDTH))
    loadings[:1] = rng.choice([-1, 1], WIDTH)
    for k in range(1, len(strengths)):
        loadings[k, 4 * k : 4 * k + 4] = 1
    factors = rng.normal(size=(N, len(strengths))) * strengths
    return standardise(factors @ loadings + rng.normal(size=(N, WIDTH)))


def count(rng, values):
    return shared_directions(rng, values, FEATURE, values[:, :0]).shape[1]


@pytest.mark.parametrize("strengths", [[], [0.7], [2.0], [2.0, 2.0, 2.0]])
def test_noise_is_not_counted(strengths):
    rng = np.random.default_rng(0)
    found = [count(rng, scores(rng, strengths)) for _ in range(10)]
    assert found.count(len(strengths)) >= 9


def test_a_strong_factor_does_not_hide_weak_ones():
    rng = np.random.default_rng(0)
    values = scores(rng, [2.0, 0.8, 0.8])
    assert shared_components(rng, values, FEATURE).shape[1] == 1
    assert count(rng, values) == 3


@pytest.mark.parametrize(("width", "expected"), [(30, 8), (2, 12)])
def test_many_factors_are_kept_only_if_they_would_crowd_out_the_clusters(width, expected):
    """Eleven sets of four near-duplicates, and two clusters that differ in ``width`` others."""
    rng = np.random.default_rng(0)
    labels = np.arange(200) % 2
    duplicates = np.repeat(rng.normal(size=(200, 11)), 4, axis=1) + 0.3 * rng.normal(size=(200, 44))
    signal = 4 * labels[:, None] + rng.normal(size=(200, width))
    found = Search([Candidate(labels, 1.0)], standardise(signal.mean(1, keepdims=True)))
    values = standardise(np.hstack([duplicates, signal]))
    assert count_factors(rng, values, np.arange(44 + width), found, "auto") == expected


def two_assays(rng, labels, has_large):
    """Six columns that hold the clusters, and 600 that share three other factors."""
    n = len(labels)
    small = rng.normal(size=(n, 6)) + 2.5 * labels[:, None]
    large = rng.normal(size=(n, 3)) @ rng.normal(size=(3, 600)) + rng.normal(size=(n, 600))
    large = np.where(has_large[:, None], large - large[has_large].mean(0), 0)
    blocks = [
        Block(np.arange(n), np.arange(6)),
        Block(np.flatnonzero(has_large), np.arange(6, 606)),
    ]
    return standardise(np.hstack([small, large])), blocks


def test_a_small_assay_is_searched_beside_a_large_one_that_some_lack():
    rng, labels = np.random.default_rng(0), np.arange(90) % 2
    values, blocks = two_assays(rng, labels, np.arange(90) < 60)
    found, n_factors, _ = search_assays(rng, values, values, np.arange(606), 4, blocks)
    assert adjusted_rand_score(labels, found.candidates[0].labels) > 0.9
    assert n_factors == 4
