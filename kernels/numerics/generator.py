"""SplitMix64 (Steele, Lea and Flood 2014) as a JAX random generator.

XLA compiles the generator into each place that draws. JAX's own take ten or twenty rounds of
mixing, and this takes one. ``benchmarks.speed replacements`` measures the gain.
Keys are two 32-bit words, and using them needs 64-bit types enabled.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, UInt32, UInt64

Key = UInt32[Array, "2"]


def _outputs(key: Key, positions: Array) -> UInt64[Array, "..."]:
    """The generator's outputs at these positions, counted from 0, in the key's stream."""
    words = key.astype(jnp.uint64)
    x = (words[0] << 32 | words[1]) + (positions + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> 27) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> 31


def _as_keys(values: UInt64[Array, "*n"]) -> UInt32[Array, "*n 2"]:
    return (values[..., None] >> jnp.array([32, 0], jnp.uint64)).astype(jnp.uint32)


def _bits(key: Key, width: int, shape: tuple[int, ...]) -> Array:
    positions = jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape)
    return (_outputs(key, positions) >> (64 - width)).astype(f"uint{width}")


GENERATOR = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_keys(jnp.asarray(seed).astype(jnp.uint64)),
    split=lambda key, shape: _as_keys(_bits(key, 64, shape)),
    fold_in=lambda key, data: _as_keys(_outputs(key, jnp.asarray(data, jnp.uint64))),
    random_bits=_bits,
    name="splitmix64",
    tag="splitmix",
)
