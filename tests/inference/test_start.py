"""The count of factors."""

import numpy as np
import pytest

from lamb_long.inference.start.directions import count_shared, shared_components, standardise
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
    return count_shared(rng, values, FEATURE, values[:, :0])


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
