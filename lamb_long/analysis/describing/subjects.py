"""Each subject's own trends, and what they leave of the measurements.

Snapshots hold no random effects. They are found again here as the mode given the subject's
measurements, around what the factors predict and at the other parameters' posterior means. For a
Gaussian feature that is the posterior mean. Everything is on the kernels' scale.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from ...data import Panel
from ...kernels.model.families import LEAST_LOG_SD, Family
from ...model.elementwise import _in_blocks
from ...model.layout import GroupLayout, lay_out
from ...model.packing import standardised
from ...posterior import partition
from ...posterior.clustering import Labels

MOST_SNAPSHOTS, MOST_STEPS, TOLERANCE = 50, 12, 0.02
#: Features of one kind are worked on together, up to about this many measurements.
AT_ONCE = 250_000
#: A sample of a large cohort has about this many measurements, but so many of each cluster.
MOST_MEASUREMENTS, LEAST_MEMBERS = 500_000, 200

Rows = Float[np.ndarray, " n"]


class Fitted(NamedTuple):
    """One linear predictor of each of R features, at their n measurements.

    A cell is one subject's measurements of one feature.

    Attributes
    ----------
    features, predictors, effects
        Their positions in the schema, and in the snapshots' flat rows.
    category
        Which of its feature's predictors this is. Only unordered levels have several.
    rows, member, starts
        Each measurement's place in the panel and in ``features``, and each cell's first one.
    mean
        The predictor of a continuous feature, a mean at size 1, or an ordinal one's mean code.
    score, weight
        The log likelihood's slope and curvature in the predictor, times ``dispersion``.
    dispersion
        σ² for a continuous feature, and otherwise 1.
    pull, information
        The slope and curvature of a cell's likelihood in a shift of its random effects' mean.
    unshared
        The variance that no factor accounts for: of subjects' own deviations, and of the noise.
    """

    features: Int[np.ndarray, " R"]
    predictors: Int[np.ndarray, " R"]
    effects: Int[np.ndarray, "R b"]
    category: int
    rows: Int[np.ndarray, " n"]
    member: Int[np.ndarray, " n"]
    starts: Int[np.ndarray, " cells"]
    basis: Float[np.ndarray, "n b"]
    mean: Rows
    score: Rows
    weight: Rows
    dispersion: Rows
    pull: Float[np.ndarray, "cells b"]
    information: Float[np.ndarray, "cells b"]
    unshared: Float[np.ndarray, " R"]

    def variance(self, loadings: Float[np.ndarray, "effects d"]) -> Float[np.ndarray, " R"]:
        """That of one measurement, around the cohort's trend and at given covariates."""
        return self.unshared + (loadings[self.effects] ** 2).sum((1, 2))


class Sample(NamedTuple):
    """Some subjects, by position, with their labels, their measurements and the fit to them."""

    subjects: Int[np.ndarray, " n"]
    labels: Labels
    panel: Panel
    batches: tuple[Fitted, ...]


def runs(*keys: np.ndarray) -> Int[np.ndarray, " runs"]:
    """Where each run of equal keys starts."""
    return np.flatnonzero(np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0))


def spread_over(starts: Int[np.ndarray, " runs"], count: int) -> Int[np.ndarray, " count"]:
    """The run that each element is in."""
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=count))


@partial(jax.jit, static_argnums=0)
def _derivatives(
    family: Family, _: Any, predictor: Array, own: Array, y: Array, size: Array
) -> Array:
    m = family.n_predictors
    score = jax.grad(lambda at: family.log_kernel(y[0], at, size[0], own).sum())(predictor)
    weights = family.weights(y[0], predictor, size[0], own)[:m, :m].reshape(m * m, -1)
    return jnp.concatenate([score[:m], weights, family.mean(predictor, own)])


