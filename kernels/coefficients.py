"""Means, fixed effects and loadings: one joint draw a feature, random effects integrated out.

The work is done in units of the prior sd, where the prior precision is the identity. That stays
accurate when shrinkage makes an sd tiny, and an sd of zero pins a coefficient.

With a cell's information J = Ω⁻¹ - Ω⁻¹VΩ⁻¹, a subject's regressors u, and the curvatures C between
random and time-varying effects and H among the latter, the information about one feature is

    main    Σ J ⊗ uu'          for its means, subject-level effects and loadings
    side    Σ Ω⁻¹VC ⊗ u        between those and its time-varying effects
    corner  Σ H - C'VC         for its time-varying effects

summed over subjects. In prior sds, and with the identity added, it has the Cholesky factor
``lower``. That whitens the gradient for a ``langevin`` step.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from . import langevin
from .cells import (
    Cells,
    Position,
    choose_features,
    follow,
    log_density,
    mean_gradient,
    newton_step,
)
from .distributions import metropolis, normal
from .likelihood import evaluate
from .linalg import matmul, matvec, weighted_outer_sums
from .model import Group, reciprocal
from .priors import Hyperparameters
from .state import Effects


def _flatten(
    coefficients: Float[Array, "q R u"], varying: Float[Array, "g R"]
) -> Float[Array, "R q*u+g"]:
    rows = coefficients.swapaxes(0, 1).reshape(coefficients.shape[1], -1)
    return jnp.concatenate([rows, varying.T], axis=1)


def _displace(effects: Effects, change: Float[Array, "R n"]) -> Effects:
    q, n_features, u = effects.coefficients.shape
    rows = change[:, : q * u].reshape(n_features, q, u).swapaxes(0, 1)
    return effects._replace(
        coefficients=effects.coefficients + rows,
        varying_effects=effects.varying_effects + change[:, q * u :].T,
    )


def _information(cells: Cells, regressors: Float[Array, "N u"]) -> Float[Array, "R n n"]:
    q, g, n_features, _ = cells.curvature.cross.shape
    u = regressors.shape[1]
    main = weighted_outer_sums(cells.information, regressors)
    main = main.transpose(2, 0, 3, 1, 4).reshape(n_features, q * u, q * u)
    if g == 0:
        return main
    carried = matmul(cells.covariance, cells.curvature.cross)
    side = (cells.prior_precision[:, None] * carried) @ regressors
    side = side.transpose(2, 0, 3, 1).reshape(n_features, q * u, g)
    corner = cells.curvature.varying - matmul(cells.curvature.cross.swapaxes(0, 1), carried)
    return jnp.block([[main, side], [side.mT, corner.sum(-1).transpose(2, 0, 1)]])


def update_coefficients(
    key: PRNGKeyArray,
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
    noise_key, accept_key = jax.random.split(key)
    sd = _flatten(prior_sd, hyper.fixed_effect_sd * group.varying_mask)
    precision = _information(cells, regressors) * sd[:, None] * sd[:, :, None]
    lower = jnp.linalg.cholesky(precision + jnp.eye(sd.shape[1]), symmetrize_input=False)

    def standardised(at: Position) -> Array:
        return _flatten(at.effects.coefficients, at.effects.varying_effects) * reciprocal(sd)

    def whitened_gradient(at: Position) -> Array:
        carried = matvec(cells.curvature.cross.swapaxes(0, 1), newton_step(cells, at))
        varying = (at.local.varying_score - carried).sum(-1)
        gradient = sd * _flatten(mean_gradient(cells, at) @ regressors, varying) - standardised(at)
        return solve_triangular(lower, gradient[..., None], lower=True)[..., 0]

    before = whitened_gradient(at)
    noise = normal(noise_key, sd.shape) * (sd > 0)
    move = langevin.displacement(step[:, None], before, noise)
    change = sd * solve_triangular(lower, move[..., None], lower=True, trans="T")[..., 0]
    effects = _displace(at.effects, change)
    prior_mean = effects.coefficients @ regressors.T
    if group.family.conjugate:
        local = evaluate(group, effects) if len(group.varying_mask) else at.local
        return Position(effects, prior_mean, local), jnp.ones_like(step)

    new = follow(group, cells, at, effects, prior_mean)
    after = whitened_gradient(new)
    log_ratio = (
        (log_density(cells, new) - log_density(cells, at)).sum(-1)
        - (standardised(new) ** 2 - standardised(at) ** 2).sum(-1) / 2
        + langevin.log_proposal_ratio(
            step, (move * (before + after)).sum(-1), (before**2).sum(-1), (after**2).sum(-1)
        )
    )
    accept, probability = metropolis(accept_key, log_ratio)
    return choose_features(accept, new, at), probability
