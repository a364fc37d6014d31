"""DL-STF's `fit` and `predict`: lead by lead, each stack reading the forecasts before it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wx_jax.data.base.buffers import aligned_empty
from wx_jax.data.base.layout import Layout, anonymous
from wx_jax.data.panel import buckets
from wx_jax.data.panel.arrays import Samples
from wx_jax.models import plain_flax
from wx_jax.models.contract import RATES, Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.models.dlstf.config import Config
from wx_jax.models.parts import PAPER, ModuleInputs, Parts
from wx_jax.networks import DLSTF, LSTMStack, dlstf_loss
from wx_jax.runtime import keys
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.losses import SumAndCount
from wx_jax.training.trainees import Trainee, Trainees, Tree, trainees_for

# One seed's forecasts are held for the later leads to train on, which limits the issues.
_MAX_VALUES, _MIN_ISSUES = 2**26, 4096
_MAX_VALIDATION = 1024
_CHUNK = 256
_RMSPROP_DECAY, _RMSPROP_EPSILON = 0.9, 1e-7  # As in Keras.


class LeadData(NamedTuple):
    """A group is all stations, or with `alone` one. A batch's rows are places in `issues`."""

    series: Float[np.ndarray, "group time series"]
    observed: Bool[np.ndarray, "group time series"]
    issues: Samples
    forecasts: Float[np.ndarray, "seed group sample lead series"]  # By the earlier leads' stacks.
    lead: Int[np.ndarray, ""]  # From 0. As data, so that equal stacks share their program.


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    layout: Layout
    stack: nn.Module
    parts: Parts = PAPER

    def window(self, data: Any, trainee: Trainee, rows: Array) -> Float[Array, "batch step series"]:
        """Observations up to the issue time, and the earlier stacks' forecasts after it."""
        seed, group, issues = trainee["seed"], trainee["group"], data.issues.rows[rows]
        after_issue = jnp.arange(1 - self.layout.history, 1) + data.lead
        observed = data.series[group, issues[:, None] + jnp.minimum(after_issue, 0)]
        forecasts = data.forecasts[seed, group, rows[:, None], jnp.maximum(after_issue - 1, 0)]
        return jnp.where(after_issue[:, None] > 0, forecasts, observed)

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        window = self.window(batch.data, batch.trainee, batch.rows)
        key = jax.random.fold_in(keys.hashed(key), batch.data.lead)
        return ModuleInputs((window,)).first_params(self.stack, key)

    def forecast(
        self,
        params: Tree,
        data: Any,
        trainee: Trainee,
        rows: Array,
        key: PRNGKeyArray | None = None,
    ) -> Any:
        return ModuleInputs((self.window(data, trainee, rows),)).applied(self.stack, params, key)

    def optimizer(self) -> optax.GradientTransformation:
        rmsprop = optax.scale_by_rms(_RMSPROP_DECAY, _RMSPROP_EPSILON, eps_in_sqrt=False)
        return self.parts.direction or rmsprop

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        data, trainee = batch.data, batch.trainee
        cells = trainee["group"], data.issues.rows[batch.rows] + 1 + data.lead
        forecast = self.forecast(params, data, trainee, batch.rows, batch.key)
        loss_mask = data.observed[cells] & batch.real[:, None]
        return self.parts.summed_loss(dlstf_loss, forecast, data.series[cells], loss_mask)


