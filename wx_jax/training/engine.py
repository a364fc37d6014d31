"""Trains a stack of members in one compiled program, and looks in to show progress."""

import functools
import logging
import time
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jaxtyping import Array, Bool, Float, Int

from wx_jax import hosts
from wx_jax.training import loop, watching
from wx_jax.training.members import Member, Members, Tree, as_set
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


class Stage(NamedTuple):
    """One call of `train`."""

    learner: loop.Learner
    schedule: Schedule
    members: Members
    shared: loop.Shared
    label: str
    trained: Trained
    seconds: float


def train(
    learner: loop.Learner,
    schedule: Schedule,
    members: Members,
    shared: loop.Shared,
    label: str,
    placement: Placement | None = None,
) -> Trained:
    """Trains every member until it stops. A member's result depends on its own key alone.

    Example:
        train(Trainer(config), config, problem.members(), Shared(panel, train, validation), "mine")
    """
    began, placement = time.perf_counter(), placement or Placement.default()
    places, stack = hosts.own_share(len(members)), members.stack()
    if (learner.samples_at_once or schedule.batch_size) < schedule.batch_size:
        placement = placement.sharing_batches(len(places))  # Only a heavy step repays the sum.
    run = _Run(learner, schedule, placement, placement.share(shared), label)
    turns = -(-len(places) // run.most_members(stack))
    size, results = -(-len(places) // turns), []

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    hidden = None if _log.isEnabledFor(logging.INFO) else True  # None: shown on a terminal.
    bar = tqdm.tqdm(total=len(places), desc=label, bar_format=layout, leave=False, disable=hidden)
    with bar, jax.profiler.TraceAnnotation(label):
        for first in range(0, len(places), size):
            turn = {name: by[places[first : first + size]] for name, by in stack.items()}
            results.append(
                run.turn(turn, size, lambda done, at=first: bar.update(max(at + done - bar.n, 0)))
            )

    own = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
    trained = members.unflatten(hosts.gathered(own, len(members)))
    seconds = time.perf_counter() - began
    _log.info(
        "%s: %d × %.0f epochs, %.1f s",
        *(label, len(members), trained.epochs.mean(), seconds),
    )
    watching.current().trained(Stage(learner, schedule, members, shared, label, trained, seconds))
    return trained


class _Run(NamedTuple):
    learner: loop.Learner
    schedule: Schedule
    placement: Placement
    shared: loop.Shared
    label: str

    def most_members(self, stack: Tree) -> int:
        """How many members' state fits in memory at once."""
        start = self.placement.program(loop.start, self.learner, self.schedule).jitted
        sample = self.placement.split(jax.tree.map(lambda leaf: leaf[:1], stack))
        leaves = jax.tree.leaves(start.eval_shape(sample, self.shared))
        each = sum(leaf.size * leaf.dtype.itemsize // leaf.shape[0] for leaf in leaves)
        return max(self.placement.stack_bytes // each, len(self.placement.devices))

    def turn(self, stack: Tree, size: int, show: Callable[..., object]) -> Trained:
        """Turns are padded to one size, so they share one program."""
        learner, schedule, placement, shared, label = self
        watcher, real = watching.current(), len(stack["seed"])
        name = f"{label} {jax.tree.map(np.ndarray.tolist, stack)}"

        def padded(tree: Tree) -> Tree:
            return placement.split(
                jax.tree.map(lambda leaf: leaf[np.arange(size).clip(max=real - 1)], tree)
            )

        def unpadded(tree: Tree) -> Tree:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:real], tree)

        state = placement.program(loop.start, learner, schedule)(padded(stack), shared)
        if (earlier := watcher.earlier(name, state)) is not None:
            state = padded(unpadded(earlier))
        stopped = np.array(state.standing.stopped)
        stopped[real:] = True
        state = state._replace(standing=state.standing._replace(stopped=placement.split(stopped)))
        advance, last = placement.program(loop.advance, learner, schedule), watcher.most_epochs
        for until in _looks():
            state = advance(state, (shared, np.int32(min(until, last or until))))
            standing = unpadded(state.standing)
            needed = state._replace(params=None, moments=None) if standing.stopped.all() else state
            watcher.look(name, functools.partial(unpadded, needed))
            end = np.minimum(standing.best_epoch + schedule.patience, schedule.max_epochs)
            show(np.where(standing.stopped, 1, standing.epoch / end).sum())
            if standing.stopped.all() or (last and until >= last):
                break
        params = unpadded(state.best_params)
        return Trained(params, standing.best_loss, standing.epoch, standing.diverged)


def apply(
    function: Callable[..., Tree], static: Hashable, members: Members, params: Tree, shared: Tree
) -> Tree:
    """`function(static, (member, its params), shared)` of each member, under the members' axes.

    Example:
        apply(forecast, config, Members((0, 1)), trained.params, (panel, issues))
    """
    stack = members.stack(), members.flatten(params)
    return members.unflatten(Placement.default().map(_as_set(function), static, stack, shared))


@functools.cache
def _as_set(function: Callable[..., Tree]) -> Callable[..., Tree]:
    @functools.wraps(function)
    def of_member(static: Hashable, trained: tuple[Member, Tree], shared: Tree) -> Tree:
        return function(as_set(static, trained[0]), trained, shared)

    return of_member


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
