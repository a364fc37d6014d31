"""What one file or sheet gave, before it is joined to the others."""

import itertools
from typing import NamedTuple

import pandas as pd
import xarray as xr

from wx_jax.data import canonical
from wx_jax.data.base import axis_labels
from wx_jax.meteo.variables import PLACE

TITLED = "station_is_from_the_title"  # In the `attrs` of a table.
# Tables overlap if more than this share of their rows repeat a key, or if two of them have more
# than this share of the shorter one's period in common.
_REPEATED_SHARE = 0.25
_COMMON_SHARE = 0.5


class FilePart(NamedTuple):
    data: canonical.FrameOrDataset
    station: str  # The station that it belongs to, if its data names none.
    path: str


def as_frame(data: canonical.FrameOrDataset) -> pd.DataFrame:
    """Returns a part's data as a long table."""
    return canonical.to_frame(data) if isinstance(data, xr.Dataset) else data


def selected(parts: list[FilePart], only: frozenset[str] | None) -> list[FilePart]:
    """Returns the parts without other stations than `only`. One that names none stays whole."""
    kept = []
    for part in parts:
        data = part.data
        if only is not None and "station" in data:
            is_wanted = axis_labels.station_ids(data["station"].values).isin(only)
            if not is_wanted.any():
                continue
            if not is_wanted.all():
                data = (
                    data.isel(station=is_wanted)
                    if isinstance(data, xr.Dataset)
                    else data[is_wanted]
                )
        kept.append(part._replace(data=data))
    return kept


def side_by_side(frames: list[pd.DataFrame]) -> bool:
    """Whether tables are of different stations: some give the same variable over the same time."""
    groups: dict[tuple[frozenset[str], ...], list[pd.DataFrame]] = {}
    for frame in frames:
        forecasts = frame.filter(["source", "member"]).drop_duplicates()
        labels = tuple(frozenset(map(str, column)) for _, column in forecasts.items())
        groups.setdefault(labels, []).append(frame)
    return any(map(_overlap, groups.values()))


def _overlap(frames: list[pd.DataFrame]) -> bool:
    for name in {name for frame in frames for name in frame} - {*canonical.KEYS, *PLACE}:
        keys = [f.filter(canonical.KEYS).drop_duplicates() for f in frames if name in f]
        if pd.concat(keys).duplicated().mean() > _REPEATED_SHARE:
            return True
        spans = sorted((k["time"].min(), k["time"].max()) for k in keys if "run_time" not in k)
        for (start, end), (next_start, next_end) in itertools.pairwise(spans):
            common = min(end, next_end) - next_start
            shorter = min(end - start, next_end - next_start)
            if common > _COMMON_SHARE * shorter:
                return True
    return False
