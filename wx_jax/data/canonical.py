"""The boundary: any accepted frame or dataset becomes the one canonical xarray form.

Observations are `(time, station)`. NWP is `(run_time, lead)` or `(time,)`, with `station` last
unless all stations share it, `member` before that for an ensemble, and `source` first if it has
several. Times are UTC, labels are sorted and the standard variables are in their units.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data.base import axis_labels, footprint, station_tables
from wx_jax.data.nwp.ensembles import DETERMINISTIC
from wx_jax.data.quality import repeats
from wx_jax.errors import InputError, listing, warn
from wx_jax.meteo import variables, wind
from wx_jax.meteo.variables import CAPACITY, DIRECTION, PLACE, READER_ATTRIBUTES, SPEED, U, V


@runtime_checkable
class ArrowTable(Protocol):
    """A table of Polars, PyArrow or the like."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


FrameOrDataset: TypeAlias = xr.Dataset | pd.DataFrame
TableOrDataset: TypeAlias = FrameOrDataset | ArrowTable

NwpData: TypeAlias = TableOrDataset | Mapping[str, TableOrDataset]  # Or each source by its name.

KEYS = ("source", "run_time", "lead", "time", "member", "station")
_SOURCE_NAME = re.compile(r"[\w.+ -]+")
_STATION_AXIS = re.compile("(?i)stat|site|loc|point")
LARGEST = np.float32(1e30)  # From here on a value is a fill value, such as NetCDF's 9.97e36.


def in_pandas(data: Any) -> Any:
    """Returns another library's table as pandas', and anything else as it is."""
    if isinstance(data, pd.DataFrame | xr.Dataset) or not isinstance(data, ArrowTable):
        return data
    table: Any = data
    if hasattr(table, "get_columns"):  # Polars' own way to pandas would need PyArrow.
        return pd.DataFrame({column.name: column.to_numpy() for column in table.get_columns()})
    return table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame.from_arrow(table)


def observations(data: TableOrDataset) -> xr.Dataset:
    """Returns a dataset or a long table as canonical observations, on their own times."""
    dataset = _canonical(data, "observations")
    for key in {"run_time", *axis_labels.NWP_ONLY} & set(dataset.dims):
        raise InputError(f"The observations have a {key}, so they look like NWP. Use --nwp.")
    return dataset if "station" in dataset.dims else dataset.expand_dims(station=["1"], axis=1)


def nwp(data: TableOrDataset) -> xr.Dataset:
    """Returns a dataset or a long table as canonical NWP, on its own runs and leads."""
    dataset = _canonical(data, "NWP")
    return dataset.squeeze("member", drop=True) if dataset.sizes.get("member") == 1 else dataset


def part(data: xr.Dataset) -> xr.Dataset:
    """Returns one file's dataset in the canonical form. A lone member keeps its label."""
    return _canonical(data, "file")


def nwp_sources(data: NwpData) -> dict[str, xr.Dataset]:
    """Returns each source as canonical NWP with only its own runs, leads, members and variables.

    NWP that names no source is under the empty name.
    """
    data = in_pandas(data)
    frame = _with_key_columns(data) if isinstance(data, pd.DataFrame) else None
    if isinstance(data, xr.Dataset) and "source" in data.dims:
        labels = axis_labels.of("source", data.indexes["source"], "NWP")
        parts = {name: data.isel(source=at, drop=True) for at, name in enumerate(labels)}
        data = {name: _without_empty(nwp(part)) for name, part in parts.items()}
    elif frame is not None and _has_key(frame, "source"):
        groups = frame.groupby(axis_labels.of("source", frame["source"], "NWP").to_numpy())
        data = {
            str(name): _without_empty(nwp(rows.drop(columns="source"))) for name, rows in groups
        }
    elif isinstance(data, xr.Dataset) or not isinstance(data, Mapping):
        return {"": nwp(data)}
    for name in data:
        if (name or len(data) > 1) and not _SOURCE_NAME.fullmatch(str(name)):
            raise InputError(
                f"The NWP source {name!r} needs a name of letters, digits and . _ + -."
            )
    sources = dict(sorted((str(name), nwp(source)) for name, source in data.items()))
    for name, source in sources.items():
        if source.sizes.get("source", 1) > 1:
            raise InputError(
                f"The NWP source {name} has several sources of its own. Give its path without "
                "NAME= in front."
            )
        sources[name] = source.isel(source=0, drop=True, missing_dims="ignore")
    return sources


