"""Lists of stations, with their coordinates and capacities, as --stations names them."""

import dataclasses
import pathlib
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from wx_jax.data.base import station_tables
from wx_jax.errors import InputError, listing, warn
from wx_jax.io import input_files
from wx_jax.io.context import ReadContext, checked_hints, damage_refused, located
from wx_jax.io.input_files import Path, Paths
from wx_jax.io.tables import table
from wx_jax.meteo.variables import CAPACITY, CAPACITY_UNIT, PLACE

Stations = Path | xr.Dataset | None


def read(paths: Path, **hints: Any) -> pd.DataFrame:
    """Returns a table of stations' coordinates and capacities, indexed by their ids.

    Its `attrs["headers"]` are those that the files have.
    """
    context = ReadContext(checked_hints(hints))
    places = _places(paths, context)
    places.attrs["headers"] = list(context.headers)
    return places


def with_capacities(data: xr.Dataset, listed: pd.DataFrame) -> xr.Dataset:
    """Returns `data` with the capacities in a table from `read`, if that has any."""
    if CAPACITY not in listed:
        return data
    ids = data.indexes["station"] if "station" in data.dims else listed.index
    unlisted, unmatched = ids.difference(listed.index), listed.index.difference(ids)
    if len(unlisted) and len(unmatched):
        warn(
            f"The list of stations has no capacity for {listing(unlisted)}, and has one for "
            f"{listing(unmatched)}, which the data lacks. Use the same ids in both."
        )
    stated = listed[CAPACITY_UNIT].dropna().unique()
    if len(stated) > 1:
        raise InputError(
            f"The lists of stations give capacities in {listing(stated)}. Use one unit."
        )
    return station_tables.with_capacity(data, listed[CAPACITY], "".join(stated))


def files_and_stations(
    paths: Paths, stations: Stations, context: ReadContext
) -> tuple[dict[pathlib.Path, bool], pd.DataFrame]:
    """Returns the files of series as `input_files.expand` does, and any table of stations.

    Args:
        paths: As in `read_observations`.
        stations: As in `read_observations`.
        context: Gets the stations' ids or places.
    """
    files = input_files.expand(paths)
    listed = pd.DataFrame()
    if isinstance(stations, xr.Dataset):
        context.station_ids = set(stations.indexes["station"])
        place = stations.drop_dims("time").to_dataframe().filter(list(PLACE))
        context.places = place if "latitude" in place else None
    elif stations is not None:
        listed = _places(stations, context)
        if "latitude" in listed:
            context.places = listed.filter(list(PLACE))
        else:
            context.station_ids = set(listed.index)
        lists = {path.resolve() for path in input_files.expand(stations)}
        files = {p: chosen for p, chosen in files.items() if p.resolve() not in lists} or files
    return files, listed


def by_name(columns: Mapping[str, str]) -> dict[str, str]:
    """Returns the entries of `columns` that other files can share: those by name, not by number."""
    return {header: meaning for header, meaning in columns.items() if not header.isdecimal()}


def _places(paths: Path, context: ReadContext) -> pd.DataFrame:
    hints = dataclasses.replace(context.hints, columns=by_name(context.hints.columns))
    list_context = ReadContext(hints, headers=context.headers)
    tables = []
    for path in input_files.expand(paths):
        with located(path), damage_refused("a table"):
            files = input_files.unpacked(path, chosen=True)
            tables += [table.stations(file, list_context) for file in files]
    places = pd.concat(tables).drop_duplicates().set_index("station")
    if places.index.has_duplicates:
        raise InputError(
            f"{paths} gives {places.index[places.index.duplicated()][0]} two places. Keep one row "
            "of coordinates for each station."
        )
    return places
