"""Mixed precision for any step of training: its products take bfloat16, and sum in float32."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from wx_jax.training.trainees import Tree

_PRODUCTS = ("dot_general", "conv_general_dilated")
_BFLOAT16 = jnp.finfo(jnp.bfloat16)


def in_bfloat16(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Returns `function` with the inputs of its matrix products and convolutions in bfloat16.

    It rewrites the traced program, so it reaches backward passes and users' own layers. A product
    that names its own precision is left alone.
    """

    def mixed(*arguments: Tree) -> Tree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(_rewritten(traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mixed


def _rewritten(part: Any) -> Any:
    """A program, or an equation's parameter, which may hold the programs of loops and calls."""
    if isinstance(part, core.Jaxpr):  # First, since in JAX 0.12 it is a `ClosedJaxpr` too.
        return part.replace(eqns=list(map(_rewritten_equation, part.eqns)))
    if isinstance(part, core.ClosedJaxpr):
        return part.replace(jaxpr=_rewritten(part.jaxpr))
    if type(part) is tuple:
        return tuple(map(_rewritten, part))
    return part


def _rewritten_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    inputs = [variable.aval for variable in equation.invars]
    is_plain_product = equation.primitive.name in _PRODUCTS and not equation.params["precision"]
    if is_plain_product and all(getattr(one, "dtype", None) == jnp.float32 for one in inputs):
        product = jax.jit(functools.partial(_product, equation))
        (call,) = jax.make_jaxpr(product)(*inputs).eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    params = {name: _rewritten(value) for name, value in equation.params.items()}
    return equation.replace(params=params)


def _product(equation: core.JaxprEqn, *inputs: Array) -> Array:
    """A CPU has no such product for some shapes. Rounded float32 gives it the same numbers."""
    params = equation.params | {"preferred_element_type": jnp.dtype(jnp.float32)}

    def rounded(*inputs: Array) -> Array:
        coarse = (jax.lax.reduce_precision(x, _BFLOAT16.nexp, _BFLOAT16.nmant) for x in inputs)
        return equation.primitive.bind(*coarse, **params)

    def cast(*inputs: Array) -> Array:
        return equation.primitive.bind(*(x.astype(jnp.bfloat16) for x in inputs), **params)

    return jax.lax.platform_dependent(*inputs, cpu=rounded, default=cast)
