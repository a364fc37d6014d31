"""An MLP or an LSTM for each station, on its history, its NWP or both."""

import abc
import dataclasses
import functools
from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wx_jax.data.panel import Layout
from wx_jax.errors import InputError
from wx_jax.models.contract import RATES, Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.nn.lstm import LSTM
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.members import Member, Members, Tree
from wx_jax.training.schedule import Schedule

_Sequences = list[Float[Array, "batch _step _channel"]]


@dataclasses.dataclass(frozen=True)
class Plain(Schedule, abc.ABC):
    """The MHSTN paper's training.

    Attributes:
        reads: Of the targets: their `history`, their `nwp`, or `both` if there is an NWP.
        lags: The steps of the history that are read. 0 is all.
        hidden: The layers' widths.
    """

    reads: Literal["history", "nwp", "both"] = "both"
    lags: int = dataclasses.field(default=0, metadata={"least": 0})
    hidden: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.hidden, default=1) < 1:
            raise InputError("hidden must list widths of 1 or more, such as [32].")

    @abc.abstractmethod
    def encode(self, sequences: _Sequences) -> Float[Array, "batch hidden"]:
        """Call it within a compact module."""


@dataclasses.dataclass(frozen=True)
class MLPConfig(Plain):
    """Without `hidden`, one layer that is twice as wide as the input."""

    activation: Literal["relu", "tanh"] = "relu"

    def encode(self, sequences: _Sequences) -> Float[Array, "batch hidden"]:
        values = jnp.concatenate([one.reshape(len(one), -1) for one in sequences], -1)
        for width in self.hidden or (2 * values.shape[-1],):
            values = getattr(nn, self.activation)(nn.Dense(width)(values))
        return values


@dataclasses.dataclass(frozen=True)
class LSTMConfig(Plain):
    """History and NWP have a stack each. Without `hidden`, it is one layer of 32."""

    def encode(self, sequences: _Sequences) -> Float[Array, "batch hidden"]:
        widths = self.hidden or (32,)
        for number, width in enumerate(widths, 1):
            sequences = [LSTM(width, number < len(widths))(one) for one in sequences]
        return jnp.concatenate(sequences, -1)


class Network(nn.Module):
    config: Plain
    layout: Layout

    @nn.compact
    def __call__(self, sequences: _Sequences) -> Float[Array, "batch lead target"]:
        shape = self.layout.horizon, len(self.layout.targets)
        return nn.Dense(shape[0] * shape[1])(self.config.encode(sequences)).reshape(-1, *shape)


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    config: Plain
    layout: Layout

    def sequences(self, panel: Any, member: Member, issues: Int[Array, " batch"]) -> _Sequences:
        layout, station, found = self.layout, member["station"], []
        if self.config.reads != "nwp":
            rows = layout.past(issues)[:, -self.config.lags :]
            found.append(panel.obs[rows, station][..., layout.target_columns])
        if self.config.reads != "history" and layout.nwp_variables:
            forecast = layout.nwp_columns[layout.nwp_columns >= 0]
            columns = forecast if len(forecast) else np.arange(len(layout.nwp_variables))
            found.append(panel.nwp[layout.future(panel.nwp_row[issues]), station][..., columns])
        return found

    def forecast(self, params: Tree, panel: Any, member: Member, issues: Array) -> Any:
        sequences = self.sequences(panel, member, issues)
        return Network(self.config, self.layout).apply({"params": params}, sequences)

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        sequences = self.sequences(batch.data, batch.member, batch.rows)
        return Network(self.config, self.layout).init(key, sequences)["params"]

    def loss(self, params: Tree, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        panel, cells = batch.data, (self.layout.future(batch.rows), batch.member["station"])
        truth, known = (table[cells][..., self.layout.target_columns] for table in panel[:2])
        counts = known & batch.real[:, None, None]
        errors = (self.forecast(params, panel, batch.member, batch.rows) - truth) ** 2
        return jnp.sum(jnp.where(counts, errors, 0)), jnp.sum(counts, dtype=jnp.float32)


def check(config: Plain, layout: Layout) -> None:
    if config.reads == "nwp" and not layout.nwp_variables:
        raise InputError("reads=nwp needs --nwp.")


def fit(label: str, config: Plain, problem: Problem) -> Fit:
    layout, panel, _ = problem.inputs
    members = problem.members(station=len(layout.stations))
    shared = Shared(panel, problem.train, problem.validation)
    trained = engine.train(Trainer(config, layout), config, members, shared, label)
    return Fit(Weights({}, trained.params), trained.diverged_seeds)


def predict(config: Plain, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    layout, seeds = inputs.layout, len(jax.tree.leaves(weights.by_seed)[0])
    members = Members(tuple(range(seeds)), {"station": len(layout.stations)})
    given = inputs.panel, issues
    by_station = engine.apply(_apply, Trainer(config, layout), members, weights.by_seed, given)
    return Prediction(np.moveaxis(by_station, 1, 3))


def _apply(trainer: Trainer, trained: tuple[Member, Tree], given: tuple[Any, Array]) -> Array:
    return trainer.forecast(trained[1], given[0], trained[0], given[1])


MLP_MODEL = Model(MLPConfig, functools.partial(fit, "mlp"), predict, stacked=RATES, check=check)
LSTM_MODEL = Model(LSTMConfig, functools.partial(fit, "lstm"), predict, stacked=RATES, check=check)
