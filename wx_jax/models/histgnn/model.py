"""HiSTGNN's `fit` and `predict`, which its rivals MTGNN, WaveNet and AGCRN share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wx_jax.data.base.layout import Layout, anonymous
from wx_jax.data.panel import buckets
from wx_jax.data.panel.arrays import Panel, Samples
from wx_jax.models import plain_flax
from wx_jax.models.contract import (
    RATES,
    Fit,
    Inputs,
    Issues,
    Model,
    Prediction,
    Problem,
    Table,
    Weights,
)
from wx_jax.models.histgnn.config import Config, TrainingConfig
from wx_jax.models.parts import PAPER, ModuleInputs, Parts
from wx_jax.networks import HiSTGNN, histgnn_loss
from wx_jax.networks.histgnn import Forecast
from wx_jax.runtime import keys
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.losses import SumAndCount
from wx_jax.training.trainees import Trainee, Tree, trainees_for

Graphs = dict[str, Any]  # `station_graph` and `variable_graph`, where a network has them.
# From a config and a layout to a module that is called as `networks.HiSTGNN` is.
Builder = Callable[[Any, Layout], nn.Module]

_MAX_VALIDATION = 256
_MIN_NORM = 1e-6
# Steps × series that are computed at once. A CPU wants them in its cache.
_CPU_CELLS, _ACCELERATOR_CELLS = 2**14, 2**20


class GraphData(NamedTuple):
    panel: Panel
    graphs: Graphs
    units: Float[np.ndarray, "station target"]  # What a scaled error is multiplied by.


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    config: TrainingConfig
    layout: Layout
    module: nn.Module
    parts: Parts = PAPER

    @property
    def samples_at_once(self) -> int:
        layout = self.layout
        cells = _CPU_CELLS if jax.default_backend() == "cpu" else _ACCELERATOR_CELLS
        return max(cells // (layout.history * len(layout.stations) * len(layout.variables)), 1)

    def inputs(self, data: Any, issues: Int[Array, " batch"], **more: Array) -> ModuleInputs:
        """The module's arguments."""
        panel, rows = data.panel, self.layout.past(issues)
        known = {"history_mask": panel.observed[rows], "time_of_day": panel.time_of_day[rows]}
        return ModuleInputs((panel.obs[rows],), known | data.graphs | more)

    def forecast(
        self, params: Tree, data: Any, issues: Int[Array, " batch"], key: PRNGKeyArray | None = None
    ) -> Any:
        """With a key, dropout is on. Each issue has its own, so a batch can be taken in parts."""
        if key is None:
            return self.inputs(data, issues).applied(self.module, params)
        sample_keys = jax.vmap(jax.random.fold_in, (None, 0))(keys.hashed(key), issues)
        arguments = self.inputs(data, issues, sample_keys=sample_keys)
        return arguments.applied(self.module, params, sample_keys[0])

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        return self.inputs(batch.data, batch.rows).first_params(self.module, key)

    def optimizer(self) -> optax.GradientTransformation:
        steps = optax.chain(
            optax.clip_by_global_norm(self.config.clip),
            optax.add_decayed_weights(self.config.weight_decay),
            optax.scale_by_adam(),
        )
        return self.parts.direction or steps

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        panel, rows = batch.data.panel, self.layout.future(batch.rows)
        forecast = self.forecast(params, batch.data, batch.rows, batch.key)
        truth = panel.obs[rows][..., self.layout.target_columns]
        observed = panel.observed[rows][..., self.layout.target_columns]
        loss_mask, units = observed & batch.real[:, None, None, None], batch.data.units
        return self.parts.summed_loss(histgnn_loss, forecast * units, truth * units, loss_mask)


def predefined_graphs(config: TrainingConfig, problem: Problem) -> Graphs:
    """The graphs that come from the training data, if the config asks for those."""
    if not isinstance(config, Config) or config.adjacency != "predefined":
        return {}
    layout, panel, _ = problem.inputs
    rows = np.unique(layout.future(problem.train.real))
    scores = np.where(panel.observed[rows], panel.obs[rows], 0)  # z-scores: 0 is the mean.
    return {
        "station_graph": _correlation(scores.transpose(2, 1, 0)).mean(0),
        "variable_graph": _correlation(scores.transpose(1, 2, 0)),
    }


def validation_issues(problem: Problem) -> Issues:
    return np.random.default_rng(0).permutation(problem.validation.real)[:_MAX_VALIDATION]


