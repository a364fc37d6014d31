"""Convolutions as matrix products.

Under `vmap`, `lax.conv` becomes a grouped convolution and `reduce_window` a scatter, and both
are many times slower on a CPU than products over shifted slices.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.arithmetic import ceil_div


class PooledConv(nn.Module):
    """A one-dimensional convolution without padding, then ReLU and max pooling."""

    features: int
    kernel_size: int
    pool_size: int

    @nn.compact
    def __call__(
        self, inputs: Float[Array, "batch length channel"]
    ) -> Float[Array, "batch pooled feature"]:
        batch, length, channels = inputs.shape
        size, pool = self.kernel_size, self.pool_size
        kernel = self.param(
            "kernel", nn.initializers.glorot_uniform(), (size, channels, self.features)
        )
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        weights = jnp.concatenate([kernel.reshape(-1, self.features), bias[None]])

        # Everything under one pooled output, side by side: contiguous slices, with no strides.
        pooled, reach = (length - size + 1) // pool, ceil_div(size + pool - 1, pool)
        blocks = jnp.pad(inputs, ((0, 0), (0, -length % pool), (0, 0))).reshape(
            batch, -1, pool * channels
        )
        spans = jnp.concatenate([blocks[:, i : i + pooled] for i in range(reach)], -1)
        ones = jnp.ones((batch, pooled, 1), inputs.dtype)

        def convolved(offset: int) -> Float[Array, "position feature"]:
            patches = spans[..., offset * channels : (offset + size) * channels]
            return jnp.concatenate([patches, ones], -1).reshape(batch * pooled, -1) @ weights

        largest = convolved(0)
        for other in map(convolved, range(1, pool)):
            # `maximum` has a dearer gradient.
            largest = jnp.where(largest >= other, largest, other)
        return nn.relu(largest).reshape(batch, pooled, self.features)
