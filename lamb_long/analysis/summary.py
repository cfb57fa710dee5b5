"""A fit in a page of plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..data.messages import listing
from ..diagnostics import Diagnostics
from .display import Block, Bullets, Displayed, Heading, counted, percent

if TYPE_CHECKING:
    from ..result import Fit

#: A cluster is tiny below this many subjects, or below this share of them.
TINY_SIZE, TINY_SHARE = 5, 0.01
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
        Each feature's family, trend, count, mean, standard deviation and levels.
    notes
        The choices that were made in reading the data.
    problems
        Everything that deserves a look: poor mixing, tiny or doubtful clusters, and the data.
    """

    clusters: pd.DataFrame
    features: pd.DataFrame
    notes: tuple[str, ...]
    problems: tuple[str, ...]
    _fit: "Fit"

    def _blocks(self) -> Iterator[Block]:
        fit = self._fit
        yield headline(fit)
        yield cluster_table(self.clusters)
        yield describe_cluster_count(fit)
        if fit.n_clusters > 1:
            yield Heading("Features that separate the clusters (share of variance explained)")
            yield importance_table(fit, N_FEATURES_SHOWN)
        yield Heading("Model")
        yield Bullets((*describe_model(fit, N_NAMES_SHOWN), *self.notes))
        if left_out := describe_left_out(fit.excluded, N_NAMES_SHOWN):
            yield Heading("Left out")
            yield left_out
        yield Heading("Convergence")
        yield Bullets((describe_run(fit), *describe_mixing(fit.diagnostics)))
        yield Heading("Problems")
        yield Bullets(self.problems or ["None found."])


def _flags(clusters: pd.DataFrame) -> pd.DataFrame:
    return clusters[["tiny"]].assign(doubtful=clusters["certainty"] < LEAST_CERTAINTY)


def summarise_fit(fit: "Fit") -> Summary:
    """Gather the summary."""
    labels, panel = fit._clusters, fit._panel
    size = np.bincount(labels)
    own = fit.membership.to_numpy()[np.arange(len(labels)), labels]
    columns = {
        "size": size,
        "share": size / len(labels),
        "certainty": np.bincount(labels, own) / size,
        "tiny": size < max(TINY_SIZE, TINY_SHARE * len(labels)),
    }
    clusters = pd.DataFrame(columns, fit.membership.columns)
    problems = list(fit.diagnostics.problems)
    if (states := fit._draws.snapshots.sizes["snapshot"]) < LEAST_SNAPSHOTS:
        problems.append(
            f"The intervals of importance and trajectories rest on {counted(states, 'state')} of "
            "the chains, and are too narrow. Raise num_samples."
        )
    for word, flagged in _flags(clusters).items():
        if found := flagged.index[flagged].tolist():
            which = f"s {listing(found, 20)} are" if len(found) > 1 else f" {found[0]} is"
            problems.append(f"Cluster{which} {word}. {_ADVICE[word]}")
    return Summary(clusters, panel.describe(), panel.notes, (*problems, *panel.cautions), fit)


def headline(fit: "Fit") -> str:
    """The finding in a sentence."""
    panel = fit._panel
    data = (
        f"{counted(len(panel.ids), 'subject')} ({counted(len(panel.schema.features), 'feature')}, "
        f"{counted(len(panel.value), 'measurement')})"
    )
    if fit.n_clusters == 1:
        return f"1 cluster: no subgroups were found among {data}."
    return f"{fit.n_clusters} clusters among {data}."


def cluster_table(clusters: pd.DataFrame) -> pd.DataFrame:
    """The clusters, formatted."""
    shown = clusters[["share", "certainty"]].map(percent)
    shown.insert(0, "subjects", clusters["size"].map("{:,}".format))
    if (flags := _flags(clusters)).any(axis=None):
        shown["note"] = [", ".join(flags.columns[row]) for row in flags.to_numpy()]
    return shown.reset_index()


def describe_cluster_count(fit: "Fit") -> str:
    """The posterior of K."""
    parts = [f"{k} ({percent(p)})" for k, p in fit.n_clusters_posterior.items()]
    return f"Posterior probability of the number of clusters: {', '.join(parts)}."


def importance_table(fit: "Fit", most: int) -> pd.DataFrame:
    """The strongest features, formatted."""
    top = fit.feature_importance.head(most).map("{:.2f}".format)
    top["95% interval"] = top["lower"] + " to " + top["upper"]
    parts = ["level", "trend"] if fit.feature_importance["trend"].any() else []
    return top[["importance", "95% interval", *parts]].reset_index()


def describe_model(fit: "Fit", most_names: int) -> list[str]:
    """The family and trend of every feature, the covariates and the factors."""
    schema = fit._panel.schema
    groups: dict[str, list[str]] = {}
    for feature in schema.features:
        trend = "" if schema.time is None else f", {feature.trend} trend"
        groups.setdefault(feature.family + trend, []).append(feature.name)
    lines = [f"{kind}: {listing(names, most_names)}" for kind, names in groups.items()]
    if schema.covariates:
        lines.append(f"Adjusted for {listing([c.name for c in schema.covariates], most_names)}.")
    return [*lines, f"{counted(fit.n_factors, 'latent factor')}."]


def describe_left_out(excluded: pd.DataFrame, most_names: int) -> Bullets:
    """What was left out, grouped by reason."""
    return Bullets(
        f"{counted(len(group), kind)} ({reason}): {listing(group['name'].tolist(), most_names)}"
        for (kind, reason), group in excluded.groupby(["kind", "reason"])
    )


def describe_run(fit: "Fit") -> str:
    """The length of the chains."""
    run = fit._settings
    thinned = f", keeping one sweep in {run.thin:,}" if run.thin > 1 else ""
    return (
        f"{counted(run.num_chains, 'chain')} of {counted(run.num_samples, 'draw')} after "
        f"{counted(run.num_warmup, 'warm-up sweep')}{thinned}; seed {run.seed}."
    )


def describe_mixing(diagnostics: Diagnostics) -> list[str]:
    """The worst value of each diagnostic that could be computed."""
    table, lines = diagnostics.table, []
    worst = {
        "Highest R-hat: {:#.3g} ({}).": table["r_hat"].nlargest(1),
        "Lowest effective sample size: {:,.0f} ({}).": table["ess"].nsmallest(1),
        "Largest Geweke |z|: {:.1f} ({}).": table["geweke_z"].abs().nlargest(1),
    }
    for text, values in worst.items():
        lines += [text.format(value, name) for name, value in values.dropna().items()]
    if not np.isnan(agreement := diagnostics.chain_agreement):
        lines.append(f"Lowest agreement between two chains' clusters: {agreement:.2f} (ARI).")
    if len(rates := diagnostics.acceptance):
        shown = (f"{move.replace('_', ' ')} {percent(rate)}" for move, rate in rates.items())
        lines.append(f"Acceptance rates: {', '.join(shown)}.")
    return lines
