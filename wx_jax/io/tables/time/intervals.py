"""Periods that state both of their ends: in one cell, or in two columns."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax.durations import DAY, HOUR
from wx_jax.io.context import SKIP, ReadContext
from wx_jax.io.tables import appearance, offsets
from wx_jax.io.tables.sheet import Sheet, refuse
from wx_jax.io.tables.time import clocks, dates

_SAMPLE_ROWS = 5


def in_two_columns(sheet: Sheet, context: ReadContext) -> Sheet:
    """Gives the first column of intervals their starts, and adds one of their ends."""
    for at in sheet.cells:
        column = sheet.cells[at]
        first = column.iloc[:_SAMPLE_ROWS].dropna() if column.dtype.kind == "O" else ()
        if not len(first) or not all(_is_interval(str(cell).strip()) for cell in first):
            continue
        stated = context.meaning(sheet.headers[at], at + 1)
        if stated and stated.name == SKIP:
            continue
        parts = column.astype(str).str.strip().str.extract(f"^{appearance.INTERVAL.pattern}$")
        added = {"end": parts["end"]}
        if parts["zone"].count():
            added["timezone"] = parts["zone"].map(
                lambda name: offsets.WITH_SUMMER_TIME.get(name, name)
            )
        cells = sheet.cells.copy()
        cells[at] = parts["start"].fillna(column.astype(object))
        for place, cell in enumerate(added.values(), len(sheet.headers)):
            cells[place] = cell
        headers, units = [*sheet.headers, *added], [*sheet.units, *[""] * len(added)]
        return sheet._replace(
            headers=headers, units=units, cells=cells, interval=(at, len(sheet.headers))
        )
    return sheet


def _is_interval(cell: str) -> bool:
    """Between bare times of day a hyphen may begin an offset, unless a later time follows it."""
    found = appearance.interval(cell)
    if found and re.fullmatch(r"[\d:]+-[\d:]+", cell):
        start, end = (int(found[part].split(":")[0]) for part in ("start", "end"))
        return (end - start) % 24 <= 1 and len(found["start"]) == len(found["end"])
    return bool(found)


def lengths(start: pd.Series, end: pd.Series, context: ReadContext) -> Float[np.ndarray, " row"]:
    """Returns each period's seconds. Its end may lie in an hour that the clocks skip or repeat."""

    def seconds(column: pd.Series) -> np.ndarray:
        is_clock = clocks.is_clock(column) and not column.astype(str).str.isdecimal().all()
        return (clocks.read(column) if is_clock else dates.stamps(column, context)).seconds

    if end.iloc[:1].astype(str).str.startswith("P").all():
        found = pd.to_timedelta(end, errors="coerce").dt.total_seconds().to_numpy()
    else:
        ends = seconds(end)
        found = ends - seconds(start)
        if np.nanmax(ends, initial=0) <= DAY:  # Times of day, of which midnight may end one.
            found = found % DAY
    usual = np.nanmedian(found)
    changes_the_clock = np.isin((found - usual) % DAY, [HOUR, DAY - HOUR])
    if changes_the_clock.mean() <= 0.5 and not end.iloc[:1].astype(str).str.startswith("P").all():
        found = np.where(changes_the_clock, usual, found)
    refuse(end, ~(found >= 0), "a period's end, after its start")
    return found
