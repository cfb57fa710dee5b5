"""Subjects dealt into minibatches, and each minibatch into shards of one shape."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Int

from ...data import Panel
from ...kernels.model.arrays import Model, Moments
from ...kernels.numerics.linalg import Tree
from ...kernels.variational.state import Approximation, CellBelief, CellBeliefs
from ...model.host import ABSENT, stack, zeros
from ...model.packing import pack, pack_priors, plan_chunks
from ...model.padding import Capacity, count_work, round_up
from ...model.priors import Priors
from ...runtime.machine import count_cores
from ..footprint import MOST_SHARDS, SHARD

#: A minibatch has only so many shards if each subject is more work than this.
LEAST_SHARDS, HEAVY_WORK = 8, 100


class Batch(NamedTuple):
    """Shards along a first axis, and the position in the panel of each subject; -1 for padding."""

    shards: Model
    members: Int[np.ndarray, "shards n"]

    @property
    def positions(self) -> Int[np.ndarray, " subjects"]:
        return self.members[self.members >= 0]

    def blank_cells(self) -> CellBeliefs:
        """Beliefs of the right shapes."""
        count, n = self.members.shape

        def blank(q: int, features: int) -> CellBelief:
            return CellBelief(zeros(count, q, features, n), zeros(count, q, q, features, n))

        groups = self.shards.groups
        return tuple(
            None if g.family.conjugate else blank(*g.baseline_mask.shape[1:3]) for g in groups
        )

    def unpadded(self, subjects: Tree) -> Tree:
        """What the shards gave, in NumPy, with one first axis that runs as ``positions``."""
        return jax.tree.map(
            lambda each: np.moveaxis(np.asarray(each), -1, 1)[self.members >= 0], subjects
        )


def count_shards(panel: Panel) -> tuple[int, int]:
    """The number of minibatches, and of shards in each. The second is a power of two."""
    needed = -(-len(panel.ids) // SHARD)
    most = LEAST_SHARDS if count_work(panel) > HEAVY_WORK else MOST_SHARDS
    return -(-needed // most), min(1 << (needed - 1).bit_length(), most)


def deal(panel: Panel, priors: Priors) -> list[Batch]:
    """Minibatches of random subjects. They depend on the data alone, and serve every start."""
    n, (n_batches, n_shards) = len(panel.ids), count_shards(panel)
    total = n_batches * n_shards
    shard = np.random.default_rng(0).permutation(n) % total
    capacity = Capacity(round_up(-(-n // total), coarse=total == 1), small=False, shard=True)
    chunks, order = plan_chunks(panel, capacity, shard), np.argsort(shard, kind="stable")
    groups = np.split(order, np.bincount(shard).cumsum()[:-1])

    def batch(own: Sequence[np.ndarray]) -> Batch:
        members = [
            np.pad(some, (0, capacity.subjects - len(some)), constant_values=-1) for some in own
        ]
        shards = [pack(panel.take(some), priors, 0, capacity, chunks) for some in own]
        return Batch(stack(shards), np.stack(members))

    with ThreadPoolExecutor(count_cores()) as pool:
        return list(pool.map(batch, (groups[k::n_batches] for k in range(n_batches))))


def without_data(batch: Batch, priors: Priors, approximation: Approximation) -> Model:
    """All of the model that ``update`` reads."""
    unread = cast(Moments, None)
    groups = tuple(replace(group, data=unread) for group in batch.shards.groups)
    hyper = pack_priors(priors, len(approximation.shrinkage_rate))
    return Model(jax.tree.map(lambda mask: mask[0], groups), ABSENT, hyper, ABSENT, ABSENT)
