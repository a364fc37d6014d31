"""How a text is laid out: its separator, its header, its row of units and its first data."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from wx_jax.errors import InputError, listing
from wx_jax.io.context import NotDataError, ReadContext, Stated
from wx_jax.io.tables import dialects, roles, values
from wx_jax.io.tables.appearance import is_clock, is_date, is_value
from wx_jax.io.tables.dialects import Dialect
from wx_jax.meteo import column_names, units
from wx_jax.meteo.variables import CAPACITY

SPACES = " "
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


def is_station_row(row: Sequence[str], headers: Sequence[str]) -> bool:
    """Returns whether a row that begins with `#` is data, whose station's id begins so."""
    whole = len(row) >= len(headers) > 1 and any(map(is_value, row[1:_FIELDS]))
    return whole and roles.of(headers[0]).name == "station" and not re.match(r"#+\s+\D", row[0])


def find(lines: list[str], dialect: Dialect, context: ReadContext, key: str) -> Structure:
    """`lines` are the first of a text. `key` is the role that a header must have to be one."""
    separator = _separator(lines)
    rows = [split(line, separator) for line in lines]
    if dialect.headers:
        at = -1  # No line is the header.
        headers = list(dialect.headers)
    else:
        header_line = _header(lines, rows, separator, context, key)
        if header_line is None:
            at, headers = _unnamed(rows, context, key)
        else:
            at = header_line
            headers = split(lines[at].lstrip("#% "), separator)
            if not dialect.name:
                dialect = dialects.by_headers(headers)
            if at and not dialect.name and len(set(headers)) < len(headers):
                headers = _with_row_above(headers, lines[at - 1], lines[at], separator)
    body = range(at + 1, len(rows))
    is_data = _holds_only_values if context.hints.interval else _is_data
    marked = {i for i in body if lines[i][:1] == "#" and not is_station_row(rows[i], headers)}
    remarks = {i for i in marked if _is_remark(lines[i], rows[i])}
    first = next((i for i in body if is_data(rows[i]) and i not in remarks), None)
    if first is None:
        raise NotDataError("it has a header but no rows.")
    first = _past_labelled_rows(rows, first)
    sample = [rows[i] for i in body if i >= first and any(rows[i]) and i not in marked]
    sample = sample or [rows[first]]
    between = [split(line.lstrip("#% "), separator) for line in lines[at + 1 : first]]
    unit_row = next((r for r in between if any(map(units.is_known, r)) or _bracketed(r)), [])
    has_extra_cell = len(sample[0]) == len(headers) + 1
    if has_extra_cell and [row[0] for row in sample[:2]] in (["1", "2"], ["1"]):
        headers = ["", *headers]  # R gives its row names no header.
    if separator == SPACES:
        headers = _spaced(headers, sample[0], dialect)
        unit_row = ([""] * len(headers) + unit_row)[-len(headers) :]  # The time may have none.
    unit_row = [unit.strip("()[] ") for unit in unit_row] + [""] * len(headers)
    title = rows[: max(at, 0)]
    return Structure(separator, headers, unit_row[: len(headers)], title, first, sample, dialect)


def split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == SPACES else line
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        raise NotDataError("it is no table: a cell is far too long.") from None
    return [field.strip() for field in fields]


def _with_row_above(headers: list[str], above: str, line: str, separator: str) -> list[str]:
    """Headers that repeat may have their first words in the row above, which the time lacks."""
    words = split(above, separator)
    if separator == SPACES:
        spans = [[found.span() for found in re.finditer(r"\S+", text)] for text in (line, above)]
        words = [
            " ".join(above[first:stop] for first, stop in spans[1] if first < end and start < stop)
            for start, end in spans[0]
        ]
        if " ".join(words).split() != above.split():
            return headers
    is_of_words = any(words) and not any(is_value(word) or units.is_known(word) for word in words)
    if len(words) != len(headers) or words[0] or not is_of_words:
        return headers
    return [
        header
        if roles.of(header).name in ("date", "time") and at < 2
        else f"{word} {header}".strip()
        for at, (word, header) in enumerate(zip(words, headers, strict=True))
    ]


