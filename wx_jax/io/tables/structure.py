"""How a text is laid out: its separator, its header, its row of units and its first data."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from wx_jax.data import names, units
from wx_jax.errors import InputError, listing
from wx_jax.io.reading import NotDataError, Reading
from wx_jax.io.tables import dialects, roles, values
from wx_jax.io.tables.dialects import Dialect

SPACES = " "
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?i)(?:[a-z]{{3,9}},? )?(\d{{1,4}}[-/. ]+(\d\d?|{_MONTH})[-/., ]+\d{{1,4}}"
    rf"|{_MONTH}\.? \d\d?,? \d{{4}})([-T _,]+\d[\d:.+\- ]*[a-z]{{0,4}})?"
)
_CLOCK = re.compile(r"\d\d?:\d\d[\d:.]*(Z|[-+][\d:]+)?")
_QUOTED = re.compile(r'(?<!\S)("[^"]*"|-?\d+,\d+)(?!\S)')  # Or a number with a decimal comma.
_DELIMITED = re.compile("[,;|]")
_FIELDS = 200  # As many of a row's fields as are looked at.


class Structure(NamedTuple):
    separator: str
    headers: list[str]
    units: list[str]
    title: list[list[str]]
    first: int  # The first line of data, from 0.
    sample: list[list[str]]  # The first rows of data.
    dialect: Dialect


def is_date(cell: str) -> bool:
    return len(cell) < 50 and bool(_DATE.fullmatch(cell))


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell)) or is_date(cell)


def find(lines: list[str], dialect: Dialect, reading: Reading, key: str) -> Structure:
    """`lines` are the first of a text. `key` is the role that a header must have to be one."""
    separator = _separator(lines)
    rows = [_split(line, separator) for line in lines]
    if dialect.headers:
        at, headers = -1, list(dialect.headers)
    elif (found := _header(lines, rows, separator, reading, key)) is not None:
        at, headers = found, _split(lines[found].lstrip("#% "), separator)
        dialect = dialect if dialect.name else dialects.by_headers(headers)
    else:
        at, headers = _unnamed(rows, reading, key)
    body = range(at + 1, len(rows))
    first = next((i for i in body if _is_data(rows[i]) and not _is_remark(lines[i], rows[i])), None)
    if first is None:
        raise NotDataError("it has a header but no rows.")
    sample = [rows[i] for i in body if i >= first and any(rows[i]) and lines[i][0] != "#"]
    sample = sample or [rows[first]]
    between = [_split(line.lstrip("#% "), separator) for line in lines[at + 1 : first]]
    unit_row = next((r for r in between if any(map(units.conversion, r)) or _bracketed(r)), [])
    if separator == SPACES:
        headers = _spaced(headers, sample[0])
        unit_row = unit_row if len(unit_row) == len(headers) else []
    unit_row = [unit.strip("()[] ") for unit in unit_row] + [""] * len(headers)
    title = rows[: max(at, 0)]
    return Structure(separator, headers, unit_row[: len(headers)], title, first, sample, dialect)


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == SPACES else line
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        raise NotDataError("it is no table: a cell is far too long.") from None
    return [field.strip() for field in fields]


def _separator(lines: list[str]) -> str:
    """The one that splits the last lines into the most values, for the number of fields."""
    body = [line[:5000] for line in lines if re.search(r"\d", line) and line[:2] != "# "][-20:]
    body = body or lines[:1]

    def merit(separator: str) -> float:
        total = 0.0
        for line in body:
            row = _split(line, separator)[:_FIELDS]
            # Spaces also pad cells, and part a date from its time.
            if len(row) > 1 and not (
                separator == SPACES and _DELIMITED.search(_QUOTED.sub("", line))
            ):
                known = [is_value(c) or c.lower() in values.MISSING or not c for c in row]
                total += 0.2 + sum(known) / len(known)
        return total

    if sum("\t" in line.strip() for line in body) > len(body) / 2 and merit("\t"):
        aligned = all("\t\t" in line for line in lines if line.strip())
        return max((SPACES if aligned else "\t", ";", ","), key=merit)
    return max((";", "|", ",", "\t", SPACES), key=merit)


def _is_data(row: Sequence[str]) -> bool:
    cells = [cell for cell in row[:_FIELDS] if cell]
    return (
        any(is_value(cell) and cell != "1" for cell in cells)
        or set(cells) == {"1"}
        or (any(re.match(r"[-+NSEW]?\d+[°º ]", cell) for cell in cells))
    )


def _is_remark(line: str, row: Sequence[str]) -> bool:
    return bool(re.match(r"#(\s|#|$)", line)) or (line[:1] == "#" and len(row) == 1)


def _bracketed(row: Sequence[str]) -> bool:
    return any(re.fullmatch(r"[(\[].*[)\]]|[kM]?W", cell) for cell in row)


def _role(header: str, reading: Reading) -> str:
    stated = reading.hints.columns.get(header, "")
    return stated if stated in roles.TEXT else roles.of(header).name


def _header(
    lines: list[str], rows: list[list[str]], separator: str, reading: Reading, key: str
) -> int | None:
    """Of the rows that name the key, the first that spans the data and has most known names."""
    widths = sorted(sum(map(bool, row)) for row in rows[-20:] if _is_data(row))
    width = widths[len(widths) // 2] if widths else 0
    merits = {}
    for at, line in enumerate(lines):
        row = _split(line.lstrip("#% "), separator) if line[:1] in "#%" else rows[at]
        cells = [cell for cell in row[:_FIELDS] if cell and not cell[0].isdigit()]
        found = {_role(cell, reading) for cell in cells}
        keyed = key in found or (key == "time" and bool({"date", "run_time", "year"} & found))
        if len(row) > 1 and (keyed or (len(cells) > 1 and dialects.by_headers(cells).name)):
            known = sum(bool(_role(cell, reading) or names.parse(cell).kind) for cell in cells)
            plain = not any(map(is_date, row[:_FIELDS])) and not line.startswith("# ")
            if not any(map(is_date, row[:_FIELDS])):
                filled = sum(map(bool, row))
                merits[at] = (
                    width - 1 <= filled <= 3 * width + 9 or (plain and filled >= width),
                    known,
                    plain,
                    filled,
                )
    return max(merits, key=merits.__getitem__, default=None)


def _unnamed(rows: list[list[str]], reading: Reading, key: str) -> tuple[int, list[str]]:
    """With no known name for the time: the row above the data, or else the columns' numbers."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    widths = sorted(len(rows[at]) for at in filled[-20:])
    full = [at for at in filled if len(rows[at]) >= widths[len(widths) // 2] - 1]

    def holds_data(row: list[str]) -> bool:
        if reading.hints.start:
            return all(is_value(c) or c.lower() in values.MISSING or not c for c in row[:_FIELDS])
        return any(map(is_date, row[:_FIELDS])) and sum(map(bool, row)) > 1

    first = next((at for at in full if key == "time" and holds_data(rows[at])), None)
    if first is None:
        shown = listing((cell[:30] for cell in rows[full[0]]), 8)
        matrix = " For a bare matrix, give --start and --interval." * (key == "time")
        raise NotDataError(
            f"line {full[0] + 1}: no {key} column among {shown}. "
            f"Name it with --columns=COLUMN={key}.{matrix}"
        )
    above = [at for at in full if at < first and sum(map(bool, rows[at])) >= len(rows[first]) - 1]
    above = [at for at in above if not any(map(units.conversion, rows[at])) or at == above[0]]
    if above:
        return above[-1], [cell.lstrip("# ") for cell in rows[above[-1]]]
    return first - 1, [str(number + 1) for number in range(len(rows[first]))]


def _spaced(headers: list[str], row: list[str]) -> list[str]:
    """Between spaces, a unit in brackets is no column, and a time of day is one."""
    joined: list[str] = []
    for header in headers:
        if joined and header[:1] in "([":
            joined[-1] += f" {header}"
        else:
            joined.append(header)
    clocks = [at for at in range(1, len(row)) if is_date(row[at - 1]) and _CLOCK.fullmatch(row[at])]
    if len(row) == len(joined) + 1 and len(clocks) == 1:
        joined.insert(clocks[0], f"hour ({roles.zone(joined[clocks[0] - 1])})".removesuffix(" ()"))
    if len(row) != len(joined):
        raise InputError(
            f"its header has {len(joined)} names between spaces, but its first row has "
            f"{len(row)} cells. Put quotes around names with spaces, or save it with commas."
        )
    return joined
