"""Files, folders and globs to canonical xarray."""

import contextlib
import glob
import hashlib
import os
import pathlib
import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import aliases, canonical, regular
from wx_jax.data.base import steps
from wx_jax.data.quality import plausibility
from wx_jax.durations import HOUR, format_time
from wx_jax.errors import DataWarning, InputError, listing, warn
from wx_jax.io import combining, file_parts, input_files, stamps, standard_columns
from wx_jax.io.context import (
    COLUMNS_FLAG,
    ReadContext,
    checked_hints,
    located,
)
from wx_jax.io.input_files import Path, Paths
from wx_jax.io.parts import FilePart
from wx_jax.io.tables import station_lists
from wx_jax.io.tables.station_lists import Stations
from wx_jax.meteo import column_names, units
from wx_jax.meteo.variables import (
    CAPACITY,
    SPEED,
    STANDARD,
    TIMEZONE,
    attributes,
)

_NAMED_SOURCE = re.compile(r"([\w.+-]+)=(.+)")

NO_WIND = "No wind speed was found."


class Selection(NamedTuple):
    """What to read of the files, where only some stations are wanted.

    Attributes:
        stations: Those that are wanted. A grid is read at these.
        labels: Their ids in the files. Those differ where each takes an NWP's nearest point.
        files: Those that hold any of them.
    """

    stations: frozenset[str]
    labels: frozenset[str]
    files: frozenset[pathlib.Path]

    def has_any(self, paths: Paths) -> bool:
        """Returns whether anything is to be read from `paths`."""
        return not self.files.isdisjoint(input_files.expand(paths))

    def rows(self, by_station: pd.DataFrame) -> pd.DataFrame:
        """Returns the wanted rows of a table that is indexed by station."""
        return by_station[by_station.index.isin(self.stations)]


def read_observations(paths: Paths, *, stations: Stations = None, **hints: Any) -> xr.Dataset:
    """Reads observations as `(time, station)`, in UTC and standard units, on their own times.

    Nothing is masked here. Quality control is a part of the task.

    Example:
        wx.read_observations("obs/*.csv", columns={"Ws": "wind_speed:kt"}, timezone="Europe/Paris")

    Args:
        paths: Files, folders and globs, as a list or separated by commas. A file that names no
            station is the station of its file name.
        stations: A table of `station,latitude,longitude[,elevation]`, or observations with those.
            A column `capacity` may come beside the coordinates, or in their place.
        **hints: What settles the things that a file leaves open, as the flags of the same names.
            columns: What a header means: `name[:unit][@station]`, `name+lead`, `time:format`,
                or `-` to leave it out. The header `*` stands for all other columns: they are
                left out, or are stations that hold the variable named.
            timezone: Of times that state none, such as `Europe/Paris` or `+05:30`.
            date_order: `dmy`, `mdy` or `ymd`.
            decimal: `point` or `comma`.
            encoding: Of text that is not Unicode, such as `cp1250`.
            missing: Further marks of a missing value.
            file_station: The station of files that name none, or a regular expression whose group
                finds it in a file's name.
            start, interval: The times of a bare matrix.
            grid_winds: `grid` or `earth`, the axes of u and v on a projected grid.
            stamps: `start` or `end`: which end of its period a time marks. Starts become ends.
            month: Of the oldest report, such as `2024-05`, for METARs that have only their day.
            outages: A column whose words are to be read as marks, for the task's `outages`.
    """
    return read_selected_observations(paths, stations, hints, selection=None)


def read_selected_observations(
    paths: Paths, stations: Stations, hints: dict[str, Any], selection: Selection | None
) -> xr.Dataset:
    """As `read_observations`, of the stations in `selection` or else of all."""
    context = ReadContext(checked_hints(hints))
    return _read(paths, stations, context, combining.observations, selection)


