"""Durations and times as users write them."""

import datetime
import re
import zoneinfo

import numpy as np

from wx_jax.errors import InputError

HOUR = 3600
DAY = 24 * HOUR
YEAR = 365.2425 * DAY
_SECONDS = {"d": DAY, "h": HOUR, "min": 60, "s": 1}
_CENTURY = 36525 * DAY


def seconds(duration: str, name: str) -> int:
    """Returns a duration such as `10min` or `30d` in seconds. `name` is its setting, for errors."""
    text = str(duration).strip().lower()
    if text == "0":
        return 0
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(d|h|min|s)", text)
    if not match or float(match[1]) * _SECONDS[match[2]] > _CENTURY:
        raise InputError(f"{name}={duration} is not a duration. Write it like 10min, 24h or 30d.")
    return round(float(match[1]) * _SECONDS[match[2]])


def steps(duration: str | int, step: int, name: str) -> int:
    """Returns how many steps of `step` seconds a duration has. A bare number is already a count.

    `name` is its setting, for the error.
    """
    if str(duration).isdecimal():
        count, rest = int(duration), 0
    else:
        count, rest = divmod(seconds(str(duration), name), step)
    if rest or count < 1:
        raise InputError(
            f"{name}={duration} must be one or more whole steps, and the step is "
            f"{format_duration(step)}."
        )
    return count


def format_duration(duration: int) -> str:
    """Returns seconds as text, in the largest unit that divides them."""
    unit = next(unit for unit, size in _SECONDS.items() if duration % size == 0)
    return f"{duration // _SECONDS[unit]}{unit}" if duration else "0h"


def instant(time: str | datetime.datetime | np.datetime64, name: str) -> int:
    """Returns an ISO 8601 time as seconds since 1970. It is UTC unless it states an offset.

    `name` is its setting, for the error.
    """
    try:
        parsed = datetime.datetime.fromisoformat(str(time))
    except ValueError:
        raise InputError(f"{name}={time} is not a time. Write it like 2019-08-30T23:00.") from None
    return int(parsed.replace(tzinfo=parsed.tzinfo or datetime.UTC).timestamp())


def format_time(time: int | np.integer) -> str:
    """Returns seconds since 1970 as an ISO 8601 time."""
    return str(np.datetime64(int(time), "s")).removesuffix(":00")


def zone(name: str) -> datetime.tzinfo | None:
    """Returns an IANA zone, or a fixed offset such as +05:30 or UTC+1, or None for neither."""
    offset = re.fullmatch(
        r"(?i)(?:utc|gmt|z)?\s*(?:([+-])(\d\d?(?:\.\d+)?)(?::?([0-5]\d))?)?", name.strip()
    )
    if offset and name.strip():
        sign, hours, minutes = offset.groups("0")
        shift = datetime.timedelta(hours=float(hours), minutes=int(minutes))
        return datetime.timezone(-shift if sign == "-" else shift) if float(hours) < 15 else None
    try:
        return zoneinfo.ZoneInfo(name.strip())
    except (KeyError, ValueError, OSError):
        return None


def standard_offset(name: str) -> int:
    """Returns the seconds by which a zone is ahead of UTC outside summer time."""
    if (found := zone(name)) is None:
        raise InputError(f"The zone {name} is unknown. Write it like Europe/Paris, UTC or +05:30.")
    year = datetime.datetime.now(datetime.UTC).year
    seasons = (datetime.datetime(year, month, 1, tzinfo=found) for month in (1, 7))
    return int(min(time.utcoffset() or datetime.timedelta() for time in seasons).total_seconds())
