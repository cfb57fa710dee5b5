"""Draws from the best approximation."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int
from scipy import special

from ...data import Panel
from ...kernels.mcmc.chain import GroupRecord
from ...kernels.model.arrays import Model
from ...kernels.model.priors import Hyperparameters
from ...kernels.model.state import Effects
from ...kernels.variational.mixture import Components
from ...kernels.variational.state import Approximation, Belief, Subjects
from ...kernels.variational.step import GlobalUpdate
from ...model.host import ABSENT
from ...model.layout import lay_out
from ...options import Settings
from ...posterior.draws import Draws, Snapshots, label_posterior, label_snapshots, label_subjects
from ...posterior.methods.variational import VariationalRecord
from ...posterior.modes import Mixtures, Modes, find_modes
from ...posterior.partition import from_probabilities
from ..footprint import LEAST_SUBJECT_DRAWS
from .subjects import draw_factors, draw_labels

#: The draws that hold every subject have about this many entries in all.
SUBJECT_ENTRIES = 4_000_000
MOST_SNAPSHOTS = 200


class SubjectDraws(NamedTuple):
    """What is kept of each subject. Only the slots that have members are counted."""

    probability: Float[np.ndarray, "N K"]
    misfit: Float[np.ndarray, " N"]
    labels: Int[np.ndarray, "draws N"]
    factors: Float[np.ndarray, "snapshots N d"]

    @classmethod
    def empty(cls, n: int, approximation: Approximation, num_samples: int) -> "SubjectDraws":
        count = min(max(SUBJECT_ENTRIES // n, LEAST_SUBJECT_DRAWS), num_samples)
        k, d = np.count_nonzero(approximation.moments[:, 0, 0]), len(approximation.shrinkage_rate)
        factors = np.empty((min(count, MOST_SNAPSHOTS), n, d), np.float32)
        return cls(
            np.empty((n, k), np.float32),
            np.empty(n, np.float32),
            np.empty((count, n), np.uint8),
            factors,
        )

    def fill(
        self,
        rng: np.random.Generator,
        who: Int[np.ndarray, " n"],
        subjects: Subjects,
        parts: Components,
    ) -> None:
        """Enter some ``Subjects``, who come first in its arrays."""
        self.probability[who] = probability = subjects.probability[:, parts.counts > 0]
        self.misfit[who] = subjects.misfit
        self.labels[:, who] = labels = draw_labels(rng, probability, len(self.labels))
        self.factors[:, who] = draw_factors(
            rng, subjects, occupied(parts), labels[: len(self.factors)]
        )


def occupied(parts: Components) -> Components:
    """``Components`` without the empty slots."""
    return Components(*(each[parts.counts > 0] for each in parts))


def draw_mixtures(
    rng: np.random.Generator,
    hyper: Hyperparameters,
    approximation: Approximation,
    parts: Components,
    count: int,
    settings: Settings,
) -> tuple[Float[np.ndarray, "count K d"], Float[np.ndarray, "count K d d"], Modes | None]:
    """The occupied components' means and precisions, by Bartlett's method, and how they join."""
    parts = occupied(parts)
    (k, d), df = parts.means.shape, hyper.cluster_df + parts.counts
    diagonal = np.sqrt(rng.chisquare(df[:, None] - np.arange(d), (count, k, d)))
    bartlett = np.tril(rng.normal(size=(count, k, d, d)), -1) + diagonal[..., None] * np.eye(d)
    root = np.linalg.cholesky(parts.precisions / df[:, None, None]) @ bartlett
    jitter = np.linalg.solve(root.mT, rng.normal(size=(count, k, d, 1)))[..., 0]
    jitter /= np.sqrt(hyper.cluster_mean_precision + parts.counts)[:, None]
    means = np.asarray(parts.means) + jitter
    precisions = root @ root.mT
    if not settings.fuse:
        return means, precisions, None
    information = np.zeros((d, d))
    for effects, covariance, *_ in approximation.beliefs:
        (q, _, u), rows = effects.coefficients.shape, effects.coefficients[..., -d:]
        own = covariance[: q * u, : q * u].reshape(q, u, q, u, -1)[:, -d:, :, -d:]
        squares = rows[..., None] * rows[..., None, :] + np.einsum("jajbr->jrab", own)
        information += np.tensordot(1 / effects.effect_variance, squares)
    counts = np.tile(np.maximum(parts.counts.round(), 1), (count, 1))
    shared = np.broadcast_to(information, (count, d, d))
    seen = Mixtures.blurred(counts, means, precisions, shared)
    return means, precisions, find_modes(seen, VariationalRecord.strictness(settings))


def _normal(
    rng: np.random.Generator, covariance: Float[np.ndarray, "R n n"], count: int
) -> Float[np.ndarray, "count n R"]:
    """Draws about zero. Variances may be 0, or differ by many orders of magnitude."""
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[..., None]
    unit = np.where(sd > 0, sd, 1)
    correlation = covariance / unit / unit.mT + np.eye(sd.shape[1]) * ((sd == 0) + 1e-12)
    return (sd * np.linalg.cholesky(correlation) @ rng.normal(size=(*sd.shape[:2], count))).T


def _draw_effects(
    rng: np.random.Generator, belief: Belief, precision: Float[Array, "q+P q+P R"], count: int
) -> Effects:
    mean, (q, n_features, u) = belief.effects, belief.effects.coefficients.shape
    linear = _normal(rng, np.asarray(belief.covariance).T, count)
    scales = _normal(rng, np.linalg.inv(precision.T), count)
    return Effects(
        ABSENT,
        mean.coefficients + linear[:, : q * u].reshape(count, q, u, n_features).swapaxes(2, 3),
        mean.varying_effects + linear[:, q * u :],
        mean.effect_variance * np.exp(scales[:, :q]),
        mean.parameters + scales[:, q:],
    )


def _record(
    effects: Effects,
    free: Float[np.ndarray, "q R p"],
    shifts: Float[np.ndarray, "S p d"],
    average: Float[Array, "u u"],
) -> GroupRecord:
    """As ``chain._record``. The approximation cuts the tie between the covariates' effects and the
    factors, which adds to the doubt about those effects. The ``shifts`` restore it.
    """
    d = shifts.shape[-1]
    rows, centre = effects.coefficients[..., -d:], average[0, -d:]
    population = np.array(effects.coefficients[..., :-d], order="C")
    population[..., 0] += rows @ centre
    population[..., 1:] -= free * (rows @ shifts.mT[:, None])
    shared = (rows @ (average[-d:, -d:] - np.outer(centre, centre)) * rows).sum(-1)
    sd = np.sqrt(shared + effects.effect_variance)
    arrays = population, effects.varying_effects, sd, effects.parameters
    return GroupRecord._make([*(np.asarray(each, np.float32)[None] for each in arrays), None])


def collect(
    rng: np.random.Generator,
    panel: Panel,
    settings: Settings,
    model: Model,
    approximation: Approximation,
    outcome: GlobalUpdate,
    cohort: SubjectDraws,
    by_start: xr.Dataset,
) -> Draws:
    """The draws, with a record of the subjects and of the starts."""
    hyper, count, d = model.hyper, settings.num_samples, len(approximation.shrinkage_rate)
    parts, sums = outcome.components, approximation.moments.sum(0)
    means, precisions, modes = draw_mixtures(rng, hyper, approximation, parts, count, settings)
    sizes, alpha = occupied(parts).counts, approximation.concentration
    slope = special.digamma(alpha + sizes.sum()) - special.digamma(alpha + 1)
    shape, rate = hyper.concentration
    concentration = rng.gamma(shape + len(sizes) - 1, 1 / (rate + slope), count)
    shifts = rng.normal(size=(count, len(outcome.shift_root))) @ outcome.shift_root
    shifts, n_snapshots = shifts.reshape(count, -1, d)[:, 1:], len(cohort.factors)

    groups, kept = [], []
    triples = zip(model.groups, approximation.beliefs, outcome.scale_precisions, strict=True)
    for group, belief, precision in triples:
        effects = _draw_effects(rng, belief, precision, count)
        groups.append(_record(effects, np.asarray(group.baseline_mask), shifts, sums / sums[0, 0]))
        kept.append(Effects(ABSENT, *(each[:n_snapshots] for each in effects[1:])))
    labels = from_probabilities(cohort.probability, modes and modes.cluster)
    by_subject = {
        "cluster": ("subject", labels.astype(np.uint8)),
        "probability": (("subject", "slot"), cohort.probability),
        "misfit": ("subject", cohort.misfit),
    }
    first = (each[:n_snapshots] for each in (cohort.labels, means, precisions, concentration))
    snapshots = Snapshots(tuple(kept), cohort.factors, *first)
    modes = modes and Modes(modes.cluster[None], modes.stray[None])
    return Draws(
        label_posterior(panel, groups, concentration[None], np.tile(sizes, (1, count, 1)), modes),
        xr.Dataset(),
        label_subjects(cohort.labels[None], modes),
        label_snapshots(snapshots, [0] * n_snapshots, lay_out(panel.schema)),
        VariationalRecord(by_start.assign(by_subject)),
    )
