"""The stations of a table that is too long to hold, and the rows of some of them.

Only a table with a column of stations is taken in pieces. For any other, and for a short one,
these functions return None, and it is read whole.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from wx_jax.io.context import ReadContext
from wx_jax.io.input_files import InputFile
from wx_jax.io.tables import roles, values
from wx_jax.io.tables.formats import binary, pieces, text
from wx_jax.io.tables.meaning import keys, places, versions
from wx_jax.io.tables.meaning.keys import Keys
from wx_jax.io.tables.sheet import Sheet

_READERS = {"text": text.in_pieces, "parquet": binary.parquet_in_pieces}


def stations(file: InputFile, context: ReadContext) -> pd.DataFrame | None:
    """Returns each station, with the coordinates of its first row."""
    found = None
    for sheet, columns in _pieces(file, context):
        ids = pd.Series(values.labels(sheet.cells[columns["station"]]), sheet.cells.index)
        first_rows = sheet.cells[ids.notna() & ~ids.duplicated()]
        times = first_rows[
            [at for role, at in columns.items() if role in (*roles.CLOCK, "run_time")]
        ]
        # A header that comes again has no digit where the time is, nor has a row of totals.
        is_data = times.map(lambda cell: any(map(str.isdigit, str(cell)))).any(axis=1)
        first_rows = first_rows[is_data.astype(bool)]
        coordinates = places.coordinates(sheet._replace(cells=first_rows), columns, context)
        table = pd.DataFrame({"station": ids[first_rows.index].to_numpy(object)} | coordinates)
        found = pd.concat([found, table.replace(np.inf, np.nan)]).drop_duplicates("station")
    return found


def selected(file: InputFile, context: ReadContext) -> Sheet | None:
    """Returns the rows of the stations `context.only`, under their own line numbers."""
    kept = []
    for sheet, columns in _pieces(file, context):
        ids = values.labels(sheet.cells[columns["station"]])
        kept.append(sheet.cells[ids.isin(context.only) | ids.isna()])  # The latter are refused.
    if not kept:
        return None
    line_numbers = np.concatenate([rows.index for rows in kept])
    return sheet._replace(cells=pieces.joined(kept).set_axis(line_numbers))


def _pieces(file: InputFile, context: ReadContext) -> Iterator[tuple[Sheet, Keys]]:
    """Each piece, with the roles that the columns have in the first."""
    if file.kind not in _READERS:
        return
    columns: Keys = {}
    with file.opened() as stream:
        for sheet in _READERS[file.kind](stream, context):
            columns = columns or keys.of_series(
                sheet, context, bool(versions.leads(sheet, context))
            )
            if "station" not in columns:
                return
            yield sheet, columns
