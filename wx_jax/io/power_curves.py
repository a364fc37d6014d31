"""A turbine's power curve, from a text table."""

import csv
import itertools
import pathlib
import re

from wx_jax.errors import InputError
from wx_jax.io.context import Hints, ReadContext, located
from wx_jax.io.tables.formats import decoding
from wx_jax.meteo import column_names, units

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/?[AV]\b|#+\s*[,;\t])")  # No spreadsheet's error.
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_POWER = re.compile(r"\b(power|leistung|puissance|potencia|[kmg]?w)\b")
_NOT_POWER = re.compile(r"\b(coefficient|cp|ct|density|sound)\b")


def read(path: pathlib.Path) -> list[tuple[float, float]]:
    """Returns a file's pairs of speed in m/s and power.

    The speed is the first column, unless the header says otherwise.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file. A power curve is a table of wind_speed,power.")
    with located(path):
        if path.read_bytes().startswith((b"PK", b"\xd0\xcf")):
            raise InputError("a power curve must be text. Save it as CSV.")
        lines = decoding.utf8(path.read_bytes(), ReadContext(Hints())).decode().splitlines()
        numbered = {
            at: text
            for at, text in enumerate(lines, 1)
            if text.strip(" \t,;") and not _COMMENT.match(text)
        }
        if len(numbered) < 2:
            raise InputError("a power curve needs two rows or more of wind_speed,power.")
        last = numbered[max(numbered)]
        separator = next((mark for mark in ";\t," if mark in last.strip()), " ")
        rows = {at: _cells(text, separator) for at, text in numbered.items()}
        header = _header(rows)
        (speed, factor), power = _columns(header, len(rows[max(rows)]))
        for at, row in rows.items():
            if len(row) <= max(speed, power) or not all(
                _NUMBER.fullmatch(row[n]) for n in (speed, power)
            ):
                raise InputError(
                    f"line {at}: {numbered[at]!r} is not a speed and a power, as plain numbers "
                    "without thousands marks."
                )
            if len(row) > max(len(header), 2):
                raise InputError(
                    f"line {at} has more cells than the header. Remove thousands marks."
                )
        _check_marks([row[power] for row in rows.values()], [row[speed] for row in rows.values()])
        return [(factor * _number(row[speed]), _number(row[power])) for row in rows.values()]


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip(" ").rstrip(f" {separator}")
    return [c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _header(rows: dict[int, list[str]]) -> list[str]:
    """Removes the rows before the first number from `rows`, and returns the header among them.

    A row of one cell is a title, and is dropped. A row of units is joined to the names above it.
    """
    first = next((at for at in rows if any(map(_NUMBER.fullmatch, rows[at]))), max(rows))
    above = [rows.pop(at) for at in list(rows) if at < first]
    untitled = [row for row in above if len(row) > 1]
    columns = itertools.zip_longest(*untitled[-2:], fillvalue="")
    return [f"{name} [{unit[0].strip('[]()')}]" if any(unit) else name for name, *unit in columns]


def _columns(header: list[str], count: int) -> tuple[tuple[int, float], int]:
    """The speed's column with its factor to m/s, and the power's column."""
    words = [column_names.words(name) for name in header]
    powers = [at for at, w in enumerate(words) if _POWER.search(w) and not _NOT_POWER.search(w)]
    if (
        count < 2
        or (not powers and _NOT_POWER.search(" ".join(words)))
        or (count > 2 and len(powers) != 1)
    ):
        raise InputError("it needs one column of speed and one of power: wind_speed,power.")
    power = powers[0] if len(powers) == 1 else 1
    speeds = [at for at, name in enumerate(header) if at != power and column_names.parse(name).kind]
    named = [at for at, name in enumerate(words) if name and at != power]
    speed = (speeds or named or [0])[0]
    unit = ""
    if header:
        unit = column_names.parse(header[speed]).unit or column_names.split_unit(header[speed])[1]
    conversion = units.conversion(unit or "m/s", units.SPEED)
    if not conversion:
        raise InputError(
            f"{header[speed]!r} has no known unit of speed. Write m/s, km/h, kt or mph."
        )
    return (speed, conversion[0]), power


def _check_marks(powers: list[str], speeds: list[str]) -> None:
    """`1,500` beside `850` or `2.5` has a thousands mark, which would pass for a decimal one."""
    grouped = [cell for cell in powers if _GROUPED.fullmatch(cell)]
    marks = set("".join(powers + speeds)) & set(".,")
    larger = (cell.isdigit() and int(cell) > 10 * _number(grouped[-1]) for cell in powers)
    if grouped and (len(marks) > 1 or any(larger)):
        raise InputError(
            f"{grouped[0]} could have a thousands mark. Write the numbers without one."
        )


def _number(cell: str) -> float:
    return float(cell.replace(",", "."))
