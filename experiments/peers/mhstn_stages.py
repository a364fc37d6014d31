"""MHSTN's stages as a peer's jobs: one for each target and station, in two rounds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from experiments.peers.set_ups import Run

Trainee = tuple[int, int]  # A target and a station.
Local = Float[np.ndarray, "sample lead"]
Field = Float[np.ndarray, "sample station hidden"]


class Windows(NamedTuple):
    """The first `train` samples are for training, and the rest for validation."""

    past: Float[np.ndarray, "station sample history variable"]
    future: Float[np.ndarray, "target station sample lead"]
    truth: Float[np.ndarray, "target station sample lead"]
    observed: Float[np.ndarray, "target station sample lead"]
    train: int
    epochs: int


def fit(windows: Windows, run: Run) -> float:
    """The mean validation loss."""
    targets, stations = windows.truth.shape[:2]
    trainees = list(np.ndindex(targets, stations))
    local, hidden = zip(*run("fit_temporal", trainees), strict=True)
    fields = [np.stack(hidden[t * stations : (t + 1) * stations], 1) for t in range(targets)]
    jobs = [
        (trainee, own, fields[trainee[0]]) for trainee, own in zip(trainees, local, strict=True)
    ]
    return float(np.mean(run("fit_the_rest", jobs)))
