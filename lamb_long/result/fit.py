"""The result of a fit."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from inspect import signature
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..analysis import estimates, refits
from ..analysis.findings import Findings
from ..analysis.guidance import read_known
from ..analysis.summary import Summary, summarise_fit
from ..data import Panel
from ..errors import warn
from ..inference.methods import METHODS
from ..options import Settings
from ..outcomes.conclusions import Conclusions
from ..outcomes.validation import NewSubjects
from ..posterior import partition
from ..posterior.assignment import assign
from ..posterior.clustering import Clustering
from ..posterior.diagnostics import Diagnostics
from ..posterior.draws import Draws
from ..posterior.evidence import Evidence
from ..posterior.fitted import Posterior, library_versions
from ..posterior.prediction import Predictor
from ..runtime import memory, threads
from ..runtime.devices import find_devices
from ..runtime.files import StrPath
from ..storage import fits
from .descriptions import Descriptions
from .estimates import Estimates
from .prognosis import Prognosis

if TYPE_CHECKING:
    from ..plots import Plots


@threads.single_threaded_members
class Fit(Estimates, Descriptions, Conclusions, Prognosis):
    """Clusters and posterior draws. Made by ``lamb_long.fit`` and ``lamb_long.load``."""

    def __init__(
        self,
        panel: Panel,
        settings: Settings,
        draws: Draws,
        clusters: Int[np.ndarray, " N"] | None = None,
        versions: Mapping[str, str] | None = None,
    ) -> None:
        posterior = Posterior(panel, settings, draws, dict(versions or library_versions()))
        found = Clustering.of(posterior) if clusters is None else Clustering(posterior, clusters)
        self._findings = Findings.of(found)

    @classmethod
    def _of(cls, findings: Findings) -> "Fit":
        fit = cls.__new__(cls)
        fit._findings = findings
        return fit

    @property
    def _clustering(self) -> Clustering:
        return self._findings.clustering

    @property
    def _panel(self) -> Panel:
        return self._findings.panel

    @property
    def _settings(self) -> Settings:
        return self._findings.posterior.settings

    @property
    def _draws(self) -> Draws:
        return self._findings.posterior.draws

    @property
    def labels(self) -> pd.Series:
        """Each subject's cluster, numbered from 1, largest first. A guided fit has names."""
        return pd.Series(
            self._findings.cluster_index.to_numpy()[self._clustering.labels],
            self._panel.ids,
            name="cluster",
        )

    @property
    def n_clusters(self) -> int:
        """The number of clusters in ``labels``."""
        return self._clustering.n_clusters

    @property
    def evidence(self) -> Evidence:
        """The ``p_value`` against one population, and the ``verdict`` that ``labels`` follow.

        It is "separate", "undecided" or "continuum", and concerns the cohort: a cut has the same.
        """
        return self._findings.posterior.evidence

    @property
    def n_clusters_posterior(self) -> pd.Series:
        """The posterior probability of each number of clusters. A cut does not change it."""
        return self._findings.n_clusters_posterior

    @property
    def n_factors(self) -> int:
        """The number of latent factors."""
        return self._findings.posterior.n_factors

    @cached_property
    def membership(self) -> pd.DataFrame:
        """The probability that each subject is in each cluster. Rows sum to 1."""
        values = self._clustering.membership
        return pd.DataFrame(values, self._panel.ids, self._findings.cluster_index, copy=True)

    @property
    def outliers(self) -> pd.Index:
        """The ids of the subjects who resemble no cluster. ``labels`` gives them the nearest."""
        return self._panel.ids[self._clustering.outliers]

    @property
    def hierarchy(self) -> pd.DataFrame:
        """What ``cut`` gives for each number of clusters.

        The columns are the ``sizes``; the subjects' mean probability of their own cluster
        (``certainty``); the share of the features' common variation that lies between clusters
        (``variance_explained``); the probability that real gaps separate them all
        (``gap_probability``); and whether the model ``found`` this number.
        """
        return self._findings.hierarchy.copy()

    def cut(self, n_clusters: int) -> "Fit":
        """A fit with exactly this many clusters, from the same draws.

        Where real gaps surely separate so many groups, those are the cut. Otherwise it is the
        consensus of several rules, and may be slices of a continuum, as ``hierarchy`` and the
        summary will say. With ``calibrate=False``, cuts are nested.
        """
        return Fit._of(self._findings.cut(n_clusters))

    @property
    def groupings(self) -> pd.DataFrame:
        """Up to five distinct ways to group the subjects, best first, even if ``labels`` has one.

        The columns are ``n_clusters`` and their ``sizes``; the adjusted Rand index with which half
        of the subjects tell the others' groups (``stability``); the ``p_value`` of a gap between
        the two nearest groups; the probability that real gaps separate them all
        (``gap_probability``); how many ``chains`` settled in it; and its leading ``features``.
        """
        return self._findings.groupings.copy()

    def grouping(self, number: int) -> "Fit":
        """A fit whose clusters are that row of ``groupings``, from the same draws."""
        return Fit._of(self._findings.grouping(number))

    def guided(self, known: "pd.Series | Mapping[Any, Hashable]") -> "Fit":
        """A fit whose groups are those that some subjects' known groups point to.

        Parameters
        ----------
        known
            Groups by subject id, with two or more members of each. Missing values are unknown.
            The known subjects keep their groups, and the groups keep their names.
        """
        codes, names, cautions = read_known(self._panel.ids, known)
        warn(cautions)
        return Fit._of(self._findings.guided(codes, names))

    @property
    def excluded(self) -> pd.DataFrame:
        """The subjects, features, rows and columns that were left out, with the reasons."""
        return self._panel.excluded.copy()

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS, Geweke, acceptance rates, agreement of chains or starts, and problems."""
        return self._findings.posterior.diagnostics

    def similarity(self) -> pd.DataFrame:
        """The posterior probability that each pair of subjects shares a cluster."""
        ids = self._panel.ids
        memory.require(12 * len(ids) ** 2, "The similarity matrix", "Use fit.membership instead.")
        return pd.DataFrame(partition.similarity(self._clustering.partitions), ids, ids, copy=False)

    def membership_draws(self, count: int = 100, *, seed: int = 0) -> pd.DataFrame:
        """Subjects by ``count`` sampled partitions, numbered as in ``labels``.

        Pooling an analysis over them carries the doubt about clusters, but is biased towards no
        effect. ``association``, ``survival`` and ``predictors`` are not.
        """
        values = estimates.membership_draws(self._clustering, count, seed)
        return pd.DataFrame(
            self._findings.cluster_index.to_numpy()[values],
            self._panel.ids,
            pd.RangeIndex(count, name="draw"),
        )

    def summary(self) -> Summary:
        """The clusters, the model, what was left out, convergence and any problems."""
        return summarise_fit(self._findings)

    def stability(
        self, leave_out: float = 0.05, n_refits: int | None = None, **options: Any
    ) -> refits.Stability:
        """Refit without some subjects, again and again, and compare the clusters.

        Parameters
        ----------
        leave_out
            How many subjects each refit lacks: a count, such as 1, or a share.
        n_refits
            By default, enough to leave out every subject once.
        **options
            ``executor``, ``device`` and ``progress`` as in ``fit_many``, and changes to ``seed``,
            ``num_chains``, ``num_warmup``, ``num_samples``, ``thin`` or ``max_clusters``.
        """
        return refits.stability(self._clustering, leave_out, n_refits, options)

    def sensitivity(
        self, priors: Mapping[Hashable, Any] | None = None, **options: Any
    ) -> refits.Sensitivity:
        """Refit under other priors, and compare the clusters.

        Parameters
        ----------
        priors
            Named alternatives, each a ``Priors`` or a dict of changes to this fit's. By default
            the paper's four for the concentration: Gamma(a, a) with a = 0.1, 1, 10 and 50.
        **options
            As in ``stability``.
        """
        return refits.sensitivity(self._clustering, priors, options, Fit._of)

    @property
    def plot(self) -> "Plots":
        """Figures, such as ``fit.plot.trajectories()`` and ``fit.plot.similarity()``."""
        from matplotlib import pyplot

        from ..plots import Plots

        return Plots(self._findings, pyplot.figure)

    def report(self, path: StrPath, *, include: Sequence[Any] = ()) -> None:
        """Write one self-contained HTML page: findings, certainty, convergence and methods.

        Parameters
        ----------
        path
            The file to write or replace.
        include
            Results of ``describe``, ``survival``, ``association``, ``predictors``, ``stability``
            or ``sensitivity`` to add.
        """
        from ..report import write_report

        write_report(self._findings, path, include)

    def predict(
        self,
        data: Any,
        *,
        subjects: Any = None,
        samples: Any = None,
        where: Mapping[str, Any] | None = None,
        visit_times: Mapping[Any, float | None] | None = None,
        missing_covariates: str | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Membership probabilities of new subjects, without refitting.

        Parameters
        ----------
        data
            A table or file laid out like the fitted one. A warning names absent features. A Dask
            frame, or a folder of Parquet files, is assigned partition by partition. For a fit of
            several assays, a dict of some or all of them.
        subjects, samples, where, visit_times, missing_covariates, read_options
            As in ``lamb_long.fit``. The last four are by default the fit's own.

        Returns
        -------
        pandas.DataFrame
            Subjects by clusters; rows sum to 1. Subjects who resemble no cluster are named in
            a warning, and listed in ``.attrs["unfamiliar"]``.
        """
        assigned = assign(
            Predictor.of(self._clustering),
            data,
            subjects=subjects,
            samples=samples,
            where=where,
            visit_times=visit_times,
            missing_covariates=missing_covariates,
            read_options=read_options,
        )
        result = assigned.probability.set_axis(self._findings.cluster_index, axis=1)
        result.attrs["unfamiliar"] = assigned.unfamiliar
        warn(assigned.warnings())
        return result

    def apply(self, data: Any, **options: Any) -> NewSubjects:
        """New subjects in these clusters, for a first table and corrected outcomes of their own.

        ``data`` and ``options`` are as in ``predict``, but the subjects must be in one table.
        """
        signature(self.predict).bind(data, **options)
        return NewSubjects(self._findings, data, options)

    def extend(self, num_samples: int, *, progress: bool = True, device: Any = None) -> "Fit":
        """A new fit whose chains go on for ``num_samples`` more draws each."""
        extend = METHODS[self._settings.method].extend
        posterior = extend(self._findings.posterior, num_samples, find_devices(device), progress)
        longer = Fit._of(Findings.like(self._clustering.choice, posterior))
        warn(longer.diagnostics.problems)
        return longer

    def save(self, path: StrPath) -> None:
        """Write one netCDF file, atomically. ``lamb_long.load`` and ArviZ both open it."""
        fits.write(path, self._clustering)

    def __repr__(self) -> str:
        sizes = ", ".join(map(str, np.bincount(self._clustering.labels)))
        return f"<Fit: {len(self._panel.ids):,} subjects, cluster sizes {sizes}>"