def read_nwp(
    paths: Paths | Mapping[str, Paths], *, stations: Stations = None, **hints: Any
) -> xr.Dataset:
    """Reads NWP as `(run_time, lead, station)`, or as `(time, station)` if it has no run times.

    An ensemble has `member` before `station`, and several NWP models have `source` first. NWP that
    names no station has no such dimension, and all stations share it.

    Example:
        wx.read_nwp("gfs=runs/gfs,ifs=runs/ifs/*.csv", stations="sites.csv")

    Args:
        paths: As in `read_observations`. `NAME=` before a path, or a dict, names the sources.
        stations: As in `read_observations`. A grid is interpolated to these.
        **hints: As in `read_observations`.
    """
    found = read_nwp_sources(paths, stations, hints)
    if list(found) == [""]:
        return found[""]
    # One array cannot hold a source's metres beside another's millimetres, or totals and amounts.
    alike = {name: regular.per_period(nwp) for name, nwp in canonical.nwp_sources(found).items()}
    joined = canonical.joined_sources(alike)
    joined.encoding["files"] = [file for nwp in found.values() for file in nwp.encoding["files"]]
    joined.encoding["stated"] = {
        k: v for nwp in found.values() for k, v in nwp.encoding["stated"].items()
    }
    return joined


def read_nwp_sources(
    paths: Paths | Mapping[str, Paths],
    stations: Stations,
    hints: dict[str, Any],
    skip_absent: bool = False,
    columns_flag: str = COLUMNS_FLAG,
    selection: Selection | None = None,
) -> dict[str, xr.Dataset]:
    """Reads each named source of an NWP on its own, which takes less memory than one dataset.

    Args:
        paths: As in `read_nwp`.
        stations: As in `read_nwp`.
        hints: As in `read_nwp`.
        skip_absent: Whether a source without files is left out, as long as another has some.
        columns_flag: The flag that messages tell the user to describe a column with.
        selection: The stations to read, if not all. A source that has none of them is left out.

    Returns:
        Each source's dataset. Paths without a name are under the empty one.
    """
    found = {}
    present, absent = with_files(paths, skip_absent)
    for name, source_paths in present.items():
        if selection and not selection.has_any(source_paths):
            continue
        context = ReadContext(checked_hints(hints), is_nwp=True, columns_flag=columns_flag)
        try:
            found[name] = _read(source_paths, stations, context, combining.nwp, selection)
        except InputError as error:
            raise type(error)(context.worded(str(error))) from None
    for cause in absent:
        warn(cause)
    return found


def with_files(
    paths: Paths | Mapping[str, Paths], skip_absent: bool
) -> tuple[dict[str, Paths], list[str]]:
    """Returns the paths of the sources that have files, and why each of the others has none.

    It raises InputError for the first of those, unless `skip_absent` is set and another has files.
    """
    present, absent = {}, []
    for name, source_paths in named_paths(paths).items():
        try:
            input_files.expand(source_paths)
            present[name] = source_paths
        except InputError as error:
            absent.append(error)
    if absent and not (present and skip_absent):
        raise absent[0]
    return present, list(map(str, absent))


def named_paths(paths: Paths | Mapping[str, Paths]) -> dict[str, Paths]:
    """Returns the paths of each source in `gfs=a,b,ifs=c`. An existing path may hold a `=`."""
    if isinstance(paths, Mapping):
        return dict(paths)
    if isinstance(paths, str | os.PathLike):
        entries: list[Path] = [paths] if os.path.exists(paths) else [*os.fspath(paths).split(",")]
    else:
        entries = list(paths)
    found: dict[str, list[Path]] = {}
    name = ""
    for entry in (os.fspath(entry) for entry in entries):
        named = _NAMED_SOURCE.fullmatch(entry)
        if named and not glob.glob(entry, recursive=True):
            name, entry = named[1], named[2]
        found.setdefault(name, []).append(entry)
    if "" in found and len(found) > 1:
        raise InputError(f"{found[''][0]} needs a source's name, as the others have: NAME=PATH.")
    return dict(found) or {"": paths}


