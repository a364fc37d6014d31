"""Physical range checks."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from wx_jax.data.variables import DIRECTION, SPEED, STANDARD, U, V
from wx_jax.errors import InputError, warn

# One impossible part of a wind report spoils the parts that are computed from it.
_DERIVED = {SPEED: (U, V), DIRECTION: (U, V), U: (V, DIRECTION), V: (U, DIRECTION)}


class Suspect(NamedTuple):
    """The impossible values of one variable."""

    variable: str
    number: int
    share: float
    example: str

    def __str__(self) -> str:
        low, high = STANDARD[self.variable].possible
        return (
            f"{self.number} {self.variable} value{'s' * (self.number > 1)} outside {low} to {high} "
            f"{STANDARD[self.variable].unit}, such as {self.example}"
        )


def screen(data: xr.Dataset) -> tuple[xr.Dataset, list[Suspect]]:
    """Masks impossible values, and lists them. Each value is judged on its own."""
    data, suspects = data.copy(), []
    for name in (SPEED, DIRECTION, *(n for n in STANDARD if n not in (SPEED, DIRECTION))):
        if name not in data:
            continue
        low, high = STANDARD[name].possible
        bad = (data[name] < low) | (data[name] > high)
        if number := int(bad.sum()):
            first = data[name][np.unravel_index(bad.values.argmax(), bad.shape)]
            place = " ".join(str(first[d].values) for d in data[name].dims if d != "lead")
            share = number / int(data[name].count())
            suspects.append(Suspect(name, number, share, f"{float(first):.4g} at {place}"))
            for spoiled in {name, *_DERIVED.get(name, ())} & set(data):
                data[spoiled] = data[spoiled].where(~bad)
    return data, suspects


def control(data: xr.Dataset, what: str) -> xr.Dataset:
    """Masks impossible values with a warning, and refuses a variable that is mostly such."""
    data, suspects = screen(data)
    for suspect in suspects:
        if suspect.share > 0.5:
            raise InputError(
                f"Most {suspect.variable} in the {what} is impossible: {suspect}. If it is in "
                f"another unit, say so: --columns=COLUMN={suspect.variable}:UNIT."
            )
        warn(f"Masked in the {what}: {suspect}. --noquality_control keeps such values.")
    return data
