"""Coordinates, in a list of stations or beside the values."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax.errors import InputError
from wx_jax.io import standard_columns
from wx_jax.io.context import ReadContext
from wx_jax.io.tables import values
from wx_jax.io.tables.meaning import keys
from wx_jax.io.tables.sheet import Sheet, refuse
from wx_jax.meteo import column_names, units
from wx_jax.meteo.variables import CAPACITY, CAPACITY_UNIT

# The range, and the words that say that the numbers count the usual way, or the other.
_AXES = {
    "latitude": (-90, 90, {"n", "north"}, {"s", "south"}),
    "longitude": (-180, 360, {"e", "east"}, {"w", "west"}),
}
_ANGLE = re.compile(
    r"([nsew]?)\s*([-+]?)(\d+(?:\.\d+)?)(?:(?:\s*[°ºd:-]\s*|\s+)"
    r"(?:(\d+(?:\.\d+)?)(?:(?:\s*['′’m:-]\s*|\s+)(?:(\d+(?:\.\d+)?)\s*(?:\"|″|”|''|′′)?)?)?)?)?"
    r"\s*([nsew]?)"
)
_FOOT, _ = units.LENGTH["ft"]


def listed(sheet: Sheet, context: ReadContext) -> pd.DataFrame:
    """A list of stations, with their coordinates, their capacities or both."""
    found = keys.of_stations(sheet, context)
    capacities = _capacities(sheet, context)
    has_capacity_alone = capacities and not {"latitude", "longitude"} & found.keys()
    needed = {"station"} if has_capacity_alone else {"station", *_AXES}
    if not needed <= found.keys():
        raise InputError(
            "it needs the columns station, latitude and longitude, or station and capacity. See "
            "--columns."
        )
    table = pd.DataFrame({"station": values.labels(sheet.cells[found["station"]])} | capacities)
    for name, place in coordinates(sheet, found, context).items():
        refuse(sheet.column(found[name]), np.isinf(place), "degrees, like -3.5 or 3°30'00\"W")
        table[name] = _in_hemispheres(place, name, sheet, found[name] + 1)
    return table.dropna(subset="station").astype({"station": str})


def _capacities(sheet: Sheet, context: ReadContext) -> dict[str, object]:
    """The columns `CAPACITY` and `CAPACITY_UNIT`, if the list has a capacity."""
    for at, header in enumerate(sheet.headers):
        name, unit = column_names.split_unit(header)
        stated = context.meaning(header, at + 1)
        if stated:
            name = stated.name
            unit = stated.unit or unit
        if column_names.is_capacity(name):
            try:
                sizes = values.numbers(sheet.column(at), "", sheet.decimal, context)
            except InputError:
                sizes = None
            if sizes is None:  # The coordinates may be all that is wanted of the list.
                context.assume(
                    f"The stations' {header} is not used, since it holds more than numbers. A unit "
                    "goes into the header, as in capacity (MW)."
                )
                continue
            unit = unit or sheet.units[at] or column_names.capacity_unit(name)
            return {CAPACITY: sizes, CAPACITY_UNIT: unit}
    return {}


def coordinates(
    sheet: Sheet, found: keys.Keys, context: ReadContext
) -> dict[str, Float[np.ndarray, " row"]]:
    """Each row's latitude, longitude and elevation, as far as the sheet has them.

    An angle is infinite where its cell is no coordinate.
    """

    def said(role: str) -> set[str]:
        at = found[role]
        return set(column_names.words(f"{sheet.headers[at]} {sheet.units[at]}").split())

    result = {}
    for name, (low, high, _, backward) in _AXES.items():
        if name in found:
            angles = values.each(sheet.cells[found[name]], degrees)
            place = standard_columns.without_marks(angles, ())
            is_backward = said(name) & backward and not said(name) & {"n", "e", "north", "east"}
            if is_backward and not (place < 0).any():
                place = -place
            result[name] = np.where((place < low) | (place > high), np.inf, place)
    if "elevation" in found:
        height = values.numbers(sheet.column(found["elevation"]), "", sheet.decimal, context)
        if height is not None:
            result["elevation"] = height * (_FOOT if said("elevation") & {"ft", "feet"} else 1)
    return result


def _in_hemispheres(
    place: Float[np.ndarray, " row"], name: str, sheet: Sheet, column: int
) -> Float[np.ndarray, " row"]:
    """Gives a coordinate its sign from the next `column`, if that has only N and S, or E and W."""
    if name not in _AXES or column == len(sheet.headers):
        return place
    *_, forward, backward = _AXES[name]
    known = (
        dict.fromkeys(forward, 1.0)
        | dict.fromkeys(backward, -1.0)
        | dict.fromkeys(values.MISSING, np.nan)
    )
    sign = values.each(sheet.cells[column].astype(str), lambda cell: known.get(cell, 0))
    if (sign == 0).any():
        return place
    return np.where(np.isnan(sign), place, sign * np.abs(place))


def degrees(cell: str) -> float:
    """Returns a lower-case cell such as 48.855, 48°51'18"n or 485118n, or else infinity."""
    if cell in values.MISSING:
        return np.nan
    cell = re.sub(
        r"^(\d{2,3})(\d\d)(\d\d(?:\.\d+)?)(?=[nsew]$)", r"\1 \2 \3", cell.replace(",", ".")
    )
    match = None if cell.endswith("-") else _ANGLE.fullmatch(cell)
    if not match:
        return float(cell) if values.NUMBER.fullmatch(cell) else np.inf
    before, sign, *parts, after = match.groups()
    whole, minutes, seconds = (float(part or 0) for part in parts)
    hemisphere = before + after
    if max(minutes, seconds) >= 60 or (before and after) or (sign == "-" and hemisphere):
        return np.inf
    size = whole + minutes / 60 + seconds / 3600
    return -size if sign == "-" or hemisphere in ("s", "w") else size