class _Likelihood(NamedTuple):
    """Measurements with all but their predictors. A volatile one's ``log_sd`` is held fixed."""

    family: Family
    value: Rows
    size: Rows
    own: Float[np.ndarray, "P n"]
    log_sd: Rows

    @property
    def quadratic(self) -> bool:
        return type(self.family)().conjugate and not self.family.censored

    def __call__(
        self, predictor: Float[np.ndarray, "n M"]
    ) -> tuple[Float[np.ndarray, "n M"], Float[np.ndarray, "n M M"], Float[np.ndarray, "n k"]]:
        """The scores, the weights and the family's means."""
        if self.quadratic:
            precision = np.exp(-2 * self.log_sd)[:, None]
            return (self.value[:, None] - predictor) * precision, precision[..., None], predictor
        m = predictor.shape[1]
        at = np.vstack([predictor.T, self.log_sd]) if self.family.volatile else predictor.T
        found = _in_blocks(
            _derivatives, self.family, at, self.own, self.value[None], self.size[None]
        )
        score, weights, mean = np.split(found.T, [m, m + m * m], axis=1)
        return score, weights.reshape(-1, m, m), mean


class _Means(NamedTuple):
    """Posterior means. Loadings and factors turn together, so only their product is averaged."""

    coefficients: Float[np.ndarray, "effects regressors"]
    regressors: Float[np.ndarray, "N regressors"]
    variances: Float[np.ndarray, " effects"]
    varying: Float[np.ndarray, "predictors v"]
    own: Float[np.ndarray, " parameters"]

    @classmethod
    def of(cls, panel: Panel, snapshots: xr.Dataset, subjects: Int[np.ndarray, " N"]) -> "_Means":
        used = partition.evenly(np.arange(snapshots.sizes["snapshot"]), MOST_SNAPSHOTS)
        coefficients, first = snapshots["coefficients"].to_numpy(), 1 + panel.baseline.shape[1]
        loadings = [coefficients[s, :, first:] / len(used) for s in used]
        factors = [snapshots["factors"].to_numpy()[s, subjects] for s in used]
        names = ("effect_variance", "varying_effects", "parameters")
        return cls(
            np.hstack([coefficients[used, :, :first].mean(0), *loadings]),
            np.hstack([np.ones((len(subjects), 1)), panel.baseline, *factors]),
            *(snapshots[name].to_numpy().mean(0, dtype=float) for name in names),
        )


