"""A table's cells as the file has them, before they are given a meaning."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from wx_jax.errors import InputError
from wx_jax.io.tables.dialects import Dialect


class Sheet(NamedTuple):
    headers: list[str]
    units: list[str]  # From a row of units. Empty where there is none.
    cells: pd.DataFrame  # By line number, and by the place of the header.
    dialect: Dialect
    title: list[list[str]]  # The rows above the header.
    decimal: str = "."  # Or ",", or "?" where commas could be marking thousands.
    name: str = ""  # In a workbook.
    first: int = 1  # The line of the first row, which may be an empty one.
    descriptions: Mapping[str, str] = {}  # By header, from a legend.
    interval: tuple[int, int] | None = None  # The columns that one of whole intervals became.

    def column(self, place: int) -> pd.Series:
        return self.cells[place].rename(self.headers[place])


def refuse(column: pd.Series, bad: object, wanted: str) -> None:
    """Raises InputError that names the first bad cell, if there is one."""
    cells = column[bad]
    if len(cells):
        found = "nothing" if pd.isna(cells.iloc[0]) else repr(str(cells.iloc[0])[:40])
        raise InputError(
            f"line {cells.index[0]}, column {column.name}: found {found}, but need {wanted}."
        )


def twice(sheet: Sheet, meaning: str, first: int, second: int) -> InputError:
    return InputError(
        f"more than one column is {meaning}: {sheet.headers[first]} and {sheet.headers[second]}. "
        f"Leave one out by its name or its number, as in --columns={second + 1}=-."
    )
