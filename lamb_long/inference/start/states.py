"""Each chain's first state, from per-feature mixed models and a search for clusters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...data import Panel
from ...kernels.model.arrays import Model
from ...kernels.model.mixed_model import MixedModel, fit_mixed_models
from ...kernels.model.state import Mixture, State
from ...model.hazard import first_effects, without_event
from ...model.host import as_field, zeros
from ...model.layout import GroupLayout, flatten, lay_out
from ...model.packing import pack_priors
from ...options import Settings
from ...runtime import compiled
from .assays import assay_blocks, search_assays, strays_of_any
from .directions import MOST_COMPONENTS, Scores, find_strays, residuals, standardise, without
from .search import count_factors, initial_factors, search

JITTER = 0.3  # in within-cluster sd
LEAST_OWN_VARIANCE = 0.1  # of a random effect's, kept from the factors at the start


def _unpadded(fit: MixedModel, n: int) -> MixedModel:
    effects = fit.effects._replace(random_effects=fit.effects.random_effects[..., :n])
    return MixedModel(effects, fit.deviation[..., :n], fit.uncertainty[..., :n])


def _blur(
    rng: np.random.Generator, fit: MixedModel, group: GroupLayout
) -> Float[np.ndarray, "q R N"]:
    """Add back the uncertainty that piles estimates up on a few values.

    Discrete data give few distinct estimates, and subjects with little data all get the mean.
    Either would pass for a cluster.
    """
    variance = np.asarray(fit.uncertainty)
    if group.family.continuous:
        variance = np.maximum(variance - np.quantile(variance, 0.25, axis=-1, keepdims=True), 0)
    return np.asarray(fit.deviation) + np.sqrt(variance) * rng.normal(size=variance.shape)


def _whiten_within(
    factors: Float[np.ndarray, "N d"], labels: Int[np.ndarray, " N"]
) -> Float[np.ndarray, "N d"]:
    """Give the factors unit covariance within clusters, turning them as little as possible."""
    members = (np.unique(labels)[:, None] == labels).astype(float)
    within = residuals(factors, members.T)
    values, axes = np.linalg.eigh(within.T @ within / len(factors))
    return factors @ (axes / np.sqrt(np.maximum(values, 1e-4))) @ axes.T


def _split_one(
    rng: np.random.Generator, factors: Float[np.ndarray, "N d"], labels: Int[np.ndarray, " N"]
) -> Int[np.ndarray, " N"]:
    """Cut a random subject's cluster in two along a random direction."""
    chosen = labels == rng.choice(labels)
    height = factors @ rng.normal(size=factors.shape[1])
    return np.where(chosen & (height > np.median(height[chosen])), labels.max() + 1, labels)


def _merge_two(
    rng: np.random.Generator, factors: Float[np.ndarray, "N d"], labels: Int[np.ndarray, " N"]
) -> Int[np.ndarray, " N"]:
    """Join a random cluster to the nearest other one, if there is one."""
    means = np.array([factors[labels == k].mean(0) for k in range(labels.max() + 1)])
    chosen = rng.integers(len(means))
    nearest = np.argsort(((means - means[chosen]) ** 2).sum(1))[:2][-1]
    return np.unique(np.where(labels == chosen, nearest, labels), return_inverse=True)[1]


def _state(
    fits: Sequence[MixedModel],
    factors: Float[np.ndarray, "N d"],
    labels: Int[np.ndarray, " N"],
    settings: Settings,
) -> State:
    """Regress the estimated random effects on the factors. The first sweep draws the mixture."""
    n, d = factors.shape
    priors, slots = settings.priors, settings.max_clusters
    projection = factors @ np.linalg.inv(factors.T @ factors + np.eye(d))
    effects, sizes = [], []
    for fit in fits:
        rows = fit.deviation @ projection
        variance = fit.effects.effect_variance
        explained = ((rows @ (factors.T @ factors / n)) * rows).sum(-1)
        fixed = np.array(fit.effects.coefficients)
        sizes.append(np.abs(rows).reshape(-1, d))
        own = as_field(np.maximum(variance - explained, LEAST_OWN_VARIANCE * variance))
        coefficients = as_field(np.concatenate([fixed, rows], axis=-1))
        effects.append(fit.effects._replace(coefficients=coefficients, effect_variance=own))
    if isinstance(priors.shrinkage_rate, tuple):
        rate = priors.shrinkage / np.maximum(np.concatenate(sizes).mean(0), 1e-3)
    else:
        rate = np.full(d, priors.shrinkage_rate)
    subjects = as_field(factors), as_field(labels.astype(np.int32))
    mixture = blank_mixture(slots, d)
    return State(tuple(effects), *subjects, mixture, as_field(np.array(1.0)), as_field(rate))


