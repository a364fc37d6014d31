"""STDR's settings."""

import dataclasses

from wx_jax.errors import InputError
from wx_jax.training.schedule import Schedule


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """The paper's settings, but for `learn_self`.

    Attributes:
        depth: d, the frames that are remembered.
        angle: The degrees by which the wind may miss a neighbour and still blow toward it.
        radius: The longest edge, in km.
        delta: δ, the share that is added to the squared error of an overestimate.
        learn_self: Whether a station's weight on its own past is learned. The paper fixes it at 1.
        look_back: The steps before an issue time on which the parameters are refitted.
        refit_rate: The rate of those refits. 0 keeps the trained parameters.
    """

    learning_rate: float = 0.01
    max_epochs: int = 200
    patience: int = 15
    depth: int = 4
    angle: float = 15.0
    radius: float = 100.0
    delta: float = 0.8
    learn_self: bool = True
    look_back: int = 48
    refit_rate: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.angle > 180:
            raise InputError(f"angle={self.angle} must be 180 degrees or less.")
