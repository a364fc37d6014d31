"""Where the sun stands, by the Astronomical Almanac's short formulas, and the clear sky."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wx_jax.durations import DAY, YEAR

Degrees = np.ndarray | float

_J2000 = 946_728_000  # Noon of 2000-01-01, in seconds since 1970.
_REFERENCE_YEARS = 55  # Since 1970. The sun's course hardly changes within decades of then.
_HAURWITZ_IRRADIANCE = 1098  # In W/m².
_HAURWITZ_DEPTH = 0.059  # The optical depth with the sun overhead.
_LOWEST_SINE = 1e-3


class Position(NamedTuple):
    """In radians. The places of its methods are in degrees, and broadcast with it."""

    declination: Float[np.ndarray, "*time"]
    hour_angle: Float[np.ndarray, "*time"]  # At Greenwich. It is 0 at solar noon there.

    def direction(self, latitude: Degrees, longitude: Degrees) -> tuple[np.ndarray, ...]:
        """Returns the eastward, northward and upward parts of a unit vector toward the sun."""
        north = np.deg2rad(latitude)
        hour_angle = self.hour_angle + np.deg2rad(longitude)
        along_the_axis = np.sin(self.declination)
        toward_noon = np.cos(self.declination) * np.cos(hour_angle)
        upward = np.sin(north) * along_the_axis + np.cos(north) * toward_noon
        northward = np.cos(north) * along_the_axis - np.sin(north) * toward_noon
        eastward = -np.cos(self.declination) * np.sin(hour_angle)
        return tuple(np.broadcast_arrays(eastward, northward, upward))

    def earlier(self, seconds: np.ndarray) -> "Position":
        """Returns the position less than a day earlier. The declination stays as it is."""
        hour_angle = self.hour_angle - 2 * np.pi * seconds / DAY
        return Position(np.broadcast_to(self.declination, hour_angle.shape), hour_angle)

    def elevation(self, latitude: Degrees, longitude: Degrees) -> np.ndarray:
        """Returns the degrees above the horizon."""
        _, _, upward = self.direction(latitude, longitude)
        return np.rad2deg(np.arcsin(upward.clip(-1, 1)))


def position(times: np.ndarray) -> Position:
    """Returns the sun's position at some seconds since 1970."""
    days = (times - _J2000) / DAY
    anomaly = np.deg2rad(357.528 + 0.9856003 * days)
    mean_longitude = 280.460 + 0.9856474 * days
    longitude = np.deg2rad(mean_longitude + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.deg2rad(23.439 - 4e-7 * days)
    right_ascension = np.arctan2(np.cos(obliquity) * np.sin(longitude), np.cos(longitude))
    sidereal_time = np.deg2rad(280.46061837 + 360.98564736629 * days)
    declination = np.arcsin(np.sin(obliquity) * np.sin(longitude))
    return Position(declination, (sidereal_time - right_ascension) % (2 * np.pi))


def position_in_any_year(time_of_year: np.ndarray, time_of_day: np.ndarray) -> Position:
    """Returns the sun's position at a panel's times, which are shares of a `YEAR` and of a day."""
    times = (_REFERENCE_YEARS + time_of_year.astype(float)) * YEAR
    declination, hour_angle = position(times)
    later = time_of_day - times / DAY
    return Position(declination, (hour_angle + 2 * np.pi * later) % (2 * np.pi))


def clear_sky(upward: np.ndarray) -> np.ndarray:
    """Returns the global horizontal irradiance of a cloudless sky in W/m², by Haurwitz (1945).

    Args:
        upward: The sine of the sun's elevation.
    """
    thinning = np.exp(-_HAURWITZ_DEPTH / np.maximum(upward, _LOWEST_SINE))
    return _HAURWITZ_IRRADIANCE * np.maximum(upward, 0) * thinning
