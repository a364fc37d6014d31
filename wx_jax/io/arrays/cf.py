"""NetCDF and Zarr: station series in any CF layout, and grids."""

import contextlib
import importlib.util
import pathlib
import re
import tempfile
import warnings
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import netcdf_file

from wx_jax.data import canonical, names, units
from wx_jax.data.variables import DIRECTION, PLACE
from wx_jax.errors import listing, missing_extra
from wx_jax.io.arrays import axes, fields, grids, stencils
from wx_jax.io.reading import SKIP, NotDataError, Reading, damage_refused
from wx_jax.io.sources import Source

_MEMBERS = r"number|member|realization|ens(emble)?(_member)?|expver"
_MOST_LEVELS = 20


def read(source: Source, reading: Reading) -> canonical.Data:
    kind = "Zarr" if source.kind == "zarr" else "NetCDF"
    reading.note(kind)
    with damage_refused(kind), _opened(source) as dataset:
        found = axes.find(dataset, reading)
        labels = axes.labels(dataset, found)
        for role, header in found.items():
            if role != header:
                reading.note(f"{header} is the {role}")
        timed = {
            dim for key in ("run_time", "lead", "time") if key in labels for dim in labels[key].dims
        }
        grid = _grid(labels, timed)
        stencil = None
        space: tuple[Hashable, ...] = ()
        if grid:
            places = stencils.located(reading.places)
            stencil, space = grids.locate(dataset, *grid, places)
            reading.note("A grid, interpolated to the stations")
            labels = {key: labels[key] for key in labels if key not in ("station", *PLACE)}
        known = {dim for label in labels.values() for dim in label.dims} | set(space)
        arrays = {}
        for header, field in _fields(dataset, found, timed | set(space), known, reading):
            circular = fields.parse(header, field.attrs).kind == DIRECTION
            if stencil and set(space) <= set(field.dims):
                arrays[header] = grids.at_stations(field, stencil, space, circular)
            elif not stencil:
                canonical.check_size(field.sizes, len(arrays) + 1, "file")
                arrays[header] = field.compute()
        if stencil:
            labels["station"] = xr.Variable("station", places.index.to_numpy(object))
        arrays = fields.standardised(arrays, stencil.angle if stencil else None, reading)
        arrays = {n: _member_mean(n, array, reading) for n, array in arrays.items()}
        if not arrays:
            raise NotDataError("it has no variable that varies in time at known places.")
        data = assembled(arrays, {key: label.compute() for key, label in labels.items()})
        return data.assign_attrs(_credit(dataset)) if isinstance(data, xr.Dataset) else data


def assembled(arrays: dict[str, xr.Variable], labels: dict[str, xr.Variable]) -> canonical.Data:
    """A dataset where each key has a dimension to itself, and else a long table."""
    keys = {key: labels[key].to_base_variable() for key in canonical.KEYS if key in labels}
    keys = {key: v.set_dims(f"{key} alone") if not v.ndim else v for key, v in keys.items()}
    sizes = {dim: size for key in keys.values() for dim, size in key.sizes.items()}
    place = {n: labels[n] for n in PLACE if n in labels and set(labels[n].dims) <= set(sizes)}
    place = place if {"latitude", "longitude"} <= place.keys() else {}
    if (
        len(sizes) == len(keys)
        and all(key.ndim == 1 for key in keys.values())
        and "station" in keys
    ):
        dims = {key.dims[0]: name for name, key in keys.items()}
        values = {
            n: (list(keys), a.set_dims(sizes).transpose(*dims).values) for n, a in arrays.items()
        }
        coords: dict[str, tuple] = {name: (name, key.values) for name, key in keys.items()}
        for name, label in place.items():
            if set(label.dims) <= set(keys["station"].dims):
                coords[name] = ("station", label.set_dims(keys["station"].sizes).values)
        if not any(pd.isna(key.values).any() for key in keys.values()):
            return canonical.nwp(xr.Dataset(values, coords))  # Observations are a case of its form.
    canonical.check_size(sizes, len(arrays), "file")
    columns = {
        n: v.set_dims(sizes).transpose(*sizes).values.ravel()
        for n, v in (keys | place | arrays).items()
    }
    frame = pd.DataFrame(columns).dropna(subset=list(keys))
    return frame.assign(time=frame["run_time"] + frame.pop("lead")) if "lead" in frame else frame


@contextlib.contextmanager
def on_disk(source: Source) -> Iterator[pathlib.Path]:
    """For the libraries that read only files."""
    if isinstance(source.data, pathlib.Path):
        yield source.data
        return
    with tempfile.TemporaryDirectory() as folder:
        (path := pathlib.Path(folder) / "unpacked").write_bytes(source.data)
        yield path


@contextlib.contextmanager
def _opened(source: Source) -> Iterator[xr.Dataset]:
    if source.kind == "zarr" and not importlib.util.find_spec("zarr"):
        raise missing_extra("Reading Zarr", "zarr")
    engine = "zarr" if source.kind == "zarr" else "netcdf4"
    with on_disk(source) as path, warnings.catch_warnings():
        for category in (RuntimeWarning, xr.SerializationWarning):
            warnings.simplefilter("ignore", category)
        if source.kind == "netcdf":
            _check_length(path)
        with xr.open_dataset(
            path.resolve(), engine=engine, decode_timedelta=False, cache=False
        ) as dataset:
            yield dataset


