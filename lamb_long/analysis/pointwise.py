"""Quantities with a value for every measurement: replicated data and the log likelihood."""

import numpy as np
from jaxtyping import Float

from ..data import Panel
from ..errors import InputError
from ..model.layout import predictor_names
from ..model.packing import log_jacobian, standardised
from ..posterior.draws import Draws
from ..runtime import memory
from . import elementwise
from .snapshots import FeatureDraws, by_feature


def _given(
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


def _as_recorded(
    panel: Panel, draws: FeatureDraws, values: Float[np.ndarray, "S n"]
) -> Float[np.ndarray, "S n"]:
    """Simulated values of a continuous feature in the user's units, and within its limits."""
    feature, rows = draws.feature, panel.rows(draws.position)
    values = feature.transform.inverse(feature.center + feature.scale * values)
    if feature.transform.kind == "clr":
        return np.maximum(values * panel.size[rows] - feature.transform.shift, 0)
    recorded, side = panel.recorded(draws.position), panel.side[rows]
    for sign, limit in zip((-1, 1), feature.limits, strict=True):
        if (side == sign).any() or limit is not None:
            limit = sign * (sign * recorded[side == sign]).max() if limit is None else limit
            written = np.median(panel.value[rows][side == sign]) if (side == sign).any() else limit
            values = np.where(sign * values >= sign * limit, written, values)
    return values


def _require(panel: Panel, n_draws: int, task: str) -> None:
    """The result, and a few working copies of the largest feature's part of it."""
    values = len(panel.value) + 8 * int(panel.counts.max())
    memory.require(8 * n_draws * values, task, "Fit with fewer chains, draws or features.")


def replicate(panel: Panel, draws: Draws, seed: int) -> Float[np.ndarray, "chain draw n"]:
    """Simulate every measurement from each snapshot.

    Subjects keep their factors, covariates and times, and get fresh deviations from the factor
    model. So the replicates test that model, and not only the measurement noise.
    """
    snapshots = draws.snapshots.sortby("of_chain")
    count = snapshots.sizes["snapshot"]
    _require(panel, count, "The posterior predictive sample")
    rng = np.random.default_rng(seed)
    factors = snapshots["factors"].to_numpy().swapaxes(1, 2)[:, None]
    values = np.empty((count, len(panel.value)))
    for part in by_feature(snapshots, panel.schema):
        effects = part.baseline_effects @ panel.baseline.T + part.loadings @ factors
        effects += rng.normal(
            part.means[..., None], part.variances[..., None] ** 0.5, effects.shape
        )
        given = _given(panel, part, effects, part.varying_effects, part.own)
        drawn = elementwise.sample(part.family, rng, *given)
        rows = panel.rows(part.position)
        values[:, rows] = _as_recorded(panel, part, drawn) if part.family.continuous else drawn
    return values.reshape(draws.posterior.sizes["chain"], -1, len(panel.value))


def _own_parameters(draws: Draws, part: FeatureDraws) -> Float[np.ndarray, "P draws"]:
    """Take a feature's reported parameters back to the scale that its family works on."""
    feature, count = part.feature, draws.posterior["n_clusters"].size

    def reported(name: str, label: str) -> Float[np.ndarray, " draws"]:
        return draws.posterior[name].loc[:, :, label].to_numpy().ravel()

    if feature.family == "ordinal":
        pairs = zip(feature.levels, feature.levels[1:], strict=False)
        cuts = [reported("cut_point", f"{feature.name}: {low} | {high}") for low, high in pairs]
        return np.log(np.diff(cuts, axis=0))
    rows = [
        reported(name, feature.name) - (name == "degrees_of_freedom")
        for name in part.family.parameter_names
    ]
    return np.log(rows).reshape(len(rows), count)


def _varying_effects(
    panel: Panel, draws: Draws, part: FeatureDraws
) -> Float[np.ndarray, "draws M v"]:
    effects = np.zeros((draws.posterior["n_clusters"].size, *part.varying_effects.shape[1:]))
    for m, name in enumerate(predictor_names(part.feature)):
        for k, term in enumerate(panel.schema.varying):
            if term.name in part.feature.terms:
                reported = draws.posterior["fixed_effect"].loc[:, :, f"{name}: {term.name}"]
                effects[:, m, k] = reported.to_numpy().ravel() * term.scale
    return effects


def log_likelihood(panel: Panel, draws: Draws) -> Float[np.ndarray, "chain draw n"]:
    """The log density of each measurement in each draw, given the subject's random effects."""
    if "random_effects" not in draws.subject_draws:
        lack = draws.method.wording.no_random_effects
        raise InputError(f"The pointwise log likelihood needs {lack}")
    kept = draws.subject_draws["random_effects"].to_numpy()
    n_chains, n_draws, n = kept.shape[:3]
    _require(panel, n_chains * n_draws, "The pointwise log likelihood")
    values = np.empty((n_chains * n_draws, len(panel.value)))
    for part in by_feature(draws.snapshots, panel.schema):
        standard = kept[..., part.effect_rows].reshape(len(values), n, *part.means.shape[1:])
        effects, b = np.moveaxis(standard, 1, -1).astype(float), part.feature.trend.size
        effects[:, :, :b] *= part.feature.scale
        effects[:, :, 0] += part.feature.center
        effects[:, :, b:] += np.log(part.feature.scale)
        fixed = _varying_effects(panel, draws, part), _own_parameters(draws, part)
        value = standardised(panel, part.position)[0]
        density = elementwise.log_density(part.family, value, *_given(panel, part, effects, *fixed))
        values[:, panel.rows(part.position)] = density + log_jacobian(panel, part.position)
    return values.reshape(n_chains, n_draws, -1)
