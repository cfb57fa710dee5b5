"""One chain on the host: its progress, and what happens to it between blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..kernels.chain import BLOCK_LENGTH, SETTLING_SWEEPS, Chain, GroupRecord, HostMove, Record
from ..kernels.model import Model
from ..kernels.priors import anneal
from ..kernels.state import Curvature, Effects, Mixture, State, Tuning
from ..modes import Mixtures, find_modes
from ..settings import Settings
from .split_merge import split_merge

PROPOSALS_PER_BLOCK = 3
#: Whole parameter sets kept a chain, for prediction and the summaries that need loadings.
MOST_SNAPSHOTS = 50

assert SETTLING_SWEEPS < BLOCK_LENGTH, "split-merge must not see a held partition"


class Kept(NamedTuple):
    """Kept draws of one chain. Checkpoints hold these under the fields' names.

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
    """A chain between two blocks. It is replaced whole, so a checkpoint never sees half of one."""

    chain: Chain
    move: HostMove
    records: tuple[Kept, ...] = ()
    snapshots: tuple[State, ...] = ()


@dataclass(eq=False)
class Lane:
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
        return int(self.progress.chain.sweeps_done)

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

    def _keep(self, record: Any, split_merge_rate: float) -> Kept:
        rates = np.c_[record.acceptance, np.full(len(record.labels), split_merge_rate)]
        kept = Kept(
            record.labels, record.concentration, record.log_likelihood, rates, record.groups
        )
        if not self.settings.fuse:
            return kept
        modes = find_modes(Mixtures.seen(record.labels, *record.components))
        return kept._replace(cluster=modes.cluster.astype(np.uint8), stray=modes.stray)

    def finish_block(self, chain: Chain, record: Record) -> None:
        """Propose split-merge moves, and keep the block's draws."""
        state, done = chain.state, int(chain.sweeps_done)
        outcome = split_merge(
            np.random.default_rng([self.settings.seed, self.index, done]),
            np.asarray(state.factors),
            np.asarray(state.labels),
            float(state.concentration),
            np.asarray(state.shrinkage_rate),
            anneal(self.model.hyper, done, self.adapting),
            self.settings.max_clusters,
            PROPOSALS_PER_BLOCK,
        )
        records, snapshots = self.progress.records, self.progress.snapshots
        wanted = _kept_sweeps(self.settings)
        kept = np.array([sweep + 1 in wanted for sweep in range(done - BLOCK_LENGTH, done)])
        if kept.any():
            record = jax.tree.map(lambda array: np.asarray(array)[kept], record)
            records += (self._keep(record, outcome.accepted),)
        if done in _snapshot_sweeps(self.settings):
            snapshots += (jax.tree.map(np.array, _without_random_effects(state)),)
        move: Any = (outcome.labels, outcome.scale)
        self.progress = Progress(chain, HostMove(*move), records, snapshots)


def _kept_sweeps(settings: Settings) -> range:
    """How many sweeps are done at each kept draw."""
    return range(settings.num_warmup + settings.thin, settings.sweeps + 1, settings.thin)


def _snapshot_sweeps(settings: Settings) -> range:
    """The same for snapshots, which fall between blocks. A longer try's are among the last's."""
    last, first = -(-settings.sweeps // BLOCK_LENGTH), settings.num_warmup // BLOCK_LENGTH
    stride = settings.thin if settings.run_on else -(-(last - first) // MOST_SNAPSHOTS)
    return range(last * BLOCK_LENGTH, settings.num_warmup, -stride * BLOCK_LENGTH)[::-1]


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


def concatenate(records: Sequence[Kept]) -> Kept:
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
        (blank(Kept, groups=(blank(GroupRecord),) * n_groups),) * ("records.0.labels" in arrays),
        (state,) * ("snapshots.0.labels" in arrays),
    )
    progress = jax.tree.map_with_path(lambda path, _: arrays.get(_name(path)), skeleton)
    count = len(arrays.get("snapshots.0.labels", ()))
    snapshots = (jax.tree.map(lambda a, k=k: a[k], progress.snapshots[0]) for k in range(count))
    return progress._replace(snapshots=tuple(snapshots))
