"""HiSTGNN's network, and the layers that it shares with its rivals."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.models.histgnn.config import Config, StackConfig
from wx_jax.networks.layers import graph, temporal
from wx_jax.networks.layers.dropout import Keys, dropout, fold_in
from wx_jax.networks.layers.temporal import Linear, Series, Skip

Window = Float[Array, "time batch station variable feature"]
Forecast = Float[Array, "batch lead station target"]
Graphs = dict[str, Any]  # `station_graph` and `variable_graph`, where a network has them.
_Local = Float[Array, "station time batch variable channel"]
_Shorter = Float[Array, "_ batch node channel"]


def gated_inception(
    config: StackConfig, layer: int, name: str, padded: bool = False
) -> temporal.GatedInception:
    """The temporal convolution of one layer."""
    dilation = config.dilation**layer
    return temporal.GatedInception(config.channels, config.kernels, dilation, padded, name=name)


def output_head(
    config: StackConfig, skip: Float[Array, "*cells skip"], size: int
) -> Float[Array, "*cells size"]:
    """Section 4.5. Its layers join the compact module that calls it."""
    hidden = nn.relu(Linear(config.end_channels, name="end")(nn.relu(skip)))
    return Linear(size, name="output")(hidden)


class Block(nn.Module):
    """Section 4.3, at either level: the temporal features, and the spatio-temporal ones.

    The global level is padded, so that it stays as long as the local one. Where the inputs are
    a few features times a matrix, `source` has those two, which saves most of the convolution.
    """

    config: Config
    layer: int
    is_global: bool

    @nn.compact
    def __call__(
        self,
        inputs: Series,
        edges: graph.Graph | None,
        keys: Keys,
        number: Int[Array, ""] | int,
        source: tuple[Array | None, Array | None] = (None, None),
    ) -> tuple[_Shorter, _Shorter]:
        config = self.config
        norm = temporal.Norm(apart=self.is_global and edges is None, name="norm")
        inception = gated_inception(config, self.layer, "temporal", self.is_global)
        features, projection = source
        hidden = norm(inception(inputs if features is None else features, projection))
        hidden = dropout(hidden, config.dropout, fold_in(keys, number))
        mixed = hidden
        if edges is not None:
            mixed = graph.GraphConv(config.depth, config.retained, name="spatial")(hidden, edges)
        return hidden, norm(mixed + inputs[-len(mixed) :])


class HiSTGNN(nn.Module):
    """Algorithm 1."""

    config: Config
    layout: Layout

    @nn.compact
    def __call__(self, window: Window, given: Graphs, keys: Keys) -> tuple[Forecast, Graphs]:
        config, graphs, count = self.config, self._graphs(given), len(self.layout.stations)

        local_block: Any = nn.vmap(
            Block,
            variable_axes={"params": None if config.shared_weights else 0},
            split_rngs={"params": not config.shared_weights},
            in_axes=(0, 0, None, 0, (0, None)),
        )

        def skipped(features: _Local, name: str) -> Float[Array, "station batch target skip"]:
            if len(self.layout.targets) < len(self.layout.variables):
                features = features[:, :, :, self.layout.target_columns]
            return Skip(config.skip_channels, name=name)(features.swapaxes(0, 1))

        window = temporal.padded(window, config.receptive_field)
        dropped = dropout(window, config.dropout, fold_in(keys, config.layers))
        skip = skipped(jnp.moveaxis(dropped, 2, 0), "skip_start")
        raw = jnp.moveaxis(window, 2, 0)
        raw = jnp.concatenate([raw, jnp.ones_like(raw[..., :1])], -1)  # For the bias.
        start = jnp.asarray(
            self.param("start", temporal.KERNEL_INIT, (raw.shape[-1], config.channels))
        )
        local = raw @ start
        source: Any = raw, start
        stations = self._fused(local)
        for layer in range(config.layers):
            own, before = fold_in(keys, layer), local
            hidden, local = local_block(config, layer, False, name=f"local{layer}")(
                local, graphs.get("variable_graph"), own, jnp.arange(count), source
            )
            source = None, None
            skip += skipped(hidden, f"skip{layer}")
            if config.interaction == "none":
                continue
            dynamic = config.interaction == "dynamic"
            _, stations = Block(config, layer, True, name=f"global{layer}")(
                self._fused(local) if dynamic else stations, graphs.get("station_graph"), own, count
            )
            if dynamic:
                local = self._diffused(stations, before)
        if config.interaction == "one_shot":
            local = self._diffused(stations, local)
        outputs = output_head(config, skip + skipped(local, "skip_end"), self.layout.horizon)
        return outputs.transpose(1, 3, 0, 2), graphs

    def _graphs(self, given: Graphs) -> Graphs:
        """Section 4.2."""
        config, layout, graphs = self.config, self.layout, {}
        kind: Any = config.adjacency
        if config.local_graph:
            each: Any = nn.vmap(
                graph.Adjacency,
                variable_axes={"params": 0},
                split_rngs={"params": True},
                in_axes=None,
                axis_size=len(layout.stations),
            )
            sizes = len(layout.variables), config.variable_embedding, kind, config.saturation
            name = "variable_graph"
            graphs[name] = given[name] if given else each(*sizes, name=name)()
        if config.global_graph and config.interaction != "none":
            sizes = len(layout.stations), config.station_embedding, kind, config.saturation
            name = "station_graph"
            edges = given[name] if given else graph.Adjacency(*sizes, name=name)()
            graphs[name] = graph.strongest(edges, config.neighbours)
        return graphs

    def _fused(self, local: _Local) -> Float[Array, "time batch station channel"]:
        """Equations 12 and 13."""
        pooled = local.mean(3) if self.config.fusion == "mean" else local.max(3)
        return jnp.moveaxis(pooled, 0, 2)

    def _diffused(
        self, stations: Float[Array, "_ batch station channel"], local: _Local
    ) -> Float[Array, "station _ batch variable channel"]:
        """Equation 14, as a factor: taken literally, it would make all variables the same."""
        length = min(len(stations), local.shape[1])
        factor = jnp.moveaxis(stations[-length:], 2, 0)[:, :, :, None]
        factor = temporal.gated(factor, factor) if self.config.diffusion == "gated" else factor
        return factor * local[:, -length:]


def as_channels(window: Window) -> Float[Array, "time batch station channel"]:
    """For a network whose nodes are the stations: all values and marks, and the clock once."""
    return jnp.concatenate([window[..., 0], window[..., 1], window[..., 0, 2:]], -1)


def by_lead(outputs: Float[Array, "batch station output"], layout: Layout) -> Forecast:
    return outputs.reshape(*outputs.shape[:2], layout.horizon, -1).swapaxes(1, 2)
