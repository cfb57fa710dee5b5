"""One start: its first approximation, a search on one minibatch, and steps through them all."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...data import Panel
from ...errors import SamplingError
from ...kernels.model.state import Effects, State
from ...kernels.variational.state import Approximation, Belief
from ...model.host import ABSENT, as_field, zeros
from ...model.packing import pack
from ...model.padding import Capacity, count_work
from ...options import Settings
from ..start import initial_states
from .ascent import Stepper, resized, tolerance
from .batches import Batch
from .moves import moments_of, search_round

#: The sampler's start is made from random subjects who are this much work, and at least so many.
START_WORK, LEAST_IN_START = 2_000_000, 4096
FIRST_STEPS, MOST_ROUNDS = 60, 6
#: The search ends after so many rounds in a row that gain less than this many tolerances.
PATIENCE, LEAST_PROGRESS = 2, 50
#: A start takes a step for each minibatch, within these limits. Step t has the gain (t + 2)^-DECAY.
LEAST_STEPS, MOST_STEPS, DECAY = 30, 200, 0.6


class Start(NamedTuple):
    """How far a start has come."""

    approximation: Approximation
    #: The bound for each subject, after every step. It is empty until the search has ended.
    trace: Float[np.ndarray, " steps"]
    #: The steps since then.
    steps: int
    settled: bool

    def after(self, approximation: Approximation, bound: float) -> "Start":
        """The same, one step on."""
        trace = np.append(self.trace, bound)
        return Start(jax.device_get(approximation), trace, self.steps + 1, self.settled)


def from_state(state: State, baseline: Float[np.ndarray, "N p"]) -> Approximation:
    """An approximation around a state of the sampler."""
    n = len(baseline)

    def belief(effects: Effects) -> Belief:
        q, count, u = effects.coefficients.shape
        variance = np.repeat(effects.effect_variance / n, u, axis=0)
        variance = np.r_[variance, np.zeros_like(effects.varying_effects)]
        covariance, scales = (
            np.eye(len(variance))[..., None] * variance,
            q + len(effects.parameters),
        )
        arrays = covariance, np.zeros_like(covariance), np.zeros((scales, scales, count))
        return Belief(effects._replace(random_effects=ABSENT), *map(as_field, arrays))

    regressors = np.c_[np.ones(n), baseline, state.factors]
    moments = moments_of(regressors, np.asarray(state.labels), len(state.mixture.means))
    rest = moments, state.concentration, state.shrinkage_rate, zeros()
    return Approximation(tuple(map(belief, state.effects)), *rest)


def first_starts(panel: Panel, settings: Settings, device: Any) -> list[Start]:
    """The sampler's own first states. As there, the seed has no say in the number of factors."""
    n, most = len(panel.ids), max(int(START_WORK / count_work(panel)), LEAST_IN_START)
    some = panel if n <= most else panel.take(np.random.default_rng(0).permutation(n)[:most])
    model = pack(some, settings.priors, capacity=Capacity.of(some))
    states = initial_states(model, some, settings, device)
    return [Start(from_state(state, some.baseline), np.zeros(0), 0, False) for state in states]


def count_steps(n_batches: int) -> int:
    """How many steps follow the search."""
    return 0 if n_batches == 1 else int(np.clip(n_batches, LEAST_STEPS, MOST_STEPS))


def _search(rng: np.random.Generator, stepper: Stepper, batch: Batch, start: Start) -> Start:
    """Fit one minibatch as if it were everyone. The trace has the best bound so far."""
    n, failures = len(batch.positions), 0
    best, trace = stepper.climb(batch, resized(start.approximation, n), None, FIRST_STEPS)
    for _ in range(MOST_ROUNDS):
        before = best
        with suppress(SamplingError):  # A trial that overflows is only a poor one.
            last, bounds = search_round(rng, stepper, batch, best)
            best, trace = max(best, last, key=lambda point: point.bound), trace + bounds
        progress = best.bound > before.bound + LEAST_PROGRESS * tolerance(n)
        failures = 0 if progress else failures + 1
        if failures == PATIENCE:
            break
    best, bounds = stepper.climb(batch, best.approximation, best.cells, 4 * FIRST_STEPS)
    so_far = np.minimum(np.maximum.accumulate(trace[1:]), bounds[0])
    settled = len(bounds) < 4 * FIRST_STEPS
    return Start(jax.device_get(best.approximation), np.r_[so_far, bounds] / n, 0, settled)


def advance(
    stepper: Stepper, batches: Sequence[Batch], n: int, seed: int, index: int, start: Start
) -> Iterator[Start]:
    """The start after its search, and after each step from there to its end."""
    if not len(start.trace):
        batch = stepper.place(batches[index % len(batches)])
        start = _search(np.random.default_rng([seed, index]), stepper, batch, start)
        yield (start := start._replace(approximation=resized(start.approximation, n)))
    order = np.random.default_rng([seed, index, 1]).permutation(len(batches))
    for step in range(start.steps, count_steps(len(batches))):
        batch = stepper.place(batches[order[step % len(order)]])
        sums = stepper.local_step(batch, start.approximation)[0]
        outcome = stepper.update(start.approximation, sums, n, (step + 2) ** -DECAY)
        yield (start := start.after(outcome.approximation, float(outcome.bound) / n))
