"""The sampler's snapshots, read in terms of the reported clusters."""

from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ..errors import InputError
from ..model.parameters import FeatureDraws
from ..posterior.clustering import Clustering
from ..posterior.partition import match_slots


class Clusters(NamedTuple):
    """Each reported cluster's share of subjects and distribution of factors, by snapshot."""

    shares: Float[np.ndarray, "S K"]
    means: Float[np.ndarray, "S K d"]
    covariances: Float[np.ndarray, "S K d d"]


def memberships(clustering: Clustering) -> Iterator[Float[np.ndarray, "N K"]]:
    """Each subject's share in each reported cluster, in each snapshot. None is ever empty."""
    snapshots, labels = clustering.posterior.draws.snapshots, clustering.labels
    identity = np.eye(clustering.n_clusters)
    for s, draw in enumerate(snapshots["labels"].to_numpy()):
        if clustering.rule is None:
            members = match_slots(draw, labels, snapshots.sizes["slot"])[draw]
        else:
            members = identity[clustering.placed[s]]
        yield members + 1e-9 * identity[labels]


def describe_clusters(clustering: Clustering) -> Clusters:
    """The reported clusters or groups, in each snapshot.

    Joined components and cuts are described by their members' factors, with the Bayesian
    bootstrap for the doubt about their means. Their components' own parameters would be biased:
    the loose base measure pulls each towards the centre, and stretches it that way.
    """
    draws, labels = clustering.posterior.draws, clustering.labels
    if clustering.rule is None and not draws.fused:
        return _match_components(draws.snapshots, labels)
    rng, parts = np.random.default_rng(0), []
    each = draws.snapshots["factors"].to_numpy()
    for factors, members in zip(each, memberships(clustering), strict=True):
        weights = members.T * rng.exponential(size=len(labels))
        weights /= weights.sum(1, keepdims=True)
        means = weights @ factors
        offsets = factors - means[:, None]
        parts.append((members.mean(0), means, (weights[..., None] * offsets).mT @ offsets))
    return Clusters(*map(np.array, zip(*parts, strict=True)))


def _match_components(snapshots: xr.Dataset, labels: Int[np.ndarray, " N"]) -> Clusters:
    """Pool each snapshot's mixture components into the clusters of ``labels``.

    Clusters that a snapshot does not tell apart get the same distribution in it, so doubt about
    the partition widens every interval made from these.
    """
    shares, means, covariances = [], [], []
    parts = (snapshots[name].to_numpy() for name in ("labels", "means", "precisions"))
    for draw, centres, precisions in zip(*parts, strict=True):
        sizes = np.bincount(draw, minlength=len(centres))
        used = sizes > 0
        counts = (sizes[:, None] * match_slots(draw, labels, len(centres)))[used]
        weights = counts / counts.sum(0)
        mean = weights.T @ centres[used]
        offsets = centres[used, None] - mean
        shares.append(counts.sum(0) / len(draw))
        means.append(mean)
        covariances.append(
            np.einsum("hk,hde->kde", weights, np.linalg.inv(precisions[used]))
            + np.einsum("hk,hkd,hke->kde", weights, offsets, offsets)
        )
    return Clusters(np.array(shares), np.array(means), np.array(covariances))


class ClusterPredictor(NamedTuple):
    """A feature's predictors among a cluster's subjects. If it is volatile, the last is log σ."""

    centre: Float[np.ndarray, "M S T"]
    covariance: Float[np.ndarray, "S T M M"]


def predictors(
    draws: FeatureDraws, clusters: Clusters, times: Float[np.ndarray, " T"]
) -> Iterator[ClusterPredictor]:
    """Each cluster's, at these times and at average covariates."""
    count, m, b, d = draws.loadings.shape
    basis = np.pad(draws.feature.trend.basis(times), ((0, 0), (0, int(draws.feature.volatile))))
    design = np.einsum("mn,tb->tmnb", np.eye(m), basis).reshape(len(times), m, m * b)
    if draws.feature.volatile:
        design = np.insert(design, m, np.eye(b)[-1], axis=1)
    loadings = draws.loadings.reshape(count, m * b, d)
    squares = np.einsum("tmi,tnj->ijtmn", design, design)
    for k in range(clusters.shares.shape[1]):
        means = draws.means.reshape(count, -1) + (loadings @ clusters.means[:, k, :, None])[..., 0]
        spread = loadings @ clusters.covariances[:, k] @ loadings.mT
        spread += draws.variances.reshape(count, m * b, 1) * np.eye(m * b)
        yield ClusterPredictor(means @ design.transpose(1, 2, 0), np.tensordot(spread, squares))


def check_interval(interval: float) -> Float[np.ndarray, " 2"]:
    """The probabilities at the ends of a central interval."""
    if not isinstance(interval, Real) or not 0 < float(interval) < 1:
        raise InputError(f"interval must be between 0 and 1, such as 0.95, not {interval!r}.")
    return np.array([(1 - interval) / 2, (1 + interval) / 2])


def summarise(
    draws: Float[np.ndarray, "draws *rest"], interval: float = 0.95
) -> dict[str, Float[np.ndarray, "*rest"]]:
    """The posterior mean, and the ends of the central credible interval."""
    lower, upper = np.quantile(draws, check_interval(interval), axis=0)
    return {"mean": draws.mean(0), "lower": lower, "upper": upper}
