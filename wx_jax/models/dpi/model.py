"""DPI's `fit` and `predict`. A sample is one station at one issue time, and a trainee is a seed."""

import dataclasses
import functools
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Int, PRNGKeyArray

from wx_jax import networks
from wx_jax.data.base.layout import Layout, anonymous
from wx_jax.data.panel import buckets
from wx_jax.data.panel.arrays import Panel, Samples
from wx_jax.data.panel.scaling import with_nwp_in_obs_scale
from wx_jax.errors import InputError, unknown
from wx_jax.meteo.variables import STANDARD
from wx_jax.models import plain_flax
from wx_jax.models.contract import RATES, Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.models.dpi.config import Config
from wx_jax.models.parts import PAPER, ModuleInputs, Parts
from wx_jax.networks.dpi import DPI, Values
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.losses import SumAndCount, as_sum
from wx_jax.training.trainees import Trainee, Tree, trainees_for

_MAX_TRAINING, _MAX_VALIDATION = 2**17, 2**11  # More samples than these are drawn from.
_CHUNK = 256
_POINT_LOSSES = {"mse": networks.mhstn_loss, "mae": networks.histgnn_loss}


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    """A batch's rows are issue × stations + station."""

    config: Config
    layout: Layout
    module: nn.Module
    parts: Parts = PAPER

    def inputs(self, panel: Any, samples: Int[Array, " batch"]) -> ModuleInputs:
        """The module's arguments, with one station in each sample."""
        layout = self.layout
        issue, station = jnp.divmod(samples, len(layout.stations))
        stations = station[:, None, None]
        past = layout.past(issue)[..., None], stations
        nwp = panel.nwp[layout.future(panel.nwp_row[issue])[..., None], stations]
        optional = {"history_mask": panel.observed[past], "station_ids": station[:, None]}
        return ModuleInputs((panel.obs[past], nwp), optional)

    def outputs(
        self,
        params: Tree,
        panel: Any,
        samples: Int[Array, " batch"],
        key: PRNGKeyArray | None = None,
    ) -> tuple[Values, Values]:
        """The mean and the variance. With a key, the inputs get their noise."""
        outputs = self.inputs(panel, samples).applied(self.module, params, key)
        if not isinstance(outputs, tuple) or len(outputs) != 2:
            raise InputError("A network for dpi must return the mean and the variance.")
        mean, variance = outputs
        return mean[:, :, 0], variance[:, :, 0]

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        return self.inputs(batch.data, batch.rows).first_params(self.module, key)

    def optimizer(self) -> optax.GradientTransformation:
        return self.parts.direction or super().optimizer()

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        panel, layout = batch.data, self.layout
        mean, variance = self.outputs(params, panel, batch.rows, batch.key)
        issue, station = jnp.divmod(batch.rows, len(layout.stations))
        cells = layout.future(issue), station[:, None]
        truth = panel.obs[cells][..., layout.target_columns]
        loss_mask = panel.observed[cells][..., layout.target_columns] & batch.real[:, None, None]
        if is_gaussian(self.config) or self.parts.loss:
            return self.parts.summed_loss(networks.dpi_loss, mean, variance, truth, loss_mask)
        return as_sum(_POINT_LOSSES[self.config.loss](mean, truth, loss_mask), loss_mask)


def samples(problem: Problem) -> tuple[Samples, Samples]:
    """To train on, and to validate on."""
    return (
        _without_block_gaps(problem.inputs, problem.train, _MAX_TRAINING),
        _without_block_gaps(problem.inputs, problem.validation, _MAX_VALIDATION),
    )


def _without_block_gaps(inputs: Inputs, issues: Samples, max_samples: int) -> Samples:
    """Without the paper's block gaps, which take half of a station's usual history or horizon."""
    layout, panel, _ = inputs
    count, rows = len(layout.stations), issues.real
    seen = np.pad(panel.observed[..., layout.target_columns].any(-1), ((1, layout.horizon), (0, 0)))
    seen = np.cumsum(seen, 0, dtype=np.int32)
    past = seen[rows + 1] - seen[np.maximum(rows + 1 - layout.history, 0)]
    future = seen[rows + 1 + layout.horizon] - seen[rows + 1]
    whole = (2 * past >= np.median(past, 0)) & (2 * future >= np.maximum(np.median(future, 0), 1))
    every = rows[:, None] * count + np.arange(count)
    kept = np.random.default_rng(0).permutation(every[whole] if whole.any() else every.ravel())
    capacity = min(len(issues.rows) * count, max_samples)
    return Samples.padded(kept[:capacity], capacity)


