"""Section IV-A: the separable kernel over space, time and both resolutions."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.training.members import Tree

# East, north, time, and the two resolutions as shares of the largest: κ / K and η / T.
Coordinates = Float[Array, "*#points 5"]


def start(time_scale: float) -> dict[str, Array]:
    """`rates` are σs, σt, σ0 of κ and η, and σ1 of κ and η. All are kept as logarithms."""
    rates = jnp.array([1, time_scale**-2, 1, 1, 1, 1], float)
    return {"variance": jnp.log(jnp.array(0.1, float)), "rates": jnp.log(rates)}


def between(params: Tree, first: Coordinates, second: Coordinates) -> Float[Array, "*points"]:
    """The resolution kernels end in g(κ) g(κ′): the printed sum is not positive semi-definite."""
    space, time, *rates = jnp.exp(params["rates"])
    apart = [(first[..., axis] - second[..., axis]) ** 2 for axis in range(5)]
    value = jnp.exp(params["variance"] - space * (apart[0] + apart[1]) - time * apart[2])
    for axis, near, large in zip((3, 4), rates[:2], rates[2:], strict=True):
        ours, theirs = (jnp.exp(-large * (x[..., axis] - 1) ** 2) for x in (first, second))
        value *= jnp.exp(-near * apart[axis]) + ours * theirs
    return value


def gram(
    params: Tree, first: Float[Array, "row 5"], second: Float[Array, "column 5"]
) -> Float[Array, "row column"]:
    return between(params, first[:, None], second[None])