def _check_length(path: pathlib.Path) -> None:
    """netCDF4 reads zeros past the end of a classic file that was cut short. SciPy raises."""
    with path.open("rb") as file:
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):
            file.seek(0)
            netcdf_file(file, mmap=True).close()


def _grid(
    labels: dict[str, xr.Variable], timed: set[Hashable]
) -> tuple[xr.Variable, xr.Variable] | None:
    """The grid's latitudes and longitudes, unless the values are at stations already."""
    if not {"latitude", "longitude"} <= labels.keys():
        return None
    latitude, longitude = (
        labels[name].isel(dict.fromkeys(timed & set(labels[name].dims), 0))
        for name in ("latitude", "longitude")
    )
    points = latitude.dims == longitude.dims and latitude.ndim == 1
    if points and "station" not in labels and re.search("stat|site|loc|point", str(latitude.dims)):
        labels["station"] = xr.Variable(latitude.dims, np.arange(latitude.size))
    if (points and "station" in labels) or latitude.size == longitude.size == 1:
        if "station" not in labels:
            labels |= {"latitude": latitude.squeeze(), "longitude": longitude.squeeze()}
        return None
    return latitude, longitude


def _fields(
    dataset: xr.Dataset,
    found: dict[str, str],
    varying: set[Hashable],
    known: set[Hashable],
    reading: Reading,
) -> Iterator[tuple[str, xr.Variable]]:
    """Each numeric variable, level by level."""
    unused = []
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    for name, array in dataset.data_vars.items():
        header = str(name)
        ragged = {"sample_dimension", "instance_dimension"} & set(array.attrs)
        if header in (*found.values(), *bounds) or ragged or array.dtype.kind not in "fiub":
            continue
        if reading.hints.columns.get(header) == SKIP or not (
            varying & set(array.dims) or (not varying and array.dims)
        ):
            continue
        array = array.squeeze([d for d in array.dims if d not in known and array.sizes[d] == 1])
        levels = [d for d in array.dims if d not in known and not re.fullmatch(_MEMBERS, str(d))]
        if len(levels) > 1 or (
            levels and not (_level(array[levels[0]]) and array.sizes[levels[0]] <= _MOST_LEVELS)
        ):
            unused.append(header)
            continue
        if not levels:
            yield _at_level(header, array, _own_level(dataset[name]), alone=True)
        for at in range(array.sizes[levels[0]]) if levels else ():
            yield _at_level(header, array.isel({levels[0]: at}), levels[0], alone=False)
    if unused:
        reading.assume(
            f"{listing(unused)}: not used, for a dimension that is no time, place or few levels."
        )


def _level(coordinate: xr.DataArray) -> str:
    """`m` or `hPa`, for a coordinate that is a height or a pressure level."""
    unit = str(coordinate.attrs.get("units", ""))
    if units.conversion(unit, units.PRESSURE):
        return "hPa"
    named = re.search("height|^z$|^lev", str(coordinate.name).lower())
    return (
        "m"
        if (units.spelling(unit) in ("m", "meters", "metres") and named)
        or (named and "height" in named[0])
        else ""
    )


def _own_level(array: xr.DataArray) -> Hashable | None:
    """The one level that a variable has. xarray lends a scalar one to all, so it must be listed."""
    listed = (*array.dims, *str(array.encoding.get("coordinates", "")).split())
    own = [c for c in listed if c in array.coords and array[c].size == 1 and _level(array[c])]
    return own[0] if len(own) == 1 else None


def _at_level(
    header: str, array: xr.DataArray, level: Hashable | None, alone: bool
) -> tuple[str, xr.Variable]:
    field = array.variable.copy(deep=False)
    if level is None:
        return header, field
    value, unit = float(array[level]), _level(array[level])
    if unit == "hPa":
        factor, _ = units.conversion(array[level].attrs["units"], units.PRESSURE) or (1, 0)
        return f"{header}_{value * factor:g}hPa", field
    if not alone or names.parse(header).height is None:
        field.attrs[fields.HEIGHT] = value
    return header if alone else f"{header}_{value:g}m", field


def _member_mean(name: str, array: xr.Variable, reading: Reading) -> xr.Variable:
    members = [dim for dim in array.dims if re.fullmatch(_MEMBERS, str(dim))]
    if not members:
        return array
    reading.note(f"The mean is taken over {listing(members)}")
    if not names.is_direction(name):
        return array.mean(members)
    mean = array.copy(data=np.exp(1j * np.deg2rad(array.values))).mean(members)
    return mean.copy(data=np.rad2deg(np.angle(mean.values)) % 360)


def _credit(dataset: xr.Dataset) -> dict[str, str]:
    return {
        key: str(dataset.attrs[key]) for key in ("source", "institution") if key in dataset.attrs
    }
