"""A fit in a page of plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..data.features.far_values import describe_far_values
from ..data.messages.phrases import counted, listing, percent, quoted
from .describing.misfit import describe_misfits, misfit_table
from .describing.portraits import portraits
from .display import Block, Bullets, Displayed, Heading
from .event import describe_hazard
from .findings import Findings
from .verdict import describe_rivals, describe_separation, headline

#: A cluster is tiny below this many subjects, or below this share of them.
TINY_SIZE, TINY_SHARE = 5, 0.01
#: From this size, a tiny share of a large cohort is no cause for doubt.
AMPLE_SIZE = 100
LEAST_CERTAINTY = 0.5
LEAST_SNAPSHOTS = 20
N_FEATURES_SHOWN = 10
N_NAMES_SHOWN = 12
_ADVICE = {
    "tiny": (
        "So few subjects are more often outliers or data errors than a subgroup: look at their "
        "measurements."
    ),
    "doubtful": (
        "Most draws put the members elsewhere. Read them as subjects who lie between other "
        "clusters, and not as a subgroup."
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Displayed):
    """What a fit found, and what to check. It prints as text, and as HTML in a notebook.

    Attributes
    ----------
    clusters
        By cluster: ``size``, ``share``, ``certainty`` (its members' mean probability of being
        in it) and ``tiny`` (fewer than 5 subjects, or than 1% of them).
    features
        How each feature is modelled, with its count, mean and standard deviation.
    far_values
        The measurements furthest from their subject's trend, worst first: ``feature``,
        ``subject``, ``time``, ``value``, and the ``distance`` in robust standard deviations.
    misfits
        The features whose trend does not fit, worst first: a better ``trend``; the largest ``gap``
        of a mean from the fitted one, in sds, with its ``cluster`` and ``time``; and the share of
        variance in subjects' own ``bends``.
    notes
        The choices that were made in reading the data.
    problems
        Everything that deserves a look: clusters that follow something technical, poor mixing,
        tiny or doubtful clusters, trends that do not fit, and the data.
    """

    clusters: pd.DataFrame
    features: pd.DataFrame
    notes: tuple[str, ...]
    problems: tuple[str, ...]
    _fit: Findings

    @cached_property
    def far_values(self) -> pd.DataFrame:
        return self._fit.posterior.far_values.copy()

    @cached_property
    def misfits(self) -> pd.DataFrame:
        return misfit_table(self._fit.misfits, self._fit.sample, self._fit.cluster_index)

    def _blocks(self) -> Iterator[Block]:
        fit = self._fit
        yield headline(fit)
        yield cluster_table(self.clusters)
        yield describe_separation(fit)
        yield describe_cluster_count(fit)
        yield from describe_rivals(fit)
        yield from describe_outliers(fit, N_NAMES_SHOWN)
        if fit.clustering.n_clusters > 1:
            yield Heading("Each cluster against the rest")
            yield describe_clusters(fit)
            yield Heading("Features that separate the clusters (share of variance explained)")
            yield importance_table(fit, N_FEATURES_SHOWN)
        if fit.event is not None:
            yield Heading("The event")
            yield from fit.event._blocks()
        yield Heading("Model")
        yield Bullets(
            (
                *describe_model(fit, N_NAMES_SHOWN),
                *self.notes,
                *describe_far_values(self.far_values),
            )
        )
        if left_out := describe_left_out(fit.panel.excluded, N_NAMES_SHOWN):
            yield Heading("Left out")
            yield left_out
        yield Heading("Convergence")
        yield describe_convergence(fit)
        yield Heading("Problems")
        yield Bullets(self.problems or ["None found."])


def _flags(clusters: pd.DataFrame) -> pd.DataFrame:
    tiny = clusters["tiny"] & (clusters["size"] < AMPLE_SIZE)
    return pd.DataFrame({"tiny": tiny, "doubtful": clusters["certainty"] < LEAST_CERTAINTY})


def summarise_fit(fit: Findings) -> Summary:
    """Gather the summary."""
    labels, panel = fit.clustering.labels, fit.panel
    size = np.bincount(labels)
    own = fit.clustering.membership[np.arange(len(labels)), labels]
    columns = {
        "size": size,
        "share": size / len(labels),
        "certainty": np.bincount(labels, own) / size,
        "tiny": size < max(TINY_SIZE, TINY_SHARE * len(labels)),
    }
    clusters = pd.DataFrame(columns, fit.cluster_index)
    problems = [*fit.artefacts, *fit.posterior.diagnostics.problems]
    if (states := fit.posterior.draws.snapshots.sizes["snapshot"]) < LEAST_SNAPSHOTS:
        problems.append(
            f"The intervals of importance and trajectories rest on {counted(states, 'state')} of "
            "the model, and are too narrow. Raise num_samples."
        )
    for word, flagged in _flags(clusters).items():
        if found := flagged.index[flagged].tolist():
            which = f"s {listing(found, 20)} are" if len(found) > 1 else f" {found[0]} is"
            problems.append(f"Cluster{which} {word}. {_ADVICE[word]}")
    if fit.misfits:
        problems.append(describe_misfits(fit.misfits, fit.sample, fit.cluster_index))
    return Summary(clusters, panel.describe(), panel.notes, (*problems, *panel.cautions), fit)


def cluster_table(clusters: pd.DataFrame) -> pd.DataFrame:
    """The clusters, formatted."""
    shown = clusters[["share", "certainty"]].map(percent)
    shown.insert(0, "subjects", clusters["size"].map("{:,}".format))
    if (flags := _flags(clusters)).any(axis=None):
        shown["note"] = [", ".join(flags.columns[row]) for row in flags.to_numpy()]
    return shown.reset_index()


def describe_clusters(fit: Findings) -> Bullets:
    """A sentence for each of two or more clusters."""
    phrases = portraits(fit.markers, fit.panel.schema, fit.clustering.n_clusters)
    return Bullets(
        f"Cluster {k}: {text}." for k, text in zip(fit.cluster_index, phrases, strict=True)
    )


def describe_outliers(fit: Findings, most_names: int) -> list[str]:
    """A sentence on the subjects who resemble no cluster, if there are any."""
    if not len(ids := fit.panel.ids[fit.clustering.outliers]):
        return []
    names = quoted(ids, most_names)
    return [f"Outliers, who resemble no cluster and are counted with the nearest: {names}."]


def describe_cluster_count(fit: Findings) -> str:
    """The posterior of K."""
    parts = [f"{k} ({percent(p)})" for k, p in fit.n_clusters_posterior.items()]
    kind = fit.posterior.method.wording.posterior
    text = f"{kind} probability of the number of clusters: {', '.join(parts)}."
    rough = "n_clusters" in fit.posterior.diagnostics.unmixed
    return text + " That number has not mixed, so these are rough." * rough


def importance_table(fit: Findings, most: int) -> pd.DataFrame:
    """The strongest features, formatted."""
    top = fit.importance.head(most).map("{:.2f}".format)
    top["95% interval"] = top["lower"] + " to " + top["upper"]
    parts = [p for p in ("level", "trend", "volatility") if p in top and fit.importance[p].any()]
    return top[["importance", "95% interval", *parts * (len(parts) > 1)]].reset_index()


def describe_model(fit: Findings, most_names: int) -> list[str]:
    """The family and trend of every feature, the covariates and the factors."""
    schema = fit.panel.schema
    groups: dict[str, list[str]] = {}
    for feature in schema.features:
        trend = "" if schema.time is None else f", {feature.trend} trend"
        groups.setdefault(feature.family + trend, []).append(feature.name)
    lines = [f"{kind}: {listing(names, most_names)}" for kind, names in groups.items()]
    if schema.covariates:
        lines.append(f"Adjusted for {listing([c.name for c in schema.covariates], most_names)}.")
    return [
        *lines,
        f"{counted(fit.posterior.n_factors, 'latent factor')}.",
        *describe_hazard(fit.panel),
    ]


def describe_left_out(excluded: pd.DataFrame, most_names: int) -> Bullets:
    """What was left out, grouped by reason."""
    return Bullets(
        f"{counted(len(group), kind)} ({reason}): {listing(group['name'].tolist(), most_names)}"
        for (kind, reason), group in excluded.groupby(["kind", "reason"])
    )


def describe_convergence(fit: Findings) -> Bullets:
    """How the model was fitted, and what the checks found."""
    posterior = fit.posterior
    return Bullets(posterior.method.describe_convergence(posterior.settings, posterior.diagnostics))
