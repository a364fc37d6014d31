"""When forecasts are issued, on the clock of the task's zone, and which of their leads are kept.

A forecast belongs to the last step at or before its issue time, and its leads count from there.
"""

import datetime
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from wx_jax import durations
from wx_jax.arithmetic import ceil_div
from wx_jax.data.base import steps
from wx_jax.data.base.layout import Layout
from wx_jax.durations import DAY, HOUR, format_duration
from wx_jax.errors import InputError, listing
from wx_jax.task import Task

Times = Int[np.ndarray, " time"]
_Time = TypeVar("_Time", int, np.ndarray)

_A_YEAR = 370 * DAY  # It holds both changes of the clock.
_ORDINARY_SHARE = 0.99  # Of the issue times. The rest precede the day that has 25 hours.


class Timetable(NamedTuple):
    """For each row of a time axis."""

    issued: Times  # The issue time of its forecast: the row's own time, or later within its step.
    is_due: Bool[np.ndarray, " time"]  # Whether the task issues one.
    first_lead: Times  # The first that its forecast keeps. Leads count from 1.
    last_lead: Times

    def kept(self, rows: Int[np.ndarray, " issue"], horizon: int) -> Bool[np.ndarray, "issue lead"]:
        """Marks the leads that the forecasts from `rows` keep."""
        leads = np.arange(1, horizon + 1)
        return (self.first_lead[rows, None] <= leads) & (leads <= self.last_lead[rows, None])


def of(task: Task, layout: Layout, times: Times, lateness: int = 0) -> Timetable:
    """Returns a task's timetable at the steps `times`, with each issue `lateness` seconds late."""
    issued, is_due = _due(task, layout, times)
    issued = np.minimum(issued + lateness * is_due, times + layout.step - 1)
    return Timetable(issued, is_due, *_leads(task, layout, times, issued))


def of_archive(
    task: Task, layout: Layout, times: Times, issue_times: Int[np.ndarray, " issue"]
) -> Timetable:
    """Returns the timetable of forecasts that were issued. Of two in one step, the first counts."""
    issued, is_due = _by_step(layout, times, issue_times)
    first_lead, last_lead = _leads(task, layout, times, issued)
    return Timetable(issued, is_due, first_lead, np.minimum(last_lead, layout.horizon))


def step_before(layout: Layout, time: _Time) -> _Time:
    """Returns the last step at or before a time, or each of several."""
    return time - (time - layout.phase) % layout.step


def hours_in_words(task: Task) -> str:
    """Returns the task's issue hours and their zone, for a message."""
    hours = listing((f"{hour:02}:00" for hour in task.issue_hours), 24)
    return f"{hours} {task.issue_zone or 'UTC'}"


def horizon_for_window(task: Task, layout: Layout, start: int) -> int:
    """Returns the horizon in steps that holds the task's window on each day of the year.

    The default horizon gives way to it, and so does one that lacks only the hour that ends summer
    time. Any other that is too short raises InputError. `start` is a time of the data.
    """
    if not task.window:
        return layout.horizon
    if layout.step > DAY:
        raise InputError(f"window={task.window} needs a step of a day or less. Shorten --step.")
    times = step_before(layout, start) + np.arange(0, _A_YEAR, layout.step)
    timetable = of(task, layout, times)
    last_leads = timetable.last_lead[timetable.is_due]
    longest = int(last_leads.max())
    if task.horizon == Task().horizon:
        return longest
    if layout.horizon < np.quantile(last_leads, _ORDINARY_SHARE, method="lower"):
        raise InputError(
            f"horizon={task.horizon} does not reach the end of the next day, which takes up to "
            f"{format_duration(longest * layout.step)}. Leave --horizon out, or set later "
            "--issue_hours."
        )
    return max(layout.horizon, longest)


def _due(task: Task, layout: Layout, times: Times) -> tuple[Times, Bool[np.ndarray, " time"]]:
    """Each step's issue time, and whether the task issues a forecast in it.

    Without a zone, an issue hour in which a step falls is issued at that step, such as half past.
    """
    if not task.issue_hours:
        return times, np.ones(len(times), bool)
    span = times[[0, -1]] + [0, layout.step]
    hours = _on_the_clock(task, span, task.issue_hours).ravel()
    if not task.issue_zone:
        following = steps.round_up(hours, layout.step, layout.phase)
        has_a_step = following < hours + HOUR
        hours = np.where(has_a_step, following, hours)
        if layout.before_format_4:
            hours = hours[has_a_step]
    inside = (hours >= times[0]) & (hours < times[-1] + layout.step)
    return _by_step(layout, times, hours[inside])


def _by_step(
    layout: Layout, times: Times, issue_times: Int[np.ndarray, " issue"]
) -> tuple[Times, Bool[np.ndarray, " time"]]:
    """Each step's first issue time, or else its own time, and whether it has one."""
    issue_times = np.sort(issue_times)
    rows, first = np.unique((issue_times - times[0]) // layout.step, return_index=True)
    issued = times.copy()
    issued[rows] = issue_times[first]
    is_due = np.zeros(len(times), bool)
    is_due[rows] = True
    return issued, is_due


def _leads(task: Task, layout: Layout, times: Times, issued: Times) -> tuple[Times, Times]:
    """The first and the last lead that each forecast keeps.

    A step's value is of the period before it, which belongs to the day of its middle.
    """
    if not task.window:
        return np.ones_like(times), np.full_like(times, layout.horizon)
    span = issued[[0, -1]] + [0, 2 * DAY]
    midnights = _on_the_clock(task, span, hours=(0,))[:, 0]
    tomorrow = np.searchsorted(midnights, issued, side="right")

    def first_lead_after(midnight: Times) -> Times:
        return ceil_div(midnight + layout.step // 2 - times, layout.step)

    return first_lead_after(midnights[tomorrow]), first_lead_after(midnights[tomorrow + 1]) - 1


def _on_the_clock(
    task: Task, span: Int[np.ndarray, " 2"], hours: Sequence[int]
) -> Int[np.ndarray, "day hour"]:
    """The instants of some local hours, on all days of a span and beside it.

    An hour that the clock skips is the next one, and one that it repeats is the first of the two.
    """
    zone = durations.zone(task.issue_zone or "UTC")
    days = np.arange(span[0] // DAY - 1, span[1] // DAY + 3).astype("M8[D]").tolist()
    clock = [datetime.time(hour, tzinfo=zone) for hour in hours]
    by_day = [[datetime.datetime.combine(day, time).timestamp() for time in clock] for day in days]
    return np.array(by_day, np.int64)
