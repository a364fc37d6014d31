"""Named arrays at stations to the standard variables: their names, units and wind rotation."""

import re

import numpy as np
import xarray as xr
from jaxtyping import Float

from wx_jax.data import names
from wx_jax.data.names import Fit, Name
from wx_jax.data.variables import DIRECTION, SPEED, STANDARD, U, V
from wx_jax.errors import InputError
from wx_jax.io import naming
from wx_jax.io.naming import Meaning
from wx_jax.io.reading import SKIP, Reading

_KINDS = {variable.standard_name: name for name, variable in STANDARD.items()} | {
    "x_wind": U,
    "y_wind": V,
    "grid_eastward_wind": U,
    "grid_northward_wind": V,
    "air_pressure_at_sea_level": "pressure",
    "air_pressure_at_mean_sea_level": "pressure",
    "surface_air_pressure": "pressure",
}
_RELATED = {"wind_speed_of_gust": SPEED, "dew_point_temperature": "temperature"}
_UNTURNED = np.deg2rad(0.5)
HEIGHT, RELATIVE = "height_above_ground", "GRIB_uvRelativeToGrid"  # In a field's attributes.


def parse(header: str, attrs: dict) -> Name:
    """A field's meaning, from its CF standard name if it has one, and else from its own."""
    name, standard = names.parse(header), str(attrs.get("standard_name", "unknown"))
    described = str(attrs.get("long_name", ""))
    if standard in _KINDS:
        fit = name.fit if name.kind == _KINDS[standard] else Fit.QUALIFIED
        name = name._replace(kind=_KINDS[standard], fit=fit)
    elif standard in _RELATED:
        name = name._replace(kind=_RELATED[standard], fit=Fit.NONE)
    elif standard != "unknown" and name.fit != Fit.EXACT and not name.kind.startswith("wind_s"):
        name = Name(header)
    elif not name.kind and (told := names.parse(described)).kind:
        name = told._replace(bare=header, fit=max(told.fit, Fit.QUALIFIED))
    if name.fit != Fit.EXACT and (
        names.is_relative(described)
        or re.search(r"\d_?hPa$", header)
        or re.search("m(ax|in)imum", str(attrs.get("cell_methods")))
    ):
        name = name._replace(fit=Fit.NONE)
    height = 0 if standard == "surface_air_pressure" else name.height
    height = height if name.kind == "pressure" else attrs.get(HEIGHT, height)
    unit = str(attrs.get("units", ""))
    return name._replace(
        bare=header if unit or not name.kind else name.bare, unit=unit or name.unit, height=height
    )


def standardised(
    fields: dict[str, xr.Variable], angle: Float[np.ndarray, " station"] | None, reading: Reading
) -> dict[str, xr.Variable]:
    """`angle` is how far a grid's x axis is turned from east at each station, if any."""
    parsed = {header: parse(header, field.attrs) for header, field in fields.items()}
    fields = fields | _turned(fields, parsed, angle, reading)
    stated = {header: said for header in fields if (said := reading.meaning(header))}
    meanings = [Meaning.stated(h, s, parsed[h].unit) for h, s in stated.items() if s.name != SKIP]
    taken = {m.name: parsed[m.header] for m in meanings if m.name in STANDARD}
    free = [header for header in fields if header not in stated]
    meanings += naming.choose(free, [parsed[header] for header in free], taken, reading)
    naming.describe(meanings, reading)
    found: dict[str, xr.Variable] = {}
    for meaning in meanings:
        if meaning.name in found:
            raise InputError(f"more than one variable is {meaning.name}. See --columns.")
        field = fields[meaning.header]
        values = np.where(abs(field.values) < 1e30, field.values, np.nan).astype(np.float32)
        plain = meaning.header == meaning.name and not meaning.unit
        values = naming.standard_values(naming.without_marks(values, ()), meaning, reading, plain)
        found[meaning.name] = xr.Variable(field.dims, values)
    return found


def _turned(
    fields: dict[str, xr.Variable],
    parsed: dict[str, Name],
    angle: Float[np.ndarray, " station"] | None,
    reading: Reading,
) -> dict[str, xr.Variable]:
    """The winds that are given along a grid's axes, turned to east and north."""
    if angle is not None and abs(np.angle(np.exp(1j * angle))).max() < _UNTURNED:
        return {}
    winds = [h for h in fields if parsed[h].kind in (U, V, DIRECTION) and not _skipped(h, reading)]
    relative = [
        h for h in winds if _is_relative(h, fields[h].attrs, parsed[h], angle is not None, reading)
    ]
    if not relative:
        return {}
    if angle is None:
        raise InputError(
            f"{relative[0]} lies along a grid's axes, and the file has no grid to turn it by. If "
            "those axes are east and north, give --grid_winds=earth."
        )
    turn, turned = xr.Variable("station", angle), {}
    cos, sin = turn.copy(data=np.cos(angle)), turn.copy(data=np.sin(angle))
    for header in relative:
        if parsed[header].kind == DIRECTION:
            turned[header] = (fields[header] - turn * 180 / np.pi) % 360
        elif parsed[header].kind == U and (other := _partner(header, relative, parsed)):
            u, v = fields[header], fields[other]
            turned[header], turned[other] = u * cos - v * sin, u * sin + v * cos
    if alone := [header for header in relative if header not in turned]:
        raise InputError(
            f"{alone[0]} lies along the grid's axes, and turning it needs the other component. "
            "Join both in one file."
        )
    reading.note("Winds along the grid's axes are turned to east and north")
    return turned


def _skipped(header: str, reading: Reading) -> bool:
    return reading.hints.columns.get(header) == SKIP


def _is_relative(header: str, attrs: dict, name: Name, on_a_grid: bool, reading: Reading) -> bool:
    standard = str(attrs.get("standard_name"))
    if reading.hints.grid_winds:
        return reading.hints.grid_winds == "grid" and name.kind != DIRECTION
    if RELATIVE in attrs and on_a_grid:  # Converters write "eastward" whatever the GRIB said.
        return bool(int(attrs[RELATIVE]))
    if re.match("[xy]_wind|grid_", standard):
        return True
    if name.kind == DIRECTION or "ward_wind" in standard or not on_a_grid:
        return False
    raise InputError(
        f"its grid is projected, and {header} does not say whether it lies along the grid's axes "
        "(as in WRF) or toward east and north. Give --grid_winds=grid or --grid_winds=earth."
    )


def _partner(header: str, others: list[str], parsed: dict[str, Name]) -> str | None:
    """The v whose name is that of the u, but for the letter or the word that tells them apart."""

    def rest(name: str) -> str:
        return re.sub("east|north|[uvxy]", "", name.lower())

    return next((h for h in others if parsed[h].kind == V and rest(h) == rest(header)), None)
