"""Subjects who were not in the fit: their membership probabilities, and their whole posterior."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy import special, stats

from ..data import Panel, Schema
from ..kernels.model.predict import Evidence, cluster_evidence, cluster_posterior
from ..kernels.numerics.linalg import Tree
from ..model.layout import family_of, lay_out
from ..model.packing import pack, pack_priors
from ..model.padding import Capacity, round_up
from ..model.priors import Priors
from ..runtime import compiled
from ..runtime.devices import find_again
from .clustering import Clustering
from .draws import snapshot_effects
from .fitted import Posterior
from .partition import match_slots
from .strata import Rule

MOST_DRAWS = 40
SUBJECTS_AT_ONCE = 2048
#: Fewer are taken at once if their results would have more entries than this.
MOST_ENTRIES = 20_000_000
#: A cut places a new subject by this many pairs of draws of its factors, under each component.
N_FACTOR_DRAWS = 8
UNFAMILIAR_TAIL = 1e-6


def _count_effects(panel: Panel) -> Int[np.ndarray, " N"]:
    """How many random effects each subject's measurements bear on."""
    total = np.zeros(len(panel.ids), int)
    for group in lay_out(panel.schema):
        for index in group.features:
            visits = np.bincount(panel.subject[panel.rows(index)], minlength=len(total))
            total += np.minimum(visits * group.family.n_predictors, len(group.effects))
    return total


def _parameters_for(snapshots: xr.Dataset, fitted: Schema, new: Schema) -> xr.Dataset:
    """Drop the degrees of freedom of a Student-t feature that only the new data censor."""
    kept = []
    for before, now in zip(fitted.features, new.features, strict=True):
        kept += [k < family_of(now).n_parameters for k in range(family_of(before).n_parameters)]
    return snapshots.isel(parameter=np.flatnonzero(kept))


def largest_slots(snapshots: xr.Dataset) -> tuple[Int[np.ndarray, "S H"], Int[np.ndarray, "S H"]]:
    """Each snapshot's slots from the largest down, as far as any has subjects, and their sizes."""
    draws, n_slots = snapshots["labels"].to_numpy(), snapshots.sizes["slot"]
    sizes = np.stack([np.bincount(draw, minlength=n_slots) for draw in draws])
    order = np.argsort(-sizes)[:, : (sizes > 0).sum(1).max()]
    return order, np.take_along_axis(sizes, order, 1)


def used_snapshots(posterior: Posterior) -> Int[np.ndarray, " S"]:
    """The evenly spaced ones that place new subjects."""
    count, most = posterior.draws.snapshots.sizes["snapshot"], MOST_DRAWS
    return np.linspace(0, count - 1, min(count, posterior.method.snapshots_needed(most)), dtype=int)


def _groups(
    rule: Rule, evidence: Evidence, weights: Float[np.ndarray, "S H N"]
) -> Float[np.ndarray, "S N K"]:
    """Add up the components' weights by the group in which draws of the factors fall."""
    count, width, n, d = evidence.factors.shape
    noise = np.random.default_rng(0).normal(size=(N_FACTOR_DRAWS, count, width, 1, 1, d))
    total = np.zeros((count, n, rule.groups.max() + 1))
    for z in (*noise, *-noise):
        factors = np.asarray(evidence.factors) + (z @ np.asarray(evidence.root))[..., 0, :]
        placed = rule(factors.reshape(count, -1, d)).reshape(count, width, n)[:, :-1]
        total += np.stack([(weights * (placed == k)).sum(1) for k in range(len(total.T))], 2)
    return total / (2 * N_FACTOR_DRAWS)


class Placed(NamedTuple):
    """Some subjects under each snapshot: their components' weights and factors, and clusters."""

    weights: Float[np.ndarray, "S H N"]
    factors: Float[np.ndarray, "S H N d"]
    clusters: Float[np.ndarray, "S N K"]
    unfamiliar: Bool[np.ndarray, " N"]

    @property
    def probability(self) -> Float[np.ndarray, "N K"]:
        total = self.clusters.sum(0)
        return total / total.sum(1, keepdims=True)


class FeatureEffects(NamedTuple):
    """One feature's random effects, as its rows of a snapshot and on the kernels' scale.

    Given the factors η they are independent of other features', and normal with this covariance
    and the mean ``mean + gain @ (η - factor_mean)``. So ``mean`` is also their mean over η.
    """

    mean: Float[np.ndarray, "S H+1 N q"]
    gain: Float[np.ndarray, "S H+1 N q d"]
    covariance: Float[np.ndarray, "S H+1 N q q"]


class SubjectPosterior(NamedTuple):
    """Under each snapshot, a mixture of normals for each subject's factors and random effects.

    The components are those of ``Predictor``, and their weights add up to 1 in each snapshot. It
    is exact for Gaussian features, and Laplace's approximation for the others.
    """

    ids: pd.Index
    weights: Float[np.ndarray, "S H+1 N"]
    factor_mean: Float[np.ndarray, "S H+1 N d"]
    factor_covariance: Float[np.ndarray, "S H+1 N d d"]
    effects: tuple[FeatureEffects, ...]

    def effect_covariance(self, position: int) -> Float[np.ndarray, "S H+1 N q q"]:
        """That of one feature's random effects, with the factors integrated out."""
        _, gain, covariance = self.effects[position]
        return covariance + gain @ self.factor_covariance @ gain.mT


