"""Rounding sizes up, so that data of nearly one size share a compilation.

Rounding errors depend on the shapes, and a chain magnifies them. So the shapes follow from the data
alone, never from what has been compiled, and one seed keeps giving the same draws.
"""

from typing import Any, NamedTuple

import numpy as np

from ..data import Panel
from ..kernels.mcmc.chain import ChainState, Components, HostMove, Record
from ..kernels.model.state import Curvature, Mixture, State, Tuning
from .layout import GroupLayout, lay_out

#: Times a power of two, these are the coarse sizes. Each is at most a fifth above the last.
RUNGS = (17, 20, 24, 29)
#: Sizes are whole vectors of this many numbers, which leaves the loops over them no remainder.
VECTOR = 8
#: A job is small, and waits mostly for the compiler, up to this many random effects and
#: non-Gaussian measurements. The mixture costs each subject as much as so many of those.
SMALL_JOB, MIXTURE_COST = 30_000, 20


def round_up(count: int, coarse: bool) -> int:
    """The size that holds this many: coarse, or else at most a sixteenth more."""
    shift = max(count.bit_length() - 5, 0)
    if coarse:
        rungs = [rung * 2.0**k for k in (shift - 1, shift, shift + 1) for rung in RUNGS]
        sizes = (-int(-rung // VECTOR) * VECTOR for rung in rungs)
        return min(size for size in sizes if size >= count) if count > VECTOR else VECTOR
    grain = max(1 << shift, VECTOR)
    return max(-(-count // grain), 1) * grain


def count_measurements(panel: Panel, group: GroupLayout) -> int:
    """Those that a sweep visits one by one. Sums stand for a conjugate group's."""
    return 0 if group.family.conjugate else int(panel.counts[group.features].sum())


def count_work(panel: Panel) -> float:
    """What each subject costs a sweep: random effects, non-Gaussian measurements, the mixture."""
    each = MIXTURE_COST + 0.0
    for group in lay_out(panel.schema):
        each += group.effects.size
        each += count_measurements(panel, group) / len(panel.ids)
    return each


class Capacity(NamedTuple):
    """The number of subjects that the arrays have room for, and whether the job is small.

    The shapes of a ``shard`` must not depend on which subjects are in it.
    """

    subjects: int
    small: bool
    shard: bool = False

    @classmethod
    def of(cls, panel: Panel) -> "Capacity":
        small = bool(round_up(len(panel.ids), coarse=True) * count_work(panel) <= SMALL_JOB)
        return cls(round_up(len(panel.ids), small), small)

    def factors(self, count: int) -> int:
        """How many factors the arrays have room for: 3, 5, 7 and so on in a small job."""
        return max(count | 1, 3) if self.small and count else count


def resize(array: Any, *sizes: int) -> Any:
    """The array with its last axes cut to these sizes, or filled up with zeros."""
    if array is None or array.shape[-len(sizes) :] == sizes:
        return array
    whole = [slice(None)] * (len(array.shape) - len(sizes))
    cut = np.asarray(array)[(*whole, *map(slice, sizes))]
    if cut.shape[-len(sizes) :] == sizes:
        return cut
    filled = np.zeros((*cut.shape[: -len(sizes)], *sizes), cut.dtype)
    filled[tuple(map(slice, cut.shape))] = cut
    return filled


def resize_state(state: State, n: int, d: int) -> State:
    """A state for so many subjects and factors."""
    more, (log_weights, means, precisions, log_determinants) = (
        d - state.factors.shape[-1],
        state.mixture,
    )
    effects = tuple(
        e._replace(
            random_effects=resize(e.random_effects, n),
            coefficients=resize(e.coefficients, e.coefficients.shape[-1] + more),
        )
        for e in state.effects
    )
    mixture = Mixture(log_weights, resize(means, d), resize(precisions, d, d), log_determinants)
    subjects = resize(state.factors, n, d), resize(state.labels, n)
    return State(effects, *subjects, mixture, state.concentration, resize(state.shrinkage_rate, d))


def resize_tuning(tuning: Tuning, n: int) -> Tuning:
    """The same for a group's proposals."""
    curvature = Curvature(*(resize(block, n) for block in tuning.curvature))
    return tuning._replace(curvature=curvature, effect_step=resize(tuning.effect_step, n))


def resize_chain(chain: ChainState, n: int, d: int) -> ChainState:
    """The same for a chain. Nothing that decides its future lies in the padding."""
    tunings = tuple(tuning and resize_tuning(tuning, n) for tuning in chain.tunings)
    return chain._replace(state=resize_state(chain.state, n, d), tunings=tunings)


def resize_move(move: HostMove, n: int, d: int) -> HostMove:
    """The same for the outcome of split-merge."""
    return HostMove(resize(move.labels, n), resize(move.scale, d))


def resize_record(record: Record, n: int, d: int) -> Record:
    """The same for a block's records."""
    means, *matrices = record.components
    return record._replace(
        labels=resize(record.labels, n),
        components=Components(resize(means, d), *(resize(each, d, d) for each in matrices)),
        groups=tuple(g._replace(random_effects=resize(g.random_effects, n)) for g in record.groups),
    )
