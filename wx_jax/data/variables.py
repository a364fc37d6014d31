"""The standard variables: their units, CF names and physical limits."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from wx_jax.errors import InputError, listing

SPEED, U, V, DIRECTION = WIND = "wind_speed", "wind_u", "wind_v", "wind_direction"

# A value in the standard unit is `factor * value + offset`.
_Units = dict[str, tuple[float, float]]
_SPEED: _Units = {
    **dict.fromkeys(("m/s", "m s-1", "m s**-1", "ms-1"), (1, 0)),
    **dict.fromkeys(("kt", "knot", "knots"), (1852 / 3600, 0)),
    **dict.fromkeys(("km/h", "km h-1"), (1 / 3.6, 0)),
    "mph": (0.44704, 0),
}
_ANGLE: _Units = {
    **dict.fromkeys(("degree", "degrees", "deg", "°"), (1, 0)),
    "rad": (180 / math.pi, 0),
}
_TEMPERATURE: _Units = {
    **dict.fromkeys(("degc", "c", "°c", "celsius", "degree_celsius", "degrees_celsius"), (1, 0)),
    **dict.fromkeys(("k", "kelvin"), (1, -273.15)),
    **dict.fromkeys(("degf", "f", "°f"), (5 / 9, -160 / 9)),
}
_HUMIDITY: _Units = {"%": (1, 0), "percent": (1, 0), "1": (100, 0)}
_PRESSURE: _Units = {
    **dict.fromkeys(("hpa", "mbar", "mb"), (1, 0)),
    "pa": (0.01, 0),
    "kpa": (10, 0),
    "inhg": (33.8639, 0),
}
_ANY = (-math.inf, math.inf)


class Variable(NamedTuple):
    unit: str
    standard_name: str
    units: _Units
    possible: tuple[float, float]  # A report outside this range is a fault.
    bounds: tuple[float, float] = _ANY  # A forecast is held within this one.


# The possible ranges lie just past the world records. Sensors and NWP overshoot 100% humidity.
STANDARD = {
    SPEED: Variable("m s-1", "wind_speed", _SPEED, (0, 115), (0, math.inf)),
    U: Variable("m s-1", "eastward_wind", _SPEED, (-115, 115)),
    V: Variable("m s-1", "northward_wind", _SPEED, (-115, 115)),
    DIRECTION: Variable("degree", "wind_from_direction", _ANGLE, (0, 360)),
    "temperature": Variable("degC", "air_temperature", _TEMPERATURE, (-95, 60)),
    "humidity": Variable("%", "relative_humidity", _HUMIDITY, (0, 110), (0, 100)),
    "pressure": Variable("hPa", "air_pressure", _PRESSURE, (300, 1100)),
}
PLACE = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "elevation": {"standard_name": "surface_altitude", "units": "m"},
}


def conversion(name: str, unit: str) -> tuple[float, float]:
    """The factor and offset that take `unit` to the standard unit. Other variables keep theirs."""
    if name not in STANDARD:
        return 1, 0
    known = STANDARD[name].units
    if unit.strip().lower() not in known:
        raise InputError(f"{name} cannot be in {unit!r}. Its units are: {listing(known, 20)}.")
    return known[unit.strip().lower()]


def attributes(name: str) -> dict[str, str]:
    """A variable's CF attributes."""
    if name not in STANDARD:
        return dict(PLACE.get(name, {"long_name": name}))
    return {"standard_name": STANDARD[name].standard_name, "units": STANDARD[name].unit}


def bounds(name: str) -> tuple[float, float]:
    return STANDARD[name].bounds if name in STANDARD else _ANY


def ordered(names: Iterable[object]) -> tuple[str, ...]:
    """Standard variables first, then the others by name, so that column order never matters."""
    present = {str(name) for name in names}
    return (*(name for name in STANDARD if name in present), *sorted(present - set(STANDARD)))
