"""LSTM layers for each station."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.data.base.layout import Layout
from wx_jax.models.comparison.mse_training import mse_model
from wx_jax.models.comparison.per_station import (
    PerStationConfig,
    PerStationTrainer,
    Sequences,
    check,
)
from wx_jax.networks.layers.lstm import LSTM

_DEFAULT_WIDTHS = (32,)


@dataclasses.dataclass(frozen=True)
class Config(PerStationConfig):
    """History and NWP have a stack each. Without `hidden`, it is one layer of 32."""


class StackedLSTM(nn.Module):
    config: Config
    layout: Layout

    @nn.compact
    def __call__(self, sequences: Sequences) -> Float[Array, "batch lead target"]:
        horizon, targets = self.layout.horizon, len(self.layout.targets)
        widths = self.config.hidden or _DEFAULT_WIDTHS
        for number, width in enumerate(widths, 1):
            sequences = [
                LSTM(width, number < len(widths), shortcuts=True)(one) for one in sequences
            ]
        outputs = nn.Dense(horizon * targets)(jnp.concatenate(sequences, -1))
        return outputs.reshape(-1, horizon, targets)


class Trainer(PerStationTrainer):
    network = StackedLSTM


MODEL = mse_model("lstm", Config, Trainer, check=check)
