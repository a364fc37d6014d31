"""HiSTGNN's `fit` and `predict`, which its rivals MTGNN, WaveNet and AGCRN share."""

import dataclasses
import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wx_jax.data.base.layout import Layout
from wx_jax.data.panel import buckets
from wx_jax.data.panel.arrays import Panel, Samples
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
from wx_jax.models.histgnn.network import Forecast, Graphs, HiSTGNN, Window
from wx_jax.runtime import keys
from wx_jax.training import engine, rehearsal
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.losses import SumAndCount, masked_sum
from wx_jax.training.trainees import Trainee, Tree, trainees_for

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
    network: type[nn.Module]  # From a `Window`, given graphs and keys to a `Forecast` and graphs.

    @property
    def module(self) -> nn.Module:
        return self.network(self.config, self.layout)

    @property
    def samples_at_once(self) -> int:
        layout = self.layout
        cells = _CPU_CELLS if jax.default_backend() == "cpu" else _ACCELERATOR_CELLS
        return max(cells // (layout.history * len(layout.stations) * len(layout.variables)), 1)

    def window(self, panel: Any, issues: Int[Array, " batch"]) -> Window:
        """Each value, whether it was filled, and the time of day."""
        rows = self.layout.past(issues).T
        angle = 2 * jnp.pi * panel.time_of_day[rows][..., None, None]
        features = panel.obs[rows], 1.0 - panel.observed[rows], jnp.sin(angle), jnp.cos(angle)
        return jnp.stack(jnp.broadcast_arrays(*features), -1)

    def outputs(
        self, params: Tree, data: Any, issues: Int[Array, " batch"], key: PRNGKeyArray | None = None
    ) -> tuple[Forecast, Graphs]:
        sample_keys = None
        if key is not None:
            sample_keys = jax.vmap(jax.random.fold_in, (None, 0))(keys.hashed(key), issues)
        window = self.window(data.panel, issues)
        return self.module.apply({"params": params}, window, data.graphs, sample_keys)  # type: ignore[return-value]

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        window = self.window(batch.data.panel, batch.rows)
        return self.module.init(keys.hashed(key), window, batch.data.graphs, None)["params"]

    def optimizer(self) -> optax.GradientTransformation:
        steps = optax.chain(
            optax.clip_by_global_norm(self.config.clip),
            optax.add_decayed_weights(self.config.weight_decay),
            optax.scale_by_adam(),
        )
        return optax.flatten(steps)  # Or each array of weights would compile its own kernels.

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        """Equation 15."""
        panel, rows = batch.data.panel, self.layout.future(batch.rows)
        forecast, _ = self.outputs(params, batch.data, batch.rows, batch.key)
        truth = panel.obs[rows][..., self.layout.target_columns]
        observed = panel.observed[rows][..., self.layout.target_columns]
        errors = jnp.abs(forecast - truth) * batch.data.units
        return masked_sum(errors, observed & batch.real[:, None, None, None])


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


def fit(network: type[nn.Module], config: TrainingConfig, problem: Problem) -> Fit:
    trainer, trainees = Trainer(config, problem.inputs.layout, network), problem.trainees()
    data = _data(config, problem.inputs, predefined_graphs(config, problem))
    validation = np.random.default_rng(0).permutation(problem.validation.real)[:_MAX_VALIDATION]
    shared = Shared(data, problem.train, Samples.padded(validation, _MAX_VALIDATION))

    @rehearsal.rehearsed
    def train() -> tuple[engine.Trained, Graphs]:
        trained = engine.train(trainer, config, trainees, shared, network.__name__.lower())
        given = data, validation[:1]
        return trained, engine.apply(_graphs, trainer, trainees, trained.params, given)

    trained, graphs = train()
    return Fit(Weights(data.graphs, {"params": trained.params, **graphs}), trained.diverged_seeds)


def predict(
    network: type[nn.Module],
    config: TrainingConfig,
    weights: Weights,
    inputs: Inputs,
    issues: Issues,
) -> Prediction:
    trainer, params = Trainer(config, inputs.layout, network), weights.by_seed["params"]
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
    return trainer.outputs(trained[1], *given)[1]


def _apply(trainer: Trainer, trained: tuple[Trainee, Tree], shared: tuple[Any, Array]) -> Forecast:
    (_, params), (data, issues) = trained, shared

    def forecast(issues: Array) -> Forecast:
        return trainer.outputs(params, data, issues)[0]

    return engine.in_chunks(forecast, issues, trainer.samples_at_once)


def _correlation(
    centred: Float[np.ndarray, "graph node time"],
) -> Float[np.ndarray, "graph node node"]:
    """Its size only, since equation 9 divides by a node's summed edges."""
    unit = centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), _MIN_NORM)
    return np.abs(unit @ unit.swapaxes(1, 2)) * (1 - np.eye(unit.shape[1], dtype=unit.dtype))


def graph_model(
    config: type[TrainingConfig], network: type[nn.Module], directed: bool = True
) -> Model:
    """The registry's entry for a network that trains as HiSTGNN does."""
    return Model(
        config,
        functools.partial(fit, network),
        functools.partial(predict, network),
        nwp="unused",
        stacked=(*RATES, "weight_decay", "clip"),
        explain=functools.partial(explain, directed),
    )


MODEL = graph_model(Config, HiSTGNN, directed=False)
