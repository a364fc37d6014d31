"""Dates, in the ways that people write them."""

import re
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax.durations import DAY
from wx_jax.errors import InputError
from wx_jax.io.context import ReadContext
from wx_jax.io.tables.time import clocks
from wx_jax.io.tables.time.clocks import Stamps

_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES.split(), 1)}
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<b>\d\d?|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})\.?"
    rf"(?:[-t _,:]+{clocks.PATTERN})?$"
)
_EXCEL_EPOCH = -25569  # In days since 1970.
_SERIAL_ROUNDING = 0.08  # In minutes: how far off a number of days with four decimals can be.
_FIRST_YEAR_OF_THE_1900S = 70  # A year of two digits below this is in the 2000s.


def stamps(column: pd.Series, context: ReadContext) -> Stamps:
    """Dates, each with or without a time of day. Each different text is read once."""
    if column.dtype.kind == "M":
        index = pd.DatetimeIndex(column)
        return Stamps(seconds_of(index), np.full(len(index), index.tz is not None), True)
    codes, different = pd.factorize(column)
    texts = pd.Index(different, dtype=object)
    found = _iso(texts) or _written(clocks.cleaned(texts), column, codes, context)
    return found.take(codes)


def days(
    year: Float[np.ndarray, " row"],
    month: Float[np.ndarray, " row"],
    day: Float[np.ndarray, " row"],
) -> Float[np.ndarray, " row"]:
    """The seconds at which each day begins."""
    year = np.where(year < 100, year + np.where(year < _FIRST_YEAR_OF_THE_1900S, 2000, 1900), year)
    valid = (year < 10_000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (np.where(valid, year + month + day, 0) % 1 == 0) & (year > 0)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + np.where(valid, day - 1, 0).astype(int)
    valid &= dates.astype("datetime64[M]") == months  # 30 February would run over into March.
    return np.where(valid, dates.astype(int) * float(DAY), np.nan)


def seconds_of(times: pd.DatetimeIndex) -> Float[np.ndarray, " row"]:
    per_second = np.timedelta64(1, "s") / np.timedelta64(1, times.unit)
    seconds = times.asi8 / per_second
    seconds[times.isna()] = np.nan
    return np.rint(seconds, out=seconds)


def _iso(texts: pd.Index) -> Stamps | None:
    """The quick way, for ISO 8601 with one offset or none."""
    if not len(texts) or not re.match(r"\d{4}-\d\d-\d\d($|[T ]\d\d)", str(texts[0])):
        return None
    try:
        times = pd.to_datetime(texts, format="ISO8601", cache=False)
    except (ValueError, TypeError, OverflowError):
        return None
    if min(map(len, texts)) < len("2020-01-01"):  # A line that was cut short.
        return None
    return Stamps(seconds_of(times), np.full(len(times), times.tz is not None), True)


def _written(
    texts: pd.Series, column: pd.Series, codes: np.ndarray, context: ReadContext
) -> Stamps:
    numeric = texts.str.fullmatch(r"\d+([.,]\d+)?")
    compact = texts.str.match(r"(1[89]|20)\d\d(0\d|1[012])[0-3]\d($|\d\d($|\d\d($|\d\d$))|\D)")
    if numeric.mean() > 0.5 and compact.mean() < 0.9:
        numbers = texts.where(numeric).str.replace(",", ".").astype(float).to_numpy()
        return _counted(numbers, context)
    texts = texts.mask(compact, texts.str.replace(r"^(....)(..)(..)", r"\1-\2-\3 ", regex=True))
    texts = texts.str.replace(r"^(\d\d?)([a-z]{3})(\d)", r"\1 \2 \3", regex=True)  # 13JAN2020.
    parts = texts.str.strip().str.extract(_STAMP)
    dates = parts[["a", "b", "c"]]

    def place(at: int) -> str:
        return f"line {column.index[np.argmax(codes == at)]}, column {column.name}"

    seconds, zoned, _ = clocks.of_parts(parts)
    iso = bool((dates["a"].dropna().str.len() == 4).all() and not compact.any())
    order = _order(str(column.name), context)
    midnights = _dates(dates, order, place, context)
    return Stamps(midnights + seconds, zoned, iso)


def _counted(numbers: Float[np.ndarray, " row"], context: ReadContext) -> Stamps:
    """Unix time in seconds or milliseconds, or a spreadsheet's days."""
    typical = np.nanmedian(numbers)
    if 20_000 < typical < 60_000:
        context.note("The times are a spreadsheet's serial numbers")
        minutes = (numbers + _EXCEL_EPOCH) * 1440
        if np.nanmax(abs(minutes - np.rint(minutes))) < _SERIAL_ROUNDING:
            minutes = np.rint(minutes)
        return Stamps(np.rint(60 * minutes), np.zeros(len(numbers), bool))
    soon = time.time() + 365 * DAY  # Later ones are dates, such as 2001130000.
    per_second = next((s for s in (1, 1e3, 1e6, 1e9) if 3e8 < typical / s < soon), np.nan)
    if np.isfinite(per_second):
        context.note("The times are Unix times")
    return Stamps(np.rint(numbers / per_second), np.ones(len(numbers), bool))


def _order(header: str, context: ReadContext) -> str | None:
    """The order that the user gave, or that a header such as `Date (dd/mm/yyyy)` shows."""
    shown = re.search(r"\b(d)d.(m)m.(y)y|\b(m)m.(d)d.(y)y", header.lower())
    in_header = "".join(shown.groups("")) if shown else None
    return context.hints.date_order or in_header


def _dates(
    parts: pd.DataFrame, asked: str | None, place: Callable[[int], str], context: ReadContext
) -> np.ndarray:
    """The order of day and month is the one that all dates fit. If both do, the user must say."""
    named = parts.apply(lambda part: part.str[:3].map(_MONTHS))
    a, b, c = named.fillna(parts.apply(pd.to_numeric, errors="coerce")).to_numpy(float).T
    orders = {"ymd": days(a, b, c), "dmy": days(c, b, a), "mdy": days(c, a, b)}
    long_first, long_last = (
        parts[key].str.fullmatch(r"\d{3,4}").eq(True).to_numpy() for key in "ac"
    )
    settled = np.select(
        [long_first, named["a"].notna(), named["b"].notna() & (long_last | (asked != "ymd"))],
        [orders["ymd"], orders["mdy"], orders["dmy"]],
        np.inf,
    )
    unsettled = np.isinf(settled) & np.isfinite(a + b + c)
    settled[np.isinf(settled)] = np.nan
    if unsettled.any() and long_first.any():
        context.assume(
            "The dates are written in two ways. Check that a spreadsheet has not swapped day and "
            "month in those that it took for dates."
        )
    if not unsettled.any() or asked:
        return np.where(unsettled, orders[asked or "ymd"], settled)
    first = int(unsettled.argmax())
    example = "/".join(parts.iloc[first])
    fits = {order: np.isfinite(orders[order][unsettled]).sum() for order in ("dmy", "mdy")}
    order = max(fits, key=fits.__getitem__)
    same = np.array_equal(orders["dmy"][unsettled], orders["mdy"][unsettled], equal_nan=True)
    short = not long_last[unsettled].any()
    year_first = short and len(set(a[unsettled])) < len(set(c[unsettled]))
    if (fits["dmy"] == fits["mdy"] == unsettled.sum() and not same) or year_first:
        or_ymd = " or --date_order=ymd" if short else ""
        raise InputError(
            f"{place(first)}: {example} and the other dates fit more than one order of day and "
            f"month. Give --date_order=dmy or --date_order=mdy{or_ymd}."
        )
    context.note(f"The dates have the {'day' if order == 'dmy' else 'month'} first")
    if short:
        context.assume("The last two digits of each date are taken as the year. See --date_order.")
    return np.where(unsettled, orders[order], settled)
