"""One variational fit: several starts, then whole passes for the best of them, then its draws."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Int
from rich.progress import Progress

from ...data import Panel
from ...errors import InputError
from ...kernels.variational.state import Approximation, Subjects, Sums
from ...kernels.variational.step import GlobalUpdate
from ...model.layout import lay_out
from ...options import Settings
from ...posterior.draws import Draws
from ...posterior.fitted import Posterior
from ...posterior.partition import from_probabilities
from ...runtime import termination
from ...runtime.devices import is_batched
from ...runtime.files import StrPath
from ...stats.agreement import adjusted_rand_score
from ...storage.checkpoint import Checkpoint, resumable
from ...storage.names import named, restored
from ..footprint import check_size, of_starts
from ..tasks import in_threads, progress_bar
from .ascent import Stepper, add_up, tolerance
from .batches import Batch, deal, without_data
from .results import SubjectDraws, collect, draw_mixtures
from .starts import Start, advance, count_steps, first_starts

Result = TypeVar("Result")

#: The starts are compared on so many minibatches, with so many draws of how components are joined.
COMPARED_BATCHES, COMPARED_DRAWS = 4, 200
MOST_PASSES = 20
#: Passes end at a gain of this many tolerances.
LAST_GAIN = 5


class _Score(NamedTuple):
    """How a start does on the subjects who are compared."""

    bound: float
    labels: Int[np.ndarray, " n"]
    n_components: int


class _Fitting:
    """``starts`` holds every start and, once they have ended, the best again for its passes."""

    def __init__(
        self,
        panel: Panel,
        settings: Settings,
        devices: Sequence[Any],
        checkpoint: Checkpoint,
        bar: Progress,
    ) -> None:
        self.panel, self.settings, self.checkpoint, self.bar = panel, settings, checkpoint, bar
        self.n, self.task = len(panel.ids), bar.add_task("Starting", total=None)
        if saved := checkpoint.read():
            n_groups = len(lay_out(panel.schema))
            self.starts = [restored(Start, arrays, n_groups) for arrays in saved[0]]
        else:
            self.starts = first_starts(panel, settings, devices[0])
        self.batches = deal(panel, settings.priors)
        self.model = without_data(self.batches[0], settings.priors, self.starts[0].approximation)
        self.stepper = Stepper(self.model, len(self.batches[0].members), devices, threading.Event())
        self.stepper.precompile(self.batches[0], self.starts[0].approximation)

    def save(self, *, force: bool) -> None:
        starts = list(self.starts)
        self.checkpoint.write(lambda: list(map(named, starts)), 1, force=force)

    def _each(
        self, doing: str, tasks: Sequence[Callable[[], Result]], total: int | None
    ) -> list[Result]:
        """Run tasks side by side, showing how many minibatches they have been through."""
        first = self.stepper.count
        self.bar.remove_task(self.task)
        self.task = self.bar.add_task(doing, total=total)

        def poll() -> None:
            termination.check()
            self.bar.update(self.task, completed=self.stepper.count - first)
            self.save(force=False)

        return in_threads(tasks, is_batched(self.stepper.devices), self.stepper.stop, poll)

    def _advance(self, index: int, most: int) -> None:
        if len(self.starts[index].trace) and self.starts[index].steps >= most:
            return
        known = self.stepper, self.batches, self.n, self.settings.seed, index
        for start in advance(*known, self.starts[index]):
            self.starts[index] = start
            if start.steps >= most:
                return

    def _score(self, index: int) -> _Score:
        start, stepper, sums, chances = self.starts[index], self.stepper, [], []
        approximation = start.approximation
        for batch in self.batches[-COMPARED_BATCHES:]:
            own, _, subjects = stepper.local_step(stepper.place(batch), approximation)
            sums.append(own)
            chances.append(batch.unpadded(subjects.probability))
        outcome = jax.device_get(stepper.update(approximation, add_up(sums), self.n, 0.0))
        rng, parts = np.random.default_rng([self.settings.seed, index, 2]), outcome.components
        known = self.model.hyper, approximation, parts, COMPARED_DRAWS, self.settings
        modes, probability = draw_mixtures(rng, *known)[2], np.vstack(chances)[:, parts.counts > 0]
        labels = from_probabilities(probability, modes and modes.cluster)
        # The search's own last bound has cells that have settled further than fresh ones do.
        bound = outcome.bound if len(self.batches) > 1 else self.n * start.trace[-1]
        return _Score(float(bound), labels, probability.shape[1])

    def _pass(
        self, doing: str, approximation: Approximation, keep: Callable[..., None] | None = None
    ) -> GlobalUpdate:
        """The step that all subjects ask for."""

        def visit(index: int, batch: Batch) -> Sums:
            sums, _, subjects = self.stepper.local_step(self.stepper.place(batch), approximation)
            if keep:
                keep(index, batch.positions, batch.unpadded(subjects))
            return jax.device_get(sums)

        tasks = [partial(visit, *pair) for pair in enumerate(self.batches)]
        sums = add_up(self._each(doing, tasks, len(tasks)))
        return jax.device_get(self.stepper.update(approximation, sums, self.n, 1.0))

    def _polish(self, start: Start) -> Start:
        """Whole passes, which take the noise of the minibatches out."""
        if len(self.batches) == 1:
            return start
        if len(self.starts) == self.settings.num_chains:
            self.starts.append(start._replace(steps=0, settled=False))
        while not (start := self.starts[-1]).settled and start.steps < MOST_PASSES:
            outcome = self._pass(f"Pass {start.steps + 1} over all subjects", start.approximation)
            start = start.after(outcome.approximation, float(outcome.bound) / self.n)
            level = self.n * np.ptp(start.trace[-2:]) < LAST_GAIN * tolerance(self.n)
            self.starts[-1] = start._replace(settled=start.steps > 1 and bool(level))
        return start

    def _draws(self, approximation: Approximation, by_start: xr.Dataset) -> Draws:
        seed = self.settings.seed
        cohort = SubjectDraws.empty(self.n, approximation, self.settings.num_samples)
        sums = self.stepper.local_step(self.stepper.place(self.batches[0]), approximation)[0]
        parts = jax.device_get(self.stepper.update(approximation, sums, self.n, 0.0).components)

        def keep(index: int, who: Int[np.ndarray, " n"], subjects: Subjects) -> None:
            cohort.fill(np.random.default_rng([seed, index, 3]), who, subjects, parts)

        outcome = self._pass("Assigning the subjects", approximation, keep)
        known = self.panel, self.settings, self.model, approximation, outcome, cohort
        return collect(np.random.default_rng([seed, 0, 4]), *known, by_start)

    def run(self) -> Draws:
        """Everything from where the starts stand."""
        count, steps = self.settings.num_chains, count_steps(len(self.batches))

        def each(doing: str, task: Callable[[int], Result], total: int | None) -> list[Result]:
            return self._each(doing, [partial(task, k) for k in range(count)], total)

        each("Searching for components", partial(self._advance, most=0), None)
        left = sum(steps - start.steps for start in self.starts[:count])
        each("Steps on minibatches", partial(self._advance, most=steps), left)
        scores, ends = each("Comparing the starts", self._score, None), self.starts[:count]
        best = int(np.argmax([score.bound for score in scores]))
        ends[best] = self._polish(ends[best])
        draws = self._draws(ends[best].approximation, _by_start(ends, scores, scores[best]))
        self.bar.update(self.task, description="Fitted")
        return draws


def _by_start(ends: Sequence[Start], scores: Sequence[_Score], best: _Score) -> xr.Dataset:
    traces = np.full((len(ends), max(len(end.trace) for end in ends)), np.nan)
    for trace, end in zip(traces, ends, strict=True):
        trace[: len(end.trace)] = end.trace
    columns: dict[str, Any] = {
        "bound": [score.bound - best.bound for score in scores],
        "n_clusters": [score.labels.max() + 1 for score in scores],
        "n_components": [score.n_components for score in scores],
        "agreement": [adjusted_rand_score(best.labels, score.labels) for score in scores],
        "settled": np.array([end.settled for end in ends], np.int8),
    }
    table = xr.Dataset({name: ("start", column) for name, column in columns.items()})
    return table.assign(trace=(("start", "step"), traces), start=np.arange(len(ends)) + 1)


class VariationalRun:
    """One fit, afresh or from its checkpoint."""

    def __init__(
        self, panel: Panel, settings: Settings, devices: Sequence[Any], path: StrPath | None = None
    ) -> None:
        check_size(panel, settings, of_starts(panel, settings, devices), devices)
        self.panel, self.settings, self.devices = panel, settings, devices
        self.checkpoint = Checkpoint(path, panel, settings)
        self._result: Draws | Exception

    def fit(self, progress: bool) -> None:
        """Run to the end or to an error. However this returns, the checkpoint is up to date."""
        fitting = None
        with resumable([self.checkpoint.path]), progress_bar(progress) as bar, jax.enable_x64(True):
            try:
                fitting = _Fitting(self.panel, self.settings, self.devices, self.checkpoint, bar)
                self._result = fitting.run()
            except Exception as error:
                self._result = error
            finally:
                if fitting:
                    fitting.save(force=True)

    def posterior(self) -> Posterior:
        """All that the fit produced, or the error that stopped it."""
        if isinstance(self._result, Exception):
            raise self._result
        place = self.devices[0].platform, self.devices[0].id
        return Posterior(self.panel, self.settings, self._result, device=place)


def approximate(runs: Sequence[VariationalRun], progress: bool = False) -> None:
    """Run the fits in turn, as each uses every core."""
    for run in runs:
        run.fit(progress)


def extend(*_: object) -> NoReturn:
    """Refuse, as there is nothing to go on from."""
    raise InputError(
        "A variational fit has no chains to extend. Fit again with more starts "
        '(num_chains) or draws (num_samples), or with method="mcmc".'
    )
