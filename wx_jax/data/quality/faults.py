"""Faults that only a series shows: spikes and stuck sensors.

With `hindsight` a report is judged by the later ones too. Without it, by the earlier ones alone,
so a jump is in doubt for one report, and a stuck sensor is believed until it has stuck long enough.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.gaps import last_known
from wx_jax.durations import HOUR
from wx_jax.meteo.variables import DIRECTION, SPEED

# The jump within an hour that makes a spike. Over a longer gap it grows as the root of the time.
JUMPS = {SPEED: 20, "temperature": 15, "humidity": 60, "pressure": 15}
_SUDDEN = 3  # A spike's jump is this many times the change before it. A storm builds up.
STUCK_HOURS = {SPEED: 6, DIRECTION: 48, "temperature": 48, "humidity": 48, "pressure": 48}
_STUCK_REPORTS = 24
# Real weather stays for long below this speed or above this humidity. Airports report from 3 kt.
_CALM, _FOG = 1.6, 95
_DEAD_HOURS = 7 * 24  # No calm lasts this long.
_WINDY, _WINDY_HOURS, _WITNESSES = 8, 12, 4  # Nor this long, among stations this windy and many.


class Reports(NamedTuple):
    """One variable's values, station after station and each in the order of time."""

    station: Int[np.ndarray, " report"]
    row: Int[np.ndarray, " report"]
    time: Int[np.ndarray, " report"]
    value: Float[np.ndarray, " report"]

    @classmethod
    def of(
        cls, values: Float[np.ndarray, "time station"], times: Int[np.ndarray, " time"]
    ) -> "Reports":
        station, row = np.nonzero(~np.isnan(values.T))
        return cls(station, row, times[row], values[row, station])

    @property
    def first(self) -> Bool[np.ndarray, " report"]:
        return np.diff(self.station, prepend=-1) != 0


def spikes(name: str, reports: Reports, hindsight: bool) -> Bool[np.ndarray, " report"]:
    """A single report that leaps out of the blue and, in hindsight, falls straight back."""
    value, first = reports.value, reports.first
    jump = np.where(first, 0, value - np.roll(value, 1))
    hours = np.maximum((reports.time - np.roll(reports.time, 1)) / HOUR, 1)
    limit = JUMPS[name] * np.sqrt(hours)
    if name == SPEED:  # In a gale a change must be larger than the gale.
        limit = np.maximum(limit, np.minimum(value, np.roll(value, 1)))
    large = abs(jump) > limit
    leaps = large & (abs(jump) > _SUDDEN * abs(np.roll(jump, 1)) * ~first)
    if name == SPEED:
        leaps &= jump > 0  # The wind can drop at once, behind a squall or in an eye.
    if not hindsight:
        return leaps
    falls_back = np.roll(large, -1) & (jump * np.roll(jump, -1) < 0)
    return leaps & falls_back


def stuck(name: str, reports: Reports, hindsight: bool) -> Bool[np.ndarray, " report"]:
    """The very same value, for longer than weather keeps it."""
    value, time = reports.value, reports.time
    starts = reports.first | (value != np.roll(value, 1))
    spell = np.cumsum(starts) - 1  # Numbers the spells of one value.
    start = last_known(starts)
    count = np.arange(len(value)) - start + 1
    hours = (time - time[start]) / HOUR
    found = (count >= _STUCK_REPORTS) & (hours >= STUCK_HOURS[name])
    if name == "humidity":
        found &= value < _FOG
    if name == SPEED and (found & (value < _CALM)).any():
        around = _regional_speed(reports)
        total = np.cumsum(around)
        windy = (total - total[start] + around[start]) / count > _WINDY
        found &= (value >= _CALM) | (hours >= _DEAD_HOURS) | (windy & (hours >= _WINDY_HOURS))
    return np.isin(spell, spell[found]) if hindsight else found


def _regional_speed(reports: Reports) -> Float[np.ndarray, " report"]:
    """The stations' median speed in the last whole hour before each report, or 0 if few had one."""
    hours, place = np.unique(reports.time // HOUR, return_inverse=True)
    table = np.full((len(hours), reports.station.max() + 1), np.nan, np.float32)
    table[place, reports.station] = reports.value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        witnesses = (~np.isnan(table)).sum(1)
        median = np.where(witnesses >= _WITNESSES, np.nanmedian(table, 1), 0)
    has_hour_before = np.diff(hours, prepend=hours[0]) == 1
    median_before = np.where(has_hour_before, np.roll(median, 1), 0)
    return median_before[place].astype(float)