def blank_mixture(n_slots: int, d: int) -> Mixture:
    """A mixture of the right shapes, for a sweep to draw."""
    return Mixture(zeros(n_slots), zeros(n_slots, d), zeros(n_slots, d, d), zeros(n_slots))


def estimated_effects(fits: Sequence[MixedModel], layout: Sequence[GroupLayout]) -> Scores:
    """Every subject's standardised random effects, covariates removed, in flat order."""
    rows = [group.effects for group in layout]
    return standardise(flatten([np.asarray(fit.deviation) for fit in fits], rows).T)


def _any_prior(model: Model) -> Model:
    """The start reads no cluster prior and no event, so all can share its compilation."""
    return without_event(model)._replace(hyper=replace(model.hyper, shrinkage=0.5))


def precompile_start(model: Model, device: Any) -> None:
    """Begin to compile what ``initial_states`` runs."""
    compiled.precompile(fit_mixed_models, (_any_prior(model),), [device])


def initial_states(model: Model, panel: Panel, settings: Settings, device: Any) -> list[State]:
    """One state a chain, no two alike.

    Rival partitions go to different chains. Of every four chains, two get a cluster too many and
    one a cluster too few, so chains that agree have come to one place from different sides.
    """
    # The number of factors is part of the model, so the search must not depend on the seed.
    rng = np.random.default_rng(0)
    n, layout = int(model.present.sum()), lay_out(panel.schema)
    padded = compiled.call(fit_mixed_models, _any_prior(model), device=device)
    fits = [_unpadded(fit, n) for fit in padded]
    rows = [group.effects for group in layout]
    scores = estimated_effects(fits, layout)
    blurred = standardise(
        flatten([_blur(rng, *pair) for pair in zip(fits, layout, strict=True)], rows).T
    )
    feature = flatten([group.features + 0 * group.effects for group in layout], rows)
    blocks = assay_blocks(panel, feature)
    strays = strays_of_any(blurred, blocks) if blocks else find_strays(blurred)
    usual, most = without(scores, strays), settings.max_clusters * 3 // 4
    if blocks:
        found, n_factors, focused = search_assays(
            rng, usual, without(blurred, strays), feature, most, blocks
        )
        scores = np.where(strays[:, None], scores, focused)
    else:
        found = search(rng, usual, without(blurred, strays), feature, most)
    if not blocks or settings.n_factors != "auto":
        n_factors = count_factors(rng, usual, feature, found, settings.n_factors)
    if strays.any() and settings.n_factors == "auto":
        # Strays take a factor for each direction that they lie in, and the clusters must not pay.
        values = np.linalg.svd(scores[strays], compute_uv=False)
        limit = min(max(MOST_COMPONENTS, n_factors), scores.shape[1], len(scores) - 1)
        n_factors = min(n_factors + int((values > values[0] / 3).sum()), limit)

    hyper = pack_priors(settings.priors, n_factors)
    spread = np.sqrt(hyper.cluster_scale / (settings.priors.cluster_df - 1))
    rng, states = np.random.default_rng(settings.seed), []
    for chain in range(settings.num_chains):
        labels = found.candidates[(chain + 1) // 4 % len(found.candidates)].labels
        factors = initial_factors(scores, found, labels, n_factors)
        labels = np.where(strays, min(labels.max() + 1, settings.max_clusters - 1), labels)
        labels = np.unique(labels, return_inverse=True)[1]
        factors = _whiten_within(factors, labels)
        if chain % 4 == 2:
            labels = _merge_two(rng, factors, labels)
            factors = _whiten_within(factors, labels)
        factors = _whiten_within(factors + JITTER * rng.normal(size=factors.shape), labels)
        if chain % 2 and labels.max() + 1 < settings.max_clusters:
            labels = _split_one(rng, factors, labels)
        state = _state(fits, spread * factors, labels, settings)
        states.append(
            state._replace(effects=state.effects + first_effects(panel, spread * factors))
        )
    return states
