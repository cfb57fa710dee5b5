"""Covariate effects, aligned factors, and draws of each subject's cluster."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from ..data import Feature, Schema
from ..data.messages.phrases import quoted
from ..errors import InputError
from ..model.layout import predictor_names
from ..posterior.clustering import Clustering
from ..posterior.diagnostics import Diagnostics
from ..posterior.partition import match_slots
from ..runtime import memory
from .snapshots import summarise


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Insist on a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def effect_scale(feature: Feature) -> str:
    """What a feature's effects are changes in."""
    return feature.entry.scale if feature.transform.kind == "none" else str(feature.transform)


def fixed_effects(schema: Schema, posterior: xr.Dataset, interval: float) -> pd.DataFrame:
    """The effect of one unit of each covariate on each linear predictor, and that one's scale."""
    pairs = [
        (name, term.name)
        for feature in schema.features
        for name in predictor_names(feature)
        for term in schema.baseline + schema.varying
        if term.name in feature.terms
    ]
    values = np.empty((2, 0))
    if pairs:
        chosen = posterior["fixed_effect"].loc[:, :, [f"{name}: {term}" for name, term in pairs]]
        values = chosen.to_numpy().reshape(-1, len(pairs))
    index = pd.MultiIndex.from_tuples(pairs, names=["feature", "covariate"])
    scales = {name: effect_scale(f) for f in schema.features for name in predictor_names(f)}
    table = pd.DataFrame(summarise(values, interval), index)
    return table.assign(scale=[scales[name] for name, _ in pairs])


def unmixed_effects(diagnostics: Diagnostics) -> list[str]:
    """A caution that names the covariates' effects which have not mixed, if there are any."""
    start = "fixed_effect["
    names = [name[len(start) : -1] for name in diagnostics.unmixed if name.startswith(start)]
    return [
        f"The chains have not mixed for {quoted(names, 12)}, so those estimates and intervals are "
        'rough. Fit with until="all", or extend the fit.'
    ] * bool(names)


def membership_draws(clustering: Clustering, count: int, seed: int) -> Int[np.ndarray, "N count"]:
    """Evenly spaced sampled partitions, renumbered as the reported clusters."""
    draws, labels = clustering.components, clustering.labels
    exact = clustering.rule is None and clustering.slot_probabilities is not None
    if check_count("count", count) > len(draws) and not exact:
        raise InputError(f"The fit has {len(draws):,} draws. Ask for at most that many.")
    memory.require(16 * count * len(labels), "The table of membership draws", "Ask for fewer.")
    rng, n_slots = np.random.default_rng(check_count("seed", seed, 0)), int(draws.max()) + 1
    if clustering.rule is not None:
        placed = clustering.placed
        return placed[np.linspace(0, len(placed) - 1, count).round().astype(int)].T.astype(int)
    if exact:
        bounds = clustering.membership.cumsum(1)[:, :-1]
        return np.column_stack(
            [(rng.random((len(labels), 1)) >= bounds).sum(1) for _ in range(count)]
        )
    columns = []
    for draw in draws[np.linspace(0, len(draws) - 1, count).astype(int)]:
        # Where a draw joins clusters, its members are dealt among them as `membership` does.
        bounds = match_slots(draw, labels, n_slots).cumsum(1)[draw, :-1]
        columns.append((rng.random((len(draw), 1)) >= bounds).sum(1))
    return np.column_stack(columns)
