"""MRSTK, of Zhu et al., section IV-A: the separable kernel over space, time and resolutions."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wx_jax.networks.layers.shapes import Shapes

_Rows = Float[Array, "row axis"]
_Columns = Float[Array, "column axis"]
_Matrix = Float[Array, "row column"]

_COORDINATES, _RATES = 5, 6


def mrstk_covariance(
    first: ArrayLike,
    second: ArrayLike,
    variance: ArrayLike,
    rates: ArrayLike,
    *,
    shortcuts: bool = False,
) -> _Matrix:
    """MRSTK's covariance between two sets of points.

    A resolution's kernel ends in g(κ) g(κ′), since the printed sum is not positive semi-definite.

    Example:
        networks.mrstk_covariance(points, points, 1.0, jnp.ones(6))

    Args:
        first: `[row, 5]`. A point is east, north, time, and the two resolutions as shares of the
            largest: κ / K and η / T.
        second: `[column, 5]`.
        variance: The factor of the whole.
        rates: Six of them: σ of space, σ of time, σ0 of κ and of η, and σ1 of κ and of η.
        shortcuts: Turns on a hand-written backward pass. It is quicker, but allows `jax.grad` only.

    Returns:
        `[row, column]`.
    """
    sizes = Shapes(coordinate=_COORDINATES, rate=_RATES)
    first = _floats(sizes.check("first", first, "row coordinate"))
    second = _floats(sizes.check("second", second, "column coordinate"))
    rates = _floats(sizes.check("rates", rates, "rate"))
    gaussian = _gaussian_with_own_backward if shortcuts else _gaussian
    value = gaussian(rates[jnp.array([0, 0, 1])], first[:, :3], second[:, :3])
    ours, theirs = _coarse(rates, first), _coarse(rates, second)
    for at in (0, 1):
        near = gaussian(rates[2 + at, None], first[:, 3 + at, None], second[:, 3 + at, None])
        value *= near + jnp.outer(ours[:, at], theirs[:, at])
    return sizes.check("variance", variance, "") * value


def mrstk_variance(
    points: ArrayLike, variance: ArrayLike, rates: ArrayLike
) -> Float[Array, " point"]:
    """The diagonal of `mrstk_covariance(points, points, variance, rates)`, without the matrix.

    Example:
        networks.mrstk_variance(points, 1.0, jnp.ones(6))
    """
    sizes = Shapes(coordinate=_COORDINATES, rate=_RATES)
    points = _floats(sizes.check("points", points, "point coordinate"))
    rates = _floats(sizes.check("rates", rates, "rate"))
    return sizes.check("variance", variance, "") * (1 + _coarse(rates, points) ** 2).prod(1)


def _floats(values: Array) -> Array:
    """A covariance that is rounded to bfloat16 is far from positive semi-definite."""
    return values.astype(jnp.promote_types(values.dtype, jnp.float32))


def _coarse(rates: Array, points: Float[Array, "point 5"]) -> Float[Array, "point 2"]:
    """g(κ) and g(η)."""
    return jnp.exp(-rates[4:] * (points[:, 3:] - 1) ** 2)


def _gaussian(rates: Float[Array, " axis"], first: _Rows, second: _Columns) -> _Matrix:
    return _forward(rates, first, second)[0]


def _forward(rates: Array, first: _Rows, second: _Columns) -> tuple[_Matrix, tuple[Array, ...]]:
    apart = (
        rate * (a[:, None] - b) ** 2 for rate, a, b in zip(rates, first.T, second.T, strict=True)
    )
    value = jnp.exp(-sum(apart))
    return value, (rates, first, second, value)


def _backward(saved: tuple[Array, ...], d_value: _Matrix) -> tuple[Array, _Rows, _Columns]:
    """Two thin products, where automatic differentiation makes several passes for each axis.

    It saves 14% of the memory of a `train` of MRSTK (`experiments.tricks`).
    """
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


_gaussian_with_own_backward = jax.custom_vjp(_gaussian)
_gaussian_with_own_backward.defvjp(_forward, _backward)