def _separator(lines: list[str]) -> str:
    """The one that splits the last lines into the most values, for the number of fields."""
    body = [line[:5000] for line in lines if re.search(r"\d", line) and line[:2] != "# "][-20:]
    body = body or lines[:1]

    def merit(separator: str) -> float:
        total = 0.0
        for line in body:
            row = split(line, separator)[:_FIELDS]
            if len(row) <= 1:
                continue
            # Between other separators, spaces pad cells, and part a date from its time.
            is_padding = separator == SPACES and _DELIMITED.search(_QUOTED.sub("", line))
            if not is_padding:
                known = [is_value(c) or c.lower() in values.MISSING or not c for c in row]
                total += 0.2 + sum(known) / len(known)
        return total

    tabbed = sum("\t" in line.strip() for line in body[-4:]) >= min(len(body), 4) / 2
    candidates = ("\t", ";", ",") if tabbed else (";", "|", ",", "\t", SPACES)
    return max(candidates, key=merit)


def _is_data(row: Sequence[str]) -> bool:
    cells = [cell for cell in row[:_FIELDS] if cell]
    return (
        any(is_value(cell) and cell != "1" for cell in cells)
        or set(cells) == {"1"}
        or (any(re.match(r"[-+NSEW]?\d+[°º ]", cell) for cell in cells))
    )


def _past_labelled_rows(rows: list[list[str]], first: int) -> int:
    """Rows such as `Height,80` may lie between the header and the first date."""
    for at, row in enumerate(rows[first : first + 10], first):
        if row and is_date(row[0]):
            return at
        is_labelled = row and re.fullmatch(r"\D+", row[0])
        if not is_labelled or any(map(is_date, row[:_FIELDS])):
            break
    return first


def _holds_only_values(row: Sequence[str]) -> bool:
    """A row of a bare matrix counts as a step even if all of it is missing."""
    missing = all(cell.lower() in values.MISSING for cell in row[:_FIELDS])
    return bool(row) and (missing or _is_data(row))


def _is_remark(line: str, row: Sequence[str]) -> bool:
    return bool(re.match(r"#(\s|#|$)", line)) or (line[:1] == "#" and len(row) == 1)


def _bracketed(row: Sequence[str]) -> bool:
    return any(re.fullmatch(r"[(\[].*[)\]]|[kM]?W", cell) for cell in row)


def _role(header: str, context: ReadContext) -> str:
    stated = Stated.of(context.hints.columns.get(header, "")).name
    return stated if stated in roles.TEXT else roles.of(header).name