class Predictor(NamedTuple):
    """All that placing new subjects needs of a fit. It holds nothing of the fitted subjects.

    Components run from the largest down. The last is a new one, by a normal approximation to the
    prior predictive.
    """

    schema: Schema
    priors: Priors
    device: tuple[str, int] | None
    snapshots: xr.Dataset
    means: Float[np.ndarray, "S H+1 d"]
    precisions: Float[np.ndarray, "S H+1 d d"]
    weights: Float[np.ndarray, "S H+1 1"]
    matches: Float[np.ndarray, "S H K"]
    rule: Rule | None

    @classmethod
    def of(cls, clustering: Clustering) -> "Predictor":
        posterior, used = clustering.posterior, used_snapshots(clustering.posterior)
        snapshots = posterior.draws.snapshots.isel(snapshot=used)
        draws, n_slots = snapshots["labels"].to_numpy(), snapshots.sizes["slot"]
        matches = np.stack([match_slots(draw, clustering.labels, n_slots) for draw in draws])
        return cls.of_components(posterior, snapshots)._replace(
            matches=np.take_along_axis(matches, largest_slots(snapshots)[0][..., None], 1),
            rule=clustering.rule and clustering.rule.take(used),
        )

    @classmethod
    def of_components(cls, posterior: Posterior, snapshots: xr.Dataset) -> "Predictor":
        """For these snapshots, with all their components in one cluster."""
        (order, sizes), priors = largest_slots(snapshots), posterior.settings.priors
        (count, width), d = order.shape, snapshots.sizes["factor"]
        slots = np.arange(count)[:, None], order
        hyper = pack_priors(priors, d)
        spread = hyper.cluster_scale * (1 + 1 / hyper.cluster_mean_precision)
        precision = np.eye(d) / (spread / (priors.cluster_df - 1))
        return cls(
            posterior.panel.schema,
            priors,
            posterior.device,
            snapshots.drop_dims("subject"),
            np.insert(snapshots["means"].to_numpy()[slots], width, hyper.cluster_mean, 1),
            np.insert(snapshots["precisions"].to_numpy()[slots], width, precision, 1),
            np.c_[sizes, snapshots["concentration"]][..., None],
            np.ones((count, width, 1)),
            None,
        )

    def batches(
        self, kernel: Callable[..., Tree], panel: Panel, entries: int
    ) -> Iterator[tuple[Panel, Tree]]:
        """Some subjects at a time, and a kernel's result, which has so many entries a subject.

        The result is padded, so that partitions of any size share a few compilations.
        """
        snapshots, n = _parameters_for(self.snapshots, self.schema, panel.schema), len(panel.ids)
        known = snapshot_effects(snapshots, lay_out(panel.schema)), self.means, self.precisions
        at_once, device = (
            min(SUBJECTS_AT_ONCE, max(MOST_ENTRIES // entries, 1)),
            find_again(self.device),
        )
        for chosen in np.array_split(np.arange(n), -(-n // at_once)):
            capacity = Capacity(round_up(len(chosen), coarse=True), small=False, shard=True)
            model = pack(some := panel.take(chosen), self.priors, self.means.shape[-1], capacity)
            yield some, compiled.call(kernel, model, *known, device=device)

    def posteriors(self, panel: Panel) -> Iterator[SubjectPosterior]:
        """The posterior of the panel's subjects, in order and as many at a time as memory suits."""
        layout, (count, width, d) = lay_out(panel.schema), self.means.shape
        each = d * d + sum(group.effects.size * (1 + d + len(group.effects)) for group in layout)
        for some, (evidence, groups) in self.batches(
            cluster_posterior, panel, count * width * each
        ):
            n, effects = len(some.ids), {}
            for group, given in zip(layout, groups, strict=True):
                for r, position in enumerate(group.features):
                    mean, gain, covariance = (np.asarray(array)[..., r, :n] for array in given)
                    effects[position] = FeatureEffects(
                        mean.mT, gain.swapaxes(2, 4), covariance.swapaxes(2, 4)
                    )
            log_likelihood, _, factors, root = (np.asarray(part)[:, :, :n] for part in evidence)
            yield SubjectPosterior(
                some.ids,
                special.softmax(log_likelihood + special.xlogy(1, self.weights), axis=1),
                factors,
                root.mT @ root,
                tuple(effects[position] for position in range(len(effects))),
            )

    def place(self, panel: Panel) -> Iterator[Placed]:
        """The panel's subjects, in order and as many at a time as memory suits.

        A subject is unfamiliar if a component of its own is more probable than all the fitted
        ones together, or if its random effects are far outside even the nearest component's.
        """
        for some, padded in self.batches(cluster_evidence, panel, self.precisions.size):
            evidence = Evidence(*(each[:, :, : len(some.ids)] for each in padded))
            logits = evidence.log_likelihood + special.xlogy(1, self.weights)
            fitted = special.softmax(logits[:, :-1], axis=1)
            if self.rule is None:
                clusters = fitted.mT @ self.matches
            else:
                clusters = _groups(self.rule, evidence, fitted)
            alone = special.softmax(logits, axis=1)[:, -1].mean(0) > 0.5
            distance = np.where(self.weights > 0, evidence.distance, np.inf)[:, :-1].min(1)
            furthest = stats.chi2.isf(UNFAMILIAR_TAIL, _count_effects(some))
            unfamiliar = alone | ~(np.median(distance, axis=0) < furthest)
            yield Placed(fitted, np.asarray(evidence.factors)[:, :-1], clusters, unfamiliar)

    def __call__(self, panel: Panel) -> tuple[Float[np.ndarray, "N K"], Bool[np.ndarray, " N"]]:
        """Each subject's probability of each cluster, and whether it resembles none."""
        parts = [(some.probability, some.unfamiliar) for some in self.place(panel)]
        probability, unfamiliar = map(np.concatenate, zip(*parts, strict=True))
        return probability, unfamiliar
