"""Whether a speed or a temperature has changed its unit, judged by its level.

A storm raises the observations and the NWP together, and one run agrees with the one before it.
A unit raises one feed alone, by a known factor. So a level is compared with the other feed's, the
other stations' and the previous run's. It is compared with the climate only if nothing else is
there.
"""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import DAY, HOUR
from wx_jax.meteo import units
from wx_jax.meteo.variables import SPEED
from wx_jax.monitoring import series
from wx_jax.monitoring.series import TEMPERATURE, Series
from wx_jax.verify.metrics import defined_mean

# The spans before an issue time that a level is the mean of. The horizon follows as one more.
_WINDOWS = (6 * HOUR, DAY, 4 * DAY, 14 * DAY)
_SAMPLES = 24  # Of each window, at most.
_MIN_SHARE = 0.6  # Of those must have a value.
_LIGHT_WIND = 0.3  # m/s. It keeps the logarithm of a calm finite.
_MIN_STATIONS = 3  # To tell which one differs.
_CANDIDATES = {
    SPEED: {"km/h": units.SPEED["km/h"], "knots or mph": units.SPEED["kt"]},
    TEMPERATURE: {"°F": units.TEMPERATURE["degf"], "K": units.TEMPERATURE["k"]},
}
_MIN_DEVIATION = {SPEED: 0.05, TEMPERATURE: 2.0}  # In the logarithm, and in degrees.
_MIN_EXPLAINED = 0.8  # Of the change that the unit would make.
_FITS = 2.5  # Deviations. Converted, the level must be this usual.


class Against(enum.IntEnum):
    CLIMATE = 0
    OTHER_FEED = 1
    OTHER_STATIONS = 2
    PREVIOUS_RUN = 3


# How many deviations from its usual value make a comparison suspect.
_SUSPECT = np.array([4.0, 4.2, 6.0, 6.0])[:, None, None]
# The last station is the median of all.
Comparisons = Float[np.ndarray, "against window station_and_all series"]


class UnitChange(NamedTuple):
    series: Series
    unit: str
    stations: Bool[np.ndarray, " station"]


def watched(all_series: list[Series]) -> list[Series]:
    """Returns the series whose levels are compared."""
    return [one for one in all_series if one.quantity in _CANDIDATES]


def compare(
    data: Aligned, compared: list[Series], issues: Int[np.ndarray, " issue"]
) -> Float[np.ndarray, "issue against window station_and_all series"]:
    """Returns each level less what it is compared with. Speeds are in logarithms."""
    layout, windows = data.layout, []
    for seconds in _WINDOWS:
        steps = max(seconds // layout.step, 1)
        back = np.unique(np.linspace(0, steps - 1, _SAMPLES).round().astype(int))
        windows.append(series.past(data, compared, issues[:, None] - back))
    windows.append(series.ahead(data, compared, issues)[:, : layout.horizon])
    is_speed = np.array([one.quantity == SPEED for one in compared], bool)

    def level(values: np.ndarray, beside: np.ndarray) -> np.ndarray:
        """The mean where both have a value, at each station and then their median."""
        values = np.where(np.isnan(beside), np.nan, values)
        means = defined_mean(values, (1,))
        means[np.isnan(values).mean(1) > 1 - _MIN_SHARE] = np.nan
        of_all = _median(means)
        of_all[np.isnan(means).all(2).mean(1) > 1 - _MIN_SHARE] = np.nan
        means = np.concatenate([means, of_all], 1)
        return np.where(is_speed, np.log(np.abs(means) + _LIGHT_WIND), means)

    def difference(values: np.ndarray, others: np.ndarray) -> np.ndarray:
        return level(values, others) - level(others, values)

    shape = len(issues), len(Against), len(windows), len(layout.stations) + 1, len(compared)
    found = np.full(shape, np.nan, np.float32)
    partners = np.array([_partner(one, compared) for one in compared], int)
    for at, values in enumerate(windows):
        levels = found[:, Against.CLIMATE, at] = level(values, values)
        others = np.where(partners >= 0, values[..., partners], np.nan)
        found[:, Against.OTHER_FEED, at] = difference(values, others)
        if len(layout.stations) >= _MIN_STATIONS:
            found[:, Against.OTHER_STATIONS, at, :-1] = levels[:, :-1] - levels[:, -1:]
    before = series.ahead(data, compared, issues, earlier=1)[:, : layout.horizon]
    found[:, Against.PREVIOUS_RUN, -1] = difference(windows[-1], before)
    return found


def changes(
    compared: list[Series],
    now: Comparisons,
    usual: Comparisons,
    deviation: Comparisons,
    doubt: float,
) -> Iterator[UnitChange]:
    """Yields the series whose levels another unit would explain.

    Args:
        compared: The `watched` series.
        now: What `compare` gives at the issue time.
        usual: Its mean in training.
        deviation: Its standard deviation there.
        doubt: 1, or more in a season that training did not see.
    """
    stations = now.shape[2] - 1
    suspect = _SUSPECT + np.append(np.full(stations, np.log(stations) / 2), 0)
    for at, one in enumerate(compared):
        excess, levels = now[..., at] - usual[..., at], now[Against.CLIMATE, ..., at]
        size = np.maximum(deviation[..., at], _MIN_DEVIATION[one.quantity])
        size[Against.CLIMATE] *= doubt
        counted = _counted(one, ~np.isnan(excess))
        misfits = {}
        for unit, (factor, offset) in _CANDIDATES[one.quantity].items():
            rise = -np.log(factor) if one.quantity == SPEED else levels * (1 - factor) - offset
            misfit = np.abs(excess - rise) / size
            needed = np.maximum(suspect * size, _MIN_EXPLAINED * rise)
            fits = misfit < np.maximum(_FITS, (1 - _MIN_EXPLAINED) * rise / size)
            found = counted & (excess > needed) & fits
            if found.any():
                misfits[unit] = misfit[found].min(), found.any((0, 1))
        if misfits:
            unit = min(misfits, key=lambda unit: misfits[unit][0])
            marks = misfits[unit][1]
            yield UnitChange(one, unit, marks[:-1] | marks[-1])


def _counted(
    one: Series, known: Bool[np.ndarray, "against window station_and_all"]
) -> Bool[np.ndarray, "against window station_and_all"]:
    """Which comparisons count. A station's own level does only beside something else."""
    counted = known.copy()
    counted[[Against.CLIMATE, Against.PREVIOUS_RUN], :, :-1] = False
    counted[:, 0, :-1] = False  # A few hours at one station say too little.
    if known[Against.OTHER_FEED].any():
        counted[Against.CLIMATE] = False
        counted[Against.OTHER_FEED if one.is_nwp else Against.OTHER_STATIONS, :, :-1] = False
    return counted


def _partner(one: Series, compared: list[Series]) -> int:
    """The place of the same quantity in the other feed, under the same name if it has that."""
    alike = [
        (other.name != one.name, other.name != other.quantity, at)
        for at, other in enumerate(compared)
        if other.quantity == one.quantity and other.is_nwp != one.is_nwp
    ]
    return min(alike)[-1] if alike else -1


def _median(
    levels: Float[np.ndarray, "issue station series"],
) -> Float[np.ndarray, "issue 1 series"]:
    """As `np.nanmedian`, in a fraction of its time."""
    counts = (~np.isnan(levels)).sum(1)
    middle = np.stack([np.maximum(counts - 1, 0) // 2, counts // 2], 1)
    return np.take_along_axis(np.sort(levels, 1), middle, 1).mean(1, keepdims=True)
