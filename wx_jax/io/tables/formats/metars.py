"""Raw METAR reports, as lines of text or as a table's column, decoded by python-metar."""

import re
from typing import Any

import numpy as np
import pandas as pd

from wx_jax.errors import InputError, missing_extra
from wx_jax.io.context import ReadContext
from wx_jax.io.tables import dialects, roles
from wx_jax.io.tables.sheet import Sheet
from wx_jax.meteo import column_names, kinds
from wx_jax.meteo.variables import GUSTS_ONLY, SPEED

_REPORT = r"(?:(?:METAR|SPECI) )?(?:COR )?(?P<station>[A-Z][A-Z0-9]{3}) (?P<stamp>\d{6})Z\b[^=]*"
# Archives put the date before a report, on its line or on the one above.
_DATE = r"(?P<year>(?:19|20)\d\d)[-/]?(?P<month>\d\d)[-/]?(?P<day>\d\d)[ T]?\d\d:?\d\d\S*"
_LINE = re.compile(rf"(?:{_DATE}\s+)?(?P<report>{_REPORT})")
_CONTINUED = re.compile(r"\n[ \t]+(?!METAR|SPECI)")
_FORECAST = re.compile(
    r"^TAF\b|\d{6}Z (?:AMD |COR )?\d{4}/\d{4}\b"
)  # A TAF has a period of validity.
_NOT_OBSERVED = re.compile(r" (?:RMK|TEMPO|BECMG)\b")
_WIND = re.compile(r" (?:\S+(?:KTS?|MPS|KMH)|(?:\d{3}|VRB)\d\d(?:G\d\d)?)\b")
_LONGEST_REPORT = 2000  # Characters.
_HEADERS = ("metar", "rawob", "raw_text", "rawmessage", "raw")
_HALF_A_MONTH = 15
_COLUMNS = {
    "wind_speed (m/s)": ("wind_speed", "MPS"),
    "wind_direction (deg)": ("wind_dir",),
    "wind_gust (m/s)": ("wind_gust", "MPS"),
    "temperature (degC)": ("temp", "C"),
    "dew_point (degC)": ("dewpt", "C"),
    "pressure (hPa)": ("press", "HPA"),
}


def is_text(content: bytes) -> bool:
    """Returns whether one of the first lines begins as a report does, and is no table's row."""
    lines = content[:4096].decode(errors="replace").splitlines()[:20]
    is_table = any(
        cell.lower() in _HEADERS for line in lines for cell in re.split("[,;\t]", line)[:-1]
    )
    return not is_table and any(_LINE.match(line.strip()) for line in lines)


def from_text(text: str, context: ReadContext) -> pd.DataFrame:
    """Returns a table of a text's reports. Those without a date get their month from the hints."""
    text = re.sub(rf"(?m)^({_DATE})\s*\n", r"\1 ", _CONTINUED.sub(" ", text))
    lines = (line.strip() for line in re.split("[\n=]", text))
    found = pd.DataFrame([match.groupdict() for match in map(_LINE.match, lines) if match])
    found = found[~found["report"].str.contains(_FORECAST)].reset_index(drop=True)
    if found.empty:
        raise InputError("it has TAFs, which are forecasts, and no METAR.")
    day, hour, minute = (found["stamp"].str[at : at + 2].astype(int) for at in (0, 2, 4))
    if found["year"].hasnans:
        months = _counted_months(day, found["station"], context)
    else:  # A report can be filed just after the midnight that ends its month.
        months = (found["year"].astype(int) - 1970) * 12 + found["month"].astype(int) - 1
        months -= ((day - found["day"].astype(int)) / (2 * _HALF_A_MONTH)).round().astype(int)
    months = months.to_numpy().astype("M8[M]")
    dates = months.astype("M8[D]") + (day.to_numpy() - 1)
    wrong = (dates.astype("M8[M]") != months) | (hour > 24) | (minute > 59)
    if wrong.any():
        raise InputError(
            f"a report has the time {found['stamp'][wrong].iloc[0]}Z, which its month lacks. Check "
            "the report's day and time, and any --month."
        )
    times = pd.Series(dates + (60 * hour + minute).to_numpy().astype("m8[m]"))
    table = _decoded(found["report"], context)
    table = table.assign(time=times.dt.strftime("%Y-%m-%dT%H:%MZ"), station=found["station"])
    corrected = found["report"].str.contains(r"\b(?:COR|CC[A-Z])\b")
    table = table.loc[corrected.sort_values(kind="stable").index]
    return table.drop_duplicates(["station", "time"], keep="last").sort_index()


