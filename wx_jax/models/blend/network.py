"""Step 3: small networks, shared by all stations, that give a mean, a median and a spread."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import traverse_util
from jaxtyping import Array, Float, PRNGKeyArray

from wx_jax.arithmetic import ceil_div
from wx_jax.data.panel import Layout
from wx_jax.models.blend import features
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.features import Draw, Features, FeatureTables
from wx_jax.models.blend.folds import FOLDS
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Learner
from wx_jax.training.losses import SumAndCount, masked_sum
from wx_jax.training.members import Member, Tree

VALIDATION_SAMPLES = 2048
_EMBEDDING = 8
_HUBER = 4.0  # In typical errors. Past it, a faulty report pulls the mean no harder.
_CHUNK = 128
# `Trainer.init` draws the weights. Flax's own draws would only be traced, at every forecast.
_UNSET = nn.initializers.zeros
_Dense = functools.partial(nn.Dense, kernel_init=_UNSET)


class Outputs(NamedTuple):
    """Departures from the raw NWP, or without one from the mean, in the panel's scale."""

    mean: Float[Array, "sample lead target"]
    median: Float[Array, "sample lead target"]
    spread: Float[Array, "sample lead target"]


class BlendNetwork(nn.Module):
    """The history is read once. Then one stack of layers, the same for all leads, reads each."""

    config: Config
    layout: Layout

    @nn.compact
    def __call__(self, draw: Draw, inputs: Features, units: features.Units) -> Outputs:
        config, layout, leads = self.config, self.layout, draw.leads
        targets, (width, *deeper) = len(layout.targets), config.hidden
        site = nn.Embed(len(layout.stations), _EMBEDDING, embedding_init=_UNSET, name="station")(
            draw.station
        )
        region = _Dense(config.region_size, name="region")(inputs.region)
        context = jnp.concatenate([inputs.history, site, region], 1)
        context = nn.relu(_Dense(config.context_size, name="history")(context))
        context = nn.relu(_Dense(config.context_size, name="context")(context))
        shift = _Dense(width, name="shift")(jnp.concatenate([0.2 * context, 3 * site], 1))

        hidden = _Dense(width, name="ahead")(inputs.ahead.reshape(leads.size, -1))
        hidden = nn.relu(hidden.reshape(*leads.shape, width) + shift[:, None]).reshape(-1, width)
        for number, size in enumerate(deeper):
            hidden = nn.relu(_Dense(size, name=f"hidden{number}")(hidden))
        outputs = _Dense(3 * targets, name="output")(hidden).reshape(*leads.shape, -1)
        mean, median, spread = jnp.split(outputs, 3, -1)
        # A path of its own, so that the spread is learned even where the mean soon overfits.
        spread += _Dense(targets, name="unrest")(inputs.log_volatility)[:, None]

        direct = _Dense(layout.horizon * targets, name="direct")(context).reshape(
            len(leads), -1, targets
        )
        direct, unit = (
            jnp.take_along_axis(direct, leads[..., None], 1, mode="promise_in_bounds"),
            jnp.asarray(units.error)[leads],
        )
        return Outputs(
            mean=inputs.start + unit * (direct + mean),
            median=inputs.start + unit * (direct + median),
            spread=0.75 * unit * jnp.exp(3 * jnp.tanh(spread / 3)),
        )


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    """A member is a seed and the fold that it does not train on, but validates on.

    It draws its own samples, and keeps a running mean of its weights, which is what is used.
    The weights are one vector, which spares the optimiser a compiled kernel per layer.
    """

    config: Config
    layout: Layout

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        draw = self._draw(key, batch, held_out=True)
        inputs = features.of(self.layout, batch.data, draw)
        # LeCun's uniform range for the hidden kernels. The rest starts at zero, as does the output.
        ranges = [
            np.full(
                leaf.size,
                (name == "kernel" and layer not in ("output", "direct", "unrest"))
                * math.sqrt(3 / leaf.shape[0]),
                np.float32,
            )
            for (layer, name), leaf in self._shapes(draw, inputs, batch.data).items()
        ]
        limit = np.concatenate(ranges)
        params = limit * jax.random.uniform(key, limit.shape, minval=-1)
        return {"latest": params, "mean": params}

    def forward(
        self, params: Float[Array, " weight"], draw: Draw, inputs: Features, data: FeatureTables
    ) -> Outputs:
        shapes = self._shapes(draw, inputs, data)
        pieces = jax.lax.split(params, [leaf.size for leaf in shapes.values()])
        named = {
            path: piece.reshape(shapes[path].shape)
            for path, piece in zip(shapes, pieces, strict=True)
        }
        variables = {"params": traverse_util.unflatten_dict(named)}
        return Outputs(
            *BlendNetwork(self.config, self.layout).apply(variables, draw, inputs, data.units)
        )

    def _shapes(
        self, draw: Draw, inputs: Features, data: FeatureTables
    ) -> dict[tuple[str, ...], Any]:
        init = BlendNetwork(self.config, self.layout).init
        shapes = jax.eval_shape(lambda: init(jax.random.key(0), draw, inputs, data.units))["params"]
        return dict(sorted(traverse_util.flatten_dict(shapes).items()))

    def optimizer(self) -> optax.GradientTransformation:
        return optax.scale_by_adam(b2=0.99)

    def start_moments(self, params: Tree) -> Tree:
        return self.optimizer().init(params["latest"])

    def step(
        self, params: Tree, moments: Tree, rate: Float[Array, ""], batch: Batch
    ) -> tuple[Tree, Tree]:
        latest, moments = super().step(params["latest"], moments, rate, batch)
        latest = latest * (1 - rate * self.config.weight_decay * batch.data.regularization_scale)
        share = 1 / jnp.minimum(1 + moments.count / 3, self.config.averaging)
        return {
            "latest": latest,
            "mean": optax.incremental_update(latest, params["mean"], share),
        }, moments

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        data = batch.data
        if batch.key is None:  # The same samples at every validation.
            draw = self._draw(
                jax.random.fold_in(jax.random.key(0), batch.rows[0]), batch, held_out=True
            )
            inputs, params = features.of(self.layout, data, draw), params["mean"]
        else:
            draw = self._draw(batch.key, batch, held_out=False)
            history, ahead, *rest = features.of(self.layout, data, draw)
            noise = data.regularization_scale * _noise(
                jax.random.fold_in(batch.key, 1), len(history), history.shape[1] + ahead.shape[2]
            )
            history += (
                self.config.history_noise * data.regularization_scale * noise[:, : history.shape[1]]
            )
            inputs = Features(
                history, ahead + self.config.noise * noise[:, None, history.shape[1] :], *rest
            )
        mean, median, spread = self.forward(params, draw, inputs, data)

        cells = (
            draw.station[:, None],
            data.pool.rows[draw.fold, draw.place][:, None] + 1 + draw.leads,
        )
        truth, unit = (
            data.departure[cells][..., self.layout.target_columns],
            data.units.error[draw.leads],
        )
        miss = jnp.abs(median - truth)
        fixed_miss = jnp.minimum(jax.lax.stop_gradient(miss), 3 * _HUBER * unit)
        losses = (
            0.3 * optax.huber_loss((mean - truth) / unit, delta=_HUBER)
            + 2 * miss / unit
            + 0.3 * (fixed_miss / spread + jnp.log(spread / unit))  # Laplace's likelihood.
        )
        return masked_sum(losses, data.loss_mask[cells])

    def _draw(self, key: PRNGKeyArray, batch: Batch, held_out: bool) -> Draw:
        """Random samples, each at evenly spaced leads."""
        horizon = self.layout.horizon
        station, other, place, phase = jax.random.uniform(key, (4, len(batch.rows)))
        fold = (
            batch.member["fold"] + (not held_out) * (1 + other * (FOLDS - 1)).astype(int)
        ) % FOLDS
        count = min(self.config.leads_per_sample, horizon)
        return Draw(
            station=(station * len(self.layout.stations)).astype(int),
            fold=fold,
            place=(place * batch.data.pool.size[fold]).astype(int),
            leads=(jnp.arange(count) * horizon + (phase[:, None] * horizon).astype(int)) // count,
        )


