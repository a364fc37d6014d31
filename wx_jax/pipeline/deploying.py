"""Trains a model for daily use: on all of the data, with all that a live forecast may ask of it."""

import dataclasses
from typing import Any

from wx_jax.data.panel import windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.monitoring import summary
from wx_jax.pipeline import adapting, fitting, new_stations
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task
from wx_jax.verify import splits
from wx_jax.verify.splits import Rows, Split


def checked_split(name: str, config: Any, data: Aligned) -> tuple[Rows, Split]:
    """Returns the issue rows and their split, or raises InputError if no fit can be made."""
    issues = windows.issue_rows(data)
    split = splits.hold_out(data, issues)
    fitting.check(name, config, data, split)
    return issues, split


def fit(
    name: str,
    config: Any,
    task: Task,
    data: Aligned,
    rows: tuple[Rows, Split],
    seeds: tuple[int, ...],
) -> Fitted:
    """Trains a model, and its part for new stations.

    Args:
        name: The model's name in the registry.
        config: Its config.
        task: What to forecast.
        data: All of the data.
        rows: What `checked_split` gave.
        seeds: The seeds to train.
    """
    issues, split = rows
    fitted = dataclasses.replace(
        fitting.fit(name, config, data, split, seeds, bool(data.runs)),
        at_new_stations=new_stations.fit(name, config, data, split, seeds),
        inputs=summary.summarize(data, issues),
    )
    fitted = adapting.as_asked(fitted, task, data, split.visible)
    fitting.warn_of_a_low_sun(fitted, data)
    return fitted
