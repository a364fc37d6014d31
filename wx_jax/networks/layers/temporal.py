"""Layers over the series of a graph's nodes. Time leads, so a shift in it is a contiguous slice."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wx_jax.errors import InputError
from wx_jax.networks.layers import convolution
from wx_jax.networks.layers.shapes import Shapes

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
    """HiSTGNN's gated dilated inception: convolutions that end on one step, as tanh × sigmoid.

    Example:
        networks.GatedInception(sizes=(2, 3)).init(key, batch.history)

    Attributes:
        features: The output's channels.
        sizes: The convolutions' lengths. Each gives an equal share of the features.
        dilation: The steps between a convolution's taps.
        padded: Whether zeros come before the series, which otherwise gets shorter.
        time_major: Whether time comes before the batch, which is quicker on a CPU.
    """

    features: int = 32
    sizes: tuple[int, ...] = (3, 6)
    dilation: int = 1
    padded: bool = False
    time_major: bool = False

    @nn.compact
    def __call__(self, inputs: ArrayLike, first: ArrayLike | None = None) -> Array:
        """Returns `[batch, time, node, feature]`.

        Args:
            inputs: `[batch, time, node, channel]`.
            first: `[channel, wider]`, a matrix that multiplies the inputs first. It is folded into
                the kernel, which saves most of the work.
        """
        sizes = Shapes()
        axes = "time batch node channel" if self.time_major else "batch time node channel"
        inputs = sizes.check("inputs", inputs, axes)
        reach = (max(self.sizes) - 1) * self.dilation
        if sizes["time"] <= reach and not self.padded:
            raise InputError(
                f"inputs must have the axes [{', '.join(axes.split())}] and more than {reach} "
                f"times, but its shape is {inputs.shape}. Set padded=True for a shorter series."
            )
        if self.features % len(self.sizes):
            raise InputError(f"features={self.features} must be a multiple of len(sizes).")
        if first is not None:
            first = sizes.check("first", first, "channel wider")
        if self.time_major:
            return self._convolved(inputs, first, reach)
        return self._convolved(inputs.swapaxes(0, 1), first, reach).swapaxes(0, 1)

    def _convolved(self, inputs: Series, first: Array | None, reach: int) -> _Output:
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

        if self.padded:
            inputs = padded(inputs, len(inputs) + reach)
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


def receptive_field(sizes: tuple[int, ...], dilation: int, layers: int) -> int:
    """HiSTGNN's equation 6: the steps that inceptions reach, as their dilation grows by layer."""
    return 1 + (max(sizes) - 1) * sum(dilation**layer for layer in range(layers))


def gated(signal: Float[Array, "*shape"], gate: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns tanh(signal) × sigmoid(gate)."""
    return jnp.tanh(signal) * (0.5 * jnp.tanh(0.5 * gate) + 0.5)  # The second is a sigmoid.


def padded(inputs: Float[Array, "time *rest"], length: int) -> Float[Array, "_ *rest"]:
    """Returns `inputs` with zeros in front, if it is shorter than `length`."""
    return jnp.pad(inputs, ((max(length - len(inputs), 0), 0), *[(0, 0)] * (inputs.ndim - 1)))
