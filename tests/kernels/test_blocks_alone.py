"""Each Metropolis-Hastings block, repeated alone, keeps the joint distribution.

In a whole sweep, the Gibbs steps that follow a faulty block undo most of its error. Here nothing
follows, and the error adds up. ``benchmarks.mutations`` shows a failure for every missing term.
"""

import ast
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.mutations import MUTATIONS, ROOT
from lamb_long.kernels.mcmc import blocks
from lamb_long.kernels.mcmc.sweep import evaluations, run_blocks
from lamb_long.kernels.numerics.noise import Noise
from tests.kernels import summaries
from tests.kernels.design import Spec, make_design, make_models, take
from tests.kernels.generative import PRIORS, draw_states, draw_values
from tests.kernels.joint import rough_tuning
from tests.kernels.monte_carlo import assert_agrees, paired_z
from tests.kernels.running import compiled, key

N_CHAINS, BATCH, N_STEPS = 6000, 200, 20
LOGIT = make_design([Spec("bernoulli", 2)])
TAILS = make_design([Spec("student_t", 1)])
#: Components of unlike shapes, so that their average precision is a poor stand-in.
UNLIKE = replace(PRIORS, cluster_df=3.0, cluster_scale=2.0)
#: Large loadings too, so that a move goes far beyond where the likelihood is near its quadratic.
STEEP = replace(UNLIKE, shrinkage_rate=(9.0, 10.0))
#: A base measure far from zero and loose in scale, whose centre a rescaling leaves behind.
OFF_CENTRE = replace(
    UNLIKE, cluster_mean=2.0, cluster_mean_precision=2.0, shrinkage_rate=(9.0, 1.5)
)
#: Each block, with the exact draws that must come once before it, its design and its priors.
CASES = {
    "coefficients": ((blocks.shrinkage,), LOGIT, PRIORS),
    "subjects": ((blocks.mixture,), LOGIT, STEEP),
    "random_effects": ((), LOGIT, PRIORS),
    "deviation_scale": ((), LOGIT, PRIORS),
    "predictor_scale": ((blocks.shrinkage,), LOGIT, PRIORS),
    "family_parameters": ((), TAILS, PRIORS),
    "factor_scale": ((), LOGIT, OFF_CENTRE),
}


def repeated(name, before, tunings):
    """A batch of chains that each make the exact draws, and then only this block's moves."""
    block = getattr(blocks, name)
    listed = ((blocks.likelihood,), block if name in ("subjects", "factor_scale") else (block,))

    def chain(chain_key, model, state):
        first, rest = jax.random.split(chain_key)
        steps = jax.tree.map(jnp.asarray, tunings)

        def begin(state):
            return blocks.Work.begin(model, state, steps, evaluations(model, state), np.False_)

        work = run_blocks(before, Noise(first, page=64), begin(state), None)

        def step(state, step_key):
            here = begin(state)
            here = here._replace(parts=(here.parts[0]._replace(prior_sd=work.parts[0].prior_sd),))
            return run_blocks(listed, Noise(step_key, page=64), here, None).state, None

        return work.state, jax.lax.scan(step, work.state, jax.random.split(rest, N_STEPS))[0]

    return compiled(lambda seed, *rest: jax.vmap(chain)(jax.random.split(key(seed), BATCH), *rest))


@pytest.mark.parametrize("name", CASES)
def test_the_block_keeps_the_joint_distribution(name):
    (before, design, priors), rng = CASES[name], np.random.default_rng(0)
    states = draw_states(rng, design, priors, 2, N_CHAINS)
    values = draw_values(rng, design, states)
    tuning = rough_tuning(rng, design.groups[0])._replace(variance_step=np.array([0.3, 0.1]))
    run, inputs = (
        repeated(name, before, (tuning,)),
        (make_models(design, values, priors, 2), states),
    )
    batches = [run(k, *take(inputs, slice(k, k + BATCH))) for k in range(0, N_CHAINS, BATCH)]
    ends = jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)

    pairs = zip(*(jax.tree.leaves((end.effects, end.factors)) for end in ends), strict=True)
    moved = np.any([(a != b).reshape(N_CHAINS, -1).any(1) for a, b in pairs], axis=0)
    assert moved.mean() > 0.9
    statistics = (
        summaries.of_group(design, end, values, 0) | summaries.of_mixture(design, end, priors)
        for end in ends
    )
    assert_agrees(paired_z(*statistics))


@pytest.mark.parametrize("name", MUTATIONS)
def test_each_mutation_still_finds_its_term(name):
    source = (ROOT / MUTATIONS[name].file).read_text(encoding="utf-8")
    assert ast.dump(ast.parse(MUTATIONS[name].apply(source))) != ast.dump(ast.parse(source))
