"""Random keys whose draws are an integer hash, for the built-in models.

On a CPU, each use of JAX's own generator, Threefry, compiles to a loop and about ten kernels. A
hash fuses with whatever reads it. It is ample for first weights, noise and the order of samples.
It saves 20% of the time of a short first `train` of HiSTGNN (`experiments.tricks`).
"""

import math

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from wx_jax.hashing import GOLDEN_RATIO, MURMUR_FIRST, MURMUR_SECOND

# Each use of a key has its own stream, so a key that is derived never equals a draw.
_SEED, _FOLD_IN, _SPLIT, _BITS = np.arange(1, 5, dtype=np.uint32) * GOLDEN_RATIO

_Word = UInt32[Array, "1"]


def from_seed(seed: Array | int) -> PRNGKeyArray:
    """Returns a hashed key, which serves every function of `jax.random` but `poisson`."""
    return jax.random.key(seed, impl=_HASHED)


def hashed(key: PRNGKeyArray) -> PRNGKeyArray:
    """Returns a hashed key that depends on a key of any kind."""
    return jax.random.wrap_key_data(jax.random.key_data(key)[-1:], impl=_HASHED)


def is_hashed(key: PRNGKeyArray) -> bool:
    return jax.random.key_impl(key) == _HASHED


def threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """Returns a key of JAX's usual kind, from which `hashed` gives `key` back."""
    return jax.random.wrap_key_data(jnp.tile(jax.random.key_data(key), 2), impl="threefry2x32")


def _mixed(words: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    words = (words ^ (words >> 16)) * MURMUR_FIRST
    words = (words ^ (words >> 13)) * MURMUR_SECOND
    return words ^ (words >> 16)


def _draws(key: _Word, stream: np.uint32, places: Array) -> UInt32[Array, "..."]:
    """The key enters twice, or two keys' streams would be shifted copies of each other."""
    return _mixed(_mixed(places * GOLDEN_RATIO + key[0]) ^ (key[0] + stream))


def _places(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _seed(seed: Array) -> _Word:
    return _mixed(seed.astype(jnp.uint32) + _SEED)[None]


def _fold_in(key: _Word, number: Array | int) -> _Word:
    return _draws(key, _FOLD_IN, jnp.asarray(number, jnp.uint32))[None]


def _split(key: _Word, shape: tuple[int, ...]) -> UInt32[Array, "... 1"]:
    return _draws(key, _SPLIT, _places(shape))[..., None]


def _bits(key: _Word, width: int, shape: tuple[int, ...]) -> Array:
    if width <= 32:
        return _draws(key, _BITS, _places(shape)).astype(f"uint{width}")
    return jax.lax.bitcast_convert_type(_draws(key, _BITS, _places((*shape, 2))), jnp.uint64)


_HASHED = jax.extend.random.define_prng_impl(
    key_shape=(1,),
    seed=_seed,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="wx_jax_hash",
    tag="hash",
)
