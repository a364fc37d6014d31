"""The daily, weekly and yearly cycles as inputs, and whether the data bears out the last two."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.arrays import Panel
from wx_jax.durations import DAY
from wx_jax.models.regression.folds import FOLDS

_DAILY_HARMONICS, _WEEKLY_HARMONICS, _YEARLY_HARMONICS = 3, 6, 2
_SEASONAL_SECONDS = 330 * DAY  # With less, a yearly cycle would be a guess at the months unseen.
_WEEKDAYS = 7
_MIN_WEEKLY_GAIN = 0.01  # Of a target's variance.
_MAX_STATIONS = 64  # That the weekly cycle is tested on.


class Cycles(NamedTuple):
    daily: Float[np.ndarray, "time 6"]
    yearly: Float[np.ndarray, "time 4"]  # Zero unless the data spans most of a year.
    weekly: Float[np.ndarray, "time _"]  # No columns unless it helps.


def of(panel: Panel, seasonal: bool, weekly: bool) -> Cycles:
    """Returns the harmonics of each of the panel's times."""
    assert panel.time_of_week is not None
    weekly_harmonics = _WEEKLY_HARMONICS if weekly else 0
    return Cycles(
        daily=_harmonics(panel.time_of_day, _DAILY_HARMONICS),
        yearly=_harmonics(panel.time_of_year, _YEARLY_HARMONICS) * np.float32(seasonal),
        weekly=_harmonics(panel.time_of_week, weekly_harmonics),
    )


def is_seasonal(layout: Layout, steps: int) -> bool:
    """Returns whether this many observed steps can show a yearly cycle."""
    return steps * layout.step >= _SEASONAL_SECONDS


def is_weekly(layout: Layout, panel: Panel, time_folds: Int[np.ndarray, " time"]) -> bool:
    """Returns whether a target's mean by weekday helps in every fold that it was not fitted on."""
    assert panel.time_of_week is not None
    stations = slice(None, None, len(layout.stations) // _MAX_STATIONS + 1)
    observed = panel.observed[:, stations][..., layout.target_columns]
    values = panel.obs[:, stations][..., layout.target_columns] * observed
    # The small addition keeps a midnight that was rounded down out of the day before.
    weekday = (panel.time_of_week * _WEEKDAYS + 1e-4).astype(int) % _WEEKDAYS
    groups = (time_folds * _WEEKDAYS + weekday)[:, None] == np.arange(FOLDS * _WEEKDAYS)

    def by_fold_and_day(table: np.ndarray) -> np.ndarray:
        sums = groups.T.astype(np.float32) @ table.reshape(len(table), -1).astype(np.float32)
        return sums.reshape(FOLDS, _WEEKDAYS, *table.shape[1:])

    counts, sums, squares = map(by_fold_and_day, (observed, values, values**2))
    other_counts, other_sums = counts.sum(0) - counts, sums.sum(0) - sums

    def error(means: np.ndarray) -> np.ndarray:
        return (squares - 2 * means * sums + means**2 * counts).sum((1, 2))

    by_day = error(other_sums / np.maximum(other_counts, 1))
    whole_week_counts = np.maximum(other_counts.sum(1, keepdims=True), 1)
    flat = error(other_sums.sum(1, keepdims=True) / whole_week_counts)
    helps_in_every_fold = (by_day < (1 - _MIN_WEEKLY_GAIN) * flat).all(0)
    return bool(helps_in_every_fold.any())


def _harmonics(phase: Float[np.ndarray, " time"], count: int) -> Float[np.ndarray, "time _"]:
    angles = 2 * np.pi * phase[:, None] * np.arange(1, count + 1)
    waves = np.stack([np.cos(angles), np.sin(angles)], -1)
    return waves.reshape(len(phase), 2 * count).astype(np.float32)
