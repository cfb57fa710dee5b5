"""A method's draws as labelled arrays: what a fit holds and saves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float, Int

from ..data import Panel
from ..data.panel.schema import Schema
from ..kernels.mcmc.chain import GroupRecord
from ..kernels.model.state import Effects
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


def _linear_model(
    groups: Sequence[GroupRecord], schema: Schema, layout: Sequence[GroupLayout]
) -> dict[str, Any]:
    """Means, spreads and fixed effects in the user's units."""
    rows = [group.effects for group in layout]
    population = flatten([g.population for g in groups], rows, axis=2)
    spread = flatten([g.effect_sd for g in groups], rows, axis=2).astype(float)
    varying = [_by_predictor(g.varying_effects, lay) for g, lay in zip(groups, layout, strict=True)]
    flat_varying = flatten(varying, [group.predictors for group in layout], axis=2)
    mean, fixed, row = np.empty_like(spread), {}, 0
    predictors = [(f, name) for f in schema.features for name in predictor_names(f)]
    for index, (feature, name) in enumerate(predictors):
        span = slice(row, row + feature.trend.size)
        standard = feature.scale * population[..., span, 0].astype(float)
        standard[..., 0] += feature.center
        mean[..., span] = standard @ feature.trend.to_user.T
        spread[..., span] *= feature.scale
        effects = np.concatenate([population[..., row, 1:], flat_varying[..., index, :]], axis=-1)
        for k, term in enumerate(schema.baseline + schema.varying):
            if term.name in feature.terms:
                fixed[f"{name}: {term.name}"] = (
                    effects[..., k].astype(float) * feature.scale / term.scale
                )
        row = span.stop
        if feature.volatile:
            mean[..., row] = population[..., row, 0] + np.log(feature.scale)
            row += 1
    names = {"effect": effect_table(schema).index.to_numpy(object)}
    variables = {
        "effect_mean": xr.DataArray(mean, names, (*SAMPLE, "effect")),
        "effect_sd": xr.DataArray(spread, names, (*SAMPLE, "effect")),
    }
    if fixed:
        variables["fixed_effect"] = labelled(fixed, "coefficient")
    return variables


def labelled(columns: dict[str, np.ndarray], dimension: str) -> xr.DataArray:
    names = {dimension: np.array(list(columns), object)}
    return xr.DataArray(np.stack(list(columns.values()), -1), names, (*SAMPLE, dimension))


def _features_first(draws: Float[ArrayLike, "*rest R"]) -> Float[np.ndarray, "R *rest"]:
    """Each feature's draws side by side in memory, to be read one feature at a time."""
    return np.ascontiguousarray(np.moveaxis(np.asarray(draws), -1, 0), float)


def _family_parameters(
    groups: Sequence[GroupRecord], schema: Schema, layout: Sequence[GroupLayout]
) -> dict[str, Any]:
    found: dict[str, dict[str, np.ndarray]] = {}
    for group, draws in zip(layout, groups, strict=True):
        with jax.enable_x64(True):
            own = as_field(np.moveaxis(np.asarray(draws.parameters, float), 2, 0))
            report = jax.jit(type(group.family).report, static_argnums=0)  # It compiles once.
            natural = _features_first(report(group.family, own))
        for k, name in enumerate(group.family.parameter_names):
            for position, index in enumerate(group.features):
                feature = schema.features[index]
                label, value = feature.name, natural[position, k]
                if name == "residual_sd":
                    value = value * feature.scale
                elif name == "cut_point":
                    label += f": {feature.levels[k]} | {feature.levels[k + 1]}"
                found.setdefault(name, {})[label] = value
        if group.family.volatile:
            log_sds = _features_first(np.asarray(draws.population)[:, :, -1, :, 0])
            for index, log_sd in zip(group.features, log_sds, strict=True):
                feature = schema.features[index]
                found.setdefault("residual_sd", {})[feature.name] = feature.scale * np.exp(log_sd)
    return {name: labelled(columns, f"{name}_of") for name, columns in found.items()}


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
