"""Factorisations and solves that are safe under `vmap`.

On a CPU, a batch of them holds one of XLA's threads while it waits for the others. So a program
with as many such batches at once as there are cores never ends. Here a CPU takes a batch's
matrices one after the other.
"""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

Square = Float[Array, "size size"]


def dot(first: Array, second: Array) -> Array:
    """In full precision, which an accelerator does not give by default."""
    return jnp.matmul(first, second, precision="highest")


def orthogonal(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "row column"]:
    """Flax's orthogonal first weights, which come from a QR factorisation."""
    draw = nn.initializers.orthogonal()
    return jax.custom_batching.sequential_vmap(lambda key: draw(key, shape))(key)


@jax.custom_jvp
def lower_root(matrix: Square) -> Square:
    """The Cholesky factor L of a symmetric matrix, or NaN if that is not positive definite."""
    return _in_turn(functools.partial(jnp.linalg.cholesky, symmetrize_input=False), matrix)


@lower_root.defjvp
def _lower_root_tangent(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    """dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and half of the diagonal."""
    root = lower_root(*primals)
    whitened = solve_lower(root, solve_lower(root, *tangents).T)
    return root, dot(root, jnp.tril(whitened) - jnp.diag(jnp.diag(whitened)) / 2)


def solve_lower(root: Square, values: Float[Array, "size *column"]) -> Float[Array, "size *column"]:
    """Returns L⁻¹ `values`, for a lower triangular L."""
    return jax.lax.custom_linear_solve(
        functools.partial(dot, root),
        values.astype(jnp.promote_types(root.dtype, values.dtype)),
        solve=lambda _, given: _in_turn(_solve, root, given),
        transpose_solve=lambda _, given: _in_turn(functools.partial(_solve, trans=1), root, given),
    )


_solve = functools.partial(solve_triangular, lower=True)


def _in_turn(function: Callable[..., Array], *matrices: Array) -> Array:
    in_turn = jax.custom_batching.sequential_vmap(lambda *given: function(*given))
    return jax.lax.platform_dependent(*matrices, cpu=in_turn, default=function)
