"""Wind as speed and direction, and as a vector."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, "*shape"]

# Slower than any anemometer resolves, and faster than the rounding left by opposed vectors.
_CALM = 1e-5


def components(speed: Values, direction: Values) -> tuple[Values, Values]:
    """The wind toward east and north. A calm is the zero vector, whatever its direction says."""
    angle = np.deg2rad(direction)
    calm = speed == 0
    return np.where(calm, 0, -speed * np.sin(angle)), np.where(calm, 0, -speed * np.cos(angle))


def direction(u: Values, v: Values) -> Values:
    """Returns the degrees that the wind `(u, v)` comes from, in [0, 360), or NaN for a calm."""
    return np.where(np.hypot(u, v) < _CALM, np.nan, wrap(np.rad2deg(np.arctan2(-u, -v))))


def as_vectors(angles: Float[np.ndarray, "..."], average: Callable[[Any], Any]) -> Values:
    """Returns `average` of degrees, taken of their unit vectors. Signed angles stay signed."""
    mean = direction(*map(average, components(np.ones_like(angles), angles)))
    return turn(mean, np.zeros((), mean.dtype)) if (angles < 0).any() else mean


def wrap(angle: Values) -> Values:
    """Returns the same angle in [0, 360)."""
    return angle % 360 % 360  # The first remainder of a tiny negative angle rounds to 360.


def turn(angle: Float[np.ndarray, "*#shape"], origin: Float[np.ndarray, "..."]) -> Values:
    """Returns the shortest signed turn from `origin` to `angle`, in degrees."""
    return (angle - origin + 180) % 360 - 180
