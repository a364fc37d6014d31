"""Section IV: STDR's errors over a look-back, as the points of the Gaussian process.

Time is counted from the look-back's end, so the inducing points move along with the issue time.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wx_jax.arithmetic import ceil_div
from wx_jax.data.base.layout import Layout
from wx_jax.models.mrstk import process
from wx_jax.models.mrstk.config import Config
from wx_jax.models.mrstk.process import Points
from wx_jax.models.stdr.graph import Graph
from wx_jax.models.stdr.network import Regression, Row
from wx_jax.networks import Posterior
from wx_jax.training import engine
from wx_jax.training.trainees import Tree

_MIN_STEPS = 5  # On one look-back, before the next is drawn.
_NETWORK_WEIGHT = 5  # In frames: how far a node's deviation is drawn to the network's.
_ROWS_AT_ONCE = 16
_MIN_EXTENT_KM = 1e-3
_MIN_VARIANCE = 1e-6
_CALM_LEVEL = 0.25  # Of the usual speed. It is added to a forecast, so that a calm has errors too.
_FIRST_NOISE = 0.5  # Half of the standardised errors' variance.
# The kernel's first time scale: at least this many steps, and this many inducing points' spacings.
_MIN_TIME_SCALE, _TIME_SCALE_SPACINGS = 2, 8


class Design(NamedTuple):
    """Where the points of a look-back lie, and those of the forecast after it."""

    node: Int[np.ndarray, " point"]
    back: Int[np.ndarray, " point"]  # The rows from the frame's end to the issue time.
    past: Float[np.ndarray, "point 5"]
    future: Float[np.ndarray, "lead_and_station 5"]


def design(config: Config, layout: Layout, graph: Graph) -> Design:
    """Each resolution's frames lie end to end, back from the issue time."""
    parts, stations = layout.sites.parts, len(layout.stations)
    frames = np.maximum(config.look_back * parts // graph.frame, 1)
    node = np.repeat(np.arange(len(frames)), frames)
    back = (np.arange(len(node)) - (np.cumsum(frames) - frames)[node]) * graph.frame[node]
    extent = max(np.sqrt((graph.place**2).sum(1).mean()), _MIN_EXTENT_KM)
    clusters = np.bincount(graph.resolution)[graph.resolution] / len(layout.sites.ids)

    def coordinates(node: np.ndarray, end: np.ndarray) -> np.ndarray:
        frame = graph.frame[node]
        middle = (end - frame / 2) / parts
        columns = graph.place[node] / extent, middle, clusters[node], frame / graph.frame.max()
        return np.column_stack(columns).astype(np.float32)

    lead, station = np.indices((layout.horizon, stations)).reshape(2, -1)
    places = node.astype(np.int32), back.astype(np.int32)
    return Design(*places, coordinates(node, -back), coordinates(station, (lead + 1) * parts))


class ProcessState(NamedTuple):
    params: Tree
    moments: Tree
    posterior: Posterior


def optimizer(config: Config) -> optax.GradientTransformation:
    return optax.adam(config.kriging_rate)


def step(config: Config, state: ProcessState, points: Points, key: PRNGKeyArray) -> ProcessState:
    """Algorithm 2: a batch, a gradient step for the parameters, and a natural one for q."""
    total, size = len(points.value), config.kriging_batch
    if total > size:
        chosen = jax.random.randint(key, (size,), 0, total)
        points = jax.tree.map(lambda part: part[chosen], points)
    scale = total / len(points.value)
    gradients, projection = jax.grad(process.elbo, has_aux=True)(
        state.params, state.posterior, points, scale
    )
    best = process.optimum(state.params, projection, points, scale)
    updates, moments = optimizer(config).update(
        jax.tree.map(lambda slope: -slope / total, gradients), state.moments
    )
    posterior = process.natural_step(state.posterior, best, config.natural_rate)
    return ProcessState(optax.apply_updates(state.params, updates), moments, posterior)


@dataclasses.dataclass(frozen=True)
class Kriging:
    """One seed's weights are `regression`, `errors` and `process`."""

    config: Config
    layout: Layout

    @property
    def regression(self) -> Regression:
        return Regression(self.config, self.layout)

    def level(self, data: Any, forecast: Float[Array, "*rows node"]) -> Float[Array, "*rows node"]:
        """How large errors are at a forecast speed, beside those at a usual one."""
        return (
            (forecast / data.unit + _CALM_LEVEL) / (1 + _CALM_LEVEL)
        ) ** self.config.error_growth

    def errors(self, params: Tree, data: Any, rows: Int[Array, " row"]) -> Tree:
        """c of equation 2, and each node's deviation about it."""
        one_step = jax.vmap(lambda row: self.regression.errors(params, data, row))
        errors, forecast, loss_mask = engine.in_chunks(one_step, rows, _ROWS_AT_ONCE)
        count = loss_mask.sum(0)
        mean = errors.sum(0) / jnp.maximum(count, 1)
        squares = (loss_mask * ((errors - mean) / self.level(data, forecast)) ** 2).sum(0)
        network = squares.sum() / jnp.maximum(count.sum(), 1) + _MIN_VARIANCE
        deviation = jnp.sqrt((squares + _NETWORK_WEIGHT * network) / (count + _NETWORK_WEIGHT))

        return {"mean": mean, "deviation": deviation, "stretch": jnp.ones((self.layout.horizon, 3))}

    def stretch(
        self, weights: Tree, data: Any, design: Any, issues: Int[Array, " issue"]
    ) -> Float[Array, "lead 3"]:
        """How far the errors of whole forecasts pass the deviation that the process gives them.

        It is fitted on frames that overlap other resolutions', and so is too sure of a new one.
        Nor does it know of the recursion, or of direction.
        """
        own, parts = len(self.layout.stations), self.layout.sites.parts
        wind, deviation = self.forecasts(weights, data, design, issues)
        rows = issues[:, None] + parts * jnp.arange(1, self.layout.horizon + 1)
        known = (data.known[rows] & data.informed[issues, None])[:, :, :own, None]
        squares = known * ((data.wind[rows] - wind)[:, :, :own] / deviation) ** 2
        return jnp.sqrt((squares.sum((0, 2)) + 1) / (known.sum((0, 2)) + 1))

    def points(self, weights: Tree, data: Any, design: Any, issue: Row) -> tuple[Tree, Points]:
        """The refitted regression, and its standardised errors over the look-back."""
        params, (errors, forecast, loss_mask) = self.regression.replay(
            weights["regression"], data, issue
        )
        scale = weights["errors"]["deviation"] * self.level(data, forecast)
        values = (errors - weights["errors"]["mean"]) / scale
        cells = len(errors) - 1 - design.back, design.node
        resolution = data.graph.resolution[design.node]
        return params, Points(design.past, resolution, values[cells], loss_mask[cells])

    def learn(
        self, weights: Tree, data: Any, design: Any, ends: Int[Array, " row"], key: PRNGKeyArray
    ) -> Tree:
        """Takes look-backs at random. On each, q starts from its optimum."""
        config, total = self.config, len(design.node)
        count = min(config.inducing, total)
        each = min(max(ceil_div(total, config.kriging_batch), _MIN_STEPS), config.kriging_steps)
        first, key = jax.random.split(key)
        params = {
            # No shorter than the inducing points can follow, or all would pass for noise.
            "kernel": process.first_kernel(
                max(_MIN_TIME_SCALE, _TIME_SCALE_SPACINGS * config.look_back / count)
            ),
            "inducing": jax.random.choice(first, design.past, (count,), replace=False),
            "noise": jnp.full(len(data.graph.cluster), np.log(_FIRST_NOISE), jnp.float32),
        }

        def look_back(carry: tuple[Tree, Tree], key: PRNGKeyArray) -> tuple[Tree, None]:
            keys = jax.random.split(key, each + 1)
            _, points = self.points(weights, data, design, jax.random.choice(keys[0], ends))
            best = process.optimum(carry[0], process.project(carry[0], design.past), points)
            state = jax.lax.fori_loop(
                1,
                each + 1,
                lambda n, state: step(config, state, points, keys[n]),
                ProcessState(*carry, best),
            )
            return state[:2], None

        turns = jax.random.split(key, ceil_div(config.kriging_steps, each))
        return jax.lax.scan(look_back, (params, optimizer(config).init(params)), turns)[0][0]

    def forecasts(
        self, weights: Tree, data: Any, design: Any, issues: Int[Array, " issue"]
    ) -> tuple[Float[Array, "issue lead node 3"], Float[Array, "issue lead station 3"]]:
        """The corrected wind, and its deviation. q is updated on each issue's look-back."""
        learned, errors, own = weights["process"], weights["errors"], len(self.layout.stations)
        both = process.project(learned, jnp.concatenate([design.past, design.future]))
        past, future = both[: len(design.past)], both[len(design.past) :]

        def one(issue: Row) -> tuple[Array, Array]:
            params, points = self.points(weights, data, design, issue)
            posterior = process.optimum(learned, past, points)
            mean, variance = (
                part.reshape(-1, own)
                for part in process.predict(learned, posterior, design.future, future)
            )
            plain = self.regression.forecast(
                params, data, self.regression.window(data, issue[None])
            )
            scale = (errors["deviation"] * self.level(data, plain))[:own]
            corrections = jnp.tile(errors["mean"], (len(mean), 1)).at[:, :own].add(scale * mean)
            deviation = scale * jnp.sqrt(variance + process.noise(learned, jnp.array(0)))
            wind = self.regression.ahead(params, data, issue, corrections)
            return wind, deviation[..., None] * errors["stretch"][:, None]

        return jax.lax.map(one, issues)
