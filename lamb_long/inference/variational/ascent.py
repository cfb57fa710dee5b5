"""Running the two kernels of a step, on one device or several."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...errors import SamplingError
from ...kernels.model.arrays import Model
from ...kernels.variational.mixture import merging_gains
from ...kernels.variational.state import (
    Approximation,
    Belief,
    CellBeliefs,
    GroupSums,
    Subjects,
    Sums,
)
from ...kernels.variational.step import GlobalUpdate, local_step, update
from ...model.host import zeros
from ...runtime import compiled
from .batches import Batch

#: Non-Gaussian cells that begin afresh get up to this many rounds of new sites.
FRESH_ROUNDS = 50
#: A climb ends when a step gains less than this much, plus this much for each subject.
LEAST_GAIN, LEAST_GAIN_EACH = 0.01, 2e-5
LEAST_STEP = 0.25


class Point(NamedTuple):
    """An approximation with its bound on some subjects, and all else that they gave."""

    approximation: Approximation
    bound: float
    outcome: GlobalUpdate
    cells: CellBeliefs
    subjects: Subjects

    @property
    def n_components(self) -> int:
        return int(np.count_nonzero(np.asarray(self.approximation.moments)[:, 0, 0]))


def tolerance(n: int) -> float:
    """The gain in the bound of n subjects that is not worth another step."""
    return LEAST_GAIN + LEAST_GAIN_EACH * n


def _level(bounds: Sequence[float], least: float) -> bool:
    """Whether the last bounds have no trend. A few cells may swing to and fro for ever."""
    last = np.array(bounds[-4:])
    return (
        len(bounds) > 4
        and np.abs(last[2:] - last[:2]).max() < 2 * least
        and np.ptp(last) < 10 * least
    )


class Stepper:
    """Steps for one model. Its methods need float64 enabled, and may run in several threads."""

    def __init__(
        self, model: Model, n_shards: int, devices: Sequence[Any], stop: threading.Event
    ) -> None:
        self.stop, self._kernels = stop, dict[Callable, Callable]()
        self.count = 0  # of the minibatches gathered, for the progress bar
        self.devices = devices[: min(1 << len(devices).bit_length() - 1, n_shards)]
        self.mesh = Mesh(np.array(self.devices), ("shard",)) if len(self.devices) > 1 else None
        self.model = jax.device_put(model, self.devices[0])

    def _run(self, kernel: Callable, *arguments: Any, **static: Any) -> Any:
        if self.stop.is_set():
            raise CancelledError
        if kernel not in self._kernels:
            devices = self.devices if static else self.devices[:1]
            found = compiled.executable(kernel, arguments, devices, stop=self.stop, **static)
            self._kernels[kernel] = found
        return self._kernels[kernel](*arguments)

    def _spread(self, tree: Any, *axes: str) -> Any:
        where = NamedSharding(self.mesh, PartitionSpec(*axes)) if self.mesh else self.devices[0]
        return jax.device_put(tree, where)

    def precompile(self, batch: Batch, approximation: Approximation) -> None:
        """Compile a step's two kernels side by side, and not each when its turn comes."""
        if self.mesh:
            return
        hyper, scalar = self.model.hyper, np.zeros(())
        sums = blank_sums(approximation)
        known = batch.shards, batch.blank_cells(), hyper, approximation, np.array(1)
        compiled.precompile(local_step, known, self.devices, mesh=None)
        compiled.precompile(update, (self.model, approximation, sums, scalar, scalar), self.devices)

    def place(self, batch: Batch) -> Batch:
        """A minibatch with its shards divided among the devices."""
        return batch._replace(shards=self._spread(batch.shards, "shard"))

    def local_step(
        self, batch: Batch, approximation: Approximation, cells: CellBeliefs | None = None
    ) -> tuple[Sums, CellBeliefs, Subjects]:
        """The sums of a minibatch that has been placed. With no cells, those begin afresh."""
        self.count += 1
        rounds = np.array(FRESH_ROUNDS if cells is None else 1)
        shared = self.model.hyper, approximation, rounds
        if cells is None or self.mesh:
            cells, shared = (
                self._spread(cells or batch.blank_cells(), "shard"),
                self._spread(shared),
            )
        return self._run(local_step, batch.shards, cells, *shared, mesh=self.mesh)

    def update(self, approximation: Approximation, sums: Sums, n: int, gain: float) -> GlobalUpdate:
        """A step for n subjects like those of the sums."""
        known = (
            jax.device_put((approximation, sums), self.devices[0])
            if self.mesh
            else (approximation, sums)
        )
        outcome = self._run(update, self.model, *known, np.array(n, float), np.array(gain, float))
        if not np.isfinite(outcome.bound):
            raise SamplingError(
                "The variational bound stopped being finite. Check each feature's family and its "
                'extreme values. A short fit with method="mcmc" to some of the subjects may name '
                "the feature."
            )
        return outcome

    def merging_gains(self, approximation: Approximation) -> np.ndarray:
        """See the kernel of this name."""
        known = jax.device_put((self.model.hyper, approximation), self.devices[0])
        return np.asarray(self._run(merging_gains, *known))

    def climb(
        self, batch: Batch, approximation: Approximation, cells: CellBeliefs | None, most: int
    ) -> tuple[Point, list[float]]:
        """Steps on one minibatch as if it were everyone, and the bounds. A fall shortens them."""
        n, gain, bounds = len(batch.positions), 1.0, [-np.inf]
        while True:
            sums, cells, subjects = self.local_step(batch, approximation, cells)
            outcome = self.update(approximation, sums, n, gain)
            bounds.append(float(outcome.bound))
            if len(bounds) > most or _level(bounds, tolerance(n)):
                return Point(approximation, bounds[-1], outcome, cells, subjects), bounds[1:]
            fell = bounds[-1] < bounds[-2] - tolerance(n)
            gain = max(gain * 0.7, LEAST_STEP) if fell else min(gain * 1.1, 1.0)
            approximation = outcome.approximation


def blank_sums(approximation: Approximation) -> Sums:
    """Arrays of the shapes that ``local_step`` gives, known without tracing it."""

    def group(belief: Belief) -> GroupSums:
        linear, scales = belief.information, belief.scale_information
        return GroupSums(linear[0], linear, scales[0], scales, belief.effects.effect_variance)

    return Sums(tuple(map(group, approximation.beliefs)), approximation.moments, zeros())


def add_up(sums: Iterable[Sums]) -> Sums:
    """The sums of several minibatches, added in order."""
    total = None
    for each in map(jax.device_get, sums):
        total = each if total is None else jax.tree.map(np.add, total, each)
    assert total is not None
    return total


def resized(approximation: Approximation, n: int) -> Approximation:
    """The same beliefs, weighed as if they came from n subjects."""
    old = jax.device_get(approximation)
    ratio = n / old.moments[:, 0, 0].sum()
    beliefs = tuple(
        b._replace(information=ratio * b.information, scale_information=ratio * b.scale_information)
        for b in old.beliefs
    )
    return old._replace(beliefs=beliefs, moments=ratio * old.moments)
