"""Whether a cell looks like a number, a date or a time of day, before it is read."""

import re

from wx_jax.meteo import column_names

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(?i)(?:[a-z]{{3,9}},? )?(\d{{1,4}}[-/. ]+(\d\d?|{_MONTH})[-/., ]+\d{{1,4}}"
    rf"|{_MONTH}\.? \d\d?,? \d{{4}})([-T _,]+\d[\d:.+\- ]*[a-z]{{0,4}})?"
)
_CLOCK = re.compile(r"\d\d?:\d\d[\d:.]*(Z|[-+][\d:]+)?")


def is_date(cell: str) -> bool:
    return len(cell) < 50 and bool(_DATE.fullmatch(column_names.narrow(cell)))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    cell = column_names.narrow(cell)
    return bool(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell)) or is_date(cell)
