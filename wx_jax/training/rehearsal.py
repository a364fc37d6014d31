"""Compiles a fit's later programs in the background, while its first ones compile and train.

It saves 17% of the time of a short first `train` of DL-STF, for 25% more memory
(`experiments.tricks`).
"""

import concurrent.futures
import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from wx_jax.runtime import environment
from wx_jax.training import callbacks
from wx_jax.training.trainees import Tree

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_compilers = contextvars.ContextVar[concurrent.futures.Executor | None]("compilers", default=None)
_rehearsed = contextvars.ContextVar("rehearsed", default=False)


def rehearsed(work: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Makes `work` run twice, the first time as a rehearsal whose result is thrown away.

    In a rehearsal, `engine.train` and `engine.apply` only start to compile, and return zeros. So
    `work` should do little else, and no shape in it may depend on the values that they return.
    """

    @functools.wraps(work)
    def twice(*arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        if _rehearsed.get() or not callbacks.current().compiles_ahead:
            return work(*arguments, **named)
        compilers = concurrent.futures.ThreadPoolExecutor(environment.cores())
        try:
            with callbacks.holding(_rehearsed, True):
                with callbacks.holding(_compilers, compilers):
                    work(*arguments, **named)
                return work(*arguments, **named)
        finally:
            compilers.shutdown(wait=False, cancel_futures=True)

    return twice


def is_on() -> bool:
    """Returns whether this is a rehearsal."""
    return _compilers.get() is not None


def compile_ahead(jitted: Any, *arguments: Tree) -> Tree:
    """Starts to compile a call, whose arguments may be shapes, and returns its results' shapes.

    JAX keeps the program, and the real call waits for it. That call also reports any error.
    """
    compilers = _compilers.get()
    assert compilers is not None
    lowered = jitted.lower(*arguments)
    compilers.submit(lowered.compile)
    return lowered.out_info


def shapes(tree: Tree, sharding: jax.sharding.Sharding) -> Tree:
    """Returns the shapes that `tree` would have on the devices."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        abstract = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            abstract.shape, abstract.dtype, sharding=sharding, weak_type=abstract.weak_type
        )

    return jax.tree.map(shape, tree)


def zeros(results: Tree, count: int) -> Tree:
    """Returns stand-ins for a stack of `count` trainees' results. They take no memory."""
    return jax.tree.map(
        lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), (count, *leaf.shape[1:])), results
    )
