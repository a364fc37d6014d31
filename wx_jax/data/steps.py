"""Observations on a regular step."""

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from wx_jax.data.canonical import MAX_VALUES
from wx_jax.durations import DAY, format_duration, format_time
from wx_jax.errors import InputError

_LONGEST_GAP = 30 * 365 * DAY


def epoch_seconds(times: xr.DataArray) -> Int[np.ndarray, " time"]:
    """Returns canonical times as seconds since 1970, or durations as seconds."""
    return times.values.astype(f"{times.dtype.kind}8[s]").astype(np.int64)


def infer_step(obs: xr.Dataset) -> int:
    """Returns the commonest interval between a station's reports, in seconds."""
    times = epoch_seconds(obs["time"])
    reported = np.any([array.notnull().values for array in obs.data_vars.values()], axis=0)
    gaps = np.concatenate([np.diff(times[station]) for station in reported.T])
    if not len(gaps):
        raise InputError("Too little history: no station has two observations.")
    intervals, counts = np.unique(gaps, return_counts=True)
    return int(intervals[counts.argmax()])


def infer_phase(obs: xr.Dataset, step: int, asked: bool) -> int:
    """Finds the offset from whole steps at which reports come, such as half past each hour.

    It must be whole quarters of an hour, and that of nine times in ten.

    Args:
        obs: Canonical observations.
        step: In seconds.
        asked: Whether the user chose the step. If not, any offset that all times have is kept.

    Returns:
        The offset in seconds, or 0.
    """
    phases, counts = np.unique(epoch_seconds(obs["time"]) % step, return_counts=True)
    phase, share = int(phases[counts.argmax()]), counts.max() / counts.sum()
    return phase if (share == 1 and not asked) or (share >= 0.9 and phase % 900 == 0) else 0


def round_up(time: int, step: int, phase: int) -> int:
    """The first step at or after a time."""
    return time + (phase - time) % step


def grid(obs: xr.Dataset, step: int, phase: int, series: int) -> Int[np.ndarray, " time"]:
    """Every step of the observations' span, unless that is absurdly many for `series` series."""
    times = epoch_seconds(obs["time"])
    first, last = (round_up(int(time), step, phase) for time in times[[0, -1]])
    count = (last - first) // step + 1
    sparse = count > max(100 * len(times), 100_000) or np.diff(times).max(initial=0) > _LONGEST_GAP
    if sparse or count * series > MAX_VALUES:
        raise InputError(
            f"The observations run from {format_time(first)} to {format_time(last)}: {count} steps "
            "of "
            f"{format_duration(step)} for {len(times)} report times. Correct a mistyped date, or "
            "choose a "
            "longer --step."
        )
    return first + step * np.arange(count)


def resample(
    values: Float[np.ndarray, "report *series"],
    times: Int[np.ndarray, " report"],
    grid: Int[np.ndarray, " time"],
    step: int,
) -> Float[np.ndarray, "time *series"]:
    """At each grid time t, the mean of the reports in (t - step, t]. No later report counts."""
    inside = slice(*np.searchsorted(times, [grid[0] - step, grid[-1]], side="right"))
    values = values[inside]
    rows, firsts = np.unique(np.searchsorted(grid, times[inside]), return_index=True)
    if len(rows) < len(values):
        known = ~np.isnan(values)
        counts = np.add.reduceat(known, firsts, dtype=np.float32)
        sums = np.add.reduceat(np.where(known, values, 0), firsts, dtype=np.float64)
        values = sums / np.where(counts > 0, counts, np.nan)
    result = np.full((len(grid), *values.shape[1:]), np.nan, np.float32)
    result[rows] = values
    return result
