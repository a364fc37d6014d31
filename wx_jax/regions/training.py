"""Trains a model in each region, and keeps each as soon as it is finished."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from wx_jax.data import alignment
from wx_jax.data.base.regions import Region
from wx_jax.data.stages.planning import Axes
from wx_jax.errors import InputError
from wx_jax.models import registry
from wx_jax.pipeline import deploying
from wx_jax.regions import jobs, scenarios
from wx_jax.regions.supply import Supply
from wx_jax.storage import checkpoints, curve_log, model_folder
from wx_jax.storage.fitted import Fitted
from wx_jax.storage.resume import PartialRun
from wx_jax.task import Task


class Order(NamedTuple):
    """What every region is trained with."""

    name: str
    config: Any
    task: Task
    seeds: tuple[int, ...]
    supply: Supply
    axes: Axes


def fit(
    order: Order,
    regions: dict[int, Region],
    partial: PartialRun,
    scheduler: str | None,
    listener: curve_log.Listener,
) -> Callable[[int], Fitted]:
    """Trains the regions that an interrupted run has not finished.

    Args:
        order: What to train.
        regions: By their numbers.
        partial: Keeps the finished regions. Without a folder, they stay in memory.
        scheduler: A Dask scheduler's address, or None to train here.
        listener: Gets the learning curves.

    Returns:
        What gives each region's model by its number, for as long as `partial` lasts.
    """
    finished = _Finished(order.task, partial)
    earlier = ((number, finished.get(number)) for number in regions)
    times = {number: scenarios.issue_times(fitted) for number, fitted in earlier if fitted}
    jobs.log_finished(len(times), len(regions), earlier=True)
    left = {number: region for number, region in regions.items() if number not in times}
    shared = order, PartialRun(None) if scheduler else partial  # Workers keep no checkpoints.
    for number, fitted in jobs.run(_fit_region, shared, left, scheduler, listener):
        finished.add(number, fitted)
        checkpoints.discard(partial, jobs.name(number))
        times[number] = scenarios.issue_times(fitted)
        jobs.log_finished(len(times), len(regions))
        del fitted
    wanted = scenarios.commonest([times[number] for number in regions])
    return functools.partial(_in_order, finished, wanted)


class _Finished:
    """The regions' models, in the unfinished run's folder if it has one."""

    def __init__(self, task: Task, partial: PartialRun) -> None:
        self._task, self._folder = task, partial.folder
        self._in_memory: dict[int, Fitted] = {}

    def add(self, number: int, fitted: Fitted) -> None:
        if self._folder:
            folder = self._folder / jobs.name(number)
            model_folder.write(folder, self._task, fitted, {}, curve_log.empty())
        else:
            self._in_memory[number] = fitted

    def get(self, number: int) -> Fitted | None:
        """None if it is not finished, or is damaged."""
        if not self._folder:
            return self._in_memory.get(number)
        folder = self._folder / jobs.name(number)
        try:
            return model_folder.read(folder, model_folder.record_of(folder))[1]
        except InputError:
            return None


def _in_order(finished: _Finished, wanted: scenarios.IssueTimes, number: int) -> Fitted:
    fitted = finished.get(number)
    if not fitted:
        raise OSError(f"The finished region {number} was lost. The same command trains it again.")
    return scenarios.in_order(fitted, wanted)


def _fit_region(
    shared: tuple[Order, PartialRun], number: int, region: Region, listener: curve_log.Listener
) -> Fitted:
    (name, config, task, seeds, supply, axes), partial = shared
    loaded = supply.at(region.stations, with_nwp=registry.reads_nwp(name))
    data = alignment.for_training(task, loaded.observations, loaded.nwp, axes)
    del loaded
    rows = deploying.checked_split(name, config, data)
    with checkpoints.saving(partial, jobs.name(number)), curve_log.recorded(listener, name):
        return deploying.fit(name, config, task, data, rows, seeds)
