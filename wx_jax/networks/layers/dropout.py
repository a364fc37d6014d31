"""Dropout from an integer hash, which fuses with its input. JAX's own bits cost a CPU far more."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from wx_jax.hashing import GOLDEN_RATIO, MURMUR_FIRST, MURMUR_SECOND

Keys = Key[Array, " batch"] | None  # None outside training.


def dropout(
    inputs: Float[Array, "time batch *rest"], rate: float, keys: Keys
) -> Float[Array, "time batch *rest"]:
    """Returns `inputs` with a share `rate` zeroed and the rest scaled up, or without keys as is.

    Each sample has its own key, so its mask does not depend on the rest of the batch.
    """
    if keys is None or not rate:
        return inputs
    length, batch, *rest = inputs.shape
    seeds = jax.vmap(lambda key: jax.random.bits(key, (2,)))(keys).T.reshape(2, batch, 1)
    places = jnp.arange(length * math.prod(rest), dtype=jnp.uint32).reshape(length, 1, -1)
    bits = places * GOLDEN_RATIO + seeds[0]
    bits = (bits ^ (bits >> 16) ^ seeds[1]) * MURMUR_FIRST
    bits = (bits ^ (bits >> 13)) * MURMUR_SECOND
    kept = (bits >= np.uint32(rate * 2**32)).reshape(inputs.shape)
    return jnp.where(kept, inputs / (1 - rate), 0)


def fold_in(keys: Keys, number: int | Int[Array, ""]) -> Keys:
    """Returns new keys for the samples, which depend on `number`, or None outside training."""
    return None if keys is None else jax.vmap(jax.random.fold_in, (0, None))(keys, number)
