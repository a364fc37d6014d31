"""Which variables of a CF dataset say when and where its values are."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import canonical
from wx_jax.errors import InputError
from wx_jax.io.arrays import fields
from wx_jax.io.context import NotDataError, ReadContext
from wx_jax.io.tables import roles
from wx_jax.meteo import units
from wx_jax.meteo.variables import PLACE

# For each role: the attribute that marks it, its values there, and names that tables do not use.
_MARKS = {
    "run_time": ("standard_name", "forecast_reference_time", "reftime\\d?"),
    "lead": ("standard_name", "forecast_period", "prediction_timedelta|forecast_period"),
    "station": ("cf_role", "timeseries_id", "stations?_?(id|name)s?|stations|locations?"),
    "member": ("standard_name", "realization", fields.MEMBER),
    "source": ("standard_name", "source", "source"),
    "latitude": ("standard_name", "latitude", "xlat|nav_lat|lat_0|gridlat_0"),
    "longitude": ("standard_name", "longitude", "xlong|nav_lon|lon_0|gridlon_0"),
    "elevation": ("standard_name", "surface_altitude", "alt|station_altitude|height"),
}
_AXIS_UNIT = re.compile(r"degrees?_?(north|N|east|E)")
# By the first letters of a unit of time.
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1, "mil": 1e-3, "mic": 1e-6, "nan": 1e-9}
_UNRANKED = 9  # Worse than the rank of any name.


Labels = dict[str, xr.Variable]  # The values of each role.


def find(source: xr.Dataset, context: ReadContext) -> dict[str, str]:
    """Returns the name of the variable that has each role, such as `time` or `latitude`."""
    found: dict[str, str] = {}
    for _, header, role in sorted(_claims(source, context)):
        if role in roles.OF_NWP and not (context.is_nwp and _is_label(source, header)):
            continue
        if role in ("time", *_MARKS) and role not in found and header not in found.values():
            found[role] = header
    if "lead" in found and "run_time" not in found:  # cfgrib calls the run's time `time`.
        starts = "time" in source and source["time"].dtype.kind == "M"
        if starts and not set(source[found["lead"]].dims) & set(source["time"].dims):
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
    stations = source[found["latitude"]].dims if "latitude" in found else ()
    if "elevation" in found and (not stations or source[found["elevation"]].dims != stations):
        del found["elevation"]
    for role, header in found.items():
        if role != header:
            context.note(f"{header} is the {role}")
    return found


def _is_label(source: xr.Dataset, name: str) -> bool:
    """Whether a variable labels members or sources, and is no series of the same name."""
    return name in source.coords or not source[name].ndim or fields.is_member(source[name].dims[0])


def _claims(source: xr.Dataset, context: ReadContext) -> Iterator[tuple[tuple[int, int], str, str]]:
    """The roles that variables may have, each with a rank. The lowest wins."""
    for name, variable in source.variables.items():
        header = str(name)
        usual = roles.of(header)
        stated = context.meaning(header)
        if stated:
            yield (-3, 0), header, stated.name
            continue
        ranks = {usual.name: usual.rank}
        for role, (attribute, mark, pattern) in _MARKS.items():
            if variable.attrs.get(attribute) == mark:
                ranks[role] = -2
            elif re.fullmatch(pattern, header.lower()):
                ranks.setdefault(role, 4)
        axis = _AXIS_UNIT.fullmatch(str(variable.attrs.get("units", "")))
        if axis and (name in source.coords or "time" not in str(variable.dims)):
            ranks.setdefault("latitude" if axis[1][0].lower() == "n" else "longitude", 3)
        timed = variable.dtype.kind == "M"
        run_rank = ranks.get("run_time", _UNRANKED)
        if timed and (context.is_nwp or header == "run_time") and run_rank < _UNRANKED:
            yield (run_rank, 0), header, "run_time"
        elif timed:  # Of several time axes, the one that most variables have.
            users = sum(set(variable.dims) <= set(v.dims) for v in source.data_vars.values())
            beside_valid_time = "valid" not in header and "valid_time" in source.variables
            is_scalar = not variable.ndim
            rank = 5 + beside_valid_time + is_scalar
            tie_break = ranks.get("time", 3) - _UNRANKED * users
            yield (rank, tie_break), header, "time"
        else:
            for role, rank in ranks.items():
                is_staggered = role in PLACE and _has_fewer_users(source, variable)
                if "time" not in role:
                    yield (rank + _UNRANKED * is_staggered, 0), header, role


def _has_fewer_users(source: xr.Dataset, coordinate: xr.Variable) -> bool:
    """Whether more variables lie on another grid, as beside WRF's `XLAT_U`."""

    def users(axis: xr.Variable) -> int:
        return sum(set(axis.dims) <= set(field.dims) for field in source.data_vars.values())

    unit = coordinate.attrs.get("units")
    alike = (one for one in source.variables.values() if one.attrs.get("units") == unit)
    return any(one.ndim == coordinate.ndim and users(one) > users(coordinate) for one in alike)


