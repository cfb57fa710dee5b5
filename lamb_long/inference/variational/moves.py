"""Changing the number of components, which no gradient step can do.

A round splits every component in two, and gives the subjects who fit worst components of their own.
It then merges one pair after another, with a few steps after each, and keeps the highest bound.
"""

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from ...kernels.variational.state import Approximation
from ...model.host import as_field
from ...stats.tied_mixture import fit_tied, seed_labels
from ..start.directions import whiten
from .ascent import Point, Stepper
from .batches import Batch
from .subjects import draw_factors, draw_labels

#: The most steps after the splits, after each merger, and for the winner.
STEPS_SPLIT, STEPS_MERGED, STEPS_CHOSEN = 20, 6, 60
#: Merging ends once the bound is this far below the best.
HOPELESS = 30.0
#: This share of the subjects, and at least so many, are those who fit worst.
FAR_SHARE, LEAST_FAR = 0.01, 4
LEAST_DIVISIBLE = 6
N_SEEDS = 4


def moments_of(
    regressors: Float[np.ndarray, "N u"], labels: Int[np.ndarray, " N"], n_slots: int
) -> Float[Array, "H u u"]:
    """``Approximation.moments`` for subjects whose factors and labels are known."""
    members = (regressors[labels == slot] for slot in range(n_slots))
    return as_field(np.stack([rows.T @ rows for rows in members]))


def _halves(rng: np.random.Generator, points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
    """The best of several mixtures of two, begun from random subjects and along each factor."""
    white = whiten(points / points.std(0))
    seeds = np.r_[seed_labels(rng, points.T, 2, N_SEEDS), (points > points.mean(0)).T]
    fit = fit_tied(white.T[None], seeds, 2, n_steps=15)
    return (rng.random(len(points)) < fit.responsibility[fit.score.argmax(), 1]).astype(int)


def _split(rng: np.random.Generator, batch: Batch, point: Point) -> Approximation:
    """More components, as far as there are slots."""
    subjects, parts = batch.unpadded(point.subjects), jax.device_get(point.outcome.components)
    labels = draw_labels(rng, subjects.probability, 1)
    factors, labels = draw_factors(rng, subjects, parts, labels)[0], labels[0].astype(int)
    n, n_slots = subjects.probability.shape
    offsets = factors - parts.means[labels]
    distance = np.einsum("nd,nde,ne->n", offsets, parts.precisions[labels], offsets)
    sizes = np.bincount(labels, minlength=n_slots)
    free = list(np.flatnonzero(sizes == 0))
    far = np.argsort(-distance)[: max(int(FAR_SHARE * n), LEAST_FAR)]
    groups = [far] * bool(free)
    if free:
        labels[far] = free.pop()
    groups += [np.flatnonzero(labels == slot) for slot in np.argsort(-sizes)]
    for members in groups:
        if free and len(members) >= LEAST_DIVISIBLE:
            labels[members[_halves(rng, factors[members]) == 1]] = free.pop()
    baseline = np.asarray(batch.shards.baseline)[batch.members >= 0]
    moments = moments_of(np.c_[np.ones(n), baseline, factors], labels, n_slots)
    return point.approximation._replace(moments=moments)


def _merged(stepper: Stepper, batch: Batch, point: Point) -> Approximation:
    """One component fewer: the pair whose merger seems best for the bound."""
    moments = np.array(point.approximation.moments)
    used = np.flatnonzero(moments[:, 0, 0])
    first, second = np.triu_indices(len(used), 1)
    shares = batch.unpadded(point.subjects.probability).T[used].astype(np.float32)
    entropy = special.entr(shares).sum(1)
    pooled = special.entr(shares[first] + shares[second]).sum(1) - entropy[first] - entropy[second]
    first, second = used[first], used[second]
    best = np.argmax(stepper.merging_gains(point.approximation)[first, second] + pooled)
    moments[first[best]] += moments[second[best]]
    moments[second[best]] = 0
    return point.approximation._replace(moments=as_field(moments))


def search_round(
    rng: np.random.Generator, stepper: Stepper, batch: Batch, point: Point
) -> tuple[Point, list[float]]:
    """The best point of a round, which may be below where it began, and every step's bound."""
    point, trace = stepper.climb(batch, _split(rng, batch, point), point.cells, STEPS_SPLIT)
    best = point
    while point.n_components > 1 and point.bound > best.bound - HOPELESS:
        point, bounds = stepper.climb(
            batch, _merged(stepper, batch, point), point.cells, STEPS_MERGED
        )
        best, trace = max(best, point, key=lambda each: each.bound), trace + bounds
    best, bounds = stepper.climb(batch, best.approximation, best.cells, STEPS_CHOSEN)
    return best, trace + bounds
