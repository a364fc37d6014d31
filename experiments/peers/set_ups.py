"""A peer's jobs in processes of its own: one on all cores, or one on each core."""

import concurrent.futures
import contextlib
import importlib
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from wx_jax.runtime import environment

# Calls `function(data, job)` of the peer's module for each job, and returns the results.
Run = Callable[[str, Iterable[Any]], list[Any]]

_loaded: dict[str, Any] = {}


@contextlib.contextmanager
def started(module: str, data: Any, processes: int) -> Iterator[Run]:
    """Each process has imported the peer, and holds the data, before any timing begins."""
    context = multiprocessing.get_context("spawn")
    given = module, data, environment.cores() // processes, context.Barrier(processes)
    with concurrent.futures.ProcessPoolExecutor(processes, context, _load, given) as pool:
        list(pool.map(int, range(processes)))

        def run(function: str, jobs: Iterable[Any]) -> list[Any]:
            return [f.result() for f in [pool.submit(_call, function, job) for job in jobs]]

        yield run


def _load(module: str, data: Any, threads: int, together: Any) -> None:
    number = together.wait()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[number * threads :][:threads])
    _loaded.update(module=importlib.import_module(f"experiments.peers.{module}"), data=data)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(threads)
        torch.set_flush_denormal(True)  # As XLA does. Adam's moments decay into that slow range.
    together.wait()


def _call(function: str, job: Any) -> Any:
    return getattr(_loaded["module"], function)(_loaded["data"], job)
