"""Delimited text to a sheet."""

import re
from collections.abc import Iterator
from typing import IO

import pandas as pd

from wx_jax.io.context import NotDataError, ReadContext
from wx_jax.io.tables import dialects, values
from wx_jax.io.tables.formats import cells, decoding, metars
from wx_jax.io.tables.header import structure, titles
from wx_jax.io.tables.header.structure import SPACES, Structure
from wx_jax.io.tables.sheet import Sheet

_HEAD_BYTES, _HEAD_LINES = 2**22, 1200  # The header and some data lie within these.
_HEAD_TIMES = 150  # This many lines with a time are enough to tell the layout.
_PIECE_BYTES = 2**25
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", SPACES: "spaces"}


def read(content: bytes, context: ReadContext, key: str, workbook: bool = False) -> Sheet:
    """`key` is the role that the table must have: `time`, or for stations `latitude`."""
    content = decoding.utf8(content, context)
    if not content or content.isspace():
        raise NotDataError("it is empty.")
    if key == "time" and metars.is_text(content):
        reports = metars.from_text(content.decode(), context)
        return of_table(reports, context, key)._replace(dialect=dialects.METAR)
    dialect = dialects.by_opening(content)
    if dialect.prepare:
        content = dialect.prepare(content)
    sheet, _ = _delimited(content, dialect, context, key, workbook)
    return sheet


def in_pieces(stream: IO[bytes], context: ReadContext) -> Iterator[Sheet]:
    """Yields a long table's rows a piece at a time.

    It yields nothing of a short one, or of a text that can only be understood whole.
    """
    content = _next_piece(stream)
    is_utf16 = b"\0" in content[:_HEAD_BYTES]
    if len(content) < _PIECE_BYTES or is_utf16:
        return
    content = decoding.utf8(content, context)
    dialect = dialects.by_opening(content)
    if dialect.prepare or metars.is_text(content):
        return
    sheet, found = _delimited(content, dialect, context, "time")
    yield sheet
    lines = content.count(b"\n")
    for piece in iter(lambda: _next_piece(stream), b""):
        content = decoding.utf8(piece, context)
        rows = cells.read(content, 0, found._replace(first=lines), sheet.decimal, context)
        yield sheet._replace(cells=rows)
        lines += content.count(b"\n")


def _next_piece(stream: IO[bytes]) -> bytes:
    """It ends with a line, and not within quotes."""
    piece = stream.read(_PIECE_BYTES) + stream.readline()
    more: list[bytes] = []
    quotes = piece.count(b'"')
    while quotes % 2 and len(more) < _HEAD_LINES:
        more.append(stream.readline())
        quotes += more[-1].count(b'"')
    return piece + b"".join(more)


def _delimited(
    content: bytes,
    dialect: dialects.Dialect,
    context: ReadContext,
    key: str,
    workbook: bool = False,
) -> tuple[Sheet, Structure]:
    lines = _head(content)
    found = structure.find([line.decode() for line in lines], dialect, context, key)
    decimal = _decimal(found, context)
    if not workbook:
        commas = ", and decimal commas" if decimal == "," else ""
        context.note(f"Text with {_SEPARATORS[found.separator]} between the cells{commas}")
    start = sum(len(line) + 1 for line in lines[: found.first])
    rows = cells.read(content, start, found, decimal, context)
    sheet = Sheet(
        found.headers,
        titles.with_units(found.units, found.headers, found.title),
        rows,
        found.dialect,
        found.title,
        decimal,
        first=found.first + 1,
        descriptions={
            name: words for name, (words, _) in titles.legend(found.headers, found.title).items()
        },
    )
    return sheet, found


def of_table(table: pd.DataFrame, context: ReadContext, key: str) -> Sheet:
    """Returns a table that was made of another format, read as the text that it would be."""
    content = table.to_csv(index=False, sep="\t").encode("utf-8-sig", "replace")
    return read(content, context, key, workbook=True)


def _head(content: bytes) -> list[bytes]:
    """The first lines, of which at most `_HEAD_TIMES` have a time."""
    lines = content[:_HEAD_BYTES].split(b"\n", _HEAD_LINES)
    if len(content) > _HEAD_BYTES or len(lines) > _HEAD_LINES:
        lines.pop()
    if not any(line.strip() for line in lines):
        raise NotDataError("it is no table: its first lines are empty or far too long.")
    dated = [at for at, line in enumerate(lines) if re.search(rb"\d\d:\d\d|\d{8}", line[:200])]
    return lines[: dated[_HEAD_TIMES]] if len(dated) > _HEAD_TIMES else lines


def _decimal(found: Structure, context: ReadContext) -> str:
    """The decimal mark: "." or ",", or "?" if the first rows do not settle it."""
    if context.hints.decimal:
        return "," if context.hints.decimal == "comma" else "."
    if any(column.part for column in found.dialect.columns):  # Its commas separate a cell's parts.
        return "."
    cells = [cell for row in found.sample for cell in row[:200]]
    commas = [cell for cell in cells if re.fullmatch(r"[-+−]?[\d. \xa0]*,\d+([eE][-+]?\d+)?", cell)]
    if any(not values.GROUPED[","].fullmatch(cell) for cell in commas):
        return ","
    if any(re.fullmatch(r"-?[\d,]+\.\d+", cell) for cell in cells):
        return "."
    return "," if commas and found.separator == ";" else "?"
