"""Subjects who were not in the fit: their membership probabilities, and their whole posterior."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy import special

from ..data import Panel, Schema
from ..model.layout import GroupLayout, family_of, lay_out
from ..model.packing import pack_priors
from ..model.priors import Priors
from ..runtime.devices import find_again
from ..stats.small_matrices import backward, forward
from .clustering import Clustering
from .fitted import Posterior
from .messages import Conditional, Normal, Start, Subjects
from .partition import match_slots
from .sites import Cells, GroupParameters, Measurements, compile_slopes
from .strata import Rule

MOST_DRAWS = 40
SUBJECTS_AT_ONCE = 2048
#: Fewer are taken at once if their largest arrays would have more entries than this.
MOST_ENTRIES = 3_000_000
#: A cut places a new subject by this many pairs of draws of its factors, under each component.
N_FACTOR_DRAWS = 8
UNFAMILIAR_TAIL = 1e-6

Layout = tuple[GroupLayout, ...]


def _count_effects(groups: Sequence[Cells], layout: Layout) -> Int[np.ndarray, " N"]:
    """How many random effects each subject's measurements bear on."""
    counts = [
        np.minimum(cells.visits * group.family.n_predictors, len(group.effects))
        for cells, group in zip(groups, layout, strict=True)
    ]
    return np.hstack(counts).sum(1)


def _parameters_for(snapshots: xr.Dataset, fitted: Schema, new: Schema) -> xr.Dataset:
    """Drop the degrees of freedom of a Student-t feature that only the new data censor."""
    kept = []
    for before, now in zip(fitted.features, new.features, strict=True):
        kept += [k < family_of(now).n_parameters for k in range(family_of(before).n_parameters)]
    return snapshots if all(kept) else snapshots.isel(parameter=np.flatnonzero(kept))


def _by_group(snapshots: xr.Dataset, layout: Layout, d: int) -> Iterator[GroupParameters]:
    names = ("coefficients", "effect_variance", "varying_effects", "parameters")
    coefficients, variance, varying, own = (np.asarray(snapshots[name], float) for name in names)
    for group in layout:
        rows = coefficients[:, group.effects]
        arrays = (
            rows[..., :-d].transpose(1, 3, 2, 0),
            rows[..., -d:].swapaxes(1, 2),
            variance.T[group.effects][:, None],
            varying[:, group.predictors].transpose(1, 3, 2, 0),
            own.T[group.parameters],
        )
        yield GroupParameters(*map(np.ascontiguousarray, arrays))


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

    Given the factors η they are independent of the component and of other features', and normal
    with this covariance and the mean ``offset + gain @ η``.
    """

    offset: Float[np.ndarray, "S N q"]
    gain: Float[np.ndarray, "S N q d"]
    covariance: Float[np.ndarray, "S N q q"]


class SubjectPosterior(NamedTuple):
    """Under each snapshot, a mixture of normals for each subject's factors and random effects.

    The components are those of ``Predictor``. It is exact for Gaussian features.

    Attributes
    ----------
    logits
        The log of each component's weight, up to a term that they share.
    factor_mean, factor_lower
        In each component, the factors' mean and the lower Cholesky factor of their precision.
    n_effects
        How many random effects each subject's measurements bear on.
    """

    ids: pd.Index
    logits: Float[np.ndarray, "S H+1 N"]
    factor_mean: Float[np.ndarray, "S H+1 N d"]
    factor_lower: Float[np.ndarray, "S H+1 N d d"]
    n_effects: Int[np.ndarray, " N"]
    groups: tuple[tuple[GroupLayout, Conditional], ...]

    @property
    def weights(self) -> Float[np.ndarray, "S H+1 N"]:
        return special.softmax(self.logits, axis=1)

    @property
    def factor_covariance(self) -> Float[np.ndarray, "S H+1 N d d"]:
        return np.linalg.inv(self.factor_lower @ self.factor_lower.mT)

    def effects(self) -> Iterator[tuple[int, FeatureEffects]]:
        """Each feature's, with its position in the schema."""
        for group, given in self.groups:
            offset, gain = given.fixed + given.deviation, given.gain()
            for r, position in enumerate(group.features.tolist()):
                covariance = given.covariance[:, :, :, r].T
                yield (
                    position,
                    FeatureEffects(offset[:, :, r].T, gain[:, r].swapaxes(1, 2), covariance),
                )


