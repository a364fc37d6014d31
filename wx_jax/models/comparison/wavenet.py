"""WaveNet, of van den Oord et al.: dilated causal convolutions over each station on its own."""

import dataclasses

import flax.linen as nn

from wx_jax.data.base.layout import Layout
from wx_jax.models.histgnn.config import StackConfig
from wx_jax.models.histgnn.model import graph_model
from wx_jax.models.histgnn.network import (
    Forecast,
    Graphs,
    Window,
    as_channels,
    by_lead,
    gated_inception,
    output_head,
)
from wx_jax.networks.layers import temporal
from wx_jax.networks.layers.dropout import Keys, dropout, fold_in
from wx_jax.networks.layers.temporal import Linear


@dataclasses.dataclass(frozen=True)
class Config(StackConfig):
    """The HiSTGNN paper's settings, which reach 64 steps back."""

    layers: int = 6
    kernels: tuple[int, ...] = (2,)
    dilation: int = 2
    dropout: float = 0.0


class WaveNet(nn.Module):
    config: Config
    layout: Layout

    @nn.compact
    def __call__(self, window: Window, given: Graphs, keys: Keys) -> tuple[Forecast, Graphs]:
        config, layout, reach = self.config, self.layout, self.config.receptive_field
        series = temporal.padded(as_channels(window)[-reach:], reach)
        series, skips = Linear(config.channels, name="start")(series), []
        for layer in range(config.layers):
            hidden = gated_inception(config, layer, f"temporal{layer}")(series)
            hidden = dropout(hidden, config.dropout, fold_in(keys, layer))
            skips.append(Linear(config.skip_channels, name=f"skip{layer}")(hidden[-1]))
            if layer + 1 < config.layers:
                residual = Linear(config.channels, name=f"residual{layer}")(hidden)
                series = residual + series[-len(hidden) :]
        outputs = output_head(
            config, sum(skips[1:], skips[0]), layout.horizon * len(layout.targets)
        )
        return by_lead(outputs, layout), {}


MODEL = graph_model(Config, WaveNet)
