"""Jain and Neal's (2004) split-merge move, on the host.

The target is the partition given the factors, with the weights, means and covariances
integrated out. Two things differ from the original, and both keep it exact:

- A restricted scan reassigns its subjects at once, given estimates from the scan before. The
  launch ignores how they are currently split, and the last scan's probability is known.
- A move may rescale each factor so that its spread within clusters stays as it was. The base
  measure expects one spread, so without this a split is judged by clusters that are too tight.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from ..kernels.priors import Hyperparameters

INTERMEDIATE_SCANS = 4
#: In units of the subjects' total covariance; keeps a scan soft when they are few.
RIDGE = 1.0

Factors = Float[np.ndarray, "N d"]
Labels = Int[np.ndarray, " N"]


class Outcome(NamedTuple):
    """The new labels, what to multiply the factors by, and the share of proposals accepted."""

    labels: Labels
    scale: Float[np.ndarray, " d"]
    accepted: float


class _Clusters(NamedTuple):
    counts: Float[np.ndarray, " K"]
    means: Float[np.ndarray, "K d"]
    scatters: Float[np.ndarray, "K d d"]


def _summarise(factors: Factors, labels: Labels) -> _Clusters:
    members = np.flatnonzero(np.bincount(labels))[:, None] == labels
    counts = members.sum(1)
    means = members @ factors / counts[:, None]
    offsets = members[..., None] * (factors - means[:, None])
    return _Clusters(counts, means, offsets.mT @ offsets)


def _log_target(
    clusters: _Clusters, scale: Float[np.ndarray, " d"], alpha: float, hyper: Hyperparameters
) -> float:
    """The log density of the partition and the scaled factors, up to a constant."""
    counts, d = clusters.counts, len(scale)
    df, strength = float(hyper.cluster_df), float(hyper.cluster_mean_precision)
    offsets = clusters.means * scale - hyper.cluster_mean
    pull = (strength * counts / (strength + counts))[:, None] * offsets
    scatter = clusters.scatters * np.outer(scale, scale) + pull[:, None] * offsets[..., None]
    log_scatter = np.linalg.slogdet(scatter + hyper.cluster_scale * np.eye(d))[1]
    halves = (df - np.arange(d)) / 2
    evidence = (
        (gammaln(halves + counts[:, None] / 2) - gammaln(halves)).sum(1)
        + (df * d * np.log(hyper.cluster_scale) - (df + counts) * log_scatter) / 2
        - d * np.log1p(counts / strength) / 2
    )
    return float((evidence + np.log(alpha) + gammaln(counts)).sum())


def _launch(rng: np.random.Generator, points: Factors) -> Float[np.ndarray, " others"]:
    """The log odds that the last scan puts each other point with anchor 1 and not anchor 0.

    The anchors are the first two points. The result does not depend on the factors' scales.
    """
    n, d = points.shape
    if n == 2:
        return np.empty(0)
    points = points - points.mean(0)
    points /= np.sqrt((points**2).mean(0))
    spread = (points.T @ points + RIDGE * np.eye(d)) * (1 + RIDGE / n)
    inverse = np.linalg.inv(spread)
    # Start along one factor or all: a split in one of many is otherwise lost among the rest.
    gap = (points[1] - points[0]) * (np.eye(d)[rng.integers(d)] if rng.random() < 0.5 else 1)
    side = (points - (points[0] + points[1]) / 2) @ gap > 0
    for noise in rng.logistic(size=(INTERMEDIATE_SCANS + 1, n)):
        side[:2] = False, True
        n_second = np.count_nonzero(side)
        second, n_first = side @ points, n - n_second
        gap = second * (n / (n_first * n_second))
        # Linear discriminant: the pooled covariance is the total less a rank-one term.
        direction = inverse @ gap
        direction *= n / (1 - gap @ direction * n_first * n_second / n)
        middle = second * (0.5 / n_second - 0.5 / n_first)
        odds = points @ direction + (np.log(n_second / n_first) - middle @ direction)
        side = odds > noise
    return odds[2:]


def _log_scan(odds: Float[np.ndarray, " others"], side: Bool[np.ndarray, " others"]) -> float:
    return float(-np.logaddexp(0, np.where(side, -odds, odds)).sum())


def split_merge(
    rng: np.random.Generator,
    factors: Factors,
    labels: Labels,
    concentration: float,
    shrinkage_rate: Float[np.ndarray, " d"],
    hyper: Hyperparameters,
    n_slots: int,
    n_proposals: int,
) -> Outcome:
    """Make several proposals in turn. Factors are rescaled only if the rates are learned."""
    n, d = factors.shape
    scale, accepted = np.ones(d), 0
    current = _summarise(factors, labels)
    log_current = _log_target(current, scale, concentration, hyper)
    for _ in range(n_proposals):
        first = rng.integers(n)
        anchors = [first, (first + rng.integers(1, n)) % n]
        kept, other = labels[anchors]
        involved = (labels == kept) | (labels == other)
        involved[anchors] = False
        rest = np.flatnonzero(involved)
        proposed = labels.copy()
        log_ratio = -np.log(rng.random())
        if kept == other:
            if len(current.counts) == n_slots:
                continue
            odds = _launch(rng, factors[np.r_[anchors, rest]])
            side = odds > rng.logistic(size=len(rest))
            proposed[np.r_[anchors[1], rest[side]]] = np.bincount(
                labels, minlength=n_slots
            ).argmin()
            log_ratio -= _log_scan(odds, side)
        else:
            proposed[labels == other] = kept

        new, new_scale = _summarise(factors, proposed), scale
        if (
            hyper.learn_rate
            and rng.random() < 0.5
            and max(len(new.counts), len(current.counts)) < n
        ):
            stretch = np.sqrt(current.scatters.sum(0).diagonal() / new.scatters.sum(0).diagonal())
            new_scale = scale * stretch
            shape, rate = hyper.shrinkage_rate
            log_ratio += (n + shape) * np.log(stretch).sum()
            log_ratio -= rate * shrinkage_rate @ (new_scale - scale)
        log_new = _log_target(new, new_scale, concentration, hyper)
        log_ratio += log_new - log_current
        # The way back from a merge has probability under 1, so a losing merge needs no launch.
        if kept != other and log_ratio > 0:
            log_ratio += _log_scan(
                _launch(rng, factors[np.r_[anchors, rest]]), labels[rest] == other
            )
        if log_ratio > 0:
            labels, current, scale, log_current = proposed, new, new_scale, log_new
            accepted += 1
    return Outcome(labels, scale, accepted / n_proposals)