def _groups(
    rule: Rule, found: SubjectPosterior, weights: Float[np.ndarray, "S H N"]
) -> Float[np.ndarray, "S N K"]:
    """Add up the components' weights by the group in which draws of the factors fall."""
    count, width, _, d = found.factor_mean.shape
    noise = np.random.default_rng(0).normal(size=(N_FACTOR_DRAWS, count, width, 1, d))
    steps = np.moveaxis(backward(found.factor_lower[:, :-1], noise[:, :, :-1]), 0, 1)
    factors = found.factor_mean[:, None, :-1] + np.concatenate([steps, -steps], axis=1)
    placed = rule(factors.reshape(count, -1, d)).reshape(factors.shape[:-1])
    shares = [(placed == k).mean(1) for k in range(rule.groups.max() + 1)]
    return np.stack([(weights * share).sum(1) for share in shares], 2)


@dataclass(frozen=True, eq=False)
class Predictor:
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
        """That of a clustering, which is made once."""
        if clustering not in _PREDICTORS:
            _PREDICTORS[clustering] = cls._of(clustering)
        return _PREDICTORS[clustering]

    @classmethod
    def _of(cls, clustering: Clustering) -> "Predictor":
        posterior, used = clustering.posterior, used_snapshots(clustering.posterior)
        snapshots = posterior.draws.snapshots.isel(snapshot=used)
        draws, n_slots = snapshots["labels"].to_numpy(), snapshots.sizes["slot"]
        matches = np.stack([match_slots(draw, clustering.labels, n_slots) for draw in draws])
        return replace(
            cls.of_components(posterior, snapshots),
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

    @cached_property
    def _population(self) -> Normal:
        """The normal with the moments of the fitted components' mixture."""
        shares = self.weights[:, :-1] / self.weights[:, :-1].sum(1, keepdims=True)
        mean = (shares * self.means[:, :-1]).sum(1)
        offsets = (self.means[:, :-1] - mean[:, None])[..., None]
        spreads = np.linalg.inv(self._used_precisions[:, :-1]) + offsets * offsets.mT
        return Normal(mean, np.linalg.inv((shares[..., None] * spreads).sum(1)))

    @cached_property
    def _used_precisions(self) -> Float[np.ndarray, "S H+1 d d"]:
        """An empty slot has no weight, and need not hold a precision."""
        return np.where(self.weights[..., None] > 0, self.precisions, np.eye(self.means.shape[-1]))

    @cached_property
    def _components(self) -> tuple[Float[np.ndarray, "S H+1 1 d"], Float[np.ndarray, "S H+1 1"]]:
        """The linear and constant terms of each one's log density, with its weight."""
        linear = (self._used_precisions @ self.means[..., None])[..., 0]
        constant = np.linalg.slogdet(self._used_precisions)[1] - (linear * self.means).sum(-1)
        return linear[:, :, None], constant[..., None] / 2 + special.xlogy(1, self.weights)

    def _mix(
        self, ids: pd.Index, subjects: Subjects, starts: dict[int, Start], layout: Layout
    ) -> SubjectPosterior:
        (message, given), (linear, constant) = subjects.message(starts), self._components
        lower = np.linalg.cholesky(self._used_precisions[:, :, None] + message.information[:, None])
        white = forward(lower, linear + message.linear[:, None])
        volume = np.log(np.diagonal(lower, axis1=-2, axis2=-1)).sum(-1)
        return SubjectPosterior(
            ids,
            constant + (white**2).sum(-1) / 2 - volume,
            backward(lower, white),
            lower,
            _count_effects(subjects.groups, layout),
            tuple(zip(layout, given, strict=True)),
        )

    def posteriors(self, panel: Panel, most: int | None = None) -> Iterator[SubjectPosterior]:
        """The posterior of the panel's subjects, in order, and at ``most`` so many at a time."""
        layout, (count, width, d), n = lay_out(panel.schema), self.means.shape, len(panel.ids)
        snapshots = _parameters_for(self.snapshots, self.schema, panel.schema)
        parameters, device = list(_by_group(snapshots, layout, d)), find_again(self.device)
        slopes = [None if g.family.conjugate else compile_slopes(g.family, device) for g in layout]
        each = sum(g.effects.size * (d + width + 3 * len(g.effects)) for g in layout)
        each += (
            width * d * (d + 4 * N_FACTOR_DRAWS * (self.rule is not None))
            + 4 * len(panel.value) // n
        )
        at_once = min(most or SUBJECTS_AT_ONCE, max(MOST_ENTRIES // (count * each), 1))
        last = [given.take(slice(-1, None)) for given in parameters]
        for chosen in np.array_split(np.arange(n), -(-n // (count * at_once))):
            part, starts = panel if len(chosen) == n else panel.take(chosen), {}
            groups = [
                Cells(g.family, own, Measurements.of(part, g), (len(chosen), len(g.features)))
                for g, own in zip(layout, slopes, strict=True)
            ]
            if not all(cells.is_exact for cells in groups):
                prior = Normal(*(array[-1:] for array in self._population))
                starts = Subjects(groups, last, part.baseline, prior).converge()
            for first in range(0, len(chosen), at_once):
                some = slice(first, first + at_once)
                cells = [group.take(some) for group in groups]
                own = {
                    k: Start(effects[:, some], sd[:, groups[k].measured.rows(some)])
                    for k, (effects, sd) in starts.items()
                }
                subjects = Subjects(cells, parameters, part.baseline[some], self._population)
                yield self._mix(part.ids[some], subjects, own, layout)

    def _distance(self, found: SubjectPosterior) -> Float[np.ndarray, "S N"]:
        """The squared Mahalanobis distance of the fitted effects, in the nearest component."""
        offsets = found.factor_mean[:, :-1] - self.means[:, :-1, None]
        own = ((offsets @ self._used_precisions[:, :-1]) * offsets).sum(-1)
        own[self.weights[:, :-1, 0] == 0] = np.inf
        factors = found.factor_mean[:, :-1].swapaxes(1, 2)
        deviations = np.sum([given.distance(factors) for _, given in found.groups], 0)
        return (own + deviations.mT).min(1)

    def unfamiliar(self, found: SubjectPosterior) -> Bool[np.ndarray, " N"]:
        """Who resembles no cluster.

        A component of the subject's own is then more probable than all the fitted ones together,
        or its random effects are far outside even the nearest component's.
        """
        alone = found.weights[:, -1].mean(0) > 0.5
        furthest = special.chdtri(found.n_effects.clip(1), UNFAMILIAR_TAIL)
        return alone | ~(np.median(self._distance(found), axis=0) < furthest)

    def place(self, panel: Panel) -> Iterator[Placed]:
        """The panel's subjects, in order and as many at a time as memory suits."""
        for found in self.posteriors(panel):
            fitted = special.softmax(found.logits[:, :-1], axis=1)
            if self.rule is None:
                clusters = fitted.mT @ self.matches
            else:
                clusters = _groups(self.rule, found, fitted)
            yield Placed(fitted, found.factor_mean[:, :-1], clusters, self.unfamiliar(found))

    def __call__(self, panel: Panel) -> tuple[Float[np.ndarray, "N K"], Bool[np.ndarray, " N"]]:
        """Each subject's probability of each cluster, and whether it resembles none."""
        parts = [(some.probability, some.unfamiliar) for some in self.place(panel)]
        probability, unfamiliar = map(np.concatenate, zip(*parts, strict=True))
        return probability, unfamiliar


_PREDICTORS: WeakKeyDictionary[Clustering, Predictor] = WeakKeyDictionary()
