"""MHSTN's three modules, for one station and one target."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.networks.layers.convolution import PooledConv
from wx_jax.networks.layers.lstm import LSTM

_Dense = functools.partial(nn.Dense, kernel_init=nn.initializers.glorot_uniform())


class Temporal(nn.Module):
    """Equations 5 to 8. Returns the local forecast, and the hidden vector that made it."""

    lstm_size: int

    @nn.compact
    def __call__(
        self, past: Float[Array, "batch history variable"], future: Float[Array, "batch lead nwp"]
    ) -> tuple[Float[Array, "batch lead"], Float[Array, "batch hidden"]]:
        batch, horizon, width = future.shape
        state = LSTM(self.lstm_size, name="lstm")(past)
        encoded = nn.relu(_Dense(2 * self.lstm_size, name="history")(state))
        if width:
            ahead = _Dense(2 * horizon * width, name="future")(future.reshape(batch, -1))
            encoded = jnp.concatenate([encoded, nn.relu(ahead)], -1)
        hidden = nn.relu(_Dense(encoded.shape[-1], name="fusion")(encoded))
        return _Dense(horizon, name="output")(hidden), hidden


class Spatial(nn.Module):
    """Equation 9: a convolution along the hidden vectors, with the stations as its channels."""

    horizon: int
    filters: int
    kernel_size: int
    pool_size: int

    @nn.compact
    def __call__(self, hidden: Float[Array, "batch hidden station"]) -> Float[Array, "batch lead"]:
        features = PooledConv(self.filters, self.kernel_size, self.pool_size, name="conv")(hidden)
        features = features.reshape(len(hidden), -1)
        # The long axis last, which a CPU's products and its Adam step vectorise over.
        shape = self.horizon, features.shape[1]
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), shape)
        return features @ kernel.T + self.param("bias", nn.initializers.zeros, (self.horizon,))


class Ensemble(nn.Module):
    """Equation 10: every lead of both forecasts weighs in on every lead, equally at first."""

    @nn.compact
    def __call__(self, forecasts: Float[Array, "batch both"]) -> Float[Array, "batch lead"]:
        both = forecasts.shape[-1]
        equal = nn.initializers.constant(1 / both)
        return nn.Dense(both // 2, use_bias=False, kernel_init=equal, name="output")(forecasts)
