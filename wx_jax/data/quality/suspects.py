"""Quality control: suspect values are masked, and reported."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool

from wx_jax.data.base import steps
from wx_jax.data.base.rules import Rule
from wx_jax.data.quality import faults
from wx_jax.errors import InputError, counted, listing, warn
from wx_jax.meteo.kinds import KINDS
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
        values = counted(self.number, f"{self.variable} value")
        return f"{values} {self.fault}, such as {self.example}"


def screen(
    data: xr.Dataset, evidence: Evidence, rules: Iterable[Rule] = ()
) -> tuple[xr.Dataset, list[Suspect]]:
    """Checks a canonical dataset.

    Args:
        data: Observations or NWP, in standard units.
        evidence: What a value of a standard variable is judged by.
        rules: Those of other variables, which are held to what their kind can have.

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
    for rule in rules:
        kind = KINDS[rule.kind]
        if rule.name in data and kind.unit:
            array = data[rule.name]
            fault, bad = _range_check(array, kind.possible, array.attrs.get("units", kind.unit))
            if bad.any():
                suspects.append(_described(array, fault, bad))
                data[rule.name] = array.where(~bad)
    return data, suspects


def control(
    data: xr.Dataset, what: str, evidence: Evidence, rules: Iterable[Rule] = ()
) -> xr.Dataset:
    """Masks what `screen` finds, with a warning that calls the data `what`.

    A standard variable that is mostly impossible is refused.
    """
    data, suspects = screen(data, evidence, rules)
    for suspect in suspects:
        is_mostly_impossible = suspect.fault.startswith("outside") and suspect.share > 0.5
        if is_mostly_impossible and suspect.variable in STANDARD:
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
    yield _range_check(data[name], STANDARD[name].possible, STANDARD[name].unit)
    if evidence == "range":
        return
    for fault, checked, check in _SERIES_CHECKS:
        if name in checked and data[name].count():
            reports = faults.Reports.of(data[name].values, steps.epoch_seconds(data["time"]))
            bad = np.zeros(data[name].shape, bool)
            bad[reports.row, reports.station] = check(name, reports, evidence == "hindsight")
            yield fault, bad


def _range_check(
    array: xr.DataArray, possible: tuple[float, float], unit: str
) -> tuple[str, Bool[np.ndarray, "..."]]:
    low, high = possible
    fault = f"below {low} {unit}" if np.isinf(high) else f"outside {low} to {high} {unit}"
    return fault, (array.values < low) | (array.values > high)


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
