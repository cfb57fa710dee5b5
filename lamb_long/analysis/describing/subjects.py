"""Each subject's own trends, and what they leave of the measurements.

Snapshots hold no random effects. They are found again here as the mode given the subject's
measurements, around what the factors predict and at the other parameters' posterior means. For a
Gaussian feature that is the posterior mean. Under a curved link a mode would bias fitted means, so
all is averaged over the doubt about the predictor. Everything is on the kernels' scale.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ...data import Panel
from ...kernels.model.families import LEAST_LOG_SD
from ...model.layout import GroupLayout, lay_out
from ...model.packing import standardised
from ...posterior import partition
from ...posterior.clustering import Labels
from .newton import Cells, Likelihood, Rows, runs, spread_over

MOST_SNAPSHOTS, MOST_STEPS = 50, 12
#: Features of one kind are worked on together, up to about this many measurements.
AT_ONCE = 250_000
#: A sample of a large cohort has about this many measurements, but so many of each cluster.
MOST_MEASUREMENTS, LEAST_MEMBERS = 500_000, 200


class Fitted(NamedTuple):
    """One linear predictor of each of R features, at their n measurements.

    A cell is one subject's measurements of one feature.

    Attributes
    ----------
    features, effects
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


class _Means(NamedTuple):
    """Posterior means. Loadings and factors turn together, so only their product is averaged."""

    coefficients: Float[np.ndarray, "effects regressors"]
    regressors: Float[np.ndarray, "N regressors"]
    variances: Float[np.ndarray, " effects"]
    varying: Float[np.ndarray, "predictors v"]
    own: Float[np.ndarray, " parameters"]
    n_snapshots: int
    n_factors: int

    @classmethod
    def of(cls, panel: Panel, snapshots: xr.Dataset, subjects: Int[np.ndarray, " N"]) -> "_Means":
        used = partition.evenly(np.arange(snapshots.sizes["snapshot"]), MOST_SNAPSHOTS)
        coefficients, first = snapshots["coefficients"].to_numpy(), 1 + panel.baseline.shape[1]
        loadings = [coefficients[s, :, first:] / len(used) for s in used]
        factors = [snapshots["factors"].to_numpy()[s, subjects] for s in used]
        names = ("effect_variance", "varying_effects", "parameters")
        variances, varying, own = (snapshots[name].to_numpy().mean(0, float) for name in names)
        return cls(
            np.hstack([coefficients[used, :, :first].mean(0), *loadings]),
            np.hstack([np.ones((len(subjects), 1)), panel.baseline, *factors]),
            variances,
            varying,
            own,
            len(used),
            snapshots.sizes["factor"],
        )

    def doubt(self, effects: Int[np.ndarray, "R q"]) -> Float[np.ndarray, "R q N"]:
        """The posterior variance of what the factors predict."""
        width, shape = self.n_snapshots * self.n_factors, (self.n_snapshots, self.n_factors)
        loadings = (
            self.coefficients[effects.ravel(), -width:].reshape(-1, *shape) * self.n_snapshots
        )
        factors = self.regressors[:, -width:].reshape(-1, *shape)
        total, squares = np.zeros((2, effects.size, len(factors)))
        for s in range(self.n_snapshots):
            total += (predicted := loadings[:, s] @ factors[:, s].T) / self.n_snapshots
            squares += predicted**2 / self.n_snapshots
        return np.maximum(squares - total**2, 0).reshape(*effects.shape, -1)


def _fit(panel: Panel, group: GroupLayout, means: _Means) -> Iterator[Fitted]:
    family, m, spans = group.family, group.family.n_predictors, map(panel.rows, group.features)
    rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    parts = zip(*(standardised(panel, k) for k in group.features), strict=True)
    value, size, basis = map(np.concatenate, parts)
    member, subject = np.searchsorted(group.features, panel.feature[rows]), panel.subject[rows]
    starts, b = runs(member, subject), basis.shape[1]
    effects = group.effects.T.reshape(-1, m, b + family.volatile)[..., :b]
    each = member[starts], slice(None), subject[starts]
    centres = np.tensordot(means.coefficients[group.effects.T], means.regressors.T, 1)[each]
    centres = centres.reshape(len(starts), m, -1)[spread_over(starts, len(rows))]
    expected = np.einsum("nmb,nb->nm", centres[..., :b], basis)
    varying = means.varying[group.predictors.T][member]
    expected += np.einsum("nmv,nv->nm", varying, panel.varying[rows])
    own, variances = means.own[group.parameters], means.variances[effects]
    log_sd, single = np.zeros(len(rows)), family.continuous and panel.schema.time is None
    if single:  # One value cannot tell a subject's deviation from noise, so all is called noise.
        own[0], variances = np.log(np.exp(2 * own[0]) + variances.ravel()) / 2, 1e-12 * variances
    if family.volatile:
        log_sd = np.maximum(centres[:, 0, b], LEAST_LOG_SD)
    elif family.continuous:
        log_sd = own[0, member]
    precision = 1 / variances.reshape(-1, m * b)[member[starts]]
    doubt = 0 * precision if family.continuous else means.doubt(group.effects.T)[each]
    score, weights, mean, pull, information = Cells(
        starts, basis, expected, precision, doubt
    ).solve(Likelihood(family, value, size, own[:, member], log_sd), 0 if single else MOST_STEPS)
    dispersion = np.exp(2 * log_sd)
    if panel.schema.features[group.features[0]].entry.values == "ordered":
        mean = mean @ np.arange(family.n_levels)[:, None]
    for k in range(m):
        weight, columns = weights[:, k, k] * dispersion, slice(k * b, (k + 1) * b)
        noise = np.bincount(member, dispersion) / np.maximum(np.bincount(member, weight), 1e-12)
        yield Fitted(
            *(group.features, effects[:, k], k, rows, member, starts, basis),
            *(mean[:, k - m], score[:, k] * dispersion, weight, dispersion),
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
        for position in np.flatnonzero(panel.counts * share < LEAST_MEMBERS).tolist():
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
