"""Membership probabilities for subjects who were not in the fit."""

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy import special, stats

from .data import Panel
from .engine import compiled
from .engine.draws import snapshot_effects
from .engine.layout import lay_out
from .engine.packing import pack, pack_priors
from .kernels.predict import cluster_evidence
from .partition import match_slots
from .priors import Priors

MOST_DRAWS = 40
SUBJECTS_AT_ONCE = 2048
UNFAMILIAR_TAIL = 1e-6


def _count_effects(panel: Panel) -> Int[np.ndarray, " N"]:
    """How many random effects each subject's measurements bear on."""
    total = np.zeros(len(panel.ids), int)
    for group in lay_out(panel.schema):
        for index in group.features:
            visits = np.bincount(panel.subject[panel.rows(index)], minlength=len(total))
            total += np.minimum(visits * group.family.n_predictors, len(group.effects))
    return total


def predict(
    panel: Panel, snapshots: xr.Dataset, labels: Int[np.ndarray, " fitted"], priors: Priors
) -> tuple[Float[np.ndarray, "N K"], Bool[np.ndarray, " N"]]:
    """Each subject's probability of each cluster, and whether it resembles none.

    A subject resembles none if a cluster of its own is more probable than all the fitted ones
    together, or if its random effects are far outside even the nearest cluster's.
    """
    count = snapshots.sizes["snapshot"]
    snapshots = snapshots.isel(
        snapshot=np.linspace(0, count - 1, min(count, MOST_DRAWS)).astype(int)
    )
    draws, n_slots, d = snapshots["labels"].to_numpy(), *snapshots["means"].shape[1:]
    sizes = np.stack([np.bincount(draw, minlength=n_slots) for draw in draws])
    slots = np.arange(len(draws))[:, None], np.argsort(-sizes)[:, : (sizes > 0).sum(1).max()]
    matches = np.stack([match_slots(draw, labels, n_slots) for draw in draws])[slots]

    # The last column is a new cluster, by a normal approximation to the prior predictive.
    hyper = pack_priors(priors, d)
    variance = (
        hyper.cluster_scale * (1 + 1 / hyper.cluster_mean_precision) / (priors.cluster_df - 1)
    )
    means = np.insert(snapshots["means"].to_numpy()[slots], len(slots[1].T), hyper.cluster_mean, 1)
    precisions = np.insert(
        snapshots["precisions"].to_numpy()[slots], len(slots[1].T), np.eye(d) / variance, 1
    )
    weights = np.c_[sizes[slots], snapshots["concentration"]][..., None]

    effects, n = snapshot_effects(snapshots, lay_out(panel.schema)), len(panel.ids)
    parts = [
        compiled.call(
            cluster_evidence, pack(panel.take(chosen), priors, d), effects, means, precisions
        )
        for chosen in np.array_split(np.arange(n), -(-n // SUBJECTS_AT_ONCE))
    ]
    log_likelihood, distance = np.concatenate(parts, axis=-1)
    logits = log_likelihood + special.xlogy(1, weights)
    probability = np.einsum("shn,shk->nk", special.softmax(logits[:, :-1], axis=1), matches)
    alone = special.softmax(logits, axis=1)[:, -1].mean(0) > 0.5
    nearest = np.median(np.where(weights > 0, distance, np.inf)[:, :-1].min(1), axis=0)
    remote = ~(nearest < stats.chi2.isf(UNFAMILIAR_TAIL, _count_effects(panel)))
    return probability / probability.sum(1, keepdims=True), alone | remote
