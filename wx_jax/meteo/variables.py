"""The standard variables: their units, CF names and physical limits."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from wx_jax.errors import InputError, listing
from wx_jax.meteo import units
from wx_jax.meteo.units import Units

SPEED, U, V, DIRECTION = WIND = "wind_speed", "wind_u", "wind_v", "wind_direction"

UNBOUNDED = (-math.inf, math.inf)

# What a reader may know of a variable, in its attributes.
GUSTS_ONLY = "reported_only_with_a_gust"
HOURLY_TOTAL = "total_since_the_hourly_report"
ACCUMULATED_SINCE = "accumulated_since_leads"  # The seconds of a run at which a total restarts.
CALLED_ACCUMULATED = "described_as_accumulated"  # Which its values have to bear out.
AVERAGED_SINCE = "averaged_since_leads"  # The seconds of a run at which a running mean restarts.
PER_PERIOD = "running_values_undone"
READER_ATTRIBUTES = (
    "units",
    GUSTS_ONLY,
    HOURLY_TOTAL,
    ACCUMULATED_SINCE,
    CALLED_ACCUMULATED,
    AVERAGED_SINCE,
    PER_PERIOD,
)
PUBLICATION_DELAY = "publication_delay_hours"  # In NWP, a variable that is no input.
CAPACITY = "capacity"  # As a coordinate of the stations.
CAPACITY_UNIT = "capacity_unit"  # Beside it, in a list of stations.
# And of a dataset.
TIMEZONE = "timezone"  # That of the user's local day.
TIMES_MOVED = "times_moved_by_seconds"  # From their periods' starts, by what the files said.


class Variable(NamedTuple):
    unit: str
    standard_name: str
    units: Units
    possible: tuple[float, float]  # A report outside this range is a fault.
    bounds: tuple[float, float] = UNBOUNDED  # A forecast is held within this one.


# The possible ranges lie just past the world records. Sensors and NWP overshoot 100% humidity.
STANDARD = {
    SPEED: Variable("m s-1", "wind_speed", units.SPEED, (0, 115), (0, math.inf)),
    U: Variable("m s-1", "eastward_wind", units.SPEED, (-115, 115)),
    V: Variable("m s-1", "northward_wind", units.SPEED, (-115, 115)),
    DIRECTION: Variable("degree", "wind_from_direction", units.ANGLE, (0, 360)),
    "temperature": Variable("degC", "air_temperature", units.TEMPERATURE, (-95, 60)),
    "humidity": Variable("%", "relative_humidity", units.HUMIDITY, (0, 110), (0, 100)),
    "pressure": Variable("hPa", "air_pressure", units.PRESSURE, (300, 1100)),
}
PLACE = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "elevation": {"standard_name": "surface_altitude", "units": "m"},
}


def conversion(name: str, unit: str) -> tuple[float, float]:
    """Returns the factor and offset that take `unit` to the standard unit of `name`.

    A variable that is not standard keeps its unit. An unknown unit raises InputError.
    """
    if name not in STANDARD:
        return 1, 0
    found = units.conversion(unit, STANDARD[name].units)
    if not found:
        raise InputError(
            f"{name} cannot be in {unit!r}. Its units are: {listing(unit_choices(name))}."
        )
    return found


def unit_choices(name: str) -> list[str]:
    """One spelling of each unit that a standard variable can be in."""
    first_spellings: dict[tuple[float, float], str] = {}
    for unit, factor_and_offset in STANDARD[name].units.items():
        first_spellings.setdefault(factor_and_offset, unit)
    return list(first_spellings.values())


def attributes(name: str) -> dict[str, str]:
    """Returns the CF attributes of the variable `name`."""
    if name not in STANDARD:
        return dict(PLACE.get(name, {"long_name": name}))
    return {"standard_name": STANDARD[name].standard_name, "units": STANDARD[name].unit}


def bounds(name: str) -> tuple[float, float]:
    return STANDARD[name].bounds if name in STANDARD else UNBOUNDED


def ordered(names: Iterable[object]) -> tuple[str, ...]:
    """Standard variables first, then the others by name, so that column order never matters."""
    present = {str(name) for name in names}
    return (*(name for name in STANDARD if name in present), *sorted(present - set(STANDARD)))
