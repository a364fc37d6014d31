"""Observations on a regular step."""

from typing import TypeVar

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from wx_jax import durations
from wx_jax.data.base.buffers import MAX_VALUES
from wx_jax.durations import DAY, HOUR, format_duration, format_time
from wx_jax.errors import InputError
from wx_jax.meteo import wind
from wx_jax.meteo.variables import HOURLY_TOTAL, TIMEZONE

_Time = TypeVar("_Time", int, np.ndarray)

_LONGEST_GAP = 30 * 365 * DAY
_CLOCK_TOLERANCE = 1.05
_QUARTER_HOUR = 900  # Seconds.
_USUAL_PHASE_SHARE = 0.9  # Of the report times.
# A grid with more steps than both of these comes from a mistyped date, or too short a step.
_MAX_STEPS_PER_REPORT, _MAX_SPARSE_STEPS = 100, 100_000


def epoch_seconds(times: xr.DataArray) -> Int[np.ndarray, " time"]:
    """Returns canonical times as seconds since 1970, or durations as seconds."""
    return times.values.astype(f"{times.dtype.kind}8[s]").astype(np.int64)


def time_axis(data: xr.Dataset | xr.DataArray) -> str:
    """Returns the axis along which values follow each other: a run's leads, or else the time."""
    return "lead" if "lead" in data.dims else "time"


def infer_step(obs: xr.Dataset) -> int:
    """Returns the commonest interval between a station's reports, in seconds."""
    times = epoch_seconds(obs["time"])
    reported = np.any([array.notnull().values for array in obs.data_vars.values()], axis=0)
    gaps = np.concatenate([np.diff(times[station]) for station in reported.T])
    if not len(gaps):
        raise InputError("Too little history: no station has two observations.")
    intervals, counts = np.unique(gaps, return_counts=True)
    step = int(intervals[counts.argmax()])
    is_nearly = abs(intervals - step) <= 3 * DAY
    if step >= 28 * DAY and is_nearly.sum() > 1 and not (intervals[is_nearly] % DAY).any():
        raise InputError(
            "The observations come by the month or the year, and those differ in length. Forecasts "
            "need a step of one length, such as a day or a week."
        )
    return step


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
    phase = int(phases[counts.argmax()])
    share = counts.max() / counts.sum()
    if share == 1 and not asked:
        return phase
    if share >= _USUAL_PHASE_SHARE and phase % _QUARTER_HOUR == 0:
        return phase
    return 0


def phase_of(task_step: str | None, day_zone: str | None, obs: xr.Dataset, step: int) -> int:
    """Returns the offset of a task's steps. Whole days end at midnight in the user's zone.

    Args:
        task_step: The task's `step`, if it has one.
        day_zone: Its `day_zone`, if it has one. Otherwise it is the observations' own zone.
        obs: Canonical observations.
        step: The step in seconds.
    """
    zone = day_zone or obs.attrs.get(TIMEZONE)
    is_aggregated = task_step and commonest_interval(epoch_seconds(obs["time"])) < DAY
    if zone and step % DAY == 0 and is_aggregated:
        return -durations.standard_offset(zone) % DAY
    return infer_phase(obs, step, bool(task_step))


def round_up(time: _Time, step: int, phase: int) -> _Time:
    """The first step at or after a time."""
    return time + (phase - time) % step


def grid(obs: xr.Dataset, step: int, phase: int, series: int) -> Int[np.ndarray, " time"]:
    """Every step of the observations' span, unless that is absurdly many for `series` series."""
    times = epoch_seconds(obs["time"])
    first, last = (round_up(int(time), step, phase) for time in times[[0, -1]])
    count = (last - first) // step + 1
    most_steps = max(_MAX_STEPS_PER_REPORT * len(times), _MAX_SPARSE_STEPS)
    sparse = count > most_steps or np.diff(times).max(initial=0) > _LONGEST_GAP
    if sparse or count * series > MAX_VALUES:
        raise InputError(
            f"The observations run from {format_time(first)} to {format_time(last)}: {count} steps "
            f"of {format_duration(step)} for {len(times)} report times. Correct a mistyped date, "
            "or choose a longer --step."
        )
    return first + step * np.arange(count)


