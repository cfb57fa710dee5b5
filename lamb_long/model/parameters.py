"""Snapshots of the parameters, feature by feature and in the user's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from ..data import Feature, Panel, Schema
from ..kernels.model.families import Family
from .layout import effect_terms, family_of
from .packing import standardised


class FeatureDraws(NamedTuple):
    """One feature's parameters by snapshot, scaled so that predictors are in the user's units.

    That is after any transform. It has M predictors, each with b trend columns; if it is
    volatile, a last column is the log residual sd. ``own`` is as the family's methods take it.
    """

    position: int
    feature: Feature
    family: Family
    effect_rows: slice
    means: Float[np.ndarray, "S M b"]
    baseline_effects: Float[np.ndarray, "S M b p"]
    loadings: Float[np.ndarray, "S M b d"]
    variances: Float[np.ndarray, "S M b"]
    varying_effects: Float[np.ndarray, "S M v"]
    own: Float[np.ndarray, "P S"]


def by_feature(snapshots: xr.Dataset, schema: Schema) -> Iterator[FeatureDraws]:
    """Cut the snapshots' flat rows into features."""
    names = ("coefficients", "effect_variance", "varying_effects", "parameters")
    coefficients, variances, varying, parameters = (snapshots[name].to_numpy() for name in names)
    first_factor = 1 + len(schema.baseline)
    effects = predictors = own_rows = slice(0, 0)
    for position, feature in enumerate(schema.features):
        family = family_of(feature)
        shape = (len(coefficients), family.n_predictors, len(effect_terms(feature)))
        effects = slice(effects.stop, effects.stop + shape[1] * shape[2])
        predictors = slice(predictors.stop, predictors.stop + shape[1])
        own_rows = slice(own_rows.stop, own_rows.stop + family.n_parameters)
        unit = np.r_[np.full(feature.trend.size, feature.scale), np.ones(int(feature.volatile))]
        scaled = unit[:, None] * coefficients[:, effects].reshape(*shape, -1)
        scaled[:, :, 0, 0] += feature.center
        own = parameters[:, own_rows].T.copy()
        if feature.volatile:
            scaled[:, :, -1, 0] += np.log(feature.scale)
        elif family.continuous:
            own[0] += np.log(feature.scale)
        yield FeatureDraws(
            position,
            feature,
            family,
            effects,
            scaled[..., 0],
            scaled[..., 1:first_factor],
            scaled[..., first_factor:],
            unit**2 * variances[:, effects].reshape(shape),
            feature.scale * varying[:, predictors],
            own,
        )


def family_arguments(
    panel: Panel,
    draws: FeatureDraws,
    effects: Float[np.ndarray, "S M b N"],
    varying_effects: Float[np.ndarray, "S M v"],
    own: Float[np.ndarray, "P S"],
) -> tuple[Float[np.ndarray, "M S n"], Float[np.ndarray, " n"], Float[np.ndarray, "P S 1"]]:
    """The predictor, size and parameters of each measurement, on the kernels' scale."""
    feature, rows, own = draws.feature, panel.rows(draws.position), own[..., None].copy()
    _, size, bases = standardised(panel, draws.position)
    predictor = varying_effects @ panel.varying[rows].T
    for column, basis in enumerate(bases.T):
        predictor += effects[:, :, column, panel.subject[rows]] * basis
    predictor = (predictor - feature.center) / feature.scale
    if feature.volatile:
        log_sd = effects[:, :, -1, panel.subject[rows]] - np.log(feature.scale)
        predictor = np.concatenate([predictor, log_sd], axis=1)
    elif draws.family.continuous:
        own[0] -= np.log(feature.scale)
    return predictor.swapaxes(0, 1), size, own
