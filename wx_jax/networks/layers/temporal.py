"""Layers over the series of a graph's nodes. Time leads, so a shift in it is a contiguous slice."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.networks.layers import convolution

Series = Float[Array, "time batch node channel"]
_Output = Float[Array, "_ batch node feature"]

_NORM_EPSILON = 1e-5
# PyTorch's initialiser, with which the papers that use these layers were tuned.
KERNEL_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


class Linear(nn.Module):
    """A 1 × 1 convolution, as one flat product."""

    features: int

    @nn.compact
    def __call__(self, inputs: Float[Array, "*cells channel"]) -> Float[Array, "*cells feature"]:
        kernel = self.param("kernel", KERNEL_INIT, (inputs.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        return (inputs.reshape(-1, len(kernel)) @ kernel + bias).reshape(*inputs.shape[:-1], -1)


class GatedInception(nn.Module):
    """Dilated convolutions of several sizes that end on one step, as tanh × sigmoid.

    Each size gives an equal share of the features. Without padding the series gets shorter.
    """

    features: int
    sizes: tuple[int, ...]
    dilation: int = 1
    padded: bool = False

    @nn.compact
    def __call__(self, inputs: Series, first: Float[Array, "channel _"] | None = None) -> _Output:
        """Of `inputs @ first`, if that is given."""
        widest, share = max(self.sizes), self.features // len(self.sizes)
        channels = inputs.shape[-1] if first is None else first.shape[1]
        # All sizes in one product: the zeros cost less than a narrow product for each.
        kernels = (
            self.param(f"size{size}", KERNEL_INIT, (size, channels, 2 * share))
            for size in self.sizes
        )
        kernel = jnp.concatenate(
            [
                padded(jnp.asarray(one), widest).reshape(widest, channels, 2, share)
                for one in kernels
            ],
            -1,
        ).reshape(widest, channels, -1)
        kernel = kernel if first is None else first @ kernel
        bias = self.param("bias", nn.initializers.zeros, (2 * self.features,))

        reach = (widest - 1) * self.dilation
        inputs = padded(inputs, len(inputs) + reach * self.padded)
        by_cell = inputs.reshape(len(inputs), -1, inputs.shape[-1])
        both = convolution.along_time(by_cell, kernel, self.dilation) + bias
        return gated(*jnp.split(both, 2, -1)).reshape(len(inputs) - reach, *inputs.shape[1:3], -1)


class Norm(nn.Module):
    """A layer norm over time, channel and, unless they are kept `apart`, node."""

    apart: bool = False

    @nn.compact
    def __call__(self, inputs: Series) -> Series:
        shape = (len(inputs), 1, *inputs.shape[2:])
        scale = self.param("scale", nn.initializers.ones, shape)
        bias = self.param("bias", nn.initializers.zeros, shape)
        axes = (0, 3) if self.apart else (0, 2, 3)
        centred = inputs - inputs.mean(axes, keepdims=True)
        variance = (centred**2).mean(axes, keepdims=True)
        return centred * jax.lax.rsqrt(variance + _NORM_EPSILON) * scale + bias


class Skip(nn.Module):
    """A convolution that spans the whole time axis."""

    features: int

    @nn.compact
    def __call__(
        self, inputs: Float[Array, "time *cells channel"]
    ) -> Float[Array, "*cells feature"]:
        flat = jnp.moveaxis(inputs, 0, -2).reshape(*inputs.shape[1:-1], -1)
        return Linear(self.features, name="span")(flat)


def gated(signal: Float[Array, "*shape"], gate: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns tanh(signal) × sigmoid(gate)."""
    return jnp.tanh(signal) * (0.5 * jnp.tanh(0.5 * gate) + 0.5)  # The second is a sigmoid.


def padded(inputs: Float[Array, "time *rest"], length: int) -> Float[Array, "_ *rest"]:
    """Returns `inputs` with zeros in front, if it is shorter than `length`."""
    return jnp.pad(inputs, ((max(length - len(inputs), 0), 0), *[(0, 0)] * (inputs.ndim - 1)))
