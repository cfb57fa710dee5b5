"""A block of sweeps in one scan, with warm-up adaptation and the record of each draw."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..model.arrays import Model, in_single_precision
from ..model.likelihood import curvature
from ..model.priors import anneal
from ..model.state import Effects, State, loadings
from ..numerics.generator import GENERATOR
from ..numerics.linalg import barrier
from .blocks import Acceptance, Evaluations, Tunings, Work
from .labels import shared_information
from .reparametrise import rescale
from .sweep import Info, Watcher, adapt_steps, evaluations, sweep

BLOCK_LENGTH = 25
#: Sweeps at the start of warm-up in which the features settle around the starting partition.
SETTLING_SWEEPS = 15
MOVES = (*Acceptance._fields, "subjects")


class ChainState(NamedTuple):
    """All that decides a chain's future. Sweep n uses the key folded with n."""

    state: State
    tunings: Tunings
    key_data: UInt32[Array, " words"]
    sweeps_done: Int[Array, ""]


class HostMove(NamedTuple):
    """The outcome of split-merge: all that the host sends to the device between blocks."""

    labels: Int[Array, " N"]
    scale: Float[Array, " d"]


class GroupRecord(NamedTuple):
    """A group's quantities that do not depend on labels or on the factors' orientation."""

    population: Float[Array, "q R p+1"]  # the mean over subjects, then the fixed effects
    varying_effects: Float[Array, "g R"]
    effect_sd: Float[Array, "q R"]  # factors and deviations together
    parameters: Float[Array, "P R"]
    random_effects: Float[Array, "q R N"] | None


class Components(NamedTuple):
    """What the host needs to join a sweep's components into clusters."""

    means: Float[Array, "H d"]
    precisions: Float[Array, "H d d"]
    information: Float[Array, "d d"]  # Λ'Ω⁻¹Λ, less any group whose ω is held


class Record(NamedTuple):
    """What the host is told of one sweep."""

    labels: Int[Array, " N"]
    components: Components
    concentration: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    acceptance: Float[Array, " moves"]  # the mean, in the order of MOVES; NaN if not used
    groups: tuple[GroupRecord, ...]


Carry = tuple[ChainState, Evaluations]


def _record(model: Model, state: State, info: Info, keep_effects: bool) -> Record:
    d, columns = state.factors.shape[1], barrier(model.regressors(state.factors).T)
    average = model.mean_over_subjects(columns)
    centred = columns[-d:] - average[-d:, None]
    covariance = model.mean_over_subjects(centred[:, None] * centred)

    def describe(effects: Effects) -> GroupRecord:
        rows = loadings(effects, d)
        population = effects.coefficients[..., :-d].at[..., 0].add(rows @ average[-d:])
        sd = jnp.sqrt(((rows @ covariance) * rows).sum(-1) + effects.effect_variance)
        kept = effects.random_effects if keep_effects else None
        record = GroupRecord(population, effects.varying_effects, sd, effects.parameters, kept)
        return jax.tree.map(lambda array: array.astype(jnp.float32), record)

    def mean_rate(move: str) -> Array:
        rates = [
            getattr(rate, move)
            for group, rate in zip(model.groups, info.acceptance, strict=True)
            if (not group.held if move == "effect_variance" else not group.family.conjugate)
        ]
        if move == "random_effects":
            rates = [model.mean_over_subjects(rate) for rate in rates]
        size = sum(rate.size for rate in rates)
        return jnp.asarray(sum(rate.sum() for rate in rates) / size if size else jnp.nan)

    pairs = zip(model.groups, state.effects, strict=True)
    information = shared_information([effects for group, effects in pairs if not group.held], d)
    return Record(
        state.labels.astype(jnp.uint8),
        Components(state.mixture.means, state.mixture.precisions, information),
        state.concentration,
        jnp.concatenate(info.log_likelihood).sum(),
        jnp.stack([*map(mean_rate, Acceptance._fields), info.subject_acceptance]),
        tuple(map(describe, state.effects)),
    )


