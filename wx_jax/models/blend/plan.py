"""Which issues each step of a fit trains on, and which are held out to weigh and calibrate on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.arithmetic import ceil_div
from wx_jax.data.base.layout import Layout
from wx_jax.durations import DAY
from wx_jax.models.contract import Problem, calibration_issues
from wx_jax.models.regression import folds
from wx_jax.models.regression.folds import FOLDS, FoldIndices

_POOL_VALUES = 2**25  # The ridge forecasts that are held for the networks to train on.
_MIN_POOL = 32
_HELD_VALUES, _MIN_HELD = 1_750_000, 64  # The forecasts, and the issues, to calibrate on.
_MOS_REPEATS = 4  # How often at most, on average, each truth counts in the MOS over all leads.
_HOUR_FOCUS = 1.5  # An issue six hours from any of the task's weighs exp(-1.5).
_MEMORY_SECONDS = 365 * DAY  # Sensors and sites change, so older issues are drawn less often.


class FitPlan(NamedTuple):
    steps: int  # How many times have a truth.
    time_folds: Int[np.ndarray, " time"]
    emphasis: Float[np.ndarray, "station time"]  # Each issue's weight in the ridge.
    issues: FoldIndices  # For the ridge.
    usual: Int[np.ndarray, " issue"]  # At the task's issue hours, with or without a history.
    pool: FoldIndices  # For the networks: as many of the issues as fit in memory.
    places: Int[np.ndarray, " place"]  # In each fold's pool, for weighing and calibration.

    @property
    def is_held(self) -> Bool[np.ndarray, "fold place"]:
        """Marks those of `places` that a fold has an issue at."""
        return self.pool.real[:, self.places]

    @property
    def held(self) -> tuple[Int[np.ndarray, " issue"], Int[np.ndarray, " issue"]]:
        """The issues that are forecast out of fold, and their folds."""
        return self.pool.rows[:, self.places][self.is_held], np.nonzero(self.is_held)[0]


def make(problem: Problem) -> FitPlan:
    """Every issue time is learned from, those near the task's issue hours the most.

    The shapes depend on the panel's shape alone, so a backtest's folds share their programs.
    """
    layout, panel, _ = problem.inputs
    has_truth = np.asarray(panel.observed[..., layout.target_columns].any(2)).T
    time_folds = folds.of_times(np.asarray(has_truth.any(0)), layout)
    usable, times = _with_truth(has_truth, layout), np.arange(len(time_folds), dtype=np.int32)
    first = panel.observed.any((1, 2)).argmax() + layout.history - 1
    inside = (times >= first) & (times <= np.flatnonzero(has_truth.any(0))[-1] - layout.horizon)
    if panel.runs:
        ends = np.array([1, layout.horizon])
        located = [source.locate(times, ends, 0)[2].all(1) for source in panel.runs.sources]
        has_nwp = np.any(located, 0)
        has_nwp[problem.train.real] = True  # With a window, the NWP need not reach either end.
        has_nwp[problem.validation.real] = True
        inside &= has_nwp
    issue_folds = folds.of_issues(time_folds, usable.any(0) & inside, layout)
    phases, phase_of = np.unique(panel.time_of_day, return_inverse=True)
    apart = phases[:, None] - np.unique(panel.time_of_day[problem.train.real])
    focus = _HOUR_FOCUS * (np.cos(2 * np.pi * apart).max(1) - 1)[phase_of]
    preference = focus + times * layout.step / _MEMORY_SECONDS
    issues = folds.assign_folds(
        times, issue_folds, len(times) // FOLDS + layout.horizon, preference
    )
    values_per_issue = len(layout.stations) * layout.horizon * len(layout.targets)
    size = len(times) if panel.runs else max(_POOL_VALUES // (FOLDS * values_per_issue), _MIN_POOL)
    pool = FoldIndices(issues.rows[:, :size], np.minimum(issues.size, size))
    held = min(
        len(calibration_issues(times, layout)), max(_HELD_VALUES // values_per_issue, _MIN_HELD)
    )
    places = min(held // FOLDS + 1, pool.rows.shape[1])
    emphasis = usable * np.exp(focus, dtype=np.float32)
    steps = int(has_truth.any(0).sum())
    at_issue_hours = np.isin(panel.time_of_day, panel.time_of_day[problem.train.real])
    usual = times[at_issue_hours & usable.any(0) & (times + layout.horizon < len(times))]
    usual = np.random.default_rng(0).permutation(usual)[
        : ceil_div(_MOS_REPEATS * steps, layout.horizon)
    ]
    return FitPlan(
        steps, time_folds, emphasis, issues, usual, pool, np.arange(places, dtype=np.int32)
    )


def _with_truth(
    has_truth: Bool[np.ndarray, "station time"], layout: Layout
) -> Bool[np.ndarray, "station time"]:
    """Marks the rows whose horizon has at least half of the truth that its station's best has."""
    total = np.cumsum(has_truth, 1, dtype=np.int32)
    ahead = (
        total[:, np.minimum(np.arange(total.shape[1]) + layout.horizon, total.shape[1] - 1)] - total
    )
    return 2 * ahead >= np.maximum(ahead.max(1, keepdims=True), 1)
