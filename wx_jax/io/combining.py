"""Joins the files' parts into one dataset, and settles which station each part belongs to."""

import itertools
import pathlib
import re

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import canonical
from wx_jax.data.base import station_tables
from wx_jax.data.quality import repeats
from wx_jax.errors import InputError, listing
from wx_jax.io import ensemble_files
from wx_jax.io.context import ReadContext
from wx_jax.io.parts import TITLED, FilePart, as_frame, selected, side_by_side
from wx_jax.meteo import geography

_NEAR_KM = 25


def observations(parts: list[FilePart], context: ReadContext) -> xr.Dataset:
    """Joins observations."""
    obs = canonical.observations(_joined(with_stations(parts, context), context))
    return obs if context.places is None else station_tables.locate(obs, context.places)


def with_stations(parts: list[FilePart], context: ReadContext) -> list[FilePart]:
    """Returns each part with its station, if its data names none and it is not for all of them."""
    return _nwp_with_stations(parts, context) if context.is_nwp else _observed_at(parts, context)


def _observed_at(parts: list[FilePart], context: ReadContext) -> list[FilePart]:
    """A file that names no station is the station of its file name."""
    parts = _by_folder(_without_shared_titles(parts, context), context)
    unnamed = [part for part in parts if "station" not in part.data]
    stations = {_station(part, context) for part in unnamed}
    if len(stations) > 1 and not context.hints.file_station:
        spans = sorted((p.data["time"].values.min(), p.data["time"].values.max()) for p in unnamed)
        in_turn = all(a[1] <= b[0] for a, b in itertools.pairwise(spans))
        context.assume(
            f"Each file is taken as the station of its name: {listing(sorted(stations), 4)}. "
            "If they are periods of one station, name it with --file_station.",
            quietly=not in_turn,
        )
    elif stations:
        context.note(f"The station is named after its file: {listing(sorted(stations), 4)}")
    return [_named(part, context) for part in parts]


def _nwp_with_stations(parts: list[FilePart], context: ReadContext) -> list[FilePart]:
    """All stations share files that name none, unless each is plainly one station's."""
    parts = _by_folder(ensemble_files.from_paths(parts, context), context)
    ids = set() if context.places is None else set(context.places.index)
    named = any("station" in part.data for part in parts) or bool(context.hints.file_station)
    if not named and len(parts) > 1:
        frames = [as_frame(part.data) for part in parts]
        spots = {tuple(f[["latitude", "longitude"]].iloc[0]) for f in frames if "latitude" in f}
        named = (
            {part.station for part in parts} <= ids | context.station_ids
            or len(spots) > 1
            or side_by_side(frames)
        )
    return [_named(part, context) for part in parts] if named else parts


def nwp(parts: list[FilePart], context: ReadContext) -> xr.Dataset:
    """Joins NWP."""
    if len({"run_time" in part.data for part in parts}) > 1:
        raise InputError(
            "Some of the NWP files have a run_time and others have none. Give files of one kind "
            "only, or name the run's column with --columns=COLUMN=run_time."
        )
    data = canonical.nwp(_joined(with_stations(parts, context), context))
    ids = set() if context.places is None else set(context.places.index)
    if "lead" in data.dims and data.sizes["run_time"] > 1 and not data["lead"].values.any():
        data = data.squeeze("lead", drop=True).rename(run_time="time")  # Analyses.
    is_at_points = "station" in data.dims and "latitude" in data.coords
    if is_at_points and context.places is not None and ids.isdisjoint(data.indexes["station"]):
        return _nearest(data, context.places, context)
    return data


def _without_shared_titles(parts: list[FilePart], context: ReadContext) -> list[FilePart]:
    """Drops a station that several files' titles share, if the files are different masts there.

    They are if they cover the same period with different values. Each then goes by its file name.
    """
    titled: dict[str, list[int]] = {}
    for at, part in enumerate(parts):
        if part.data.attrs.pop(TITLED, False):
            titled.setdefault(str(part.data["station"].iloc[0]), []).append(at)
    parts = list(parts)
    for indices in titled.values():
        frames = [as_frame(parts[at].data) for at in indices]
        if side_by_side(frames) and not _agree(frames):
            for at, frame in zip(indices, frames, strict=True):
                parts[at] = parts[at]._replace(data=frame.drop(columns="station"))
                context.station_aliases.pop(parts[at].station, None)
    return parts