def _fit(panel: Panel, group: GroupLayout, means: _Means) -> Iterator[Fitted]:
    family, m, spans = group.family, group.family.n_predictors, map(panel.rows, group.features)
    rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    parts = zip(*(standardised(panel, k) for k in group.features), strict=True)
    value, size, basis = map(np.concatenate, parts)
    member, subject = np.searchsorted(group.features, panel.feature[rows]), panel.subject[rows]
    starts, b = runs(member, subject), basis.shape[1]
    cell, effects = (
        spread_over(starts, len(rows)),
        group.effects.T.reshape(-1, m, b + family.volatile),
    )
    centres = means.coefficients[group.effects.T] @ means.regressors.T
    centres = centres[member[starts], :, subject[starts]].reshape(len(starts), m, -1)
    expected = np.einsum("nmb,nb->nm", centres[cell, :, :b], basis)
    expected += np.einsum(
        "nmv,nv->nm", means.varying[group.predictors.T][member], panel.varying[rows]
    )
    own, variances = means.own[group.parameters], means.variances[effects[..., :b]]
    log_sd, single = np.zeros(len(rows)), family.continuous and panel.schema.time is None
    if single:  # One value cannot tell a subject's deviation from noise, so all is called noise.
        own[0], variances = np.log(np.exp(2 * own[0]) + variances.ravel()) / 2, 1e-12 * variances
    if family.volatile:
        log_sd = np.maximum(centres[cell, 0, b], LEAST_LOG_SD)
    elif family.continuous:
        log_sd = own[0, member]
    likelihood = _Likelihood(family, value, size, own[:, member], log_sd)
    precision = 1 / variances.reshape(-1, m * b)[member[starts]]
    deviation, squares = (
        np.zeros_like(precision),
        basis[:, None, :, None, None] * basis[:, None, None, None],
    )
    for steps_left in range(0 if single else 1 if likelihood.quadratic else MOST_STEPS, -1, -1):
        predictor = expected + np.einsum("nmb,nb->nm", deviation.reshape(-1, m, b)[cell], basis)
        score, weights, mean = likelihood(predictor)
        pull = np.add.reduceat(score[..., None] * basis[:, None], starts).reshape(-1, m * b)
        curvature = np.add.reduceat(weights[:, :, None, :, None] * squares, starts)
        curvature = curvature.reshape(-1, m * b, m * b)
        covariance = np.linalg.inv(curvature + precision[..., None] * np.eye(m * b))
        step = np.einsum("cqr,cr->cq", covariance, pull - precision * deviation)
        if not steps_left or np.abs(step).max() < TOLERANCE * (not likelihood.quadratic):
            break
        # A whole step can overshoot where the link is curved.
        deviation += step if family.continuous else step / np.abs(step).max(1)[:, None].clip(1)
    information = np.einsum("cqr,crq->cq", curvature, covariance) * precision
    dispersion, count = np.exp(2 * log_sd), len(group.features)
    if panel.schema.features[group.features[0]].entry.values == "ordered":
        mean = mean @ np.arange(family.n_levels)[:, None]
    for k in range(m):
        weight, columns = weights[:, k, k] * dispersion, slice(k * b, (k + 1) * b)
        totals = np.bincount(member, weight, count)
        noise = np.bincount(member, dispersion, count) / np.maximum(totals, 1e-12)
        yield Fitted(
            *(group.features, group.predictors[k], effects[:, k, :b], k, rows, member, starts),
            *(basis, mean[:, k - m], score[:, k] * dispersion, weight, dispersion),
            *(pull[:, columns], information[:, columns], variances[:, k].sum(1) + noise),
        )


def fit_subjects(
    panel: Panel,
    snapshots: xr.Dataset,
    subjects: Int[np.ndarray, " N"],
    features: Sequence[int] | None = None,
) -> Iterator[Fitted]:
    """Fit a panel, whose subjects have these positions in the snapshots."""
    means, counts = _Means.of(panel, snapshots, subjects), panel.counts
    for group in lay_out(panel.schema):
        chosen = np.flatnonzero(
            np.isin(group.features, group.features if features is None else features)
        )
        batch = np.cumsum(np.maximum(counts[group.features[chosen]], len(subjects))) // AT_ONCE
        for some in (chosen[batch == number] for number in np.unique(batch)):
            part = GroupLayout(group.family, *(rows[..., some] for rows in group[1:]))
            yield from _fit(panel, part, means)


def fit_sample(panel: Panel, snapshots: xr.Dataset, labels: Labels) -> Sample:
    """Fit every subject, or in a large cohort some of each cluster and of each feature."""
    subjects, share = np.arange(len(labels)), MOST_MEASUREMENTS / len(panel.value)
    chance = np.maximum(share, LEAST_MEMBERS / np.bincount(labels))[labels]
    if (chance < 1).any():
        luck = np.random.default_rng(0).random(len(labels))
        kept = luck < chance
        for position in np.flatnonzero(panel.counts * share < LEAST_MEMBERS):
            measured = np.unique(panel.subject[panel.rows(position)])
            kept[measured[np.argsort(luck[measured])[:LEAST_MEMBERS]]] = True
        for position in range(len(panel.schema.features)):
            kept[panel.subject[panel.rows(position).start]] = True
        subjects = np.flatnonzero(kept)
        panel = panel.take(subjects)
    return Sample(
        subjects,
        labels[subjects].astype(int),
        panel,
        tuple(fit_subjects(panel, snapshots, subjects)),
    )
