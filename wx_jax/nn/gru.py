"""The GRU layer, with a hand-written backward pass for the same reason as the LSTM's."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

State = Float[Array, "batch hidden"]
_States = Float[Array, "time batch hidden"]
_Gates = Float[Array, "time batch gates"]
_Recurrent = tuple[Float[Array, "hidden gates"], Float[Array, " hidden"]]


class Weights(NamedTuple):
    """The gates are reset, update and candidate. As in PyTorch, the reset follows the product."""

    kernel: Float[Array, "input gates"]
    recurrent: Float[Array, "hidden gates"]
    bias: Float[Array, " gates"]
    candidate_bias: Float[Array, " hidden"]  # Within the reset.

    def run(self, inputs: Float[Array, "time batch input"], state: State) -> _States:
        """Every hidden state."""
        projected = inputs.reshape(-1, inputs.shape[-1]) @ self.kernel + self.bias
        projected = projected.reshape(*inputs.shape[:2], -1)
        return _gru((self.recurrent, self.candidate_bias), projected, state)

    def step(self, inputs: Float[Array, "batch input"], state: State) -> State:
        """One step, for a decoder whose next input depends on this state."""
        projected = inputs @ self.kernel + self.bias
        return _step((self.recurrent, self.candidate_bias), state, projected)[0]


class GRU(nn.Module):
    """Gives the layer's weights for a number of inputs. They start as in Keras."""

    features: int

    @nn.compact
    def __call__(self, inputs: int) -> Weights:
        size, gates = self.features, 3 * self.features
        return Weights(
            self.param("kernel", nn.initializers.glorot_uniform(), (inputs, gates)),
            self.param("recurrent", nn.initializers.orthogonal(), (size, gates)),
            self.param("bias", nn.initializers.zeros, (gates,)),
            self.param("candidate_bias", nn.initializers.zeros, (size,)),
        )


def _gates(weights: _Recurrent, product: Array, projected: Array) -> tuple[Array, ...]:
    (xr, xz, xn), (hr, hz, hn) = jnp.split(projected, 3, -1), jnp.split(product, 3, -1)
    reset, update = (0.5 * jnp.tanh(0.5 * gate) + 0.5 for gate in (xr + hr, xz + hz))  # Sigmoids.
    return reset, update, jnp.tanh(xn + reset * (hn + weights[1])), hn + weights[1]


def _step(weights: _Recurrent, state: State, projected: Array) -> tuple[State, Array]:
    product = state @ weights[0]
    _, update, candidate, _ = _gates(weights, product, projected)
    return candidate + update * (state - candidate), product


@jax.custom_vjp
def _gru(weights: _Recurrent, projected: _Gates, state: State) -> _States:
    return _forward(weights, projected, state)[0]


def _forward(weights: _Recurrent, projected: _Gates, first: State) -> tuple[_States, tuple]:
    def step(state: Array, x: Array) -> tuple[Array, Any]:
        state, product = _step(weights, state, x)
        return state, (state, product)

    _, (states, products) = jax.lax.scan(step, first, projected)
    return states, (weights, projected, products, jnp.concatenate([first[None], states[:-1]]))


def _backward(saved: tuple, d_states: _States) -> tuple[_Recurrent, _Gates, State]:
    weights, projected, products, earlier = saved
    transposed = weights[0].T

    def step(d_state: Array, kept: Any) -> tuple[Array, Any]:
        x, product, state, d_own = kept
        reset, update, candidate, inner = _gates(weights, product, x)
        d_state += d_own
        d_candidate = d_state * (1 - update) * (1 - candidate**2)
        d_reset = d_candidate * inner * reset * (1 - reset)
        d_update = d_state * (state - candidate) * update * (1 - update)
        d_product = jnp.concatenate([d_reset, d_update, d_candidate * reset], -1)
        return d_state * update + d_product @ transposed, (d_product, d_candidate)

    kept, size = (projected, products, earlier, d_states), earlier.shape[-1]
    d_first, (d_products, d_candidates) = jax.lax.scan(
        step, jnp.zeros_like(d_states[0]), kept, reverse=True
    )
    d_weights = jnp.einsum("tbh,tbg->hg", earlier, d_products), d_products[..., -size:].sum((0, 1))
    return d_weights, jnp.concatenate([d_products[..., :-size], d_candidates], -1), d_first


_gru.defvjp(_forward, _backward)
