"""A table's times in UTC, from one column or several."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax import durations
from wx_jax.durations import DAY, HOUR, zone
from wx_jax.errors import InputError
from wx_jax.io.context import ZONE, NotDataError, ReadContext
from wx_jax.io.tables import offsets, roles
from wx_jax.io.tables.dialects import Dialect
from wx_jax.io.tables.sheet import refuse
from wx_jax.io.tables.time import clocks, dates, zones
from wx_jax.io.tables.time.clocks import Stamps
from wx_jax.meteo import column_names

FIRST_YEAR, LAST_YEAR = 1800, 2099
_EARLIEST, _LATEST = (np.datetime64(str(y), "s").astype(int) for y in (FIRST_YEAR, LAST_YEAR + 1))
_CET_OFFSET = 3600  # In seconds ahead of UTC.
_TIME_OF_DAY = r":|\d{9}|\d[T_]\d|(?:\d{8}|\d[-/.]\d+[-/.]\d+) +\d"
_UNITS = (
    ("min mins minute minutes", 60),
    ("s sec second seconds", 1),
    ("d day days", DAY),
    ("h hr hrs hour hours", HOUR),
)
_FEWEST_SERIAL_DAYS, _LARGEST_COUNT = 10_000, 10**7  # Larger numbers are times themselves.


class Written(NamedTuple):
    """Times as the file has them."""

    stamps: Stamps
    column: pd.Series  # To name in an error.
    headers: tuple[str, ...]
    has_clock: bool = False  # Whether a column of its own gives the time of day.
    is_standard: bool = False  # Whether the file says that it ignores summer time.

    def take(self, rows: np.ndarray) -> "Written":
        stamps = Stamps(self.stamps.seconds[rows], self.stamps.zoned[rows], self.stamps.iso)
        return self._replace(stamps=stamps, column=self.column[rows])


def written(
    columns: Mapping[str, pd.Series], context: ReadContext, forms: Mapping[str, str]
) -> Written | None:
    """Joins a date with its time of day.

    Args:
        columns: By role.
        context: Has the user's hints.
        forms: By role, a format such as `%d/%m %H:%M`, or a unit such as `hours since 2020-01-01`.
    """
    parts = {role: columns[role] for role in roles.CLOCK if role in columns}
    if (
        "day" in parts
        and "month" not in parts
        and ("time" not in parts or clocks.is_clock(parts["time"]))
    ):
        parts.setdefault("date", parts["day"])
    clock_role = "time" if "time" in parts else "hour"
    if "half" in parts and clock_role in parts:  # AM or PM, in a column of its own.
        with_half = parts[clock_role].astype(str) + " " + parts["half"].astype(str)
        parts[clock_role] = with_half.rename(parts[clock_role].name)
    dated = "date" in parts or ("year" in parts and bool(parts.keys() & {"day", "day_of_year"}))
    clock = _clock(parts["time"], context) if "time" in parts and dated else None
    if clock:
        parts["hour"] = parts.pop("time")
    found, used = _days(parts, context, forms)
    if found is None:
        return None
    seconds, zoned = found.seconds, found.zoned
    # Beside a column that has its own time of day, an hour says no more.
    if "hour" in parts and (clock or _is_only_a_date(seconds, parts["hour"])):
        clock = clock or clocks.read(parts["hour"])
        used.append(parts["hour"])
        seconds = seconds + clock.seconds
        zoned = zoned | clock.zoned
        first = parts["hour"].dropna().iloc[:50].astype(str)
        bare = first.str.fullmatch(r"\s*\d\d?(\.0)?\s*([AaPp][Mm])?").mean() > 0.5
        for role, size in (("minute", 60), ("second", 1)):
            if bare and role in parts:
                count = _whole(parts[role])
                seconds = seconds + size * np.where(count < 60, count, np.nan)
                used.append(parts[role])
    if "offset" in columns:
        seconds = seconds + leads(columns["offset"], forms.get("offset") or "s")
    if "half" in parts:
        used.append(parts["half"])
    headers = tuple(str(part.name) for part in used)
    column = used[0]
    if len(used) > 1 and np.isnan(seconds).any():
        texts = [part.astype(str).fillna("") for part in used]
        column = texts[0].str.cat(texts[1:], sep=" ").rename(" + ".join(headers))
    return Written(Stamps(seconds, zoned, found.iso), column, headers, bool(clock))


def are_dates(times: Written) -> bool:
    """Whether the times are whole days that were written without a time of day."""
    seconds, zoned, _ = times.stamps
    if not times.headers or times.has_clock or zoned.any() or np.nansum(seconds % DAY):
        return False
    if len(times.headers) > 1:  # A year, a month and a day.
        return True
    texts = times.column.iloc[:1].astype(str)
    return times.column.dtype.kind != "M" and not texts.str.contains(_TIME_OF_DAY).any()


def _clock(column: pd.Series, context: ReadContext) -> Stamps | None:
    """The times of day in a column that has no dates, or only a database's dummy one."""
    if clocks.is_clock(column):
        return clocks.read(column)
    first = column.dropna().iloc[:1].astype(str)
    if not first.str.match("1899-12-3|1900-01-01|1970-01-01").any():
        return None
    found = dates.stamps(column, context)
    return found._replace(seconds=found.seconds % DAY)


