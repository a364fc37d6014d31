"""When one trainee lowers its learning rate, keeps its weights and stops."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from wx_jax.errors import InputError

_PLATEAU_MARGIN = 1e-4  # Absolute, as in Keras. A relative one misjudges negative losses.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """The training settings. A model's config inherits them, and may change the defaults.

    Example:
        @dataclasses.dataclass(frozen=True)
        class Config(Schedule):
            width: int = 32

    Attributes:
        learning_rate: The rate at the start.
        batch_size: Samples per step.
        epoch_steps: The most steps between validations. An epoch is one pass over the shuffled
            samples, cut off here, so that long data does not mean long waits for a plateau.
        max_epochs: The epoch at which a trainee stops in any case.
        patience: Epochs without a new best validation loss before it stops.
        plateau_patience: Epochs without progress before its rate is lowered.
        plateau_factor: What the rate is then multiplied by.
        min_learning_rate: The rate is never lowered past this.
        bfloat16: Whether a training step's matrix products and convolutions take bfloat16.
            Weights, sums, validation and forecasts stay in float32.
    """

    learning_rate: float = 1e-3
    batch_size: int = 32
    epoch_steps: int = 50
    max_epochs: int = 1000
    patience: int = 30
    plateau_patience: int = 3
    plateau_factor: float = 0.5
    min_learning_rate: float = 1e-4
    bfloat16: bool = False

    def __post_init__(self) -> None:
        """Counts are at least 1 and rates are not negative, in subclasses too."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            # With `from __future__ import annotations`, a type is its name.
            least = field.metadata.get("least", 1 if field.type in (int, "int") else 0)
            if field.type in (int, float, "int", "float") and not value >= least:
                raise InputError(f"{field.name}={value} must be {least} or more.")

    def _first_rate(self) -> float | Float[Array, ""]:
        """A stage may multiply the setting here. A sweep knows its trials by the setting."""
        return self.learning_rate


class EarlyStoppingState(NamedTuple):
    """One trainee's epoch, learning rate and best validation loss so far."""

    epoch: Int[Array, ""]
    learning_rate: Float[Array, ""]
    best_loss: Float[Array, ""]
    best_epoch: Int[Array, ""]
    plateau_loss: Float[Array, ""]
    plateau_wait: Int[Array, ""]
    diverged: Bool[Array, ""]
    stopped: Bool[Array, ""]


def initial_state(schedule: Schedule) -> EarlyStoppingState:
    """Returns the state before the first epoch."""
    return EarlyStoppingState(
        epoch=jnp.int32(0),
        learning_rate=jnp.float32(schedule._first_rate()),
        best_loss=jnp.float32(jnp.inf),
        best_epoch=jnp.int32(0),
        plateau_loss=jnp.float32(jnp.inf),
        plateau_wait=jnp.int32(0),
        diverged=jnp.bool_(False),
        stopped=jnp.bool_(False),
    )


def update(
    schedule: Schedule, state: EarlyStoppingState, loss: Float[Array, ""]
) -> EarlyStoppingState:
    """Returns the state after one more epoch, which ended with the validation loss `loss`."""
    epoch = state.epoch + 1
    is_best = loss < state.best_loss
    best_epoch = jnp.where(is_best, epoch, state.best_epoch)

    progress = loss < state.plateau_loss - _PLATEAU_MARGIN
    wait = jnp.where(progress, 0, state.plateau_wait + 1)
    rate = state.learning_rate
    lower_rate = (wait >= schedule.plateau_patience) & (rate > schedule.min_learning_rate)
    lowered = jnp.maximum(rate * schedule.plateau_factor, schedule.min_learning_rate)

    diverged = ~jnp.isfinite(loss)
    out_of_patience = epoch - best_epoch >= schedule.patience
    return EarlyStoppingState(
        epoch=epoch,
        learning_rate=jnp.where(lower_rate, lowered, rate),
        best_loss=jnp.where(is_best, loss, state.best_loss),
        best_epoch=best_epoch,
        plateau_loss=jnp.where(progress, loss, state.plateau_loss),
        plateau_wait=jnp.where(lower_rate, 0, wait),
        diverged=diverged,
        stopped=diverged | out_of_patience | (epoch >= schedule.max_epochs),
    )
