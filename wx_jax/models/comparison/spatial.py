"""ConvLSTM and GCNLSTM as the MHSTN paper has them: a network of all stations for each target."""

import abc
import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from wx_jax.data.panel import Layout
from wx_jax.models.comparison import learning
from wx_jax.nn.lstm import LSTM
from wx_jax.training.members import Member
from wx_jax.training.schedule import Schedule

_Sequence = Float[Array, "batch step station"]  # The history, and then the NWP if there is one.
_Hidden = Float[Array, "batch hidden"]


@dataclasses.dataclass(frozen=True)
class Spatial(Schedule, abc.ABC):
    filters: int = 64

    @abc.abstractmethod
    def encode(self, sequence: _Sequence, history: int) -> _Hidden:
        """Call it within a compact module."""


@dataclasses.dataclass(frozen=True)
class ConvLSTMConfig(Spatial):
    """Two steps, the history and the NWP, each convolved over time with stations as channels."""

    kernel_size: int = 5

    def encode(self, sequence: _Sequence, history: int) -> _Hidden:
        frames = [one for one in (sequence[:, :history], sequence[:, history:]) if one.size]
        length, size = max(one.shape[1] for one in frames), self.kernel_size

        def taps(values: Array, before: int = 0) -> Array:
            wide = jnp.pad(values, ((0, 0), (before + size // 2, (size - 1) // 2), (0, 0)))
            return jnp.concatenate([wide[:, at : at + length] for at in range(size)], -1)

        from_input = nn.Dense(4 * self.filters, name="input")
        from_state = nn.Dense(4 * self.filters, use_bias=False, name="recurrent")
        hidden, cell = None, jnp.zeros(())
        for frame in frames:
            gates = from_input(taps(frame, length - frame.shape[1]))
            i, f, g, o = jnp.split(
                gates if hidden is None else gates + from_state(taps(hidden)), 4, -1
            )
            cell = nn.sigmoid(f + 1) * cell + nn.sigmoid(i) * jnp.tanh(g)
            hidden = nn.sigmoid(o) * jnp.tanh(cell)
        return jnp.reshape(hidden, (len(sequence), -1))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class GCNLSTMConfig(Spatial):
    """A graph convolution on each sample's correlations beside an LSTM, and then a dense layer."""

    lstm_size: int = 32
    widest: int = 1024  # The dense layer is as wide as its input, up to this.

    def encode(self, sequence: _Sequence, history: int) -> _Hidden:
        centred = sequence - sequence.mean(1, keepdims=True)
        unit = centred * jax.lax.rsqrt((centred**2).sum(1, keepdims=True) + 1e-6)
        edges = jnp.abs(unit.swapaxes(1, 2) @ unit) + jnp.eye(sequence.shape[2])
        degree = jax.lax.rsqrt(edges.sum(2, keepdims=True))
        spread = (degree * edges * degree.swapaxes(1, 2)) @ sequence.swapaxes(1, 2)
        convolved = nn.relu(nn.Dense(self.filters, name="graph")(spread)).reshape(len(spread), -1)
        both = jnp.concatenate([convolved, LSTM(self.lstm_size, name="lstm")(sequence)], -1)
        return nn.relu(nn.Dense(min(both.shape[1], self.widest), name="hidden")(both))


class Network(nn.Module):
    config: Spatial
    layout: Layout

    @nn.compact
    def __call__(self, sequence: _Sequence) -> Float[Array, "batch lead station"]:
        shape = self.layout.horizon, len(self.layout.stations)
        hidden = self.config.encode(sequence, self.layout.history)
        return nn.Dense(shape[0] * shape[1], name="output")(hidden).reshape(-1, *shape)


class Trainer(learning.Trainer):
    axis, network = "target", Network

    def read(self, panel: Any, member: Member, issues: Int[Array, " batch"]) -> _Sequence:
        layout = self.layout
        own, guide = (
            jnp.asarray(columns)[member["target"]]
            for columns in (layout.target_columns, layout.nwp_columns)
        )
        past = panel.obs[layout.past(issues), :, own]
        if (layout.nwp_columns < 0).all():
            return past
        future = panel.nwp[layout.future(panel.nwp_row[issues]), :, guide] * (guide >= 0)
        return jnp.concatenate([past, future], 1)


CONVLSTM = learning.model("convlstm", ConvLSTMConfig, Trainer)
GCNLSTM = learning.model("gcnlstm", GCNLSTMConfig, Trainer)
