"""How the networks train: their samples, the hiding of observations, the noise and the loss."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from wx_jax.data.base.layout import Layout
from wx_jax.distributions import knots
from wx_jax.meteo.kinds import PRECIPITATION, RATE
from wx_jax.models.blend import features, named_weights
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.features import Features, Names
from wx_jax.models.blend.network import STARTING_AT_ZERO, BlendNetwork, Outputs, targets_first
from wx_jax.models.blend.samples import Draw
from wx_jax.models.blend.tables import FeatureTables
from wx_jax.models.censoring import FAR, ROUNDING
from wx_jax.models.regression.folds import FOLDS
from wx_jax.runtime import keys
from wx_jax.training import engine
from wx_jax.training.loop import Batch, GradientTransformation, Learner, ScoredStep
from wx_jax.training.losses import SumAndCount, masked_sum
from wx_jax.training.trainees import Trainee, Tree

_HUBER = 4.0  # In typical errors. Past it, a faulty report pulls the mean no harder.
_MEAN_WEIGHT, _CRPS_WEIGHT = 0.3, 1.5
_MEDIAN_WEIGHT, _BLIND_MEDIAN_WEIGHT = 2.5, 1.0  # With observations, and without.
# A bound's chance is half of a forecast of rain, and a detail of any other.
_RAIN_BOUND_WEIGHT, _BOUND_WEIGHT = 2.0, 0.3
# Each knot stands for the levels that are nearest to it.
_LEVEL_WEIGHTS = np.diff([0, *(knots.LEVELS[1:] + knots.LEVELS[:-1]) / 2, 1]).astype(np.float32)
_LEVELS = knots.LEVELS[:, None, None, None]
_LOGISTIC_SLOPE = 1.7  # The logistic function at this slope is within 0.01 of the normal CDF.
_TAMED_SCORE = 4.0
_ADAM_DECAY = 0.99
_STEPS_PER_AVERAGED = 3  # Early on, the mean of the weights spans a third of the steps so far.
# Where the NWP has no target, the network must learn a curve, such as a turbine's. Noise blurs it.
_NOISE_ON_A_CURVE = 0.5
_BLIND_NOISE = 0.5  # Without a history, a network has less to tell its training cases by.
_SILENT_ALONE = 0.3  # Of the samples with hidden observations.
_CHUNK = 128


class TrainingData(NamedTuple):
    tables: FeatureTables
    truth: Float[np.ndarray, "time station target"]
    observed: Bool[np.ndarray, "time station target"]
    limits: Float[np.ndarray, "2 station target"]
    regularization_scale: Float[np.ndarray, ""]  # Of the noise and the weight decay.


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    """A trainee is a seed and the fold that it does not train on, but validates on.

    It draws its own samples, and keeps a running mean of its weights, which is what is used.
    The weights are one vector, as in `named_weights`.
    """

    config: Config
    layout: Layout
    names: Names
    shapes: named_weights.Shapes
    # The places in `censoring.often_met` that are true.
    met_bounds: tuple[tuple[int, ...], ...] = ()

    def for_forecasts(self) -> "Trainer":
        """Returns it without what only the loss reads, so that fits share their programs."""
        return dataclasses.replace(self, met_bounds=())

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        """LeCun's uniform range for the hidden kernels. The rest starts at zero."""
        ranges = []
        for (layer, name), shape in self.shapes:
            drawn = name == "kernel" and layer not in STARTING_AT_ZERO
            ranges.append(np.full(math.prod(shape), drawn * math.sqrt(3 / shape[0]), np.float32))
        limit = np.concatenate(ranges)
        params = limit * jax.random.uniform(keys.hashed(key), limit.shape, minval=-1)
        return {"latest": params, "mean": params}

    def forward(self, params: Float[Array, " weight"], draw: Draw, inputs: Features) -> Outputs:
        """Returns the forecasts in the panel's scale."""
        shapes = dict(self.shapes)
        pieces = jax.lax.split(params, [math.prod(shape) for shape in shapes.values()])
        named = {
            path: piece.reshape(shapes[path]) for path, piece in zip(shapes, pieces, strict=True)
        }
        variables = {"params": traverse_util.unflatten_dict(named)}
        network = _network(self.config, self.layout)
        in_units: Any = network.apply(variables, *_arguments(draw, inputs))
        start, unit = targets_first(inputs.start), targets_first(inputs.unit)
        return Outputs(*(start + unit * part for part in in_units))

    def optimizer(self) -> GradientTransformation:
        import optax  # Here and below, since a forecast needs none of it.

        return optax.scale_by_adam(b2=_ADAM_DECAY)

    def start_moments(self, params: Tree) -> Tree:
        return self.optimizer().init(params["latest"])

    def _scored_step(
        self, params: Tree, moments: Tree, rate: Float[Array, ""], batch: Batch
    ) -> ScoredStep:
        import optax

        latest, moments, sums = super()._scored_step(params["latest"], moments, rate, batch)
        latest = latest * (1 - rate * self.config.weight_decay * batch.data.regularization_scale)
        share = 1 / jnp.minimum(1 + moments.count / _STEPS_PER_AVERAGED, self.config.averaging)
        mean = optax.incremental_update(latest, params["mean"], share)
        return {"latest": latest, "mean": mean}, moments, sums

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        data, tables = batch.data, batch.data.tables
        if batch.key is None:  # The same samples at every validation.
            key = jax.random.fold_in(keys.from_seed(0), batch.rows[0])
            draw = self._draw(key, batch, held_out=True)
            inputs, params = self._features(tables, draw), params["mean"]
        else:
            draw_key, noise_key = jax.random.split(keys.hashed(batch.key))
            draw = self._draw(draw_key, batch, held_out=False)
            inputs = self._features(tables, draw)
            inputs = self._noisy(noise_key, inputs, data.regularization_scale)
        outputs = self.forward(params, draw, inputs)
        cells = (
            tables.pool.rows[draw.fold, draw.place][:, None] + 1 + draw.leads,
            draw.station[:, None],
        )
        counts = data.observed[cells] & inputs.counts
        limits = data.limits[:, draw.station].mT[..., None]
        scored = data.truth[cells], tables.error[draw.leads], counts
        truth, unit, counts = map(targets_first, scored)
        losses = self._losses(outputs, truth, unit, limits)
        return masked_sum(losses, counts)

    def _features(self, tables: Any, draw: Draw) -> Features:
        """Fenced off, or the gradient would gather them again."""
        fenced = jax.lax.optimization_barrier
        return fenced(features.of(self.layout, self.names, tables, fenced(draw)))

    def _losses(self, outputs: Outputs, truth: Array, unit: Array, limits: Array) -> Array:
        """A sum of proper scores: of the mean, the quantiles, and the chance of each bound.

        A quantile that lies past a bound is scored as on it. It then has no gradient, and the
        chance of the bound is what brings it back.
        """
        import optax

        quantiles = jnp.where(outputs.quantiles < limits[0], limits[0], outputs.quantiles)
        quantiles = jnp.where(quantiles > limits[1], limits[1], quantiles)
        bound_losses = [jnp.zeros_like(own) for own in truth]
        for side, target in self.met_bounds:
            own = outputs.quantiles[:, target], truth[target], limits[side, target]
            kind = self.layout.rule(self.layout.targets[target]).kind
            weight = _RAIN_BOUND_WEIGHT if kind in (PRECIPITATION, RATE) else _BOUND_WEIGHT
            bound_losses[target] += weight * _bound_loss(*own, inward=(1, -1)[side])
        median_weight = _MEDIAN_WEIGHT if self.names.history else _BLIND_MEDIAN_WEIGHT
        misses = (truth - quantiles) / unit
        pinball = misses * (_LEVELS - (misses < 0))
        return (
            _MEAN_WEIGHT * optax.huber_loss((outputs.mean - truth) / unit, delta=_HUBER)
            + median_weight * jnp.abs(misses[knots.MEDIAN])
            + _CRPS_WEIGHT * 2 * (pinball * _LEVEL_WEIGHTS[:, None, None, None]).sum(0)
            + jnp.stack(bound_losses)
        )

    def _draw(self, key: PRNGKeyArray, batch: Batch, held_out: bool) -> Draw:
        """Random samples, each at evenly spaced leads. In training, some have hidden observations.

        Half of those have none at all, and the others lack their newest. In most, the other
        stations are as silent.
        """
        horizon, history = self.layout.horizon, self.layout.history
        station, other, place, phase, hiding, how, alone = jax.random.uniform(
            key, (7, len(batch.rows))
        )
        fold = batch.trainee["fold"] + (not held_out) * (1 + other * (FOLDS - 1)).astype(int)
        fold %= FOLDS
        count = min(self.config.leads_per_sample, horizon)
        hidden = jnp.ceil(history ** jnp.minimum(2 * how, 1)).astype(int)
        hidden *= (hiding < self.config.hiding) & (not held_out)
        return Draw(
            station=(station * len(self.layout.stations)).astype(int),
            fold=fold,
            place=(place * batch.data.tables.pool.size[fold]).astype(int),
            leads=(jnp.arange(count) * horizon + (phase[:, None] * horizon).astype(int)) // count,
            hidden=hidden,
            hidden_elsewhere=hidden * (alone > _SILENT_ALONE),
        )

    def _noisy(self, key: PRNGKeyArray, inputs: Features, scale: Array) -> Features:
        history, ahead = inputs.history, inputs.ahead
        width = history.station.shape[1] if history else 0
        noise = scale * _noise(key, len(ahead), width + ahead.shape[2])
        history_noise, ahead_noise = jnp.split(noise, [width], 1)
        if self.layout.nwp_variables and (self.layout.nwp_columns < 0).all():
            ahead_noise *= _NOISE_ON_A_CURVE
        if history:
            # This noise goes with the square of `scale`.
            noisy = history.station + self.config.history_noise * scale * history_noise
            history = history._replace(station=noisy)
        else:
            ahead_noise *= _BLIND_NOISE
        ahead += self.config.noise * ahead_noise[:, None]
        return inputs._replace(history=history, ahead=ahead)


