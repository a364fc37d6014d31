"""A CF dataset's variables as fields: one for each height or pressure level."""

import re
from collections.abc import Collection, Hashable, Iterator

import xarray as xr

from wx_jax.errors import listing
from wx_jax.io.arrays import fields
from wx_jax.io.context import ReadContext
from wx_jax.meteo import column_names, units

_MAX_LEVELS = 20
_MAX_MODEL_LEVELS = 150  # A level without a unit and above this is a pressure.


def split(
    arrays: dict[str, xr.DataArray], known: Collection[Hashable], context: ReadContext
) -> Iterator[tuple[str, xr.Variable]]:
    """Yields each array's field at each of its levels, with a name. Nothing is loaded.

    Args:
        arrays: A dataset's variables, by name.
        known: The dimensions of time and place, which are no levels.
        context: Is told of the variables that cannot be used.
    """
    unused = []
    for header, whole in arrays.items():
        array = whole.squeeze([d for d in whole.dims if d not in known and whole.sizes[d] == 1])
        others = [d for d in array.dims if d not in known and not fields.is_member(d)]
        if not others:
            yield _at_level(header, array, _only_level(header, whole), alone=True)
            continue
        level = array[others[0]]
        if len(others) == 1 and _unit(level) and level.size <= _MAX_LEVELS:
            for at in range(level.size):
                yield _at_level(header, array.isel({level.name: at}), level.name, alone=False)
        else:
            unused.append(header)
    if unused:
        context.assume(
            f"Not used, because they have another time axis or too many levels: {listing(unused)}."
        )


def _unit(level: xr.DataArray) -> tuple[float, str] | None:
    """A factor, and `m`, `hPa` or `level`, for a coordinate that is a vertical one."""
    unit, name = str(level.attrs.get("units", "")), str(level.name).lower()
    if level.dtype.kind not in "fiu":
        return None
    pressure = units.conversion(unit, units.PRESSURE)
    if pressure:
        return pressure[0], "hPa"
    length = units.conversion(unit, units.LENGTH)
    if "height" in name or (re.match("z$|lev", name) and length):
        to_metres, _ = length or (1, 0)
        return to_metres, "m"
    if re.match("p?lev|hybrid", name):
        return 1, "hPa" if level.max() > _MAX_MODEL_LEVELS else "level"
    return None


def _only_level(header: str, array: xr.DataArray) -> Hashable | None:
    """The coordinate that gives an array's single level, if there is one.

    xarray attaches a scalar level to all variables, so it counts only if this one lists it.
    """
    listed = (*array.dims, *str(array.encoding.get("coordinates", "")).split())
    levels = [c for c in listed if c in array.coords and array[c].size == 1 and _unit(array[c])]
    told = column_names.parse(header).height is not None or "GRIB_typeOfLevel" in array.attrs
    if told:
        levels = [c for c in levels if c in (*array.dims, array.attrs.get("GRIB_typeOfLevel"))]
    return levels[0] if len(levels) == 1 else None


def _at_level(
    header: str, array: xr.DataArray, level: Hashable | None, alone: bool
) -> tuple[str, xr.Variable]:
    field = array.variable.copy(deep=False)
    scale = None if level is None else _unit(array[level])
    if not scale:
        return header, field
    factor, unit = scale
    value = float(array[level]) * factor
    if unit != "m":
        field.attrs[fields.LEVEL_KIND] = unit
        suffix = f"{value:g}hPa" if unit == "hPa" else f"level{value:g}"
        return f"{header}_{suffix}", field
    if not alone or column_names.parse(header).height is None:
        field.attrs[fields.HEIGHT] = value
    name = header if alone else f"{header}_{value:g}m"
    return name, field
