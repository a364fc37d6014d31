"""MTGNN, of Wu et al.: one flat graph of the stations, whose variables are channels."""

import dataclasses

from wx_jax.models.comparison.graph_rival import (
    GraphRival,
    Outputs,
    gated_inception,
    receptive_field,
)
from wx_jax.models.histgnn.config import StackConfig
from wx_jax.models.histgnn.model import graph_model
from wx_jax.networks.histgnn import output_head
from wx_jax.networks.layers import graph, temporal
from wx_jax.networks.layers.dropout import Keys, dropout, fold_in
from wx_jax.networks.layers.temporal import Linear, Series, Skip


@dataclasses.dataclass(frozen=True)
class Config(StackConfig):
    """Its own paper's settings, with HiSTGNN's embedding.

    Attributes:
        station_embedding: The width of the embeddings that the graph is learned from.
        saturation: The factor within the tanh of the graph learning.
        depth: The hops of each graph convolution.
        retained: The share of its own input that a station keeps at each hop.
        neighbours: How many edges each station keeps. 0 keeps all.
    """

    layers: int = 3
    kernels: tuple[int, ...] = (2, 3, 6, 7)
    station_embedding: int = 10
    saturation: float = 3.0
    depth: int = 2
    retained: float = 0.05
    neighbours: int = dataclasses.field(default=20, metadata={"least": 0})


class MTGNN(GraphRival):
    config: Config

    def outputs(self, series: Series, keys: Keys) -> Outputs:
        config, layout = self.config, self.layout
        sizes = len(layout.stations), config.station_embedding
        edges = graph.Adjacency(*sizes, "unidirected", config.saturation, name="station_graph")()
        edges = graph.strongest(edges, config.neighbours)
        self.sow("intermediates", "graphs", {"station_graph": edges})
        series = temporal.padded(series, receptive_field(config))
        dropped = dropout(series, config.dropout, fold_in(keys, config.layers))
        skip = Skip(config.skip_channels, name="skip_start")(dropped)
        series = Linear(config.channels, name="start")(series)
        for layer in range(config.layers):
            hidden = gated_inception(config, layer)(series)
            hidden = dropout(hidden, config.dropout, fold_in(keys, layer))
            skip += Skip(config.skip_channels, name=f"skip{layer}")(hidden)
            spatial = graph.GraphConv(config.depth, config.retained, False, name=f"spatial{layer}")
            mixed = spatial(hidden, edges) + series[-len(hidden) :]
            series = temporal.Norm(name=f"norm{layer}")(mixed)
        skip += Skip(config.skip_channels, name="skip_end")(series)
        return output_head(skip, config.end_channels, self.output_size)


MODEL = graph_model(Config, MTGNN)
