"""STDR, of Zhu et al., section III: the wind that arrives from upwind after its travel time."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wx_jax.networks.layers.shapes import Shapes


def triggering_kernel(
    speed: ArrayLike, travel: ArrayLike, weight: ArrayLike, decay: ArrayLike
) -> Float[Array, "batch edge"]:
    """STDR's g = α β exp(-β (t - τ - λ)) y, summed over the lags τ whose wind has arrived.

    Equation 1 adds these up over the edges into a station, and adds its background speed.

    Example:
        networks.triggering_kernel(jnp.ones((32, 4, 2)), jnp.ones((32, 4, 2)), [1, 0.3], [1, 1])

    Args:
        speed: y, `[batch, lag, edge]`: the wind speed at each edge's start, from one step back.
            Give 0 where the wind did not blow along the edge.
        travel: λ, of the same shape: the steps that this wind takes to the edge's end.
        weight: α, `[edge]`.
        decay: β, `[edge]`: that of the edge's start.

    Returns:
        `[batch, edge]`.
    """
    sizes = Shapes()
    speed = sizes.check("speed", speed, "batch lag edge")
    travel = sizes.check("travel", travel, "batch lag edge")
    weight = sizes.check("weight", weight, "edge")
    decay = sizes.check("decay", decay, "edge")
    return jax.vmap(triggered, (0, 0, None, None))(speed, travel, weight, decay)


def triggered(
    speed: Float[Array, "lag edge"],
    travel: Float[Array, "lag edge"],
    weight: Float[Array, " edge"],
    decay: Float[Array, " edge"],
) -> Float[Array, " edge"]:
    """`triggering_kernel` of one sample. A batch axis of one would double a CPU's time."""
    since_arrival = jnp.arange(1, len(speed) + 1)[:, None] - travel
    arrived = jnp.where(since_arrival >= 0, speed, 0)
    return weight * decay * (jnp.exp(-decay * jnp.maximum(since_arrival, 0)) * arrived).sum(0)
