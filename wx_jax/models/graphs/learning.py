"""What HiSTGNN and its rivals share: their inputs, the MAE loss, the optimiser, fit and predict."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wx_jax.data.panel import Layout, Panel, Samples
from wx_jax.errors import InputError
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
from wx_jax.nn.dropout import Keys
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.members import Member, Members, Tree
from wx_jax.training.schedule import Schedule

Window = Float[Array, "time batch station variable feature"]
Forecast = Float[Array, "batch lead station target"]
Graphs = dict[str, Any]  # `station_graph` and `variable_graph`, where a network has them.

_MOST_VALIDATION = 256
# Steps × series that are computed at once. A CPU wants them in its cache.
_CPU_CELLS, _ACCELERATOR_CELLS = 2**14, 2**20


@dataclasses.dataclass(frozen=True)
class Training(Schedule, abc.ABC):
    """The HiSTGNN paper's training.

    Attributes:
        clip: The largest norm of the gradient.
        weight_decay: The L2 penalty, which is added to the clipped gradient.
        physical_loss: Whether the MAE is in the targets' own units, and not in their deviations.
    """

    epoch_steps: int = 100
    max_epochs: int = 100
    patience: int = 15
    plateau_factor: float = 1.0
    clip: float = 5.0
    weight_decay: float = 1e-4
    physical_loss: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.clip:
            raise InputError("clip must be above 0.")

    @abc.abstractmethod
    def network(self, layout: Layout) -> nn.Module:
        """From a `Window`, the given graphs and a key per sample to a `Forecast` and its graphs."""

    def given_graphs(self, problem: Problem) -> Graphs:
        """The graphs that come from the data, and are not learned."""
        return {}


class Data(NamedTuple):
    panel: Panel
    graphs: Graphs
    units: Float[np.ndarray, "station target"]  # What a scaled error is multiplied by.


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    config: Training
    layout: Layout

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
        keys = None if key is None else jax.vmap(jax.random.fold_in, (None, 0))(key, issues)
        window = self.window(data.panel, issues)
        return self.config.network(self.layout).apply({"params": params}, window, data.graphs, keys)  # type: ignore[return-value]

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        window = self.window(batch.data.panel, batch.rows)
        return self.config.network(self.layout).init(key, window, batch.data.graphs, None)["params"]

    def optimizer(self) -> optax.GradientTransformation:
        return optax.chain(
            optax.clip_by_global_norm(self.config.clip),
            optax.add_decayed_weights(self.config.weight_decay),
            optax.scale_by_adam(),
        )

    def loss(self, params: Tree, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Equation 15."""
        panel, rows = batch.data.panel, self.layout.future(batch.rows)
        forecast, _ = self.outputs(params, batch.data, batch.rows, batch.key)
        truth, known = (
            t[rows][..., self.layout.target_columns] for t in (panel.obs, panel.observed)
        )
        counts = known & batch.real[:, None, None, None]
        errors = jnp.abs(forecast - truth) * batch.data.units
        return jnp.sum(jnp.where(counts, errors, 0)), jnp.sum(counts, dtype=jnp.float32)


def model(config: type[Training], directed: bool = True) -> Model:
    return Model(
        config,
        fit,
        predict,
        nwp="unused",
        stacked=(*RATES, "weight_decay", "clip"),
        explain=functools.partial(explain, directed),
    )


def fit(config: Training, problem: Problem) -> Fit:
    layout, members = problem.inputs.layout, problem.members()
    trainer, data = (
        Trainer(config, layout),
        _data(config, problem.inputs, config.given_graphs(problem)),
    )
    drawn = np.random.default_rng(0).permutation(problem.validation.real)[:_MOST_VALIDATION]
    shared = Shared(data, problem.train, Samples.padded(drawn, _MOST_VALIDATION))
    trained = engine.train(trainer, config, members, shared, type(config).__module__.split(".")[-1])
    graphs = engine.apply(_graphs, trainer, members, trained.params, (data, drawn[:1]))
    return Fit(Weights(data.graphs, {"params": trained.params, **graphs}), trained.diverged_seeds)


def predict(config: Training, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    params = weights.by_seed["params"]
    members = Members(tuple(range(len(jax.tree.leaves(params)[0]))))
    given = _data(config, inputs, weights.common), issues
    return Prediction(engine.apply(_apply, Trainer(config, inputs.layout), members, params, given))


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


def as_channels(window: Window) -> Float[Array, "time batch station channel"]:
    """For a network whose nodes are the stations: all values and marks, and the clock once."""
    return jnp.concatenate([window[..., 0], window[..., 1], window[..., 0, 2:]], -1)


def by_lead(outputs: Float[Array, "batch station output"], layout: Layout) -> Forecast:
    return outputs.reshape(*outputs.shape[:2], layout.horizon, -1).swapaxes(1, 2)


def folded(keys: Keys, number: int | Int[Array, ""]) -> Keys:
    """New keys for the samples, or None outside training."""
    return None if keys is None else jax.vmap(jax.random.fold_in, (0, None))(keys, number)


def check_rate(dropout: float) -> None:
    if dropout >= 1:
        raise InputError(f"dropout={dropout} must be below 1.")


def _data(config: Training, inputs: Inputs, graphs: Graphs) -> Data:
    spread = inputs.scaling.obs.spread[:, inputs.layout.target_columns]
    return Data(inputs.panel, graphs, spread if config.physical_loss else np.ones_like(spread))


def _graphs(trainer: Trainer, trained: tuple[Member, Tree], given: tuple[Any, Array]) -> Graphs:
    return trainer.outputs(trained[1], *given)[1]


def _apply(trainer: Trainer, trained: tuple[Member, Tree], given: tuple[Any, Array]) -> Forecast:
    outputs = functools.partial(trainer.outputs, trained[1], given[0])
    return engine.in_chunks(lambda rows: outputs(rows)[0], given[1], trainer.samples_at_once)
