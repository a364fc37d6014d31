"""Section III: the delayed regression, its loss, its refits and its recursion."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wx_jax.data.base.layout import Layout
from wx_jax.models.stdr.config import Config
from wx_jax.models.stdr.graph import Graph
from wx_jax.networks import stdr_loss
from wx_jax.networks.stdr import triggered
from wx_jax.training.loop import Batch, Learner, ScoredStep
from wx_jax.training.losses import SumAndCount, as_sum
from wx_jax.training.trainees import Tree

Window = Float[Array, "lag node 3"]  # Speed, u and v, from the newest frame back.
Row = Int[Array, ""]

_CALM = 0.01  # m/s. Slower wind has no direction, and reaches no neighbour.
_TINY = 1e-12
_METRES_PER_KM = 1000
# Training starts from a damped persistence. With a decay of 1, a station's weights on its own past
# sum to about 0.85, and the background is the rest of its usual speed.
_FIRST_OWN_WEIGHT = 1.5
_FIRST_BACKGROUND = 0.15


class WindFrames(NamedTuple):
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
        cosine = (vector * graph.offset).sum(-1) / jnp.maximum(size * km, _TINY)
        return (km == 0) | ((size > _CALM) & (cosine >= np.cos(np.deg2rad(self.config.angle))))

    def forecast(self, params: Tree, data: Any, window: Window) -> Float[Array, " node"]:
        """Equation 1, with the triggering function."""
        graph, seconds = data.graph, self.layout.step // self.layout.sites.parts
        speed, decay = window[:, graph.source, 0], params["decay"][graph.source]
        metres = _METRES_PER_KM * jnp.linalg.norm(graph.offset, axis=-1)
        travel = metres / (jnp.maximum(speed, _CALM) * seconds * graph.frame[graph.source])
        along_the_edge = jnp.where(self.blowing(graph, window), speed, 0)
        weight = params["weight"]
        if not self.config.learn_self:
            weight = jnp.where(graph.source == graph.target, 1, weight)
        by_edge = triggered(along_the_edge, travel, weight, decay)
        upwind = jax.ops.segment_sum(by_edge, graph.target, window.shape[1], True)
        return params["background"] * data.unit + upwind

    def errors(
        self, params: Tree, data: Any, row: Row
    ) -> tuple[Float[Array, " node"], Float[Array, " node"], Bool[Array, " node"]]:
        """Of the frames that end at a row: truth less forecast, the forecast, and which count."""
        issue = row - data.graph.frame
        forecast = self.forecast(params, data, self.window(data, issue))
        loss_mask = data.known[row] & data.informed[issue, jnp.arange(len(issue))]
        return jnp.where(loss_mask, data.wind[row, :, 0] - forecast, 0), forecast, loss_mask

    def summed_loss(
        self, data: Any, errors: Float[Array, "*cells"], loss_mask: Bool[Array, "*cells"]
    ) -> SumAndCount:
        """Of what `errors` gave, in the network's mean speed. It depends on the errors alone."""
        errors /= data.unit
        mean = stdr_loss(jnp.zeros_like(errors), errors, loss_mask, self.config.delta)
        return as_sum(mean, loss_mask)

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        graph, ones = batch.data.graph, jnp.ones(len(batch.data.usual))
        own = _FIRST_OWN_WEIGHT if self.config.learn_self else 1.0
        return {
            "background": _FIRST_BACKGROUND * batch.data.usual[:, 0] / batch.data.unit,
            "weight": own * (graph.source == graph.target).astype(jnp.float32),
            "decay": ones,
        }

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        of_rows = jax.vmap(self.errors, (None, None, 0))
        errors, _, loss_mask = of_rows(params, batch.data, batch.rows)
        return self.summed_loss(batch.data, errors, loss_mask & batch.real[:, None])

    def _scored_step(
        self, params: Tree, moments: Tree, rate: Float[Array, ""], batch: Batch
    ) -> ScoredStep:
        params, moments, sums = super()._scored_step(params, moments, rate, batch)
        return jax.tree.map(jax.nn.relu, params), moments, sums

    def replay(self, params: Tree, data: Any, issue: Row) -> tuple[Tree, tuple[Array, ...]]:
        """One warm-started step on each frame of the look-back, and `errors` before that step.

        Only frames that lie end to end count. One that overlapped the next would give it away.
        """

        def loss(params: Tree, row: Row) -> tuple[Array, tuple[Array, ...]]:
            found = self.errors(params, data, row)
            end_to_end = (issue - row) % data.graph.frame == 0
            total, _ = self.summed_loss(data, found[0], end_to_end)
            return total, found

        def refit(params: Tree, row: Row) -> tuple[Tree, tuple[Array, ...]]:
            gradients, found = jax.grad(loss, has_aux=True)(params, row)
            # Clipped, or a gale or a spike would overshoot.
            moved = {n: params[n] - rates[n] * gradients[n].clip(-1, 1) for n in params}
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