def fit(config: Config, problem: Problem, parts: Parts = PAPER) -> Fit:
    """An ensemble's networks train one after the other, each as an ensemble of one."""
    if config.ensemble and parts.network:
        raise InputError("A variant with its own network has no ensemble. Use --seeds.")
    layout, trainees = problem.inputs.layout, problem.trainees()
    shared = Shared(_panel(problem.inputs), *samples(problem))

    def train_network(layers: tuple[int, ...]) -> engine.Trained:
        alone = _module(config, layout).clone(hidden=layers, ensemble=(), shortcuts=True)
        trainer = Trainer(config, anonymous(layout), parts.swapped(alone), parts)
        return engine.train(trainer, config, trainees, shared, f"dpi {list(layers)}")

    trained = [train_network(layers) for layers in config.networks]
    further = {f"network{at}": one.params["network0"] for at, one in enumerate(trained[1:], 1)}
    params = trained[0].params | further
    return Fit(Weights({}, params), np.any([one.diverged_seeds for one in trained], 0))


def predict(
    config: Config, weights: Weights, inputs: Inputs, issues: Issues, parts: Parts = PAPER
) -> Prediction:
    layout, stations = inputs.layout, len(inputs.layout.stations)
    trainees = trainees_for(weights.by_seed)
    rows = (issues[:, None] * stations + np.arange(stations, dtype=np.int32)).ravel()
    trainer = Trainer(config, anonymous(layout), parts.swapped(_module(config, layout)))
    outputs = engine.apply(_apply, trainer, trainees, weights.by_seed, (_panel(inputs), rows))
    shape = len(trainees), len(issues), stations, layout.horizon, -1
    mean, variance = (values.reshape(shape).swapaxes(2, 3) for values in outputs)
    return Prediction(mean, spread=np.sqrt(variance) if is_gaussian(config) else None)


def network(
    config: Config, weights: Weights, layout: Layout, parts: Parts = PAPER
) -> tuple[nn.Module, Tree]:
    return parts.swapped(_module(config, layout)), plain_flax.variables(weights.by_seed, {})


def _module(config: Config, layout: Layout) -> DPI:
    in_nwp = {name: column for column, name in enumerate(layout.nwp_variables)}
    levelled = [
        (column, in_nwp.get(name))
        for column, name in enumerate(layout.variables)
        if name in config.levelled
    ]
    return DPI(
        targets=tuple(layout.target_columns.tolist()),
        horizon=layout.horizon,
        hidden=config.hidden,
        ensemble=config.ensemble,
        embedding_size=config.embedding_size,
        feedback=config.feedback,
        levelled=tuple(levelled),
        noise=config.noise,
        stations=len(layout.stations),
    )


def check(config: Config, layout: Layout) -> None:
    for name in set(config.levelled) - {*STANDARD, *layout.variables}:
        raise unknown("variable in levelled", name, layout.variables)


def is_gaussian(config: Config) -> bool:
    return config.loss == "likelihood"


def _panel(inputs: Inputs) -> Panel:
    layout, panel, scaling = inputs
    return buckets.padded_panel(with_nwp_in_obs_scale(panel, scaling, layout))


def _apply(
    trainer: Trainer, trained: tuple[Trainee, Tree], given: tuple[Any, Array]
) -> tuple[Values, Values]:
    panel, samples = given
    return engine.in_chunks(functools.partial(trainer.outputs, trained[1], panel), samples, _CHUNK)


MODEL = Model(
    Config,
    fit,
    predict,
    scaling="shared",
    stacked=RATES,
    gaussian=is_gaussian,
    check=check,
    network=network,
)
