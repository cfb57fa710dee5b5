"""One chain on the host: its progress, and what happens to it between blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ...kernels.mcmc.chain import (
    BLOCK_LENGTH,
    SETTLING_SWEEPS,
    ChainState,
    Components,
    GroupRecord,
    HostMove,
    Record,
)
from ...kernels.model.arrays import Group, Model
from ...kernels.model.priors import anneal
from ...kernels.model.state import Curvature, Effects, State, Tuning
from ...kernels.numerics.linalg import Tree
from ...model.host import ABSENT, as_field, stack, zeros
from ...model.padding import resize, resize_chain, resize_record, resize_state
from ...options import Settings
from ...posterior.draws import MOST_SNAPSHOTS
from ...posterior.methods.sampler import ChainEnd
from ...posterior.modes import Mixtures, find_modes
from ...storage.names import named, restored
from ..start import blank_mixture
from .split_merge import ChainBatch, SplitMergeResult, split_merge

PROPOSALS_PER_BLOCK = 3
#: Components are joined for many draws at once: when their pairs of slots are this many.
PAIRS_AT_ONCE = 100_000

assert SETTLING_SWEEPS < BLOCK_LENGTH, "split-merge must not see a held partition"


class ChainDraws(NamedTuple):
    """Kept draws of one chain.

    The last two are ``modes.Modes``, and None if each component is a cluster.
    """

    labels: Int[np.ndarray, "draws N"]
    concentration: Float[np.ndarray, " draws"]
    log_likelihood: Float[np.ndarray, " draws"]
    acceptance: Float[np.ndarray, "draws moves"]
    groups: tuple[GroupRecord, ...]
    cluster: Int[np.ndarray, "draws H"] | None = None
    stray: Bool[np.ndarray, "draws H"] | None = None


class Progress(NamedTuple):
    """A chain between two blocks. It is replaced whole, so a checkpoint never sees half of one.

    ``carry`` may have the model's padding. The rest never has.
    """

    carry: ChainState
    move: HostMove
    records: tuple[ChainDraws, ...] = ()
    snapshots: tuple[State, ...] = ()
    #: The components of the last so many records, which are still to be joined into clusters.
    unjoined: tuple[Components, ...] = ()

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of subjects and of factors."""
        return len(self.move.labels), len(self.move.scale)

    def end(self) -> ChainEnd:
        """Where the chain stands, on the host and with no padding."""
        return jax.tree.map(np.asarray, ChainEnd(resize_chain(self.carry, *self.size), self.move))

    def joined(self) -> "Progress":
        """The same, with every record's clusters known."""
        if not (count := len(self.unjoined)):
            return self
        kept = concatenate(self.records[-count:])
        components = map(np.asarray, concatenate(self.unjoined))
        modes = find_modes(Mixtures.seen(kept.labels, *components))
        kept = kept._replace(cluster=modes.cluster.astype(np.uint8), stray=modes.stray)
        return self._replace(records=(*self.records[:-count], kept), unjoined=())


