"""Dates and times of day, in the ways that people write them."""

import re
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from wx_jax.errors import InputError
from wx_jax.io.reading import Reading, zone

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Hours ahead of UTC. CST, IST and BST each name several zones.
_ZONES: dict[str, float] = {
    "wet": 0,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9}
_ZONES |= {"aest": 10, "aedt": 11, "acst": 9.5, "awst": 8, "nzst": 12, "nzdt": 13, "hst": -10}
_CLOCK = (
    r"(?P<hour>\d\d??)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?(?:h| uhr)?"
    r"\s*(?P<half>[ap](?:\.?m\.?)?(?![a-z]))?"
    r"\s*(?P<zone>[a-z]{1,4}|(?:utc|gmt)?[-+][\d:]+(?: utc)?)?"
)
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<b>\d\d?|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})\.?"
    rf"(?:[-t _,:]+{_CLOCK})?$"
)
_EXCEL_EPOCH = -25569  # In days since 1970.
_HALF_CENTURY = 70  # A year of two digits below this is in the 2000s.


class Stamps(NamedTuple):
    """Seconds since 1970, or within a day. NaN stands for what is no time."""

    seconds: Float[np.ndarray, " row"]
    zoned: Bool[np.ndarray, " row"]  # The text gave its offset, so this is UTC.
    iso: bool = False


def stamps(column: pd.Series, reading: Reading) -> Stamps:
    """Dates, each with or without a time of day. Each different text is read once."""
    if column.dtype.kind == "M":
        index = pd.DatetimeIndex(column)
        return Stamps(_seconds(index), np.full(len(index), index.tz is not None), True)
    codes, different = pd.factorize(column)
    texts = pd.Index(different, dtype=object)
    found = _iso(texts) or _written(_cleaned(texts), column, codes, reading)
    return Stamps(np.append(found[0], np.nan)[codes], np.append(found[1], False)[codes], found[2])


def clocks(column: pd.Series) -> Stamps:
    """Times of day, such as 7, 24, 0730, 7:30 pm or 07:30+01:00."""
    if column.dtype.kind == "m":
        return Stamps(column.dt.total_seconds().to_numpy(), np.zeros(len(column), bool))
    codes, different = pd.factorize(column)
    texts = _cleaned(pd.Index(different, dtype=object))
    if (decimal := _decimal_clock(texts)) is not None:
        return Stamps(np.append(decimal, np.nan)[codes], np.zeros(len(codes), bool))
    if texts.str.fullmatch(r"\d+").all() and texts.str.len().max() > 2:
        texts = texts.str.zfill(4 if texts.str.len().max() <= 4 else 6)  # 30 is 00:30.
    parts = texts.str.extract(f"^{_CLOCK}$")
    seconds, zoned = _time_of_day(parts)
    seconds = np.where(parts["hour"].isna(), np.nan, seconds)
    return Stamps(np.append(seconds, np.nan)[codes], np.append(zoned, False)[codes])


def is_clock(column: pd.Series) -> bool:
    """Whether a column holds times of day without their dates."""
    first = _cleaned(pd.Index(column.dropna().iloc[:5], dtype=object))
    return column.dtype.kind == "m" or first.str.fullmatch(rf"{_CLOCK}|0[.,]\d+").mean() > 0.5


