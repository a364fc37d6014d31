"""The GRU layer, and a hand-written backward pass as the LSTM has one.

Features lead and the batch comes last. A CPU then vectorises over the batch, which makes the
layer 1.5 times as fast at a width such as 50, which is no multiple of a vector's.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.networks.layers.linear_algebra import orthogonal

State = Float[Array, "hidden batch"]
_States = Float[Array, "hidden time batch"]
_Gates = Float[Array, "gates time batch"]
_Recurrent = tuple[Float[Array, "hidden gates"], Float[Array, " hidden"]]
_Tape = tuple[Array, ...]

_at = functools.partial(
    jax.lax.dynamic_index_in_dim, axis=1, keepdims=False, allow_negative_indices=False
)
_put = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=1, allow_negative_indices=False)


class GRU(nn.Module):
    """One GRU layer, whose weights start as in Keras.

    The gates are reset, update and candidate. As in PyTorch, the reset follows the product.
    """

    features: int
    input_features: int
    shortcuts: bool = False

    def setup(self) -> None:
        size, gates = self.features, 3 * self.features
        shape = self.input_features, gates
        self.kernel = self.param("kernel", nn.initializers.glorot_uniform(), shape)
        self.recurrent = self.param("recurrent", orthogonal, (size, gates))
        self.bias = self.param("bias", nn.initializers.zeros, (gates,))
        self.candidate_bias = self.param("candidate_bias", nn.initializers.zeros, (size,))

    def __call__(self, inputs: Float[Array, "input time batch"], state: State) -> _States:
        """Returns the hidden state after every step of `inputs`, starting from `state`."""
        projected = self._projected(_flat(inputs)).reshape(-1, *inputs.shape[1:])
        gru = _gru_with_own_backward if self.shortcuts else _gru
        return gru(self._weights(), projected, state.astype(projected.dtype))

    def step(self, inputs: Float[Array, "input batch"], state: State) -> State:
        """Returns the state after one step, for a decoder whose next input depends on it."""
        recurrent, bias = self._weights()
        new_state, *_ = _step(recurrent.T, bias, state, self._projected(inputs))
        return new_state

    def _weights(self) -> _Recurrent:
        return jnp.asarray(self.recurrent), jnp.asarray(self.candidate_bias)

    def _projected(self, inputs: Float[Array, "input sample"]) -> Float[Array, "gates sample"]:
        return self.kernel.T @ inputs + self.bias[:, None]


def _flat(values: Float[Array, "feature time batch"]) -> Float[Array, "feature sample"]:
    return values.reshape(len(values), -1)


def _step(transposed: Array, bias: Array, state: State, projected: Array) -> _Tape:
    """The new state, and what the backward pass needs."""
    size, product = len(state), transposed @ state
    gates = 0.5 * jnp.tanh(0.5 * (projected[:-size] + product[:-size])) + 0.5  # Sigmoids.
    inner = product[-size:] + bias[:, None]
    candidate = jnp.tanh(projected[-size:] + gates[:size] * inner)
    return candidate + gates[size:] * (state - candidate), gates, inner, candidate


def _gru(weights: _Recurrent, projected: _Gates, first: State) -> _States:
    transposed = weights[0].T

    def step(state: State, gates: Array) -> tuple[State, State]:
        state, *_ = _step(transposed, weights[1], state, gates)
        return state, state

    _, states = jax.lax.scan(step, first, projected.swapaxes(0, 1))
    return states.swapaxes(0, 1)


@jax.custom_vjp
def _gru_with_own_backward(weights: _Recurrent, projected: _Gates, state: State) -> _States:
    return _forward(weights, projected, state)[0]


def _forward(weights: _Recurrent, projected: _Gates, first: State) -> tuple[_States, tuple]:
    transposed, (size, batch), steps = weights[0].T, first.shape, projected.shape[1]

    def step(time: Array, carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        made = _step(transposed, weights[1], carry[0], _at(projected, time))
        return made[0], [_put(*pair, time) for pair in zip(carry[1], made, strict=True)]

    tape = [jax.lax.empty((n * size, steps, batch), projected.dtype) for n in (1, 2, 1, 1)]
    _, (states, *tape) = jax.lax.fori_loop(0, steps, step, (first, tape))
    return states, (weights[0], jnp.concatenate([first[:, None], states[:, :-1]], 1), tape)


def _backward(saved: tuple, d_states: _States) -> tuple[_Recurrent, _Gates, State]:
    recurrent, earlier, tape = saved
    size, steps, batch = earlier.shape

    def step(done: Array, carry: _Tape) -> _Tape:
        (d_state, d_products, d_candidates), time = carry, steps - 1 - done
        state, d_output, gates, inner, candidate = (
            _at(a, time) for a in (earlier, d_states, *tape)
        )
        reset, update = jnp.split(gates, 2)
        d_state += d_output
        d_candidate = d_state * (1 - update) * (1 - candidate**2)
        d_reset = d_candidate * inner * reset * (1 - reset)
        d_update = d_state * (state - candidate) * update * (1 - update)
        d_product = jnp.concatenate([d_reset, d_update, d_candidate * reset])
        d_state = d_state * update + recurrent @ d_product
        return d_state, _put(d_products, d_product, time), _put(d_candidates, d_candidate, time)

    unset = (jax.lax.empty((n * size, steps, batch), earlier.dtype) for n in (3, 1))
    d_first, d_products, d_candidates = jax.lax.fori_loop(
        0, steps, step, (jnp.zeros_like(d_states[:, 0]), *unset)
    )
    d_weights = _flat(earlier) @ _flat(d_products).T, d_products[-size:].sum((1, 2))
    return d_weights, jnp.concatenate([d_products[:-size], d_candidates]), d_first


_gru_with_own_backward.defvjp(_forward, _backward)
