"""Small irregular studies as dense arrays, and their translation into the kernels' containers.

Axes are replicate m, feature r, subject n and visit j. Values and unknowns lead with m.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from lamb_long.families import FAMILIES
from lamb_long.kernels.model.arrays import Chunks, Group, Model, Moments
from lamb_long.kernels.model.hazard import Hazard
from lamb_long.kernels.model.state import Curvature
from lamb_long.model.layout import kernel_class
from lamb_long.model.packing import pack_priors
from lamb_long.model.padding import resize
from tests.kernels import reference

N_FEATURES = 2
N_VISITS = 4
SPLIT_WIDTH = 2
#: The ω² of a hazard, which is not drawn.
HELD_VARIANCE = 0.2


class Spec(NamedTuple):
    """A group of features. With ``split``, a cell takes as many short chunks as it needs."""

    family: str
    trend_size: int
    split: bool = False
    n_levels: int = 0
    direct: bool = False

    @property
    def n_predictors(self):
        return self.n_levels - 1 if self.family == "categorical" else 1

    @property
    def volatile(self):
        return "volatile" in self.family

    @property
    def kernel(self):
        """The family under test."""
        if self.family == "hazard":
            return Hazard()
        name = self.family.split()[-1]
        return kernel_class(FAMILIES[name])(self.n_levels, "censored" in self.family, self.volatile)


class Visits(NamedTuple):
    """When and how one group of features was measured."""

    spec: Spec
    observed: np.ndarray  # r n j
    size: np.ndarray  # r n j
    basis: np.ndarray  # b r n j
    varying: np.ndarray  # v r n j
    baseline_mask: np.ndarray  # q r p
    varying_mask: np.ndarray  # g r


class Design(NamedTuple):
    groups: tuple[Visits, ...]
    baseline: np.ndarray  # n p


def make_design(specs, n_subjects=6, n_varying=1, seed=0):
    """Cells of 0 to 4 visits. Covariates are correlated and off centre; some are masked."""
    rng = np.random.default_rng(seed)
    shape = (N_FEATURES, n_subjects, N_VISITS)

    def visits(spec):
        counts = rng.permuted(np.resize([0, 1, 2, 3, 4, 4], shape[:2]), axis=1)
        if spec.direct and "censored" in spec.family:
            counts = np.minimum(counts, 1)
        time = rng.uniform(-1, 1.3, shape)
        size = np.ones(shape)
        if spec.family == "binomial":
            size = rng.integers(1, 6, shape).astype(float)
        if spec.family in ("poisson", "negative_binomial"):
            size = rng.uniform(0.5, 2, shape)
        baseline_mask = np.zeros((spec.n_predictors * spec.trend_size, N_FEATURES, 2))
        baseline_mask[:: spec.trend_size] = [[1, 1], [0, 1]]
        baseline_mask = np.pad(baseline_mask, ((0, int(spec.volatile)), (0, 0), (0, 0)))
        observed = np.arange(N_VISITS) < counts[..., None]
        if spec.family == "hazard":  # Causes share the pieces, and every other subject enters late.
            watched = observed[0] & (np.arange(N_VISITS) >= np.arange(n_subjects)[:, None] % 2)
            observed = np.broadcast_to(watched, shape)
            size = observed * rng.uniform(0.1, 0.5, shape[1:])
        return Visits(
            spec,
            observed,
            size,
            np.stack([time**power for power in range(spec.trend_size)]),
            0.4 + time / 2 + rng.normal(0, 0.7, (n_varying, *shape)),
            baseline_mask,
            np.tile([1.0, 0.0], (spec.n_predictors * n_varying, 1)),
        )

    sex = np.arange(n_subjects) % 2
    return Design(tuple(map(visits, specs)), np.c_[sex, sex / 2 + rng.normal(0, 0.8, n_subjects)])


def predictor(visits, effects):
    """The linear predictors, with axes (predictor, m, r, n, j)."""
    m, _, r, n = effects.random_effects.shape
    k = visits.spec.n_predictors
    trends, log_sd = np.split(effects.random_effects, [k * len(visits.basis)], 1)
    random = trends.reshape(m, k, len(visits.basis), r, n)
    fixed = effects.varying_effects.reshape(m, k, len(visits.varying), r)
    linear = np.einsum("mkbrn,brnj->kmrnj", random, visits.basis)
    linear += np.einsum("mkvr,vrnj->kmrnj", fixed, visits.varying)
    return np.concatenate([linear, np.repeat(log_sd.swapaxes(0, 1)[..., None], N_VISITS, -1)])


def by_effect(visits, slope):
    """Sums over each cell of slopes (predictor, m, r, n, j), for each random effect."""
    k = visits.spec.n_predictors
    trends = np.einsum("kmrnj,brnj->kbmrn", slope[:k], visits.basis)
    return np.concatenate([*trends, slope[k:].sum(-1)]).swapaxes(0, 1)


def arguments(visits, effects):
    """The predictor, size and own parameters, as ``reference`` takes them."""
    own = effects.parameters.swapaxes(0, 1)[..., None, None]
    return predictor(visits, effects), visits.size, own


def gram(visits, weights):
    """Z'WZ, Z'WX and X'WX of every cell, for weights with axes (predictor, predictor, r, n, j)."""

    def block(left, right):
        sums = np.einsum("klrnj,arnj,brnj->kalbrn", weights * visits.observed, left, right)
        k = len(weights)
        return sums.reshape(k * len(left), k * len(right), *sums.shape[-2:])

    z, x = visits.basis, visits.varying
    own, cross = block(z, z), block(z, x)
    if visits.spec.volatile:  # with a weight of 2 on log σ
        own = np.pad(own, ((0, 1), (0, 1), (0, 0), (0, 0)))
        own[-1, -1] = 2 * visits.observed.sum(-1)
        cross = np.pad(cross, ((0, 1), (0, 0), (0, 0), (0, 0)))
    return Curvature(own, cross, block(x, x))


