"""ConvLSTM as the MHSTN paper has it: convolutions over time, with the stations as channels."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.data.base.layout import Layout
from wx_jax.models.comparison.mse_training import mse_model
from wx_jax.models.comparison.per_target import PerTargetTrainer, Sequence, output_head
from wx_jax.training.schedule import Schedule

_FORGET_BIAS = 1


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """The network's sizes.

    Attributes:
        filters: The convolutions' output channels.
        kernel_size: Their length.
    """

    filters: int = 64
    kernel_size: int = 5


class ConvLSTM(nn.Module):
    """It takes two recurrent steps: the history, and then the NWP."""

    config: Config
    layout: Layout

    @nn.compact
    def __call__(self, sequence: Sequence) -> Float[Array, "batch lead station"]:
        history, size = self.layout.history, self.config.kernel_size
        frames = [one for one in (sequence[:, :history], sequence[:, history:]) if one.size]
        length = max(frame.shape[1] for frame in frames)

        def patches(values: Array) -> Array:
            """What the kernel covers at each step. A shorter frame is padded in front."""
            before = length - values.shape[1] + size // 2
            padded = jnp.pad(values, ((0, 0), (before, (size - 1) // 2), (0, 0)))
            return jnp.concatenate([padded[:, at : at + length] for at in range(size)], -1)

        from_input = nn.Dense(4 * self.config.filters, name="input")
        from_state = nn.Dense(4 * self.config.filters, use_bias=False, name="recurrent")
        hidden = cell = jnp.zeros(())
        for step, frame in enumerate(frames):
            gates = from_input(patches(frame))
            if step:
                gates += from_state(patches(hidden))
            i, f, g, o = jnp.split(gates, 4, -1)
            cell = nn.sigmoid(f + _FORGET_BIAS) * cell + nn.sigmoid(i) * jnp.tanh(g)
            hidden = nn.sigmoid(o) * jnp.tanh(cell)
        return output_head(self.layout, hidden.reshape(len(sequence), -1))


class Trainer(PerTargetTrainer):
    network = ConvLSTM


MODEL = mse_model("convlstm", Config, Trainer)
