"""The data and priors as padded arrays."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .families import Family
from .priors import Hyperparameters
from .state import Curvature


class Moments(NamedTuple):
    """Gaussian measurements y, with trend basis Z and covariates X, as sums over each cell."""

    gram: Curvature  # Z'Z, Z'X, X'X
    basis_value: Float[Array, "q R N"]
    varying_value: Float[Array, "g R N"]
    value_value: Float[Array, "R N"]
    n_measured: Float[Array, "R N"]


class Chunks(NamedTuple):
    """Other measurements, in C chunks of J. A long series takes several chunks of its own.

    ``cell`` is feature * N + subject, ascending. It is None when chunk c is cell c.
    """

    value: Float[Array, "J C"]
    size: Float[Array, "J C"]
    observed: Bool[Array, "J C"]
    basis: Float[Array, "b J C"]
    varying: Float[Array, "v J C"]
    cell: Int[Array, " C"] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    """Features that share a family and a number of random effects.

    The masks are 1 where a covariate has an effect. With several predictors, random and
    time-varying effects run predictor by predictor.
    """

    data: Moments | Chunks
    baseline_mask: Float[Array, "q R p"]
    varying_mask: Float[Array, "g R"]
    family: Family = field(metadata={"static": True})


class Model(NamedTuple):
    """Everything that is fixed during a run."""

    groups: tuple[Group, ...]
    baseline: Float[Array, "N p"]
    hyper: Hyperparameters


def fixed_prior_sd(group: Group, hyper: Hyperparameters) -> Float[Array, "q R p+1"]:
    """The prior sd of each mean and subject-level effect. Zero pins a coefficient at zero."""
    means = jnp.full((*group.baseline_mask.shape[:2], 1), hyper.mean_sd)
    return jnp.concatenate([means, hyper.fixed_effect_sd * group.baseline_mask], axis=-1)


def reciprocal(sd: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """1 / sd, and 0 for pinned coefficients."""
    return jnp.where(sd > 0, 1 / jnp.where(sd > 0, sd, 1), 0)
