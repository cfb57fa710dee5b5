"""Means, fixed effects and loadings: one joint draw a feature, random effects integrated out.

The work is done in units of the prior sd, where the prior precision is the identity. That stays
accurate when shrinkage makes an sd tiny, and an sd of zero pins a coefficient.

With a cell's information J = Ω⁻¹ - Ω⁻¹VΩ⁻¹, a subject's regressors u, and the curvatures C between
random and time-varying effects and H among the latter, the information about one feature is

    main    Σ J ⊗ uu'          for its means, subject-level effects and loadings
    side    Σ Ω⁻¹VC ⊗ u        between those and its time-varying effects
    corner  Σ H - C'VC         for its time-varying effects

summed over subjects. In prior sds, and with the identity added, it has the Cholesky factor
L. That whitens the gradient for a ``langevin`` step.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arrays import Group, reciprocal
from ..model.cells import (
    Cells,
    Position,
    choose_features,
    follow,
    log_density,
    mean_gradient,
    mean_of,
    newton_step,
)
from ..model.likelihood import evaluate
from ..model.priors import Hyperparameters
from ..model.state import Effects
from ..numerics import langevin
from ..numerics.cholesky import factorise
from ..numerics.distributions import metropolis
from ..numerics.linalg import barrier, cross_product, outer_sums, product, vecmat
from ..numerics.noise import Noise


def as_vectors(
    coefficients: Float[Array, "q R u"], varying: Float[Array, "g R"]
) -> Float[Array, "n R"]:
    """Each feature's coefficients, effect by effect, and then its time-varying effects."""
    return jnp.concatenate(
        [coefficients.swapaxes(1, 2).reshape(-1, coefficients.shape[1]), varying]
    )


def as_rows(effects: Effects, vectors: Float[Array, "n R"]) -> Float[Array, "q R u"]:
    """The part of ``as_vectors`` that is not time-varying, in the shape of the coefficients."""
    q, n_features, u = effects.coefficients.shape
    return vectors[: q * u].reshape(q, u, n_features).swapaxes(1, 2)


def displace(effects: Effects, change: Float[Array, "n R"]) -> Effects:
    """Add a change that is laid out as by ``as_vectors``."""
    rows = as_rows(effects, change)
    return effects._replace(
        coefficients=effects.coefficients + rows,
        varying_effects=effects.varying_effects + change[rows[:, 0].size :],
    )


def _information(cells: Cells, regressors: Float[Array, "N u"]) -> Float[Array, "n n R"]:
    q, u, prior = len(cells.covariance), regressors.shape[1], cells.prior_precision[..., 0]
    lost = prior * outer_sums(cells.covariance, regressors)
    whole = (regressors.T @ regressors)[..., None, None, None] * np.eye(q)[..., None]
    main = barrier((prior[:, None] * (whole - lost)).transpose(2, 0, 3, 1, 4))
    return bordered(main.reshape(q * u, q * u, -1), cells, regressors)


def bordered(
    main: Float[Array, "qu qu R"], cells: Cells, regressors: Float[Array, "N u"]
) -> Float[Array, "n n R"]:
    """``main`` with the ``side`` and the ``corner``."""
    _, g, n_features, _ = cells.curvature.cross.shape
    if g == 0:
        return main
    carried = cross_product(cells.covariance, cells.curvature.cross)
    side = (cells.prior_precision[:, None] * carried) @ regressors
    side = side.transpose(0, 3, 1, 2).reshape(len(main), g, n_features)
    corner = (cells.curvature.varying - cross_product(cells.curvature.cross, carried)).sum(-1)
    return jnp.vstack([jnp.hstack([main, side]), jnp.hstack([side.swapaxes(0, 1), corner])])


def in_prior_sds(
    information: Float[Array, "n n R"], sd: Float[Array, "n R"]
) -> Float[Array, "n n R"]:
    """The posterior precision, in units of the prior sds."""
    return information * sd[:, None] * sd + np.eye(len(sd))[..., None]


def regress_coefficients(
    noise: Noise, at: Position, regressors: Float[Array, "N u"], prior_sd: Float[Array, "q R u"]
) -> Position:
    """Draw a direct group's coefficients given its random effects, which stay where they are."""
    effects, u = at.effects, regressors.shape[1]
    gram, weight = regressors.T @ regressors, barrier(1 / effects.effect_variance.ravel())
    sd = barrier(prior_sd.reshape(-1, u).T)
    factor = factorise(in_prior_sds(gram[..., None] * weight, sd))
    sums = product(effects.random_effects, regressors).reshape(-1, u).T
    drawn = sd * factor.backward(
        factor.forward(barrier(sd * sums * weight)) + noise.normal(sd.shape)
    )
    effects = effects._replace(coefficients=drawn.T.reshape(prior_sd.shape))
    return Position(effects, mean_of(effects, regressors), at.local)


def update_coefficients(
    noise: Noise,
    group: Group,
    cells: Cells,
    at: Position,
    regressors: Float[Array, "N u"],
    prior_sd: Float[Array, "q R u"],
    hyper: Hyperparameters,
    step: Float[Array, " R"],
) -> tuple[Position, Float[Array, " R"]]:
    """Update each feature's coefficients, and give the acceptance probabilities.

    A Gaussian group's random effects are left behind: redraw them before anything
    conditions on them.
    """
    sd = barrier(as_vectors(prior_sd, hyper.fixed_effect_sd * group.varying_mask))
    factor = factorise(in_prior_sds(_information(cells, regressors), sd))

    def standardised(at: Position) -> Array:
        return as_vectors(at.effects.coefficients, at.effects.varying_effects) * reciprocal(sd)

    def whitened_gradient(at: Position) -> Array:
        carried = vecmat(newton_step(cells, at), cells.curvature.cross)
        varying = (at.local.varying_score - carried).sum(-1)
        main = product(mean_gradient(cells, at), regressors)
        return factor.forward(barrier(sd * as_vectors(main, varying) - standardised(at)))

    before = whitened_gradient(at)
    move = langevin.displacement(step, before, noise.normal(sd.shape) * (sd > 0))
    effects = displace(at.effects, sd * factor.backward(barrier(move)))
    prior_mean = mean_of(effects, regressors)
    if group.family.conjugate:
        local = evaluate(group, effects) if len(group.varying_mask) else at.local
        return Position(effects, prior_mean, local), jnp.ones_like(step)

    new = follow(group, cells, at, effects, prior_mean)
    after = whitened_gradient(new)
    log_ratio = (
        (log_density(cells, new) - log_density(cells, at)).sum(-1)
        - (standardised(new) ** 2 - standardised(at) ** 2).sum(0) / 2
        + langevin.log_proposal_ratio(
            step, (move * (before + after)).sum(0), (before**2).sum(0), (after**2).sum(0)
        )
    )
    accept, probability = metropolis(noise.uniform(step.shape), log_ratio)
    return choose_features(accept, new, at), probability
