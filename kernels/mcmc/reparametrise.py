"""Moves along directions that the measurements cannot see.

Shifting or scaling the factors, and undoing it in the coefficients, leaves every random effect
as it was. Only priors resist, and one-block-at-a-time updates crawl along such ridges. Both
moves treat the empty slots as integrated out, so the mixture is redrawn before it is next read.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.arrays import Model, reciprocal
from ..model.priors import Hyperparameters
from ..model.state import Effects, Mixture, State, loadings, stack_rows
from ..numerics.distributions import metropolis, redraw_gamma
from ..numerics.lapack import whitener
from ..numerics.linalg import apply, barrier, flat_outer, outer_sums, product
from ..numerics.noise import Noise


def shift_conditional(
    hyper: Hyperparameters,
    mixture: Mixture,
    moments: Float[Array, "H k u"],
    coefficients: Float[Array, "Q u"],
    sds: Float[Array, "Q k"],
    variance: Float[Array, " Q"],
    leaked: Float[Array, "Q k"],
) -> tuple[Float[Array, "kd kd"], Float[Array, " kd"]]:
    """The precision of D in η += D'(1, x), μ += D₀, (m, γ) -= ΛD', and its gradient at 0.

    This is how a covariate's effect leaves the factors, where it would pass for clusters.
    A pinned coefficient cannot make up for the shift, so there the deviations ε take it.
    ``moments`` are each slot's sums of (1, x)'(1, x, η), ``sds`` the prior sds of m and γ, and
    ``leaked`` the sums of ε(1, x). Four normal densities make up the conditional:

        by_row      the prior of the free (m, γ), and that of ε where they are pinned
        by_cluster  η about its cluster's mean, and (through ``anchor``) that mean about μ₀
    """
    k, d = sds.shape[1], mixture.means.shape[1]
    totals, fixed, rows = barrier(moments.sum(0)), coefficients[:, :k], coefficients[:, k:]
    prior = reciprocal(sds) ** 2
    pinned, weight = (prior == 0).astype(float), 1 / variance[:, None]
    by_row = weight * flat_outer(pinned) * totals[:, :k].ravel()
    by_row += (prior[:, :, None] * jnp.eye(k)).reshape(len(rows), -1)
    gradient = (prior * fixed + weight * pinned * leaked).T @ rows

    # The covariates move subjects against their cluster means; the constant moves those means.
    moves = jnp.arange(k) > 0
    anchor = hyper.cluster_mean_precision * (moments[:, :1, :1] > 0)
    by_cluster = jnp.where(
        moves[:, None] & moves, moments[..., :k], anchor * ~(moves[:, None] | moves)
    )
    means = mixture.means[:, None]
    offsets = moments[..., k:] - moments[..., :1] * means
    offsets = jnp.where(moves[:, None], offsets, anchor * (means - hyper.cluster_mean))
    gradient -= apply(mixture.precisions[:, None], offsets).sum(0)

    precision = outer_sums(by_row.T, rows).T.reshape(k, k, d, d)
    precision = (precision + product(by_cluster.T, mixture.precisions)).swapaxes(1, 2)
    return precision.reshape(k * d, k * d), gradient.ravel()


def undo_shift(effects: Effects, sd: Float[Array, "q R k"], shift: Float[Array, "k d"]) -> Effects:
    """(m, γ) -= ΛD', but for those that are pinned."""
    k, d = shift.shape
    change = -(sd > 0).astype(float) * (loadings(effects, d) @ shift.T)
    return effects._replace(coefficients=effects.coefficients.at[..., :k].add(change))


def shift_factors(
    noise: Noise,
    model: Model,
    state: State,
    members: Float[Array, "H N"],
    sds: Sequence[Float[Array, "q R p+1"]],
) -> State:
    """Draw D from ``shift_conditional``, and make that shift."""
    mixture, design = state.mixture, model.fixed_design
    k, d = design.shape[1], state.factors.shape[1]
    moments = outer_sums(members, model.regressors(state.factors))[:, :k].T
    coefficients = barrier(stack_rows(effects.coefficients for effects in state.effects))
    variance = stack_rows(effects.effect_variance for effects in state.effects)
    summed = stack_rows(product(e.random_effects, design) for e in state.effects)
    leaked = summed - coefficients @ barrier(moments.sum(0)).T
    known = moments, coefficients, stack_rows(sds), variance, leaked
    precision, gradient = shift_conditional(model.hyper, mixture, *known)
    active = jnp.tile(model.active, k)
    white = whitener(precision + jnp.diag(1 - active))
    standard = active * (apply(white, gradient) + noise.normal((k * d,)))
    shift = barrier(apply(white.T, standard).reshape(k, d))
    effects = tuple(undo_shift(e, sd, shift) for e, sd in zip(state.effects, sds, strict=True))
    return state._replace(
        effects=effects,
        factors=state.factors + design @ shift,
        mixture=mixture._replace(means=mixture.means + shift[0]),
    )


def rescale(state: State, scale: Float[Array, " d"]) -> State:
    """Multiply the factors by ``scale``, and everything measured in their units to match."""
    mixture = state.mixture
    effects = tuple(
        e._replace(coefficients=e.coefficients.at[..., -len(scale) :].divide(scale))
        for e in state.effects
    )
    return state._replace(
        effects=effects,
        factors=state.factors * scale,
        shrinkage_rate=state.shrinkage_rate * scale,
        mixture=mixture._replace(
            means=mixture.means * scale,
            precisions=mixture.precisions / jnp.outer(scale, scale),
            log_determinants=mixture.log_determinants - 2 * jnp.log(scale).sum(),
        ),
    )


def scale_factors(noise: Noise, model: Model, state: State, members: Float[Array, "H N"]) -> State:
    """Propose a scale for each factor from the Wishart prior's conditional, and correct.

    The loadings' prior is unchanged because its rate scales too. With a fixed rate there is
    no such ridge, and the move does nothing. What the proposal leaves out is the rates' own prior,
    and how far the cluster means have ``moved`` from μ₀, which does not scale.
    """
    hyper, mixture = model.hyper, state.mixture
    occupied = members.max(1)
    diagonal = (occupied[:, None] * jnp.diagonal(mixture.precisions, axis1=1, axis2=2)).sum(0)
    shape = occupied.sum() * hyper.cluster_df / 2
    inverse = redraw_gamma(
        noise, jnp.ones_like(diagonal), shape, hyper.cluster_scale * diagonal / 2
    )
    scale = jnp.where(model.active, inverse, 1) ** -0.5

    def distance(prior_mean: Array) -> Array:
        offset = mixture.means - prior_mean
        return (
            occupied[:, None, None] * offset[:, None] * mixture.precisions * offset[..., None]
        ).sum()

    prior_shape, prior_rate = hyper.shrinkage_rate
    log_ratio = (
        prior_shape * jnp.log(scale) - prior_rate * state.shrinkage_rate * (scale - 1)
    ).sum()
    moved = distance(hyper.cluster_mean / scale) - distance(hyper.cluster_mean)
    log_ratio -= hyper.cluster_mean_precision * moved / 2
    accept, _ = metropolis(noise.uniform(()), log_ratio)
    return rescale(state, barrier(jnp.where(accept & hyper.learn_rate, scale, 1)))
