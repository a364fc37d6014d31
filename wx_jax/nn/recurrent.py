"""Recurrent layers, with a hand-written backward pass.

Automatic differentiation accumulates the weights' gradient inside the scan, one small product
per step. Here the scan carries only the state's gradient, and the weights' is one product over
all steps at the end.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_Weights = Float[Array, "hidden_and_input gates"]
_Sequence = Float[Array, "time batch input"]
_State = Float[Array, "batch hidden"]
_Tape = tuple[Array, ...]


class LSTM(nn.Module):
    """One LSTM layer that returns its last hidden state.

    Gate order (input, forget, cell, output) and initial weights follow Keras.
    """

    features: int

    @nn.compact
    def __call__(self, inputs: Float[Array, "batch time channel"]) -> _State:
        size, gates = self.features, 4 * self.features
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (inputs.shape[-1], gates))
        recurrent = self.param("recurrent", nn.initializers.orthogonal(), (size, gates))
        bias = self.param("bias", lambda _: jnp.repeat(jnp.array([0.0, 1.0, 0.0, 0.0]), size))
        inputs = jnp.concatenate([inputs, jnp.ones_like(inputs[..., :1])], -1)
        return _lstm(jnp.concatenate([recurrent, kernel, bias[None]]), inputs.swapaxes(0, 1))


@jax.custom_vjp
def _lstm(weights: _Weights, inputs: _Sequence) -> _State:
    return _forward(weights, inputs)[0]


def _sigmoid(tanh_of_half: _State) -> _State:
    return 0.5 * tanh_of_half + 0.5


def _forward(weights: _Weights, inputs: _Sequence) -> tuple[_State, tuple[_Weights, _Tape]]:
    size = weights.shape[1] // 4
    # sigmoid(z) = (tanh(z / 2) + 1) / 2, so one tanh serves all four gates.
    halved = weights * np.repeat(np.array([0.5, 0.5, 1, 0.5], np.float32), size)

    def step(state: tuple[Array, Array], x: Array) -> tuple[tuple[Array, Array], _Tape]:
        hidden, cell = state
        joined = jnp.concatenate([hidden, x], -1)
        gates = jnp.tanh(joined @ halved)
        i, f, g, o = jnp.split(gates, 4, -1)
        new_cell = _sigmoid(f) * cell + _sigmoid(i) * g
        return (_sigmoid(o) * jnp.tanh(new_cell), new_cell), (joined, gates, cell, new_cell)

    zeros = jnp.zeros((inputs.shape[1], size), inputs.dtype)
    (hidden, _), tape = jax.lax.scan(step, (zeros, zeros), inputs)
    return hidden, (weights, tape)


def _backward(saved: tuple[_Weights, _Tape], d_last: _State) -> tuple[_Weights, _Sequence]:
    weights, (joined, *tape) = saved
    size = d_last.shape[1]
    recurrent = weights[:size].T

    def step(d_state: tuple[Array, Array], kept: list[Array]) -> tuple[tuple[Array, Array], Array]:
        (d_hidden, d_cell), (gates, cell, new_cell) = d_state, kept
        i, f, g, o = jnp.split(gates, 4, -1)
        squashed = jnp.tanh(new_cell)
        d_cell += d_hidden * _sigmoid(o) * (1 - squashed**2)
        d_gates = jnp.concatenate(
            [
                d_cell * g * 0.25 * (1 - i**2),
                d_cell * cell * 0.25 * (1 - f**2),
                d_cell * _sigmoid(i) * (1 - g**2),
                d_hidden * squashed * 0.25 * (1 - o**2),
            ],
            -1,
        )
        return (d_gates @ recurrent, d_cell * _sigmoid(f)), d_gates

    _, d_gates = jax.lax.scan(step, (d_last, jnp.zeros_like(d_last)), tape, reverse=True)
    return jnp.einsum("tbi,tbg->ig", joined, d_gates), d_gates @ weights[size:].T


_lstm.defvjp(_forward, _backward)
