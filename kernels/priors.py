"""Hyperparameters as the kernels read them."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Array, Bool, Float

Pair = Float[Array, "2"]
Scalar = Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hyperparameters:
    """See ``lamb_long.Priors``. All but ``shrinkage`` can change without recompiling."""

    concentration: Pair
    residual_precision: Pair
    effect_precision: Pair
    shrinkage_rate: Pair
    learn_rate: Bool[Array, ""]
    mean_sd: Scalar
    fixed_effect_sd: Scalar
    cluster_mean: Scalar
    cluster_mean_precision: Scalar
    cluster_df: Scalar
    cluster_scale: Scalar
    log_dispersion: Pair
    degrees_of_freedom: Pair
    log_cut_gap: Pair
    shrinkage: float = field(metadata={"static": True})
