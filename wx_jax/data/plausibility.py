"""Whether a column's values can be in the unit that it was read in."""

import numpy as np
from jaxtyping import Float

from wx_jax.data import variables
from wx_jax.data.variables import DIRECTION, SPEED, STANDARD

_STRONGEST_USUAL_WIND = 30  # m/s. No site has a median above it.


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
    different, impossible = len(np.unique(sample)), wild(*stated or (1, 0))
    varied = len(np.unique(impossible)) > 2 and len(impossible) > len(sample) / 10
    if varied or (len(impossible) == len(sample) and (different > 1 or not stated)):
        choices = variables.unit_choices(kind)
        for unit in (*choices, f"0.1 {choices[0]}"):
            if len(wild(*variables.conversion(kind, unit))) <= len(impossible) / 20:
                return unit
    if stated:
        return ""
    if kind == SPEED and len(sample) >= 48 and np.median(sample) > _STRONGEST_USUAL_WIND:
        return "km/h"
    if kind == "humidity" and different > 2 and sample.max() <= 1.1:
        return "fraction"
    if kind == DIRECTION and different > 12 and abs(sample).max() <= 2 * np.pi + 0.01:
        return "rad"
    return ""
