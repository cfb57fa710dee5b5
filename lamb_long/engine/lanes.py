"""One chain on the host: its progress, and what happens to it between blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..kernels.chain import BLOCK_LENGTH, SETTLING_SWEEPS, Chain, GroupRecord, HostMove, Record
from ..kernels.model import Model
from ..kernels.priors import anneal
from ..kernels.state import Curvature, Effects, Mixture, State, Tuning
from ..settings import Settings
from .split_merge import split_merge

PROPOSALS_PER_BLOCK = 3
#: Whole parameter sets kept a chain, for prediction and the summaries that need loadings.
MOST_SNAPSHOTS = 50

assert SETTLING_SWEEPS < BLOCK_LENGTH, "split-merge must not see a held partition"


class Progress(NamedTuple):
    """A chain between two blocks. It is replaced whole, so a checkpoint never sees half of one."""

    chain: Chain
    move: HostMove
    records: tuple[Record, ...] = ()
    snapshots: tuple[State, ...] = ()


@dataclass(eq=False)
class Lane:
    """A chain that keeps ``settings.num_samples`` draws from sweep ``first_kept`` on."""

    model: Model
    settings: Settings
    index: int
    first_kept: int
    progress: Progress
    error: Exception | None = None

    @property
    def end(self) -> int:
        return self.first_kept + self.settings.num_samples * self.settings.thin

    @property
    def sweeps_done(self) -> int:
        return int(self.progress.chain.sweeps_done)

    @property
    def blocks_left(self) -> int:
        return max(-(-(self.end - self.sweeps_done) // BLOCK_LENGTH), 0)

    def _wants_snapshot(self, done: int) -> bool:
        last, first = -(-self.end // BLOCK_LENGTH), self.first_kept // BLOCK_LENGTH
        stride = -(-(last - first) // MOST_SNAPSHOTS)
        return done > self.first_kept and (last - done // BLOCK_LENGTH) % stride == 0

    def finish_block(self, chain: Chain, record: Record) -> None:
        """Propose split-merge moves, and keep the block's draws."""
        state, done = chain.state, int(chain.sweeps_done)
        outcome = split_merge(
            np.random.default_rng([self.settings.seed, self.index, done]),
            np.asarray(state.factors),
            np.asarray(state.labels),
            float(state.concentration),
            np.asarray(state.shrinkage_rate),
            anneal(self.model.hyper, done, self.settings.num_warmup),
            self.settings.max_clusters,
            PROPOSALS_PER_BLOCK,
        )
        records, snapshots = self.progress.records, self.progress.snapshots
        count = np.arange(done - BLOCK_LENGTH, done) - self.first_kept + 1
        kept = (
            (count > 0) & (count <= self.end - self.first_kept) & (count % self.settings.thin == 0)
        )
        if kept.any():
            record = jax.tree.map(lambda array: np.asarray(array)[kept], record)
            rates: Any = np.c_[record.acceptance, np.full(kept.sum(), outcome.accepted)]
            records += (record._replace(acceptance=rates),)
        if self._wants_snapshot(done):
            snapshots += (jax.tree.map(np.array, _without_random_effects(state)),)
        move: Any = (outcome.labels, outcome.scale)
        self.progress = Progress(chain, HostMove(*move), records, snapshots)


def _without_random_effects(state: State) -> State:
    absent: Any = None
    return state._replace(effects=tuple(e._replace(random_effects=absent) for e in state.effects))


def first_progress(model: Model, state: State, seed: int, index: int) -> Progress:
    """A chain before its first sweep. The first block fills in the curvature."""

    def tuning(effects: Effects) -> Tuning:
        q, *cells = effects.random_effects.shape
        g = len(effects.varying_effects)
        blocks: Any = [np.zeros((*shape, *cells)) for shape in ((q, q), (q, g), (g, g))]
        ones, walk = np.ones(cells[0]), np.full(effects.parameters.shape, 0.05)
        steps: Any = (ones, np.ones(cells), ones, walk)
        return Tuning(Curvature(*blocks), *steps)

    pairs = zip(model.groups, state.effects, strict=True)
    tunings = tuple(None if group.family.conjugate else tuning(e) for group, e in pairs)
    counters: Any = (np.random.SeedSequence([seed, index]).generate_state(2), np.array(0))
    unit: Any = np.ones(state.factors.shape[1])
    return Progress(Chain(state, tunings, *counters), HostMove(state.labels, unit))


def stack(trees: Sequence[Any]) -> Any:
    """Like trees as one, along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenate(records: Sequence[Record]) -> Record:
    """Blocks of draws as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *records)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def to_arrays(progress: Progress) -> dict[str, np.ndarray]:
    """A chain's progress as named arrays."""
    if progress.records:
        progress = progress._replace(records=(concatenate(progress.records),))
    if progress.snapshots:
        progress = progress._replace(snapshots=(stack(progress.snapshots),))
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(progress)}


def from_arrays(arrays: Mapping[str, Float[np.ndarray, "..."]], model: Model) -> Progress:
    """The inverse of ``to_arrays``."""

    def blank(kind: Any, **parts: Any) -> Any:
        return kind(**dict.fromkeys(kind._fields, 0) | parts)

    n_groups = len(model.groups)
    state = blank(State, effects=(blank(Effects),) * n_groups, mixture=blank(Mixture))
    tuning = blank(Tuning, curvature=blank(Curvature))
    tunings = tuple(None if group.family.conjugate else tuning for group in model.groups)
    skeleton = Progress(
        blank(Chain, state=state, tunings=tunings),
        blank(HostMove),
        (blank(Record, groups=(blank(GroupRecord),) * n_groups),) * ("records.0.labels" in arrays),
        (state,) * ("snapshots.0.labels" in arrays),
    )
    progress = jax.tree.map_with_path(lambda path, _: arrays.get(_name(path)), skeleton)
    count = len(arrays.get("snapshots.0.labels", ()))
    snapshots = (jax.tree.map(lambda a, k=k: a[k], progress.snapshots[0]) for k in range(count))
    return progress._replace(snapshots=tuple(snapshots))