def joined_sources(sources: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Returns what `nwp_sources` gave as one dataset, which has NaN where a source has no value."""
    if list(sources) == [""]:
        return sources[""]
    for dim in ("run_time", "station"):
        if len({dim in source.dims for source in sources.values()}) > 1:
            raise InputError(
                f"Some of the sources have a {dim} and others have none, so they cannot share one "
                "table. Read or convert each on its own."
            )
    frames = [to_frame(source).assign(source=name) for name, source in sources.items()]
    joined = nwp(with_deterministic(pd.concat(frames, ignore_index=True)))
    for source in sources.values():
        for name, array in source.items():
            joined[name].attrs.update(array.attrs)
    return joined


def with_deterministic(frame: pd.DataFrame) -> pd.DataFrame:
    """Returns a joined table in which the rows of files without members have a label too."""
    if "member" not in frame or not frame["member"].hasnans:
        return frame
    if frame["member"].nunique() < 2:  # Some files number their only forecast, and others do not.
        return frame.drop(columns="member")
    return frame.assign(member=frame["member"].astype(object).fillna(DETERMINISTIC))


def _without_empty(dataset: xr.Dataset) -> xr.Dataset:
    filled = [name for name in dataset if dataset[name].notnull().any()]
    if not filled:
        return dataset
    dataset = dataset[filled]
    for dim in {"run_time", "lead", "time", "member"} & set(dataset.dims):
        dataset = dataset.dropna(dim, how="all")
    return dataset


def check_size(sizes: Mapping[Any, int], count: int, what: str) -> None:
    """Raises InputError if some arrays would be too large. Call it before they are allocated.

    Args:
        sizes: The length of each of an array's dimensions, by the dimension's name.
        count: How many such arrays there would be, one for each variable.
        what: Names the data in the message, such as "file".
    """
    values, most = math.prod(sizes.values()) * count, footprint.most_values()
    if values > most:
        shape = " × ".join(f"{size} {dim}s" for dim, size in sizes.items())
        # Other files than ours have names of their own for the stations' dimension.
        stations = next((size for dim, size in sizes.items() if _STATION_AXIS.search(str(dim))), 1)
        by_regions = f" {footprint.advice_for(stations, values)}" if stations > 1 else ""
        raise InputError(
            f"The {what} would fill {shape} × {count} variables, and the limit is {most:,} "
            "values. Check the station column, or convert the files in parts with --step."
            f"{by_regions}"
        )


def to_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """Returns a canonical dataset as a long table, without its empty rows."""
    names = list(dataset.data_vars)
    frame = dataset.to_dataframe().dropna(how="all", subset=names).reset_index()
    if "lead" in frame and "run_time" in frame:
        frame["time"] = frame["run_time"] + frame.pop("lead")
    keys = [key for key in KEYS if key not in names]
    return frame[[name for name in (*keys, *names, *PLACE) if name in frame]]


def _canonical(data: TableOrDataset, what: str) -> xr.Dataset:
    data = in_pandas(data)
    if isinstance(data, pd.DataFrame):
        dataset = _pivot(data, what)
    elif isinstance(data, xr.Dataset):
        dataset = _tidy(data, what)
    else:
        raise InputError(
            f"The {what} must be an xarray Dataset or a table of pandas, Polars or Arrow, not "
            f"{type(data).__name__}. Read files with read_observations or read_nwp."
        )
    if not dataset.data_vars or not all(dataset.sizes.values()):
        raise InputError(f"There are no numeric values in the {what}.")
    if isinstance(data, xr.Dataset) and CAPACITY in data.variables:
        dataset = _with_given_capacity(dataset, data[CAPACITY], what)
    complete = _complete_wind(dataset)
    complete = complete[list(variables.ordered(complete.data_vars))]
    complete.encoding = dict(dataset.encoding)
    return complete


def _with_given_capacity(dataset: xr.Dataset, given: xr.DataArray, what: str) -> xr.Dataset:
    if given.dims != ("station",) or given.dtype.kind not in "fiu":
        return dataset
    by_station = pd.Series(given.values, axis_labels.of("station", given.indexes["station"], what))
    return station_tables.with_capacity(
        dataset, by_station.groupby(level=0).max(), given.attrs.get("units", "")
    )


def _with_key_columns(frame: pd.DataFrame) -> pd.DataFrame:
    indexed = [key for key in KEYS if key in frame.index.names and key not in frame.columns]
    return frame.reset_index(indexed).reset_index(drop=True).rename(columns=str).infer_objects()


def _has_key(frame: pd.DataFrame, key: str, what: str = "NWP") -> bool:
    if key in axis_labels.NWP_ONLY and what != "NWP":
        return False
    return key in frame and not (key == "source" and frame[key].dtype.kind == "f")


def _pivot(frame: pd.DataFrame, what: str) -> xr.Dataset:
    """A long table as a dataset."""
    frame = _with_key_columns(frame)
    keys = [key for key in KEYS if _has_key(frame, key, what)]
    if "time" not in frame:
        raise InputError(f"No time column in the {what}. The columns are: {listing(frame)}.")
    if frame.empty:
        raise InputError(f"There are no numeric values in the {what}.")
    axes = {key: axis_labels.coded(key, frame[key], what) for key in keys if key != "lead"}
    if "run_time" in axes:
        valid_times = axis_labels.of_rows(*axes.pop("time"))
        run_times = axis_labels.of_rows(*axes["run_time"])
        axes["lead"] = pd.factorize(valid_times - run_times, sort=True)
    axes = {key: axes[key] for key in KEYS if key in axes}
    shape = tuple(len(labels) for _, labels in axes.values())
    numeric = frame.select_dtypes(["number", "bool"]).columns
    names = [name for name in numeric if name not in (*keys, *PLACE)]
    texts = [name for name in frame if name not in (*names, *keys, *PLACE)]
    if texts:
        warn(f"In the {what}, {listing(texts)} is not numeric, and is not used.")
    check_size(dict(zip(axes, shape, strict=True)), len(names), what)
    cells = np.zeros(len(frame), int)
    for codes, labels in axes.values():
        cells *= len(labels)
        cells += codes
    with np.errstate(over="ignore"):
        columns = {name: frame[name].to_numpy(np.float32, na_value=np.nan) for name in names}
    arrays, conflicts = repeats.placed(cells, columns, math.prod(shape))
    dataset = xr.Dataset(
        {name: (list(axes), values.reshape(shape)) for name, values in arrays.items()},
        {key: labels.values for key, (_, labels) in axes.items()},
    )
    place_columns = [name for name in PLACE if name in frame]
    if "station" in axes and place_columns:
        codes, ids = axes["station"]
        places = frame[place_columns].groupby(codes).median()
        dataset = station_tables.locate(dataset, places.set_axis(ids))
    if conflicts:
        expected = frame.attrs.get(repeats.EXPECTED, False)
        repeats.report(conflicts, len(pd.unique(cells)), len(cells), expected, what)
    dataset = _tidy(dataset, what)
    dataset.encoding["conflicts"] = conflicts
    return dataset


def _tidy(source: xr.Dataset, what: str) -> xr.Dataset:
    """A dataset with sorted labels, dimensions in order and values in standard units."""
    coordinates = [
        name for name in (*KEYS, *PLACE) if name in source and name not in axis_labels.NWP_ONLY
    ]
    source = source.set_coords(coordinates)
    if "member" in source.dims and "member" not in source.coords:
        source = source.assign_coords(member=np.arange(source.sizes["member"]) + 1)
    for key in ("run_time", "station"):
        if key in source.coords and source[key].ndim == 0:
            source = source.expand_dims(key)
    dims = [key for key in KEYS if key in source.dims]
    has_times = "time" in dims
    has_runs_and_leads = "lead" in dims and "run_time" in dims
    if has_times == has_runs_and_leads:
        raise InputError(
            f"The {what} must have the dimensions (time, station) or, for NWP, "
            f"(run_time, lead, station). Found: {listing(source.dims)}."
        )
    unlabelled = [key for key in dims if key not in source.coords]
    if unlabelled:
        raise InputError(f"The {unlabelled[0]} dimension of the {what} has no labels.")
    timed = [array for array in source.data_vars.values() if {"time", "lead"} & set(array.dims)]
    others = {dim for array in timed for dim in array.dims} - set(dims)
    if others:
        raise InputError(
            f"The {what} must be at stations, without the dimension {listing(others)}."
        )
    labels = {key: axis_labels.of(key, source.indexes[key], what) for key in dims}
    dataset = xr.Dataset(coords={key: labels[key].values for key in dims}, attrs=source.attrs)
    check_size(dataset.sizes, len(timed), what)
    for array in timed:
        if array.dtype.kind in "fiub":
            dataset[str(array.name)] = _tidy_variable(array, dims, dict(dataset.sizes))
    for name in PLACE:
        if name in source.coords and "station" in dims and set(source[name].dims) <= {"station"}:
            values = np.broadcast_to(source[name].values, len(labels["station"])).astype(float)
            dataset.coords[name] = ("station", values, variables.attributes(name))
    by_valid_time = "run_time" in dims and "time" in dims
    # Asking for the order first lets pandas see that sorted labels are unique without hashing.
    unsorted = [key for key in dims if not labels[key].is_monotonic_increasing]
    repeated = any(index.has_duplicates for index in labels.values())
    if by_valid_time or repeated or ("run_time" in source.coords and "run_time" not in dims):
        if "run_time" not in dims and "run_time" in source.coords:
            dataset.coords["run_time"] = source["run_time"].variable
        pivoted = _pivot(to_frame(dataset), what).assign_attrs(dataset.attrs)
        for variable, array in dataset.items():
            pivoted[variable].attrs.update(array.attrs)
        return pivoted
    return dataset.sortby(unsorted) if unsorted else dataset


def _tidy_variable(
    array: xr.DataArray, dims: list[str], sizes: dict[Any, int]
) -> tuple[list[str], np.ndarray, dict[str, Any]]:
    """A variable's dimensions, values and attributes: in its standard unit, without fill values."""
    name = str(array.name)
    values = array.variable.set_dims(sizes).transpose(*dims).values
    is_fill_value = (values >= LARGEST) | (values <= -LARGEST)
    if is_fill_value.any():
        values = np.where(is_fill_value, np.nan, values)
    values = values.astype(np.float32, copy=False)
    attributes = {key: array.attrs[key] for key in READER_ATTRIBUTES if key in array.attrs}
    if "units" in attributes:
        attributes["units"] = str(attributes["units"])
        factor, offset = variables.conversion(name, attributes["units"])
        if (factor, offset) != (1, 0):
            values = values * factor + offset
    return dims, values, attributes | variables.attributes(name)


def _complete_wind(dataset: xr.Dataset) -> xr.Dataset:
    """Fills in whichever of speed, direction, u and v follow from the others.

    An array with nothing to fill in is not copied, since an NWP's can take gigabytes.
    """
    given = {name: dataset[name].values for name in variables.WIND if name in dataset}
    known = dict(given)

    def fill(name: str, first: str, second: str, derive: Callable[..., np.ndarray]) -> None:
        if first not in given or second not in given:
            return
        if name not in given:
            known[name] = derive(given[first], given[second])
            return
        gaps = np.isnan(given[name])
        derived = derive(given[first][gaps], given[second][gaps])
        if not np.isnan(derived).all():
            known[name] = given[name].copy()
            known[name][gaps] = derived

    fill(SPEED, U, V, np.hypot)
    fill(DIRECTION, U, V, wind.direction)
    fill(U, SPEED, DIRECTION, lambda *polar: wind.components(*polar)[0])
    fill(V, SPEED, DIRECTION, lambda *polar: wind.components(*polar)[1])
    if SPEED in known and DIRECTION in known:
        calm = known[SPEED] == 0
        if not np.isnan(known[DIRECTION][calm]).all():
            known[DIRECTION] = np.where(calm, np.nan, known[DIRECTION])
    dims = [key for key in KEYS if key in dataset.dims]
    arrays = {name: (dims, values, variables.attributes(name)) for name, values in known.items()}
    return dataset.assign(arrays)
