"""MHSTN's config and its three modules, for one station and one target."""

import dataclasses
import functools
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.data.panel import Layout
from wx_jax.nn.convolution import PooledConv
from wx_jax.nn.lstm import LSTM
from wx_jax.training.schedule import Schedule

_Dense = functools.partial(nn.Dense, kernel_init=nn.initializers.glorot_uniform())


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """The paper's settings.

    Attributes:
        output: The module that forecasts (MHSTN-T, -S or -E). Later stages are not trained.
        covariates: What is fed beside the target's own history and NWP: the observed variables
            whose importance passes `threshold`, all observed and NWP variables, or none.
        select_nwp: With `covariates=selected`, also feed the NWP variables that pass.
        threshold: The importance, from 0 to 1, above which a covariate is selected.
        lstm_size: The historical encoder's hidden states.
        filters: The spatial convolution's output channels.
        kernel_size: Its length.
        pool_size: The length of the max pooling after it.
        neighbours: How many other stations the spatial module reads. 0 is all, as in the paper.
        frozen_samples: The most issue times whose hidden vectors are held for the spatial and
            ensemble stages. Longer data is thinned evenly for those two.
    """

    output: Literal["temporal", "spatial", "ensemble"] = "ensemble"
    covariates: Literal["selected", "all", "none"] = "selected"
    select_nwp: bool = False
    threshold: float = 0.2
    lstm_size: int = 32
    filters: int = 64
    kernel_size: int = 5
    pool_size: int = 2
    neighbours: int = dataclasses.field(default=0, metadata={"least": 0})
    frozen_samples: int = 4096

    def nwp_width(self, layout: Layout) -> int:
        """The NWP variables that are fed: each target's own, or for all targets all, masked."""
        selects = self.select_nwp and self.covariates == "selected"
        masked = selects or self.covariates == "all" or (layout.nwp_columns < 0).any()
        return len(layout.nwp_variables) if masked else 1

    def hidden_size(self, layout: Layout) -> int:
        return 2 * (self.lstm_size + layout.horizon * self.nwp_width(layout))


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
