"""Dropout from an integer hash, which fuses with its input. JAX's own bits cost a CPU far more."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

Keys = Key[Array, " batch"] | None  # None outside training.


def dropout(
    inputs: Float[Array, "time batch *rest"], rate: float, keys: Keys
) -> Float[Array, "time batch *rest"]:
    """With a key for each sample, so that its mask does not depend on the rest of the batch."""
    if keys is None or not rate:
        return inputs
    length, batch, *rest = inputs.shape
    seeds = jax.vmap(lambda key: jax.random.bits(key, (2,)))(keys).T.reshape(2, batch, 1)
    places = jnp.arange(length * math.prod(rest), dtype=jnp.uint32).reshape(length, 1, -1)
    bits = places * np.uint32(0x9E3779B1) + seeds[0]
    bits = (bits ^ (bits >> 16) ^ seeds[1]) * np.uint32(0x85EBCA6B)  # MurmurHash3's constants.
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    kept = (bits >= np.uint32(rate * 2**32)).reshape(inputs.shape)
    return jnp.where(kept, inputs / (1 - rate), 0)
