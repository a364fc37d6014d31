"""Which variables of a CF dataset say when and where its values are."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import units
from wx_jax.data.variables import PLACE
from wx_jax.errors import InputError
from wx_jax.io.reading import NotDataError, Reading
from wx_jax.io.tables import roles

# For each role: the attribute that marks it, its values there, and names that tables do not use.
_MARKS = {
    "run_time": ("standard_name", "forecast_reference_time", "reftime\\d?"),
    "lead": ("standard_name", "forecast_period", "prediction_timedelta|forecast_period"),
    "station": ("cf_role", "timeseries_id", "stations?_?(id|name)s?|stations|locations?"),
    "latitude": ("standard_name", "latitude", "xlat|nav_lat|lat_0|gridlat_0"),
    "longitude": ("standard_name", "longitude", "xlong|nav_lon|lon_0|gridlon_0"),
    "elevation": ("standard_name", "surface_altitude", "alt|station_altitude|height"),
}
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1, "mil": 1e-3, "mic": 1e-6, "nan": 1e-9}


def find(source: xr.Dataset, reading: Reading) -> dict[str, str]:
    """Each role's variable."""
    ranked = []
    for name, variable in source.variables.items():
        header, stated = str(name), reading.meaning(str(name))
        role = roles.of(header)
        ranked.append((-3, header, stated.name) if stated else (role.rank, header, role.name))
        for key, (attribute, mark, pattern) in () if stated else _MARKS.items():
            if variable.attrs.get(attribute) == mark:
                ranked.append((-2, header, key))
            elif re.fullmatch(pattern, header.lower()):
                ranked.append((4, header, key))
        if variable.dtype.kind == "M" and not stated:
            ranked.append((5 + variable.ndim, header, "time"))
    found: dict[str, str] = {}
    for _, header, key in sorted(ranked, key=lambda entry: (entry[0], entry[1] != "valid_time")):
        if key in ("time", *_MARKS) and key not in found and header not in found.values():
            timed = source[header].dtype.kind in "M" or header in reading.hints.columns
            found |= {key: header} if timed or not key.endswith("time") else {}
    if "lead" in found and "run_time" not in found:
        lead = set(source[found["lead"]].dims)
        starts = "time" in source and source["time"].dtype.kind == "M"
        if starts and (found["time"] != "time" or not lead & set(source["time"].dims)):
            found["run_time"] = "time"
        else:
            del found["lead"]
    if {"run_time", "lead"} <= found.keys():
        found.pop("time", None)
    elif "time" not in found:
        raise NotDataError(
            "it has no times on the standard calendar. They need units such as "
            "'hours since 2020-01-01'."
        )
    if "elevation" in found and (
        "latitude" not in found
        or source[found["elevation"]].dims != source[found["latitude"]].dims
        or not source[found["elevation"]].dims
    ):
        del found["elevation"]
    return found


def labels(source: xr.Dataset, found: dict[str, str]) -> dict[str, xr.Variable]:
    """Each role's values. In a ragged array a station's are repeated for each report."""
    axes = {key: source.variables[header] for key, header in found.items()}
    if "lead" in axes:
        axes["lead"] = _duration(axes["lead"])
    if "elevation" in axes:
        unit = str(axes["elevation"].attrs.get("units", "m"))
        axes["elevation"] = axes["elevation"] * (units.conversion(unit, units.LENGTH) or (1, 0))[0]
    for variable in source.variables.values():
        if sample := variable.attrs.get("sample_dimension"):
            counts = np.nan_to_num(variable.values).astype(int)
            if counts.sum() != source.sizes[sample]:
                raise InputError("its stations' counts do not add up to its reports.")
            dim, index = (
                variable.dims[0],
                xr.Variable(sample, np.arange(len(counts)).repeat(counts)),
            )
        elif dim := variable.attrs.get("instance_dimension"):
            index = variable.to_base_variable().astype(int)
        else:
            continue
        axes.setdefault("station", xr.Variable(dim, np.arange(source.sizes[dim])))
        for key in ("station", *PLACE):
            if key in axes and dim in axes[key].dims:
                axes[key] = axes[key].to_base_variable().compute().isel({dim: index})
    return axes


def _duration(lead: xr.Variable) -> xr.Variable:
    if lead.dtype.kind == "m":
        return lead
    unit = str(lead.attrs.get("units", "")).strip().lower()
    if not (size := _SECONDS.get(unit[:3]) or _SECONDS.get(unit[:1])):
        raise InputError("its lead has no units. Give it some, such as hours.")
    seconds = pd.to_timedelta(np.rint(lead.values.ravel() * float(size)), unit="s").to_numpy()
    return xr.Variable(lead.dims, seconds.reshape(lead.shape))
