"""A table's times in UTC, from one column or several."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax import durations
from wx_jax.data import names
from wx_jax.errors import InputError
from wx_jax.io.reading import NotDataError, Reading, zone
from wx_jax.io.tables import dates, roles, zones
from wx_jax.io.tables.dates import Stamps
from wx_jax.io.tables.dialects import Dialect
from wx_jax.io.tables.sheet import refuse

FIRST_YEAR, LAST_YEAR = 1800, 2099
_EARLIEST, _LATEST = (np.datetime64(str(y), "s").astype(int) for y in (FIRST_YEAR, LAST_YEAR + 1))
_LEAD_UNITS = {"": 3600, "h": 3600, "m": 60, "s": 1, "d": 86400}


class Written(NamedTuple):
    """Times as the file has them."""

    stamps: Stamps
    column: pd.Series  # To name in an error.
    headers: tuple[str, ...]

    def take(self, rows: np.ndarray) -> "Written":
        stamps = Stamps(self.stamps.seconds[rows], self.stamps.zoned[rows], self.stamps.iso)
        return Written(stamps, self.column[rows], self.headers)


def written(columns: Mapping[str, pd.Series], reading: Reading) -> Written | None:
    """Joins a date with its time of day. `columns` are by role."""
    parts = {role: columns[role] for role in roles.CLOCK if role in columns}
    if "time" in parts and dates.is_clock(parts["time"]) and parts.keys() & {"date", "day"}:
        parts["hour"] = parts.pop("time")
    if "day" in parts and "month" not in parts:
        parts.setdefault("date", parts["day"])
    if whole := next((role for role in ("time", "date") if role in parts), None):
        found, used = dates.stamps(parts[whole], reading), [parts[whole]]
        if "hour" in parts and (np.nansum(found.seconds % 86400) > 0 or found.zoned.any()):
            parts = {}  # The column has its time of day, so an hour beside it says no more.
    elif {"year", "month", "day"} <= parts.keys():
        used = [parts[role] for role in ("year", "month", "day")]
        found = Stamps(dates.days(*map(_whole, used)), np.zeros(len(used[0]), bool))
    else:
        return None
    seconds, zoned = found.seconds, found.zoned
    if "hour" in parts:
        clock = dates.clocks(parts["hour"])
        extra = [(parts[r], size) for r, size in (("minute", 60), ("second", 1)) if r in parts]
        seconds, zoned = seconds + clock.seconds, clock.zoned
        for column, size in extra if not np.nansum(clock.seconds % 3600) else ():
            seconds = seconds + size * np.where((count := _whole(column)) < 60, count, np.nan)
        used += [parts["hour"], *(column for column, _ in extra)]
    headers, column = tuple(str(part.name) for part in used), used[0]
    if len(used) > 1 and np.isnan(seconds).any():
        texts = [part.astype(str).fillna("") for part in used]
        column = texts[0].str.cat(texts[1:], sep=" ").rename(" + ".join(headers))
    return Written(Stamps(seconds, zoned, found.iso), column, headers)


def counted(rows: pd.Index, reading: Reading) -> Written:
    """A bare matrix's times, from the hints. An empty line within it is a step too."""
    hints = reading.hints
    if not (hints.start and hints.interval):
        raise NotDataError(
            "it has no time column. Name one with --columns=COLUMN=time or, for a bare matrix, "
            "give --start and --interval."
        )
    start = dates.stamps(pd.Series([hints.start], name="--start"), reading)
    if np.isnan(start.seconds[0]):
        raise InputError(f"start={hints.start} is not a time. Write it like 2019-08-30T23:00.")
    column = pd.Series(hints.start, rows, name="--start")
    first = in_utc(
        Written(start, column[:1], ()), Dialect(), pd.DataFrame(index=[0]), reading, True
    )
    steps = (rows - rows[0]).to_numpy() * durations.seconds(hints.interval, "interval")
    return Written(Stamps(first + steps, np.ones(len(rows), bool)), column, ())


def leads(column: pd.Series) -> Float[np.ndarray, " row"]:
    """Seconds, from durations or from numbers. Those are hours unless the header says otherwise."""
    unit = _LEAD_UNITS.get(names.split_unit(str(column.name))[1][:1].lower(), np.nan)
    if column.dtype.kind != "m" and not np.isnan(numbers := _whole(column)).all():
        seconds = numbers * unit
    else:
        seconds = pd.to_timedelta(column.astype(str), errors="coerce").dt.total_seconds().to_numpy()
    refuse(column, ~(abs(seconds) < 1e9), "a lead such as 6 (hours) or 90min")
    return np.rint(seconds)


def in_utc(
    times: Written, dialect: Dialect, series: pd.DataFrame, reading: Reading, canonical: bool
) -> Float[np.ndarray, " row"]:
    """Seconds since 1970. `series` has the keys that tell each row's series from the others."""
    (seconds, zoned, _), column, headers = times
    refuse(column, np.isnan(seconds), "a time like 2019-08-30T23:00")
    outside = (seconds < _EARLIEST) | (seconds >= _LATEST)
    refuse(column, outside, f"a year from {FIRST_YEAR} to {LAST_YEAR}")
    if zoned.all():
        reading.note("The times state their offset from UTC")
        return seconds
    stated = next((z for z in map(roles.zone, headers) if zone(z)), "") or dialect.zone
    if stated:
        reading.note(f"The times are in {stated}, as the file's kind or header says")
    elif stated := reading.hints.timezone or "":
        reading.note(f"The times are in {stated}, as {reading.timezone_flag} says")
        reading.stated["The time"] = stated
    else:
        reading.stated["The time"] = ""
        reading.assume(
            f"The times have no zone, and are taken as UTC. {reading.timezone_flag} states one.",
            quietly=canonical or bool(dialect.name),
        )
    if (local := zone(stated or "UTC")) is not None and stated:
        seconds = seconds.copy()
        seconds[~zoned] = zones.utc(seconds[~zoned], local, column[~zoned], series[~zoned], reading)
    if dialect.cet_before:
        seconds = seconds - 3600 * (seconds < durations.instant(dialect.cet_before, "cet_before"))
    return seconds


def _whole(column: pd.Series) -> Float[np.ndarray, " row"]:
    codes, different = pd.factorize(column)
    numbers = pd.to_numeric(pd.Index(different).astype(str).str.strip(), errors="coerce")
    return np.append(numbers.to_numpy(float, na_value=np.nan), np.nan)[codes]
