"""HiSTGNN, of Ma et al.: a graph of each station's variables, within a graph of the stations."""

import functools
from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from wx_jax.errors import InputError, unknown
from wx_jax.networks.layers import graph, scopes, shapes, temporal
from wx_jax.networks.layers.dropout import Keys, dropout, fold_in
from wx_jax.networks.layers.graph import Adjacency, GraphConv
from wx_jax.networks.layers.shapes import Columns, Shapes
from wx_jax.networks.layers.temporal import GatedInception, Linear, Series, Skip
from wx_jax.runtime import keys as hashed_keys

Window = Float[Array, "time batch station variable feature"]
Forecast = Float[Array, "batch lead station target"]
_Local = Float[Array, "station time batch variable channel"]
_Shorter = Float[Array, "_ batch node channel"]

_FEATURES_WITH_THE_CLOCK = 4
_CHOICES = {
    "interaction": ("dynamic", "one_shot", "none"),
    "fusion": ("mean", "max"),
    "diffusion": ("gated", "plain"),
}


def window(history: Array, history_mask: Array | None, time_of_day: Array | None) -> Window:
    """Returns each value, whether it was filled, and the time of day if that is given.

    Args:
        history: `[batch, time, station, variable]`.
        history_mask: False where it was filled, or None if nothing was.
        time_of_day: `[batch, time]`, from 0 to 1.
    """
    filled = jnp.zeros_like(history) if history_mask is None else 1 - history_mask
    features = [history, filled.astype(history.dtype)]
    if time_of_day is not None:
        angle = 2 * jnp.pi * time_of_day[..., None, None]
        features += [jnp.sin(angle), jnp.cos(angle)]
    return jnp.stack(jnp.broadcast_arrays(*(feature.swapaxes(0, 1) for feature in features)), -1)


def output_head(
    skip: Float[Array, "*cells skip"], hidden_size: int, size: int
) -> Float[Array, "*cells size"]:
    """Section 4.5. Its layers join the compact module that calls it.

    Args:
        skip: The sum of the skip connections.
        hidden_size: The width of its hidden layer.
        size: The width of its output.
    """
    hidden = nn.relu(Linear(hidden_size, name="end")(nn.relu(skip)))
    return Linear(size, name="output")(hidden)


class Block(nn.Module):
    """Section 4.3, at either level: the temporal features, and the spatio-temporal ones.

    The global level is padded, so that it stays as long as the local one. Where the inputs are
    a few features times a matrix, `source` has those two, which saves most of the convolution.
    """

    channels: int
    kernels: tuple[int, ...]
    dilation: int
    dropout: float
    depth: int
    retained: float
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
        norm = temporal.Norm(apart=self.is_global and edges is None, name="norm")
        inception = GatedInception(
            self.channels,
            self.kernels,
            self.dilation,
            self.is_global,
            time_major=True,
            name="temporal",
        )
        features, projection = source
        hidden = norm(inception(inputs if features is None else features, projection))
        hidden = dropout(hidden, self.dropout, fold_in(keys, number))
        mixed = hidden
        if edges is not None:
            mixed = GraphConv(self.depth, self.retained, name="spatial")(hidden, edges)
        return hidden, norm(mixed + inputs[-len(mixed) :])


