"""Which rows each step of a fit trains on, and which are held out to weigh and calibrate on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.panel import Layout
from wx_jax.models.blend import folds
from wx_jax.models.blend.folds import FOLDS, FoldIndices
from wx_jax.models.contract import Problem, calibration_issues

_POOL_VALUES = 2**25  # The ridge forecasts that are held for the networks to train on.
_MOS_ROWS = 2**13  # Per fold.
_HOUR_FOCUS = 1.5  # An issue six hours from any of the task's weighs exp(-1.5).
_MEMORY_SECONDS = 365 * 86400  # Sensors and sites change, so older issues are drawn less often.


class FitPlan(NamedTuple):
    row_folds: Int[np.ndarray, " row"]
    valid_rows: FoldIndices  # For the MOS: rows that some issue forecasts.
    emphasis: Float[np.ndarray, "station row"]  # Each issue's weight in the ridge.
    issues: FoldIndices  # For the ridge.
    pool: FoldIndices  # For the networks: as many of the issues as fit in memory.
    places: Int[np.ndarray, " place"]  # In each fold's pool, for weighing and calibration.


def make(
    problem: Problem, times: Int[np.ndarray, " row"], loss_mask: Bool[np.ndarray, "station row"]
) -> FitPlan:
    """Every issue time is learned from, those near the task's issue hours the most.

    `loss_mask` marks the rows with truth and, if there is an NWP, with that too. The shapes depend
    on the panel's shape alone, so the folds of a backtest share their compiled programs.
    """
    layout, panel, _ = problem.inputs
    active = np.bincount(times, loss_mask.any(0), len(panel.obs)) > 0
    time_folds = folds.of_times(active, layout)
    usable, steps = _with_truth(loss_mask, layout), np.arange(len(active))
    first = panel.observed.any((1, 2)).argmax() + layout.history - 1
    inside = (steps >= first) & (steps <= np.flatnonzero(active)[-1] - layout.horizon)
    issue_folds = folds.of_issues(time_folds, usable[:, panel.nwp_row].any(0) & inside, layout)
    phases, phase_of = np.unique(panel.time_of_day, return_inverse=True)
    apart = phases[:, None] - np.unique(panel.time_of_day[problem.train.real])
    focus = _HOUR_FOCUS * (np.cos(2 * np.pi * apart).max(1) - 1)[phase_of]
    preference = focus + steps * layout.step / _MEMORY_SECONDS
    issues = folds.assign_folds(
        panel.nwp_row, issue_folds, len(active) // FOLDS + layout.horizon, preference
    )
    most = max(_POOL_VALUES // (FOLDS * len(loss_mask) * layout.horizon * len(layout.targets)), 32)
    pool = FoldIndices(issues.rows[:, :most], np.minimum(issues.size, most))

    forecast = np.zeros(len(times), bool)
    forecast[layout.future(issues.rows)] = True
    valid_folds = np.where(forecast & loss_mask.any(0), time_folds[times], -1)
    valid_rows = folds.assign_folds(
        np.arange(len(times)), valid_folds, min(len(times) // 2, _MOS_ROWS)
    )
    places = min(len(calibration_issues(steps, layout)) // FOLDS + 1, pool.rows.shape[1])
    return FitPlan(
        time_folds[times].astype(np.int32),
        valid_rows,
        (usable * np.exp(focus[times])).astype(np.float32),
        issues,
        pool,
        np.arange(places, dtype=np.int32),
    )


def _with_truth(
    loss_mask: Bool[np.ndarray, "station row"], layout: Layout
) -> Bool[np.ndarray, "station row"]:
    """Marks the rows whose horizon has at least half of the truth that its station's best has."""
    total = np.cumsum(loss_mask, 1, dtype=np.int32)
    ahead = (
        total[:, np.minimum(np.arange(total.shape[1]) + layout.horizon, total.shape[1] - 1)] - total
    )
    return 2 * ahead >= np.maximum(ahead.max(1, keepdims=True), 1)