def _days(
    parts: Mapping[str, pd.Series], context: ReadContext, forms: Mapping[str, str]
) -> tuple[Stamps | None, list[pd.Series]]:
    """The dates, which may have their time of day, and the columns that they are from."""
    for role in ("time", "date"):
        if role in parts:
            column, form = parts[role], forms.get(role, "")
            found = _by_format(column, form) or _from_origin(column, form, role == "date", context)
            return found or dates.stamps(column, context), [column]
    if {"year", "month", "day"} <= parts.keys():
        used = [parts[role] for role in ("year", "month", "day")]
        seconds = dates.days(*map(_whole, used))
    elif {"year", "day_of_year"} <= parts.keys():
        used = [parts["year"], parts["day_of_year"]]
        year, day = map(_whole, used)
        first = np.ones_like(year)
        new_year, next_year = dates.days(year, first, first), dates.days(year + 1, first, first)
        seconds = new_year + DAY * (day - 1)
        seconds[(seconds < new_year) | (seconds >= next_year)] = np.nan
    else:
        return None, []
    return Stamps(seconds, np.zeros(len(seconds), bool)), used


def _by_format(column: pd.Series, form: str) -> Stamps | None:
    if "%" not in form:
        return None
    try:
        texts = column.astype(str).str.strip()
        times = pd.to_datetime(texts, format=form, errors="coerce", utc="%z" in form)
    except (ValueError, re.error) as error:
        raise InputError(f"{form} is no format of a time: {error}.") from None
    if "%y" not in form.lower():
        raise InputError(f"The format {form} has no year. Add one to the times.")
    return Stamps(dates.seconds_of(pd.DatetimeIndex(times)), np.full(len(times), "%z" in form))


def _from_origin(column: pd.Series, unit: str, is_day: bool, context: ReadContext) -> Stamps | None:
    """Numbers that count from a time which the file or `--start` gives. Days count from 1."""
    hints, said = context.hints, f"{column.name} {unit}"
    since, first = roles.SINCE.search(said), _whole(column.iloc[:50])
    if np.isnan(first).all():
        return None
    origin = since[2].strip() if since else hints.start
    if not origin and is_day and np.nanmax(first) < _FEWEST_SERIAL_DAYS:
        raise InputError(
            f"{column.name} numbers the days, and nothing says which is day 1. Give its date, as "
            "in --start=2020-01-01."
        )
    if not origin or (not since and np.nanmin(first) > _LARGEST_COUNT):
        return None
    start = _start(origin, context)
    if is_day and not since:
        seconds = (_whole(column) - 1) * DAY
    elif hints.interval and not since:
        seconds = _whole(column) * durations.seconds(hints.interval, "interval")
    else:
        size = _unit_seconds(since[1] if since else said)
        if not size:
            raise InputError(
                f"{column.name} counts from --start in no known unit. Give --interval."
            )
        seconds = _whole(column) * size
    context.note(f"{column.name} counts from {origin}")
    return Stamps(np.rint(start.seconds[0] + seconds), np.full(len(column), start.zoned[0]))


def _start(text: str, context: ReadContext) -> Stamps:
    start = dates.stamps(pd.Series([text], name="--start"), context)
    if np.isnan(start.seconds[0]):
        raise InputError(f"start={text} is not a time. Write it like 2019-08-30T23:00.")
    return start


def _unit_seconds(text: str) -> int | None:
    said = set(column_names.words(text).split())
    return next((size for words, size in _UNITS if said & set(words.split())), None)


def _is_only_a_date(seconds: Float[np.ndarray, " row"], hour: pd.Series) -> bool:
    """Whether the times are dates alone, to which the column `hour` adds the time of day.

    They are if all are midnight. Another zone's midnights fall on one or two times of day, and
    count if `hour` has more different values than that.
    """
    of_day = pd.Series(seconds % DAY)
    return not of_day.any() or of_day.nunique() < min(hour.nunique(), 3)


