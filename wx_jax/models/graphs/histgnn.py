"""HiSTGNN, of Ma et al.: a graph of each station's variables, within a graph of the stations."""

import dataclasses
from typing import Any, Literal

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wx_jax.data.panel import Layout
from wx_jax.errors import InputError
from wx_jax.models.contract import Problem
from wx_jax.models.graphs import learning
from wx_jax.models.graphs.learning import Forecast, Graphs, Window, folded
from wx_jax.nn import graph, temporal
from wx_jax.nn.dropout import Keys, dropout
from wx_jax.nn.temporal import Linear, Series, Skip

_Local = Float[Array, "station time batch variable channel"]
_Shorter = Float[Array, "_ batch node channel"]


@dataclasses.dataclass(frozen=True)
class Stacked(learning.Training):
    """The sizes that HiSTGNN shares with MTGNN and WaveNet.

    Attributes:
        kernels: The sizes in each inception, which share out the channels.
        dilation: The factor by which the dilation grows from layer to layer.
    """

    layers: int = 2
    channels: int = 32
    skip_channels: int = 64
    end_channels: int = 128
    kernels: tuple[int, ...] = (3, 6)
    dilation: int = 1
    dropout: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        learning.check_rate(self.dropout)
        sizes = self.kernels
        if min(sizes, default=0) < 1 or len(set(sizes)) < len(sizes) or self.channels % len(sizes):
            raise InputError(
                f"kernels must list different sizes, whose number divides channels={self.channels}."
            )

    @property
    def receptive_field(self) -> int:
        """Equation 6."""
        return 1 + (max(self.kernels) - 1) * sum(self.dilation**at for at in range(self.layers))

    def inception(self, layer: int, name: str, padded: bool = False) -> temporal.GatedInception:
        dilation = self.dilation**layer
        return temporal.GatedInception(self.channels, self.kernels, dilation, padded, name=name)

    def output(self, skip: Float[Array, "*cells skip"], size: int) -> Float[Array, "*cells size"]:
        """Section 4.5. Call it within a compact module."""
        hidden = nn.relu(Linear(self.end_channels, name="end")(nn.relu(skip)))
        return Linear(size, name="output")(hidden)


@dataclasses.dataclass(frozen=True)
class Config(Stacked):
    """The paper's settings for its US cities.

    Attributes:
        saturation: α of equation 2.
        depth: K of equation 11.
        retained: β of equation 10.
        local_graph: Without it, a station's variables have no graph convolution.
        global_graph: Without it, no station reads another.
        adjacency: `predefined` is the size of the correlations in the training data.
        interaction: Whether the two levels meet in every layer, at the ends, or not at all.
        neighbours: How many edges each station keeps. 0 keeps all.
        shared_weights: Whether all stations have the same local layers. Their graphs still differ.
    """

    variable_embedding: int = 5
    station_embedding: int = 10
    saturation: float = 2.0
    depth: int = 2
    retained: float = 0.05
    local_graph: bool = True
    global_graph: bool = True
    adjacency: Literal["unidirected", "directed", "undirected", "predefined"] = "unidirected"
    interaction: Literal["dynamic", "one_shot", "none"] = "dynamic"
    fusion: Literal["mean", "max"] = "mean"
    diffusion: Literal["gated", "plain"] = "gated"
    neighbours: int = dataclasses.field(default=0, metadata={"least": 0})
    shared_weights: bool = False

    def network(self, layout: Layout) -> nn.Module:
        return HiSTGNN(self, layout)

    def given_graphs(self, problem: Problem) -> Graphs:
        if self.adjacency != "predefined":
            return {}
        layout, panel, _ = problem.inputs
        rows = np.unique(layout.future(problem.train.real))
        scores = np.where(panel.observed[rows], panel.obs[rows], 0)  # z-scores: 0 is the mean.
        return {
            "station_graph": _correlation(scores.transpose(2, 1, 0)).mean(0),
            "variable_graph": _correlation(scores.transpose(1, 2, 0)),
        }


def _correlation(
    centred: Float[np.ndarray, "graph node time"],
) -> Float[np.ndarray, "graph node node"]:
    """Its size only, since equation 9 divides by a node's summed edges."""
    unit = centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-6)
    return np.abs(unit @ unit.swapaxes(1, 2)) * (1 - np.eye(unit.shape[1], dtype=unit.dtype))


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
        inception = config.inception(self.layer, "temporal", self.is_global)
        hidden = norm(inception(inputs if source[0] is None else source[0], source[1]))
        mixed = hidden = dropout(hidden, config.dropout, folded(keys, number))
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
        dropped = dropout(window, config.dropout, folded(keys, config.layers))
        skip = skipped(jnp.moveaxis(dropped, 2, 0), "skip_start")
        raw = jnp.moveaxis(window, 2, 0)
        raw = jnp.concatenate([raw, jnp.ones_like(raw[..., :1])], -1)  # For the bias.
        start = jnp.asarray(self.param("start", temporal.START, (raw.shape[-1], config.channels)))
        local = raw @ start
        source: Any = raw, start
        stations = self._fused(local)
        for layer in range(config.layers):
            own, before = folded(keys, layer), local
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
        outputs = config.output(skip + skipped(local, "skip_end"), self.layout.horizon)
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


MODEL = learning.model(Config, directed=False)
