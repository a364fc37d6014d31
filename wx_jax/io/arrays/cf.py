"""NetCDF and Zarr: station series in any CF layout, and grids."""

import contextlib
import importlib.util
import pathlib
import re
import warnings
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from jaxtyping import Int

from wx_jax.data import canonical
from wx_jax.data.base import axis_labels
from wx_jax.errors import InputError, listing, missing_extra
from wx_jax.io import stamps
from wx_jax.io.arrays import axes, fields, grids, levels, slabs, stencils, validity
from wx_jax.io.arrays.axes import Labels
from wx_jax.io.context import SKIP, NotDataError, ReadContext
from wx_jax.io.input_files import InputFile
from wx_jax.meteo import column_names
from wx_jax.meteo.variables import CAPACITY, CAPACITY_UNIT, DIRECTION, PLACE, TIMES_MOVED

_KEPT = ("source", TIMES_MOVED)  # Of a file's own attributes.
_RUN_ATTRIBUTE = re.compile(
    r"(?i)simulation_start_date|((forecast_)?reference|run|init(ial|ialization)?)_(date|time)"
)
_ONE_FORECAST = 3  # As wgrib2's `reference_time_type`. The others are analyses, or several runs.


def read(file: InputFile, context: ReadContext) -> canonical.FrameOrDataset | None:
    """Returns a file's series, or None if it has none of the stations that are wanted."""
    context.note("Zarr" if file.kind == "zarr" else "NetCDF")
    with _opened(file) as opened:
        dataset = _completed(opened, context)
        found = axes.find(dataset, context)
        labels = axes.labels(dataset, found)
        measured = _measured(dataset, found, context)
        grid = _grid(labels)
        if grid:
            labels = {key: labels[key] for key in labels if key not in ("station", *PLACE)}
            arrays = _of_a_grid(dataset, grid, measured, labels, context)
            labels["station"] = axes.stations(stencils.located(context.places))
        else:
            _check_placed(measured, labels)
            _note_capacities(dataset, labels, context)
            if context.only is not None and "station" in labels and labels["station"].ndim == 1:
                is_wanted = axis_labels.station_ids(labels["station"].values).isin(context.only)
                if not is_wanted.any():
                    return None
                measured, labels = _selected(measured, labels, np.flatnonzero(is_wanted))
            arrays = _of_stations(measured, labels, context)
        if not arrays:
            raise NotDataError("it has no variable that varies in time at known places.")
        data = axes.assembled(arrays, {key: label.compute() for key, label in labels.items()})
        data.attrs.update({k: str(v) for k, v in dataset.attrs.items() if k in _KEPT})
        if _marks_starts(dataset, found.get("time")):
            data.attrs[stamps.MARK] = stamps.STARTS
        return data


def places(file: InputFile, context: ReadContext) -> pd.DataFrame | None:
    """Returns a file's stations with their coordinates, without reading a series.

    A grid has no rows. It is None if the file names no station.
    """
    with _opened(file) as opened:
        dataset = _completed(opened, context)
        labels = axes.labels(dataset, axes.find(dataset, context))
        if _grid(labels):
            return pd.DataFrame(columns=["station"])
        if "station" not in labels:
            return None
        ids = labels["station"]
        columns = {"station": axis_labels.station_ids(ids.values.ravel())}
        for name in PLACE:
            if name in labels and labels[name].dims == ids.dims:
                columns[name] = labels[name].values.ravel()
        return pd.DataFrame(columns).drop_duplicates("station")


def _completed(dataset: xr.Dataset, context: ReadContext) -> xr.Dataset:
    return _with_run_time(_with_member_labels(_with_wrf_times(dataset)), context)


def _selected(
    measured: dict[str, xr.DataArray], labels: Labels, wanted: Int[np.ndarray, " place"]
) -> tuple[dict[str, xr.DataArray], Labels]:
    """Both at some places along the stations' dimension."""
    (dim,) = labels["station"].dims
    found = {}
    for header, array in measured.items():
        part = array.isel({dim: wanted}, missing_dims="ignore")
        canonical.check_size(part.sizes, len(measured), "file")
        found[header] = part.copy(deep=False, data=slabs.taken(array.variable, dim, wanted).data)
    return found, {key: slabs.taken(label, dim, wanted) for key, label in labels.items()}


