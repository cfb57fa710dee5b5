"""A method's draws as labelled arrays: what a fit holds and saves."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float, Int

from ..data import Panel
from ..data.panel.schema import Schema
from ..kernels.mcmc.chain import GroupRecord
from ..kernels.model.state import Effects
from ..model.elementwise import report
from ..model.host import ABSENT, as_field
from ..model.layout import GroupLayout, effect_table, flatten, lay_out, predictor_names
from ..model.packing import log_jacobian
from .modes import Modes

if TYPE_CHECKING:
    from .methods.base import MethodRecord

SAMPLE = ("chain", "draw")
#: Whole parameter sets kept a chain, for prediction and the summaries that need loadings.
MOST_SNAPSHOTS = 50


class Snapshots(NamedTuple):
    """Whole parameter sets, along a first axis of every array. Random effects are not read."""

    effects: tuple[Effects, ...]
    factors: Float[ArrayLike, "S N d"]
    labels: Int[ArrayLike, "S N"]
    means: Float[ArrayLike, "S H d"]
    precisions: Float[ArrayLike, "S H d d"]
    concentration: Float[ArrayLike, " S"]


class Draws(NamedTuple):
    """Everything that fitting produced.

    Attributes
    ----------
    posterior
        Label-invariant quantities of every draw, in the user's units.
    sample_stats
        Acceptance rates.
    subject_draws
        ``labels`` (chain, draw, subject): the slots of the subjects' components, whose numbers
        mean nothing across draws. If components are joined, ``cluster`` and ``stray`` (chain,
        draw, slot) are ``modes.Modes``. On request also ``random_effects`` (chain, draw,
        subject, effect), on the kernels' scale.
    snapshots
        All parameters but the random effects, on the kernels' scale, at evenly spaced sweeps.
        A subject's random effects have mean ``coefficients @ (1, baseline, factors)``.
    method
        What only this method leaves, and all that depends on which method ran.
    """

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    subject_draws: xr.Dataset
    snapshots: xr.Dataset
    method: "MethodRecord"

    @property
    def fused(self) -> bool:
        """Whether components are joined into clusters."""
        return "cluster" in self.subject_draws

    def partitions(self) -> Int[np.ndarray, "chain draw N"]:
        """Every draw's clusters, under numbers that mean nothing across draws."""
        return by_subject(self.subject_draws, "cluster" if self.fused else None)


def by_subject(subject_draws: xr.Dataset, name: str | None) -> np.ndarray:
    """What a variable holds for each subject's slot, or the slots themselves."""
    labels = subject_draws["labels"].to_numpy()
    return labels if name is None else np.take_along_axis(subject_draws[name].values, labels, -1)


