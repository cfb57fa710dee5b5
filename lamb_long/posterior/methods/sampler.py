"""What the sampler leaves besides its draws: where each chain stopped."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ...data import Panel
from ...data.messages.phrases import counted, listing, percent
from ...kernels.mcmc.chain import ChainState, HostMove
from ...model.layout import lay_out
from ...options import Settings
from .. import partition
from ..diagnostics import Diagnostics, diagnose
from ..draws import Draws
from ..settling import Settling
from .base import MethodRecord, Trace, Wording

_TRACED = ("n_clusters", "largest_cluster_share", "concentration", "total_log_likelihood")


class ChainEnd(NamedTuple):
    """All that a chain needs to go on, with no padding."""

    carry: ChainState
    move: HostMove


@dataclass(frozen=True, eq=False)
class SamplerRecord(MethodRecord):
    """The record of ``method="mcmc"``."""

    ends: tuple[ChainEnd, ...]

    wording = Wording(
        computation="We sampled the posterior by Markov chain Monte Carlo",
        estimate=(
            "The partition was chosen to minimise the posterior expected Binder loss among those "
            "with no more than the {rule} number of clusters."
        ),
        checks=(
            "Convergence was judged by the agreement between the chains' partitions and, for each "
            "parameter, by R-hat and the effective sample size."
        ),
        explanation=(
            "The model is fitted by random simulation, in runs called chains that should reach the "
            "same answer."
        ),
        runs="chains",
        how_to_read=(
            "R-hat should be near 1, the effective sample size in the hundreds, and the agreement "
            "near 1."
        ),
        trace_caption="Each chain's draws in order. The chains should overlap, and not drift.",
        no_random_effects=(
            "every draw of the random effects, which this fit did not keep. Fit again with "
            "keep_random_effects=True."
        ),
    )

    def point_estimate(self, draws: Draws) -> Int[np.ndarray, " N"]:
        counts, sampled = draws.posterior["n_clusters"].to_numpy(), draws.partitions()
        count = partition.median_count(counts) if draws.fused else None
        return partition.point_estimate(sampled.reshape(-1, sampled.shape[-1]), count)

    def misfit(self, panel: Panel) -> Float[np.ndarray, " N"]:
        """In the chains' last states."""
        squares, count = [], 0
        for state in (end.carry.state for end in self.ends):
            design = np.c_[np.ones(len(panel.ids)), panel.baseline, state.factors]
            for effects in state.effects[: len(lay_out(panel.schema))]:
                deviation = effects.random_effects - effects.coefficients @ design.T
                squares.append((deviation**2 / effects.effect_variance[..., None]).sum((0, 1)))
                count += effects.effect_variance.size
        return np.sum(squares, 0) / count

    def diagnose(self, draws: Draws, settings: Settings, settling: Settling) -> Diagnostics:
        return diagnose(draws, settings, settling)

    def describe_run(self, settings: Settings) -> str:
        thin = settings.thin
        thinned = f", keeping one sweep in {thin:,}" if thin > 1 else ""
        thinned += " (lengthened for the sake of the diagnostics)" * (settings.run_on and thin > 1)
        return (
            f"{counted(settings.num_chains, 'chain')} of {counted(settings.num_samples, 'draw')} "
            f"after {counted(settings.num_warmup, 'warm-up sweep')}{thinned}; seed {settings.seed}."
        )

    def describe_convergence(self, settings: Settings, diagnostics: Diagnostics) -> list[str]:
        return [self.describe_run(settings), *_describe_mixing(diagnostics)]

    def traces(self, draws: Draws) -> list[Trace]:
        return [Trace(name, draws.posterior[name].to_numpy()) for name in _TRACED]

    def arviz_groups(self, posterior: xr.Dataset, draws: Draws) -> dict[str, xr.Dataset]:
        return {"posterior": posterior, "sample_stats": draws.sample_stats}


def _describe_mixing(diagnostics: Diagnostics) -> list[str]:
    """The worst value of each diagnostic that could be computed."""
    table, lines = diagnostics.table, []
    worst = {
        "Highest R-hat: {:#.3g} ({}).": table["r_hat"].nlargest(1),
        "Lowest effective sample size: {:,.0f} ({}).": table["ess"].nsmallest(1),
        "Largest Geweke |z|: {:.1f} ({}).": table["geweke_z"].abs().nlargest(1),
    }
    for text, values in worst.items():
        lines += [text.format(value, name) for name, value in values.dropna().items()]
    if unmixed := diagnostics.unmixed:
        lines.append(
            f"Not mixed, so their own estimates are rough ({len(unmixed):,} of {len(table):,} "
            f"quantities): {listing(unmixed, 6)}."
        )
    if not np.isnan(agreement := diagnostics.chain_agreement):
        lines.append(f"Lowest agreement between two chains' clusters: {agreement:.2f} (ARI).")
    if len(rates := diagnostics.acceptance):
        shown = (f"{move.replace('_', ' ')} {percent(rate)}" for move, rate in rates.items())
        lines.append(f"Acceptance rates: {', '.join(shown)}.")
    return lines
