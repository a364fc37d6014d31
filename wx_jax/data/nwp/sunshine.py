"""An NWP's irradiance at a finer step than its own, through the clear-sky index.

The index changes smoothly from one period to the next, and each period keeps its energy. So the
energy so far is a cubic curve, which never falls, of the clear sky's energy so far. Without
coordinates it is such a curve of the time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wx_jax.meteo import sun

_NIGHT_SKY = 0.1  # W/m². It gives every period a width.
_STEEPEST = 3  # Times its mean slope. A cubic whose ends are no steeper never falls.
_NEGLIGIBLE = 0.02  # Of a period's width. A night this narrow says nothing of the index at dawn.

Places = Float[np.ndarray, "2 station"]  # Latitudes and longitudes.
Seconds = Int[np.ndarray, "..."]


class Spans(NamedTuple):
    start: Seconds
    end: Seconds


def means(
    values: Float[np.ndarray, "period *series"],
    periods: Spans,
    parts: Spans,
    period_of: Int[np.ndarray, " part"],
    places: Places | None,
) -> Float[np.ndarray, "part *series"]:
    """Returns the mean irradiance during some parts of the periods.

    Args:
        values: The mean over each period. Their last axis is the station, if there are `places`.
        periods: In order.
        parts: What to average over.
        period_of: The period that each part lies in.
        places: Where the stations are, or None if that is unknown.
    """

    def by_series(of_times: np.ndarray) -> np.ndarray:
        return np.expand_dims(of_times, tuple(range(1, 1 + values.ndim - of_times.ndim)))

    start, end, part_start, part_end = map(by_series, _clear_energy([*periods, *parts], places))
    widths = end - start
    index = values * by_series(periods.end - periods.start) / widths
    is_joined = by_series(periods.start[1:] == periods.end[:-1])
    at_start = np.concatenate([index[:1], _at_border(index, widths, is_joined, side=1)])
    at_end = np.concatenate([_at_border(index, widths, is_joined, side=0), index[-1:]])

    start, widths, index, at_start, at_end = (
        of_periods[period_of] for of_periods in (start, widths, index, at_start, at_end)
    )

    def energy_until(clear_energy: np.ndarray) -> np.ndarray:
        share = ((clear_energy - start) / widths).clip(0, 1)
        bend = (at_start - index) * (1 - share) - (at_end - index) * share
        return widths * share * (index + bend * (1 - share))

    energy = energy_until(part_end) - energy_until(part_start)
    return (energy / by_series(parts.end - parts.start)).astype(values.dtype)


def _clear_energy(times: list[Seconds], places: Places | None) -> list[np.ndarray]:
    """From the first of all times to each: `[time, station]`, or without places the seconds."""
    if places is None:
        return [some.astype(float) for some in times]
    grid = np.unique(np.concatenate(times))
    middles = (grid[1:] + grid[:-1]) / 2
    _, _, upward = sun.position(middles[:, None]).direction(*places)
    energy = (sun.clear_sky(upward) + _NIGHT_SKY) * np.diff(grid)[:, None]
    so_far = np.pad(energy.cumsum(0), ((1, 0), (0, 0)))
    return [so_far[np.searchsorted(grid, some)] for some in times]


def _at_border(
    index: np.ndarray, widths: np.ndarray, is_joined: np.ndarray, side: int
) -> np.ndarray:
    """The index where two periods meet, for the earlier of them (0) or for the later (1)."""
    this, other = np.s_[side : len(index) - 1 + side], np.s_[1 - side : len(index) - side]
    weight = widths[other] / (widths[this] + widths[other])
    between = index[this] + weight * (index[other] - index[this])
    lowest = np.where(weight > _NEGLIGIBLE, np.minimum(index[this], index[other]), index[this])
    between = np.minimum(between, _STEEPEST * lowest).clip(0)
    return np.where(is_joined & (index[this] > 0) & ~np.isnan(between), between, index[this])
