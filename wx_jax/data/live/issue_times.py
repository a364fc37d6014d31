"""The issue times of live forecasts: those asked for, or the newest that the data allows."""

import datetime
import re
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Int

from wx_jax.data.base import steps, timetable
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.timetable import Timetable
from wx_jax.data.nwp import nwp_sources
from wx_jax.data.nwp.nwp_sources import Sources
from wx_jax.durations import DAY, HOUR, format_duration, format_time, instant
from wx_jax.errors import InputError, warn
from wx_jax.task import Task

Time = str | datetime.datetime | np.datetime64

RECENT_RUNS = 5
RECENT_REPORTS = 50
_TO_THE_NEXT_ISSUE = 2 * DAY  # Two issue times are never further apart than this and one step.


def instants(issue_time: Time | Iterable[Any] | None) -> list[int]:
    """Returns each issue time once, in seconds. A text may have several, separated by commas."""
    if issue_time is None:
        return []
    if isinstance(issue_time, str):
        issue_time = re.split(r", *(?=\d{4}-)", issue_time)
    elif isinstance(issue_time, xr.DataArray | np.ndarray):
        issue_time = np.ravel(issue_time)
    times = list(issue_time) if isinstance(issue_time, Iterable) else [issue_time]
    if not times:
        raise InputError("issue_time is an empty list. Give one or more times, or leave it out.")
    return list(dict.fromkeys(instant(given, "issue_time") for given in times))


def lateness(task: Task, layout: Layout, issue_time: int) -> int:
    """Returns the seconds since a forecast was due, or raises InputError if none is."""
    due = timetable.of(task, layout, np.array([timetable.step_before(layout, issue_time)]))
    if not due.is_due[0] or issue_time < due.issued[0]:
        offset = " A local time needs its offset, such as +01:00." if task.issue_zone else ""
        raise InputError(
            f"issue_time={format_time(issue_time)} UTC is not an hour that the model was trained "
            f"for: {timetable.hours_in_words(task)}. Choose one of those, or train with other "
            f"--issue_hours.{offset}"
        )
    return issue_time - int(due.issued[0])


def in_passes(task: Task, layout: Layout, asked: Sequence[int]) -> list[tuple[int, ...]]:
    """Groups issue times by their `lateness`. Those of one group can share a time axis.

    Args:
        task: The model's task, which says when forecasts are due.
        layout: The model's layout, which has the step.
        asked: The issue times in any order, in seconds since 1970.

    Returns:
        The groups, each in rising order.
    """
    groups: dict[int, list[int]] = {}
    for issue_time in sorted(asked):
        groups.setdefault(lateness(task, layout, issue_time), []).append(issue_time)
    return [tuple(group) for group in groups.values()]


def newest(
    task: Task, layout: Layout, reports: Int[np.ndarray, " report"] | None, sources: Sources
) -> int:
    """Returns the newest issue time that the data allows, and warns if that is stale.

    Args:
        task: The model's task.
        layout: The model's layout.
        reports: The times at which a target was observed, or None without observations.
        sources: The NWP.
    """
    now = int(time.time())
    if reports is None:
        issue_time = _newest_covered(task, layout, sources, now)
    else:
        issue_time = _newest_observed(task, layout, reports, now)
    _warn_if_past(task, layout, issue_time, now, has_obs=reports is not None)
    return _after_the_newest_run(task, layout, issue_time, sources, now)


def newest_of(nwp: xr.Dataset) -> int:
    """Returns the time of a source's newest run that has come, or without runs its last time."""
    times = _recent_runs(nwp) if "run_time" in nwp.dims else steps.epoch_seconds(nwp["time"])
    return int(times[-1])


def way_out(layout: Layout) -> str:
    """Returns the advice for observations that will not do, if there is any."""
    return " To forecast from the NWP alone, leave --obs out." if layout.nwp_variables else ""


def _due_between(task: Task, layout: Layout, first: int, last: int) -> Timetable:
    """The issues of the steps from that of `first` to that of `last`."""
    times = np.arange(timetable.step_before(layout, first), last + 1, layout.step)
    whole = timetable.of(task, layout, times)
    return Timetable(*(column[whole.is_due] for column in whole))


def _due_before(task: Task, layout: Layout, last: int, more: int = 0) -> Timetable:
    return _due_between(task, layout, last - more - _TO_THE_NEXT_ISSUE - layout.step, last)


def _newest_observed(
    task: Task, layout: Layout, reports: Int[np.ndarray, " report"], now: int
) -> int:
    """The last issue time up to the newest step, unless that step still awaits a report."""
    last = steps.round_up(int(reports[-1]), layout.step, layout.phase)
    if len(reports) > 1:
        usual_interval = np.median(np.diff(reports[-RECENT_REPORTS:]))
        if reports[-1] + usual_interval <= last:
            last -= layout.step
    issued = _due_before(task, layout, last).issued
    return int(issued[issued <= max(last, now)][-1])


