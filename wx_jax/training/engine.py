"""Trains a stack of trainees in one compiled program, with a progress bar."""

import functools
import itertools
import logging
import time
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import tqdm
from jaxtyping import Array, Bool, Float, Int

from wx_jax.arithmetic import ceil_div
from wx_jax.runtime import hosts
from wx_jax.training import callbacks, curves, loop, no_gain
from wx_jax.training.placement import Placement
from wx_jax.training.schedule import Schedule
from wx_jax.training.trainees import Trainee, Trainees, Tree, with_trainee_settings

_log = logging.getLogger(__name__)
_SECONDS_BETWEEN_UPDATES = 2.0  # Of the progress bar and the callback.
_MAX_STRIDE_GROWTH = 8
_MAX_STRIDE_EPOCHS = 10_000
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_step_numbers = itertools.count()  # For a profiler.


class Trained(NamedTuple):
    """Each trainee's best weights and how it fared. The trainees' axes lead every array."""

    params: Tree
    loss: Float[np.ndarray, "seed *axes"]
    epochs: Int[np.ndarray, "seed *axes"]
    diverged: Bool[np.ndarray, "seed *axes"]

    @property
    def diverged_seeds(self) -> Bool[np.ndarray, " seed"]:
        return np.array([seed.any() for seed in self.diverged])


class FinishedStage(NamedTuple):
    """One call of `train`."""

    learner: loop.Learner
    schedule: Schedule
    trainees: Trainees
    shared: loop.Shared
    label: str
    trained: Trained
    seconds: float


def train(
    learner: loop.Learner,
    schedule: Schedule,
    members: Trainees,
    shared: loop.Shared,
    label: str,
    placement: Placement | None = None,
) -> Trained:
    """Trains every trainee until it stops. A trainee's result depends on its own key alone.

    Example:
        shared = Shared(panel, problem.train, problem.validation)
        train(Trainer(config), config, problem.trainees(), shared, "mine")

    Args:
        learner: The first weights, the loss and the optimiser.
        schedule: The batch size, the learning rate and when to stop.
        members: The trainees: the independent fits.
        shared: The data, and the samples to train and validate on.
        label: The name to show in the progress bar and the log.
        placement: The devices. By default, all of this process's.

    Returns:
        Each trainee's best weights, with its loss, its epochs and whether it diverged.
    """
    trainees = members  # The argument keeps the name that programs pass it by.
    began = time.perf_counter()
    placement = placement or Placement.default()
    stack = trainees.stack()
    local = hosts.local_indices(len(trainees))
    run = _Run(learner, schedule, placement, placement.replicate(shared), label)
    group_count = ceil_div(len(local), run.max_trainees(stack))
    size = ceil_div(len(local), group_count)

    stage_curves = curves.Stage(label, trainees)
    title = stage_curves.title
    hidden = None if _log.isEnabledFor(logging.INFO) else True  # None: shown on a terminal.
    bar = tqdm.tqdm(
        total=len(local), desc=title, bar_format=_BAR_FORMAT, leave=False, disable=hidden
    )

    results: list[tuple[Trained, curves.Points]] = []

    def show_progress(before: int, done: float, points: curves.Points) -> None:
        bar.update(max(before + done - bar.n, 0))
        if hosts.is_primary():  # It has the first of the trainees.
            earlier = (of_group[:, : points.shape[1]] for _, of_group in results)
            stage_curves.report(np.concatenate([*earlier, points]))

    with bar, jax.profiler.TraceAnnotation(label):
        for first in range(0, len(local), size):
            group = {name: values[local[first : first + size]] for name, values in stack.items()}
            results.append(run.train_group(group, size, functools.partial(show_progress, first)))

    local_results = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
    flat, points = hosts.all_gather(local_results, len(trainees))
    stage_curves.report(points)
    one_trainee = jax.tree.map(lambda leaf: leaf[0], flat.params)
    no_gain.check(learner, trainees, title, points[:, 0, curves.VALIDATION], flat.loss, one_trainee)
    trained = trainees.unflatten(flat)
    seconds = time.perf_counter() - began
    _log.info("%s: %d × %.0f epochs, %.1f s", title, len(trainees), trained.epochs.mean(), seconds)
    stage = FinishedStage(learner, schedule, trainees, shared, label, trained, seconds)
    callbacks.current().on_stage_end(stage)
    return trained