def resample(
    values: Float[np.ndarray, "report *series"],
    times: Int[np.ndarray, " report"],
    grid: Int[np.ndarray, " time"],
    step: int,
    aggregate: str = "mean",
) -> Float[np.ndarray, "time *series"]:
    """Puts reports on a regular step. No report later than a grid time counts toward it.

    Args:
        values: The reports, with NaN for gaps.
        times: Their times, in seconds.
        grid: The regular times.
        step: The seconds between those.
        aggregate: `mean`, `sum`, `max`, `min`, or `vector` for degrees.

    Returns:
        At each grid time t, the aggregate of the reports in (t - step, t]. A sum is NaN unless
        the reports cover the step.
    """
    if aggregate == "vector":
        return wind.as_vectors(values, lambda part: resample(part, times, grid, step))
    inside = slice(*np.searchsorted(times, [grid[0] - step, grid[-1]], side="right"))
    reports = values[inside]
    rows, firsts = np.unique(np.searchsorted(grid, times[inside]), return_index=True)
    result = np.full((len(grid), *values.shape[1:]), np.nan, np.float32)
    if not len(rows) or (len(rows) == len(reports) and aggregate != "sum"):
        result[rows] = reports
    elif aggregate in ("max", "min"):
        extreme = np.fmax if aggregate == "max" else np.fmin
        result[rows] = extreme.reduceat(reports, firsts)
    else:
        known = ~np.isnan(reports)
        counts = np.add.reduceat(known, firsts, dtype=np.float32)
        sums = np.add.reduceat(np.where(known, reports, 0), firsts, dtype=np.float64)
        if aggregate == "mean":
            result[rows] = sums / np.where(counts > 0, counts, np.nan)
        else:
            result[rows] = np.where(counts >= _reports_per_step(values, times, step), sums, np.nan)
    return result


def resample_variable(
    array: xr.DataArray, grid: Int[np.ndarray, " time"], step: int, aggregate: str
) -> Float[np.ndarray, "time station"]:
    """Returns a variable of canonical observations on `grid`, as `resample` does."""
    values = array.values
    times = epoch_seconds(array["time"])
    if aggregate == "sum" and array.attrs.get(HOURLY_TOTAL) and step % HOUR == 0:
        hours = np.arange(grid[0] - step + HOUR, grid[-1] + 1, HOUR)
        values = resample(values, times, hours, HOUR, "max")
        times = hours
    return resample(values, times, grid, step, aggregate)


def commonest_interval(times: Int[np.ndarray, " time"]) -> int:
    """Returns the commonest number of seconds between rising times, or 0 if there is one time."""
    intervals, counts = np.unique(np.diff(times), return_counts=True)
    return int(intervals[counts.argmax()]) if len(intervals) else 0


def report_intervals(
    values: Float[np.ndarray, "report *series"], times: Int[np.ndarray, " report"]
) -> Float[np.ndarray, "*series"]:
    """Returns each series' commonest interval between values, or with one value the rows'."""
    known = ~np.isnan(values.reshape(len(values), -1))
    usual = commonest_interval(times) or np.nan
    intervals = [commonest_interval(times[series]) or usual for series in known.T]
    return np.array(intervals, float).reshape(values.shape[1:])


def _reports_per_step(
    values: Float[np.ndarray, "report *series"], times: Int[np.ndarray, " report"], step: int
) -> Float[np.ndarray, "*series"]:
    """How many reports make a whole sum. It is infinite where one covers more than the step."""
    intervals = np.nan_to_num(report_intervals(values, times), nan=step)
    return np.where(intervals > _CLOCK_TOLERANCE * step, np.inf, np.rint(step / intervals))
