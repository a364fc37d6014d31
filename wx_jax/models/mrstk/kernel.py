"""Section IV-A: the separable kernel over space, time and both resolutions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.training.trainees import Tree

# A point is east, north, time, and the two resolutions as shares of the largest: κ / K and η / T.
_Rows = Float[Array, "row axis"]
_Columns = Float[Array, "column axis"]
_Matrix = Float[Array, "row column"]

_FIRST_VARIANCE = 0.1


def start(time_scale: float) -> dict[str, Array]:
    """`rates` are σs, σt, σ0 of κ and η, and σ1 of κ and η. All are kept as logarithms."""
    rates = jnp.array([1, time_scale**-2, 1, 1, 1, 1], float)
    return {"variance": jnp.log(jnp.array(_FIRST_VARIANCE, float)), "rates": jnp.log(rates)}


def gram(params: Tree, first: _Rows, second: _Columns) -> _Matrix:
    """The resolution kernels end in g(κ) g(κ′): the printed sum is not positive semi-definite."""
    rates = jnp.exp(params["rates"])
    value = _gaussian(rates[jnp.array([0, 0, 1])], first[:, :3], second[:, :3])
    ours, theirs = _coarse(params, first), _coarse(params, second)
    for at in (0, 1):
        near = _gaussian(rates[2 + at, None], first[:, 3 + at, None], second[:, 3 + at, None])
        value *= near + jnp.outer(ours[:, at], theirs[:, at])
    return jnp.exp(params["variance"]) * value


def diagonal(params: Tree, points: Float[Array, "point 5"]) -> Float[Array, " point"]:
    return jnp.exp(params["variance"]) * (1 + _coarse(params, points) ** 2).prod(1)


def _coarse(params: Tree, points: Float[Array, "point 5"]) -> Float[Array, "point 2"]:
    """g(κ) and g(η)."""
    return jnp.exp(-jnp.exp(params["rates"][4:]) * (points[:, 3:] - 1) ** 2)


@jax.custom_vjp
def _gaussian(rates: Float[Array, " axis"], first: _Rows, second: _Columns) -> _Matrix:
    return _forward(rates, first, second)[0]


def _forward(rates: Array, first: _Rows, second: _Columns) -> tuple[_Matrix, tuple[Array, ...]]:
    apart = (
        rate * (a[:, None] - b) ** 2 for rate, a, b in zip(rates, first.T, second.T, strict=True)
    )
    value = jnp.exp(-sum(apart))
    return value, (rates, first, second, value)


def _backward(saved: tuple[Array, ...], d_value: _Matrix) -> tuple[Array, _Rows, _Columns]:
    """Two thin products, where automatic differentiation makes several passes for each axis."""
    rates, first, second, value = saved
    weights = d_value * value

    def with_ones(points: Array) -> Array:
        return jnp.pad(points, ((0, 0), (0, 1)), constant_values=1)

    by_row = jnp.matmul(weights, with_ones(second), precision="highest")
    by_column = jnp.matmul(with_ones(first).T, weights, precision="highest").T
    # Each point's weighted distance from the others.
    ours, theirs = (
        x * sums[:, -1:] - sums[:, :-1] for x, sums in ((first, by_row), (second, by_column))
    )
    d_rates = -(first * ours).sum(0) - (second * theirs).sum(0)
    return d_rates, -2 * rates * ours, -2 * rates * theirs


_gaussian.defvjp(_forward, _backward)