class _Run(NamedTuple):
    learner: loop.Learner
    schedule: Schedule
    placement: Placement
    shared: loop.Shared
    label: str

    def max_trainees(self, stack: Tree) -> int:
        """How many trainees' state fits in memory at once."""
        start = self.placement.program(loop.start, self.learner, self.schedule).jitted
        sample = self.placement.shard(jax.tree.map(lambda leaf: leaf[:1], stack))
        leaves = jax.tree.leaves(start.eval_shape(sample, self.shared))
        trainee_bytes = sum(leaf.size * leaf.dtype.itemsize // leaf.shape[0] for leaf in leaves)
        return max(self.placement.stack_bytes // trainee_bytes, len(self.placement.devices))

    def train_group(
        self, group: Tree, size: int, show_progress: Callable[[float, curves.Points], None]
    ) -> tuple[Trained, curves.Points]:
        """Every call gets equally many trainees, so all groups of `size` share one program."""
        learner, schedule, placement, shared, label = self
        callback = callbacks.current()
        name = f"{label} {jax.tree.map(np.ndarray.tolist, group)}"
        calls = _Calls(placement, len(group["seed"]), placement.trainees_per_call(size))

        start = placement.program(loop.start, learner, schedule)
        states = [start(trainees, shared) for trainees in calls.split(group)]
        restored = callback.restore(name, states[0])
        if restored is not None:
            states = calls.split(restored)
        status = calls.joined([state.early_stopping for state in states])
        stopped = calls.split(np.append(status.stopped, True))  # The padding does not train.
        states = [
            state._replace(early_stopping=state.early_stopping._replace(stopped=marks))
            for state, marks in zip(states, stopped, strict=True)
        ]

        advance = placement.program(loop.advance, learner, schedule)
        last_epoch = callback.max_epochs or schedule.max_epochs
        for until in _update_epochs():
            given = shared, np.int32(min(until, last_epoch))
            with jax.profiler.StepTraceAnnotation(label, step_num=next(_step_numbers)):
                states = [advance(state, given) for state in states]
                status = calls.joined([state.early_stopping for state in states])
            finished = status.stopped.all()
            if finished:
                states = [state._replace(params=None, opt_state=None) for state in states]
            callback.on_progress(name, functools.partial(calls.joined, states))
            expected_end = np.minimum(status.best_epoch + schedule.patience, schedule.max_epochs)
            points = calls.joined([state.curve for state in states])
            done = np.where(status.stopped, 1, status.epoch / expected_end).sum()
            show_progress(done, points if finished else points[:, : status.epoch.max() + 1])
            if finished or until >= last_epoch:
                break
        best_params = calls.joined([state.best_params for state in states])
        return Trained(best_params, status.best_loss, status.epoch, status.diverged), points


class _Calls(NamedTuple):
    """Deals trainees out to the calls of a program, and gathers them again."""

    placement: Placement
    trainees: int
    per_call: int

    def split(self, stack: Tree) -> list[Tree]:
        """Each call's trainees on the devices. Each leaf's last row fills the last call."""
        stack = jax.device_get(stack)
        places = np.arange(ceil_div(self.trainees, self.per_call) * self.per_call)

        def share(of_call: np.ndarray) -> Tree:
            rows = jax.tree.map(lambda leaf: leaf.take(of_call, 0, mode="clip"), stack)
            return self.placement.shard(rows)

        return [share(of_call) for of_call in places.reshape(-1, self.per_call)]

    def joined(self, by_call: list[Tree]) -> Tree:
        def join(*leaves: Array) -> np.ndarray:
            rows = [np.asarray(leaf)[: self.per_call] for leaf in leaves]
            return np.concatenate(rows)[: self.trainees]

        return jax.tree.map(join, *by_call)


def apply(
    function: Callable[..., Tree], static: Hashable, members: Trainees, params: Tree, shared: Tree
) -> Tree:
    """Runs a function of each trainee and its weights, compiled and on all devices.

    Example:
        apply(forecast, config, Trainees((0, 1)), trained.params, (panel, issues))

    Args:
        function: Called as `function(static, (trainee, its params), shared)`.
        static: What keys the compiled program, such as a config or a `Learner`.
        members: The trainees.
        params: Their weights, under the trainees' axes.
        shared: The arrays that all of them read.

    Returns:
        The results as NumPy arrays, under the trainees' axes.
    """
    stack = members.stack(), members.flatten(params)
    return members.unflatten(
        Placement.default().map(_with_trainee_settings(function), static, stack, shared)
    )


@functools.cache
def _with_trainee_settings(function: Callable[..., Tree]) -> Callable[..., Tree]:
    @functools.wraps(function)
    def of_trainee(static: Hashable, trained: tuple[Trainee, Tree], shared: Tree) -> Tree:
        return function(with_trainee_settings(static, trained[0]), trained, shared)

    return of_trainee


def in_chunks(
    function: Callable[[Array], Tree],
    rows: Int[Array, " row"],
    size: int,
    real_count: Int[Array, ""] | None = None,
) -> Tree:
    """Returns `function(rows)`, computed `size` rows at a time, which bounds its memory.

    Args:
        function: Takes a chunk of rows, and gives a tree of arrays with those on the first axis.
        rows: The rows to compute, such as issue rows or the numbers of samples.
        size: The most rows in a chunk.
        real_count: The rows after this many are padding, and their results mean nothing.
    """
    count = len(rows)
    size = min(size, count)
    chunks = jnp.resize(rows, (ceil_div(count, size), size))
    if real_count is None:
        results = jax.lax.map(function, chunks)
    else:
        results = _of_first(function, chunks, ceil_div(real_count, size))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


def _of_first(function: Callable[[Array], Tree], chunks: Array, count: Int[Array, ""]) -> Tree:
    of_chunk = jax.jit(function)  # Traced once, though it is called for its shapes first.

    def fill(number: Array, results: Tree) -> Tree:
        return jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_index_in_dim(whole, part, number, 0),
            results,
            of_chunk(chunks[number]),
        )

    shapes = of_chunk.eval_shape(chunks[0])
    zeros = jax.tree.map(lambda leaf: jnp.zeros((len(chunks), *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, fill, zeros)


def _update_epochs() -> Iterator[int]:
    """The epochs at which to report progress, paced by how long the last stretch took."""
    until, stride = 0, 1
    while True:
        began = time.perf_counter()
        until += stride
        yield until
        pace = _SECONDS_BETWEEN_UPDATES / (time.perf_counter() - began)
        longest = min(_MAX_STRIDE_GROWTH * stride, _MAX_STRIDE_EPOCHS)
        stride = int(np.clip(stride * pace, 1, longest))
