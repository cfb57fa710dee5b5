"""One sweep: every block once, in an order that keeps the posterior invariant."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from . import family_parameters, langevin
from .cells import Position, collapse, locate
from .coefficients import update_coefficients
from .labels import draw_labels_and_factors
from .likelihood import curvature
from .linalg import store
from .mixture import draw_concentration, draw_mixture, membership
from .model import Group, Model
from .random_effects import (
    draw_effect_variance,
    stretch_deviations,
    stretch_predictor,
    update_random_effects,
)
from .reparametrise import scale_factors, shift_factors
from .shrinkage import draw_shrinkage
from .state import Effects, State, Tuning, loadings, regressors, stack_rows
from .subjects import project, update_subjects

Tunings = tuple[Tuning | None, ...]
#: Called while tracing with a block's name, its group's index (or None) and its output.
Watcher = Callable[[str, int | None, object], None]


class Acceptance(NamedTuple):
    """One group's acceptance probabilities, shaped like the steps in ``Tuning``."""

    coefficients: Float[Array, " R"]
    random_effects: Float[Array, "#R #N"]
    effect_variance: Float[Array, " R"]
    family_parameters: Float[Array, "P R"]


class Info(NamedTuple):
    """What a sweep learned on the way."""

    log_likelihood: tuple[Float[Array, " R"], ...]
    acceptance: tuple[Acceptance, ...]
    subject_acceptance: Float[Array, ""]


def initial_tuning(group: Group, effects: Effects) -> Tuning:
    """Full steps with the curvature here: exact for a Gaussian group, a start for the others."""
    cells = (1, 1) if group.family.conjugate else effects.random_effects.shape[1:]
    ones = jnp.ones(effects.effect_variance.shape[1])
    walk = jnp.full(effects.parameters.shape, 0.05)
    return Tuning(curvature(group, effects), ones, jnp.ones(cells), ones, walk)


def adapt_steps(tuning: Tuning, acceptance: Acceptance, gain: Float[Array, ""]) -> Tuning:
    """Move every step size towards its target acceptance rate."""
    return Tuning(
        tuning.curvature,
        langevin.adapt(tuning.coefficient_step, acceptance.coefficients, gain),
        langevin.adapt(tuning.effect_step, acceptance.random_effects, gain),
        langevin.adapt(tuning.variance_step, acceptance.effect_variance, gain),
        langevin.adapt(
            tuning.parameter_step,
            acceptance.family_parameters,
            gain,
            family_parameters.TARGET_ACCEPTANCE,
        ),
    )


def _split_rows(rows: Float[Array, "Q d"], effects: Sequence[Effects]) -> list[Array]:
    edges = np.cumsum([e.effect_variance.size for e in effects])[:-1]
    parts = zip(jnp.split(rows, edges), effects, strict=True)
    return [part.reshape(*e.effect_variance.shape, -1) for part, e in parts]


def _factor_likelihood(
    positions: Sequence[Position], factors: Float[Array, "N d"]
) -> tuple[Float[Array, "N d"], Float[Array, "d d"]]:
    """Λ'Ω⁻¹(β - m - γx) and Λ'Ω⁻¹Λ."""
    d = factors.shape[1]
    rows = stack_rows(loadings(at.effects, d) for at in positions)
    variance = stack_rows(at.effects.effect_variance for at in positions)
    information = (rows / variance[:, None]).T @ rows
    pulls = (
        project(at, at.deviation / at.effects.effect_variance[..., None], d) for at in positions
    )
    return factors @ information + sum(pulls), information


