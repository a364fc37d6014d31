"""DL-STF's network for one lead."""

import flax.linen as nn
import jax
from jaxtyping import Array, Float

from wx_jax.networks.layers.lstm import LSTM

_FIRST_OUTPUT = 0.25  # A usual wind speed, on a scale from 0 to 1.


class Stack(nn.Module):
    """LSTM layers (equation 1), and one dense ReLU layer that gives every series' next value."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, window: Float[Array, "batch step series"]) -> Float[Array, "batch series"]:
        hidden = window
        for number, width in enumerate(self.widths):
            sequence = number + 1 < len(self.widths)
            hidden = LSTM(width, sequence, name=f"lstm{number}")(hidden)
        raw = nn.Dense(
            window.shape[-1],
            kernel_init=nn.initializers.zeros,
            bias_init=nn.initializers.constant(_FIRST_OUTPUT),
            name="output",
        )(hidden)
        # The gradient passes the ReLU, or a series whose output fell below zero would stay there.
        return raw + jax.lax.stop_gradient(nn.relu(raw) - raw)