def checksum(path: pathlib.Path) -> str:
    """Returns a file's SHA-256. A Zarr store can be vast, so its names and sizes stand in."""
    if path.is_dir():
        listed = sorted(
            (str(f.relative_to(path)), f.stat().st_size) for f in path.rglob("*") if f.is_file()
        )
        return hashlib.sha256(repr(listed).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def _own_warnings_only() -> Iterator[None]:
    """Lets each DataWarning through once, and hides libraries' warnings, which users cannot fix."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", DataWarning)
            yield
    finally:
        for message in dict.fromkeys(str(one.message) for one in caught):
            warn(message)


@_own_warnings_only()
def _read(
    paths: Paths,
    stations: Stations,
    context: ReadContext,
    join: Callable[[list[FilePart], ReadContext], xr.Dataset],
    selection: Selection | None,
) -> xr.Dataset:
    """The joined files. What was understood of them goes into the dataset's `encoding`."""
    files, listed = station_lists.files_and_stations(paths, stations, context)
    wanted = files
    if selection:
        wanted = {path: chosen for path, chosen in files.items() if path in selection.files}
        context.only = selection.labels
        context.places = None if context.places is None else selection.rows(context.places)
    parts = [part for _, part in file_parts.of_files(wanted, context)]
    with located(listing(files, 3)):
        parts, moved = stamps.at_period_ends(parts, context)
        dataset = join(parts, context).assign_attrs(moved)
    if context.capacities and CAPACITY not in listed:
        listed = pd.concat(context.capacities).groupby(level=0).last()
    if selection:
        listed = selection.rows(listed)
    dataset = station_lists.with_capacities(_finished(dataset, context), listed)
    if context.hints.timezone:
        dataset.attrs[TIMEZONE] = context.hints.timezone
    for name, known in context.attributes.items():
        if name in dataset:
            dataset[name].attrs.update(known)
    for name, unit in context.units.items():
        if name in dataset and name not in STANDARD:
            dataset[name].attrs["units"] = unit
    dataset.encoding.update(
        files=[str(path) for path in files],
        headers=list(context.headers),
        understood=list(context.understood),
        assumed=list(context.assumed),
        stated=context.stated,
    )
    return dataset


def _finished(dataset: xr.Dataset, context: ReadContext) -> xr.Dataset:
    """Applies the corrections and checks that need all of the files together."""
    absent = [name for name in context.absent if name in dataset and not dataset[name].count()]
    dataset = dataset.drop_vars(absent)
    at_the_surface = [name for name in dataset if _is_surface_pressure(str(name))]
    if "pressure" not in dataset and len(at_the_surface) == 1 and context.is_nwp:
        context.note(
            f"With no pressure at sea level, {at_the_surface[0]} is also used as the variable "
            "pressure"
        )
        dataset["pressure"] = _in_hectopascals(dataset[at_the_surface[0]], context)
    if SPEED not in dataset and not context.keeps_only_named:
        context.assume(f"{NO_WIND} {plausibility.likely_wind(dataset)}", quietly=True)
    if not context.is_nwp:
        _check_not_future(dataset, context)
    return dataset.assign_attrs(aliases.recorded(context.aliases, context.station_aliases))


def _is_surface_pressure(header: str) -> bool:
    name = column_names.parse(header)
    return name.kind == "pressure" and name.fit == column_names.Match.PLAIN and name.height == 0


def _in_hectopascals(pressure: xr.DataArray, context: ReadContext) -> xr.DataArray:
    values = standard_columns.sampled(pressure.values)
    values = values[~np.isnan(values)]
    if plausibility.other_unit(values, "pressure", None) == "pa":
        context.assume(f"{pressure.name} has no unit, and by its values is taken as Pa.")
        pressure = pressure * np.float32(units.PRESSURE["pa"][0])
    return pressure.assign_attrs(attributes("pressure"))


def _check_not_future(obs: xr.Dataset, context: ReadContext) -> None:
    """Warns of observations in the future.

    One interval is allowed, since a period that has begun is put at its end.
    """
    times = steps.epoch_seconds(obs["time"])
    future = times > time.time() + max(steps.commonest_interval(times[-100:]), HOUR)
    if future.any() and obs.isel(time=future).to_dataarray().count():
        context.assume(
            f"The observations run into the future, up to {format_time(times[-1])} UTC. Check the "
            "time zone and the order of day and month, and that they hold no forecasts."
        )