class HiSTGNN(nn.Module):
    """The hierarchical spatio-temporal graph network, which is the paper's algorithm 1.

    It sows its `graphs` into `intermediates`, as a dict of `station_graph` and `variable_graph`.

    Example:
        networks.HiSTGNN(horizon=4).init(key, batch.history)

    Attributes:
        horizon: The number of leads.
        targets: What to forecast: how many of the first variables, or their places. By default all.
        layers: How many layers there are.
        channels: The width of each.
        skip_channels: The width of the skip connections.
        end_channels: The width of the output's hidden layer.
        kernels: The sizes in each inception, which share out the channels.
        dilation: The factor by which the dilation grows from layer to layer.
        dropout: The share of the activations that training drops.
        variable_embedding: The width of the embeddings that the variables' graphs are learned from.
        station_embedding: The same for the stations' graph.
        saturation: α of equation 2.
        depth: K of equation 11.
        retained: β of equation 10.
        local_graph: Without it, a station's variables have no graph convolution.
        global_graph: Without it, no station reads another.
        adjacency: The `kind` of each `Adjacency`, or `predefined` for graphs that are given.
        interaction: Whether the two levels meet in every layer (`dynamic`), at the ends
            (`one_shot`), or not at all (`none`).
        fusion: How a station's variables are pooled for the stations' graph: `mean` or `max`.
        diffusion: Whether what flows back from that graph is `gated` or `plain`.
        neighbours: How many edges each station keeps. 0 keeps all.
        shared_weights: Whether all stations have the same local layers. Their graphs still differ.
    """

    horizon: int = 24
    targets: Columns | None = None
    layers: int = 2
    channels: int = 32
    skip_channels: int = 64
    end_channels: int = 128
    kernels: tuple[int, ...] = (3, 6)
    dilation: int = 1
    dropout: float = 0.3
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
    neighbours: int = 0
    shared_weights: bool = False

    @nn.compact
    def __call__(
        self,
        history: ArrayLike,
        *,
        history_mask: ArrayLike | None = None,
        time_of_day: ArrayLike | None = None,
        station_graph: ArrayLike | None = None,
        variable_graph: ArrayLike | None = None,
        train: bool = False,
        sample_keys: Keys = None,
    ) -> Forecast:
        """Returns the forecast, `[batch, lead, station, target]`.

        Args:
            history: `[batch, time, station, variable]`.
            history_mask: False where `history` was filled. By default nothing was.
            time_of_day: `[batch, time]`, from 0 to 1. Give it always or never: it has weights.
            station_graph: `[station, station]`, in place of a learned one. A model that was
                trained on predefined graphs has them among its variables, in `constants`.
            variable_graph: `[station, variable, variable]`, likewise.
            train: Turns dropout on, which draws from the `dropout` stream.
            sample_keys: A key for each sample, in place of that stream. A sample's dropout then
                does not depend on the batch that it is in.
        """
        for field, choices in _CHOICES.items():
            if getattr(self, field) not in choices:
                raise unknown(field, getattr(self, field), choices)
        scopes.draw_by_hash(self)
        steps = jnp.shape(history)[1:2]
        sizes = self._sizes(time_of_day is not None, is_short=steps <= (self._reach,))
        history = sizes.check("history", history, "batch time station variable")
        if history_mask is not None:
            history_mask = sizes.check("history_mask", history_mask, "batch time station variable")
        if time_of_day is not None:
            time_of_day = sizes.check("time_of_day", time_of_day, "batch time")
        targets = shapes.columns("targets", self.targets or sizes["variable"], "history", history)
        keys = self._keys(sizes["batch"], sample_keys) if train and self.dropout else None
        variable_edges = self._variable_graph(sizes, variable_graph)
        station_edges = self._station_graph(sizes, station_graph)
        self.sow(
            "intermediates",
            "graphs",
            {"station_graph": station_edges, "variable_graph": variable_edges},
        )
        inputs = temporal.padded(window(history, history_mask, time_of_day), self._reach)
        return self._forecast(inputs, variable_edges, station_edges, targets, keys)

    def _forecast(
        self,
        inputs: Window,
        variable_edges: Array | None,
        station_edges: Array | None,
        targets: list[int],
        keys: Keys,
    ) -> Forecast:
        """Within, time comes before the batch, so that a shift in it is a contiguous slice."""
        _, _, count, variables, _ = inputs.shape
        local_block: Any = nn.vmap(
            Block,
            variable_axes={"params": None if self.shared_weights else 0},
            split_rngs={"params": not self.shared_weights},
            in_axes=(0, 0, None, 0, (0, None)),
        )

        def skipped(features: _Local, name: str) -> Float[Array, "station batch target skip"]:
            if targets != list(range(variables)):
                features = features[:, :, :, np.array(targets)]
            return Skip(self.skip_channels, name=name)(features.swapaxes(0, 1))

        dropped = dropout(inputs, self.dropout, fold_in(keys, self.layers))
        skip = skipped(jnp.moveaxis(dropped, 2, 0), "skip_start")
        raw = jnp.moveaxis(inputs, 2, 0)
        raw = jnp.concatenate([raw, jnp.ones_like(raw[..., :1])], -1)  # For the bias.
        start = jnp.asarray(
            self.param("start", temporal.KERNEL_INIT, (raw.shape[-1], self.channels))
        )
        local = (raw.reshape(-1, len(start)) @ start).reshape(*raw.shape[:-1], -1)
        source: Any = raw, start
        stations = self._fused(local)
        for layer in range(self.layers):
            dilation = self.dilation**layer
            settings = (
                self.channels,
                self.kernels,
                dilation,
                self.dropout,
                self.depth,
                self.retained,
            )
            layer_keys, before = fold_in(keys, layer), local
            hidden, local = local_block(*settings, is_global=False, name=f"local{layer}")(
                local, variable_edges, layer_keys, jnp.arange(count), source
            )
            source = None, None
            skip += skipped(hidden, f"skip{layer}")
            if self.interaction == "none":
                continue
            dynamic = self.interaction == "dynamic"
            _, stations = Block(*settings, is_global=True, name=f"global{layer}")(
                self._fused(local) if dynamic else stations, station_edges, layer_keys, count
            )
            if dynamic:
                local = self._diffused(stations, before)
        if self.interaction == "one_shot":
            local = self._diffused(stations, local)
        skip += skipped(local, "skip_end")
        return output_head(skip, self.end_channels, self.horizon).transpose(1, 3, 0, 2)

    def _variable_graph(self, sizes: Shapes, given: ArrayLike | None) -> Array | None:
        """Section 4.2: one graph for each station."""
        if not self.local_graph:
            return None
        each: Any = nn.vmap(
            Adjacency,
            variable_axes={"params": 0},
            split_rngs={"params": True},
            in_axes=None,
            axis_size=sizes["station"],
        )
        learned = functools.partial(each, sizes["variable"], self.variable_embedding)
        edges = self._graph("variable_graph", given, learned)
        return sizes.check("variable_graph", edges, "station variable variable")

    def _station_graph(self, sizes: Shapes, given: ArrayLike | None) -> Array | None:
        if not self.global_graph or self.interaction == "none":
            return None
        learned = functools.partial(Adjacency, sizes["station"], self.station_embedding)
        edges = self._graph("station_graph", given, learned)
        edges = sizes.check("station_graph", edges, "station station")
        return graph.strongest(edges, self.neighbours)

    def _graph(self, name: str, given: ArrayLike | None, learned: Any) -> ArrayLike:
        given = scopes.given_or_stored(self, name, given)
        if given is not None:
            return given
        if self.adjacency == "predefined":
            raise InputError(f"With adjacency='predefined', give {name}.")
        return learned(self.adjacency, self.saturation, name=name)()

    def _fused(self, local: _Local) -> Float[Array, "time batch station channel"]:
        """Equations 12 and 13."""
        pooled = local.mean(3) if self.fusion == "mean" else local.max(3)
        return jnp.moveaxis(pooled, 0, 2)

    def _diffused(
        self, stations: Float[Array, "_ batch station channel"], local: _Local
    ) -> Float[Array, "station _ batch variable channel"]:
        """Equation 14, as a factor: taken literally, it would make all variables the same."""
        length = min(len(stations), local.shape[1])
        factor = jnp.moveaxis(stations[-length:], 2, 0)[:, :, :, None]
        if self.diffusion == "gated":
            factor = temporal.gated(factor, factor)
        return factor * local[:, -length:]

    @property
    def _reach(self) -> int:
        return temporal.receptive_field(self.kernels, self.dilation, self.layers)

    def _keys(self, batch: int, given: Keys) -> Keys:
        if given is not None:
            Shapes(batch=batch).check("sample_keys", given, "batch")
            return given
        key = hashed_keys.hashed(self.make_rng("dropout"))
        return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(batch))

    def _sizes(self, has_clock: bool, is_short: bool) -> Shapes:
        """What any weights ask of the inputs."""
        known = shapes.of_weights(self, "start", "features_and_bias channel")
        if not known:
            return Shapes()
        features = known["features_and_bias"] - 1
        if has_clock != (features == _FEATURES_WITH_THE_CLOCK):
            if has_clock:
                raise InputError("These weights were made without time_of_day, so leave it out.")
            raise InputError("These weights need time_of_day, with the axes [batch, time].")
        each = "" if self.shared_weights else "station"
        known |= shapes.of_weights(self, "global0/norm/scale", "time one station channel")
        known |= shapes.of_weights(self, "local0/norm/scale", f"{each} time one variable channel")
        known |= shapes.of_weights(self, "skip_start/span/kernel", "inputs outputs")
        steps = known["inputs"] // features
        return Shapes(
            time=None if is_short and steps == self._reach else steps,  # A short one is padded.
            station=known.get("station"),
            variable=known["variable"],
        )
