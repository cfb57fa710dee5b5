"""Split-merge, with its rescaling of the factors, leaves the prior invariant.

The move changes no random effect's mean, so the likelihood has no say in it.
"""

from dataclasses import replace

import numpy as np
import pytest

from lamb_long.inference.mcmc.split_merge import ChainBatch, split_merge
from lamb_long.model.packing import pack_priors
from tests.kernels import summaries
from tests.kernels.design import Spec, make_design, repeat, take
from tests.kernels.generative import N_SLOTS, PRIORS, draw_states, prior_mean
from tests.kernels.monte_carlo import assert_agrees, assert_disagrees, paired_z
from tests.kernels.splitting import accept, propose

DESIGN = make_design([Spec("gaussian", 1)], n_subjects=7)
#: A loose base measure and rate, under which large changes of scale are accepted.
LOOSE = replace(PRIORS, cluster_df=2.0, cluster_scale=1.5, shrinkage_rate=(3.0, 1.2))


@pytest.fixture(scope="module")
def move():
    rng = np.random.default_rng(0)
    states = draw_states(rng, DESIGN, LOOSE, 2, 8000)
    return states, *propose(rng, states, LOOSE, n_proposals=6)


def scores(before, after):
    return paired_z(*(summaries.of_partition(DESIGN, states) for states in (before, after)))


def test_the_prior_is_invariant(move):
    assert_agrees(scores(move[0], accept(*move)))


def test_partitions_and_scales_change(move):
    states, labels, scale = move
    assert (labels != states.labels).any(1).mean() > 0.3
    assert (np.abs(np.log(scale)).max(1) > 0.1).mean() > 0.1


def test_the_random_effects_keep_their_means(move):
    before, after = (prior_mean(DESIGN, s.effects[0], s.factors) for s in (move[0], accept(*move)))
    np.testing.assert_allclose(after, before, atol=1e-10)


def test_rescaling_the_factors_but_not_the_rates_is_detected(move):
    broken = accept(*move)._replace(shrinkage_rate=move[0].shrinkage_rate)
    assert_disagrees(scores(move[0], broken))


def test_a_chains_outcome_does_not_depend_on_the_batch(move):
    states, count = move[0], 60
    inputs = (states.factors, states.labels, states.concentration, states.shrinkage_rate)
    chains = ChainBatch(*take(inputs, slice(count)), repeat(pack_priors(LOOSE, 2), count))
    together = split_merge([np.random.default_rng(k) for k in range(count)], chains, N_SLOTS, 6)
    assert together.accepted.max() > 0.3
    for k in range(count):
        alone = split_merge([np.random.default_rng(k)], take(chains, [k]), N_SLOTS, 6)
        np.testing.assert_array_equal(alone.labels[0], together.labels[k])
        np.testing.assert_allclose(alone.scale[0], together.scale[k], rtol=1e-12)