def _begin_block(
    model: Model, chain: ChainState, move: HostMove, num_warmup: Int[Array, ""]
) -> Carry:
    """Take the host's move and, in warm-up, average the curvature here into the proposals."""
    state = rescale(
        chain.state._replace(labels=move.labels), jnp.where(model.active, move.scale, 1)
    )
    state = state._replace(mixture=chain.state.mixture)  # It is redrawn before it is read.
    gain = 2 / (2 + chain.sweeps_done / BLOCK_LENGTH)

    def averaged() -> Tunings:
        tunings = []
        for group, effects, tuning in zip(model.groups, state.effects, chain.tunings, strict=True):
            if tuning is not None and not group.direct:
                here = curvature(group, effects)
                mean = jax.tree.map(lambda a, b: a + gain * (b - a), tuning.curvature, here)
                tuning = tuning._replace(curvature=mean)
            tunings.append(tuning)
        return tuple(tunings)

    tunings = jax.lax.cond(chain.sweeps_done < num_warmup, averaged, lambda: chain.tunings)
    known = evaluations(in_single_precision(model), state)
    return chain._replace(state=state, tunings=tunings), known


def _step(
    model: Model,
    carry: Carry,
    num_warmup: Int[Array, ""],
    watch: Watcher | None = None,
) -> tuple[Carry, Info]:
    chain, known = carry
    done = chain.sweeps_done
    key = jax.random.fold_in(jax.random.wrap_key_data(chain.key_data, impl=GENERATOR), done)
    hold = done < jnp.minimum(SETTLING_SWEEPS, num_warmup // 2)
    model = model._replace(hyper=anneal(model.hyper, done, num_warmup))
    state, known, info = sweep(key, model, chain.state, chain.tunings, known, hold, watch)
    gain = jnp.where(done < num_warmup, (1 + done / 10) ** -0.5, 0)
    tunings = tuple(
        tuning and adapt_steps(tuning, rate, gain)
        for tuning, rate in zip(chain.tunings, info.acceptance, strict=True)
    )
    return (ChainState(state, tunings, chain.key_data, done + 1), known), info


def advance(
    model: Model,
    chain: ChainState,
    move: HostMove,
    num_warmup: Int[Array, ""],
    *,
    keep_effects: bool,
) -> tuple[ChainState, Record]:
    """Run one block. The records gain a leading axis of ``BLOCK_LENGTH``."""

    def step(carry: Carry, _: None) -> tuple[Carry, Record]:
        carry, info = _step(rounded, carry, num_warmup)
        with jax.named_scope("record"):
            return carry, _record(model, carry[0].state, info, keep_effects)

    first, rounded = _begin_block(model, chain, move, num_warmup), in_single_precision(model)
    (chain, _), records = jax.lax.scan(step, first, length=BLOCK_LENGTH)
    return chain, records


def advance_chains(
    model: Model,
    chains: ChainState,
    moves: HostMove,
    num_warmup: Int[Array, " C"],
    *,
    keep_effects: bool,
) -> tuple[ChainState, Record]:
    """``advance`` for several chains that share one copy of the data."""
    return jax.vmap(partial(advance, model, keep_effects=keep_effects))(chains, moves, num_warmup)


def audit(
    model: Model, chain: ChainState, move: HostMove, num_warmup: Int[Array, ""]
) -> dict[tuple[int, str, int], Bool[Array, "sweeps R"]]:
    """Rerun a block, noting where each step's output is finite.

    Keys are the step's place in the sweep, its name and its group (-1 for none). Checking is
    left to this rerun so that healthy runs do not pay for it.
    """

    def step(carry: Carry, _: None) -> tuple[Carry, dict[tuple[int, str, int], Array]]:
        finite: dict[tuple[int, str, int], Array] = {}

        def watch(block: str, group: int | None, work: Work) -> None:
            if group is None:
                state = work.shared
                shared = (state.factors, state.concentration, state.shrinkage_rate)
                arrays = (*shared, *state.mixture[1:3], [part.prior_sd for part in work.parts])
                flags = [jnp.isfinite(a).all()[None] for a in jax.tree.leaves(arrays)]
            else:
                effects, _, local = work.parts[group].at
                by_cell = (effects.random_effects, effects.coefficients, local.log_kernel[None])
                flags = [jnp.isfinite(a).all((0, 2)) for a in by_cell]
                flags += [jnp.isfinite(a).all(0) for a in effects[2:]]
            finite[len(finite), block, -1 if group is None else group] = jnp.stack(flags).all(0)

        return _step(in_single_precision(model), carry, num_warmup, watch)[0], finite

    return jax.lax.scan(step, _begin_block(model, chain, move, num_warmup), length=BLOCK_LENGTH)[1]
