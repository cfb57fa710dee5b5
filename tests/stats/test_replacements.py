"""What stands in for scikit-learn gives its results."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics
from sklearn.utils.extmath import randomized_svd

from lamb_long.stats.agreement import adjusted_rand_score
from lamb_long.stats.truncated_svd import leading_vectors


@given(st.lists(st.tuples(st.integers(-1, 2), st.sampled_from("abc")), min_size=1, max_size=30))
def test_the_rand_index(pairs):
    labels = list(zip(*pairs, strict=True))
    assert adjusted_rand_score(*labels) == pytest.approx(metrics.adjusted_rand_score(*labels))


def test_the_rand_index_of_a_large_cohort_does_not_overflow():
    first = np.random.default_rng(0).integers(2, size=300_000, dtype=np.uint8)
    second = first * (np.arange(len(first)) % 3 > 0)
    expected = metrics.adjusted_rand_score(first, second)
    assert adjusted_rand_score(first, second) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(200, 90), (40, 500), (60, 60), (300, 6), (6, 50)])
@pytest.mark.parametrize(("count", "strength"), [(1, 0), (5, 0), (5, 30)])
def test_the_leading_vectors(shape, count, strength):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape) + strength * np.outer(*(rng.normal(size=k) for k in shape))
    expected = randomized_svd(matrix, count, n_iter=6, random_state=0)
    for found, wanted in zip(leading_vectors(matrix, count), expected[:2], strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-7)
