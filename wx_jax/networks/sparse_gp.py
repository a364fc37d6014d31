"""MRSTK's sections IV-B and IV-C: the sparse variational Gaussian process, for any kernel.

It is whitened: the inducing values are L v with L Lᵀ = K_ZZ, and q is of v, whose prior is
standard. That needs no inverse of K_ZZ, which float32 could not hold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wx_jax.networks.layers.linear_algebra import dot, lower_root, solve_lower
from wx_jax.networks.layers.shapes import Shapes

Square = Float[Array, "inducing inducing"]
Projection = Float[Array, "point inducing"]

JITTER_EPSILONS = 1000  # Of K_ZZ's mean diagonal, in roundings of its number format.
_MAX_TRIES = 8


class Posterior(NamedTuple):
    """The sparse process's q, of the whitened inducing values, in its natural parameters.

    Example:
        prior = networks.Posterior(shift=jnp.zeros(8), precision=jnp.eye(8))

    Attributes:
        shift: S⁻¹ m, `[inducing]`.
        precision: S⁻¹, `[inducing, inducing]`.
    """

    shift: Float[Array, " inducing"]
    precision: Square


def project(inducing_covariance: ArrayLike, cross_covariance: ArrayLike) -> Projection:
    """Returns K_XZ L⁻ᵀ with L Lᵀ = K_ZZ, which is all that the process needs of those two.

    Example:
        networks.project(jnp.eye(8), jnp.ones((40, 8)) / 8)

    Args:
        inducing_covariance: K_ZZ, `[inducing, inducing]`. A little is added to its diagonal.
        cross_covariance: K_XZ, `[point, inducing]`.

    Returns:
        The projection, `[point, inducing]`.
    """
    sizes = Shapes()
    inducing = _checked(sizes, "inducing_covariance", inducing_covariance, "inducing inducing")
    cross = _checked(sizes, "cross_covariance", cross_covariance, "point inducing")
    root = cholesky(inducing, JITTER_EPSILONS * float(jnp.finfo(inducing.dtype).eps))
    return solve_lower(root, cross.T).T


def elbo(
    projection: ArrayLike,
    variance: ArrayLike,
    values: ArrayLike,
    noise: ArrayLike,
    posterior: Posterior,
    *,
    mask: ArrayLike | None = None,
    scale: ArrayLike = 1.0,
    shortcuts: bool = False,
) -> Float[Array, ""]:
    """MRSTK's equation 8: the evidence lower bound, with a Gaussian likelihood.

    Example:
        networks.elbo(projection, jnp.ones(40), values, 0.1, posterior)

    Args:
        projection: `[point, inducing]`, from `project`.
        variance: `[point]`: the diagonal of K_XX.
        values: `[point]`: what was observed.
        noise: The variance of the values' noise: one number, or `[point]`.
        posterior: q.
        mask: `[point]`: False where there is no value.
        scale: How many points each of a batch stands for.
        shortcuts: Saves a product and a factorisation. Only `jax.grad` is then right, and not for
            `posterior`.
    """
    sizes = Shapes()
    projection = _checked(sizes, "projection", projection, "point inducing")
    variance = _checked(sizes, "variance", variance, "point")
    values, noise, mask = _observations(sizes, values, noise, mask)
    shift, precision = _natural_parameters(sizes, posterior)
    if shortcuts:
        precision = jax.lax.stop_gradient(precision)
    root = cholesky(precision, 0.0, shortcuts)
    identity = jnp.eye(len(root), dtype=root.dtype)
    half = solve_lower(root, identity)
    covariance = dot(half.T, half)
    mean = dot(covariance, shift)
    log_determinant = 2 * jnp.log(jnp.diag(root)).sum()
    divergence = (jnp.trace(covariance) + mean @ mean - len(mean) + log_determinant) / 2

    left = right = projection
    if shortcuts:  # The form is symmetric, so its gradient is twice the product in its value.
        right = jax.lax.stop_gradient(projection)
        left = 2 * projection - right
    variance += (left * dot(right, covariance - identity)).sum(1)
    squared = (values - dot(projection, mean)) ** 2 + variance
    expected = -(jnp.log(2 * jnp.pi * noise) + squared / noise) / 2
    return scale * jnp.where(mask, expected, 0).sum() - divergence


def best_posterior(
    projection: ArrayLike,
    values: ArrayLike,
    noise: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    scale: ArrayLike = 1.0,
) -> Posterior:
    """Returns the q at which `elbo` is highest, given the same arguments.

    The natural gradient of the paper's appendix C points at it, so a step is a weighted mean.

    Example:
        networks.best_posterior(projection, values, 0.1)
    """
    sizes = Shapes()
    projection = _checked(sizes, "projection", projection, "point inducing")
    values, noise, mask = _observations(sizes, values, noise, mask)
    weighted = projection * jnp.where(mask, scale / noise, 0)[:, None]
    identity = jnp.eye(sizes["inducing"], dtype=projection.dtype)
    return Posterior(dot(values, weighted), identity + dot(weighted.T, projection))


def predictive(
    projection: ArrayLike, variance: ArrayLike, posterior: Posterior, *, shortcuts: bool = False
) -> tuple[Float[Array, " point"], Float[Array, " point"]]:
    """MRSTK's equation 9: the mean and the variance of the process at new points, without noise.

    Example:
        mean, variance = networks.predictive(projection, jnp.ones(40), posterior)

    Args:
        projection: `[point, inducing]`, from `project` at the new points.
        variance: `[point]`: the diagonal of their K_XX.
        posterior: q.
        shortcuts: Saves a factorisation. There is then no `jax.grad`.
    """
    sizes = Shapes()
    projection = _checked(sizes, "projection", projection, "point inducing")
    variance = _checked(sizes, "variance", variance, "point")
    shift, precision = _natural_parameters(sizes, posterior)
    root = cholesky(precision, 0.0, shortcuts)
    spread = solve_lower(root, projection.T)
    mean = dot(solve_lower(root, shift), spread)
    missed = variance - (projection**2).sum(1)
    return mean, jnp.maximum(missed, 0) + (spread**2).sum(0)


def cholesky(matrix: Square, jitter: float, shortcuts: bool = False) -> Square:
    """With a share of the mean diagonal added, and ten times more as long as that fails.

    A loop of unknown length has no gradient. So without `shortcuts` it only finds the share, and
    the matrix is then factorised once more.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    retry = max(jitter, float(jnp.finfo(matrix.dtype).eps))

    def factor(matrix: Square, share: Array) -> Square:
        padded = matrix + share * jnp.diag(matrix).mean() * identity
        return lower_root(padded if shortcuts else (padded + padded.T) / 2)

    def has_failed(state: tuple[Array, Array, Square]) -> Array:
        tries, _, root = state
        return jnp.isnan(root[-1, -1]) & (tries < _MAX_TRIES)

    def try_again(state: tuple[Array, Array, Square]) -> tuple[Array, Array, Square]:
        tries, _, _ = state
        share = retry * 10.0**tries
        return tries + 1, share, factor(fixed, share)

    fixed, share = jax.lax.stop_gradient(matrix), jnp.array(jitter, matrix.dtype)
    first = jnp.ones((), matrix.dtype), share, factor(fixed, share)
    _, share, root = jax.lax.while_loop(has_failed, try_again, first)
    return root if shortcuts else factor(matrix, share)


def _checked(sizes: Shapes, name: str, values: ArrayLike, axes: str) -> Array:
    """In float32 or more, which a factorisation needs."""
    array = sizes.check(name, values, axes)
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))


def _observations(
    sizes: Shapes, values: ArrayLike, noise: ArrayLike, mask: ArrayLike | None
) -> tuple[Array, Array, Array]:
    """A masked value may be NaN, so it is replaced."""
    values = _checked(sizes, "values", values, "point")
    noise = _checked(sizes, "noise", noise, "point" if jnp.ndim(noise) else "")
    if mask is None:
        return values, noise, jnp.ones(values.shape, bool)
    mask = sizes.check("mask", mask, "point")
    return jnp.where(mask, values, 0), noise, mask


def _natural_parameters(sizes: Shapes, posterior: Posterior) -> tuple[Array, Square]:
    shift, precision = posterior
    return (
        _checked(sizes, "posterior.shift", shift, "inducing"),
        _checked(sizes, "posterior.precision", precision, "inducing inducing"),
    )
