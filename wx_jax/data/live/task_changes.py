"""What one forecast may change in the task that its model was trained for."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from wx_jax import durations
from wx_jax.data.base import timetable
from wx_jax.data.base.layout import Layout
from wx_jax.data.capacity import check as check_capacity
from wx_jax.errors import InputError
from wx_jax.task import Task


def with_clock(task: Task, issue_zone: str | None, window: str | None) -> Task:
    """Returns the task in another zone or with another window.

    Args:
        task: The model's.
        issue_zone: None keeps the task's. Issue hours stay on the clock that they were trained for.
        window: None keeps the task's.
    """
    changed = dataclasses.replace(
        task, issue_zone=issue_zone or task.issue_zone, window=window or task.window
    )
    trained_zone = durations.zone(task.issue_zone or "UTC")
    if task.issue_hours and durations.zone(changed.issue_zone or "UTC") != trained_zone:
        raise InputError(
            f"The model was trained to issue at {timetable.hours_in_words(task)}. To issue on the "
            f"clock of {issue_zone}, train it with --issue_zone={issue_zone}."
        )
    return changed


def with_capacity(task: Task, capacity: Any, layout: Layout, new_stations: bool) -> Task:
    """Returns the task with another capacity.

    Args:
        task: The model's.
        capacity: In any form that `Task` takes. The stations that it does not name keep the task's.
        layout: The model's.
        new_stations: Whether `capacity` may name stations that the model does not know.
    """
    changed = dataclasses.replace(task, capacity=capacity)
    check_capacity(changed.capacity, layout, new_stations)
    if not isinstance(changed.capacity, Mapping) or task.capacity is None:
        return changed
    trained = task.capacity
    if not isinstance(trained, Mapping):
        trained = dict.fromkeys(layout.sites.ids, trained)
    return dataclasses.replace(task, capacity={**trained, **changed.capacity})
