"""The way from files to a `Panel`.

    io.readers           files to xarray, on their own times
    Feeds.for_training   any table or dataset to the canonical form
    planning.axes        the stations, variables and times that the arrays will have
    align                standardise, check, put on the step, and join into an `Aligned`
    Aligned.panel        scaled and filled, with a fold's future hidden

A live forecast has the model's axes in place of planned ones: see `live/forecast_data.py`.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from wx_jax.data import capacity
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.nwp import publication
from wx_jax.data.nwp.nwp_sources import Sources
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.quality import suspects
from wx_jax.data.stages import checking, joining, planning, standardizing, stepping
from wx_jax.data.stages.feeds import Feeds
from wx_jax.data.stages.planning import Axes
from wx_jax.errors import listing, warn
from wx_jax.task import Task


def align(task: Task, axes: Axes, feeds: Feeds) -> "Stages":
    """Runs the stages, each once.

    Args:
        task: Says whether there is quality control, and when the NWP is published.
        axes: The stations, variables and times to put the data on.
        feeds: The observations and the NWP.
    """
    standard = standardizing.standardize(feeds, axes.layout)
    checked = checking.check(standard, axes.layout) if task.quality_control else standard
    arrays = stepping.put_on_step(checked, task, axes)
    joined = joining.join(arrays, feeds, task, axes)
    return Stages(standard, checked, joined)


class Stages(NamedTuple):
    """What the stages gave."""

    standard: Feeds
    checked: Feeds
    joined: Aligned


class Scoring(NamedTuple):
    """The data of a backtest, a sweep or a verification.

    Attributes:
        data: What the forecasts read, as `for_training` gives it.
        truth: The same, but with observations whose checks read later reports too.
        masked: Marks the values that those checks removed.
        sources: The checked NWP, which still has its ensembles' members.
    """

    data: Aligned
    truth: Aligned
    masked: Bool[np.ndarray, "time station variable"]
    sources: Sources

    @property
    def axes(self) -> Axes:
        return Axes(self.data.layout, self.data.times, self.data.timetable)


def for_training(
    task: Task, obs: TableOrDataset, nwp: NwpData | None, settled: Axes | None = None
) -> Aligned:
    """Puts all of the data on one regular time axis.

    Args:
        task: What to forecast, and on which step.
        obs: Observations, as a dataset or a long table.
        nwp: NWP, or None.
        settled: If the data is one region's, the axes of all of them.
    """
    feeds = Feeds.for_training(task, obs, nwp)
    axes = planning.of_region(task, settled, feeds.obs) if settled else planning.axes(task, feeds)
    data = align(task, axes, feeds).joined
    _warn_of_doubts(data)
    return data


def for_scoring(
    task: Task,
    obs: TableOrDataset,
    nwp: NwpData | None,
    issue_times: Int[np.ndarray, " issue"] | None = None,
    settled: Axes | None = None,
) -> Scoring:
    """As `for_training`, and prepares the truth too.

    Args:
        task: What to forecast, and on which step.
        obs: Observations, as a dataset or a long table.
        nwp: NWP, or None.
        issue_times: Those of forecasts that were issued, in place of the task's.
        settled: If the data is one region's, the axes of all of them.
    """
    feeds = Feeds.for_training(task, obs, nwp)
    if settled:
        axes = planning.of_region(task, settled, feeds.obs)
    else:
        axes = planning.axes(task, feeds, issue_times)
    standard, checked, data = align(task, axes, feeds)
    _warn_of_doubts(data)
    if not task.quality_control:
        return Scoring(data, data, np.zeros(data.obs.shape, bool), checked.sources)
    reported = stepping.observations(standard.obs, axes)
    screened, _ = suspects.screen(standard.obs, "hindsight", axes.layout.rules)
    trusted = stepping.observations(screened, axes)
    masked = np.isnan(trusted) & ~np.isnan(reported)
    return Scoring(data, dataclasses.replace(data, obs=trusted), masked, checked.sources)


def _warn_of_doubts(data: Aligned) -> None:
    if not all(source.has_run_times for source in data.layout.sources):
        warn(publication.KNOWN_IN_ADVANCE)
    capacity.warn_if_exceeded(data.layout, data.obs, data.capacity)
    copied = data.targets_that_the_nwp_copies()
    if copied:
        warn(
            f"The NWP's {listing(copied)} equals the observations, so it is no forecast, and every "
            "score that rests on it is false. Check that --obs and --nwp are different data."
        )
