"""Delimited text to a sheet."""

import io
import re
import warnings

import pandas as pd

from wx_jax.errors import InputError
from wx_jax.io.reading import NotDataError, Reading
from wx_jax.io.tables import decoding, dialects, pieces, roles, structure, values
from wx_jax.io.tables.sheet import Sheet, refuse
from wx_jax.io.tables.structure import SPACES, Structure

_HEAD_BYTES, _HEAD_LINES = 2**22, 1200  # The header and some data lie within these.
MOST_COLUMNS, MOST_CELLS = 20_000, 1_000_000_000
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?(Z|\+00:00)?")
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", SPACES: "spaces"}


def read(content: bytes, reading: Reading, key: str, workbook: bool = False) -> Sheet:
    """`key` is the role that the table must have: `time`, or for stations `latitude`."""
    content = decoding.utf8(content, reading)
    if not content or content.isspace():
        raise NotDataError("it is empty.")
    dialect = dialects.by_opening(content)
    content = dialect.prepare(content) if dialect.prepare else content
    lines = _head(content)
    found = structure.find([line.decode() for line in lines], dialect, reading, key)
    decimal = _decimal(found, reading)
    if not workbook:
        commas = ", and decimal commas" * (decimal == ",")
        reading.note(f"Text with {_SEPARATORS[found.separator]} between the cells{commas}")
    start = sum(len(line) + 1 for line in lines[: found.first])
    cells = _cells(content, start, found, decimal, reading)
    return Sheet(found.headers, found.units, cells, found.dialect, found.title, decimal)


def _head(content: bytes) -> list[bytes]:
    """The first lines, up to a few dozen past the last that holds no value."""
    lines = content[:_HEAD_BYTES].split(b"\n", _HEAD_LINES)
    if len(content) > _HEAD_BYTES or len(lines) > _HEAD_LINES:
        lines.pop()
    if not any(line.strip() for line in lines):
        raise NotDataError("it is no table: its first lines are empty or far too long.")
    dated = [at for at, line in enumerate(lines) if re.search(rb"\d\d:\d\d|\d{8}", line[:200])]
    return lines[: dated[150]] if len(dated) > 150 else lines


def _decimal(found: Structure, reading: Reading) -> str:
    if reading.hints.decimal:
        return "," if reading.hints.decimal == "comma" else "."
    if (
        found.dialect.zone
        and not found.dialect.about
        and any(c.part for c in found.dialect.columns)
    ):
        return "."
    cells = [cell for row in found.sample for cell in row[:200]]
    commas = [cell for cell in cells if re.fullmatch(r"[-+−]?[\d. \xa0]*,\d+([eE][-+]?\d+)?", cell)]
    if any(not values.GROUPED[","].fullmatch(cell) for cell in commas):
        return ","
    if any(re.fullmatch(r"-?[\d,]+\.\d+", cell) for cell in cells):
        return "."
    return "," if commas and found.separator == ";" else "?"


def _cells(
    content: bytes, start: int, found: Structure, decimal: str, reading: Reading
) -> pd.DataFrame:
    """The rows that hold anything, indexed by line number."""
    width = len(found.headers)
    spare = max(width, *map(len, found.sample))
    if spare > MOST_COLUMNS or (spare > 8 and content.count(b"\n") * spare > MOST_CELLS):
        raise InputError(f"a table may have {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells.")
    if content.find(b"#", start) >= 0:
        content, start = _without_remarks(content[start:], found), 0
    first = dict(enumerate(found.sample[0]))
    labels = {
        at: _label_type(first.get(at, "")) for at in range(width) if _is_label(at, found, reading)
    }
    dated = [at for at in labels if _ISO_TIME.fullmatch(first.get(at, ""))]
    spaced = found.separator == SPACES
    # Between spaces the last column keeps its marks, so that a short row shows.
    marks = {
        at: [""] if at in labels or (spaced and at == width - 1) else values.COMMON_MISSING
        for at in range(spare)
    }

    def parse(piece: bytes) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(piece),
            sep=r"\s+" if spaced else found.separator,
            decimal="," if decimal == "," != found.separator else ".",
            header=None,
            names=range(spare),
            index_col=False,
            dtype={at: labels[at] for at in labels if at not in dated},
            parse_dates=dated,  # A column that is not ISO 8601 throughout stays text.
            date_format="ISO8601",
            keep_default_na=False,  # NA may be a station.
            na_values=marks,
            skip_blank_lines=False,
            skipinitialspace=True,
        )

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            cells = pieces.parsed(parse, content, start, labels)
    except (ValueError, TypeError, OverflowError, pd.errors.ParserWarning) as error:
        raise _misfit(str(error), found) from None
    cells.index = pd.RangeIndex(found.first + 1, found.first + 1 + len(cells))
    for at in range(width, spare):
        extra = cells.pop(at).rename(at + 1)
        refuse(extra, extra.notna() & (extra.astype(str).str.strip() != ""), f"{width} cells only")
    blank = cells
    for at in sorted(cells, key=labels.__contains__):  # Numbers first, which are quick to test.
        blank = blank[blank[at].isna()]
    cells = cells.drop(blank.index) if len(blank) else cells
    if spaced and width > 2:
        last = cells[width - 1].rename(found.headers[-1])
        dated = cells[0].astype(str).str.contains(r"\d") if last.hasnans else False
        refuse(last, last.isna() & dated, "a value in every column, since only spaces part them")
    return cells


def _without_remarks(content: bytes, found: Structure) -> bytes:
    """Empties the comment lines. A row such as `#12,...` is data."""
    separator = re.escape(found.separator.encode())
    other = b"" if found.separator == SPACES else separator
    remark = rb"(?m)^\"?#(?:[ #].*|[^\n" + other + rb"]*" + separator + rb"*)$"
    return re.sub(remark, b"", content)


def _is_label(at: int, found: Structure, reading: Reading) -> bool:
    """Whether a column must be kept as text, as an id with its leading zeros must."""
    header = found.headers[at]
    stated = reading.meaning(header) if header else None
    produced = [c.meaning for c in found.dialect.columns if c.header == header]
    role = stated.name if stated else produced[0] if produced else roles.of(header).name
    first = found.sample[0]
    return role in roles.TEXT or (at < len(first) and structure.is_date(first[at]))


def _label_type(cell: str) -> str:
    """Categories are quickest, but among those that are all numbers pandas reads 007 as 7."""
    named = re.fullmatch(r"(?i)(?!true|false|nan|inf)[a-z].*", cell)
    return "category" if named else "str"


def _misfit(message: str, found: Structure) -> InputError:
    if place := re.search(r"in line (\d+), saw (\d+)", message):
        return InputError(
            f"line {found.first + int(place[1])}: found {place[2]} cells, but the header has "
            f"{len(found.headers)}."
        )
    if place := re.search(r"starting at row (\d+)", message):
        return InputError(f"line {found.first + int(place[1]) + 1}: a quote is never closed.")
    return InputError(f"its rows do not fit its header of {len(found.headers)} columns.")
