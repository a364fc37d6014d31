"""DL-STF's settings."""

import dataclasses

from wx_jax.errors import InputError
from wx_jax.training.schedule import Schedule


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """The authors' stacks.

    Attributes:
        stacks: The widths of each lead's LSTM layers. A longer horizon goes through them again.
        alone: Whether each station has its own networks, which read that station only.
    """

    learning_rate: float = 3e-3
    batch_size: int = 16
    epoch_steps: int = 200
    max_epochs: int = 40
    patience: int = 4
    plateau_patience: int = 2
    stacks: tuple[tuple[int, ...], ...] = ((114,), (10,), (57,), (57, 114), (30,), (114, 114))
    alone: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if min((min(stack, default=0) for stack in self.stacks), default=0) < 1:
            raise InputError("stacks must list each lead's widths, such as [[114],[57,114]].")
