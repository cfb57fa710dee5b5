"""Quantities with a value for every measurement: replicated data and the log likelihood."""

import numpy as np
from jaxtyping import Float

from ..data import Panel
from ..errors import InputError
from ..model import elementwise
from ..model.layout import predictor_names
from ..model.packing import log_jacobian, standardised
from ..model.parameters import FeatureDraws, by_feature, family_arguments
from ..model.simulate import Simulated, simulate_features
from ..posterior.draws import Draws
from ..runtime import memory


def _as_written(panel: Panel, simulated: Simulated) -> Float[np.ndarray, "S n"]:
    """Censored values as the data have them, which may be a stand-in such as half the limit."""
    rows, value = panel.rows(simulated.position), simulated.value
    for sign in (-1, 1):
        if (beyond := panel.side[rows] == sign).any():
            value = np.where(simulated.side == sign, np.median(panel.value[rows][beyond]), value)
    return value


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
    rng, factors = np.random.default_rng(seed), snapshots["factors"].to_numpy()
    values = np.empty((count, len(panel.value)))
    for simulated in simulate_features(rng, panel, snapshots, factors):
        values[:, panel.rows(simulated.position)] = _as_written(panel, simulated)
    return values.reshape(draws.posterior.sizes["chain"], -1, len(panel.value))


def _own_parameters(draws: Draws, part: FeatureDraws) -> Float[np.ndarray, "P draws"]:
    """Take a feature's reported parameters back to the scale that its family works on."""
    feature, count = part.feature, draws.posterior["n_clusters"].size
    rows = []
    for k, name in enumerate(part.family.parameter_names):
        label = feature.name
        if name == "cut_point":
            label += f": {feature.levels[k]} | {feature.levels[k + 1]}"
        rows.append(draws.posterior[name].loc[:, :, label].to_numpy())
    return part.family.unconstrain(np.reshape(rows, (len(rows), count)))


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
        raise InputError(
            f"The log likelihood by measurement needs {lack} That by subject needs none: use "
            'log_likelihood="subject".'
        )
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
        given = family_arguments(panel, part, effects, *fixed)
        density = elementwise.log_density(part.family, value, *given)
        values[:, panel.rows(part.position)] = density + log_jacobian(panel, part.position)
    return values.reshape(n_chains, n_draws, -1)
