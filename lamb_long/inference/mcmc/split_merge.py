"""Jain and Neal's (2004) split-merge move, on the host, for a batch of chains at once.

The target is the partition given the factors, with the weights, means and covariances
integrated out. Two things differ from the original, and both keep it exact:

- A restricted scan reassigns its subjects at once, given estimates from the scan before. The
  launch ignores how they are currently split, and the last scan's probability is known.
- A move may rescale each factor so that its spread within clusters stays as it was. The base
  measure expects one spread, so without this a split is judged by clusters that are too tight.

Few proposals are accepted. So all of a chain's are judged side by side from where it stands, and
those after an accepted one are judged again. The outcome is that of making them in turn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from ...kernels.model.priors import Hyperparameters

INTERMEDIATE_SCANS = 4
#: In units of the subjects' total covariance; keeps a scan soft when they are few.
RIDGE = 1.0

Labels = Int[np.ndarray, "B N"]
#: Each slot's sums of squares and products of (η, 1). The last entry is its count.
Sums = Float[np.ndarray, "B H d+1 d+1"]


class ChainBatch(NamedTuple):
    """What the move reads of each chain. Every array of ``hyper`` has the first axis too."""

    factors: Float[np.ndarray, "B N d"]
    labels: Labels
    concentration: Float[np.ndarray, " B"]
    shrinkage_rate: Float[np.ndarray, "B d"]
    hyper: Hyperparameters


class SplitMergeResult(NamedTuple):
    """The new labels, what to multiply the factors by, and the share of proposals accepted."""

    labels: Labels
    scale: Float[np.ndarray, "B d"]
    accepted: Float[np.ndarray, " B"]


class _Variates(NamedTuple):
    """The random numbers of each proposal."""

    anchors: Int[np.ndarray, "B 2"]
    axes: Bool[np.ndarray, "B d"]  # the factors along which the launch starts
    scans: Float[np.ndarray, "B scans N"]
    rescales: Bool[np.ndarray, " B"]
    log_threshold: Float[np.ndarray, " B"]

    @classmethod
    def draw(cls, rng: np.random.Generator, count: int, n: int, d: int) -> "_Variates":
        first, second, axis, along_all, rescales, threshold = rng.random((6, count))
        anchors = np.c_[first * n, np.floor(first * n) + 1 + second * (n - 1)].astype(int) % n
        # Start along one factor or all: a split in one of many is otherwise lost among the rest.
        axes = np.eye(d, dtype=bool)[(axis * d).astype(int)] | (along_all < 0.5)[:, None]
        scans = rng.logistic(size=(count, INTERMEDIATE_SCANS + 1, n))
        return cls(anchors, axes, scans, rescales < 0.5, np.log1p(-threshold))


def _sum_up(points: Float[np.ndarray, "*B N d+1"], members: Bool[np.ndarray, "*B N"]) -> np.ndarray:
    return np.multiply(points.mT, members[..., None, :], order="C") @ points


def _within(sums: Sums) -> Float[np.ndarray, "B d"]:
    """Each factor's sum of squares within clusters."""
    squares = sums.diagonal(axis1=2, axis2=3)
    return (squares - sums[..., -1] ** 2 / np.maximum(squares[..., -1:], 1)).sum(1)[:, :-1]


def _log_target(
    sums: Float[np.ndarray, "S H d+1 d+1"],
    scale: Float[np.ndarray, "S d"],
    chains: ChainBatch,
    owner: Int[np.ndarray, " S"],
) -> Float[np.ndarray, " S"]:
    """The log density of the partition and the scaled factors, up to a constant.

    Each state belongs to the row of ``chains`` that ``owner`` gives.
    """
    state, slot = np.nonzero(sums[..., -1, -1] > 0)
    used, scale, row = sums[state, slot], scale[state], owner[state]
    hyper, d = chains.hyper, scale.shape[-1]
    df, strength, spread, centre = (
        np.asarray(each)[row]
        for each in (
            hyper.cluster_df,
            hyper.cluster_mean_precision,
            hyper.cluster_scale,
            hyper.cluster_mean,
        )
    )
    counts = used[:, -1, -1]
    means = used[:, -1, :-1] / counts[:, None]
    scatter = (used[:, :-1, :-1] - used[:, :-1, -1:] * means[:, None]) * scale[:, None]
    offsets = means * scale - centre[:, None]
    pull = (strength * counts / (strength + counts))[:, None] * offsets
    scatter = scatter * scale[..., None] + pull[:, None] * offsets[..., None]
    log_scatter = np.linalg.slogdet(scatter + spread[:, None, None] * np.eye(d))[1]
    halves = (df[:, None] - np.arange(d)) / 2
    evidence = (
        (gammaln(halves + counts[:, None] / 2) - gammaln(halves)).sum(1)
        + (df * d * np.log(spread) - (df + counts) * log_scatter) / 2
        - d * np.log1p(counts / strength) / 2
    )
    terms = evidence + np.log(chains.concentration[row]) + gammaln(counts)
    return np.bincount(state, terms)


