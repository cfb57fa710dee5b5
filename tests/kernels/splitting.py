"""The host's split-merge move, made in many replicates."""

import jax

from lamb_long.inference.mcmc.split_merge import ChainBatch, split_merge
from lamb_long.kernels.mcmc.reparametrise import rescale
from lamb_long.model.packing import pack_priors
from tests.kernels.design import repeat
from tests.kernels.generative import N_SLOTS
from tests.kernels.running import run


def propose(rng, states, priors, n_proposals):
    """Every replicate's new labels, and the scales of its factors."""
    hyper = pack_priors(priors, states.factors.shape[-1])
    inputs = (states.factors, states.labels, states.concentration, states.shrinkage_rate)
    count = len(states.labels)
    return split_merge(
        [rng] * count, ChainBatch(*inputs, repeat(hyper, count)), N_SLOTS, n_proposals
    )[:2]


def accept(states, labels, scale):
    """Apply the outcomes as a chain does at the start of a block."""
    return run(jax.vmap(rescale), states._replace(labels=labels), scale)


def split_and_merge(rng, states, priors, n_proposals):
    return accept(states, *propose(rng, states, priors, n_proposals))