def sizes(
    config: Config, layout: Layout, names: Names, tables: FeatureTables
) -> named_weights.Sizes:
    """Returns what the vector of weights holds, for networks that read `names` from `tables`."""
    widths: dict[str, Any] = {}

    def first_params(tables: Any) -> Tree:
        none = jnp.zeros(1, int)
        draw = Draw(none, none, none, none[None], none, none)
        inputs, by_layer = features.with_widths(layout, names, tables, draw)
        widths.update(by_layer)
        return _network(config, layout).init(keys.from_seed(0), *_arguments(draw, inputs))["params"]

    arrays = traverse_util.flatten_dict(jax.eval_shape(first_params, tables))
    return named_weights.Sizes({path: array.shape for path, array in arrays.items()}, widths)


def _network(config: Config, layout: Layout) -> BlendNetwork:
    return BlendNetwork(
        len(layout.stations),
        layout.horizon,
        len(layout.targets),
        config.hidden,
        config.context_size,
        config.region_size,
        kernel_init=jax.nn.initializers.zeros,  # `init` draws them. Tracing Flax's takes long.
    )


def _arguments(draw: Draw, inputs: Features) -> tuple[Any, ...]:
    return draw.station, draw.leads, inputs.ahead, inputs.elsewhere, inputs.history


