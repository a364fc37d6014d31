"""DL-STF, of Ghaderi et al.: one LSTM stack for each lead, each over all stations at once."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wx_jax.networks.layers import scopes, shapes
from wx_jax.networks.layers.lstm import LSTM
from wx_jax.networks.layers.shapes import Columns, Shapes

_FIRST_OUTPUT = 0.25  # A usual wind speed, on a scale from 0 to 1.


class LSTMStack(nn.Module):
    """DL-STF's stage for one lead: LSTM layers (equation 1), and a dense layer with a ReLU.

    Example:
        networks.LSTMStack((57, 114)).init(key, batch.history[..., 0])

    Attributes:
        widths: Those of the LSTM layers.
        shortcuts: As in `DLSTF`.
    """

    widths: tuple[int, ...] = (114,)
    shortcuts: bool = False

    @nn.compact
    def __call__(self, history: ArrayLike) -> Float[Array, "batch station"]:
        """Returns every station's next value, `[batch, station]`.

        Args:
            history: `[batch, time, station]`.
        """
        sizes = Shapes(**shapes.of_weights(self, "output/bias", "station"))
        hidden = history = sizes.check("history", history, "batch time station")
        for number, width in enumerate(self.widths):
            sequence = number + 1 < len(self.widths)
            hidden = LSTM(width, sequence, self.shortcuts, name=f"lstm{number}")(hidden)
        raw = nn.Dense(
            history.shape[-1],
            kernel_init=nn.initializers.zeros,
            bias_init=nn.initializers.constant(_FIRST_OUTPUT),
            name="output",
        )(hidden)
        if self.shortcuts:  # So that a station whose output fell below zero does not stay there.
            return raw + jax.lax.stop_gradient(nn.relu(raw) - raw)
        return nn.relu(raw)


class DLSTF(nn.Module):
    """DL-STF: each lead's stack reads the history, moved on by the forecasts of the leads before.

    It forecasts nothing below zero, so give it values on a scale from 0 to 1. Its `params` are an
    `LSTMStack`'s for each of `lead1`, `lead2` and so on. The paper trains those in turn, each with
    the ones before it frozen, and `module.clone(horizon=2)` computes the first two alone.

    Example:
        networks.DLSTF(horizon=4).init(key, batch.history[..., 0])

    Attributes:
        horizon: The number of leads.
        targets: For a `history` with a last axis of variables: how many of the first to read and
            forecast, or their places. The forecast then has that axis too.
        stacks: The widths of each lead's LSTM layers. A longer horizon goes through them again.
        alone: Whether each station has its own stacks, which read that station only.
        shortcuts: Turns on a hand-written backward pass, which is quicker but allows `jax.grad`
            only. It also lets the gradient pass a ReLU that is at zero.
        swap: Given each lead's `LSTMStack`, it returns the module to use in its place.
    """

    horizon: int = 6
    targets: Columns | None = None
    stacks: tuple[tuple[int, ...], ...] = ((114,), (10,), (57,), (57, 114), (30,), (114, 114))
    alone: bool = False
    shortcuts: bool = False
    swap: scopes.Swap | None = None

    @nn.compact
    def __call__(
        self, history: ArrayLike, *, train: bool = False
    ) -> Float[Array, "batch lead station *target"]:
        """Returns the forecast, `[batch, lead, station]`, and with `targets` a last axis of those.

        Args:
            history: `[batch, time, station]`, and with `targets` a last axis of variables.
            train: It changes nothing, since DL-STF has no dropout.
        """
        scopes.draw_by_hash(self)
        sizes = Shapes(station=self._stations())
        if self.targets is None:
            history = sizes.check("history", history, "batch time station")
        else:
            history = sizes.check("history", history, "batch time station variable")
            columns = shapes.columns("targets", self.targets, "history", history)
            history = history[..., jnp.array(columns)]

        call: Any = scopes.called
        window = history.reshape(*history.shape[:2], -1)
        if self.alone:
            by_station: dict[str, Any] = {"variable_axes": {"params": 0}, "in_axes": 2}
            call = nn.vmap(call, **by_station, split_rngs={"params": True}, out_axes=1)
            window = history.reshape(*history.shape[:3], -1)
        forecasts = []
        for lead in range(self.horizon):
            widths = self.stacks[lead % len(self.stacks)]  # Equation 2.
            stack = LSTMStack(widths, self.shortcuts, parent=None)
            stage = scopes.adopted(self, stack, f"lead{lead + 1}", self.swap)
            forecasts.append(call(stage, window))
            window = jnp.concatenate([window[:, 1:], forecasts[-1][:, None]], 1)
        return jnp.stack(forecasts, 1).reshape(sizes["batch"], self.horizon, *history.shape[2:])

    def _stations(self) -> int | None:
        """How many the weights are for, if there are any yet."""
        axes = "station series" if self.alone else "series"
        outputs = shapes.of_weights(self, "lead1/output/bias", axes)
        if self.alone or not outputs:
            return outputs.get("station")
        targets = self.targets or 1
        return outputs["series"] // (targets if isinstance(targets, int) else len(targets))
