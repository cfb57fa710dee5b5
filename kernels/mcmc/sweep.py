"""One sweep: every block once, in an order that keeps the posterior invariant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..model.arrays import Model
from ..model.state import State, Tuning
from ..numerics import langevin
from ..numerics.noise import PAGE, Noise
from . import blocks, family_parameters
from .blocks import Acceptance, Evaluation, Evaluations, Tunings, Work

#: The blocks in an inner tuple are run for one group of features after another. The mixture comes
#: first because the last two blocks, and split-merge between sweeps, integrate it out.
BLOCKS = (
    blocks.mixture,
    blocks.shrinkage,
    (blocks.likelihood, blocks.coefficients),
    blocks.subjects,
    (
        blocks.random_effects,
        blocks.effect_variance,
        blocks.deviation_scale,
        blocks.predictor_scale,
        blocks.family_parameters,
    ),
    blocks.labels,
    blocks.factor_shift,
    blocks.factor_scale,
)

#: Called while tracing with a block's name, its group's index (or None) and the work after it.
Watcher = Callable[[str, int | None, Work], None]


class Info(NamedTuple):
    """What a sweep learned on the way."""

    log_likelihood: tuple[Float[Array, " R"], ...]
    acceptance: tuple[Acceptance, ...]
    subject_acceptance: Float[Array, ""]


def run_blocks(chosen: tuple[Any, ...], noise: Noise, work: Work, watch: Watcher | None) -> Work:
    """Run blocks that are listed as in ``BLOCKS``."""
    steps: list[tuple[Any, int | None]] = []
    for entry in chosen:
        if isinstance(entry, tuple):
            steps += [(block, k) for k in range(len(work.parts)) for block in entry]
        else:
            steps.append((entry, None))
    for block, k in steps:
        with jax.named_scope(block.__name__):
            if k is None:
                work = block(noise, work)
            else:
                part = block(noise, work, work.parts[k])
                work = work._replace(parts=(*work.parts[:k], part, *work.parts[k + 1 :]))
        if watch:
            watch(block.__name__, k, work)
    return work


def evaluations(model: Model, state: State) -> Evaluations:
    """What the first of a run of sweeps is handed."""
    return tuple(map(Evaluation.of, model.groups, state.effects))


def sweep(
    key: PRNGKeyArray,
    model: Model,
    state: State,
    tunings: Tunings,
    known: Evaluations,
    hold: Bool[Array, ""],
    watch: Watcher | None = None,
) -> tuple[State, Evaluations, Info]:
    """Update every unknown once."""
    noise = Noise(key, min(PAGE, 16 * state.factors.size))
    work = run_blocks(BLOCKS, noise, Work.begin(model, state, tunings, known, hold), watch)
    known = tuple(
        earlier and Evaluation(part.at.local, part.normaliser)
        for earlier, part in zip(known, work.parts, strict=True)
    )
    fit, rates = zip(*((p.log_likelihood, p.acceptance) for p in work.parts), strict=True)
    return work.state, known, Info(fit, rates, model.mean_over_subjects(work.subject_acceptance))


def adapt_steps(tuning: Tuning, acceptance: Acceptance, gain: Float[Array, ""]) -> Tuning:
    """Move every step size towards its target acceptance rate."""
    return Tuning(
        tuning.curvature,
        langevin.adapt(tuning.coefficient_step, acceptance.coefficients, gain),
        langevin.adapt(tuning.effect_step, acceptance.random_effects, gain),
        langevin.adapt(tuning.variance_step, acceptance.effect_variance, gain),
        langevin.adapt(
            tuning.parameter_step,
            acceptance.family_parameters,
            gain,
            family_parameters.TARGET_ACCEPTANCE,
        ),
    )
