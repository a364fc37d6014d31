"""Excel workbooks and Parquet files to sheets."""

import csv
import datetime
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import pandas as pd

from wx_jax.errors import InputError, missing_extra
from wx_jax.io.context import NotDataError, ReadContext, damage_refused, located
from wx_jax.io.tables import dialects, values
from wx_jax.io.tables.formats import cells, text
from wx_jax.io.tables.sheet import Sheet

MAX_WORKBOOK_CELLS = 50_000_000
_PIECE_ROWS, _BUFFER_BYTES = 2**18, 2**20


def workbook(content: bytes, context: ReadContext, key: str, old: bool) -> list[Sheet]:
    """Every sheet that holds a table. Each is read as the text that it would be saved as.

    An `old` workbook is an .xls file.
    """
    context.note("An Excel workbook")
    sheets, refusals = [], []
    rows_by_sheet = _old_rows(content) if old else _rows(content)
    for name, saved in _saved_sheets(rows_by_sheet):
        try:
            with located(f"sheet {name}"):
                sheets.append(text.read(saved, context, key, workbook=True)._replace(name=name))
        except NotDataError as error:
            refusals.append(error)
            if saved.decode("utf-8-sig").strip():
                context.note(f"The sheet {name} holds no series, and is not used")
    if not sheets:
        raise refusals[0] if refusals else NotDataError("it has no sheet.")
    return sheets


def parquet(content: bytes, context: ReadContext) -> Sheet:
    context.note("Parquet")
    with damage_refused("Parquet"):
        file = _parquet_file(io.BytesIO(content))
        if file.metadata.num_rows * file.metadata.num_columns > cells.MAX_CELLS:
            raise InputError(
                f"a table may have at most {cells.MAX_CELLS:,} cells. Split the file, or give "
                "--stations_per_region=500."
            )
        return _arrow_sheet(file.read(use_threads=False), first=1)


def parquet_in_pieces(stream: IO[bytes], context: ReadContext) -> Iterator[Sheet]:
    """Yields a long Parquet file's rows a piece at a time. Of a short one it yields nothing."""
    context.note("Parquet")
    with damage_refused("Parquet"):
        file = _parquet_file(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        if file.metadata.num_rows <= _PIECE_ROWS:
            return
        first = 1
        for batch in file.iter_batches(_PIECE_ROWS, use_threads=False):
            yield _arrow_sheet(batch, first)
            first += len(batch)


def _parquet_file(stream: IO[bytes], **options: Any) -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra("Reading Parquet", "parquet") from None
    return pyarrow.parquet.ParquetFile(stream, **options)


def _arrow_sheet(table: Any, first: int) -> Sheet:
    """The rows are numbered from `first`."""
    import pyarrow

    table.validate(full=True)
    frame = table.to_pandas(ignore_metadata=True, date_as_object=False, use_threads=False)
    if frame.empty:
        raise NotDataError("it has no rows.")
    headers = [re.sub(r"^__index_level_\d+__$", "", str(name).strip()) for name in frame]
    numbers = pd.RangeIndex(first, first + len(frame))
    frame = frame.set_axis(range(len(headers)), axis=1).set_axis(numbers)
    for at, column in frame.items():
        if pyarrow.types.is_date(table.schema.types[at]):
            frame[at] = column.dt.strftime("%Y-%m-%d")
        elif isinstance(column.dtype, pd.PeriodDtype):
            frame[at] = column.dt.to_timestamp()
        elif column.dtype.kind not in "fiubmM" and column.dtype != "str":  # Decimals, bytes, lists.
            frame[at] = column.map(_text, na_action="ignore")
    return Sheet(headers, [""] * len(headers), frame, dialects.by_headers(headers), [])


def _text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


class _Cell(NamedTuple):
    value: Any
    number_format: str


def _rows(content: bytes) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("Reading Excel", "excel") from None
    for sheet in openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True
    ).worksheets:
        sheet.reset_dimensions()  # Exporters often state them wrongly.
        yield sheet.title, sheet.iter_rows()


def _old_rows(content: bytes) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    try:
        import xlrd
    except ImportError:
        raise missing_extra("Reading Excel", "excel") from None
    try:
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
    except xlrd.XLRDError:
        raise NotDataError(
            "it is an encrypted Office file, or no workbook. Save it as CSV."
        ) from None

    def as_new(cell: Any) -> _Cell:
        value = cell.value
        style = book.xf_list[cell.xf_index]
        number_format = book.format_map[style.format_key].format_str
        if cell.ctype == xlrd.XL_CELL_DATE:
            if value <= 1:  # A time of day, as a fraction of the day.
                value = datetime.timedelta(value)
            else:
                value = xlrd.xldate_as_datetime(value, book.datemode)
        elif cell.ctype == xlrd.XL_CELL_NUMBER and value.is_integer():
            value = int(value)
        elif cell.ctype == xlrd.XL_CELL_ERROR:
            value = None
        return _Cell(value, number_format)

    for sheet in book.sheets():
        yield sheet.name, (list(map(as_new, row)) for row in sheet.get_rows())


def _saved_sheets(
    sheets: Iterator[tuple[str, Iterable[Sequence[Any]]]],
) -> Iterator[tuple[str, bytes]]:
    """Each sheet's name, and its rows as CSV with semicolons."""
    saved = {}
    cell_count = 0
    with damage_refused("a workbook"):
        for name, rows in sheets:
            saved[name] = out = io.StringIO()
            writer = csv.writer(out, delimiter=";", lineterminator="\n")
            for row in rows:
                cell_count += 1 + len(row)  # An empty row counts too.
                if cell_count > MAX_WORKBOOK_CELLS:
                    raise InputError(
                        f"a workbook may have at most {MAX_WORKBOOK_CELLS:,} cells. Save it as CSV."
                    )
                writer.writerow(map(_shown, row))
    return ((name, out.getvalue().encode("utf-8-sig")) for name, out in saved.items())


def _is_date(value: datetime.datetime, number_format: str) -> bool:
    return value.time() == datetime.time() and "h" not in number_format.lower()


def _shown(cell: Any) -> str:
    """A cell as text. An id keeps the zeros that its format shows, and 0.85 as 85% is 85."""
    value = cell.value
    if isinstance(value, datetime.datetime) and value.date() == datetime.date(1900, 1, 1):
        value -= datetime.datetime(1899, 12, 31)  # 24:00.
    if isinstance(value, datetime.datetime) and _is_date(value, cell.number_format):
        return value.date().isoformat()
    if isinstance(value, datetime.datetime):  # A day's fraction is inexact: 00:59:59.999.
        return (value + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, int | float) and cell.number_format != "General":
        if re.fullmatch("00+", cell.number_format) and isinstance(value, int):
            return f"{value:0{len(cell.number_format)}}"
        if re.fullmatch(r"[0#.,]+ ?%", cell.number_format):
            return f"{100 * value:.12g}"
    if isinstance(value, float) and values.GROUPED["."].fullmatch(str(value)):
        return f"{value}0"  # As 1.2340, the point of 1.234 cannot be taken to mark thousands.
    return "" if value is None else " ".join(str(value).split())