def _of_a_grid(
    dataset: xr.Dataset,
    grid: tuple[xr.Variable, xr.Variable],
    measured: dict[str, xr.DataArray],
    labels: Labels,
    context: ReadContext,
) -> dict[str, xr.Variable]:
    stencil, space = grids.locate(dataset, *grid, stencils.located(context.places))
    context.note("A grid, interpolated to the stations")
    gridded = {header: array for header, array in measured.items() if set(space) <= set(array.dims)}
    weather = {name for name, array in measured.items() if fields.parse(name, array.attrs).kind}
    if weather - gridded.keys():
        elsewhere = listing(sorted(weather - gridded.keys()))
        if not weather & gridded.keys():
            raise InputError(
                f"{elsewhere} lie on another grid than its coordinates. Name theirs, as in "
                "--columns=LAT=latitude,LON=longitude."
            )
        context.note(f"Not used, since they lie on another grid: {elsewhere}")
    arrays = {}
    for header, field in levels.split(gridded, {*_dims(labels), *space}, context):
        circular = fields.parse(header, field.attrs).kind == DIRECTION
        arrays[header] = grids.at_stations(field, stencil, space, circular)
    return fields.standardised(arrays, stencil.angle, context)


def _note_capacities(dataset: xr.Dataset, labels: Labels, context: ReadContext) -> None:
    """Records the stations' capacities. One that changes with time stays an ordinary variable."""
    ids = labels.get("station")
    if ids is None or ids.ndim != 1:
        return
    for name, stated in dataset.variables.items():
        if (
            column_names.is_capacity(name)
            and stated.dims == ids.dims
            and stated.dtype.kind in "fiu"
        ):
            unit = stated.attrs.get("units") or column_names.capacity_unit(str(name))
            columns = {CAPACITY: stated.values, CAPACITY_UNIT: unit}
            context.capacities.append(pd.DataFrame(columns, np.char.strip(ids.values.astype(str))))


def _check_placed(measured: dict[str, xr.DataArray], labels: Labels) -> None:
    """Raises InputError for a grid without coordinates."""
    if "latitude" in labels or "station" in labels:
        return
    for array in measured.values():
        axes_left = [dim for dim in array.dims if dim not in _dims(labels) and array.sizes[dim] > 1]
        if re.search(r"\b(x|rlon|west_east)\b", " ".join(map(str, axes_left)).lower()):
            raise InputError(
                "its grid has no latitudes and longitudes, so stations cannot be placed on it. Add "
                "them, or regrid it, for example with cdo remapbil."
            )


def _of_stations(
    measured: dict[str, xr.DataArray], labels: Labels, context: ReadContext
) -> dict[str, xr.Variable]:
    changing = _timed(labels) or _dims(labels)
    series = {header: array for header, array in measured.items() if changing & set(array.dims)}
    series = validity.with_flags_applied(series, context)
    arrays = dict(levels.split(series, _dims(labels), context))
    for field in arrays.values():
        canonical.check_size(field.sizes, len(arrays), "file")
    arrays = {
        header: field.copy(data=validity.masked(field.values, field.attrs))
        for header, field in arrays.items()
    }
    return fields.standardised(arrays, None, context)


def _measured(
    dataset: xr.Dataset, found: dict[str, str], context: ReadContext
) -> dict[str, xr.DataArray]:
    """The variables that hold values, as against those that lay them out."""
    layout = {*found.values(), *(v.attrs.get("bounds") for v in dataset.variables.values())}
    return {
        str(name): validity.described(array)
        for name, array in dataset.data_vars.items()
        if name not in layout
        and array.dtype.kind in "fiub"
        and not {"sample_dimension", "instance_dimension"} & set(array.attrs)
        and context.hints.columns.get(str(name)) != SKIP
    }


def _dims(labels: Labels) -> set[Hashable]:
    return {dim for label in labels.values() for dim in label.dims}


def _timed(labels: Labels) -> set[Hashable]:
    return _dims({key: labels[key] for key in ("run_time", "lead", "time") if key in labels})


