"""Which series of other stations say most about each station's future.

Each station weighs a bounded number of candidates, so the cost is linear in the stations.
"""

import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.models.contract import Problem

_CANDIDATES = 64
_SIMILARITY_SAMPLES = 256


def nearest(problem: Problem, count: int) -> Int[np.ndarray, "station other"]:
    """Other stations: on the globe, or without coordinates by how their targets vary."""
    layout, panel, _ = problem.inputs
    rows = np.random.default_rng(0).permutation(problem.train.real)[:_SIMILARITY_SAMPLES]
    series = panel.obs[rows][..., layout.target_columns].swapaxes(0, 1)
    return layout.nearest(count, series.reshape(len(series), -1))


def candidates(
    layout: Layout, anomaly: Float[np.ndarray, "station sample target"]
) -> Int[np.ndarray, "station candidate"]:
    """All other stations, or of many the nearest."""
    count = len(layout.stations)
    if count <= _CANDIDATES + 1:
        return ((np.arange(count)[:, None] + np.arange(1, count)) % count).astype(np.int32)
    return layout.nearest(_CANDIDATES, anomaly.reshape(count, -1))


def most_informative(
    own_now: Float[np.ndarray, "sample variable"],
    own_future: Float[np.ndarray, "sample output"],
    others_now: Float[np.ndarray, "sample series"],
    count: int,
) -> Int[np.ndarray, " chosen"]:
    """The series whose partial correlation with the future, given the present, is largest."""

    def unexplained(values: np.ndarray) -> np.ndarray:
        gram = own_now.T @ own_now + 1e-3 * len(own_now) * np.eye(own_now.shape[1])
        rest = values - own_now @ np.linalg.solve(gram, own_now.T @ values)
        return rest / (np.linalg.norm(rest, axis=0) + 1e-6)

    strength = np.sum((unexplained(others_now).T @ unexplained(own_future)) ** 2, 1)
    return np.argsort(-strength, kind="stable")[:count]
