"""Trains the networks, one for each seed and fold, and runs them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from wx_jax.arithmetic import FLOAT32_BYTES, ceil_div
from wx_jax.data.base.buffers import release_freed
from wx_jax.data.base.layout import Layout, anonymous
from wx_jax.data.panel import buckets
from wx_jax.data.panel.arrays import Samples
from wx_jax.distributions import knots
from wx_jax.models import censoring
from wx_jax.models.blend import features, named_weights, training
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.plan import FitPlan
from wx_jax.models.blend.tables import FeatureTables
from wx_jax.models.contract import Problem
from wx_jax.models.regression.folds import FOLDS
from wx_jax.training import engine
from wx_jax.training.loop import Shared
from wx_jax.training.placement import Placement
from wx_jax.training.trainees import trainees_for

# The noise is as configured with this many horizons of data, and within limits more with fewer.
_AMPLE_HORIZONS, _REGULARIZATION_RANGE = 300, (0.45, 1.6)
# An epoch has `epoch_steps` with this many station-times, and within limits in proportion to them.
_USUAL_SIZE, _EPOCH_RANGE = 250_000, (0.5, 1.5)
_VALIDATION_SAMPLES = 2048
# The networks without observations, beside the others. See `_without_history`.
_FEWER_LEADS, _MORE_SAMPLES, _HIGHER_RATE, _SHORTER_EPOCHS = 3, 2, 2, 0.6

Means = Float[np.ndarray, "seed station issue lead target"]
Quantiles = Float[np.ndarray, "seed station issue lead target knot"]


class Trained(NamedTuple):
    """The networks of one forecast, and what they give for the issues that they did not see."""

    weights: dict[str, Any]  # As in `named_weights`.
    diverged: Bool[np.ndarray, " seed"]
    mean: Means
    quantiles: Quantiles


def fit(config: Config, problem: Problem, work: FitPlan, tables: FeatureTables) -> Trained:
    """Trains the networks of the forecast that has these tables."""
    release_freed()
    layout = anonymous(problem.inputs.layout)
    stage = "blend networks"
    if not tables.observed:
        stage += " without observations"
        config = _without_history(config, layout)
    names = features.chosen(layout, with_obs=bool(tables.observed))
    met = tuple(map(tuple, np.argwhere(censoring.often_met(problem)).tolist()))
    shared = _shared(config, problem, work, tables)
    sizes = training.sizes(config, layout, names, shared.data.tables)
    trainer = training.Trainer(config, layout, names, sizes.in_turn, met)
    trainees = problem.trainees(fold=FOLDS)
    trained = engine.train(trainer, config, trainees, shared, stage)
    release_freed()

    count, vectors = len(work.places), trained.params["mean"]
    cells = count * len(layout.stations) * layout.horizon * len(layout.targets)
    capacity = buckets.capacity(count, FLOAT32_BYTES * cells * len(knots.LEVELS))
    given = shared.data.tables, Samples.padded(work.places, capacity)
    by_fold = engine.apply(training.apply, trainer.for_forecasts(), trainees, vectors, given)
    by_station = (np.moveaxis(values[:, :, :count], 3, 1) for values in by_fold)
    mean, quantiles = (values[:, :, work.is_held] for values in by_station)
    return Trained(named_weights.as_tree(vectors, sizes), trained.diverged_seeds, mean, quantiles)


def predict(
    config: Config, layout: Layout, weights: Mapping[str, Any], tables: FeatureTables
) -> tuple[Means, Quantiles]:
    """Returns the mean over the folds' networks, for the issues in the tables' pool."""
    vectors, shapes = named_weights.as_vectors(weights)
    count = tables.pool.rows.shape[1]
    trainer = training.Trainer(config, anonymous(layout), named_weights.names_of(weights), shapes)
    trainees = trainees_for(vectors, fold=FOLDS)
    shared = tables, Samples.padded(np.arange(count), count)
    by_fold = engine.apply(training.apply, trainer, trainees, vectors, shared)
    mean, quantiles = (values.mean(1).swapaxes(1, 2) for values in by_fold)
    return mean, quantiles


def _shared(config: Config, problem: Problem, work: FitPlan, tables: FeatureTables) -> Shared:
    layout, panel, _ = problem.inputs
    horizons = work.steps / layout.horizon
    scale = np.clip(np.sqrt(_AMPLE_HORIZONS / horizons), *_REGULARIZATION_RANGE)
    data = training.TrainingData(
        tables.padded(),
        buckets.padded(panel.obs[..., layout.target_columns]),
        buckets.padded(panel.observed[..., layout.target_columns]),
        censoring.limits(problem),
        np.array(scale, np.float32),
    )
    size = len(panel.obs) * len(layout.stations)
    epoch_steps = math.ceil(config.epoch_steps * np.clip(size / _USUAL_SIZE, *_EPOCH_RANGE))
    counts = epoch_steps * config.batch_size, _VALIDATION_SAMPLES
    samples = (Samples.padded(np.arange(count), buckets.capacity(count)) for count in counts)
    return Shared(Placement.default().replicate(data), *samples)


class _AtHigherRate(Config):
    def _first_rate(self) -> float | Float[Array, ""]:
        return _HIGHER_RATE * self.learning_rate


def _without_history(config: Config, layout: Layout) -> Config:
    """Such a network is smaller and learns sooner, and a sample's leads have nothing to share.

    Without an NWP either, it has only the calendar to learn.
    """
    return dataclasses.replace(
        _AtHigherRate(**dataclasses.asdict(config)),
        leads_per_sample=ceil_div(config.leads_per_sample, _FEWER_LEADS),
        batch_size=config.batch_size * _MORE_SAMPLES,
        epoch_steps=math.ceil(config.epoch_steps * _SHORTER_EPOCHS),
        max_epochs=config.max_epochs if layout.nwp_variables else 1,
        patience=max(config.patience - 1, 1),
        plateau_patience=ceil_div(config.plateau_patience, 2),
    )
