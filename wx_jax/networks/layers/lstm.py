"""The LSTM layer, and a hand-written backward pass that `shortcuts` turns on.

Automatic differentiation accumulates the weights' gradient inside the scan, one small product
per step. In ours the scan carries only the state's gradient, and the weights' is one product over
all steps at the end. It saves 26% of the time of a `train` of DL-STF (`experiments.tricks`).
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.linen.dtypes import promote_dtype
from jaxtyping import Array, Float

from wx_jax.networks.layers.linear_algebra import orthogonal

_Weights = Float[Array, "hidden_and_input gates"]
_Narrow = Float[Array, "time batch input"] | None  # Inputs that share the state's product.
_Projected = Float[Array, "time batch gates"] | None  # Or their product, made ahead of the scan.
_Tape = tuple[Array, ...]

_NARROW = 16  # Up to this many inputs cost less within the scan.


class LSTM(nn.Module):
    """One LSTM layer that returns its last hidden state, or with `sequence` all of them.

    Gate order (input, forget, cell, output) and initial weights follow Keras.
    """

    features: int
    sequence: bool = False
    shortcuts: bool = False

    @nn.compact
    def __call__(self, inputs: Float[Array, "batch time channel"]) -> Float[Array, "batch ..."]:
        size, gates = self.features, 4 * self.features
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (inputs.shape[-1], gates))
        recurrent = self.param("recurrent", orthogonal, (size, gates))
        bias = self.param("bias", lambda _: jnp.repeat(jnp.array([0.0, 1.0, 0.0, 0.0]), size))
        inputs, kernel, recurrent, bias = promote_dtype(inputs, kernel, recurrent, bias)
        inputs = inputs.swapaxes(0, 1)
        lstm = _lstm_with_own_backward if self.shortcuts else _lstm
        if inputs.shape[-1] <= _NARROW:
            inputs = jnp.concatenate([inputs, jnp.ones_like(inputs[..., :1])], -1)
            weights = jnp.concatenate([recurrent, kernel, bias[None]])
            hidden = lstm(self.sequence, weights, inputs, None)
        else:
            projected = inputs.reshape(-1, inputs.shape[-1]) @ kernel + bias
            projected = projected.reshape(*inputs.shape[:2], gates)
            hidden = lstm(self.sequence, recurrent, None, projected)
        return hidden.swapaxes(0, 1) if self.sequence else hidden


def _lstm(sequence: bool, weights: _Weights, narrow: _Narrow, projected: _Projected) -> Array:
    return _forward(sequence, weights, narrow, projected)[0]


def _sigmoid(tanh_of_half: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 0.5 * tanh_of_half + 0.5


def _forward(
    sequence: bool, weights: _Weights, narrow: _Narrow, projected: _Projected
) -> tuple[Array, tuple[_Weights, _Tape]]:
    size = weights.shape[1] // 4
    # sigmoid(z) = (tanh(z / 2) + 1) / 2, so one tanh serves all four gates.
    halves = np.repeat(np.array([0.5, 0.5, 1, 0.5], weights.dtype), size)

    def step(state: tuple[Array, Array], x: Array) -> tuple[tuple[Array, Array], _Tape]:
        hidden, cell = state
        joined = hidden if narrow is None else jnp.concatenate([hidden, x], -1)
        gates = jnp.tanh(halves * (joined @ weights + (x if narrow is None else 0)))
        i, f, g, o = jnp.split(gates, 4, -1)
        new_cell = _sigmoid(f) * cell + _sigmoid(i) * g
        return (_sigmoid(o) * jnp.tanh(new_cell), new_cell), (joined, gates, new_cell)

    (inputs,) = jax.tree.leaves((narrow, projected))
    zeros = jnp.zeros((inputs.shape[1], size), inputs.dtype)
    (hidden, _), tape = jax.lax.scan(step, (zeros, zeros), inputs)
    if sequence:
        hidden = jnp.concatenate([tape[0][1:, :, :size], hidden[None]])
    return hidden, (weights, tape)


def _backward(
    sequence: bool, saved: tuple[_Weights, _Tape], d_output: Array
) -> tuple[_Weights, _Narrow, _Projected]:
    weights, (joined, gates, new_cell) = saved
    cell = jnp.concatenate([jnp.zeros_like(new_cell[:1]), new_cell[:-1]])
    size = d_output.shape[-1]
    recurrent = weights[:size].T

    # All that does not depend on the gradient, for every step at once.
    i, f, g, o = jnp.split(gates, 4, -1)
    squashed = jnp.tanh(new_cell)
    slopes = (1 - gates**2) * jnp.concatenate([g / 4, cell / 4, _sigmoid(i), squashed / 4], -1)
    tape = [slopes, _sigmoid(o) * (1 - squashed**2), _sigmoid(f)]

    def step(d_state: tuple[Array, Array], kept: list[Array]) -> tuple[tuple[Array, Array], Array]:
        (d_hidden, d_cell), (slope, to_cell, forget, *d_output) = d_state, kept
        d_hidden = sum(d_output, d_hidden)
        d_cell += d_hidden * to_cell
        d_gates = slope * jnp.concatenate([d_cell, d_cell, d_cell, d_hidden], -1)
        return (d_gates @ recurrent, d_cell * forget), d_gates

    zeros = jnp.zeros(d_output.shape[-2:], d_output.dtype)
    last, kept = (zeros, [*tape, d_output]) if sequence else (d_output, tape)
    _, d_gates = jax.lax.scan(step, (last, zeros), kept, reverse=True)
    d_weights = joined.reshape(-1, len(weights)).T @ d_gates.reshape(-1, 4 * size)
    if len(weights) == size:
        return d_weights, None, d_gates
    return d_weights, d_gates @ weights[size:].T, None


_lstm_with_own_backward = jax.custom_vjp(_lstm, nondiff_argnums=(0,))
_lstm_with_own_backward.defvjp(_forward, _backward)