def fit(build: Builder, config: TrainingConfig, problem: Problem, parts: Parts = PAPER) -> Fit:
    layout, trainees = anonymous(problem.inputs.layout), problem.trainees()
    papers = build(config, layout)
    trainer = Trainer(config, layout, parts.swapped(papers), parts)
    label = type(papers).__name__.lower()
    data = _data(config, problem.inputs, predefined_graphs(config, problem))
    validation = validation_issues(problem)
    shared = Shared(data, problem.train, Samples.padded(validation, _MAX_VALIDATION))
    trained = engine.train(trainer, config, trainees, shared, label)
    graphs = engine.apply(_graphs, trainer, trainees, trained.params, (data, validation[:1]))
    return Fit(Weights(data.graphs, {"params": trained.params, **graphs}), trained.diverged_seeds)


def predict(
    build: Builder,
    config: TrainingConfig,
    weights: Weights,
    inputs: Inputs,
    issues: Issues,
    parts: Parts = PAPER,
) -> Prediction:
    layout = anonymous(inputs.layout)
    trainer = Trainer(config, layout, parts.swapped(build(config, layout)))
    params = weights.by_seed["params"]
    shared = _data(config, inputs, weights.common), issues
    return Prediction(engine.apply(_apply, trainer, trainees_for(params), params, shared))


def explain(directed: bool, weights: Weights, layout: Layout) -> dict[str, Table]:
    """Each seed's graphs. A mean over seeds would mix directions that each chose for itself."""
    stations, variables = layout.stations, layout.variables
    axes = {
        "station_graph": {"station": stations, "from_station": stations},
        "variable_graph": {"station": stations, "variable": variables, "from_variable": variables},
    }
    return {
        name: Table(weights.by_seed[name], labels, True, directed)
        for name, labels in axes.items()
        if name in weights.by_seed
    }


def _data(config: TrainingConfig, inputs: Inputs, graphs: Graphs) -> GraphData:
    spread = inputs.scaling.obs.spread[:, inputs.layout.target_columns]
    units = spread if config.physical_loss else np.ones_like(spread)
    return GraphData(buckets.padded_panel(inputs.panel), graphs, units)


def _graphs(trainer: Trainer, trained: tuple[Trainee, Tree], given: tuple[Any, Array]) -> Graphs:
    module, inputs, variables = trainer.module, trainer.inputs(*given), {"params": trained[1]}
    keywords = inputs.taken(module)
    _, sown = module.apply(variables, *inputs.positional, **keywords, mutable="intermediates")
    (graphs,) = sown.get("intermediates", {}).get("graphs", [{}])
    return {name: edges for name, edges in graphs.items() if edges is not None}


def _apply(trainer: Trainer, trained: tuple[Trainee, Tree], shared: tuple[Any, Array]) -> Forecast:
    (_, params), (data, issues) = trained, shared

    def forecast(issues: Array) -> Forecast:
        return trainer.forecast(params, data, issues)

    return engine.in_chunks(forecast, issues, trainer.samples_at_once)


def _correlation(
    centred: Float[np.ndarray, "graph node time"],
) -> Float[np.ndarray, "graph node node"]:
    """Its size only, since equation 9 divides by a node's summed edges."""
    unit = centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), _MIN_NORM)
    return np.abs(unit @ unit.swapaxes(1, 2)) * (1 - np.eye(unit.shape[1], dtype=unit.dtype))


def graph_model(config: type[TrainingConfig], build: Builder, directed: bool = True) -> Model:
    """The registry's entry for a network that trains as HiSTGNN does."""
    return Model(
        config,
        functools.partial(fit, build),
        functools.partial(predict, build),
        nwp="unused",
        stacked=(*RATES, "weight_decay", "clip"),
        explain=functools.partial(explain, directed),
    )


def module(config: Config, layout: Layout) -> HiSTGNN:
    """The module has a field for each of the config's settings but those of training."""
    of_training = {field.name for field in dataclasses.fields(TrainingConfig)}
    fields = {name: value for name, value in vars(config).items() if name not in of_training}
    return HiSTGNN(layout.horizon, tuple(layout.target_columns.tolist()), **fields)


def network(
    config: Config, weights: Weights, layout: Layout, parts: Parts = PAPER
) -> tuple[nn.Module, Tree]:
    return parts.swapped(module(config, layout)), plain_flax.variables(
        weights.by_seed["params"], weights.common
    )


MODEL = dataclasses.replace(graph_model(Config, module, directed=False), network=network)
