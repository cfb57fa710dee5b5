"""What a chain carries from one sweep to the next."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Effects(NamedTuple):
    """The unknowns of one group of features.

    A random effect has mean ``coefficients @ (1, subject-level covariates, factors)``, so
    ``coefficients`` holds its overall mean, its fixed effects and its loadings side by side.
    """

    random_effects: Float[Array, "q R N"]
    coefficients: Float[Array, "q R u"]
    varying_effects: Float[Array, "g R"]
    effect_variance: Float[Array, "q R"]
    parameters: Float[Array, "P R"]


class Mixture(NamedTuple):
    """The Dirichlet process. Slots have no order; empty ones hold draws from the base measure."""

    log_weights: Float[Array, " H"]
    means: Float[Array, "H d"]
    precisions: Float[Array, "H d d"]
    log_determinants: Float[Array, " H"]  # of the precisions


class State(NamedTuple):
    """Every unknown of the model."""

    effects: tuple[Effects, ...]
    factors: Float[Array, "N d"]
    labels: Int[Array, " N"]
    mixture: Mixture
    concentration: Float[Array, ""]
    shrinkage_rate: Float[Array, " d"]


class Curvature(NamedTuple):
    """Minus the Hessian of each cell's log likelihood, in random and time-varying effects."""

    effects: Float[Array, "q q R N"]
    cross: Float[Array, "q g R N"]
    varying: Float[Array, "g g R N"]


class Tuning(NamedTuple):
    """The proposals of one non-Gaussian group: learned in warm-up, then fixed."""

    curvature: Curvature
    coefficient_step: Float[Array, " R"]
    effect_step: Float[Array, "R N"]
    variance_step: Float[Array, " R"]
    parameter_step: Float[Array, "P R"]


def stack_rows(arrays: Iterable[Float[Array, "q R *rest"]]) -> Float[Array, "Q *rest"]:
    """Join the groups' arrays into one with a row for every random effect."""
    return jnp.concatenate([a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in arrays])


def loadings(effects: Effects, n_factors: int) -> Float[Array, "q R d"]:
    """The columns of the coefficients that multiply the factors."""
    return effects.coefficients[..., -n_factors:]
