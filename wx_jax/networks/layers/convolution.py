"""Convolutions: XLA's own on an accelerator, and matrix products on a CPU.

Under `vmap`, `lax.conv` becomes a grouped convolution and `reduce_window` a scatter, and both
are many times slower on a CPU than products over shifted slices. Both ways have the same weights.
"""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.linen.dtypes import promote_dtype
from jaxtyping import Array, Float

from wx_jax.arithmetic import ceil_div

_Kernel = Float[Array, "size channel feature"]


def by_platform(
    products: Callable[..., Array], native: Callable[..., Array], *arrays: Array
) -> Array:
    """Calls one of two ways. It is chosen for the platform that the program is lowered for."""
    return jax.lax.platform_dependent(*promote_dtype(*arrays), cpu=products, default=native)


def along_time(
    inputs: Float[Array, "time cell channel"], kernel: _Kernel, dilation: int
) -> Float[Array, "position feature"]:
    """Returns a convolution without padding, with a row for each remaining time and cell."""
    size, channels, features = kernel.shape

    def natively(inputs: Array, kernel: _Kernel) -> Array:
        axes = "WNC", "WIO", "WNC"
        outputs = jax.lax.conv_general_dilated(
            inputs, kernel, (1,), "VALID", rhs_dilation=(dilation,), dimension_numbers=axes
        )
        return outputs.reshape(-1, features)

    def by_products(inputs: Array, kernel: _Kernel) -> Array:
        starts = range(0, size * dilation, dilation)
        length, cells = len(inputs) - starts[-1], inputs.shape[1]
        flat = inputs.reshape(-1, channels)
        taps = jnp.concatenate([flat[at * cells : (at + length) * cells] for at in starts], -1)
        return taps @ kernel.reshape(-1, features)

    return by_platform(by_products, natively, inputs, kernel)


class PooledConv(nn.Module):
    """A one-dimensional convolution without padding, then ReLU and max pooling."""

    features: int
    kernel_size: int
    pool_size: int

    @nn.compact
    def __call__(
        self, inputs: Float[Array, "batch length channel"]
    ) -> Float[Array, "batch pooled feature"]:
        shape = self.kernel_size, inputs.shape[-1], self.features
        kernel = jnp.asarray(self.param("kernel", nn.initializers.glorot_uniform(), shape))
        bias = jnp.asarray(self.param("bias", nn.initializers.zeros, (self.features,)))
        by_products = functools.partial(_pooled_by_products, pool=self.pool_size)
        natively = functools.partial(_pooled_natively, pool=self.pool_size)
        largest = by_platform(by_products, natively, inputs, kernel, bias)
        return nn.relu(largest).reshape(inputs.shape[0], -1, self.features)


def _pooled_natively(inputs: Array, kernel: _Kernel, bias: Array, pool: int) -> Array:
    axes = "NWC", "WIO", "NWC"
    outputs = jax.lax.conv_general_dilated(inputs, kernel, (1,), "VALID", dimension_numbers=axes)
    # `nn.max_pool` has no second derivative.
    whole_blocks = outputs[:, : outputs.shape[1] // pool * pool] + bias
    return whole_blocks.reshape(-1, pool, len(bias)).max(1)


def _pooled_by_products(inputs: Array, kernel: _Kernel, bias: Array, pool: int) -> Array:
    (batch, length, channels), size = inputs.shape, len(kernel)
    weights = jnp.concatenate([kernel.reshape(-1, len(bias)), bias[None]])

    # Everything under one pooled output, side by side: contiguous slices, with no strides.
    pooled, reach = (length - size + 1) // pool, ceil_div(size + pool - 1, pool)
    whole_blocks = jnp.pad(inputs, ((0, 0), (0, -length % pool), (0, 0)))
    blocks = whole_blocks.reshape(batch, -1, pool * channels)
    spans = jnp.concatenate([blocks[:, i : i + pooled] for i in range(reach)], -1)
    ones = jnp.ones((batch, pooled, 1), inputs.dtype)

    def convolved(offset: int) -> Float[Array, "position feature"]:
        patches = spans[..., offset * channels : (offset + size) * channels]
        return jnp.concatenate([patches, ones], -1).reshape(batch * pooled, -1) @ weights

    largest = convolved(0)
    for other in map(convolved, range(1, pool)):
        largest = jnp.where(largest >= other, largest, other)  # `maximum` has a dearer gradient.
    return largest
