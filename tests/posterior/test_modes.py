"""Joining components, on mixtures whose modes are known."""

import numpy as np
import pytest
from scipy import optimize, stats

from lamb_long.inference.start.directions import find_strays, standardise
from lamb_long.posterior import modes
from lamb_long.posterior.modes import VARIATIONAL_STRICTNESS, Mixtures, find_modes
from lamb_long.posterior.partition import by_size, point_estimate


def on_a_line(counts, means, sds=1.0):
    """One draw in two dimensions, the second of which is noise."""
    variances = np.broadcast_to(np.square(sds), len(counts))
    covariances = [np.diag([variance, 1.0]) for variance in variances]
    return Mixtures(
        *(np.array([x], float) for x in (counts, np.c_[means, 0 * variances], covariances))
    )


def clusters(parts):
    return by_size(find_modes(parts).cluster[0]).tolist()


def test_two_normals_part_where_their_valley_is_deep_enough():
    def depth(gap):
        x = np.linspace(0, gap / 2, 1000)
        density = np.log(stats.norm.pdf(x) + stats.norm.pdf(x - gap))
        return density.max() - density[-1]

    edge = optimize.brentq(lambda gap: depth(gap) - modes.LEAST_DEPTH, 2.1, 6)
    assert edge == pytest.approx(3.1, abs=0.05)
    assert clusters(on_a_line([500, 500], [0, 0.99 * edge])) == [0, 0]
    assert clusters(on_a_line([500, 500], [0, 1.01 * edge])) == [0, 1]


@pytest.mark.parametrize(("gap", "count"), [(3.35, 1), (3.5, 2)])
def test_a_variational_fit_needs_a_deeper_valley(gap, count):
    found = find_modes(on_a_line([500, 500], [0, gap]), VARIATIONAL_STRICTNESS)
    assert len(set(found.cluster[0])) == count


@pytest.mark.parametrize(
    "parts",
    [
        on_a_line([100] * 8, 2.0 * np.arange(8)),
        on_a_line([800, 400, 200, 100, 50], [0, 1.2, 3, 5.5, 9], [0.5, 0.8, 1.2, 1.7, 2.5]),
        on_a_line([300, 100], [0, 0], [1, 6]),
    ],
    ids=["flat", "skewed", "heavy tails"],
)
def test_tiles_of_one_density_are_one_cluster(parts):
    assert set(clusters(parts)) == {0}
    assert not find_modes(parts).stray.any()


def test_tiled_clusters_stay_apart():
    assert clusters(on_a_line([90, 60, 50, 70, 40], [0, 2, 4, 12, 13])) == [0, 0, 0, 1, 1]


def test_a_small_group_needs_a_deeper_valley():
    assert clusters(on_a_line([500, 500], [0, 4])) == [0, 1]
    assert clusters(on_a_line([10, 10], [0, 4])) == [0, 0]
    assert clusters(on_a_line([500, 8], [0, 5])) == [0, 0]
    assert clusters(on_a_line([500, 8], [0, 9])) == [0, 1]


def test_strays_go_to_the_nearest_cluster_and_do_not_add_up_to_one():
    found = find_modes(on_a_line([100, 100, 3, 3, 2, 0], [0, 20, -30, 500, 1, 99]))
    assert found.cluster[0, :5].tolist() == [0, 1, 0, 1, 0]
    assert found.stray[0].tolist() == [False, False, True, True, False, False]


def test_a_far_pair_is_stray_however_wide_its_component():
    assert find_modes(on_a_line([100, 2], [0, 12], [1, 5])).stray.tolist() == [[False, True]]
    assert clusters(on_a_line([100, 4, 4], [0, 20, 21])) == [1, 0, 0]


def test_the_start_sets_aside_only_those_far_beyond_the_rest():
    scores = np.random.default_rng(0).standard_t(5, (200, 40))
    assert not find_strays(standardise(scores)).any()
    scores[[3, 7]] += 10
    assert np.flatnonzero(find_strays(standardise(scores))).tolist() == [3, 7]


def test_when_all_are_strays_there_is_still_a_cluster():
    found = find_modes(on_a_line([3] + [2] * 10, 50 * np.arange(11)))
    assert set(found.cluster[0]) == {0}


def test_collapsed_components_are_judged_as_the_random_effects_see_them():
    labels, means = np.repeat([[0, 1]], 100, axis=1), np.array([[[0.0], [2.0]]])
    points = np.full((1, 2, 1, 1), 1e4)
    for information, expected in ((1.0, [0, 0]), (100.0, [0, 1])):
        assert (
            clusters(Mixtures.seen(labels, means, points, np.full((1, 1, 1), information)))
            == expected
        )


def test_draws_are_independent_of_each_other_and_of_the_factors_orientation():
    rng, count, width, d = np.random.default_rng(0), 40, 9, 3
    counts = np.array([rng.multinomial(300, p) for p in rng.dirichlet([0.4] * width, count)], float)
    roots = rng.normal(size=(count, width, d, d + 4)) / 2
    parts = Mixtures(counts, 2.5 * rng.normal(size=(count, width, d)), roots @ roots.mT)
    found, turn = find_modes(parts), rng.normal(size=(d, d))
    turned = find_modes(Mixtures(counts, parts.means @ turn + 7, turn.T @ parts.covariances @ turn))
    assert len({len(set(row[n > 0])) for row, n in zip(found.cluster, counts, strict=True)}) > 2
    for s, used in enumerate(counts > 0):
        alone = find_modes(Mixtures(*(array[s, used][None] for array in parts)))
        for other in (alone.cluster[0], turned.cluster[s, used]):
            np.testing.assert_array_equal(by_size(found.cluster[s, used]), by_size(other))


def test_the_undecided_are_not_reported_as_a_cluster():
    rng, halves = np.random.default_rng(0), np.arange(60) // 30
    draws = np.tile(halves, (200, 1))
    draws[:, :2] = 2
    draws[np.arange(200)[:, None], rng.integers(2, 30, (200, 4))] = 2
    np.testing.assert_array_equal(point_estimate(draws, 3), halves)
