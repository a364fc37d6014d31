"""HiSTGNN's settings."""

import dataclasses
from typing import Literal

from wx_jax.errors import InputError
from wx_jax.training.schedule import Schedule


@dataclasses.dataclass(frozen=True)
class TrainingConfig(Schedule):
    """The paper's training, which its rivals MTGNN, WaveNet and AGCRN share.

    Attributes:
        clip: The largest norm of the gradient.
        weight_decay: The L2 penalty, which is added to the clipped gradient.
        physical_loss: Whether the MAE is in the targets' own units, and not in their deviations.
    """

    epoch_steps: int = 100
    max_epochs: int = 100
    patience: int = 15
    plateau_factor: float = 1.0
    clip: float = 5.0
    weight_decay: float = 1e-4
    physical_loss: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.clip:
            raise InputError("clip must be above 0.")


@dataclasses.dataclass(frozen=True)
class StackConfig(TrainingConfig):
    """The sizes that HiSTGNN shares with MTGNN and WaveNet.

    Attributes:
        layers: How many layers there are.
        channels: The width of each.
        skip_channels: The width of the skip connections.
        end_channels: The width of the output's hidden layer.
        kernels: The sizes in each inception, which share out the channels.
        dilation: The factor by which the dilation grows from layer to layer.
        dropout: The share of the activations that training drops.
    """

    layers: int = 2
    channels: int = 32
    skip_channels: int = 64
    end_channels: int = 128
    kernels: tuple[int, ...] = (3, 6)
    dilation: int = 1
    dropout: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dropout >= 1:
            raise InputError(f"dropout={self.dropout} must be below 1.")
        sizes = self.kernels
        if min(sizes, default=0) < 1 or len(set(sizes)) < len(sizes) or self.channels % len(sizes):
            raise InputError(
                f"kernels must list different sizes, and channels={self.channels} must be a "
                "multiple of how many there are."
            )


@dataclasses.dataclass(frozen=True)
class Config(StackConfig):
    """The paper's settings for its US cities.

    Attributes:
        variable_embedding: The width of the embeddings that the variables' graphs are learned from.
        station_embedding: The same for the stations' graph.
        saturation: α of equation 2.
        depth: K of equation 11.
        retained: β of equation 10.
        local_graph: Without it, a station's variables have no graph convolution.
        global_graph: Without it, no station reads another.
        adjacency: `predefined` is the size of the correlations in the training data.
        interaction: Whether the two levels meet in every layer, at the ends, or not at all.
        fusion: How a station's variables are pooled for the stations' graph.
        diffusion: Whether what flows back from that graph to the variables passes a gate.
        neighbours: How many edges each station keeps. 0 keeps all.
        shared_weights: Whether all stations have the same local layers. Their graphs still differ.
    """

    variable_embedding: int = 5
    station_embedding: int = 10
    saturation: float = 2.0
    depth: int = 2
    retained: float = 0.05
    local_graph: bool = True
    global_graph: bool = True
    adjacency: Literal["unidirected", "directed", "undirected", "predefined"] = "unidirected"
    interaction: Literal["dynamic", "one_shot", "none"] = "dynamic"
    fusion: Literal["mean", "max"] = "mean"
    diffusion: Literal["gated", "plain"] = "gated"
    neighbours: int = dataclasses.field(default=0, metadata={"least": 0})
    shared_weights: bool = False
