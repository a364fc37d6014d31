"""DPI's config, its encoder-decoder and its losses."""

import dataclasses
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from wx_jax.data.panel import Layout
from wx_jax.errors import InputError
from wx_jax.nn import gru
from wx_jax.training.schedule import Schedule

Values = Float[Array, "batch lead target"]

_LEAST_VARIANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """The paper's DPI 50-50, which validates every 50 steps for up to 10,000.

    Attributes:
        hidden: The width of each layer, in the encoder and in the decoder.
        ensemble: The layers of each further network, such as `[[50], [200]]`.
        embedding_size: Of the lead's embedding, and of the station's.
        feedback: Whether the decoder also reads its last output, as in the paper's figure 3.
        levelled: The variables that are read and forecast about their history's mean, so that
            a season that training lacked looks familiar. The paper has none.
        noise: In training, each input series is shifted at random by about this share of its
            range, which keeps the network from knowing a day by heart. The paper has none.
        loss: `mse` and `mae` make it the paper's Seq2Seq baselines, which have no variance.
    """

    learning_rate: float = 3e-3
    batch_size: int = 64
    epoch_steps: int = 50
    max_epochs: int = 200
    patience: int = 10
    plateau_patience: int = 4
    hidden: tuple[int, ...] = (50, 50)
    ensemble: tuple[tuple[int, ...], ...] = ()
    embedding_size: int = 2
    feedback: bool = True
    levelled: tuple[str, ...] = ("temperature", "pressure")
    noise: float = 0.03
    loss: Literal["likelihood", "mse", "mae"] = "likelihood"

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(min(layers, default=0) < 1 for layers in self.networks):
            raise InputError("hidden, and each entry of ensemble, must list widths like [50,50].")
        if len(set(self.networks)) < len(self.networks):
            raise InputError(
                "An ensemble's networks must differ in size. For equal ones use --seeds."
            )

    @property
    def networks(self) -> tuple[tuple[int, ...], ...]:
        return (self.hidden, *self.ensemble)


class Seq2Seq(nn.Module):
    """Equations 2 and 3. Each decoder layer starts from the last state of its encoder layer."""

    layout: Layout
    hidden: tuple[int, ...]
    embedding_size: int
    feedback: bool

    @nn.compact
    def __call__(
        self,
        past: Float[Array, "batch history variable"],
        nwp: Float[Array, "batch lead nwp_variable"],
        station: Int[Array, " batch"],
    ) -> tuple[Values, Values]:
        """The mean and the variance."""
        layout, size, count = self.layout, self.embedding_size, len(self.layout.targets)
        codes, states = past.T, []
        for number, width in enumerate(self.hidden):
            encoder = gru.GRU(width, name=f"encoder{number}")(len(codes))
            codes = encoder.run(codes, jnp.zeros((width, len(past))))
            states.append(codes[:, -1])

        start = nn.initializers.normal(0.05)
        leads = self.param("lead", start, (layout.horizon, size))
        sites = self.param("station", start, (len(layout.stations), size))[station]
        embedded = jnp.broadcast_arrays(leads[:, None], sites[None])
        inputs = jnp.concatenate([nwp.swapaxes(0, 1), *embedded], -1).transpose(2, 0, 1)
        widths = (len(inputs) + 2 * count * self.feedback, *self.hidden)
        decoder = [gru.GRU(w, name=f"decoder{n}")(widths[n]) for n, w in enumerate(self.hidden)]
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), (widths[-1], 2 * count))
        # A forecast starts mid-range, with about the variance of a variable scaled to [0, 1].
        bias = self.param("bias", lambda _: jnp.repeat(jnp.array([0.5, -3.0]), count))

        def output(state: Array) -> Array:
            mean, raw = jnp.split(kernel.T @ state + bias[:, None], 2)
            return jnp.concatenate([mean, nn.softplus(raw) + _LEAST_VARIANCE])

        def step(
            carry: tuple[list[Array], Array], x: Array
        ) -> tuple[tuple[list[Array], Array], Array]:
            x, states = jnp.concatenate([x, carry[1]]), []
            for layer, state in zip(decoder, carry[0], strict=True):
                states.append(x := layer.step(x, state))
            return (states, last := output(x)), last

        if self.feedback:  # The first step reads the newest observations, which have no variance.
            newest = jnp.pad(past[:, -1, layout.target_columns], ((0, 0), (0, count)))
            outputs = jax.lax.scan(step, (states, newest.T), inputs.swapaxes(0, 1))[1].swapaxes(
                0, 1
            )
        else:
            for layer, state in zip(decoder, states, strict=True):
                inputs = layer.run(inputs, state)
            outputs = output(inputs.reshape(len(inputs), -1)).reshape(-1, *inputs.shape[1:])
        mean, variance = jnp.split(outputs.T, 2, -1)
        return mean, variance


def losses(kind: str, mean: Values, variance: Values, truth: Values) -> Values:
    if kind == "likelihood":  # Equation 4.
        return jnp.log(variance) / 2 + (truth - mean) ** 2 / (2 * variance)
    return (truth - mean) ** 2 if kind == "mse" else jnp.abs(truth - mean)