def counted(rows: pd.Index, first_line: int, context: ReadContext) -> Written:
    """A bare matrix's times, from the hints. An empty line within it is a step too."""
    hints = context.hints
    if not (hints.start and hints.interval):
        raise NotDataError(
            "it has no time column. Name one with --columns=COLUMN=time or, for a bare matrix, "
            "give --start and --interval."
        )
    start = _start(hints.start, context)
    column = pd.Series(hints.start, rows, name="--start")
    first = in_utc(
        Written(start, column[:1], ()), Dialect(), pd.DataFrame(index=[0]), context, True
    )
    lines = (rows - first_line).to_numpy()
    double_spaced = len(lines) > 3 and not (lines % 2).any()
    lines_per_step = 2 if double_spaced else 1
    steps = lines // lines_per_step * durations.seconds(hints.interval, "interval")
    return Written(Stamps(first + steps, np.ones(len(rows), bool)), column, ())


def leads(column: pd.Series, unit: str) -> Float[np.ndarray, " row"]:
    """Seconds, from durations or from numbers. Those are hours unless a header or unit says not."""
    header = re.sub(r"(?i)(?<=[a-z])(min|minutes|days)$", r" \1", str(column.name))
    size = _unit_seconds(f"{header} {unit}") or HOUR
    texts = column.astype(str).str.strip().str.replace(r"^[fF+](?=\d)", "", regex=True)
    numbers = None if column.dtype.kind == "m" else _whole(texts)
    if numbers is not None and not np.isnan(numbers).all():
        seconds = numbers * size
    else:
        texts = texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        seconds = pd.to_timedelta(texts, errors="coerce").dt.total_seconds().to_numpy()
    refuse(column, ~(abs(seconds) < 1e9), "a lead such as 6 (hours) or 90min")
    return np.rint(seconds)


def in_utc(
    times: Written, dialect: Dialect, series: pd.DataFrame, context: ReadContext, canonical: bool
) -> Float[np.ndarray, " row"]:
    """Seconds since 1970. `series` has the keys of each row's series, and any `zone`."""
    (seconds, zoned, _), column, headers, *_ = times
    wanted = "a time like 2019-08-30T23:00"
    if len(headers) == 1 and np.isnan(seconds).all():
        wanted += ". For another form, give --columns='COLUMN=time:FORMAT', such as %d.%m.%Y %Hh%M"
    refuse(column, np.isnan(seconds), wanted)
    outside = (seconds < _EARLIEST) | (seconds >= _LATEST)
    refuse(column, outside, f"a year from {FIRST_YEAR} to {LAST_YEAR}")
    if zoned.all():
        context.note("The times state their offset from UTC")
        return seconds
    if "zone" in series:
        context.note("The times are in the zone that the file gives with them")
        named = series["zone"].astype(object).fillna("").to_numpy()
    else:
        named = np.array([_zone_name(headers, dialect, context, canonical)], object)
    for name in filter(None, pd.unique(named)):
        rows = ~zoned & (named == name)
        seconds = seconds.copy()
        offset = offsets.offset_of(name.lower())
        if np.isfinite(offset) and "zone" in series:
            seconds[rows] -= offset
            continue
        local = zone(name)
        if local and (
            times.is_standard or are_dates(times)
        ):  # Days keep their length across a clock change.
            seconds[rows] -= durations.standard_offset(name)
        elif local:
            keys = series[rows].drop(columns="zone", errors="ignore")
            seconds[rows] = zones.utc(seconds[rows], local, column[rows], keys, context)
        else:
            raise InputError(
                f"its zone {name} is unknown. Leave that column out with --columns=COLUMN=-, and "
                f"give {context.timezone_flag}."
            )
    if dialect.cet_before:
        is_cet = seconds < durations.instant(dialect.cet_before, "cet_before")
        seconds = np.where(is_cet, seconds - _CET_OFFSET, seconds)
    return seconds


def in_headers(headers: tuple[str, ...]) -> str:
    """Returns the zone that the headers of a time state, or no text."""
    return next((name for name in map(roles.zone, headers) if zone(name)), "")


def _zone_name(
    headers: tuple[str, ...], dialect: Dialect, context: ReadContext, canonical: bool
) -> str:
    """The zone of times that state none, or nothing where UTC is only assumed."""
    stated = in_headers(headers) or dialect.zone
    if stated:
        context.note(f"The times are in {stated}, by the file's kind or header")
        return stated
    stated = context.hints.timezone or ""
    context.stated[ZONE] = stated
    if stated:
        context.note(f"The times are in {stated}, by {context.timezone_flag}")
    else:
        context.assume(
            f"The times have no zone, and are taken as UTC. {context.timezone_flag} states one.",
            quietly=canonical or bool(dialect.name),
        )
    return stated


def _whole(column: pd.Series) -> Float[np.ndarray, " row"]:
    codes, different = pd.factorize(column)
    numbers = pd.to_numeric(
        pd.Index(different).astype(str).map(column_names.narrow).str.strip(), errors="coerce"
    )
    return np.append(numbers.to_numpy(float, na_value=np.nan), np.nan)[codes]
