"""With five subjects' factors held fixed, all 52 partitions have known probabilities."""

import itertools
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from lamb_long import Priors
from lamb_long.inference.mcmc.split_merge import ChainBatch, split_merge
from lamb_long.kernels.mcmc.labels import draw_labels_and_factors
from lamb_long.kernels.mcmc.mixture import draw_concentration, draw_mixture, membership
from lamb_long.kernels.model.arrays import Model
from lamb_long.kernels.numerics.noise import Noise
from lamb_long.model.packing import pack_priors
from tests.kernels.design import repeat
from tests.kernels.generative import N_SLOTS, PRIORS
from tests.kernels.monte_carlo import assert_agrees, assert_disagrees, frequency_z, uniformity_z
from tests.kernels.running import compiled, key

FACTORS = np.array([[-0.9, 0.2], [-0.4, -0.5], [0.5, 0.9], [1.4, 0.3], [1.2, 1.7]])
N, D = FACTORS.shape
CONCENTRATION = 1.3
HYPER = pack_priors(replace(PRIORS, shrinkage_rate=1.0), D)
PARTITIONS = np.array(
    [
        labels
        for labels in itertools.product(range(N), repeat=N)
        if all(label <= max(labels[:i], default=-1) + 1 for i, label in enumerate(labels))
    ],
    np.int32,
)
N_CHAINS = 4000


@cache
def log_evidence(subjects):
    """One cluster's marginal likelihood, as a product of Student-t predictions."""
    mean, strength = np.full(D, PRIORS.cluster_mean), PRIORS.cluster_mean_precision
    df, scatter, total = PRIORS.cluster_df + 1, PRIORS.cluster_scale * np.eye(D), 0.0
    for point in FACTORS[list(subjects)]:
        shape = scatter * (strength + 1) / (strength * df)
        total += stats.multivariate_t(mean, shape, df).logpdf(point)
        scatter = scatter + np.outer(point - mean, point - mean) * strength / (strength + 1)
        mean, strength, df = (strength * mean + point) / (strength + 1), strength + 1, df + 1
    return total


def exact(concentration=CONCENTRATION, most_clusters=N):
    def log_weight(labels):
        clusters = [tuple(np.flatnonzero(labels == label)) for label in np.unique(labels)]
        if len(clusters) > most_clusters:
            return -np.inf
        seating = sum(np.log(concentration) + special.gammaln(len(c)) for c in clusters)
        return seating + sum(map(log_evidence, clusters))

    return special.softmax([log_weight(labels) for labels in PARTITIONS])


def together(labels):
    return (labels[:, :, None] == labels[:, None]).reshape(len(labels), -1)


def identify(labels):
    """Each row's position in ``PARTITIONS``."""
    return (together(labels)[:, None] == together(PARTITIONS)).all(-1).argmax(1)


def scores(labels, probabilities):
    """The frequency of each partition, each number of clusters and each pair's being together."""
    pairs = together(PARTITIONS)[:, np.tri(N, k=-1, dtype=bool).ravel()]
    events = np.c_[np.eye(len(PARTITIONS)), np.eye(N)[PARTITIONS.max(1)], pairs]
    return frequency_z(events[identify(labels)].sum(0), probabilities @ events, len(labels))


@compiled
def label_steps(seed, labels, n_steps):
    information = 1e8 * jnp.eye(D)  # pins the factors
    model = Model((), None, HYPER, jnp.ones(N), jnp.ones(D))

    def chain(chain_key, labels):
        def step(done, labels):
            noise = Noise(jax.random.fold_in(chain_key, done), page=0)
            members, alpha = membership(labels, N_SLOTS, model.present), jnp.array(CONCENTRATION)
            mixture = draw_mixture(noise, FACTORS, members, alpha, HYPER, model.active)
            linear = information @ FACTORS.T
            return draw_labels_and_factors(noise, linear, information, labels, mixture, model)[0]

        return jax.lax.fori_loop(0, n_steps, step, labels)

    return jax.vmap(chain)(jax.random.split(key(seed), len(labels)), labels)


def split_merge_steps(rng, labels, n_proposals, n_slots=N_SLOTS, concentration=CONCENTRATION):
    factors, *rest = repeat((FACTORS, concentration, np.ones(D), HYPER), len(labels))
    outcome = split_merge(
        [rng] * len(labels), ChainBatch(factors, labels, *rest), n_slots, n_proposals
    )
    assert (outcome.scale == 1).all()
    return outcome.labels


def assert_exact_after_moving(start, end):
    assert (identify(start) != identify(end)).mean() > 0.7
    assert_agrees(scores(end, exact()))
    assert_disagrees(scores(end, exact(1.3 * CONCENTRATION)))


def test_label_step_converges_from_one_cluster():
    start = np.zeros((N_CHAINS, N), np.int32)
    assert_exact_after_moving(start, label_steps(0, start, 50))


def test_split_merge_keeps_the_posterior():
    rng = np.random.default_rng(0)
    start = rng.choice(PARTITIONS, N_CHAINS, p=exact())
    assert_exact_after_moving(start, split_merge_steps(rng, start, 8))


def test_splits_of_large_clusters():
    """At a small concentration splits seldom win, so the scan's probability decides them."""
    rng, probabilities = np.random.default_rng(0), exact(0.15)
    start = rng.choice(PARTITIONS, 1500, p=probabilities)
    assert_agrees(scores(split_merge_steps(rng, start, 10, concentration=0.15), probabilities))


def test_split_merge_at_the_cap_keeps_the_posterior_below_it():
    rng = np.random.default_rng(0)
    probabilities = exact(most_clusters=3)
    end = split_merge_steps(rng, rng.choice(PARTITIONS, 2000, p=probabilities), 6, n_slots=3)
    assert end.max() == 2
    assert_agrees(scores(end, probabilities))


def test_both_in_turn_keep_the_posterior():
    rng = np.random.default_rng(0)
    labels = start = rng.choice(PARTITIONS, N_CHAINS, p=exact())
    for seed in range(4):
        labels = split_merge_steps(rng, label_steps(seed, labels, 2), 1)
    assert_exact_after_moving(start, labels)


@compiled
def concentration_steps(counts, hyper):
    def chain(chain_key):
        def step(done, concentration):
            noise = Noise(jax.random.fold_in(chain_key, done), page=0)
            return draw_concentration(noise, concentration, counts, hyper)

        return jax.lax.fori_loop(0, 30, step, jnp.array(1.0))

    return jax.vmap(chain)(jax.random.split(key(0), 20_000))


@pytest.mark.parametrize(
    ("prior", "counts"),
    [
        ((1.0, 1.0), [3, 0, 2, 1]),
        ((3.0, 4.0), [1, 1, 1, 1]),
        ((0.1, 0.1), [0, 6, 0, 0]),
        ((0.1, 0.1), [200, 0, 50, 10]),
    ],
)
def test_concentration_matches_quadrature(prior, counts):
    counts = np.array(counts, float)
    draws = concentration_steps(counts, pack_priors(Priors(concentration=prior), D))
    grid = np.linspace(-230, 8, 100_000)  # of log α
    alpha = np.exp(grid)
    log_density = (prior[0] + np.count_nonzero(counts)) * grid - prior[1] * alpha
    log_density += special.gammaln(alpha) - special.gammaln(alpha + counts.sum())
    area = integrate.cumulative_trapezoid(special.softmax(log_density), initial=0)
    assert_agrees(uniformity_z(np.interp(np.log(draws), grid, area / area[-1])))
