"""Geweke's (2004) joint-distribution test, as many short independent chains.

Each chain starts at an exact draw of the unknowns and the data, then alternates sweeps with new
data. If the sweep leaves the posterior invariant it ends at an exact draw too, however slowly it
mixes. So every test function's mean change is zero, with an error that needs no estimate of
autocorrelation.
"""

from typing import NamedTuple

import jax
import numpy as np

from lamb_long import Priors
from lamb_long.kernels.mcmc.sweep import Info, evaluations, sweep
from lamb_long.kernels.model.arrays import in_single_precision
from lamb_long.kernels.model.state import State, Tuning
from lamb_long.model.padding import resize_state, resize_tuning
from tests.kernels import reference, summaries
from tests.kernels.design import N_FEATURES, Design, gram, make_models, pad_models, take
from tests.kernels.generative import PRIORS, draw_states, draw_values
from tests.kernels.monte_carlo import paired_z
from tests.kernels.running import compiled, key

BATCH = 100
N_ROUNDS = 4
SWEEPS_PER_ROUND = 2


class Trial(NamedTuple):
    """The first and the last (states, values) of every chain."""

    design: Design
    priors: Priors
    first: tuple[State, list]
    last: tuple[State, list]
    info: Info

    def index(self, family):
        return [visits.spec.family for visits in self.design.groups].index(family)

    def family_z(self, family):
        ends = (self.first, self.last)
        return paired_z(*(summaries.of_group(self.design, *e, self.index(family)) for e in ends))

    def mixture_z(self):
        ends = (self.first, self.last)
        return paired_z(*(summaries.of_mixture(self.design, e[0], self.priors) for e in ends))

    def all_z(self):
        scores = self.mixture_z()
        for index in range(len(self.design.groups)):
            ends = (summaries.of_group(self.design, *e, index) for e in (self.first, self.last))
            scores |= {f"group {index}: {name}": z for name, z in paired_z(*ends).items()}
        return scores


def rough_tuning(rng, visits):
    """Proposals that ignore the state. The curvature is rough, so that the corrections matter."""
    spec = visits.spec
    if spec.family == "gaussian":
        return None
    weights = {"gaussian": 1.2, "student_t": 0.6, "poisson": 1.5, "negative_binomial": 0.8}
    weight = weights.get(spec.family.split()[-1], 0.22)
    coupling = 1.3 * np.eye(spec.n_predictors) - 0.3
    cells = visits.observed.shape[:2]
    own = reference.draw_own(rng, spec.family, spec.n_levels, PRIORS, (N_FEATURES,))
    return Tuning(
        gram(visits, weight * coupling[..., None, None, None] * visits.size),
        np.array([0.45, 0.9]),
        rng.uniform(0.3, 1, cells),
        np.array([0.08, 0.02]),
        rng.uniform(0.1, 0.25, own.shape),
    )


def _sweeps(seed, models, states, tunings):
    def chain(chain_key, model, state):
        model, keys = in_single_precision(model), jax.random.split(chain_key, SWEEPS_PER_ROUND)

        def step(carry, step_key):
            state, known, info = sweep(step_key, model, carry[0], tunings, carry[1], np.False_)
            return (state, known), info

        (state, _), infos = jax.lax.scan(step, (state, evaluations(model, state)), keys)
        return state, take(infos, -1)

    return jax.vmap(chain)(jax.random.split(key(seed), BATCH), models, states)


def assert_padding_is_zero(found, cleared):
    for name in ("effects", "factors"):
        jax.tree.map(np.testing.assert_array_equal, getattr(found, name), getattr(cleared, name))


class Experiment:
    """One design and one compilation of the sweep, for any priors with the same ``shrinkage``.

    ``padding`` is the numbers of subjects and factors that the sweep carries besides the real ones.
    """

    def __init__(self, design, n_factors, padding=(0, 0)):
        self.design, self.n_factors = design, n_factors
        self.size = len(design.baseline), n_factors
        self.room = tuple(np.add(self.size, padding).tolist())
        self._sweeps = compiled(lambda *arguments: _sweeps(*arguments))  # traced afresh

    def run(self, priors, count, told=None, between=None, seed=0):
        """Simulate under ``priors``, and sample under ``told`` if that is given.

        ``between(rng, states, priors)`` is a further move, made before each round of sweeps.
        """
        rng, design = np.random.default_rng(seed), self.design
        tunings = tuple(rough_tuning(rng, visits) for visits in design.groups)
        tunings = tuple(tuning and resize_tuning(tuning, self.room[0]) for tuning in tunings)
        states = draw_states(rng, design, priors, self.n_factors, count)
        values = draw_values(rng, design, states)
        first = (states, values)
        for done in range(N_ROUNDS):
            values = draw_values(rng, design, states) if done else values
            states = between(rng, states, priors) if between else states
            models = make_models(design, values, told or priors, self.n_factors)
            inputs = pad_models(models, *self.room), resize_state(states, *self.room)
            batches = [
                self._sweeps(rng.integers(2**62), *take(inputs, slice(k, k + BATCH)), tunings)
                for k in range(0, count, BATCH)
            ]
            states, info = jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)
            filled, states = states, resize_state(states, *self.size)
            assert_padding_is_zero(filled, resize_state(states, *self.room))
        (n, _), rates = self.size, info.acceptance
        rates = tuple(rate._replace(random_effects=rate.random_effects[..., :n]) for rate in rates)
        return Trial(design, priors, first, (states, values), info._replace(acceptance=rates))