def repeat(tree, count):
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def _moments(visits, values):
    y = values * visits.observed
    return Moments(
        repeat(gram(visits, np.ones((1, 1, 1, 1, 1))), len(y)),
        np.einsum("brnj,mrnj->mbrn", visits.basis, y),
        np.einsum("vrnj,mrnj->mvrn", visits.varying, y),
        (y**2).sum(-1),
        repeat(visits.observed.sum(-1, float), len(y)),
    )


def _chunks(visits, values):
    width = SPLIT_WIDTH if visits.spec.split else N_VISITS
    slots = np.arange(visits.observed.size).reshape(-1, width)
    observed, cell = visits.observed.ravel()[slots], None
    if visits.spec.split:  # drop the empty chunks, then add one as padding
        slots = slots[observed.any(1)]
        observed = np.r_[visits.observed.ravel()[slots], np.zeros((1, width), bool)]
        slots = np.r_[slots, slots[-1:]]
        cell = (slots[:, 0] // N_VISITS).astype(np.int32)

    def gather(array):
        flat = array.reshape(*array.shape[:-3], visits.observed.size)[..., slots.T]
        return flat.reshape(*flat.shape[:-1], *cells)

    cells = (1, len(slots)) if visits.spec.split else visits.observed.shape[:2]
    observed = observed.T.reshape(width, *cells)
    fixed = (gather(visits.size), observed, gather(visits.basis), gather(visits.varying), cell)
    chunks = Chunks(gather(values) * observed, *repeat(fixed, len(values)))
    if "censored" in visits.spec.family:
        return chunks._replace(size=reference.sides(chunks.value))
    if visits.spec.family == "hazard":
        y = chunks.value
        return chunks._replace(value=1.0 * (y > 0), size=np.abs(y), observed=y != 0)
    return chunks


def make_models(design, values, priors, n_factors):
    """One model a replicate, stacked along a first axis."""
    count = len(values[0])
    groups = tuple(
        Group(
            (_moments if visits.spec.family == "gaussian" else _chunks)(visits, y),
            *repeat((visits.baseline_mask, visits.varying_mask), count),
            visits.spec.kernel,
            visits.spec.direct,
            held=visits.spec.family == "hazard",
        )
        for visits, y in zip(design.groups, values, strict=True)
    )
    masks = np.ones(len(design.baseline)), np.ones(n_factors)
    return Model(groups, *repeat((design.baseline, pack_priors(priors, n_factors), *masks), count))


def pad_models(models, n, d):
    """The same models, with room for so many subjects and factors."""
    real, (*_, p) = models.present.shape[-1], models.baseline.shape

    def padded(group):
        if getattr(group.data, "cell", None) is None:
            return replace(group, data=jax.tree.map(lambda array: resize(array, n), group.data))
        feature, subject = np.divmod(group.data.cell, real)
        return replace(group, data=group.data._replace(cell=feature * n + subject))

    masks = resize(models.present, n), resize(models.active, d)
    return Model(
        tuple(map(padded, models.groups)), resize(models.baseline, n, p), models.hyper, *masks
    )


def take(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)
