"""DPI's encoder-decoder and its losses."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.networks.layers.gru import GRU

Values = Float[Array, "batch lead target"]
_Carry = tuple[list[Array], Array]  # The decoder layers' states, and the last output.

_MIN_VARIANCE = 1e-6
_EMBEDDING_DEVIATION = 0.05
MID_RANGE = 0.5  # Of a variable that is scaled to [0, 1]. A forecast starts there.
_FIRST_RAW_VARIANCE = -3.0  # Through the softplus, about the variance of such a variable.


class Seq2Seq(nn.Module):
    """Equations 2 and 3. Each decoder layer starts from the last state of its encoder layer."""

    layout: Layout
    hidden: tuple[int, ...]
    embedding_size: int
    feedback: bool

    @nn.compact
    def __call__(
        self,
        past: Float[Array, "batch history variable"],
        nwp: Float[Array, "batch lead nwp_variable"],
        station: Int[Array, " batch"],
    ) -> tuple[Values, Values]:
        """The mean and the variance. Within, features come first and the batch last."""
        targets = len(self.layout.targets)
        states = self._encode(past)
        inputs = self._decoder_inputs(nwp, station)
        fed_back = 2 * targets if self.feedback else 0
        widths = (len(inputs) + fed_back, *self.hidden)
        decoder = [
            GRU(width, widths[layer], name=f"decoder{layer}")
            for layer, width in enumerate(self.hidden)
        ]
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (widths[-1], 2 * targets))
        first_bias = jnp.repeat(jnp.array([MID_RANGE, _FIRST_RAW_VARIANCE]), targets)
        bias = self.param("bias", lambda _: first_bias)

        def head(state: Array) -> Array:
            mean, raw_variance = jnp.split(kernel.T @ state + bias[:, None], 2)
            return jnp.concatenate([mean, nn.softplus(raw_variance) + _MIN_VARIANCE])

        if self.feedback:  # The first step reads the newest observations, which have no variance.
            newest = jnp.pad(past[:, -1, self.layout.target_columns], ((0, 0), (0, targets)))
            outputs = self._decode_with_feedback(decoder, head, states, inputs, newest.T)
        else:
            for layer, state in zip(decoder, states, strict=True):
                inputs = layer(inputs, state)
            outputs = head(inputs.reshape(len(inputs), -1)).reshape(-1, *inputs.shape[1:])
        mean, variance = jnp.split(outputs.T, 2, -1)
        return mean, variance

    def _encode(self, past: Float[Array, "batch history variable"]) -> list[Array]:
        """Each encoder layer's last state."""
        codes, states = past.T, []
        for layer, width in enumerate(self.hidden):
            encoder = GRU(width, len(codes), name=f"encoder{layer}")
            codes = encoder(codes, jnp.zeros((width, len(past))))
            states.append(codes[:, -1])
        return states

    def _decoder_inputs(
        self, nwp: Float[Array, "batch lead nwp_variable"], station: Int[Array, " batch"]
    ) -> Float[Array, "input lead batch"]:
        """The NWP, with the embeddings of the lead and the station."""
        layout, size = self.layout, self.embedding_size
        init = nn.initializers.normal(_EMBEDDING_DEVIATION)
        leads = self.param("lead", init, (layout.horizon, size))
        stations = self.param("station", init, (len(layout.stations), size))[station]
        embedded = jnp.broadcast_arrays(leads[:, None], stations[None])
        return jnp.concatenate([nwp.swapaxes(0, 1), *embedded], -1).transpose(2, 0, 1)

    def _decode_with_feedback(
        self,
        decoder: list[GRU],
        head: Callable[[Array], Array],
        states: list[Array],
        inputs: Float[Array, "input lead batch"],
        first_output: Float[Array, "output batch"],
    ) -> Float[Array, "output lead batch"]:
        """Figure 3: each step also reads the output of the step before."""

        def step(carry: _Carry, lead_inputs: Array) -> tuple[_Carry, Array]:
            states, last_output = carry
            hidden = jnp.concatenate([lead_inputs, last_output])
            new_states = []
            for layer, state in zip(decoder, states, strict=True):
                hidden = layer.step(hidden, state)
                new_states.append(hidden)
            output = head(hidden)
            return (new_states, output), output

        if self.is_initializing():  # Flax cannot make the layers' weights within a JAX scan.
            step((states, first_output), inputs[:, 0])
        _, outputs = jax.lax.scan(step, (states, first_output), inputs.swapaxes(0, 1))
        return outputs.swapaxes(0, 1)


def losses(kind: str, mean: Values, variance: Values, truth: Values) -> Values:
    if kind == "likelihood":  # Equation 4.
        return jnp.log(variance) / 2 + (truth - mean) ** 2 / (2 * variance)
    return (truth - mean) ** 2 if kind == "mse" else jnp.abs(truth - mean)
