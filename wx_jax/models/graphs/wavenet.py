"""WaveNet, of van den Oord et al.: dilated causal convolutions over each station on its own."""

import dataclasses

import flax.linen as nn

from wx_jax.data.panel import Layout
from wx_jax.models.graphs import learning
from wx_jax.models.graphs.histgnn import Stacked
from wx_jax.models.graphs.learning import Forecast, Graphs, Window, folded
from wx_jax.nn import temporal
from wx_jax.nn.dropout import Keys, dropout
from wx_jax.nn.temporal import Linear


@dataclasses.dataclass(frozen=True)
class Config(Stacked):
    """The HiSTGNN paper's settings, which reach 64 steps back."""

    layers: int = 6
    kernels: tuple[int, ...] = (2,)
    dilation: int = 2
    dropout: float = 0.0

    def network(self, layout: Layout) -> nn.Module:
        return WaveNet(self, layout)


class WaveNet(nn.Module):
    config: Config
    layout: Layout

    @nn.compact
    def __call__(self, window: Window, given: Graphs, keys: Keys) -> tuple[Forecast, Graphs]:
        config, layout, reach = self.config, self.layout, self.config.receptive_field
        series = temporal.padded(learning.as_channels(window)[-reach:], reach)
        series, skips = Linear(config.channels, name="start")(series), []
        for layer in range(config.layers):
            hidden = config.inception(layer, f"temporal{layer}")(series)
            hidden = dropout(hidden, config.dropout, folded(keys, layer))
            skips.append(Linear(config.skip_channels, name=f"skip{layer}")(hidden[-1]))
            if layer + 1 < config.layers:
                residual = Linear(config.channels, name=f"residual{layer}")(hidden)
                series = residual + series[-len(hidden) :]
        outputs = config.output(sum(skips[1:], skips[0]), layout.horizon * len(layout.targets))
        return learning.by_lead(outputs, layout), {}


MODEL = learning.model(Config)