def days(
    year: Float[np.ndarray, " row"],
    month: Float[np.ndarray, " row"],
    day: Float[np.ndarray, " row"],
) -> Float[np.ndarray, " row"]:
    """The seconds at which each day begins."""
    year = np.where(year < 100, year + np.where(year < _HALF_CENTURY, 2000, 1900), year)
    valid = (year < 10_000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (np.where(valid, year + month + day, 0) % 1 == 0) & (year > 0)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + np.where(valid, day - 1, 0).astype(int)
    return np.where(
        valid & (dates.astype("datetime64[M]") == months), dates.astype(int) * 86400.0, np.nan
    )


def _decimal_clock(texts: pd.Series) -> Float[np.ndarray, " text"] | None:
    """Hours such as 7.5, or fractions of a day. 7.30 is a clock's."""
    if texts.empty or not texts.str.fullmatch(r"\d\d?([.,]\d+)?").all():
        return None
    numbers = texts.str.replace(",", ".").astype(float).to_numpy()
    if numbers.max() <= 1 and texts.str.len().max() > 5:
        return np.rint(numbers * 1440) * 60
    quarters = (numbers % 0.25 == 0).all() or texts.str.len().max() > 5
    return (
        np.rint(numbers * 60) * 60
        if quarters and (numbers % 1).any() and numbers.max() <= 24
        else None
    )


def _seconds(times: pd.DatetimeIndex) -> Float[np.ndarray, " row"]:
    per_second = np.timedelta64(1, "s") / np.timedelta64(1, times.unit)
    seconds = times.asi8 / per_second
    seconds[times.isna()] = np.nan
    return np.rint(seconds, out=seconds)


def _cleaned(texts: pd.Index) -> pd.Series:
    plain = [" ".join(str(text).lower().split())[:60] for text in texts]
    return pd.Series(plain, dtype=object).str.replace(r"^(\d+)\.0+$", r"\1", regex=True)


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
    return Stamps(_seconds(times), np.full(len(times), times.tz is not None), True)


def _written(texts: pd.Series, column: pd.Series, codes: np.ndarray, reading: Reading) -> Stamps:
    numeric = texts.str.fullmatch(r"\d+([.,]\d+)?")
    compact = texts.str.match(r"(1[89]|20)\d\d(0\d|1[012])[0-3]\d($|\d\d($|\d\d($|\d\d$))|\D)")
    if numeric.mean() > 0.5 and compact.mean() < 0.9:
        return _counted(
            texts.where(numeric).str.replace(",", ".").astype(float).to_numpy(), reading
        )
    texts = texts.mask(compact, texts.str.replace(r"^(....)(..)(..)", r"\1-\2-\3 ", regex=True))
    texts = texts.str.replace(r"^(\d\d?)([a-z]{3})(\d)", r"\1 \2 \3", regex=True)  # 13JAN2020.
    parts = texts.str.strip().str.extract(_STAMP)
    dates = parts[["a", "b", "c"]]

    def place(at: int) -> str:
        return f"line {column.index[np.argmax(codes == at)]}, column {column.name}"

    seconds, zoned = _time_of_day(parts)
    iso = bool((dates["a"].dropna().str.len() == 4).all() and not compact.any())
    return Stamps(
        _dates(dates, _order(str(column.name), reading), place, reading) + seconds, zoned, iso
    )


def _counted(numbers: Float[np.ndarray, " row"], reading: Reading) -> Stamps:
    """Unix time in seconds or milliseconds, or a spreadsheet's days."""
    typical = np.nanmedian(numbers)
    if 20_000 < typical < 60_000:
        reading.note("The times are a spreadsheet's serial numbers")
        minutes = (numbers + _EXCEL_EPOCH) * 1440
        whole = np.nanmax(abs(minutes - np.rint(minutes))) < 0.08  # As near as four decimals get.
        return Stamps(
            np.rint(60 * (np.rint(minutes) if whole else minutes)), np.zeros(len(numbers), bool)
        )
    soon = time.time() + 365 * 86400  # Later ones are dates, such as 2001130000.
    per_second = next((s for s in (1, 1e3, 1e6, 1e9) if 3e8 < typical / s < soon), np.nan)
    if per_second == per_second:
        reading.note("The times are Unix times")
    return Stamps(np.rint(numbers / per_second), np.ones(len(numbers), bool))


def _order(header: str, reading: Reading) -> str | None:
    """The order that the user gave, or that a header such as `Date (dd/mm/yyyy)` shows."""
    shown = re.search(r"\b(d)d.(m)m.(y)y|\b(m)m.(d)d.(y)y", header.lower())
    return reading.hints.date_order or ("".join(shown.groups("")) if shown else None)


def _dates(
    parts: pd.DataFrame, asked: str | None, place: Callable[[int], str], reading: Reading
) -> np.ndarray:
    """The order of day and month is the one that all dates fit. If both do, the user must say."""
    named = parts.apply(
        lambda part: part.str[:3].map(dict(zip(_MONTHS, range(1, 13), strict=True)))
    )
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
        reading.assume(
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
        raise InputError(
            f"{place(first)}: {example} and the other dates fit more than one order of day and "
            f"month. Give --date_order=dmy or --date_order=mdy{' or --date_order=ymd' * short}."
        )
    reading.note(f"The dates have the {'day' if order == 'dmy' else 'month'} first")
    if short:
        reading.assume("Dates with a year of two digits are taken to end in it. See --date_order.")
    return np.where(unsettled, orders[order], settled)


def _time_of_day(parts: pd.DataFrame) -> tuple[Float[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
    """Seconds past midnight, less any offset, and whether there was one. 24:00 ends the day."""
    hour, minute, second = (
        parts[key].fillna("0").str.replace(",", ".").astype(float).to_numpy()
        for key in ("hour", "minute", "second")
    )
    half = parts["half"].fillna(" ").str[0].to_numpy()
    valid = (minute < 60) & (second < 61) & ((half == " ") | (hour <= 12))
    hour = np.where(half == " ", hour, hour % 12 + 12 * (half == "p"))
    seconds = np.rint(3600 * hour + 60 * minute + second)
    offsets = {name: offset_of(name) for name in parts["zone"].dropna().unique()}
    offset = np.array([offsets.get(name, 0) for name in parts["zone"]], float)
    return np.where(valid & (hour <= 24), seconds - offset, np.nan), parts[
        "zone"
    ].notna().to_numpy()


def offset_of(name: str) -> float:
    """Seconds ahead of UTC, of an offset or an abbreviation in lower case. NaN if it is neither."""
    if name in _ZONES:
        return 3600 * _ZONES[name]
    fixed = zone(name.removesuffix(" utc")) if re.match(r"utc|gmt|z$|[-+]", name) else None
    shift = fixed.utcoffset(None) if fixed else None
    return np.nan if shift is None else shift.total_seconds()