def _launch(
    factors: Float[np.ndarray, "B N d"], involved: Bool[np.ndarray, "B N"], variates: _Variates
) -> Float[np.ndarray, "B N"]:
    """The log odds that the last scan puts each involved subject with anchor 1 and not anchor 0.

    The result does not depend on the factors' scales.
    """
    weight, row = involved[..., None].astype(float), np.arange(len(factors))[:, None]
    n = weight.sum(1, keepdims=True)
    points = (factors - weight.mT @ factors / n) * weight
    gram = points.mT @ points
    sd = np.sqrt(gram.diagonal(axis1=1, axis2=2)[:, None] / n)
    points /= sd
    spread = (gram / (sd * sd.mT) + RIDGE * np.eye(sd.shape[-1])) * (1 + RIDGE / n)
    inverse, ends = np.linalg.inv(spread), points[row, variates.anchors]
    gap = (ends[:, 1:] - ends[:, :1]) * variates.axes[:, None]
    side = gap @ (points - ends.mean(1, keepdims=True)).mT > 0
    for scan in range(INTERMEDIATE_SCANS + 1):
        side[row, 0, variates.anchors] = False, True
        n_second, second = side @ weight, side @ points
        n_first = n - n_second
        gap = second * (n / (n_first * n_second))
        # Linear discriminant: the pooled covariance is the total less a rank-one term.
        direction = gap @ inverse
        direction *= n / (1 - gap @ direction.mT * n_first * n_second / n)
        middle = second * (0.5 / n_second - 0.5 / n_first)
        odds = direction @ points.mT + (np.log(n_second / n_first) - middle @ direction.mT)
        side = odds > variates.scans[:, scan, None]
    return odds[:, 0]


def _judge(
    chains: ChainBatch,
    sums: Sums,
    scale: Float[np.ndarray, "B d"],
    variates: _Variates,
    owner: Int[np.ndarray, " B"],
) -> tuple[Bool[np.ndarray, " B"], Labels, Sums, Float[np.ndarray, "B d"]]:
    """Whether each proposal is accepted, and where it leads. An ``owner``'s share a state."""
    labels, hyper, row = chains.labels, chains.hyper, np.arange(len(sums))
    kept, other = labels[row[:, None], variates.anchors].T
    splits, counts = kept == other, sums[..., -1, -1]
    others = labels == other[:, None]
    involved = others | (labels == kept[:, None])
    odds = _launch(chains.factors, involved, variates)
    moving = np.where(splits[:, None], involved & (odds > variates.scans[:, -1]), others)
    moving[row[:, None], variates.anchors] = False, True
    involved[row[:, None], variates.anchors] = False
    log_scan = -(np.logaddexp(0, np.where(moving, -odds, odds)) * involved).sum(1)
    log_ratio = np.where(splits, -log_scan, log_scan)

    goal, new = np.where(splits, counts.argmin(1), kept), sums.copy()
    moved = _sum_up(np.dstack([chains.factors, np.ones(labels.shape)]), moving)
    new[row, other] -= moved
    new[row, goal] += moved
    crowded = (counts > 0).sum(1) + splits < labels.shape[1]
    rescales = (np.asarray(hyper.learn_rate) & variates.rescales & crowded)[:, None]
    stretch = np.sqrt(np.divide(_within(sums), _within(new), np.ones(scale.shape), where=rescales))
    shape, rate = np.asarray(hyper.shrinkage_rate).T
    log_ratio += (labels.shape[1] + shape) * np.log(stretch).sum(1)
    log_ratio -= rate * (chains.shrinkage_rate * scale * (stretch - 1)).sum(1)
    _, first, chain = np.unique(owner, return_index=True, return_inverse=True)
    states = np.concatenate([sums[first], new]), np.concatenate([scale[first], scale * stretch])
    target = _log_target(*states, chains, np.concatenate([first, row]))
    log_ratio += target[len(first) :] - target[chain]
    accept = (log_ratio > variates.log_threshold) & ~(splits & counts.all(1))
    return accept, np.where(moving, goal[:, None], labels), new, scale * stretch


def split_merge(
    rngs: Sequence[np.random.Generator], chains: ChainBatch, n_slots: int, n_proposals: int
) -> SplitMergeResult:
    """Make several proposals in turn. Factors are rescaled only if the rates are learned.

    A chain's outcome depends on its own generator, and not on the others in the batch.
    """
    count, n, d = chains.factors.shape
    drawn = [_Variates.draw(rng, n_proposals, n, d) for rng in rngs]
    variates = [np.stack(each) for each in zip(*drawn, strict=True)]
    points, labels = np.dstack([chains.factors, np.ones((count, n))]), chains.labels.copy()
    sums = np.zeros((count, n_slots, d + 1, d + 1))
    used = np.flatnonzero(np.bincount(labels.ravel()))
    sums[:, used] = _sum_up(points[:, None], labels[:, None] == used[:, None])
    scale, accepted = np.ones((count, d)), np.zeros(count)
    waiting = np.ones((count, n_proposals), bool)
    while waiting.any():
        owner, turn = np.nonzero(waiting)
        now = jax.tree.map(lambda array, at=owner: array[at], chains._replace(labels=labels))
        own = _Variates(*(each[owner, turn] for each in variates))
        accept, *outcome = _judge(now, sums[owner], scale[owner], own, owner)
        movers, first = np.unique(owner[accept], return_index=True)
        taken = np.flatnonzero(accept)[first]
        labels[movers], sums[movers], scale[movers] = (each[taken] for each in outcome)
        accepted[movers] += 1
        waiting[:] = False
        waiting[movers] = np.arange(n_proposals) > turn[taken, None]
    return SplitMergeResult(labels, scale, accepted / n_proposals)