def with_column_decoded(sheet: Sheet, context: ReadContext) -> Sheet:
    """Replaces a column of raw reports with their values, unless the sheet has a wind speed."""
    named = [at for at in sheet.cells if sheet.headers[at].lower() in _HEADERS]
    if not named or sheet.dialect.columns or context.meaning(sheet.headers[named[0]]):
        return sheet
    reports = sheet.cells[named[0]].fillna("").astype(str).str.strip()
    measured = {at: _measured(sheet.headers[at]) for at in sheet.cells}
    # The Aviation Weather Center's own values are in knots, and do not say so.
    is_replaced = sheet.headers[named[0]] == "rawOb"
    if not reports.str.match(_REPORT).any() or (SPEED in measured.values() and not is_replaced):
        return sheet
    kept = [at for at in sheet.cells if at != named[0]]
    if is_replaced:
        kept = [at for at in kept if roles.of(sheet.headers[at]).name]
    decoded = _decoded(reports, context)
    already = {measured[at] for at in kept}
    decoded = decoded[[header for header in decoded if _measured(header) not in already]]
    headers = [*(sheet.headers[at] for at in kept), *decoded]
    cells = pd.concat([sheet.cells[kept], decoded], axis=1).set_axis(range(len(headers)), axis=1)
    units = [sheet.units[at] for at in kept] + [""] * decoded.shape[1]
    return sheet._replace(headers=headers, units=units, cells=cells, dialect=dialects.METAR)


def _measured(header: str) -> str:
    """A standard variable, or the kind of another. So a gust is not the speed."""
    name = column_names.parse(header)
    return name.kind if name.fit < column_names.Match.NONE else kinds.infer(name.bare)[0]


def _counted_months(day: pd.Series, station: pd.Series, context: ReadContext) -> pd.Series:
    """Each report's month, since 1970. It changes where a station's day jumps, as from 31 to 1."""
    if not context.hints.month:
        raise InputError(
            "it has METAR reports, which give only the day. Give the month of the oldest, as "
            "--month=YYYY-MM."
        )
    change = day.groupby(station).diff().fillna(0)
    leaps = -np.sign(change) * (change.abs() > _HALF_A_MONTH)
    later = leaps.groupby(station).cumsum()
    later -= later.groupby(station).transform("min")
    return later.astype(int) + np.datetime64(context.hints.month, "M").astype(int)


def _decoded(reports: pd.Series, context: ReadContext) -> pd.DataFrame:
    try:
        from metar import Metar
    except ImportError:
        raise missing_extra("Reading METAR", "metar") from None

    def values(report: str) -> list[Any]:
        if _FORECAST.search(report):
            return [np.nan] * len(_COLUMNS)
        decoded = Metar.Metar(report, month=1, year=2000, strict=False)  # January has every day.
        if not _WIND.search(_NOT_OBSERVED.split(report)[0]):  # The library takes the next group.
            decoded.wind_speed = decoded.wind_dir = decoded.wind_gust = None
        parts = ((getattr(decoded, name), unit) for name, *unit in _COLUMNS.values())
        return [part.value(*unit) if part else np.nan for part, unit in parts]

    if reports.str.len().max() > _LONGEST_REPORT:
        raise InputError(
            f"a METAR is longer than {_LONGEST_REPORT:,} characters, which is the limit."
        )
    context.note("METAR reports")
    context.attributes.setdefault("wind_gust", {})[GUSTS_ONLY] = 1
    return pd.DataFrame(list(map(values, reports)), reports.index, list(_COLUMNS), float)