def apply(trainer: Trainer, trained: tuple[Trainee, Tree], shared: tuple[Any, Any]) -> Tree:
    """One trainee's means and quantiles, by place in its own fold's pool and by station.

    `shared` has the tables, and the places as `Samples`.
    """
    (trainee, params), (tables, places), layout = trained, shared, trainer.layout
    fold = jnp.minimum(trainee["fold"], len(tables.pool.rows) - 1)  # A forecast has one fold.
    stations = len(layout.stations)

    def outputs(samples: Array) -> tuple[Array, Array]:
        place, station = jnp.divmod(samples, stations)
        leads = jnp.broadcast_to(jnp.arange(layout.horizon), (len(samples), layout.horizon))
        folds = jnp.full_like(samples, fold)
        none = jnp.zeros_like(samples)
        draw = Draw(station, folds, places.rows[place], leads, none, none)
        inputs = features.of(layout, trainer.names, tables, draw)
        mean, quantiles = trainer.forward(params, draw, inputs)
        return mean.transpose(1, 2, 0), quantiles.transpose(2, 3, 1, 0)

    samples = jnp.arange(len(places.rows) * stations)
    flat = engine.in_chunks(outputs, samples, _CHUNK, places.size * stations)
    return jax.tree.map(lambda values: values.reshape(-1, stations, *values.shape[1:]), flat)


def _bound_loss(
    quantiles: Array, truth: Array, bound: Array, inward: int
) -> Float[Array, "sample lead"]:
    """The log loss of the chance that the truth is on the bound, at the stations that have one."""
    import optax

    score = inward * knots.score(quantiles, bound).clip(-FAR, FAR)
    # Far out the score grows without limit, and one surprise would outweigh the batch.
    logit = _LOGISTIC_SLOPE * score / jnp.sqrt(jnp.sqrt(1 + (score / _TAMED_SCORE) ** 2))
    on_bound = inward * (truth - bound) <= ROUNDING
    return optax.sigmoid_binary_cross_entropy(logit, on_bound) * (abs(bound) < FAR)


def _noise(key: PRNGKeyArray, *shape: int) -> Float[Array, "..."]:
    """Uniform, with unit variance."""
    return jax.random.uniform(key, shape, minval=-math.sqrt(3), maxval=math.sqrt(3))
