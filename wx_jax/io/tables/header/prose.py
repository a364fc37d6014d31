"""The rows of a sheet that are no data: repeated headers, notes and totals."""

import re

import numpy as np
from jaxtyping import Bool

from wx_jax.errors import InputError
from wx_jax.io.context import ReadContext
from wx_jax.io.tables import appearance, roles
from wx_jax.io.tables.sheet import Sheet
from wx_jax.io.tables.time.times import Written
from wx_jax.meteo import units

_MAX_SUMMARIES = 10
_MAX_ROWS = 1000  # A table with more such rows is misunderstood.


def rows(sheet: Sheet, written: Written, context: ReadContext) -> Bool[np.ndarray, " row"]:
    """Marks the rows to skip, all of which lack a time.

    They repeat the header, hold no value, or are totals before or after the rows with times.
    """
    timeless = np.isnan(written.stamps.seconds)
    found = np.zeros_like(timeless)
    if not timeless.any() or timeless.all():
        return found
    first, last = np.flatnonzero(~timeless)[[0, -1]]
    places = np.flatnonzero(timeless)[:_MAX_ROWS]
    texts = sheet.cells.iloc[places].astype(str).fillna("").map(str.strip).to_numpy().tolist()
    ids = set(sheet.cells[0].iloc[first : last + 1].iloc[:_MAX_ROWS].astype(str))
    for at, row in zip(places, texts, strict=True):
        if row not in (sheet.headers, sheet.units) and _is_another_header(sheet, row):
            raise InputError(
                f"line {sheet.cells.index[at]}: a second header, which differs from the first. "
                "Save each table as a file of its own."
            )
        labelled = re.fullmatch(r"\D+", row[0]) and row[0] not in ids and not first < at < last
        total = labelled and not re.search(r"\d", str(written.column.iloc[at]))
        found[at] = row == sheet.headers or not any(map(appearance.is_value, row)) or bool(total)
    summaries = written.column.iloc[last + 1 :].isna().to_numpy() & ~found[last + 1 :]
    # One last row that lacks nothing but its time is a report that has lost it.
    empty_cells = sheet.cells.iloc[last + 1 :][summaries].isna().to_numpy().sum()
    if empty_cells > 1 and summaries.sum() <= _MAX_SUMMARIES:
        context.assume(
            f"The rows from line {sheet.cells.index[last + 1]} on have no time. They are taken for "
            "a summary, and are not used."
        )
        found[last + 1 :] |= summaries
    return found


def _is_another_header(sheet: Sheet, row: list[str]) -> bool:
    if any(map(appearance.is_value, row)) or sum(map(bool, row)) < min(len(row) - 1, 3):
        return False
    if any(roles.of(cell).name in ("time", "date") for cell in row):
        return True
    # A row of units that differ from the sheet's.
    return any(
        unit and units.conversion(cell) and cell.strip("()[]") != unit
        for cell, unit in zip(row, sheet.units, strict=False)
    )
