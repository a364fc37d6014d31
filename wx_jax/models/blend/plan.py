"""Which rows each step of a fit trains on, and which are held out to weigh and calibrate on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from wx_jax.data.panel import Layout, Panel
from wx_jax.models.blend import folds
from wx_jax.models.blend.folds import FOLDS, Dealt
from wx_jax.models.contract import calibration_issues

_POOL_VALUES = 2**25  # The ridge forecasts that are held for the networks to train on.
_EXPECTATION_ROWS = 2**13  # Per fold.


class Plan(NamedTuple):
    row_folds: Int[np.ndarray, " row"]
    valid_rows: Dealt  # For the expectation: rows that some issue forecasts.
    usable: Bool[np.ndarray, "station row"]
    issues: Dealt  # For the ridge.
    pool: Dealt  # For the networks: as many of the issues as fit in memory.
    places: Int[np.ndarray, " place"]  # In each fold's pool, for weighing and calibration.


def make(
    layout: Layout,
    panel: Panel,
    times: Int[np.ndarray, " row"],
    counts: Bool[np.ndarray, "station row"],
) -> Plan:
    """Every issue time is learned from, whatever the task's issue hours, at the leads it has.

    `counts` marks the rows with truth and, if there is an NWP, with that too. The shapes depend
    on the panel's shape alone, so the folds of a backtest share their compiled programs.
    """
    active = np.bincount(times, counts.any(0), len(panel.obs)) > 0
    time_folds = folds.of_times(active, layout)
    usable, steps = _with_truth(counts, layout), np.arange(len(active))
    first = panel.observed.any((1, 2)).argmax() + layout.history - 1
    inside = (steps >= first) & (steps <= np.flatnonzero(active)[-1] - layout.horizon)
    issue_folds = folds.of_issues(time_folds, usable[:, panel.nwp_row].any(0) & inside, layout)
    issues = folds.deal(panel.nwp_row, issue_folds, len(active) // FOLDS + layout.horizon)
    most = max(_POOL_VALUES // (FOLDS * len(counts) * layout.horizon * len(layout.targets)), 32)
    pool = Dealt(issues.rows[:, :most], np.minimum(issues.size, most))

    forecast = np.zeros(len(times), bool)
    forecast[layout.future(issues.rows)] = True
    valid_folds = np.where(forecast & counts.any(0), time_folds[times], -1)
    valid_rows = folds.deal(
        np.arange(len(times)), valid_folds, min(len(times) // 2, _EXPECTATION_ROWS)
    )
    places = min(len(calibration_issues(steps, layout)) // FOLDS + 1, pool.rows.shape[1])
    return Plan(
        time_folds[times].astype(np.int32),
        valid_rows,
        usable,
        issues,
        pool,
        np.arange(places, dtype=np.int32),
    )


def _with_truth(
    counts: Bool[np.ndarray, "station row"], layout: Layout
) -> Bool[np.ndarray, "station row"]:
    """Marks the rows whose horizon has at least half of the truth that its station's best has."""
    total = np.cumsum(counts, 1, dtype=np.int32)
    ahead = (
        total[:, np.minimum(np.arange(total.shape[1]) + layout.horizon, total.shape[1] - 1)] - total
    )
    return 2 * ahead >= np.maximum(ahead.max(1, keepdims=True), 1)