def _agree(frames: list[pd.DataFrame]) -> bool:
    """Whether most of the times that come twice have the same values, as in overlapping exports."""
    rows = pd.concat(frames)
    return rows.duplicated().sum() > rows["time"].duplicated().sum() / 2


def _by_folder(parts: list[FilePart], context: ReadContext) -> list[FilePart]:
    """Where files of one name lie side by side in several folders, the folders are the stations."""
    namesakes: dict[str, list[FilePart]] = {}
    for part in parts:
        if "station" not in part.data and not context.hints.file_station:
            namesakes.setdefault(part.station, []).append(part)

    def folder(part: FilePart) -> str:
        return pathlib.PurePath(part.path).parent.name.rpartition("=")[2]  # Hive writes station=A.

    groups = (group for group in namesakes.values() if len(set(map(folder, group))) > 1)
    if not any(side_by_side([as_frame(part.data) for part in group]) for group in groups):
        return parts
    context.assume(
        "Files with the same name cover the same period, so each station is named after its folder."
    )
    return [part._replace(station=folder(part)) for part in parts]


def _nearest(data: xr.Dataset, places: pd.DataFrame, context: ReadContext) -> xr.Dataset:
    """Gives each station the NWP's nearest point, where ids such as Open-Meteo's 0, 1, 2 differ."""
    points, stations = (station_tables.points(d) for d in (data, places))
    km = np.linalg.norm(stations[:, None] - points, axis=-1) * geography.EARTH_RADIUS_KM
    km = np.nan_to_num(km, nan=np.inf)
    far = km.min(1) > _NEAR_KM
    if far.any():
        raise InputError(
            f"The NWP has neither the id of {listing(places.index[far])} nor a point within "
            f"{_NEAR_KM} km of it. Use the same ids in both, or check the coordinates in "
            "--stations."
        )
    context.assume(
        "The NWP's ids match no station, so each station takes the nearest point, at up to "
        f"{km.min(1).max():.1f} km. --columns=COLUMN=station names the ids."
    )
    taken = data.isel(station=km.argmin(1)).assign_coords(station=places.index.to_numpy(object))
    return taken.sortby("station")


def _station(part: FilePart, context: ReadContext) -> str:
    pattern = context.hints.file_station
    if not pattern or not re.compile(pattern).groups:
        return pattern or part.station
    found = re.search(pattern, part.station) or re.search(pattern, part.path)
    if not found or not found[1]:
        raise InputError(f"file_station={pattern} finds no station in the name {part.station}.")
    return found[1]


def _named(part: FilePart, context: ReadContext) -> FilePart:
    if "station" in part.data:
        return part
    frame = as_frame(part.data)
    codes = np.zeros(len(frame), np.int8)
    ids = pd.Categorical.from_codes(codes, [_station(part, context)])
    return part._replace(data=frame.assign(station=ids))


def _joined(parts: list[FilePart], context: ReadContext) -> canonical.FrameOrDataset:
    parts = selected(parts, context.only)
    if len(parts) == 1:
        return parts[0].data
    frames = [as_frame(part.data) for part in parts]
    if "station" in frames[0]:  # With the same categories, the ids stay codes.
        ids = [frame["station"].astype("category") for frame in frames]
        every = pd.Index(np.concatenate([i.cat.categories.to_numpy(object) for i in ids])).unique()
        frames = [
            f.assign(station=i.cat.set_categories(every)) for f, i in zip(frames, ids, strict=True)
        ]
    joined = pd.concat(frames, ignore_index=True)
    if context.is_nwp:
        joined = canonical.with_deterministic(joined)
    joined.attrs[repeats.EXPECTED] = all(frame.attrs.get(repeats.EXPECTED) for frame in frames)
    return joined
