"""Which series of other stations say most about each station's future.

Each station weighs a bounded number of candidates, so the cost is linear in the stations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import spatial

from wx_jax.data.panel import Layout

_CANDIDATES = 64


def candidates(
    layout: Layout, anomaly: Float[np.ndarray, "station sample target"]
) -> Int[np.ndarray, "station candidate"]:
    """The nearest other stations: on the globe, or without coordinates by how they vary."""
    count = len(layout.stations)
    if count <= _CANDIDATES + 1:
        return ((np.arange(count)[:, None] + np.arange(1, count)) % count).astype(np.int32)
    if layout.latitude and layout.longitude:
        north, east = np.deg2rad([layout.latitude, layout.longitude])
        points = np.stack(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1
        )
    else:
        series = anomaly.reshape(count, -1)
        series = series / (np.linalg.norm(series, axis=1, keepdims=True) + 1e-9)
        points = series @ np.linalg.eigh(series.T @ series)[1][:, -12:]
    nearest = spatial.KDTree(points).query(points, _CANDIDATES + 1)[1]
    itself_last = np.argsort(nearest == np.arange(count)[:, None], axis=1, kind="stable")
    return np.take_along_axis(nearest, itself_last, 1)[:, :-1].astype(np.int32)


def most_informative(
    own_now: Float[Array, "sample variable"],
    own_future: Float[Array, "sample output"],
    others_now: Float[Array, "sample series"],
    count: int,
) -> Int[Array, " chosen"]:
    """The series whose partial correlation with the future, given the present, is largest."""

    def unexplained(values: Array) -> Array:
        gram = own_now.T @ own_now + 1e-3 * len(own_now) * jnp.eye(own_now.shape[1])
        rest = values - own_now @ jnp.linalg.solve(gram, own_now.T @ values)
        return rest / (jnp.linalg.norm(rest, axis=0) + 1e-6)

    strength = jnp.sum((unexplained(others_now).T @ unexplained(own_future)) ** 2, 1)
    return jax.lax.top_k(strength, min(count, len(strength)))[1]
