"""The rows of a delimited text, through pandas."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from wx_jax.errors import InputError
from wx_jax.io.context import ReadContext
from wx_jax.io.tables import appearance, roles, values
from wx_jax.io.tables.formats import pieces
from wx_jax.io.tables.header import structure
from wx_jax.io.tables.header.structure import SPACES, Structure
from wx_jax.io.tables.sheet import refuse

MAX_COLUMNS, MAX_CELLS = 20_000, 1_000_000_000
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?(Z|\+00:00)?")


def read(
    content: bytes, start: int, found: Structure, decimal: str, context: ReadContext
) -> pd.DataFrame:
    """The rows from the byte `start` on that hold anything, indexed by line number."""
    width = len(found.headers)
    widest = max(width, *map(len, found.sample))
    if widest > MAX_COLUMNS or (widest > 8 and content.count(b"\n") * widest > MAX_CELLS):
        raise InputError(
            f"a table may have at most {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Split the "
            "file."
        )
    content = _without_a_cut_line(content, found, context)
    if content.find(b"#", start) >= 0:
        content = _without_remarks(content[start:], found)
        start = 0
    first_row = dict(enumerate(found.sample[0]))
    usual_roles = roles.of_row(found.headers)
    labels = {
        at: first_row.get(at, "")
        for at in range(width)
        if _is_label(at, usual_roles[at].name, found, context)
    }
    options = _options(found, widest, labels, decimal)
    short = []

    def parse(piece: bytes) -> pd.DataFrame:
        frame = pd.read_csv(io.BytesIO(piece), **options)
        short.extend(_short_rows(piece, frame, found))
        return frame

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            cells = pieces.parsed(parse, content, start, labels)
    except (ValueError, TypeError, OverflowError, pd.errors.ParserWarning) as error:
        raise _misfit(str(error), found) from None
    if short and not found.dialect.name:
        context.assume(
            f"In rows with too few cells, the last columns are taken as missing: {min(short)[:60]}"
        )
    cells.index = pd.RangeIndex(found.first + 1, found.first + 1 + len(cells))
    blank = cells
    for at in sorted(cells, key=labels.__contains__):  # Numbers first, which are quick to test.
        blank = blank[blank[at].isna()]
    return _fitted(cells.drop(blank.index) if len(blank) else cells, found)


def _options(found: Structure, count: int, labels: dict[int, str], decimal: str) -> dict[str, Any]:
    """For `read_csv` of `count` columns. `labels` has the first cell of each column of text."""
    dated = [at for at in labels if _ISO_TIME.fullmatch(labels[at])]
    spaced = found.separator == SPACES
    # Between spaces the last column keeps its marks, so that a short row shows.
    as_written = {*labels, len(found.headers) - 1} if spaced else set(labels)
    has_decimal_commas = decimal == "," and found.separator != ","
    return {
        "sep": r"\s+" if spaced else found.separator,
        "decimal": "," if has_decimal_commas else ".",
        "header": None,
        "names": range(count),
        "index_col": False,
        "dtype": {at: _label_type(labels[at]) for at in labels if at not in dated},
        "parse_dates": dated,  # A column that is not ISO 8601 throughout stays text.
        "date_format": "ISO8601",
        "keep_default_na": False,  # NA may be a station.
        "na_values": {
            at: [""] if at in as_written else values.COMMON_MISSING for at in range(count)
        },
        "skip_blank_lines": False,
        "skipinitialspace": True,
    }


def _short_rows(piece: bytes, frame: pd.DataFrame, found: Structure) -> list[str]:
    """The first row of values with too few cells, if any. pandas pads one without a word."""
    if found.separator == SPACES:
        return []
    width = len(found.headers)
    ends_empty = frame[width - 1].isna().to_numpy()
    if not ends_empty.any():
        return []
    mark = found.separator.encode()
    separator_count = np.count_nonzero(np.frombuffer(piece, np.uint8) == mark[0])
    if separator_count >= (width - 1) * len(frame):
        return []
    lines = piece.split(b"\n")
    for at in np.flatnonzero(ends_empty):
        if 0 < lines[at].count(mark) < width - 1 and b'"' not in lines[at]:
            line = lines[at].decode()
            if any(map(appearance.is_value, structure.split(line, found.separator))):
                return [line]
    return []


def _fitted(cells: pd.DataFrame, found: Structure) -> pd.DataFrame:
    """Refuses a row that is longer than the header or, between spaces, shorter."""
    width = len(found.headers)
    for at in cells.columns[width:]:
        extra = cells.pop(at).rename(at + 1)
        refuse(extra, extra.notna() & (extra.astype(str).str.strip() != ""), f"{width} cells only")
    last = cells[width - 1].rename(found.headers[-1])
    if found.separator == SPACES and width > 2 and not found.dialect.name and last.hasnans:
        numbered = cells[0].astype(str).str.contains(r"\d")
        refuse(
            last,
            last.isna() & numbered,
            "a value in every column, since only spaces separate the columns",
        )
    return cells


def _without_a_cut_line(content: bytes, found: Structure, context: ReadContext) -> bytes:
    """A download that broke off, or a logger that is still writing, leaves half a row."""
    start = content.rfind(b"\n") + 1
    last = structure.split(content[start : start + 2**16].decode(errors="ignore"), found.separator)
    others = min(map(len, found.sample[:-1]), default=0)
    short = len(last) < len(found.headers) <= others
    unquoted = content.count(b'"', start) % 2 == 0
    if short and unquoted and any(map(appearance.is_value, last)):
        context.assume("The last line is cut short, and is not used.")
        return content[:start]
    return content


def _without_remarks(content: bytes, found: Structure) -> bytes:
    """Empties the comment lines. A row such as `#12,...` is data."""
    separator = re.escape(found.separator.encode())
    other = b"" if found.separator == SPACES else separator
    remark = rb"(?m)^\"?#(?:[ #].*|[^\n" + other + rb"]*" + separator + rb"*)$"

    def kept(line: re.Match[bytes]) -> bytes:
        row = structure.split(line[0].decode(), found.separator)
        return line[0] if structure.is_station_row(row, found.headers) else b""

    return re.sub(remark, kept, content)


def _is_label(at: int, usual: str, found: Structure, context: ReadContext) -> bool:
    """Whether a column must be kept as text, as an id with its leading zeros must."""
    header = found.headers[at]
    stated = context.meaning(header, at + 1)
    produced = [c.meaning for c in found.dialect.columns if c.header == header]
    if stated:
        role = stated.name
    elif produced:
        role = produced[0]
    else:
        role = usual
    first = found.sample[0]
    return role in roles.TEXT or (at < len(first) and appearance.is_date(first[at]))


def _label_type(cell: str) -> str:
    """Categories are quickest, but among those that are all numbers pandas reads 007 as 7."""
    named = re.fullmatch(r"(?i)(?!true|false|nan|inf)[a-z].*", cell)
    return "category" if named else "str"


def _misfit(message: str, found: Structure) -> InputError:
    """The error to show for a `message` of pandas' parser, with the file's own line numbers."""
    long_row = re.search(r"in line (\d+), saw (\d+)", message)
    if long_row:
        return InputError(
            f"line {found.first + int(long_row[1])}: found {long_row[2]} cells, but the header has "
            f"{len(found.headers)}."
        )
    open_quote = re.search(r"starting at row (\d+)", message)
    if open_quote:
        return InputError(f"line {found.first + int(open_quote[1]) + 1}: a quote is never closed.")
    return InputError(f"its rows do not fit its header of {len(found.headers)} columns.")
