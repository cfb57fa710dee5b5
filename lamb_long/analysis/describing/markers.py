"""How each cluster differs from the rest, feature by feature.

A difference has two parts. What the factors carry is read from each snapshot, so it has the doubt
about who is in which cluster, and the loadings' sparse prior shrinks it. What they leave in the
measurements is shrunk by empirical Bayes over all features: to nothing if it looks like noise.

The sum is then shrunk likewise, as an estimate that is no more precise than the measurements allow.
That allows for the number of features, and for a variational fit's overconfidence.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...data import Feature, Panel
from ...posterior.clustering import Clustering
from ...stats.adaptive_shrinkage import Normals, shrink
from ..importance import LOG_NOISE_VARIANCE
from ..snapshots import Clusters, summarise
from .subjects import Sample

TERMS = ("level", "trend", "curvature", "sine", "cosine", "volatility")
#: A standardised difference with this variance was not measured.
UNMEASURED = 1e3


def term_weights(
    feature: Feature, time: Float[np.ndarray, " n"]
) -> dict[str, Float[np.ndarray, " b"]]:
    """Each term as a combination of a trend's columns. A spline's are its polynomial parts."""
    trend = feature.trend
    if trend.kind != "spline":
        names = trend.names if trend.kind == "seasonal" else TERMS[: trend.size]
        return dict(zip(names, np.eye(trend.size), strict=True))
    time = time[:: 1 + len(time) // 100_000]
    columns, triangle = np.linalg.qr(np.vander((time - time.mean()) / time.std(), 3, True))
    parts = (columns * np.sign(np.diag(triangle))).T @ trend.basis(time) / np.sqrt(len(time))
    return dict(zip(TERMS, parts, strict=False))


def _against_rest(shares: Float[np.ndarray, "*s K"]) -> Float[np.ndarray, "*s K K"]:
    """The weights that take the clusters' means to each one's difference from the others'."""
    own = np.eye(shares.shape[-1])
    others = shares[..., None, :] * (1 - own)
    return own - others / others.sum(-1, keepdims=True)


def _left_over(
    clustering: Clustering, sample: Sample, n_effects: int
) -> tuple[Float[np.ndarray, "effects K"], Float[np.ndarray, "effects K"]]:
    """The differences in what the factors leave, by one scoring step, and their variances."""
    membership = clustering.membership[sample.subjects]
    pull, information = np.zeros((2, n_effects, clustering.n_clusters))
    for fitted in sample.batches:
        rows = fitted.effects[fitted.member[fitted.starts]].ravel()
        for k, chance in enumerate(membership[sample.panel.subject[fitted.rows[fitted.starts]]].T):
            for total, part in ((pull, fitted.pull), (information, fitted.information)):
                total[:, k] += np.bincount(rows, (part * chance[:, None]).ravel(), n_effects)
    # A cluster that was not measured adds nothing to the rest, and has no estimate of its own.
    information += 1e-12
    weights = _against_rest(clustering.membership.mean(0) * information.clip(max=1))
    means, variances = (pull / information)[..., None], 1 / information[..., None]
    return (weights @ means)[..., 0], (weights**2 @ variances)[..., 0]


def _contrasts(panel: Panel, sds: Float[np.ndarray, " effects"]) -> tuple[pd.DataFrame, list]:
    """A row for each predictor and term, and the rows and weights of its random effects."""
    names, parts, first = [], [], 0
    for position, feature in enumerate(panel.schema.features):
        terms, b = term_weights(feature, panel.time[panel.rows(position)]), feature.trend.size
        for category in feature.levels[1:] if feature.entry.values == "unordered" else ("",):
            names += [(feature.name, category, term) for term in terms]
            parts += [(first + np.arange(b), weights / sds[first]) for weights in terms.values()]
            first += b
        if feature.volatile:
            names.append((feature.name, "", "volatility"))
            parts.append((np.array([first]), 1 / sds[[first]]))
            first += 1
    return pd.DataFrame(names, columns=["feature", "category", "term"]), parts


class Markers:
    """The posterior of every standardised difference between a cluster and the rest.

    Attributes
    ----------
    rows
        The ``feature``, ``category``, ``term`` and ``cluster`` (from 0) of each, and the cluster's
        ``own`` value of the term in the same units.
    """

    def __init__(self, clustering: Clustering, clusters: Clusters, sample: Sample) -> None:
        posterior, count = clustering.posterior, clustering.n_clusters
        snapshots, loadings = posterior.draws.snapshots, posterior.gaps.space.loadings
        coefficients = snapshots["coefficients"].to_numpy()
        variances = (loadings**2).sum(1) + snapshots["effect_variance"].to_numpy().mean(0)
        variances += LOG_NOISE_VARIANCE
        for fitted in sample.batches:
            variances[fitted.effects] = fitted.variance(loadings)[:, None]
        terms, parts = _contrasts(posterior.panel, np.sqrt(variances))
        rows, weights = map(np.concatenate, zip(*parts, strict=True))
        starts = np.cumsum([0] + [len(part) for part, _ in parts[:-1]])

        def combine(values: Float[np.ndarray, "effects K"], power: int = 1) -> np.ndarray:
            return np.add.reduceat(values[rows] * weights[:, None] ** power, starts).ravel()

        d = posterior.n_factors
        apart = _against_rest(clusters.shares + 1e-12) @ clusters.means
        total, squares, own = np.zeros((3, len(terms) * count))
        for drawn, differences, means in zip(coefficients, apart, clusters.means, strict=True):
            total += (carried := combine(drawn[:, -d:] @ differences.T)) / len(apart)
            squares += carried**2 / len(apart)
            own += combine(drawn[:, :1] + drawn[:, -d:] @ means.T) / len(apart)
        left, doubt = _left_over(clustering, sample, len(variances))
        doubt = combine(doubt, 2)
        rest = shrink(combine(left), np.where(doubt < UNMEASURED, doubt, np.inf))
        variance = np.maximum(squares - total**2 + rest.variance, doubt * (doubt < UNMEASURED))
        self.posterior: Normals = shrink(total + rest.mean, variance.clip(1e-12))
        self.rows = terms.loc[terms.index.repeat(count)].reset_index(drop=True)
        self.rows = self.rows.assign(cluster=np.tile(np.arange(count), len(terms)), own=own)

    def table(self, names: pd.Index, interval: float) -> pd.DataFrame:
        """By cluster and term, from the highest effect to the lowest."""
        summarise(np.zeros(1), interval)  # checks it
        table = self.rows[["feature", "category", "cluster", "term"]].assign(
            effect=self.posterior.mean,
            lower=self.posterior.quantile((1 - interval) / 2),
            upper=self.posterior.quantile((1 + interval) / 2),
            false_sign_rate=self.posterior.false_sign_rate,
        )
        order = np.lexsort([-table["effect"], table["term"].map(TERMS.index), table["cluster"]])
        table = table.assign(cluster=names[table["cluster"]]).iloc[order].reset_index(drop=True)
        return table if table["category"].any() else table.drop(columns="category")
