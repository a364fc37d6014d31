"""The warning for a training that ended no better than it began."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from wx_jax.errors import listing, warn
from wx_jax.training.loop import Learner
from wx_jax.training.trainees import Trainees, Tree

_PROBED_STEPS = 3  # A rate that warms up is zero at first.
_BACKWARDS = (
    "Its optimiser steps up the loss. Give `extend.variant` a whole one, such as "
    "optax.adamw(3e-3). But let `Learner.optimizer` return a direction, such as "
    "optax.scale_by_adam(), since the engine applies the sign and the rate."
)
_OTHERWISE = "Its learning_rate may be too high or too low, or the data too little. See curves.csv."


def check(
    learner: Learner,
    trainees: Trainees,
    label: str,
    first: Float[np.ndarray, " trainee"],
    best: Float[np.ndarray, " trainee"],
    params: Tree,
) -> None:
    """Warns of the seeds none of whose trainees lowered its validation loss.

    Args:
        learner: Its optimiser is looked at for the cause.
        trainees: Who trained.
        label: The stage's name.
        first: Each trainee's validation loss before training. It is 0 if there is no truth.
        best: Its lowest one after an epoch, which is infinite if it diverged at once.
        params: One trainee's weights.
    """
    first, best = (losses.reshape(len(trainees.seeds), -1) for losses in (first, best))
    has_truth = np.isfinite(first) & (first != 0)
    failed = has_truth.any(1) & ~(best < first).any(1)
    if not failed.any():
        return
    climbs = _climbs(learner, params)
    if not climbs:  # A seed that diverged gets a warning of its own.
        failed &= np.isfinite(best).all(1)
    places = np.flatnonzero(failed).tolist()
    if not places:
        return
    seeds = listing(_described(trainees, place) for place in places)
    counted = has_truth & failed[:, None]
    losses = f"{first[counted].mean():.3g} before, and at best {best[counted].mean():.3g} after"
    warn(
        f"{label} ended no better than it began, with seed {seeds}: its validation loss was "
        f"{losses}. {_BACKWARDS if climbs else _OTHERWISE}"
    )


def _described(trainees: Trainees, place: int) -> str:
    settings = (f"{field}={value:g}" for field, value in trainees.settings(place).items())
    return " at ".join([str(trainees.seeds[place]), *settings])


def _climbs(learner: Learner, params: Tree) -> bool:
    """Whether its optimiser turns a gradient round, as the engine then does once more."""
    import optax

    optimizer = optax.with_extra_args_support(learner.optimizer())

    def total_step() -> jax.Array:
        gradient = jax.tree.map(jnp.ones_like, params)
        zeros = jax.tree.map(jnp.zeros_like, params)
        moments = optimizer.init(zeros)
        for _ in range(_PROBED_STEPS):
            direction, moments = optimizer.update(gradient, moments, zeros, value=1.0)
        return optax.tree.sum(direction)

    try:
        return bool(jax.jit(total_step)() < 0)
    except (TypeError, ValueError, KeyError):  # A learner with its own `step` may use it otherwise.
        return False