def _header(
    lines: list[str], rows: list[list[str]], separator: str, context: ReadContext, key: str
) -> int | None:
    """Of the rows that name the key, the first that spans the data and has most known names."""
    widths = sorted(sum(map(bool, row)) for row in rows[-20:] if _is_data(row))
    width = widths[len(widths) // 2] if widths else 0
    wanted = {key, "date", "run_time", "year"} if key == "time" else {key, CAPACITY}
    merits: dict[int, tuple[bool, int, bool, int]] = {}
    for at, line in enumerate(lines):
        row = split(line.lstrip("#% "), separator) if line[:1] in "#%" else rows[at]
        cells = [cell for cell in row[:_FIELDS] if cell and not cell[0].isdigit()]
        found = [_role(cell, context) for cell in cells]
        if CAPACITY in wanted:  # A list of stations may have that in place of coordinates.
            names = (column_names.split_unit(cell)[0] for cell in cells)
            found += [CAPACITY for name in names if column_names.is_capacity(name)]
        if len(cells) > 1 and dialects.by_headers(cells).name:
            return at
        if found[:1] == ["zone"] and sum(map(bool, row)) == 2:  # As in `Time zone:,UTC`.
            continue
        if sum(map(bool, row)) == 1 and width > 2:  # A lone word, padded with separators.
            continue
        if len(row) > 1 and wanted & set(found) and not any(map(is_date, row[:_FIELDS])):
            known_variables = sum(bool(column_names.parse(cell).kind) for cell in cells)
            known = sum(map(bool, found)) + known_variables
            filled = sum(map(bool, row))
            spans_data = filled >= width - 1
            merits[at] = spans_data, known, not line.startswith("# "), filled
            # Any later header is that of another table.
            if (
                spans_data
                and known > 1
                and any(map(_is_data, rows[at + 1 : at + 2]))
                and len(rows[at + 1]) >= width
            ):
                break
    return max(merits, key=merits.__getitem__, default=None)


def _unnamed(rows: list[list[str]], context: ReadContext, key: str) -> tuple[int, list[str]]:
    """With no known name for the time: the row above the data, or else the columns' numbers."""
    filled = [at for at, row in enumerate(rows) if any(row) or (row and context.hints.interval)]
    widths = sorted(len(rows[at]) for at in filled[-20:])
    full = [at for at in filled if len(rows[at]) >= widths[len(widths) // 2] - 1]

    def holds_data(row: list[str]) -> bool:
        if context.hints.interval:
            numbered = row in ([str(n + base) for n in range(len(row))] for base in (0, 1))
            known = all(is_value(c) or c.lower() in values.MISSING for c in row[:_FIELDS])
            return known and not (numbered and len(row) > 1 and row is rows[full[0]])
        if any(
            Stated.of(meaning).name in roles.CLOCK for meaning in context.hints.columns.values()
        ):
            return _is_data(row) and sum(map(bool, row)) > 1
        return any(map(is_date, row[:_FIELDS])) and sum(map(bool, row)) > 1

    first = next((at for at in full if key == "time" and holds_data(rows[at])), None)
    if first is None:
        shown = listing((cell[:30] for cell in rows[full[0]]), 8)
        matrix = " For a bare matrix, give --start and --interval." if key == "time" else ""
        raise NotDataError(
            f"line {full[0] + 1}: no {key} column among {shown}. "
            f"Name it with --columns=COLUMN={key}.{matrix}"
        )
    above = [at for at in full if at < first and sum(map(bool, rows[at])) >= len(rows[first]) - 1]
    above = [at for at in above if not _is_under_a_header(rows[at]) or at == above[0]]
    if above:
        return above[-1], [cell.lstrip("# ") for cell in rows[above[-1]]]
    return first - 1, [str(number + 1) for number in range(len(rows[first]))]


def _is_under_a_header(row: Sequence[str]) -> bool:
    """Whether a row gives units, or has dashes in their place."""
    return any(map(units.is_known, row)) or not any(cell.strip("-") for cell in row)


def _spaced(headers: list[str], row: list[str], dialect: Dialect) -> list[str]:
    """Between spaces, a unit in brackets is no column, and a time of day is one."""
    joined: list[str] = []
    for header in headers:
        if joined and header.startswith(("(", "[")):
            joined[-1] += f" {header}"
        else:
            joined.append(header)
    clocks = [at for at in range(1, len(row)) if is_date(row[at - 1]) and is_clock(row[at])]
    halves = [at for at, cell in enumerate(row) if cell.upper() in ("AM", "PM")][:1]
    if len(row) == len(joined) + 1 + len(halves) and len(clocks) == 1:
        zone = roles.zone(joined[clocks[0] - 1])  # That of the date's header.
        joined.insert(clocks[0], f"hour ({zone})" if zone else "hour")
    if len(row) == len(joined) + 1 and halves:
        joined.insert(halves[0], "AM/PM")
    if len(row) > len(joined) or (len(row) < len(joined) and not dialect.name):
        raise InputError(
            f"its header has {len(joined)} names between spaces, but its first row has "
            f"{len(row)} cells. Put quotes around names with spaces, or save it with commas."
        )
    return joined
