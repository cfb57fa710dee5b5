"""The sampler's snapshots, read in terms of the reported clusters and the user's features."""

from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ..data import Feature, Schema
from ..errors import InputError
from ..kernels.model.families import Family
from ..model.layout import effect_terms, family_of
from ..posterior.clustering import Clustering
from ..posterior.partition import match_slots


class Clusters(NamedTuple):
    """Each reported cluster's share of subjects and distribution of factors, by snapshot."""

    shares: Float[np.ndarray, "S K"]
    means: Float[np.ndarray, "S K d"]
    covariances: Float[np.ndarray, "S K d d"]


class FeatureDraws(NamedTuple):
    """One feature's parameters by snapshot, scaled so that predictors are in the user's units.

    That is after any transform. It has M predictors, each with b trend columns; if it is
    volatile, a last column is the log residual sd. ``own`` is as the family's methods take it.
    """

    position: int
    feature: Feature
    family: Family
    effect_rows: slice
    means: Float[np.ndarray, "S M b"]
    baseline_effects: Float[np.ndarray, "S M b p"]
    loadings: Float[np.ndarray, "S M b d"]
    variances: Float[np.ndarray, "S M b"]
    varying_effects: Float[np.ndarray, "S M v"]
    own: Float[np.ndarray, "P S"]


def describe_clusters(clustering: Clustering) -> Clusters:
    """The reported clusters or groups, in each snapshot.

    Joined components and cuts are described by their members' factors, with the Bayesian
    bootstrap for the doubt about their means. Their components' own parameters would be biased:
    the loose base measure pulls each towards the centre, and stretches it that way.
    """
    draws, labels = clustering.posterior.draws, clustering.labels
    snapshots, identity = draws.snapshots, np.eye(clustering.n_clusters)
    if clustering.rule is not None:
        memberships = (identity[placed] for placed in clustering.placed)
    elif draws.fused:
        slots = snapshots["labels"].to_numpy()
        memberships = (match_slots(draw, labels, snapshots.sizes["slot"])[draw] for draw in slots)
    else:
        return _match_components(snapshots, labels)
    rng, parts = np.random.default_rng(0), []
    for factors, members in zip(snapshots["factors"].to_numpy(), memberships, strict=True):
        members = members + 1e-9 * identity[labels]  # so that no group is ever empty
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


def by_feature(snapshots: xr.Dataset, schema: Schema) -> Iterator[FeatureDraws]:
    """Cut the snapshots' flat rows into features."""
    names = ("coefficients", "effect_variance", "varying_effects", "parameters")
    coefficients, variances, varying, parameters = (snapshots[name].to_numpy() for name in names)
    first_factor = 1 + len(schema.baseline)
    effects = predictors = own_rows = slice(0, 0)
    for position, feature in enumerate(schema.features):
        family = family_of(feature)
        shape = (len(coefficients), family.n_predictors, len(effect_terms(feature)))
        effects = slice(effects.stop, effects.stop + shape[1] * shape[2])
        predictors = slice(predictors.stop, predictors.stop + shape[1])
        own_rows = slice(own_rows.stop, own_rows.stop + family.n_parameters)
        unit = np.r_[np.full(feature.trend.size, feature.scale), np.ones(int(feature.volatile))]
        scaled = unit[:, None] * coefficients[:, effects].reshape(*shape, -1)
        scaled[:, :, 0, 0] += feature.center
        own = parameters[:, own_rows].T.copy()
        if feature.volatile:
            scaled[:, :, -1, 0] += np.log(feature.scale)
        elif family.continuous:
            own[0] += np.log(feature.scale)
        yield FeatureDraws(
            position,
            feature,
            family,
            effects,
            scaled[..., 0],
            scaled[..., 1:first_factor],
            scaled[..., first_factor:],
            unit**2 * variances[:, effects].reshape(shape),
            feature.scale * varying[:, predictors],
            own,
        )


def summarise(
    draws: Float[np.ndarray, "draws *rest"], interval: float = 0.95
) -> dict[str, Float[np.ndarray, "*rest"]]:
    """The posterior mean, and the ends of the central credible interval."""
    if not isinstance(interval, Real) or not 0 < float(interval) < 1:
        raise InputError(f"interval must be between 0 and 1, such as 0.95, not {interval!r}.")
    lower, upper = np.quantile(draws, [(1 - interval) / 2, (1 + interval) / 2], axis=0)
    return {"mean": draws.mean(0), "lower": lower, "upper": upper}
