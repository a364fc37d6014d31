"""Learning curves: each seed's losses and rate, epoch by epoch, for whoever listens."""

import collections
import contextlib
import contextvars
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wx_jax.training import callbacks
from wx_jax.training.trainees import Trainees

MEASURES = ("training_loss", "validation_loss", "learning_rate")
VALIDATION, RATE = MEASURES.index("validation_loss"), MEASURES.index("learning_rate")
MAX_EPOCHS = 10_000  # Later ones are not kept.

# Epoch 0 is before any training. An epoch that a trainee has not reached is NaN throughout.
Points = Float[np.ndarray, "trainee epoch measure"]


class Curve(NamedTuple):
    """One seed's stage so far: means over its trainees, where a stopped one stays as it ended."""

    stage: str
    seed: int
    varied: dict[str, float]  # The settings that tell a sweep's trials apart.
    points: Float[np.ndarray, "epoch measure"]


class _Recording(NamedTuple):
    listener: Callable[[list[Curve]], None]
    model: str
    begun: collections.Counter[tuple[object, ...]]


_recording = contextvars.ContextVar[_Recording | None]("recording", default=None)


def recorded(
    listener: Callable[[list[Curve]], None], model: str = ""
) -> contextlib.AbstractContextManager[None]:
    """Within the block, `listener` gets the curves of `model` every few seconds."""
    return callbacks.holding(_recording, _Recording(listener, model, collections.Counter()))


class Stage:
    """Reports the curves of one call of `engine.train`."""

    def __init__(self, label: str, trainees: Trainees) -> None:
        self._label, self._trainees, self._recording = label, trainees, _recording.get()
        if self._recording:  # A model may use a label twice.
            same = label, trainees.seeds, *trainees.varied.values()
            self._recording.begun[same] += 1
            if self._recording.begun[same] > 1:
                self._label = f"{label} ({self._recording.begun[same]})"

    @property
    def title(self) -> str:
        """For messages."""
        return stage_title(self._recording.model if self._recording else "", self._label)

    def report(self, first_trainees: Points) -> None:
        """Reports the seeds whose trainees are all among these."""
        if self._recording is None:
            return
        trainees = self._trainees
        each = len(trainees) // len(trainees.seeds)
        seeds = trainees.seeds[: len(first_trainees) // each]
        grown = [
            Curve(
                self._label,
                seed,
                trainees.settings(place),
                _mean(first_trainees[place * each : (place + 1) * each]),
            )
            for place, seed in enumerate(seeds)
        ]
        self._recording.listener(grown)


def stage_title(model: str, stage: str) -> str:
    """Returns a stage's name with its model's, since a variant's stages are the original's."""
    return stage if stage.startswith(model) else f"{model}: {stage}"


def _mean(points: Points) -> Float[np.ndarray, "epoch measure"]:
    is_reached = ~np.isnan(points[..., RATE])
    length = np.flatnonzero(is_reached.any(0)).max(initial=-1) + 1
    last_reached = np.maximum.accumulate(is_reached[:, :length] * np.arange(length), 1)
    held = np.take_along_axis(points, last_reached[..., None], 1)
    counts = held != 0  # A trainee with no truth has a loss of 0, which is no score.
    counts[..., RATE] = True
    with np.errstate(invalid="ignore"):
        return held.sum(0) / counts.sum(0, dtype=np.float32)
