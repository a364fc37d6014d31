"""Times that mark the start of their period are moved to its end, so no value holds later data."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data.base import steps
from wx_jax.durations import DAY, format_duration
from wx_jax.errors import InputError
from wx_jax.io.context import STAMPS, ReadContext
from wx_jax.io.parts import FilePart, as_frame
from wx_jax.meteo import column_names
from wx_jax.meteo.variables import TIMES_MOVED

# In the `attrs` of a file's table or dataset: what the file shows its times to be.
MARK = "times_mark"
BY_LEAD = "run_time_is_from_the_lead"  # Then it moves with a date, so that the lead stays.
DATES, STARTS = "dates", "starts"

_START = r"(start|begin(ning)?)s?"
_TIME = r"(time ?stamps?|stamps?|times?)"
_PERIOD = r"(time ?step|step|interval|period|averag\w+|record)"
_STATEMENT = re.compile(
    rf"\b{_TIME}( \w+){{0,5}} {_START} of( \w+){{0,3}} {_PERIOD}"
    rf"|\b{_TIME}( \w+){{0,3}} {_PERIOD} {_START}\b"
    rf"|\btime ?stamps?( (at|marks?|position|convention|is|are))*( the)? {_START}$"
)
_HEADER = re.compile(rf"\b({_PERIOD}|{_TIME}|date)?{_START}({_TIME}|date)?\b")


def says_start(title: Iterable[str], time_headers: Iterable[str]) -> bool:
    """Returns whether the lines above a header, or the time's own header, say it is a start."""
    in_title = any(_STATEMENT.search(column_names.words(line[:300])) for line in title)
    return in_title or any(_HEADER.search(column_names.words(name)) for name in time_headers)


def at_period_ends(
    parts: list[FilePart], context: ReadContext
) -> tuple[list[FilePart], dict[str, int]]:
    """Moves the times of the parts whose rows begin their periods.

    Args:
        parts: What the files gave.
        context: Its `stamps` hint overrides what the files say.

    Returns:
        The parts, and attributes for the dataset. Those give the shift in seconds if the files
        themselves called for it, and it is the same for all rows.
    """
    stated = context.hints.stamps
    context.stated[STAMPS] = stated or ""
    marks = [part.data.attrs.pop(MARK, None) for part in parts]
    by_lead = [part.data.attrs.pop(BY_LEAD, False) for part in parts]
    moving = [at for at, mark in enumerate(marks) if stated == "start" or (mark and not stated)]
    if not moving:
        return parts, {}
    frames = {at: as_frame(parts[at].data) for at in moving}
    shared = _interval(frames.values())
    moved = list(parts)
    periods = set()
    for at, frame in frames.items():
        if marks[at] == DATES and not stated:
            period = np.full(len(frame), DAY)
        else:
            last_resort = DAY if marks[at] == DATES else 0
            period = _periods(frame, shared or last_resort, context)
        periods |= set(np.unique(period).tolist())
        keys = ["time", *["run_time"] * (by_lead[at] and marks[at] == DATES)]
        later = {key: frame[key] + period.astype("m8[s]") for key in keys}
        moved[at] = parts[at]._replace(data=frame.assign(**later))
    lengths = " or ".join(map(format_duration, sorted(periods)[:3]))
    if not stated and DATES in marks:
        context.note(
            "A date stands for its whole day, so its values are put at the midnight that ends it. "
            f"{context.stamps_flag}=end keeps them at its start"
        )
    else:
        context.note(
            f"The times mark the starts of periods of {lengths}, and are moved to their ends"
        )
    uniform = not stated and len(periods) == 1 and len(moving) == len(parts)
    attrs = {TIMES_MOVED: periods.pop()} if uniform else {}
    return moved, attrs


def _interval(frames: Iterable[pd.DataFrame]) -> int:
    """The commonest interval between the rows' times, or between their leads."""
    times = [f["time"] - f["run_time"] if "run_time" in f else f["time"] for f in frames]
    seconds = [steps.epoch_seconds(xr.DataArray(column.unique())) for column in times]
    return steps.commonest_interval(np.unique(np.concatenate(seconds)))


def _periods(frame: pd.DataFrame, shared: int, context: ReadContext) -> np.ndarray:
    """Each row's period: its station's commonest interval, or with one row that of all files."""
    period = np.zeros(len(frame), int)
    stations = frame.groupby("station", observed=True).indices if "station" in frame else {}
    for rows in stations.values() or [np.arange(len(frame))]:
        period[rows] = _interval([frame.iloc[rows]]) or shared
    if not period.all():
        raise InputError(
            "its time marks a period's start, and one row does not show how long that is. Give "
            f"more rows, or {context.stamps_flag}=end to use the time as it is written."
        )
    return period
