"""What a variational fit leaves besides its draws: exact probabilities, and each start's end."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from ...data import Panel
from ...data.messages.phrases import counted
from ...options import Settings
from .. import modes
from ..diagnostics import Diagnostics, full_mixture
from ..draws import Draws
from ..settling import LEAST_AGREEMENT, Settling
from .base import MethodRecord, Trace, Wording

#: A large fit's draws hardly differ, so a prediction uses this number over its subjects.
DRAWS_BY_SUBJECTS, LEAST_DRAWS = 80_000, 4


@dataclass(frozen=True, eq=False)
class VariationalRecord(MethodRecord):
    """The record of ``method="variational"``.

    Its draws are one chain with no ``sample_stats`` and, in a large cohort, few ``subject_draws``.

    Attributes
    ----------
    dataset
        By subject, the ``cluster``, the ``probability`` of each slot and the ``misfit``. By start,
        the columns of ``Diagnostics.table``, and the ``trace`` of the bound for each subject.
    """

    dataset: xr.Dataset

    wording = Wording(
        computation=(
            "We approximated the posterior by stochastic variational inference with natural "
            "gradients, which tends to understate uncertainty"
        ),
        estimate="Each subject was assigned to its most probable cluster.",
        checks=(
            "Convergence was judged by the evidence lower bound and the agreement between the "
            "starts' partitions."
        ),
        explanation=(
            "The model is fitted by an approximation, which is improved from several starts that "
            "should reach the same answer."
        ),
        runs="starts",
        how_to_read="",
        trace_caption=(
            "How well each start fitted after each step. The lines should level off. In a large "
            "cohort they jump and waver where each step begins to see other subjects."
        ),
        no_random_effects=(
            "draws of the random effects, which a variational fit does not make. Fit with "
            'method="mcmc" and keep_random_effects=True.'
        ),
        posterior="Approximate posterior",
        caveat="This is a variational fit, so its intervals and probabilities are approximate.",
        may_miss_a_gap=(
            ' A variational fit can miss a gap that method="mcmc" finds, most of all in small data.'
        ),
        may_overstate_a_gap=" (a variational fit can overstate this)",
    )

    overstates_valleys = True

    @staticmethod
    def strictness(settings: Settings) -> float:
        return 1.0 if settings.calibrate else modes.VARIATIONAL_STRICTNESS

    @property
    def slot_probabilities(self) -> Float[np.ndarray, "N H"]:
        return self.dataset["probability"].to_numpy()

    def snapshots_needed(self, most: int) -> int:
        return int(np.clip(DRAWS_BY_SUBJECTS // self.dataset.sizes["subject"], LEAST_DRAWS, most))

    def point_estimate(self, draws: Draws) -> Int[np.ndarray, " N"]:
        return self.dataset["cluster"].to_numpy().astype(int)

    def misfit(self, panel: Panel) -> Float[np.ndarray, " N"]:
        return self.dataset["misfit"].to_numpy()

    def diagnose(self, draws: Draws, settings: Settings, settling: Settling) -> Diagnostics:
        columns = ["bound", "n_clusters", "n_components", "agreement", "settled"]
        table = self.dataset[columns].to_dataframe().astype({"settled": bool})
        best, problems = table.loc[table["bound"].idxmax()], []
        agreement = table["agreement"].drop(best.name).min()
        apart = (table["agreement"] < LEAST_AGREEMENT) | (table["n_clusters"] != best["n_clusters"])
        if apart.any() and not settling.undivided:
            problems.append(
                f"The starts disagree about the clusters: {apart.sum()} of {len(table)} differ "
                f"from the best (clusters: {', '.join(map(str, table['n_clusters']))}; lowest "
                f"adjusted Rand index {agreement:.2f}). Treat the partition as one of several that "
                'fit, and raise num_chains or compare it with method="mcmc".'
            )
        if not best["settled"]:
            problems.append(
                "The variational bound had not settled by the last step. Compare another seed, or "
                'method="mcmc".'
            )
        problems += full_mixture(draws.posterior, settings.max_clusters)
        rates = pd.Series(name="acceptance", dtype=float)
        return Diagnostics(table, rates, float(agreement), tuple(problems))

    def describe_run(self, settings: Settings) -> str:
        count = settings.num_chains
        starts = f"the best of {count:,} starts" if count > 1 else "one start"
        return f"{counted(settings.num_samples, 'draw')} from {starts}; seed {settings.seed}."

    def describe_convergence(self, settings: Settings, diagnostics: Diagnostics) -> list[str]:
        table = diagnostics.table
        settled = "settled" if table["settled"][table["bound"].idxmax()] else "had not settled"
        lines = [
            f"Variational inference: {self.describe_run(settings)} The bound {settled}.",
            "Intervals and probabilities are approximate. They tend to be too narrow and too sure, "
            "most of all about the number of clusters.",
        ]
        if len(table) > 1:
            lines.append(
                f"Clusters by start: {', '.join(map(str, table['n_clusters']))}. Lowest agreement "
                f"with the best start: {diagnostics.chain_agreement:.2f} (ARI)."
            )
        return lines

    def traces(self, draws: Draws) -> list[Trace]:
        best = int(np.argmax(self.dataset["bound"].to_numpy()))
        return [Trace("bound", self.dataset["trace"].to_numpy(), best)]

    def arviz_groups(self, posterior: xr.Dataset, draws: Draws) -> dict[str, xr.Dataset]:
        note = "variational: R-hat and ESS say nothing of these draws"
        bounds = self.dataset[["trace"]].rename(trace="bound")
        return {"posterior": posterior.assign_attrs(method=note), "variational": bounds}