@dataclass(eq=False)
class Chain:
    """A chain that keeps ``settings.num_samples`` draws after ``settings.num_warmup`` sweeps.

    It adapts in its first ``adapting`` sweeps, which are fewer once the chain has been lengthened.
    """

    model: Model
    settings: Settings
    index: int
    adapting: int
    progress: Progress
    error: Exception | None = None

    @property
    def sweeps_done(self) -> int:
        return int(self.progress.carry.sweeps_done)

    @property
    def blocks_left(self) -> int:
        return max(-(-(self.settings.sweeps - self.sweeps_done) // BLOCK_LENGTH), 0)

    def lengthen(self, settings: Settings) -> None:
        """Take on longer settings, keeping the draws and snapshots that they would have kept."""
        draws = np.isin(_kept_sweeps(self.settings), _kept_sweeps(settings))
        record = jax.tree.map(lambda array: array[draws], concatenate(self.progress.records))
        pairs = zip(_snapshot_sweeps(self.settings), self.progress.snapshots, strict=True)
        snapshots = tuple(state for done, state in pairs if done in _snapshot_sweeps(settings))
        self.settings = settings
        self.progress = self.progress._replace(records=(record,), snapshots=snapshots)

    def finish_block(self, carry: ChainState, record: Record, outcome: SplitMergeResult) -> None:
        """Keep the block's draws, and the outcome of the split-merge proposals after it."""
        done, size, settings = int(carry.sweeps_done), self.progress.size, self.settings
        records, snapshots, unjoined = self.progress[2:]
        wanted = _kept_sweeps(settings)
        if kept := [k for k in range(BLOCK_LENGTH) if done - BLOCK_LENGTH + k + 1 in wanted]:
            new = jax.tree.map(lambda array: array[kept], resize_record(record, *size))
            rates = np.c_[new.acceptance, np.full(len(kept), outcome.accepted)]
            records += (
                ChainDraws(new.labels, new.concentration, new.log_likelihood, rates, new.groups),
            )
            unjoined += (new.components,) * settings.fuse
        if done in _snapshot_sweeps(settings):
            state = resize_state(_without_random_effects(carry.state), *size)
            snapshots += (jax.tree.map(np.array, state),)
        move = HostMove(as_field(outcome.labels), as_field(outcome.scale))
        progress = Progress(carry, move, records, snapshots, unjoined)
        pairs = sum(len(each.means) for each in unjoined) * settings.max_clusters**2
        due = done >= settings.sweeps or pairs >= PAIRS_AT_ONCE
        self.progress = progress.joined() if due else progress


def propose(chains: Sequence[Chain], carries: Sequence[ChainState]) -> list[SplitMergeResult]:
    """Each chain's split-merge proposals after a block. Those of one size make theirs together."""
    alike: dict[tuple[int, int], list[int]] = {}
    for k, chain in enumerate(chains):
        alike.setdefault(chain.progress.size, []).append(k)
    outcomes: dict[int, SplitMergeResult] = {}
    for (n, d), members in alike.items():
        rngs, seen = [], []
        for k in members:
            chain, state, done = chains[k], carries[k].state, int(carries[k].sweeps_done)
            rngs.append(np.random.default_rng([chain.settings.seed, chain.index, done]))
            factors, labels = resize(state.factors, n, d), resize(state.labels, n)
            arrays = factors, labels, state.concentration, resize(state.shrinkage_rate, d)
            hyper = anneal(chain.model.hyper, done, chain.adapting)
            seen.append(ChainBatch._make([*map(np.asarray, arrays), hyper]))
        made = split_merge(rngs, stack(seen), chain.settings.max_clusters, PROPOSALS_PER_BLOCK)
        outcomes |= {k: SplitMergeResult(*each) for k, *each in zip(members, *made, strict=True)}
    return [outcomes[k] for k in range(len(chains))]


def _kept_sweeps(settings: Settings) -> range:
    """How many sweeps are done at each kept draw."""
    return range(settings.num_warmup + settings.thin, settings.sweeps + 1, settings.thin)


def _snapshot_sweeps(settings: Settings) -> range:
    """The same for snapshots, which fall between blocks. A longer try's are among the last's."""
    last, first = -(-settings.sweeps // BLOCK_LENGTH), settings.num_warmup // BLOCK_LENGTH
    stride = settings.thin if settings.run_on else -(-(last - first) // MOST_SNAPSHOTS)
    return range(last * BLOCK_LENGTH, settings.num_warmup, -stride * BLOCK_LENGTH)[::-1]


def _without_random_effects(state: State) -> State:
    return state._replace(effects=tuple(e._replace(random_effects=ABSENT) for e in state.effects))


def blank_state(model: Model, n_slots: int) -> State:
    """A state of the right shapes."""
    n, d = len(model.present), len(model.active)

    def effects(group: Group) -> Effects:
        q, count, p = group.baseline_mask.shape
        shapes = (q, count, n), (q, count, 1 + p + d), group.varying_mask.shape, (q, count)
        return Effects(*(zeros(*shape) for shape in (*shapes, (group.family.n_parameters, count))))

    subjects, mixture = (zeros(n, d), zeros(n, dtype=np.int32)), blank_mixture(n_slots, d)
    return State(tuple(map(effects, model.groups)), *subjects, mixture, zeros(), zeros(d))


def first_progress(model: Model, state: State, seed: int, index: int) -> Progress:
    """A chain before its first sweep. The first block fills in the curvature."""

    def tuning(effects: Effects) -> Tuning:
        q, *cells = effects.random_effects.shape
        g = len(effects.varying_effects)
        blocks = (zeros(*shape, *cells) for shape in ((q, q), (q, g), (g, g)))
        ones, walk = np.ones(cells[0]), np.full(effects.parameters.shape, 0.05)
        return Tuning(Curvature(*blocks), *map(as_field, (ones, np.ones(cells), ones, walk)))

    pairs = zip(model.groups, state.effects, strict=True)
    tunings = tuple(None if group.family.conjugate else tuning(e) for group, e in pairs)
    key = as_field(np.random.SeedSequence([seed, index]).generate_state(2))
    move = HostMove(state.labels, as_field(np.ones(state.factors.shape[1])))
    return Progress(ChainState(state, tunings, key, zeros(dtype=int)), move)


def concatenate(records: Sequence[Tree]) -> Tree:
    """Blocks of draws as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *records)


def to_arrays(progress: Progress) -> dict[str, np.ndarray]:
    """A chain's progress as named arrays, with no padding."""
    progress = progress.joined()._replace(carry=progress.end().carry)
    if progress.records:
        progress = progress._replace(records=(concatenate(progress.records),))
    if progress.snapshots:
        progress = progress._replace(snapshots=(stack(progress.snapshots),))
    return named(progress)


def from_arrays(arrays: Mapping[str, Float[np.ndarray, "..."]], model: Model) -> Progress:
    """The inverse of ``to_arrays``."""
    progress = restored(Progress, arrays, len(model.groups))
    count = len(progress.snapshots[0].labels) if progress.snapshots else 0
    snapshots = (jax.tree.map(lambda a, k=k: a[k], progress.snapshots[0]) for k in range(count))
    return progress._replace(snapshots=tuple(snapshots))
