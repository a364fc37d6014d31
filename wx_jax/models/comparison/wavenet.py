"""WaveNet, of van den Oord et al.: dilated causal convolutions over each station on its own."""

import dataclasses

from wx_jax.models.comparison.graph_rival import (
    GraphRival,
    Outputs,
    gated_inception,
    receptive_field,
)
from wx_jax.models.histgnn.config import StackConfig
from wx_jax.models.histgnn.model import graph_model
from wx_jax.networks.histgnn import output_head
from wx_jax.networks.layers import temporal
from wx_jax.networks.layers.dropout import Keys, dropout, fold_in
from wx_jax.networks.layers.temporal import Linear, Series


@dataclasses.dataclass(frozen=True)
class Config(StackConfig):
    """The HiSTGNN paper's settings, which reach 64 steps back."""

    layers: int = 6
    kernels: tuple[int, ...] = (2,)
    dilation: int = 2
    dropout: float = 0.0


class WaveNet(GraphRival):
    config: Config

    def outputs(self, series: Series, keys: Keys) -> Outputs:
        config, reach = self.config, receptive_field(self.config)
        series = temporal.padded(series[-reach:], reach)
        series, skips = Linear(config.channels, name="start")(series), []
        for layer in range(config.layers):
            hidden = gated_inception(config, layer)(series)
            hidden = dropout(hidden, config.dropout, fold_in(keys, layer))
            skips.append(Linear(config.skip_channels, name=f"skip{layer}")(hidden[-1]))
            if layer + 1 < config.layers:
                residual = Linear(config.channels, name=f"residual{layer}")(hidden)
                series = residual + series[-len(hidden) :]
        return output_head(sum(skips[1:], skips[0]), config.end_channels, self.output_size)


MODEL = graph_model(Config, WaveNet)
