"""Which series of other stations say most about each station's future.

Each station weighs a bounded number of candidates, so the cost is linear in the stations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wx_jax.data.panel import Layout

_CANDIDATES = 64


def candidates(
    layout: Layout, anomaly: Float[np.ndarray, "station sample target"]
) -> Int[np.ndarray, "station candidate"]:
    """All other stations, or of many the nearest."""
    count = len(layout.stations)
    if count <= _CANDIDATES + 1:
        return ((np.arange(count)[:, None] + np.arange(1, count)) % count).astype(np.int32)
    return layout.nearest(_CANDIDATES, anomaly.reshape(count, -1))


def most_informative(
    own_now: Float[Array, "sample variable"],
    own_future: Float[Array, "sample output"],
    others_now: Float[Array, "sample series"],
    count: int,
) -> Int[Array, " chosen"]:
    """The series whose partial correlation with the future, given the present, is largest."""

    @jax.default_matmul_precision("highest")
    def unexplained(values: Array) -> Array:
        gram = own_now.T @ own_now + 1e-3 * len(own_now) * jnp.eye(own_now.shape[1])
        rest = values - own_now @ jnp.linalg.solve(gram, own_now.T @ values)
        return rest / (jnp.linalg.norm(rest, axis=0) + 1e-6)

    strength = jnp.sum(
        (jnp.matmul(unexplained(others_now).T, unexplained(own_future), precision="highest")) ** 2,
        1,
    )
    return jax.lax.top_k(strength, min(count, len(strength)))[1]