def _by_predictor(
    varying: Float[ArrayLike, "*s g R"], group: GroupLayout
) -> Float[np.ndarray, "*s M R v"]:
    m, n_features = group.predictors.shape
    varying = np.asarray(varying)
    shape = (*varying.shape[:-2], m, varying.shape[-2] // m, n_features)
    return varying.reshape(shape).swapaxes(-1, -2)


def _scales(schema: Schema, group: GroupLayout) -> Float[np.ndarray, " R"]:
    return np.array([schema.features[index].scale for index in group.features])


def _means(draws: GroupRecord, schema: Schema, group: GroupLayout) -> Float[np.ndarray, "*s q R"]:
    """One group's mean effects, in the user's units."""
    features, scale = [schema.features[index] for index in group.features], _scales(schema, group)
    to_user = np.stack([feature.trend.to_user for feature in features], -1)
    center, size = np.array([feature.center for feature in features]), len(to_user)
    standard = np.asarray(draws.population)[..., 0]
    mean = np.empty(standard.shape)
    for first in range(0, len(group.predictors) * size, size):
        span = slice(first, first + size)
        scaled = standard[..., span, :] * scale
        scaled[..., 0, :] += center
        np.einsum("jkr,...kr->...jr", to_user, scaled, out=mean[..., span, :])
    if group.family.volatile:
        mean[..., -1, :] = standard[..., -1, :] + np.log(scale)
    return mean


def _spreads(draws: GroupRecord, schema: Schema, group: GroupLayout) -> Float[np.ndarray, "*s q R"]:
    """The same for their sds. That of log σ has no units."""
    scale = np.tile(_scales(schema, group), (len(group.effects), 1))
    if group.family.volatile:
        scale[-1] = 1
    return np.asarray(draws.effect_sd) * scale


def _fixed_effects(
    groups: Sequence[GroupRecord], schema: Schema, layout: Sequence[GroupLayout]
) -> dict[str, np.ndarray]:
    """Those of each predictor and term, in the user's units."""
    rows, parts, fixed = [group.predictors for group in layout], [], {}
    for draws, group in zip(groups, layout, strict=True):
        levels = np.asarray(draws.population)[:, :, :: len(group.effects) // len(group.predictors)]
        parts.append(
            np.concatenate([levels[..., 1:], _by_predictor(draws.varying_effects, group)], -1)
        )
    effects = flatten(parts, rows, axis=2)
    predictors = [(f, name) for f in schema.features for name in predictor_names(f)]
    for index, (feature, name) in enumerate(predictors):
        for k, term in enumerate(schema.baseline + schema.varying):
            if term.name in feature.terms:
                standard = effects[..., index, k].astype(float)
                fixed[f"{name}: {term.name}"] = standard * feature.scale / term.scale
    return fixed


def _linear_model(
    groups: Sequence[GroupRecord], schema: Schema, layout: Sequence[GroupLayout]
) -> dict[str, Any]:
    """Means, spreads and fixed effects in the user's units."""
    rows, variables = [group.effects for group in layout], {}
    labels = effect_table(schema).index
    for name, convert in {"effect_mean": _means, "effect_sd": _spreads}.items():
        parts = [convert(draws, schema, group) for draws, group in zip(groups, layout, strict=True)]
        variables[name] = _by_draw(flatten(parts, rows, axis=2), labels, "effect")
        del parts  # Each is as large as the result.
    if any(feature.terms for feature in schema.features):
        variables["fixed_effect"] = labelled(_fixed_effects(groups, schema, layout), "coefficient")
    return variables


def _by_draw(
    values: Float[np.ndarray, "chain draw k"], labels: Iterable[str], dimension: str
) -> xr.DataArray:
    return xr.DataArray(values, {dimension: np.array(list(labels), object)}, (*SAMPLE, dimension))


def labelled(columns: dict[str, np.ndarray], dimension: str) -> xr.DataArray:
    return _by_draw(np.stack(list(columns.values()), -1), columns, dimension)


def _own_parameters(
    draws: GroupRecord, schema: Schema, group: GroupLayout
) -> Iterator[tuple[str, list[str], Float[np.ndarray, "chain draw R"]]]:
    """One group's, in the user's units: each one's name, its features' labels and its draws."""
    features, family = [schema.features[index] for index in group.features], group.family
    names = [feature.name for feature in features]
    own = np.moveaxis(np.asarray(draws.parameters, float), 2, 0)
    natural = report(family, own) if family.parameter_names else own
    for k, name in enumerate(family.parameter_names):
        if name == "cut_point":
            cuts = [f"{f.name}: {f.levels[k]} | {f.levels[k + 1]}" for f in features]
            yield name, cuts, natural[k]
        else:
            yield name, names, natural[k] * (_scales(schema, group) if name == "residual_sd" else 1)
    if family.volatile:
        log_sd = np.asarray(draws.population)[:, :, -1, :, 0].astype(float)
        yield "residual_sd", names, _scales(schema, group) * np.exp(log_sd)


def _family_parameters(
    groups: Sequence[GroupRecord], schema: Schema, layout: Sequence[GroupLayout]
) -> dict[str, Any]:
    labels: dict[str, list[str]] = {}
    parts: dict[str, list[np.ndarray]] = {}
    for group, draws in zip(layout, groups, strict=True):
        for name, own, values in _own_parameters(draws, schema, group):
            labels.setdefault(name, []).extend(own)
            parts.setdefault(name, []).append(values)
    return {
        name: _by_draw(np.concatenate(parts[name], -1), labels[name], f"{name}_of")
        for name in labels
    }


def label_snapshots(
    state: Snapshots, of_chain: Sequence[int], layout: Sequence[GroupLayout]
) -> xr.Dataset:
    """``Draws.snapshots``."""
    rows, effects = [group.effects for group in layout], state.effects
    varying = [_by_predictor(e.varying_effects, g) for e, g in zip(effects, layout, strict=True)]
    arrays = {
        "coefficients": ("effect regressor", flatten([e.coefficients for e in effects], rows, 1)),
        "effect_variance": ("effect", flatten([e.effect_variance for e in effects], rows, 1)),
        "varying_effects": ("predictor term", flatten(varying, [g.predictors for g in layout], 1)),
        "parameters": (
            "parameter",
            flatten([e.parameters for e in effects], [g.parameters for g in layout], 1),
        ),
        "factors": ("subject factor", np.asarray(state.factors, np.float32)),
        "labels": ("subject", np.asarray(state.labels, np.uint8)),
        "means": ("slot factor", state.means),
        "precisions": ("slot factor other_factor", state.precisions),
        "concentration": ("", state.concentration),
        "of_chain": ("", np.array(of_chain)),
    }
    return xr.Dataset({k: (["snapshot", *dims.split()], a) for k, (dims, a) in arrays.items()})


def snapshot_effects(snapshots: xr.Dataset, layout: Sequence[GroupLayout]) -> tuple[Effects, ...]:
    """The snapshots in the kernels' groups, with a leading snapshot axis and no random effects."""

    def regroup(group: GroupLayout) -> Effects:
        varying = snapshots["varying_effects"].to_numpy()[:, group.predictors].swapaxes(-1, -2)
        count, m, v, n_features = varying.shape
        parts = (
            snapshots["coefficients"].to_numpy()[:, group.effects],
            varying.reshape(count, m * v, n_features),
            snapshots["effect_variance"].to_numpy()[:, group.effects],
            snapshots["parameters"].to_numpy()[:, group.parameters],
        )
        return Effects(ABSENT, *map(as_field, parts))

    return tuple(map(regroup, layout))


def numbered(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign_coords({name: np.arange(dataset.sizes[name]) for name in SAMPLE})


def label_posterior(
    panel: Panel,
    groups: Sequence[GroupRecord],
    concentration: Float[np.ndarray, "chain draw"],
    sizes: Float[np.ndarray, "chain draw H"],
    modes: Modes | None,
    log_likelihood: Float[np.ndarray, "chain draw"] | None = None,
) -> xr.Dataset:
    """``Draws.posterior``. Every array is by chain and draw, and ``sizes`` are the components'."""
    schema, layout, clusters = panel.schema, lay_out(panel.schema), sizes
    if modes is not None:
        clusters = np.zeros_like(sizes)
        np.add.at(clusters, (*np.indices(sizes.shape)[:2], modes.cluster), sizes)
    posterior = {
        "n_clusters": (SAMPLE, (clusters > 0).sum(-1, np.int32)),
        "n_components": (SAMPLE, (sizes > 0).sum(-1, np.int32)),
        "largest_cluster_share": (SAMPLE, clusters.max(-1) / clusters.sum(-1)),
        "concentration": (SAMPLE, concentration),
    }
    if log_likelihood is not None:
        jacobian = sum(log_jacobian(panel, k).sum() for k in range(len(schema.features)))
        posterior["total_log_likelihood"] = (SAMPLE, log_likelihood + jacobian)
    posterior |= _family_parameters(groups, schema, layout) | _linear_model(groups, schema, layout)
    return numbered(xr.Dataset(posterior))


def label_subjects(labels: Int[np.ndarray, "chain draw N"], modes: Modes | None) -> xr.Dataset:
    """``Draws.subject_draws`` without random effects, for as many draws as have labels."""
    subjects, count = xr.Dataset({"labels": ((*SAMPLE, "subject"), labels)}), labels.shape[1]
    if modes is not None:
        subjects["cluster"] = ((*SAMPLE, "slot"), modes.cluster[:, :count].astype(np.uint8))
        subjects["stray"] = ((*SAMPLE, "slot"), modes.stray[:, :count])
    return numbered(subjects)


def join(earlier: Draws, later: Draws) -> Draws:
    """Draws followed by their continuation, with the snapshots thinned evenly over both."""
    by_draw = [
        numbered(xr.concat(pair, "draw")) for pair in zip(earlier[:3], later[:3], strict=True)
    ]
    n_chains, kept = later.posterior.sizes["chain"], []
    for part in (earlier, later):
        held = part.snapshots.sizes["snapshot"] // n_chains
        share = part.posterior.sizes["draw"] / by_draw[0].sizes["draw"]
        chosen = np.linspace(held - 1, 0, min(held, int(MOST_SNAPSHOTS * share) + 1)).astype(int)
        positions = np.argsort(part.snapshots["of_chain"].to_numpy(), kind="stable")
        kept.append(
            part.snapshots.isel(snapshot=positions.reshape(n_chains, held)[:, chosen[::-1]].ravel())
        )
    return Draws(by_draw[0], by_draw[1], by_draw[2], xr.concat(kept, "snapshot"), later.method)
