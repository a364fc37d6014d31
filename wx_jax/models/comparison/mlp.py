"""A multilayer perceptron for each station."""

import dataclasses
from typing import Literal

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


@dataclasses.dataclass(frozen=True)
class Config(PerStationConfig):
    """Without `hidden`, one layer that is twice as wide as the input.

    Attributes:
        activation: Of the hidden layers.
    """

    activation: Literal["relu", "tanh"] = "relu"


class MLP(nn.Module):
    config: Config
    layout: Layout

    @nn.compact
    def __call__(self, sequences: Sequences) -> Float[Array, "batch lead target"]:
        horizon, targets = self.layout.horizon, len(self.layout.targets)
        output = nn.Dense(horizon * targets)  # Stored weights have it as the first layer.
        activation = getattr(nn, self.config.activation)
        hidden = jnp.concatenate([one.reshape(len(one), -1) for one in sequences], -1)
        for width in self.config.hidden or (2 * hidden.shape[-1],):
            hidden = activation(nn.Dense(width)(hidden))
        return output(hidden).reshape(-1, horizon, targets)


class Trainer(PerStationTrainer):
    network = MLP


MODEL = mse_model("mlp", Config, Trainer, check=check)
