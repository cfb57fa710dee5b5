"""The result of a fit."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from . import partition, prediction, storage
from .data import Panel, prepare_new
from .diagnostics import Diagnostics, diagnose
from .engine import memory
from .engine.draws import Draws, join
from .engine.runner import find_devices
from .engine.runs import Run, sample
from .errors import LambLongWarning
from .files import StrPath
from .settings import Settings


def warn(messages: Iterable[str], stacklevel: int = 3) -> None:
    """Warn at the user's call of the function that calls this."""
    for message in messages:
        warnings.warn(message, LambLongWarning, stacklevel=stacklevel)


class Fit:
    """Clusters and posterior draws. Made by ``lamb_long.fit`` and ``lamb_long.load``."""

    def __init__(
        self,
        panel: Panel,
        settings: Settings,
        draws: Draws,
        clusters: Int[np.ndarray, " N"] | None = None,
        versions: Mapping[str, str] | None = None,
    ) -> None:
        self._panel, self._settings, self._draws = panel, settings, draws
        self._versions = dict(versions or storage.library_versions())
        #: Each subject's cluster, from 0. A saved fit keeps the partition that it reported.
        self._clusters = (
            partition.binder_partition(self._label_draws) if clusters is None else clusters
        )

    @property
    def _label_draws(self) -> Int[np.ndarray, "draws N"]:
        return self._draws.subject_draws["labels"].to_numpy().reshape(-1, len(self._panel.ids))

    @property
    def _cluster_index(self) -> pd.Index:
        return pd.RangeIndex(1, self.n_clusters + 1, name="cluster")

    @property
    def labels(self) -> pd.Series:
        """Each subject's cluster, numbered from 1, largest first."""
        return pd.Series(self._clusters + 1, index=self._panel.ids, name="cluster")

    @property
    def n_clusters(self) -> int:
        """The number of clusters in ``labels``."""
        return int(self._clusters.max()) + 1

    @property
    def n_clusters_posterior(self) -> pd.Series:
        """The posterior probability of each number of clusters."""
        counts = pd.Series(
            self._draws.posterior["n_clusters"].to_numpy().ravel(), name="n_clusters"
        )
        return counts.value_counts(normalize=True).sort_index().rename("probability")

    @property
    def n_factors(self) -> int:
        """The number of latent factors."""
        return self._draws.snapshots.sizes["factor"]

    @cached_property
    def membership(self) -> pd.DataFrame:
        """The probability that each subject is in each cluster. Rows sum to 1."""
        values = partition.membership(self._label_draws, self._clusters)
        return pd.DataFrame(values, index=self._panel.ids, columns=self._cluster_index)

    @property
    def excluded(self) -> pd.DataFrame:
        """The subjects, features, rows and columns that were left out, with the reasons."""
        return self._panel.excluded.copy()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS, Geweke, acceptance rates, agreement between chains, and any problems."""
        return diagnose(self._draws, self._settings.max_clusters)

    def similarity(self) -> pd.DataFrame:
        """The posterior probability that each pair of subjects shares a cluster."""
        ids = self._panel.ids
        memory.require(12 * len(ids) ** 2, "The similarity matrix", "Use fit.membership instead.")
        return pd.DataFrame(partition.similarity(self._label_draws), ids, ids, copy=False)

    def predict(
        self, data: Any, *, subjects: Any = None, read_options: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Membership probabilities of new subjects, without refitting.

        Parameters
        ----------
        data
            A table or file laid out like the fitted one. Any visits and features will do.
        subjects, read_options
            As in ``lamb_long.fit``.

        Returns
        -------
        pandas.DataFrame
            Subjects by clusters; rows sum to 1. Subjects who resemble no cluster are named in
            a warning, and listed in ``.attrs["unfamiliar"]``.
        """
        panel = prepare_new(self._panel.schema, data, subjects=subjects, read_options=read_options)
        values, unfamiliar = prediction.predict(
            panel, self._draws.snapshots, self._clusters, self._settings.priors
        )
        result = pd.DataFrame(values, index=panel.ids, columns=self._cluster_index)
        result.attrs["unfamiliar"] = strangers = panel.ids[unfamiliar].tolist()
        warn([*panel.cautions, *describe_exclusions(panel)])
        if strangers:
            shown = ", ".join(map(str, strangers[:5])) + (", ..." if len(strangers) > 5 else "")
            warn(
                [
                    f"{len(strangers)} of {len(result)} subjects resemble no cluster ({shown}). "
                    "Their probabilities only say which is least far away."
                ]
            )
        return result

    def extend(self, num_samples: int, *, progress: bool = True, device: Any = None) -> "Fit":
        """A new fit whose chains go on for ``num_samples`` more draws each."""
        more = Settings.parse(self._settings.to_dict() | {"num_samples": num_samples})
        run = Run(self._panel, more, find_devices(device), earlier=self._draws)
        sample([run], progress)
        settings = replace(more, num_samples=self._settings.num_samples + more.num_samples)
        longer = Fit(self._panel, settings, join(self._draws, run.draws()))
        warn(longer.diagnostics.problems)
        return longer

    def save(self, path: StrPath) -> None:
        """Write one netCDF file, atomically. ``lamb_long.load`` and ArviZ both open it."""
        parts = (self._panel, self._settings, self._draws, self._clusters, self._versions)
        storage.write(path, storage.Contents(*parts))

    def __repr__(self) -> str:
        sizes = ", ".join(map(str, np.bincount(self._clusters)))
        return f"<Fit: {len(self._panel.ids):,} subjects, cluster sizes {sizes}>"


def describe_exclusions(panel: Panel) -> list[str]:
    """One message about what was left out, if anything was."""
    if panel.excluded.empty:
        return []
    first = "; ".join(f"{kind} {name} ({why})" for kind, name, why in panel.excluded.to_numpy()[:3])
    rest = len(panel.excluded) - 3
    return [f"Left out: {first}" + (f"; and {rest} more." if rest > 0 else ".")]
