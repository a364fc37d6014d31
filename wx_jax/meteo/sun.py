"""Where the sun stands, by the short formulas of the Astronomical Almanac."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wx_jax.durations import DAY

_J2000 = 946_728_000  # Noon of 2000-01-01, in seconds since 1970.


class Position(NamedTuple):
    """In radians."""

    declination: Float[np.ndarray, "*time"]
    hour_angle: Float[np.ndarray, "*time"]  # At Greenwich. It is 0 at solar noon there.

    def elevation(self, latitude: np.ndarray | float, longitude: np.ndarray | float) -> np.ndarray:
        """Returns the degrees above the horizon at places in degrees, which broadcast with it."""
        north = np.deg2rad(latitude)
        hour_angle = self.hour_angle + np.deg2rad(longitude)
        by_season = np.sin(north) * np.sin(self.declination)
        by_hour = np.cos(north) * np.cos(self.declination) * np.cos(hour_angle)
        return np.rad2deg(np.arcsin((by_season + by_hour).clip(-1, 1)))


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
