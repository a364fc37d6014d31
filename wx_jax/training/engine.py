"""Trains a stack of members in one compiled program, and looks in to show progress."""

import logging
import time
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jaxtyping import Array, Bool, Float, Int

from wx_jax.training import loop
from wx_jax.training.members import Members, Tree
from wx_jax.training.placement import Placement
from wx_jax.training.schedule import Schedule

_log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LOOKS = 2.0


class Trained(NamedTuple):
    """Each member's best weights and how it fared. The members' axes lead every array."""

    params: Tree
    loss: Float[np.ndarray, "seed *axes"]
    epochs: Int[np.ndarray, "seed *axes"]
    diverged: Bool[np.ndarray, "seed *axes"]

    @property
    def diverged_seeds(self) -> Bool[np.ndarray, " seed"]:
        return np.array([seed.any() for seed in self.diverged])


def train(
    learner: loop.Learner,
    schedule: Schedule,
    members: Members,
    shared: loop.Shared,
    label: str,
    placement: Placement | None = None,
) -> Trained:
    """Trains every member until it stops. A member's result depends on its own key alone."""
    placement = placement or Placement.default()
    if (learner.samples_at_once or schedule.batch_size) < schedule.batch_size:
        placement = placement.sharing_batches(len(members))  # Only a heavy step repays the sum.
    began, shared, stack = time.perf_counter(), placement.share(shared), members.stack()
    start = placement.program(loop.start, learner, schedule)
    advance = placement.program(loop.advance, learner, schedule)

    # Turns are of one size, so they share one program.
    sample = placement.split(jax.tree.map(lambda leaf: leaf[:1], stack))
    leaves = jax.tree.leaves(jax.eval_shape(start, sample, shared))
    member_bytes = sum(leaf.size * leaf.dtype.itemsize // leaf.shape[0] for leaf in leaves)
    turns = -(-len(members) // max(placement.stack_bytes // member_bytes, len(placement.devices)))
    size = -(-len(members) // turns)

    results = []
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    hidden = None if _log.isEnabledFor(logging.INFO) else True  # None: shown on a terminal.
    with tqdm.tqdm(
        total=len(members), desc=label, bar_format=layout, leave=False, disable=hidden
    ) as bar:
        for first in range(0, len(members), size):
            places = np.arange(first, first + size).clip(max=len(members) - 1)
            real = min(size, len(members) - first)
            state = start(placement.split({k: v[places] for k, v in stack.items()}), shared)
            padding = placement.split(np.arange(len(state.standing.stopped)) >= real)
            state = state._replace(standing=state.standing._replace(stopped=padding))
            for until in _looks():
                state = advance(state, (shared, np.int32(until)))
                standing = jax.device_get(state.standing)
                end = np.minimum(standing.best_epoch + schedule.patience, schedule.max_epochs)
                done = np.where(standing.stopped, 1, standing.epoch / end)[:real].sum()
                bar.update(max(min(first + done, len(members)) - bar.n, 0))
                if standing.stopped.all():
                    break
            result = Trained(
                state.best_params, standing.best_loss, standing.epoch, standing.diverged
            )
            results.append(jax.tree.map(lambda leaf, real=real: np.asarray(leaf)[:real], result))

    trained = members.unflatten(jax.tree.map(lambda *parts: np.concatenate(parts), *results))
    _log.info(
        "%s: %d members, %.0f epochs on average, %.1f s",
        *(label, len(members), trained.epochs.mean(), time.perf_counter() - began),
    )
    return trained


def apply(
    function: Callable[..., Tree], static: Hashable, members: Members, params: Tree, shared: Tree
) -> Tree:
    """`function(static, (member, its params), shared)` of each member, under the members' axes."""
    stack = members.stack(), members.flatten(params)
    return members.unflatten(Placement.default().map(function, static, stack, shared))


def in_chunks(function: Callable[[Array], Tree], rows: Int[Array, " row"], size: int) -> Tree:
    """A batched `function` of all rows, `size` at a time, which bounds its memory."""
    count, size = len(rows), min(size, len(rows))
    chunks = jnp.resize(rows, (-(-count // size), size))
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:count], jax.lax.map(function, chunks)
    )


def _looks() -> Iterator[int]:
    """The epochs at which to look in, paced by how long the caller took over the last stretch."""
    until, stride = 0, 1
    while True:
        began = time.perf_counter()
        until += stride
        yield until
        pace = _SECONDS_BETWEEN_LOOKS / (time.perf_counter() - began)
        stride = int(np.clip(stride * pace, 1, min(8 * stride, 10_000)))
