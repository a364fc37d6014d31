"""DPI's settings."""

import dataclasses
from typing import Literal

from wx_jax.errors import InputError
from wx_jax.training.schedule import Schedule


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
