"""AGCRN, of Bai et al.: a GRU whose products are graph convolutions with each station's weights."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.models.comparison.graph_rival import (
    GraphRival,
    Outputs,
)
from wx_jax.models.histgnn.config import TrainingConfig
from wx_jax.models.histgnn.model import graph_model
from wx_jax.networks.layers.dropout import Keys
from wx_jax.networks.layers.graph import Graph
from wx_jax.networks.layers.temporal import KERNEL_INIT, Linear, Series

_EMBEDDING_DEVIATION = 0.35


@dataclasses.dataclass(frozen=True)
class Config(TrainingConfig):
    """Its own paper's settings.

    Attributes:
        layers: How many recurrent layers there are.
        channels: The width of each.
        station_embedding: The width of the embeddings that give the graph and the weights.
    """

    learning_rate: float = 3e-3
    batch_size: int = 64
    weight_decay: float = 0.0
    layers: int = 2
    channels: int = 64
    station_embedding: int = 10


class Recurrent(nn.Module):
    """One layer. A station's weights are its embedding times a pool that all stations share."""

    features: int

    @nn.compact
    def __call__(
        self,
        inputs: Float[Array, "time station batch channel"],
        edges: Graph,
        embedding: Float[Array, "station embedding"],
    ) -> Float[Array, "time station batch feature"]:
        size = embedding.shape[1]

        def kernel(name: str, reads: int, gives: int) -> Array:
            pool = self.param(name, KERNEL_INIT, (size, 2 * reads, gives))
            return jnp.einsum("se,ecf->scf", embedding, pool)

        def convolved(values: Array, weights: Array) -> Array:
            spread = jnp.einsum("mn,...nbc->...mbc", edges, values)
            return jnp.einsum("...sbc,scf->...sbf", jnp.concatenate([values, spread], -1), weights)

        width = self.features
        bias = embedding @ self.param("bias", nn.initializers.zeros, (size, 3 * width))
        projected = convolved(inputs, kernel("input", inputs.shape[-1], 3 * width)) + bias[:, None]
        gates, candidate = kernel("gates", width, 2 * width), kernel("candidate", width, width)

        def step(state: Array, x: Array) -> tuple[Array, Array]:
            reset, update = jnp.split(nn.sigmoid(x[..., :-width] + convolved(state, gates)), 2, -1)
            new = jnp.tanh(x[..., -width:] + convolved(reset * state, candidate))
            state = update * state + (1 - update) * new
            return state, state

        return jax.lax.scan(step, jnp.zeros((*inputs.shape[1:3], width)), projected)[1]


class AGCRN(GraphRival):
    config: Config

    def outputs(self, series: Series, keys: Keys) -> Outputs:
        config, layout = self.config, self.layout
        shape = len(layout.stations), config.station_embedding
        embedding = jnp.asarray(
            self.param("embedding", nn.initializers.normal(_EMBEDDING_DEVIATION), shape)
        )
        edges = nn.softmax(nn.relu(embedding @ embedding.T))
        self.sow("intermediates", "graphs", {"station_graph": edges})
        series = series.swapaxes(1, 2)
        for layer in range(config.layers):
            series = Recurrent(config.channels, name=f"layer{layer}")(series, edges, embedding)
        return Linear(self.output_size, name="output")(series[-1]).swapaxes(0, 1)


MODEL = graph_model(Config, AGCRN)
