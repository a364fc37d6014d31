"""Sections IV-B and IV-C: the sparse variational Gaussian process, with a Gaussian likelihood.

It is whitened: the inducing values are L v with L Lᵀ = K_ZZ, and q is of v, whose prior is
standard. That needs no inverse of K_ZZ, which float32 could not hold. The parameters are the
`kernel`'s, the `inducing` points, and the logarithm of each resolution's `noise` variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from wx_jax.models.mrstk import kernel
from wx_jax.training.trainees import Tree

Square = Float[Array, "inducing inducing"]
Projection = Float[Array, "point inducing"]  # K_XZ L⁻ᵀ.

_MIN_NOISE = 1e-3
JITTER_EPSILONS = 1000  # Of K_ZZ's mean diagonal, in roundings of its number format.
_MAX_TRIES = 8


class Points(NamedTuple):
    coordinates: Float[Array, "point 5"]
    resolution: Int[Array, " point"]
    value: Float[Array, " point"]
    known: Bool[Array, " point"]


class Posterior(NamedTuple):
    """q in its natural parameters: S⁻¹ m and S⁻¹."""

    shift: Float[Array, " inducing"]
    precision: Square


def cholesky(matrix: Square, jitter: float) -> Square:
    """With a share of the mean diagonal added, and ten times more as long as that fails."""
    size, identity = jnp.diag(matrix).mean(), jnp.eye(len(matrix), dtype=matrix.dtype)
    retry = max(jitter, float(jnp.finfo(matrix.dtype).eps))

    def factor(share: Array | float) -> Square:
        return jnp.linalg.cholesky(matrix + share * size * identity, symmetrize_input=False)

    return jax.lax.while_loop(
        lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < _MAX_TRIES),
        lambda state: (state[0] + 1, factor(retry * 10.0 ** state[0])),
        (jnp.ones((), matrix.dtype), factor(jitter)),
    )[1]


def project(params: Tree, coordinates: Float[Array, "point 5"]) -> Projection:
    shape, inducing = params["kernel"], params["inducing"]
    return _whitened(
        kernel.gram(shape, inducing, inducing), kernel.gram(shape, coordinates, inducing)
    )


def noise(params: Tree, resolution: Int[Array, "*point"]) -> Float[Array, "*point"]:
    return (_MIN_NOISE + jnp.exp(params["noise"]))[resolution]


def optimum(params: Tree, projection: Projection, points: Points, scale: float = 1.0) -> Posterior:
    """The best q for these points, if each stands for `scale` like it."""
    weight = jnp.where(points.known, scale / noise(params, points.resolution), 0)
    weighted = projection * weight[:, None]
    identity = jnp.eye(projection.shape[1], dtype=projection.dtype)
    return Posterior(_dot(points.value, weighted), identity + _dot(weighted.T, projection))


def natural_step(posterior: Posterior, best: Posterior, rate: float) -> Posterior:
    """Appendix C. With a Gaussian likelihood, the natural gradient points at a batch's optimum."""
    return jax.tree.map(lambda now, aim: now + rate * (aim - now), posterior, best)


def elbo(
    params: Tree, posterior: Posterior, points: Points, scale: float = 1.0
) -> tuple[Float[Array, ""], Projection]:
    """Equation 8 from a batch, and the batch's projection. Its gradient is for `params` alone."""
    projection = project(params, points.coordinates)
    root = cholesky(jax.lax.stop_gradient(posterior.precision), 0.0)
    identity = jnp.eye(len(root), dtype=root.dtype)
    half = solve_triangular(root, identity, lower=True)
    covariance = _dot(half.T, half)
    mean = _dot(covariance, posterior.shift)
    divergence = (jnp.trace(covariance) + mean @ mean - len(mean)) / 2 + jnp.log(
        jnp.diag(root)
    ).sum()

    # The form is symmetric, so its gradient is twice the product that its value needs anyway.
    fixed = jax.lax.stop_gradient(projection)
    variance = ((2 * projection - fixed) * _dot(fixed, covariance - identity)).sum(1)
    variance += kernel.diagonal(params["kernel"], points.coordinates)
    squared = (points.value - _dot(projection, mean)) ** 2 + variance
    level = noise(params, points.resolution)
    expected = -(jnp.log(2 * jnp.pi * level) + squared / level) / 2
    return scale * jnp.where(points.known, expected, 0).sum() - divergence, projection


def predict(
    params: Tree, posterior: Posterior, coordinates: Float[Array, "point 5"], projection: Projection
) -> tuple[Float[Array, " point"], Float[Array, " point"]]:
    """Equation 9: the mean and variance of the process, without the noise."""
    root = cholesky(posterior.precision, 0.0)
    spread = solve_triangular(root, projection.T, lower=True)
    mean = _dot(solve_triangular(root, posterior.shift, lower=True), spread)
    missed = kernel.diagonal(params["kernel"], coordinates) - (projection**2).sum(1)
    return mean, jnp.maximum(missed, 0) + (spread**2).sum(0)


def _dot(first: Array, second: Array) -> Array:
    """In full precision, which an accelerator does not give by default."""
    return jnp.matmul(first, second, precision="highest")


@jax.custom_vjp
def _whitened(inducing: Square, cross: Projection) -> Projection:
    return _whiten(inducing, cross)[0]


def _whiten(inducing: Square, cross: Projection) -> tuple[Projection, tuple[Square, Projection]]:
    root = cholesky(inducing, JITTER_EPSILONS * float(jnp.finfo(inducing.dtype).eps))
    projection = solve_triangular(root, cross.T, lower=True).T
    return projection, (root, projection)


def _whiten_backward(
    saved: tuple[Square, Projection], d_projection: Projection
) -> tuple[Square, Projection]:
    """The solve's and the factorisation's rules in one, which cancels a product with L."""
    root, projection = saved

    def unwhitened(values: Array) -> Array:
        return solve_triangular(root, values, trans=1, lower=True)

    lower = jnp.tril(-_dot(d_projection.T, projection))
    symmetric = (lower + lower.T - jnp.diag(jnp.diag(lower))) / 2
    return unwhitened(unwhitened(symmetric).T), unwhitened(d_projection.T).T


_whitened.defvjp(_whiten, _whiten_backward)
