"""Simulate the model from given parameters, at the subjects, times and covariates of a design.

The design is a panel, whose values matter only for the limits that they show. The parameters are
snapshots of a fit, or arrays laid out like them, for the design's schema.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ..data import Panel
from . import elementwise
from .parameters import by_feature, family_arguments


class Simulated(NamedTuple):
    """One feature under each snapshot.

    Its random effects are scaled as in ``FeatureDraws``. Its values are in the user's units, and
    a censored one is at its limit.
    """

    position: int
    random_effects: Float[np.ndarray, "S M b N"]
    value: Float[np.ndarray, "S n"]
    side: Int[np.ndarray, "S n"]


class Cohort(NamedTuple):
    """The design with simulated measurements, and the truth behind them. Labels are slots."""

    panel: Panel
    labels: Int[np.ndarray, " N"]
    factors: Float[np.ndarray, "N d"]
    random_effects: tuple[Float[np.ndarray, "M b N"], ...]


def simulate_subjects(
    rng: np.random.Generator,
    count: int,
    shares: Float[np.ndarray, " H"],
    means: Float[np.ndarray, "H d"],
    precisions: Float[np.ndarray, "H d d"],
) -> tuple[Int[np.ndarray, " N"], Float[np.ndarray, "N d"]]:
    """Labels and factors from a mixture of normals. The shares need not add up to 1."""
    labels = rng.choice(len(shares), count, p=shares / shares.sum())
    factors = rng.normal(size=(count, means.shape[1]))
    for slot in np.unique(labels):
        root, members = np.linalg.cholesky(precisions[slot]), labels == slot
        factors[members] = means[slot] + np.linalg.solve(root.T, factors[members].T).T
    return labels, factors


def _record(
    design: Panel, position: int, standard: Float[np.ndarray, "S n"]
) -> tuple[Float[np.ndarray, "S n"], Int[np.ndarray, "S n"]]:
    """Take values from the kernels' scale to the user's, and censor them.

    Where a feature has no limit but the design has bounds, the furthest of those is the limit. A
    part of a composition keeps the design's geometric mean.
    """
    feature, rows = design.schema.features[position], design.rows(position)
    side = np.zeros(standard.shape, np.int8)
    if not feature.entry.continuous:
        return standard, side
    value = feature.transform.inverse(feature.center + feature.scale * standard)
    if feature.transform.kind == "clr":
        return np.maximum(value * design.size[rows] - feature.transform.shift, 0), side
    for sign, limit in zip((-1, 1), feature.limits, strict=True):
        bounds = design.recorded(position)[design.side[rows] == sign]
        if limit is None and len(bounds):
            limit = sign * (sign * bounds).max()
        if limit is not None:
            beyond = sign * value >= sign * limit
            value[beyond], side[beyond] = limit, sign
    return value, side


def simulate_features(
    rng: np.random.Generator,
    design: Panel,
    snapshots: xr.Dataset,
    factors: Float[np.ndarray, "S N d"],
) -> Iterator[Simulated]:
    """Random effects and measurements given the factors, a feature at a time to spare memory."""
    for part in by_feature(snapshots, design.schema):
        effects = part.baseline_effects @ design.baseline.T + part.loadings @ factors.mT[:, None]
        effects += rng.normal(
            part.means[..., None], part.variances[..., None] ** 0.5, effects.shape
        )
        predictor, size, own = family_arguments(
            design, part, effects, part.varying_effects, part.own
        )
        standard = np.empty((len(factors), 0))
        if len(size):  # New subjects may lack a feature.
            standard = elementwise.sample(part.family, rng, predictor, size, own)
        yield Simulated(part.position, effects, *_record(design, part.position, standard))


def simulate_cohort(
    rng: np.random.Generator,
    design: Panel,
    snapshot: xr.Dataset,
    shares: Float[np.ndarray, " H"] | None = None,
) -> Cohort:
    """New subjects in the place of the design's, from one snapshot such as ``isel(snapshot=0)``.

    Its components keep the shares that they have in it, unless others are given.
    """
    means, precisions = snapshot["means"].to_numpy(), snapshot["precisions"].to_numpy()
    if shares is None:
        shares = np.bincount(snapshot["labels"].to_numpy(), minlength=len(means)).astype(float)
    labels, factors = simulate_subjects(rng, len(design.ids), shares, means, precisions)
    parts = list(simulate_features(rng, design, snapshot.expand_dims("snapshot"), factors[None]))
    features = tuple(
        replace(feature, censored=feature.censored or bool(part.side.any()))
        for feature, part in zip(design.schema.features, parts, strict=True)
    )
    panel = replace(
        design,
        schema=replace(design.schema, features=features),
        value=np.concatenate([part.value[0] for part in parts]),
        side=np.concatenate([part.side[0] for part in parts]),
    )
    return Cohort(panel, labels, factors, tuple(part.random_effects[0] for part in parts))