def apply(
    trainer: Trainer, trained: tuple[Member, Tree], given: tuple[FeatureTables, Array]
) -> Tree:
    """One member's outputs, `[station, place, lead, target]`, at places in its own fold's pool."""
    (member, params), (data, places), layout = trained, given, trainer.layout
    fold = jnp.minimum(member["fold"], len(data.pool.rows) - 1)  # A forecast's pool has one fold.

    def outputs(samples: Array) -> Outputs:
        station, place = jnp.divmod(samples, len(places))
        leads = jnp.broadcast_to(jnp.arange(layout.horizon), (len(samples), layout.horizon))
        draw = Draw(station, jnp.full(len(samples), fold), places[place], leads)
        return trainer.forward(params, draw, features.of(layout, data, draw), data)

    flat = engine.in_chunks(outputs, jnp.arange(len(layout.stations) * len(places)), _CHUNK)
    return jax.tree.map(lambda values: values.reshape(-1, len(places), *values.shape[1:]), flat)


def _noise(key: PRNGKeyArray, *shape: int) -> Float[Array, "..."]:
    """Uniform with unit variance, from 8 random bits each: on a CPU the bits are the cost."""
    size = math.prod(shape)
    draws = jax.lax.bitcast_convert_type(jax.random.bits(key, (ceil_div(size, 4),)), jnp.uint8)
    return (draws.ravel()[:size].reshape(shape) - 127.5) / np.float32(73.9)
