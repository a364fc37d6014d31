"""Delimited text to a long table with canonical names and units."""

import codecs
import collections
import csv
import pathlib
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from wx_jax.data import variables
from wx_jax.errors import InputError, listing, warn
from wx_jax.io import dialects

_TIMES = ("time", "run_time")
_MISSING = (
    "",
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "NaN",
    "nan",
    "NAN",
    "null",
    "NULL",
    "None",
    "-999",
    "-9999",
)


class Table(NamedTuple):
    frame: pd.DataFrame
    headers: list[str]
    notes: list[str]  # How it was understood.


def read_table(path: pathlib.Path, columns: Mapping[str, str], key: str = "time") -> Table:
    """Reads a file that must have the column `key`. `columns` maps headers to `name[:unit]`."""
    encoding, separator, headers = _header(path)
    dialect = dialects.recognise(headers)
    meanings = {i: dialect.meaning(header, columns) for i, header in enumerate(headers) if header}
    names = collections.Counter(name for name, _ in meanings.values())
    if key not in names:
        raise InputError(
            f"{path}, line 1: no {key} column among {listing(h[:30] for h in headers)}. "
            f"Name it with --columns=COLUMN={key}."
        )
    if repeated := [name for name in names if names[name] > 1]:
        raise InputError(
            f"{path}, line 1: more than one column is {repeated[0]}. Rename all but one."
        )

    labels = [i for i, (name, _) in meanings.items() if name in (*_TIMES, "station")]
    cells = _cells(path, encoding, separator, len(headers), labels)
    frame, notes = pd.DataFrame(index=cells.index), [f"{dialect.name} table"]
    for i, (name, unit) in meanings.items():
        column = cells[i].rename(headers[i])
        if name in _TIMES:
            frame[name] = _times(path, column, dialect.time_format)
        elif name == "station":
            _refuse(path, column, column.isna(), "a station id")
            frame[name] = column.astype(str).str.strip() if key == "station" else column
        elif (numbers := _numbers(path, column, name)) is None:
            warn(f"The column {headers[i]} holds text, and is not used.")
            continue
        else:
            factor, offset = variables.conversion(name, unit) if unit else (1, 0)
            frame[name] = numbers * factor + offset
        if name != headers[i] or unit:
            notes.append(f"{headers[i]} is {name}" + (f" in {unit}" if unit else ""))
    return Table(frame, headers, notes)


def _header(path: pathlib.Path) -> tuple[str, str, list[str]]:
    with path.open("rb") as file:
        start = file.read(2**20)
    encoding = (
        "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    )
    line = next(iter(start.decode(encoding, "replace").splitlines()), "")
    if not start.strip():
        raise InputError(f"{path} is empty.")
    if "\0" in line or "\ufffd" in line or len(line) > csv.field_size_limit():
        raise InputError(f"{path} is not UTF-8 text or NetCDF. Save it as CSV in UTF-8.")
    separator = max(",;\t", key=line.count)
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return encoding, separator, [field.strip() for field in fields]


def _cells(
    path: pathlib.Path, encoding: str, separator: str, width: int, labels: list[int]
) -> pd.DataFrame:
    """The rows that hold anything, indexed by line number. `labels` are columns of text."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            cells = pd.read_csv(
                path,
                sep=separator,
                encoding=encoding,
                compression=None,
                header=0,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(labels, "category"),
                keep_default_na=False,  # NA may be a station.
                na_values={i: [""] if i in labels else list(_MISSING) for i in range(width)},
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as CSV in UTF-8.") from None
    except (ValueError, pd.errors.ParserWarning) as error:
        cause = str(error).strip().removeprefix("Error tokenizing data. C error: ")
        raise InputError(
            f"{path}: its rows do not fit its header of {width} columns. {cause}"
        ) from None
    cells = cells.set_axis(np.arange(len(cells)) + 2).dropna(how="all")
    if cells.empty:
        raise InputError(f"{path} has a header but no rows.")
    return cells


def _times(path: pathlib.Path, column: pd.Series, time_format: str) -> pd.Series:
    """Parses each different text once. A time without an offset is UTC."""
    texts = column.cat.categories.astype(str).str.strip()
    parsed = pd.to_datetime(texts, format=time_format, utc=True, errors="coerce").tz_localize(None)
    times = pd.Series(parsed.array.take(column.cat.codes.to_numpy(), allow_fill=True), column.index)
    example = pd.Timestamp("2019-08-30T23:00").strftime(
        time_format.replace("ISO8601", "%Y-%m-%dT%H:%M")
    )
    _refuse(path, column, times.isna(), f"a time like {example}")
    return times


def _numbers(path: pathlib.Path, column: pd.Series, name: str) -> pd.Series | None:
    """The column as numbers, or None if it is plainly text."""
    if column.dtype.kind in "fiub":
        return column.astype(float)
    text = column.astype(str).str.strip().str.replace("\u2212", "-")
    text = text.mask(text.isin(_MISSING))
    numbers = pd.to_numeric(text, errors="coerce").astype(float)
    numeric = text.str.match(r"[-+]?[.,]?\d+([., ]\d+)*$").mean() > 0.5 * text.notna().mean()
    if not numeric and name not in (*variables.STANDARD, *variables.PLACE):
        return None
    _refuse(path, column, numbers.isna() & text.notna(), "a number like 4.5, or an empty cell")
    return numbers.mask(numbers.isin((-999, -9999)))


def _refuse(path: pathlib.Path, column: pd.Series, bad: pd.Series, wanted: str) -> None:
    if bad.any():
        line = bad.idxmax()
        found = "nothing" if pd.isna(column[line]) else repr(str(column[line])[:40])
        raise InputError(
            f"{path}, line {line}, column {column.name}: found {found}, but need {wanted}."
        )