def _grid(labels: Labels) -> tuple[xr.Variable, xr.Variable] | None:
    """The grid's latitudes and longitudes, unless the values are at stations or at one point.

    Points that are stations without ids get their numbers as ids, in `labels`.
    """
    if not {"latitude", "longitude"} <= labels.keys():
        return None
    latitude, longitude = (
        labels[name].isel(dict.fromkeys(_timed(labels) & set(labels[name].dims), 0))
        for name in ("latitude", "longitude")
    )
    points = latitude.dims == longitude.dims and latitude.ndim <= 1
    if points and re.search("stat|site|loc|point", str(latitude.dims)):
        labels.setdefault("station", xr.Variable(latitude.dims, np.arange(latitude.size)))
    if points and "station" in labels:
        return None
    if latitude.size == longitude.size == 1:
        labels |= {"latitude": latitude.squeeze(), "longitude": longitude.squeeze()}
        return None
    for name, first in (("latitude", latitude), ("longitude", longitude)):
        last = labels[name].isel(dict.fromkeys(_timed(labels) & set(labels[name].dims), -1))
        if last.dims != labels[name].dims and not np.allclose(first, last, 0, 1e-4, equal_nan=True):
            raise InputError(
                "its grid moves with time. Save each time as a file of its own, or use the "
                "parent's grid."
            )
    return latitude, longitude


def _marks_starts(dataset: xr.Dataset, time: str | None) -> bool:
    """Whether each time is the lower of its CF bounds."""
    bounds = time and dataset[time].attrs.get("bounds")
    if bounds not in dataset.variables or dataset[bounds].shape != (*dataset[time].shape, 2):
        return False
    lower, upper = np.moveaxis(dataset[bounds].values, -1, 0)
    return bool(np.all((dataset[time].values == lower) & (lower != upper)))


def _with_member_labels(dataset: xr.Dataset) -> xr.Dataset:
    bare = [
        dim for dim in dataset.dims if re.fullmatch(fields.MEMBER, str(dim)) and dim not in dataset
    ]
    return dataset.assign_coords({dim: 1 + np.arange(dataset.sizes[dim]) for dim in bare})


def _with_wrf_times(dataset: xr.Dataset) -> xr.Dataset:
    """WRF writes its valid times as text."""
    if "Times" not in dataset or dataset["Times"].dtype.kind != "S":
        return dataset
    times = pd.to_datetime(dataset["Times"].values.astype(str), format="%Y-%m-%d_%H:%M:%S")
    dataset = dataset.drop_vars("XTIME", errors="ignore")
    return dataset.assign_coords(valid_time=(dataset["Times"].dims, times))


def _with_run_time(dataset: xr.Dataset, context: ReadContext) -> xr.Dataset:
    """Takes a run's time from an attribute of the file or of its times, if no variable has it."""
    times = [one for one in dataset.variables.values() if one.dtype.kind == "M"]
    if not context.is_nwp or len(times) != 1 or "run_time" in axes.find(dataset, context):
        return dataset
    attrs = dataset.attrs | times[0].attrs
    if attrs.get("reference_time_type", _ONE_FORECAST) != _ONE_FORECAST:
        return dataset
    for name, value in attrs.items():
        if _RUN_ATTRIBUTE.fullmatch(name) and isinstance(value, str):
            stated = pd.to_datetime(value.replace("_", " "), utc=True, errors="coerce")
            if pd.notna(stated) and (stated.tz_localize(None) <= times[0].values).all():
                context.note(f"The attribute {name} is the run_time")
                return dataset.assign_coords(run_time=stated.tz_localize(None))
    return dataset


@contextlib.contextmanager
def _opened(file: InputFile) -> Iterator[xr.Dataset]:
    if file.kind == "zarr" and not importlib.util.find_spec("zarr"):
        raise missing_extra("Reading Zarr", "zarr")
    engine = "zarr" if file.kind == "zarr" else "netcdf4"
    with file.on_disk() as path, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Of fill values and of unlisted stores.
        if file.kind == "netcdf":
            _check_length(path)
        with xr.open_dataset(path, engine=engine, decode_timedelta=False, cache=False) as dataset:
            yield dataset


def _check_length(path: pathlib.Path) -> None:
    """netCDF4 reads zeros past the end of a classic file that was cut short. SciPy raises."""
    with path.open("rb") as file:
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):
            file.seek(0)
            scipy.io.netcdf_file(file, mmap=True).close()
