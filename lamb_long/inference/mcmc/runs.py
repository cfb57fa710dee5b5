"""One fit's chains from start to draws, and several fits' chains run side by side."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...data import Panel
from ...kernels.mcmc.chain import BLOCK_LENGTH
from ...kernels.model.arrays import Model
from ...model.hazard import with_event
from ...model.layout import lay_out
from ...model.packing import pack, with_factors
from ...model.padding import Capacity, count_work
from ...options import MOST_THIN, Settings
from ...posterior.diagnostics import unsettled
from ...posterior.draws import Draws, join
from ...posterior.fitted import Posterior
from ...posterior.methods.sampler import ChainEnd, SamplerRecord
from ...runtime import termination
from ...runtime.files import StrPath
from ...runtime.machine import count_cores
from ...storage.checkpoint import Checkpoint, resumable
from ..footprint import check_size, of_chains
from ..start import guess_factors, initial_states, precompile_start
from ..tasks import progress_bar
from . import failure
from .chains import Chain, Progress, blank_state, first_progress, from_arrays, to_arrays
from .results import collect
from .runner import NotFiniteError, precompile, run_chains

#: What a sweep of a large job takes on a CPU core, for each subject's unit of ``count_work``.
SECONDS_EACH = 7e-8
LONG_WAIT_SECONDS = 3600


class SamplerRun:
    """The chains of one fit. They start afresh, from a checkpoint, or from where others ended."""

    def __init__(
        self,
        panel: Panel,
        settings: Settings,
        devices: Sequence[Any],
        checkpoint_path: StrPath | None = None,
        earlier: Sequence[ChainEnd] = (),
    ) -> None:
        check_size(panel, settings, of_chains(panel, settings, devices), devices)
        self.panel, self.settings, self.devices = panel, settings, devices
        self.place = devices[0].platform, devices[0].id
        self.checkpoint = Checkpoint(checkpoint_path, panel, settings)
        self._checked: Posterior | None = None

        capacity, adapting = Capacity.of(panel), settings.num_warmup
        model = with_event(pack(panel, settings.priors, capacity=capacity), panel)
        positions: list[Progress]
        if earlier:
            positions = [Progress(*end) for end in earlier]
            self.settings = replace(settings, num_warmup=int(positions[0].carry.sweeps_done))
        elif saved := self.checkpoint.read():
            positions = [from_arrays(arrays, model) for arrays in saved[0]]
            if saved[1] != settings.thin:
                self.settings = settings.at_thin(saved[1])
        else:
            self._precompile(model, capacity)
            states = initial_states(model, panel, settings, devices[0])
            positions = [first_progress(model, s, settings.seed, k) for k, s in enumerate(states)]
        model = with_factors(model, settings.priors, len(positions[0].move.scale), capacity)
        self.chains = [Chain(model, self.settings, k, adapting, c) for k, c in enumerate(positions)]

    def _precompile(self, model: Model, capacity: Capacity) -> None:
        """Work on the start and the sweep side by side.

        The sweep takes longer, so it goes first if the number of factors is given. Otherwise
        the start will tell, and a small job guesses meanwhile.
        """
        settings, rule = self.settings, self.settings.n_factors

        def sweep(n_factors: int, sure: bool) -> None:
            sized = with_factors(model, settings.priors, n_factors, capacity)
            progress = first_progress(sized, blank_state(sized, settings.max_clusters), 0, 0)
            precompile(Chain(sized, settings, 0, 0, progress), self.devices, sure)

        if isinstance(rule, int):
            sweep(rule, sure=True)
        precompile_start(model, self.devices[0])
        if capacity.small and rule == "auto":
            n_effects = sum(group.effects.size for group in lay_out(self.panel.schema))
            sweep(guess_factors(len(self.panel.ids), n_effects), sure=False)

    def write_checkpoint(self, *, force: bool) -> None:
        """Save the chains if there is a path, and it is time."""
        positions = [chain.progress for chain in self.chains]
        self.checkpoint.write(
            lambda: list(map(to_arrays, positions)), self.settings.thin, force=force
        )

    def go_on(self) -> str | None:
        """Lengthen finished chains that have not settled, if they may go on, and say why."""
        if not self.settings.run_on or self.settings.thin >= MOST_THIN or self._checked:
            return None
        if any(chain.error for chain in self.chains):
            return None
        posterior = self.posterior()
        if not (reasons := unsettled(posterior.diagnostics)):
            self._checked = posterior
            return None
        self.settings = self.settings.at_thin(2 * self.settings.thin)
        for chain in self.chains:
            chain.lengthen(self.settings)
        return reasons[0]

    def posterior(self) -> Posterior:
        """All that the finished chains produced."""
        if self._checked:
            return self._checked
        return Posterior(self.panel, self.settings, self.draws(), device=self.place)

    def draws(self) -> Draws:
        """The finished chains' draws, or the error that stopped one of them."""
        for chain in self.chains:
            if isinstance(chain.error, NotFiniteError):
                raise failure.explain(chain, self.panel.schema, self.devices[0])
            if chain.error:
                raise chain.error
        return collect(self.chains, self.panel)


def long_wait(panel: Panel, settings: Settings, devices: Sequence[Any]) -> list[str]:
    """A message, if these chains would keep a CPU for over an hour."""
    turns = -(-settings.num_chains // count_cores())
    seconds = SECONDS_EACH * len(panel.ids) * count_work(panel) * settings.sweeps * turns
    if seconds <= LONG_WAIT_SECONDS or devices[0].platform != "cpu":
        return []
    more = ", or several times that if they must go on" * settings.run_on
    return [
        f"These chains will take roughly {seconds / 3600:,.1f} hours{more}. "
        'method="variational" (--method variational) fits the same model far sooner, with '
        "approximate intervals."
    ]


def sample(runs: Sequence[SamplerRun], progress: bool = False) -> None:
    """Run the chains to their ends. However this returns, the checkpoints are up to date."""
    chains = [chain for run in runs for chain in run.chains]
    first, doing = sum(chain.sweeps_done for chain in chains), "Sampling"
    with resumable([run.checkpoint.path for run in runs]), progress_bar(progress) as bar:
        task = bar.add_task("Compiling", total=None)

        def poll() -> None:
            termination.check()
            done = sum(chain.sweeps_done for chain in chains) - first
            left = BLOCK_LENGTH * sum(chain.blocks_left for chain in chains)
            bar.update(task, description=doing if done else None, completed=done, total=done + left)
            for run in runs:
                run.write_checkpoint(force=False)

        try:
            while doing:
                poll()
                run_chains(chains, runs[0].devices, poll)
                reasons = [reason for run in runs if (reason := run.go_on())]
                doing = f"Going on, as {reasons[0]}" if reasons else ""
            if bar.tasks[0].description != "Compiling":
                bar.update(task, description="Sampled")
        finally:
            with termination.postponed():
                for run in runs:
                    run.write_checkpoint(force=True)


def extend(
    posterior: Posterior, num_samples: int, devices: Sequence[Any], progress: bool
) -> Posterior:
    """A posterior whose chains have gone on for so many more draws each."""
    assert isinstance(posterior.method, SamplerRecord)
    panel, before = posterior.panel, posterior.settings
    more = Settings.parse(before.to_dict() | {"num_samples": num_samples, "run_on": False})
    run = SamplerRun(panel, more, devices, earlier=posterior.method.ends)
    sample([run], progress)
    settings = replace(more, num_samples=before.num_samples + more.num_samples)
    return Posterior(panel, settings, join(posterior.draws, run.draws()), device=run.place)
