"""NWP as it was known at each issue time.

Between two publications, what is known does not change. So the table holds one stretch of rows
per publication: its issue times, with a history before them and a horizon after. A window is
then a run of consecutive rows, and no window is stored.
"""

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from wx_jax.data.gaps import last_known
from wx_jax.data.panel import Layout
from wx_jax.data.steps import epoch_seconds
from wx_jax.data.variables import SPEED, U, V

KNOWN_IN_ADVANCE = (
    "The NWP has no run_time, so it is taken as known in advance. "
    "That flatters the scores if it is an analysis or a reanalysis."
)


def published(
    nwp: xr.Dataset, layout: Layout, grid: Int[np.ndarray, " time"], delay: int, gap: int
) -> tuple[Float[np.ndarray, "row station nwp_variable"], Int[np.ndarray, " time"]]:
    """The table, and each grid time's row in it. Each value is from the newest run that has it."""
    values = np.stack([nwp[name].values for name in layout.nwp_variables], -1)
    if "station" not in nwp.dims:
        values = values[..., None, :]
    if "run_time" in nwp.dims:
        run_times = epoch_seconds(nwp["run_time"])
        valid_times = run_times[:, None] + epoch_seconds(nwp["lead"])
        first_rows = np.searchsorted(grid, run_times + delay)
    else:
        values, valid_times, first_rows = (
            values[None],
            epoch_seconds(nwp["time"])[None],
            np.zeros(1, int),
        )

    margin = layout.history - 1 + layout.horizon
    times = grid[0] + layout.step * (np.arange(len(grid) + margin) - (layout.history - 1))
    newest = np.full((len(times), *values.shape[2:]), np.nan, np.float32)
    starts = np.unique([0, *first_rows[first_rows < len(grid)]])
    table = np.empty((len(grid) + margin * len(starts), *newest.shape[1:]), np.float32)
    rows = np.empty(len(grid), np.int32)
    for number, (start, end) in enumerate(zip(starts, [*starts[1:], len(grid)], strict=True)):
        for run in range(*np.searchsorted(first_rows, [start, start + 1])):
            reach = slice(*np.searchsorted(times, valid_times[run, [0, -1]] + [0, 1]))
            if reach.start < reach.stop:
                fresh = on_step(
                    values[run],
                    valid_times[run],
                    times[reach],
                    layout.step,
                    layout.nwp_variables,
                    gap,
                )
                np.copyto(newest[reach], fresh, where=~np.isnan(fresh))
        shift = number * margin
        table[start + shift : end + shift + margin] = newest[start : end + margin]
        rows[start:end] = np.arange(start, end) + shift + layout.history - 1
    return np.broadcast_to(table, (len(table), len(layout.stations), table.shape[2])), rows


def on_step(
    run: Float[np.ndarray, "valid station nwp_variable"],
    valid_times: Int[np.ndarray, " valid"],
    times: Int[np.ndarray, " time"],
    step: int,
    names: tuple[str, ...],
    gap: int,
) -> Float[np.ndarray, "time station nwp_variable"]:
    """One run at `times`. A run finer than the step is averaged over it, as observations are."""
    own_times = valid_times[~np.isnan(run).all(axis=(1, 2))]
    parts = max(step // int(np.diff(own_times).min(initial=step)), 1)
    moments = (times[:, None] - np.arange(parts) * (step // parts)).ravel()
    values = _interpolate(run, valid_times, moments, gap)
    if {SPEED, U, V} <= set(names):
        # Between a run's own times the speed is that of the interpolated vector, plus whatever
        # the run's speed has over its vector's (as an ensemble mean does).
        speed, u, v = map(names.index, (SPEED, U, V))
        lengths = _interpolate(np.hypot(run[..., u], run[..., v]), valid_times, moments, gap)
        values[..., speed] += np.nan_to_num(np.hypot(values[..., u], values[..., v]) - lengths)
    return values.reshape(len(times), parts, *run.shape[1:]).mean(axis=1)


def _interpolate(
    values: Float[np.ndarray, "valid *series"],
    valid_times: Int[np.ndarray, " valid"],
    times: Int[np.ndarray, " time"],
    gap: int,
) -> Float[np.ndarray, "time *series"]:
    """Linear between each series' known values that are at most `gap` apart, and NaN elsewhere."""
    last = len(values) - 1
    known = ~np.isnan(values)
    before = last_known(known)[np.maximum(np.searchsorted(valid_times, times, "right") - 1, 0)]
    after = last - last_known(known[::-1])[last - np.searchsorted(valid_times, times).clip(0, last)]
    before, after = before.clip(0, last), after.clip(0, last)
    elapsed = (times - valid_times[before].T).T
    width = valid_times[after] - valid_times[before]
    share = (elapsed / np.maximum(width, 1)).astype(np.float32)
    low, high = np.take_along_axis(values, before, 0), np.take_along_axis(values, after, 0)
    between = (elapsed >= 0) & (elapsed <= width) & (width <= gap)
    return np.where(between, low + share * (high - low), np.nan)
