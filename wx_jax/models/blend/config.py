"""blend's settings."""

import dataclasses

from wx_jax.errors import InputError
from wx_jax.training.schedule import Schedule


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """One configuration for all data. The training fields apply to the networks.

    Those without observations get twice the rate and the batch, and less noise and fewer steps.

    Attributes:
        neighbours: How many series of other stations each station's ridge reads.
        region_size: The width of the summary that the networks learn of the other stations.
        context_size: The width of the layers that read the history.
        hidden: The widths of the layers that make each lead's forecast.
        leads_per_sample: How many leads of a sample are trained on in one step.
        noise: The standard deviation of the training noise on each lead's inputs.
        history_noise: The standard deviation of that on the history.
        weight_decay: Decoupled, as in AdamW. It and both noises rise with less data.
        averaging: The steps over which the weights are averaged.
        hiding: The share of the training samples whose observations are stale or absent.
    """

    learning_rate: float = 3e-3
    batch_size: int = 128
    epoch_steps: int = 100
    max_epochs: int = 40
    patience: int = 4
    plateau_patience: int = 2
    neighbours: int = 56
    region_size: int = 16
    context_size: int = 96
    hidden: tuple[int, ...] = (96, 48)
    leads_per_sample: int = 6
    noise: float = 0.3
    history_noise: float = 0.3
    weight_decay: float = 0.5
    averaging: int = 100
    hiding: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.hidden, default=0) < 1:
            raise InputError("hidden must list one or more widths, such as [96,48].")
