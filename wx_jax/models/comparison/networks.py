"""An MLP or an LSTM for each station, on its history, its NWP or both."""

import abc
import dataclasses
from typing import Any, Literal

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wx_jax.data.panel import Layout
from wx_jax.errors import InputError
from wx_jax.models.comparison import learning
from wx_jax.nn.lstm import LSTM
from wx_jax.training.members import Member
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


class Trainer(learning.Trainer):
    axis, network = "station", Network

    def read(self, panel: Any, member: Member, issues: Int[Array, " batch"]) -> _Sequences:
        layout, station, found = self.layout, member["station"], []
        if self.config.reads != "nwp":
            rows = layout.past(issues)[:, -self.config.lags :]
            found.append(panel.obs[rows, station][..., layout.target_columns])
        if self.config.reads != "history" and layout.nwp_variables:
            forecast = layout.nwp_columns[layout.nwp_columns >= 0]
            columns = forecast if len(forecast) else np.arange(len(layout.nwp_variables))
            found.append(panel.nwp[layout.future(panel.nwp_row[issues]), station][..., columns])
        return found


def check(config: Plain, layout: Layout) -> None:
    if config.reads == "nwp" and not layout.nwp_variables:
        raise InputError("reads=nwp needs --nwp.")


MLP_MODEL = learning.model("mlp", MLPConfig, Trainer, check=check)
LSTM_MODEL = learning.model("lstm", LSTMConfig, Trainer, check=check)
