"""The count of factors."""

import numpy as np
import pytest

from lamb_long.engine.directions import count_shared, shared_components, standardise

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
