"""Quality control: suspect values of the standard variables are masked, and reported."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool

from wx_jax.data.base import steps
from wx_jax.data.quality import faults
from wx_jax.errors import InputError, listing, warn
from wx_jax.meteo.variables import DIRECTION, SPEED, STANDARD, U, V

# What a value is judged by: itself, the earlier reports too, or all of them.
Evidence = Literal["range", "past", "hindsight"]

# One faulty part of a wind report spoils the parts that are computed from it.
_DERIVED = {SPEED: (U, V), DIRECTION: (U, V), U: (V, DIRECTION), V: (U, DIRECTION)}
_SERIES_CHECKS = (
    ("in a spike", faults.JUMPS, faults.spikes),
    ("from a stuck sensor", faults.STUCK_HOURS, faults.stuck),
)


class Suspect(NamedTuple):
    """The values of one variable that failed one check."""

    variable: str
    fault: str
    number: int
    share: float
    example: str

    def __str__(self) -> str:
        values = "values" if self.number > 1 else "value"
        return f"{self.number} {self.variable} {values} {self.fault}, such as {self.example}"


def screen(data: xr.Dataset, evidence: Evidence) -> tuple[xr.Dataset, list[Suspect]]:
    """Checks a canonical dataset.

    Args:
        data: Observations or NWP.
        evidence: What a value is judged by.

    Returns:
        A copy with the suspect values masked, and an entry for each check that some failed.
    """
    data = data.copy()
    suspects = []
    others = [name for name in STANDARD if name not in (SPEED, DIRECTION)]
    for name in (SPEED, DIRECTION, *others):
        if name not in data:
            continue
        for fault, bad in _checks(data, name, evidence):
            if bad.any():
                suspects.append(_described(data[name], fault, bad))
                for spoiled in {name, *_DERIVED.get(name, ())} & set(data):
                    data[spoiled] = data[spoiled].where(~bad)
    return data, suspects


def control(data: xr.Dataset, what: str, evidence: Evidence) -> xr.Dataset:
    """Masks suspect values with a warning, and refuses a variable that is mostly impossible."""
    data, suspects = screen(data, evidence)
    for suspect in suspects:
        if suspect.fault.startswith("outside") and suspect.share > 0.5:
            raise InputError(
                f"Most {suspect.variable} in the {what} is impossible: {suspect}. If it is in "
                f"another unit, say so: --columns=COLUMN={suspect.variable}:UNIT."
            )
        warn(f"Masked in the {what}: {suspect}. --noquality_control keeps such values.")
    return data


def _checks(
    data: xr.Dataset, name: str, evidence: Evidence
) -> Iterator[tuple[str, Bool[np.ndarray, "..."]]]:
    """Each check in turn, on `data` as the caller has masked it so far."""
    low, high = STANDARD[name].possible
    values = data[name].values
    yield f"outside {low} to {high} {STANDARD[name].unit}", (values < low) | (values > high)
    if evidence == "range":
        return
    for fault, checked, check in _SERIES_CHECKS:
        if name in checked and data[name].count():
            reports = faults.Reports.of(data[name].values, steps.epoch_seconds(data["time"]))
            bad = np.zeros(values.shape, bool)
            bad[reports.row, reports.station] = check(name, reports, evidence == "hindsight")
            yield fault, bad


def _described(array: xr.DataArray, fault: str, bad: Bool[np.ndarray, "..."]) -> Suspect:
    first = array[np.unravel_index(bad.argmax(), bad.shape)]
    place = " ".join(str(first[dim].values) for dim in array.dims if dim != "lead")
    example = f"{float(first):.4g} at {place}"
    if "station" in array.dims:
        stations = array["station"].values[bad.reshape(-1, bad.shape[-1]).any(0)]
        if len(stations) > 1:
            others = stations[stations != first["station"].item()]
            example += f" (and at {listing(others, 5)})"
    number = int(bad.sum())
    return Suspect(str(array.name), fault, number, number / int(array.count()), example)
