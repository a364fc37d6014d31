"""Section III: the delayed regression, its loss, its refits and its recursion."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wx_jax.data.panel import Layout
from wx_jax.errors import InputError
from wx_jax.models.stdr.graph import Graph
from wx_jax.training.loop import Batch, Learner
from wx_jax.training.members import Tree
from wx_jax.training.schedule import Schedule

Window = Float[Array, "lag node 3"]  # Speed, u and v, from the newest frame back.
Row = Int[Array, ""]

_CALM = 0.01  # m/s. Slower wind has no direction, and reaches no neighbour.


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """The paper's settings, but for `learn_self`.

    Attributes:
        depth: d, the frames that are remembered.
        angle: The degrees by which the wind may miss a neighbour and still blow toward it.
        radius: The longest edge, in km.
        delta: δ, the share that is added to the squared error of an overestimate.
        learn_self: Whether a station's weight on its own past is learned. The paper fixes it at 1.
        look_back: The steps before an issue time on which the parameters are refitted.
        refit_rate: The rate of those refits. 0 keeps the trained parameters.
    """

    learning_rate: float = 0.01
    max_epochs: int = 200
    patience: int = 15
    depth: int = 4
    angle: float = 15.0
    radius: float = 100.0
    delta: float = 0.8
    learn_self: bool = True
    look_back: int = 48
    refit_rate: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.angle > 180:
            raise InputError(f"angle={self.angle} must be 180 degrees or less.")


class Data(NamedTuple):
    graph: Graph
    usual: Float[np.ndarray, "node 3"]  # The mean wind in training.
    unit: Float[np.ndarray, ""]  # The network's mean speed. It frees the rates from the climate.
    wind: Float[np.ndarray, "time node 3"]  # Filled.
    known: Bool[np.ndarray, "time node"]
    informed: Bool[np.ndarray, "time node"]  # Known, or filled from a recent speed.


@dataclasses.dataclass(frozen=True)
class Regression(Learner):
    """A sample is the row at which a target frame ends, at every node at once."""

    config: Config
    layout: Layout

    def window(self, data: Any, ends: Int[Array, "#node"]) -> Window:
        """The frames up to the one that ends at each node's row."""
        rows = ends - jnp.arange(self.config.depth)[:, None] * data.graph.frame
        return data.wind[rows, jnp.arange(len(data.usual))]

    def blowing(self, graph: Any, window: Window) -> Bool[Array, "lag edge"]:
        """Algorithm 1: the edges that the wind blows along. One of no length is always there."""
        vector, km = window[:, graph.source, 1:], jnp.linalg.norm(graph.offset, axis=-1)
        size = jnp.linalg.norm(vector, axis=-1)
        cosine = (vector * graph.offset).sum(-1) / jnp.maximum(size * km, 1e-12)
        return (km == 0) | ((size > _CALM) & (cosine >= np.cos(np.deg2rad(self.config.angle))))

    def forecast(self, params: Tree, data: Any, window: Window) -> Float[Array, " node"]:
        """Equation 1, with the triggering function."""
        graph, seconds = data.graph, self.layout.step // self.layout.sites.parts
        speed, decay = window[:, graph.source, 0], params["decay"][graph.source]
        metres = 1000 * jnp.linalg.norm(graph.offset, axis=-1)
        travel = metres / (jnp.maximum(speed, _CALM) * seconds * graph.frame[graph.source])
        since = jnp.arange(1, len(window) + 1)[:, None] - travel
        arrived = jnp.where(self.blowing(graph, window) & (since >= 0), speed, 0)
        weight = params["weight"]
        if not self.config.learn_self:
            weight = jnp.where(graph.source == graph.target, 1, weight)
        triggered = weight * decay * (jnp.exp(-decay * jnp.maximum(since, 0)) * arrived).sum(0)
        upwind = jax.ops.segment_sum(triggered, graph.target, window.shape[1], True)
        return params["background"] * data.unit + upwind

    def errors(
        self, params: Tree, data: Any, row: Row
    ) -> tuple[Float[Array, " node"], Float[Array, " node"], Bool[Array, " node"]]:
        """Of the frames that end at a row: truth less forecast, the forecast, and which count."""
        issue = row - data.graph.frame
        forecast = self.forecast(params, data, self.window(data, issue))
        counts = data.known[row] & data.informed[issue, jnp.arange(len(issue))]
        return jnp.where(counts, data.wind[row, :, 0] - forecast, 0), forecast, counts

    def penalty(self, data: Any, errors: Float[Array, "*cells"]) -> Float[Array, ""]:
        return jnp.sum((errors / data.unit) ** 2 * (1 + self.config.delta * (errors <= 0)))

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        """A damped persistence: with a decay of 1, these weights sum to about 0.85."""
        graph, ones = batch.data.graph, jnp.ones(len(batch.data.usual))
        own = 1.5 if self.config.learn_self else 1.0
        return {
            "background": 0.15 * batch.data.usual[:, 0] / batch.data.unit,
            "weight": own * (graph.source == graph.target).astype(jnp.float32),
            "decay": ones,
        }

    def loss(self, params: Tree, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        errors, _, counts = jax.vmap(self.errors, (None, None, 0))(params, batch.data, batch.rows)
        real = batch.real[:, None]
        return self.penalty(batch.data, errors * real), jnp.sum(counts & real, dtype=jnp.float32)

    def step(
        self, params: Tree, moments: Tree, rate: Float[Array, ""], batch: Batch
    ) -> tuple[Tree, Tree]:
        params, moments = super().step(params, moments, rate, batch)
        return jax.tree.map(jax.nn.relu, params), moments

    def replay(self, params: Tree, data: Any, issue: Row) -> tuple[Tree, tuple[Array, ...]]:
        """One warm-started step on each frame of the look-back, and `errors` before that step.

        Only frames that lie end to end count. One that overlapped the next would give it away.
        """

        def loss(params: Tree, row: Row) -> tuple[Array, tuple[Array, ...]]:
            found = self.errors(params, data, row)
            return self.penalty(data, found[0] * ((issue - row) % data.graph.frame == 0)), found

        def refit(params: Tree, row: Row) -> tuple[Tree, tuple[Array, ...]]:
            slopes, found = jax.grad(loss, has_aux=True)(params, row)
            # Clipped, or a gale or a spike would overshoot.
            moved = {n: params[n] - rates[n] * slopes[n].clip(-1, 1) for n in params}
            return jax.tree.map(jax.nn.relu, moved), found

        # A node's neighbours move together, so they share one rate between them.
        graph, rate = data.graph, self.config.refit_rate
        degree = jnp.bincount(graph.target, length=len(data.usual))[graph.target]
        rates = dict.fromkeys(params, rate) | {
            "weight": rate / jnp.where(graph.source == graph.target, 1, degree)
        }
        rows = self.config.look_back * self.layout.sites.parts
        return jax.lax.scan(refit, params, issue + jnp.arange(1 - rows, 1))

    def ahead(
        self, params: Tree, data: Any, issue: Row, corrections: Float[Array, "lead #node"]
    ) -> Float[Array, "lead node 3"]:
        """Each lead from the corrected leads before it, in the last direction that the wind had."""
        window = self.window(data, issue[None])
        vectors = jnp.concatenate([window[..., 1:], data.usual[None, :, 1:]])
        sizes = jnp.linalg.norm(vectors, axis=-1, keepdims=True)
        newest = jnp.argmax(sizes > _CALM, 0, keepdims=True)
        toward = jnp.take_along_axis(vectors / jnp.maximum(sizes, _CALM), newest, 0)[0]

        def lead(window: Window, correction: Array) -> tuple[Window, Array]:
            speed = jnp.maximum(self.forecast(params, data, window) + correction, 0)[:, None]
            wind = jnp.concatenate([speed, speed * toward], -1)
            return jnp.concatenate([wind[None], window[:-1]]), wind

        return jax.lax.scan(lead, window, corrections)[1]
