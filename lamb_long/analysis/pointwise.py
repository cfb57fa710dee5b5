"""Quantities with a value for every measurement: replicated data and the log likelihood."""

import numpy as np
from jaxtyping import Float

from ..data import Panel
from ..engine import memory
from ..engine.draws import Draws
from ..engine.layout import predictor_names
from ..errors import InputError
from . import elementwise
from .snapshots import FeatureDraws, by_feature


def _predictor(
    panel: Panel,
    draws: FeatureDraws,
    effects: Float[np.ndarray, "S M b N"],
    varying_effects: Float[np.ndarray, "S M v"],
) -> Float[np.ndarray, "M S n"]:
    rows = panel.rows(draws.position)
    predictor = varying_effects @ panel.varying[rows].T
    for column, basis in enumerate(draws.feature.trend.basis(panel.time[rows]).T):
        predictor += effects[:, :, column, panel.subject[rows]] * basis
    return predictor.swapaxes(0, 1)


def _require(panel: Panel, n_draws: int, task: str) -> None:
    """The result, and a few working copies of the largest feature's part of it."""
    values = len(panel.value) + 8 * int(np.bincount(panel.feature).max())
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
        rows = panel.rows(part.position)
        predictor = _predictor(panel, part, effects, part.varying_effects)
        values[:, rows] = elementwise.sample(
            part.family, rng, predictor, panel.size[rows], part.own[..., None]
        )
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
        raise InputError(
            "The pointwise log likelihood needs every draw of the random effects, which this fit "
            "did not keep. Fit again with keep_random_effects=True."
        )
    kept = draws.subject_draws["random_effects"].to_numpy()
    n_chains, n_draws, n = kept.shape[:3]
    _require(panel, n_chains * n_draws, "The pointwise log likelihood")
    values = np.empty((n_chains * n_draws, len(panel.value)))
    for part in by_feature(draws.snapshots, panel.schema):
        standard = kept[..., part.effect_rows].reshape(len(values), n, *part.means.shape[1:])
        effects = part.feature.scale * np.moveaxis(standard, 1, -1).astype(float)
        effects[:, :, 0] += part.feature.center
        predictor = _predictor(panel, part, effects, _varying_effects(panel, draws, part))
        rows, own = panel.rows(part.position), _own_parameters(draws, part)[..., None]
        values[:, rows] = elementwise.log_density(
            part.family, panel.value[rows], predictor, panel.size[rows], own
        )
    return values.reshape(n_chains, n_draws, -1)
