"""What HiSTGNN's rivals share: its call, with the stations as their only nodes."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.data.base.layout import Layout
from wx_jax.models.histgnn.config import StackConfig
from wx_jax.networks import histgnn
from wx_jax.networks.layers import temporal
from wx_jax.networks.layers.dropout import Keys
from wx_jax.networks.layers.temporal import Series

Outputs = Float[Array, "batch station lead_and_target"]


class GraphRival(nn.Module):
    config: Any
    layout: Layout

    def outputs(self, series: Series, keys: Keys) -> Outputs:
        """The network itself. If it has a graph, it sows `graphs` as HiSTGNN does."""
        raise NotImplementedError

    @nn.compact
    def __call__(
        self,
        history: Array,
        *,
        history_mask: Array,
        time_of_day: Array,
        train: bool = False,
        sample_keys: Keys = None,
    ) -> histgnn.Forecast:
        series = as_channels(histgnn.window(history, history_mask, time_of_day))
        outputs = self.outputs(series, sample_keys if train else None)
        return outputs.reshape(*outputs.shape[:2], self.layout.horizon, -1).swapaxes(1, 2)

    @property
    def output_size(self) -> int:
        return self.layout.horizon * len(self.layout.targets)


def as_channels(window: histgnn.Window) -> Float[Array, "time batch station channel"]:
    """All of a station's values and marks, and the clock once."""
    return jnp.concatenate([window[..., 0], window[..., 1], window[..., 0, 2:]], -1)


def gated_inception(config: StackConfig, layer: int) -> temporal.GatedInception:
    """The temporal convolution of one layer."""
    dilation, name = config.dilation**layer, f"temporal{layer}"
    return temporal.GatedInception(
        config.channels, config.kernels, dilation, time_major=True, name=name
    )


def receptive_field(config: StackConfig) -> int:
    return temporal.receptive_field(config.kernels, config.dilation, config.layers)
