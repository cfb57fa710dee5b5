"""Hyperparameters as the kernels read them."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
from jaxtyping import Array, Bool, Float

Pair = Float[Array, "2"]
Scalar = Float[Array, ""]

FIRST_MEAN_PRECISION = 0.1
ANNEALED_SHARE = 0.9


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


def anneal(hyper: Hyperparameters, sweeps_done: Any, num_warmup: Any) -> Hyperparameters:
    """Lower κ₀ to its value during warm-up: slowly at first, so that chains forget their start.

    At a small κ₀ clusters are rarely born, so a chain tends to keep the number it starts with.
    At a large one they come and go, and those that the data support last longest as it falls.
    Only arithmetic is used, so the host can call this on NumPy values.
    """
    left = 1 - ((sweeps_done + 1) / (ANNEALED_SHARE * num_warmup + 1)) ** 3
    target = hyper.cluster_mean_precision
    power = left * (left > 0) * (target < FIRST_MEAN_PRECISION)
    return replace(hyper, cluster_mean_precision=target * (FIRST_MEAN_PRECISION / target) ** power)
