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
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1, "mil": 1e-3, "mic": 1e-6, "nan": 1e-9}


Labels = dict[str, xr.Variable]  # The values of each role.


def find(source: xr.Dataset, context: ReadContext) -> dict[str, str]:
    """Each role's variable."""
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
        header, usual = str(name), roles.of(str(name))
        if stated := context.meaning(header):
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
        timed, of_a_run = variable.dtype.kind == "M", ranks.get("run_time", 9)
        if timed and (context.is_nwp or header == "run_time") and of_a_run < 9:
            yield (of_a_run, 0), header, "run_time"
        elif timed:  # Of several time axes, the one that most variables have.
            users = sum(set(variable.dims) <= set(v.dims) for v in source.data_vars.values())
            other = "valid" not in header and "valid_time" in source.variables
            yield (
                (5 + other + (not variable.ndim), ranks.get("time", 3) - 9 * users),
                header,
                "time",
            )
        else:
            yield from (((r, 0), header, role) for role, r in ranks.items() if "time" not in role)


def stations(places: pd.DataFrame) -> xr.Variable:
    return xr.Variable("station", places.index.to_numpy(object))


def labels(source: xr.Dataset, found: dict[str, str]) -> Labels:
    """In a ragged array a station's are repeated for each report."""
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
                raise InputError(
                    "its stations' counts do not add up to its reports: the numbers of reports per "
                    "station must sum to the length of their sample_dimension."
                )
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


def assembled(arrays: dict[str, xr.Variable], labels: Labels) -> canonical.TableOrDataset:
    """A dataset where each key has a dimension to itself, and else a long table."""
    keys = {key: labels[key].to_base_variable() for key in canonical.KEYS if key in labels}
    keys = {name: key if key.ndim else key.set_dims(f"{name} alone") for name, key in keys.items()}
    sizes = {dim: size for key in keys.values() for dim, size in key.sizes.items()}
    place = {n: labels[n] for n in PLACE if n in labels and set(labels[n].dims) <= set(sizes)}
    place = place if {"latitude", "longitude"} <= place.keys() else {}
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
    return frame.assign(time=frame["run_time"] + frame.pop("lead")) if "lead" in frame else frame
