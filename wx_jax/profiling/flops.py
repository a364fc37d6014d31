"""Floating-point operations, counted from traced programs.

XLA's own estimate counts a loop's body once, and nearly all of the work is in loops.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import Float

from wx_jax.arithmetic import ceil_div
from wx_jax.training import loop
from wx_jax.training.engine import FinishedStage
from wx_jax.training.trainees import Tree

Count = Float[np.ndarray, "2"]  # In matrix products and solves, and in other arithmetic.

_ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "max", "min", "abs", "square", "integer_pow", "pow", "sqrt", "rsqrt", "exp", "log", "log1p", "tanh", "logistic", "sin", "cos", "reduce_sum", "reduce_max", "cumsum"}  # fmt: skip # noqa: E501


def of_function(function: Callable[..., Tree], *arguments: Tree) -> Count:
    """A loop whose length depends on data counts as one turn."""
    traced = jax.make_jaxpr(function)(*arguments).jaxpr
    return _of_jaxpr(partial_eval.dce_jaxpr(traced, [True] * len(traced.outvars))[0])


def of_stage(stage: FinishedStage) -> Count:
    """Of all its trainees' steps and validations."""
    learner, size, shared = stage.learner, stage.schedule.batch_size, stage.shared
    trainee = {name: jnp.asarray(by[0]) for name, by in stage.trainees.stack().items()}
    state = jax.eval_shape(
        lambda shared: loop.start(learner, stage.schedule, trainee, shared), shared
    )
    batch = loop.Batch(trainee, shared.data, jnp.zeros(size, int), jnp.ones(size, bool), None)
    training = batch._replace(key=jax.random.key(0))
    take = functools.partial(loop.scored_step, learner)
    step = of_function(take, state.params, state.opt_state, jnp.float32(0), training)
    validation = of_function(learner.loss, state.params, batch)
    steps, checks = (
        ceil_div(int(samples.size), size) for samples in (shared.train, shared.validation)
    )
    epoch = min(steps, stage.schedule.epoch_steps) * step + checks * validation
    before_training = checks * validation * len(stage.trainees)
    return before_training + epoch * stage.trained.epochs.sum()


def _of_jaxpr(jaxpr: Any) -> Count:
    return sum(map(_of_equation, jaxpr.eqns), np.zeros(2))


def _of_equation(equation: Any) -> Count:
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":  # Its other programs are for its derivatives.
        return _of_jaxpr(params["jaxprs"].solve.jaxpr)
    inner = [_of_jaxpr(jaxpr) for jaxpr in core.jaxprs_in_params(params)]
    if inner:
        if name == "cond":
            return np.max(inner, 0)
        times = params["mesh"].size if name == "shard_map" else params.get("length", 1)
        return times * np.sum(inner, 0)
    if not equation.invars or not equation.outvars:
        return np.zeros(2)
    first, result = equation.invars[0].aval, equation.outvars[0].aval
    if name == "dot_general":
        (summed, _), _ = params["dimension_numbers"]
        return np.array([2.0 * result.size * math.prod(first.shape[axis] for axis in summed), 0])
    if name == "conv_general_dilated":
        kernel, outputs = equation.invars[1].aval, params["dimension_numbers"].rhs_spec[0]
        return np.array([2.0 * result.size * kernel.size / kernel.shape[outputs], 0])
    if name in ("cholesky", "triangular_solve"):
        return np.array([result.size * first.shape[-1] / (3 if name == "cholesky" else 1), 0])
    if name in _ARITHMETIC and jnp.issubdtype(result.dtype, jnp.floating):
        return np.array([0.0, max(first.size, result.size)])
    return np.zeros(2)