def _newest_covered(task: Task, layout: Layout, sources: Sources, now: int) -> int:
    """The last issue time that has come. If the NWP ends too soon, the last that it served."""
    ends, fresh_until = [], []
    for name, nwp in sources.items():
        if "run_time" not in nwp.dims:
            ends.append(int(steps.epoch_seconds(nwp["time"])[-1]))
            fresh_until.append(ends[-1])
            continue
        runs = _recent_runs(nwp)
        ends.append(int(runs[-1] + steps.epoch_seconds(nwp["lead"])[-1]))
        next_run = nwp_sources.next_run(int(runs[-1]), runs)
        fresh_until.append(next_run + nwp_sources.delay(task, name, nwp) - 1)

    def come_and_covered(latest: int) -> tuple[np.ndarray, np.ndarray]:
        due = _due_before(task, layout, latest, more=layout.horizon * layout.step)
        last_valid = timetable.step_before(layout, due.issued) + due.last_lead * layout.step
        has_come = due.issued <= latest
        return due.issued[has_come], last_valid[has_come] <= max(ends)

    issued, covered = come_and_covered(now)
    if covered[-1]:
        return int(issued[-1])
    issued, covered = come_and_covered(min(max(ends), max(fresh_until), now))
    return int(issued[covered][-1] if covered.any() else issued[-1])


def _recent_runs(nwp: xr.Dataset) -> Int[np.ndarray, " run"]:
    """The times of the newest runs, less the empty ones unless all are."""
    recent = nwp.tail(run_time=RECENT_RUNS)
    times = steps.epoch_seconds(recent["run_time"])
    arrived = nwp_sources.runs_with_values(recent)
    if not arrived.any():
        return times
    return times[: np.flatnonzero(arrived)[-1] + 1]


def _after_the_newest_run(
    task: Task, layout: Layout, issue_time: int, sources: Sources, now: int
) -> int:
    """On a step of over an hour, a run that has come out within the step is not kept waiting.

    That must not turn tomorrow's window into the next day's.
    """
    last = min(timetable.step_before(layout, issue_time) + layout.step - 1, now)
    leads = _leads(task, layout, issue_time)
    latest = issue_time
    for name, nwp in sources.items():
        if "run_time" in nwp.dims and layout.step > HOUR:
            published = steps.epoch_seconds(nwp["run_time"]) + nwp_sources.delay(task, name, nwp)
            within = published[(published > latest) & (published <= last)].tolist()
            with_same_leads = [at for at in within if _leads(task, layout, at) == leads]
            latest = max(with_same_leads, default=latest)
    if latest > issue_time and layout.before_format_4:
        warn(
            f"An NWP run came out at {format_time(latest)}, after the issue time, and is not used. "
            f"To use it, give --issue_time={format_time(latest)}, or train again."
        )
        return issue_time
    return latest


def _leads(task: Task, layout: Layout, issue_time: int) -> tuple[int, int]:
    step = np.array([timetable.step_before(layout, issue_time)])
    due = timetable.of(task, layout, step, lateness(task, layout, issue_time))
    return int(due.first_lead[0]), int(due.last_lead[0])


def _warn_if_past(task: Task, layout: Layout, issue_time: int, now: int, has_obs: bool) -> None:
    """Either a feed has stalled, or the job runs before its hour, as after a clock change."""
    feed = "observations" if has_obs else "NWP runs"
    advice = way_out(layout) if has_obs else ""
    stale = f"The {feed} are stale: the newest issue time in them is {format_time(issue_time)}"
    past_leads = (now - timetable.step_before(layout, issue_time)) // layout.step
    if issue_time + layout.horizon * layout.step < now:
        warn(f"{stale}, so the whole forecast lies in the past.{advice}")
        return
    if not task.issue_hours:
        return
    until = issue_time + _TO_THE_NEXT_ISSUE + layout.step
    issued = _due_between(task, layout, issue_time, until).issued
    following = int(issued[issued > issue_time][0])
    if following <= now:
        warn(f"{stale}, and a later issue time has passed.{advice}")
    elif past_leads > 0 and following - now < now - issue_time:
        local = "" if task.issue_zone else ", or train with --issue_zone to follow a local clock"
        warn(
            f"This is the forecast of {format_time(issue_time)} UTC, and {past_leads} of its "
            f"{layout.horizon} leads are past. The next is due in "
            f"{format_duration((following - now) // 60 * 60)}, since the model issues at "
            f"{timetable.hours_in_words(task)}. Run the job after that{local}."
        )
