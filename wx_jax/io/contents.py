"""Which stations are in which files, found without holding their series."""

import contextlib
import pathlib
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data.base import axis_labels, station_tables
from wx_jax.errors import InputError, held_back
from wx_jax.io import combining, file_parts, input_files
from wx_jax.io.arrays import cf
from wx_jax.io.context import ReadContext, damage_refused, located
from wx_jax.io.input_files import InputFile, Paths
from wx_jax.io.parts import FilePart, as_frame
from wx_jax.io.tables import long_tables, station_lists
from wx_jax.meteo.variables import PLACE

MAX_TEXT_BYTES = 2**28  # A longer text would take too long to go through for each region.
_WHOLE = "holds_any_station"  # In the `attrs` of a grid's part.


class Contents(NamedTuple):
    """What some files hold.

    Attributes:
        places: Each station's coordinates or NaN, indexed by its id.
        files: The paths, and for each the numbers of its stations in `places`. A grid has None, as
            has an NWP that all stations share.
    """

    places: pd.DataFrame
    files: dict[pathlib.Path, np.ndarray | None]

    @property
    def serves_any_station(self) -> bool:
        return any(numbers is None for numbers in self.files.values())

    def holding(self, ids: Collection[str]) -> list[pathlib.Path]:
        """Returns the files that have something of some stations."""
        is_wanted = self.places.index.isin(ids)
        return [path for path, at in self.files.items() if at is None or is_wanted[at].any()]


def of(paths: Paths, stations: station_lists.Stations, context: ReadContext) -> Contents:
    """Goes through some files. Whatever they call for a warning about, reading them will give it.

    Args:
        paths: As in `read_observations`.
        stations: As in `read_observations`.
        context: Has the hints, and gets the headers.
    """
    with held_back():
        files, _ = station_lists.files_and_stations(paths, stations, context)
        found = file_parts.of_files(files, context, _outline)
        at_stations = [(path, part) for path, part in found if _WHOLE not in part.data.attrs]
        named = combining.with_stations([part for _, part in at_stations], context)
    shared = {path for path, part in found if _WHOLE in part.data.attrs}
    places = station_tables.of(xr.Dataset())
    ids: dict[pathlib.Path, list[pd.Index]] = {}
    tables = [places]
    for (path, _), part in zip(at_stations, named, strict=True):
        if "station" not in part.data:
            shared.add(path)
            continue
        labels = axis_labels.station_ids(part.data["station"].values)
        tables.append(part.data.reindex(columns=list(PLACE)).astype(float).set_axis(labels))
        ids.setdefault(path, []).append(labels)
    places = station_tables.united(tables)
    numbers = {path: places.index.get_indexer(np.concatenate(each)) for path, each in ids.items()}
    return Contents(places, numbers | dict.fromkeys(shared))


def text_bytes(paths: Sequence[Paths]) -> dict[pathlib.Path, int]:
    """Returns the size of each file of plain text among several flags' paths."""
    sizes: dict[pathlib.Path, int] = {}
    for given in paths:
        with contextlib.suppress(InputError):  # Reading will say so.
            texts = filter(input_files.is_text, input_files.expand(given))
            sizes |= {path: path.stat().st_size for path in texts}
    return sizes


def check_not_too_long(paths: Sequence[Paths]) -> None:
    """Raises InputError for a text that each region would have to go through."""
    for path, size in text_bytes(paths).items():
        if size > MAX_TEXT_BYTES:
            with located(path):
                raise InputError(
                    f"it has {size >> 20} MB of text, and regions read up to "
                    f"{MAX_TEXT_BYTES >> 20} MB. Turn it into NetCDF with wx-jax convert, which "
                    "needs little memory, and give that."
                )


def _outline(file: InputFile, context: ReadContext) -> list[FilePart]:
    """A row for each station, or if the file names none, its first row and its last."""
    if file.kind == "grib":
        listed = pd.DataFrame()
    elif file.kind in file_parts.ARRAYS:
        listed = file_parts.of_array_file(cf.places, file, context)
    else:
        with damage_refused("a table"):
            listed = long_tables.stations(file, context)
    if listed is None:
        return [_thinned(part) for part in file_parts.of_file(file, context)]
    if listed.empty:
        listed.attrs[_WHOLE] = True
    return [FilePart(listed, file.stem, file.name)]


def _thinned(part: FilePart) -> FilePart:
    frame = as_frame(part.data)
    by_time = frame.sort_values("time")
    if "station" not in frame:
        return part._replace(data=by_time.iloc[[0, -1]])
    is_inner = by_time.duplicated("station") & by_time.duplicated("station", keep="last")
    return part._replace(data=by_time[~is_inner])
