"""The GRU layer, and a hand-written backward pass of one step, which `shortcuts` turns on.

That pass saves 12% of the time of a `train` of DPI (`experiments.tricks`).

Features lead and the batch comes last. A CPU then vectorises over the batch, which matters at a
width such as 50, which is no multiple of a vector's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.networks.layers.linear_algebra import orthogonal

State = Float[Array, "hidden batch"]
_Inputs = Float[Array, "input batch"]
_Size = Any  # An int, or a symbol under `jax.export`.
Cell = Callable[[_Inputs, State], State]


class _Weights(NamedTuple):
    kernel: Float[Array, "input gates"]
    recurrent: Float[Array, "hidden gates"]
    bias: Float[Array, "gates batch"]  # For each sample, so its gradient is summed only once.
    candidate_bias: Float[Array, "hidden batch"]


class _Transposed(NamedTuple):
    """Made ahead of the scan, since a CPU's product is slow if its left side is transposed."""

    kernel: Float[Array, "gates input"]
    recurrent: Float[Array, "gates hidden"]


class _Saved(NamedTuple):
    """What the backward pass reads. `to_x` is the new state's derivative by x, before any tanh.

    The forward pass works those out. A CPU does not vectorise a kernel that reads a scan's saved
    array in several places, as it would have to read the gates.
    """

    weights: _Weights
    inputs: _Inputs
    state: State
    to_product: Float[Array, "gates batch"]
    to_candidate: State
    update: State


class GRU(nn.Module):
    """One GRU layer, whose weights start as in Keras.

    The gates are reset, update and candidate. As in PyTorch, the reset follows the product.
    """

    features: int
    shortcuts: bool = False

    @nn.compact
    def __call__(self, input_features: int, batch: _Size) -> Cell:
        """Returns its step, from the inputs and a state to the next state, for use in a scan."""
        size, gates = self.features, 3 * self.features
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (input_features, gates))
        recurrent = self.param("recurrent", orthogonal, (size, gates))
        biases = (
            self.param("bias", nn.initializers.zeros, (gates,)),
            self.param("candidate_bias", nn.initializers.zeros, (size,)),
        )
        by_sample = (jnp.broadcast_to(bias[:, None], (len(bias), batch)) for bias in biases)
        weights = _Weights(jnp.asarray(kernel), jnp.asarray(recurrent), *by_sample)
        transposed = _Transposed(weights.kernel.T, weights.recurrent.T)
        step = _step_with_own_backward if self.shortcuts else _step
        return functools.partial(step, weights, transposed)


def _step(weights: _Weights, transposed: _Transposed, inputs: _Inputs, state: State) -> State:
    return _forward(weights, transposed, inputs, state)[0]


def _forward(
    weights: _Weights, transposed: _Transposed, inputs: _Inputs, state: State
) -> tuple[State, _Saved]:
    size = len(state)
    projected = transposed.kernel @ inputs + weights.bias
    product = transposed.recurrent @ state
    gates = 0.5 * jnp.tanh(0.5 * (projected[:-size] + product[:-size])) + 0.5  # Sigmoids.
    reset, update = jnp.split(gates, 2)
    inner = product[-size:] + weights.candidate_bias
    candidate = jnp.tanh(projected[-size:] + reset * inner)
    retained = update * (state - candidate)

    to_candidate = (1 - update) * (1 - candidate**2)
    to_inner = to_candidate * reset
    to_reset, to_update = to_inner * inner * (1 - reset), retained * (1 - update)
    to_product = jnp.concatenate([to_reset, to_update, to_inner])
    return candidate + retained, _Saved(weights, inputs, state, to_product, to_candidate, update)


def _backward(saved: _Saved, d_new_state: State) -> tuple[_Weights, None, _Inputs, State]:
    """The whole gradient goes to the weights as they are stored, and none to their transposes."""
    weights, inputs, state, to_product, to_candidate, update = saved
    size = len(state)
    d_product = (to_product.reshape(3, *state.shape) * d_new_state).reshape(to_product.shape)
    d_projected = jnp.concatenate([d_product[:-size], d_new_state * to_candidate])
    d_kernels = inputs @ d_projected.T, state @ d_product.T
    d_weights = _Weights(*d_kernels, d_projected, d_product[-size:])
    d_state = d_new_state * update + weights.recurrent @ d_product
    return d_weights, None, weights.kernel @ d_projected, d_state


_step_with_own_backward = jax.custom_vjp(_step)
_step_with_own_backward.defvjp(_forward, _backward)
