"""Times one piece of work: its compiling, its stages of training and its other programs."""

import collections
import contextlib
import inspect
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.monitoring
import numpy as np
import pandas as pd

from wx_jax.profiling import flops, host
from wx_jax.training import callbacks, engine
from wx_jax.training.engine import FinishedStage
from wx_jax.training.trainees import Tree

_Result = TypeVar("_Result")
_COMPILING = "/jax/core/compile/"
_OF_STAGES = ("loop_start", "loop_advance")
_LEAST_SHARE = 0.03  # Of the host's time, for a module to get a row.


class Timer(callbacks.Callback):
    def __init__(self, max_epochs: int | None = None, samples_host: bool = False) -> None:
        self._samples_host = samples_host  # It slows Python a little.
        self.max_epochs, self.seconds, self.compilations = max_epochs, 0.0, 0
        self._compiling: list[tuple[float, float]] = []
        self._host: dict[str, float] = {}
        self._stages: list[FinishedStage] = []
        self._calls: dict[tuple[Any, ...], list[float]] = collections.defaultdict(list)

    def measure(self, work: Callable[[], _Result]) -> _Result:
        def listen(event: str, start_time: float, end_time: float, **_: object) -> None:
            if event.startswith(_COMPILING):
                self._compiling.append((start_time, end_time))
                self.compilations += "backend_compile" in event

        jax.monitoring.register_event_time_span_listener(listen)
        began = time.perf_counter()
        try:
            timed = inspect.unwrap(engine.train).__code__, Timer.run.__code__
            with callbacks.installed(self), contextlib.ExitStack() as sampling:
                if self._samples_host:
                    self._host = sampling.enter_context(host.sampled(timed))
                return work()
        finally:
            self.seconds = time.perf_counter() - began
            jax.monitoring.unregister_event_time_span_listener(listen)

    @property
    def compile_seconds(self) -> float:
        """Tracing, lowering and compiling. One trace may lie within another."""
        total, reached = 0.0, 0.0
        for start, end in sorted(self._compiling):
            total, reached = total + max(end - max(start, reached), 0), max(end, reached)
        return total

    def run(self, program: Any, stack: Tree, shared: Tree) -> Tree:
        if program.__name__ in _OF_STAGES:
            return program(stack, shared)
        began = time.perf_counter()
        result = jax.block_until_ready(program(stack, shared))
        leaves, structure = jax.tree.flatten((stack, shared))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        self._calls[program, structure, shapes].append(time.perf_counter() - began)
        return result

    def on_stage_end(self, stage: FinishedStage) -> None:
        self._stages.append(stage)

    def table(self) -> pd.DataFrame:
        """A row for each stage of training, each other program, and the host's busy modules."""
        rows: list[tuple[Any, ...]] = []
        for stage in self._stages:
            schedule, epochs = stage.schedule, stage.trained.epochs.sum()
            each = min(int(stage.shared.train.size), schedule.epoch_steps * schedule.batch_size)
            counts = len(stage.trainees), epochs * each
            rows.append((stage.label, stage.seconds, *counts, *flops.of_stage(stage) / 1e9))
        for (program, structure, shapes), times in self._calls.items():
            arguments = jax.tree.unflatten(structure, shapes)
            count = flops.of_function(program.__wrapped__, *arguments) * len(times)
            rows.append((program.__name__, sum(times), 0, 0, *count / 1e9))
        on_the_host = self.seconds - sum(row[1] for row in rows)
        for module, seconds in sorted(self._host.items(), key=lambda item: -item[1]):
            if seconds >= _LEAST_SHARE * on_the_host:
                rows.append((f"host: {module}", seconds, 0, 0, 0, 0))
        rest = self.seconds - sum(row[1] for row in rows)
        rows.append(("host: the rest", max(rest, 0), 0, 0, 0, 0))
        names = ["part", "seconds", "members", "samples", "product_gflop", "other_gflop"]
        table = pd.DataFrame(rows, columns=names).groupby("part", sort=False).sum()
        return table.replace(0, np.nan).reset_index()
