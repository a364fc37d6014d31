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

# A start, an end or an ISO duration, and perhaps a zone.
INTERVAL = re.compile(
    r"(?P<start>[^()]{0,20}?\d:\d\d(?::\d\d)?(?:Z|[-+]\d\d:\d\d(?=[ /]))?)(?: ?[-–/] ?| to | bis )"
    r"(?P<end>(?:\d[^()]{0,20}?)?\d:\d\d[\d:Z+-]{0,9}|P[\dDTHM]+)(?: \((?P<zone>[A-Z/]+)\))?"
)


def interval(cell: str) -> re.Match[str] | None:
    """Returns the parts of a cell with two times. After a date, `12:00-05:00` has an offset."""
    found = INTERVAL.fullmatch(cell) if len(cell) < 80 else None
    has_offset = (
        found
        and _DATE.fullmatch(found["start"])
        and re.fullmatch(r".*\d-\d\d:\d\d", cell)
        and len(found["end"]) == 5
    )
    return None if has_offset else found


def is_date(cell: str) -> bool:
    found = interval(cell)
    cell = found["start"] if found else cell
    return len(cell) < 50 and bool(_DATE.fullmatch(column_names.narrow(cell)))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    cell = column_names.narrow(cell)
    return bool(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell)) or is_date(cell)