def stations(places: pd.DataFrame) -> xr.Variable:
    return xr.Variable("station", places.index.to_numpy(object))


def labels(source: xr.Dataset, found: dict[str, str]) -> Labels:
    """Returns the values of each role that `find` found.

    In a ragged array, a station's id and coordinates are repeated for each of its reports.
    """
    axes = {key: source.variables[header] for key, header in found.items()}
    if "lead" in axes:
        axes["lead"] = _duration(axes["lead"])
    if "elevation" in axes:
        unit = str(axes["elevation"].attrs.get("units", "m"))
        to_metres, _ = units.conversion(unit, units.LENGTH) or (1, 0)
        axes["elevation"] = axes["elevation"] * to_metres
    for variable in source.variables.values():
        sample = variable.attrs.get("sample_dimension")
        instance = variable.attrs.get("instance_dimension")
        if sample:  # It counts each station's reports.
            counts = np.nan_to_num(variable.values).astype(int)
            if counts.sum() != source.sizes[sample]:
                raise InputError(
                    "its stations' counts do not add up to its reports: the numbers of reports per "
                    "station must sum to the length of their sample_dimension."
                )
            dim = variable.dims[0]
            index = xr.Variable(sample, np.arange(len(counts)).repeat(counts))
        elif instance:  # It gives each report's station.
            dim = instance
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
    size = _SECONDS.get(unit[:3]) or _SECONDS.get(unit[:1])
    if not size:
        raise InputError("its lead has no units. Give it some, such as hours.")
    seconds = pd.to_timedelta(np.rint(lead.values.ravel() * float(size)), unit="s").to_numpy()
    return xr.Variable(lead.dims, seconds.reshape(lead.shape))


def assembled(arrays: dict[str, xr.Variable], labels: Labels) -> canonical.FrameOrDataset:
    """A dataset where each key has a dimension to itself, and else a long table."""
    keys = {key: labels[key].to_base_variable() for key in canonical.KEYS if key in labels}
    keys = {name: key if key.ndim else key.set_dims(f"{name} alone") for name, key in keys.items()}
    sizes = {dim: size for key in keys.values() for dim, size in key.sizes.items()}
    place = {n: labels[n] for n in PLACE if n in labels and set(labels[n].dims) <= set(sizes)}
    if not {"latitude", "longitude"} <= place.keys():
        place = {}
    canonical.check_size(sizes, len(arrays), "file")

    def spread(variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(sizes).transpose(*sizes).values

    own_axes = all(key.ndim == 1 and not pd.isna(key.values).any() for key in keys.values())
    if own_axes and len(sizes) == len(keys) and "station" in keys:
        coords = {name: (name, key.values) for name, key in keys.items()}
        first = (0,) * (len(keys) - 1)
        coords |= {name: ("station", spread(label)[first]) for name, label in place.items()}
        values = {name: (list(keys), spread(array)) for name, array in arrays.items()}
        return canonical.part(xr.Dataset(values, coords))
    columns = {name: spread(v).ravel() for name, v in (keys | place | arrays).items()}
    frame = pd.DataFrame(columns).dropna(subset=list(keys))
    if "lead" not in frame:
        return frame
    lead = frame.pop("lead")
    return frame.assign(time=frame["run_time"] + lead)