def fit(config: Config, problem: Problem, parts: Parts = PAPER) -> Fit:
    """As in the paper, any step of the training block is an issue time to learn from."""
    inputs = problem.inputs
    layout = inputs.layout
    values_per_issue = layout.horizon * len(layout.stations) * len(layout.targets)
    max_issues = max(_MAX_VALUES // values_per_issue, _MIN_ISSUES)
    count = min(len(inputs.panel.obs), max_issues)
    validation = _every_step(inputs, problem.validation, min(count // 2, _MAX_VALIDATION))
    train = _every_step(inputs, problem.train, count - len(validation))
    capacity = min(buckets.capacity(count), max_issues)
    issues = Samples.padded(np.concatenate([train, validation]), capacity)
    train_places = Samples.padded(np.arange(len(train)), capacity)
    validation_places = Samples.padded(len(train) + np.arange(len(validation)), capacity)

    trainees = problem.trainees(group=_groups(config, layout))
    shared = Shared(_data(trainees, inputs, issues), train_places, validation_places)

    params = {}
    diverged = np.zeros(len(trainees.seeds), bool)
    for lead, trainer in enumerate(_trainers(config, layout, parts)):
        data = shared.data._replace(lead=np.array(lead, np.int32))
        label = f"dlstf lead {lead + 1}"
        trained = engine.train(trainer, config, trainees, shared._replace(data=data), label)
        params[f"lead{lead + 1}"] = trained.params
        diverged |= trained.diverged_seeds
        if lead + 1 < layout.horizon:
            forecasts = engine.apply(_apply, trainer, trainees, trained.params, data)
            data.forecasts[:, :, :, lead] = forecasts
    return Fit(Weights({}, params), diverged)


def predict(
    config: Config, weights: Weights, inputs: Inputs, issues: Issues, parts: Parts = PAPER
) -> Prediction:
    """Stack by stack, so that leads with equal stacks share a program."""
    layout, panel, _ = inputs
    trainees = trainees_for(weights.by_seed, group=_groups(config, layout))
    rows = layout.past(issues).ravel()  # Only these go to the devices, once for every lead.
    windows = panel._replace(obs=panel.obs[rows], observed=panel.observed[rows])
    window_ends = np.arange(layout.history - 1, len(rows), layout.history, dtype=np.int32)
    data = _data(trainees, inputs._replace(panel=windows), Samples.padded(window_ends, len(issues)))
    for lead, trainer in enumerate(_trainers(config, layout, parts)):
        data = data._replace(lead=np.array(lead, np.int32))
        params = weights.by_seed[f"lead{lead + 1}"]
        data.forecasts[:, :, :, lead] = engine.apply(_apply, trainer, trainees, params, data)
    shape = -1, len(issues), layout.horizon, len(layout.stations), len(layout.targets)
    return Prediction(np.moveaxis(data.forecasts, 1, 3).reshape(shape))


def network(
    config: Config, weights: Weights, layout: Layout, parts: Parts = PAPER
) -> tuple[DLSTF, Tree]:
    targets = tuple(layout.target_columns.tolist())
    params = weights.by_seed
    if not config.alone:  # There is one group.
        params = jax.tree.map(lambda leaf: leaf[:, 0], params)
    module = DLSTF(layout.horizon, targets, config.stacks, config.alone, swap=parts.swap)
    return module, plain_flax.variables(params, {})


def _groups(config: Config, layout: Layout) -> int:
    return len(layout.stations) if config.alone else 1


def _trainers(config: Config, layout: Layout, parts: Parts) -> list[Trainer]:
    stacks = [parts.swapped(LSTMStack(widths, shortcuts=True)) for widths in config.stacks]
    layout = anonymous(layout)
    return [Trainer(layout, stacks[lead % len(stacks)], parts) for lead in range(layout.horizon)]


def _every_step(inputs: Inputs, issues: Samples, max_rows: int) -> Int[np.ndarray, " issue"]:
    """The rows from the first issue to the last that have an observation, or `max_rows` of them."""
    rows = np.arange(issues.real.min(), issues.real.max() + 1)
    seen = inputs.panel.observed[rows][..., inputs.layout.target_columns].any((1, 2))
    return np.random.default_rng(0).permutation(rows[seen] if seen.any() else rows)[:max_rows]


def _data(trainees: Trainees, inputs: Inputs, issues: Samples) -> LeadData:
    layout, panel, _ = inputs
    series, observed = (
        table[..., layout.target_columns].reshape(len(table), trainees.shape[1], -1).swapaxes(0, 1)
        for table in map(buckets.padded, (panel.obs, panel.observed))
    )
    shape = *trainees.shape, len(issues.rows), layout.horizon, series.shape[-1]
    forecasts = aligned_empty(shape, np.dtype(np.float32))  # Every lead's programs read it.
    forecasts[:] = 0
    return LeadData(series, observed, issues, forecasts, np.array(0, np.int32))


def _apply(
    trainer: Trainer, trained: tuple[Trainee, Tree], data: Any
) -> Float[Array, "sample series"]:
    forecast = functools.partial(trainer.forecast, trained[1], data, trained[0])
    return engine.in_chunks(forecast, jnp.arange(len(data.issues.rows)), _CHUNK, data.issues.size)


MODEL = Model(Config, fit, predict, scaling="shared", nwp="unused", stacked=RATES, network=network)