def sweep(
    key: PRNGKeyArray,
    model: Model,
    state: State,
    tunings: Tunings,
    hold: Bool[Array, ""],
    watch: Watcher = lambda block, group, output: None,
) -> tuple[State, Info]:
    """Update every unknown once. With ``hold``, subjects keep their labels and relative places.

    The mixture comes first because the moves that end a sweep, and split-merge between sweeps,
    integrate it out. Gaussian groups need no tuning and have None.
    """
    keys = iter(store(jax.random.split(key, 7 + 6 * len(model.groups))))
    hyper, groups = model.hyper, model.groups
    n_slots, d = state.mixture.means.shape

    with jax.named_scope("mixture"):
        members = membership(state.labels, n_slots)
        concentration = draw_concentration(next(keys), state.concentration, members.sum(1), hyper)
        mixture = draw_mixture(next(keys), state.factors, members, concentration, hyper)
    watch("mixture", None, (concentration, mixture.means, mixture.precisions))

    with jax.named_scope("shrinkage"):
        rows = stack_rows(loadings(effects, d) for effects in state.effects)
        loading_sd, rate = draw_shrinkage(next(keys), rows, state.shrinkage_rate, hyper)
    watch("shrinkage", None, (loading_sd, rate))

    design = regressors(model.baseline, state.factors)
    steps, cells, positions, first_rates = [], [], [], []
    loading_sds = _split_rows(loading_sd, state.effects)
    for index, sd in enumerate(loading_sds):
        group, effects = groups[index], state.effects[index]
        with jax.named_scope("likelihood"):
            steps.append(tunings[index] or initial_tuning(group, effects))
            cells.append(collapse(steps[-1].curvature, effects.effect_variance))
            at = locate(group, effects, design)
        watch("likelihood", index, at)
        with jax.named_scope("coefficients"):
            at, probability = update_coefficients(
                next(keys), group, cells[-1], at, design, sd, hyper, steps[-1].coefficient_step
            )
        watch("coefficients", index, at)
        positions.append(at)
        first_rates.append(probability)

    with jax.named_scope("subjects"):
        positions, factors, labels, subject_rate = update_subjects(
            next(keys), groups, cells, positions, state.factors, state.labels, mixture, hold
        )
    watch("subjects", None, factors)

    log_likelihood, acceptance = [], []
    for index, (group, cell, step) in enumerate(zip(groups, cells, steps, strict=True)):
        with jax.named_scope("random_effects"):
            at, effect_rate = update_random_effects(
                next(keys), group, cell, positions[index], step.effect_step
            )
        watch("random effects", index, at)
        with jax.named_scope("effect_variance"):
            at = draw_effect_variance(next(keys), at, hyper)
            at, variance_rate = stretch_deviations(
                next(keys), group, cell, at, hyper, step.variance_step
            )
            if not (group.family.continuous or group.family.has_exposure):
                at = stretch_predictor(
                    next(keys), group, cell, at, loading_sds[index], hyper, step.coefficient_step
                )
        watch("random-effect variances", index, at)
        with jax.named_scope("family_parameters"):
            effects, by_feature, own_rate = family_parameters.update_family_parameters(
                next(keys), group, at, hyper, step.parameter_step
            )
        positions[index] = at._replace(effects=effects)
        watch("family parameters", index, positions[index])
        log_likelihood.append(by_feature)
        acceptance.append(Acceptance(first_rates[index], effect_rate, variance_rate, own_rate))

    with jax.named_scope("labels"):
        linear, information = _factor_likelihood(positions, factors)
        drawn = draw_labels_and_factors(next(keys), linear, information, labels, mixture, hyper)
        labels, factors, mixture = jax.tree.map(
            partial(jnp.where, hold), (labels, factors, mixture), drawn
        )
    watch("labels and factors", None, factors)

    with jax.named_scope("shift_and_scale"):
        all_effects = tuple(at.effects for at in positions)
        state = State(all_effects, factors, labels, mixture, concentration, rate)
        members, design = membership(labels, n_slots), regressors(model.baseline, factors)
        deviations = [e.random_effects - e.coefficients @ design.T for e in all_effects]
        state = shift_factors(next(keys), model, state, members, deviations)
        state = scale_factors(next(keys), model, state, members)
    watch("shift and scale", None, state.factors)
    return state, Info(tuple(log_likelihood), tuple(acceptance), subject_rate.mean())
