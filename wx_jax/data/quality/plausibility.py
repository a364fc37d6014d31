"""Whether a column's values can be in the unit that it was read in."""

import re

import numpy as np
import xarray as xr
from jaxtyping import Float

from wx_jax.data.base.rules import Rule
from wx_jax.errors import listing
from wx_jax.meteo import column_names, kinds, units, variables
from wx_jax.meteo.variables import DIRECTION, SPEED, STANDARD

_STRONGEST_USUAL_WIND = 30  # m/s. No site has a median above it.
_STRONG_USUAL_WIND, _HOTTEST_USUAL = 18, 42  # Few have one above these, in m/s and °C.
_MERCURY = (700, 800)  # The pressure at sea level, in mmHg.
FASTEST_WRITTEN = 150  # In any usual unit.
_NO_WIND = re.compile(
    r"(?i)temp|humid|press|volt|batt|current|soil|cloud|visib|snow|price|load|yield|generat|energy"
    r"|^[tlmh]cc$"  # ECMWF's cloud covers.
)
_MIN_WIND_SAMPLE = 48  # Fewer speeds may all be of one storm.


def is_signed(sample: Float[np.ndarray, " value"]) -> bool:
    """Returns whether a sample of angles runs from -180 to 180."""
    negative = sample[sample < 0]
    plenty = len(negative) > len(sample) / 20 and len(np.unique(negative)) > 2
    return bool(plenty and 2 * np.pi < abs(sample).max() <= 180)


def other_unit(
    sample: Float[np.ndarray, " value"], kind: str, stated: tuple[float, float] | None
) -> str:
    """Finds the unit that a column's values suggest.

    A few wild values, or one that a dead sensor repeats, are left to quality control.

    Args:
        sample: Some of the values, as they are written.
        kind: The standard variable that they measure.
        stated: The factor and offset of the unit that the file states, if it does.

    Returns:
        A unit, or an empty string if the values can be in the stated or the standard one.
    """
    low, high = STANDARD[kind].possible

    def wild(factor: float, offset: float) -> np.ndarray:
        return sample[(sample * factor + offset < low) | (sample * factor + offset > high)]

    if not sample.any():
        return ""
    different = len(np.unique(sample))
    factor, offset = stated or (1, 0)
    impossible = wild(factor, offset)
    varied = len(np.unique(impossible)) > 2 and len(impossible) > len(sample) / 10
    if varied or (len(impossible) == len(sample) and (different > 1 or not stated)):
        choices = variables.unit_choices(kind)
        for unit in (*choices, f"0.1 {choices[0]}"):
            if len(wild(*variables.conversion(kind, unit))) <= len(impossible) / 20:
                return unit
    if stated:
        return ""
    has_many_speeds = kind == SPEED and len(sample) >= _MIN_WIND_SAMPLE
    if has_many_speeds and np.median(sample) > _STRONGEST_USUAL_WIND:
        return "km/h"
    if kind == "humidity" and different > 2 and sample.max() <= 1.1:
        return "fraction"
    if kind == DIRECTION and different > 12 and abs(sample).max() <= 2 * np.pi + 0.01:
        return "rad"
    return ""


def doubtful_unit(sample: Float[np.ndarray, " value"], kind: str, at_sea_level: bool) -> str:
    """Finds a unit that suits a column better, where its values are possible but unusual.

    Args:
        sample: Some of the values as they were read, in the standard unit.
        kind: The standard variable that they measure.
        at_sea_level: Whether a pressure is taken to be at sea level. A mountain station's own in
            hPa looks like one in mmHg.

    Returns:
        A unit, or an empty string if the values are usual.
    """
    median = np.median(sample) if len(sample) else np.nan
    if kind == "pressure" and at_sea_level and _MERCURY[0] < median < _MERCURY[1]:
        return "mmHg"
    if kind == "temperature" and median > _HOTTEST_USUAL:
        return "degF"
    if kind == SPEED and len(sample) >= _MIN_WIND_SAMPLE and median > _STRONG_USUAL_WIND:
        return "km/h"
    return ""


def is_absent_sensor(sample: Float[np.ndarray, " value"], kind: str) -> bool:
    """Returns whether the values are the zeros that a logger writes for a sensor that it lacks."""
    fewest = {"pressure": 1, "humidity": 2, "temperature": 6}.get(kind, np.inf)
    return len(sample) >= fewest and not sample.any()


def likely_wind(data: xr.Dataset) -> str:
    """Returns a sentence on which of the variables could be the wind speed, and how to say so."""

    def could_be(name: str) -> bool:
        values = data[name].values
        other = column_names.is_other_quantity(name) or column_names.is_relative(name)
        unit = data[name].attrs.get("units", "")
        is_in_other_unit = units.is_known(unit) and not units.conversion(unit, units.SPEED)
        if other or is_in_other_unit or column_names.is_capacity(name) or _NO_WIND.search(name):
            return False
        if Rule.suggested(name, data[name].attrs.get("units", "")).kind != kinds.OTHER:
            return False
        low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
        in_range = bool(0 <= low < high <= FASTEST_WRITTEN)
        return in_range and column_names.parse(name).kind in ("", SPEED)

    likely = [name for name in map(str, data) if could_be(name)]
    likely.sort(key=lambda name: not column_names.parse(name).kind)  # Those called a speed first.
    if not likely:
        return "If a column is its speed, give --columns='HEADER=wind_speed:UNIT'."
    return (
        f"By the values, it could be {listing(likely, 4)}. If so, give "
        f"--columns='{likely[0]}=wind_speed', with :UNIT after it unless that is m/s."
    )
