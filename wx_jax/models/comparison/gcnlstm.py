"""GCNLSTM as the MHSTN paper has it: a graph convolution beside an LSTM, then a dense layer."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.data.base.layout import Layout
from wx_jax.models.comparison.mse_training import mse_model
from wx_jax.models.comparison.per_target import PerTargetTrainer, Sequence, output_head
from wx_jax.networks.layers.lstm import LSTM
from wx_jax.training.schedule import Schedule

_MIN_SQUARED_NORM = 1e-6


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """The network's sizes.

    Attributes:
        filters: The width of the graph convolution.
        lstm_size: The width of the LSTM.
        widest: The dense layer is as wide as its input, up to this.
    """

    filters: int = 64
    lstm_size: int = 32
    widest: int = 1024


class GCNLSTM(nn.Module):
    """The graph is each sample's own correlations between the stations."""

    config: Config
    layout: Layout

    @nn.compact
    def __call__(self, sequence: Sequence) -> Float[Array, "batch lead station"]:
        config = self.config
        centred = sequence - sequence.mean(1, keepdims=True)
        unit = centred * jax.lax.rsqrt((centred**2).sum(1, keepdims=True) + _MIN_SQUARED_NORM)
        edges = jnp.abs(unit.mT @ unit) + jnp.eye(sequence.shape[2])
        degree = jax.lax.rsqrt(edges.sum(2, keepdims=True))
        mixed = (degree * edges * degree.mT) @ sequence.mT
        convolved = nn.relu(nn.Dense(config.filters, name="graph")(mixed)).reshape(len(mixed), -1)
        recurrent = LSTM(config.lstm_size, shortcuts=True, name="lstm")(sequence)
        both = jnp.concatenate([convolved, recurrent], -1)
        hidden = nn.relu(nn.Dense(min(both.shape[1], config.widest), name="hidden")(both))
        return output_head(self.layout, hidden)


class Trainer(PerTargetTrainer):
    network = GCNLSTM


MODEL = mse_model("gcnlstm", Config, Trainer)
