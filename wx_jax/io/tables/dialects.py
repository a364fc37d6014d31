"""Producers' table layouts, declared as data and recognised by their content."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from wx_jax.io.tables import preambles
from wx_jax.meteo.variables import GUSTS_ONLY, HOURLY_TOTAL


class Column(NamedTuple):
    """What a producer's column means.

    Attributes:
        header: Its header.
        meaning: `name` or `name:unit`. Of each name the first column with values counts. The
            name `-` is for a column that is read only on request.
        codes: Cells that stand for another value.
        part: Where a cell holds several things, the pattern whose group is this one.
        attribute: One of `READER_ATTRIBUTES` that holds for it.
    """

    header: str
    meaning: str
    codes: Mapping[float | str, float] = {}
    part: str = ""
    attribute: str = ""


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How one producer's table differs from what the usual names would make of it.

    Attributes:
        name: What `inspect` calls it. The empty name is that of any other table.
        signature: Patterns that each match one of its headers.
        opening: Or a pattern that its text begins with.
        headers: For a file that has none.
        columns: Its columns. With any listed, the other variables are left out.
        zone: The zone that the producer fixes. Without one it is UTC, or what the user says.
        cet_before: The day before which the times are an hour ahead of that zone.
        file_station: The pattern whose group, in a file's name, is the station.
        about: From the rows above the header: `station`, its coordinates, `zone`, `utc_offset`.
        prepare: Makes one delimited table of a text that is not yet that.
    """

    name: str = ""
    signature: tuple[str, ...] = ()
    opening: bytes = b""
    headers: tuple[str, ...] = ()
    columns: tuple[Column, ...] = ()
    zone: str = ""
    cet_before: str = ""
    file_station: str = ""
    about: Callable[[list[list[str]]], pd.DataFrame] | None = None
    prepare: Callable[[bytes], bytes] | None = None


def _missing(*marks: float) -> dict[float | str, float]:
    return dict.fromkeys(marks, math.nan)


def _columns(**meanings: str) -> tuple[Column, ...]:
    return tuple(Column(header, meaning) for header, meaning in meanings.items())


_MESONET = Dialect(
    "Iowa Mesonet ASOS",
    signature=("station", r"valid(\(.*\))?", "sknt|sped|drct|gust|(tmp|dwp)[cf]|alti|mslp|relh"),
    columns=(
        Column("drct", "wind_direction:deg", _missing(0)),  # North is 360.
        Column("p01i", "precipitation:in", {"T": 0}, attribute=HOURLY_TOTAL),  # A trace.
        Column("p01m", "precipitation:mm", {"T": 0}, attribute=HOURLY_TOTAL),
        Column("gust", "wind_gust:kt", attribute=GUSTS_ONLY),
        Column("gust_mph", "wind_gust:mph", attribute=GUSTS_ONLY),
        *_columns(
            sknt="wind_speed:kt",
            sped="wind_speed:mph",
            tmpf="temperature:degF",
            tmpc="temperature:degC",
            dwpf="dew_point:degF",
            dwpc="dew_point:degC",
            relh="humidity:%",
            alti="pressure:inHg",  # Outside the US few reports have mslp.
            mslp="pressure:hPa",
            vsby="visibility:mi",
        ),
    ),
    about=preambles.request,
)

_GOOD = "[^37]"  # ISD's quality codes 3 and 7 are "erroneous".
_ISD = Dialect(
    "NOAA ISD, without the values that it flags as erroneous",
    signature=("STATION", "DATE", "WND|TMP"),
    columns=(
        Column("WND", "wind_speed:0.1 m/s", _missing(9999), rf"^\d+,.,.,(\d+),{_GOOD}$"),
        Column("WND", "wind_direction:deg", _missing(999), rf"^(\d+),{_GOOD},"),
        Column("TMP", "temperature:0.1 degC", _missing(9999), rf"^([-+]?\d+),{_GOOD}$"),
        Column("DEW", "dew_point:0.1 degC", _missing(9999), rf"^([-+]?\d+),{_GOOD}$"),
        Column("SLP", "pressure:0.1 hPa", _missing(99999), rf"^(\d+),{_GOOD}$"),
    ),
    zone="UTC",
)
_ISD_RECORDS = dataclasses.replace(
    _ISD,
    signature=(),
    opening=rb"\d{4}\w{6}\d{17}\w[-+]\d{5}[-+]\d{6}",
    headers=("STATION", "DATE", "LATITUDE", "LONGITUDE", "WND", "TMP", "DEW", "SLP"),
    prepare=preambles.isd_records,
)
_ISD_LITE = Dialect(
    "NOAA ISD-Lite",
    opening=rb"\d{4} \d\d \d\d \d\d(?:[ \d-]{5}\d){8}\s*$",
    headers=("year", "month", "day", "hour", "t", "td", "slp", "dd", "ff", "sky", "rr1", "rr6"),
    columns=(
        Column("dd", "wind_direction:deg", _missing(0)),
        *(Column(h, "-:0.1 mm", {-1: 0}) for h in ("rr1", "rr6")),
        *_columns(
            ff="wind_speed:0.1 m/s",
            t="temperature:0.1 degC",
            td="dew_point:0.1 degC",
            slp="pressure:0.1 hPa",
        ),
    ),
    zone="UTC",
    file_station=r"^(\w{6}(?:-\d{5})?)-\d{4}$",
)

_GHCNH = Dialect(
    "NOAA GHCNh",
    signature=("STATION|Station_ID", "Station_name", "(wind_speed|temperature)_Quality_Code"),
    columns=(
        Column("wind_direction", "wind_direction:deg", _missing(999)),
        Column("wind_gust", "wind_gust:m/s", attribute=GUSTS_ONLY),
        Column("precipitation", "precipitation:mm", attribute=HOURLY_TOTAL),
        *_columns(
            wind_speed="wind_speed:m/s",
            temperature="temperature:degC",
            dew_point_temperature="dew_point:degC",
            relative_humidity="humidity:%",
            sea_level_pressure="pressure:hPa",
            altimeter="pressure:hPa",
            station_level_pressure="station_pressure:hPa",
        ),
    ),
    zone="UTC",
)

_NDBC = Dialect(
    "NOAA NDBC",
    signature=("YY|YYYY", "MM", "DD", "hh(mm)?", "WSPD|SPD"),
    columns=(
        *_columns(YY="year", YYYY="year", MM="month", DD="day", hh="hour", mm="minute"),
        *(Column(h, "wind_direction:deg", _missing(999)) for h in ("WDIR", "WD", "DIR")),
        *(Column(h, "wind_speed:m/s", _missing(99)) for h in ("WSPD", "SPD")),
        *(Column(h, "pressure:hPa", _missing(9999)) for h in ("PRES", "BAR", "BARO")),
        *(Column(h, "wind_gust:m/s", _missing(99)) for h in ("GST", "GSP")),
        *(Column(h, "-", _missing(99)) for h in ("DPD", "APD", "VIS", "TIDE", "PTDY")),
        *(Column(h, "-", _missing(999)) for h in ("MWD", "GDR")),
        Column("ATMP", "temperature:degC", _missing(99, 999)),
        Column("DEWP", "dew_point:degC", _missing(99, 999)),
        Column("WTMP", "water_temperature:degC", _missing(99, 999)),
        Column("WVHT", "wave_height:m", _missing(99)),
    ),
    zone="UTC",
    file_station=r"^([0-9a-zA-Z]{5})(?:[hc]\d{4}|[1-9a-c]\d{4}$|_5day|$)",
)

_DWD = Dialect(
    "DWD",
    signature=("STATIONS_ID", "MESS_DATUM"),
    columns=(
        *(Column(h, "wind_direction:deg", _missing(990)) for h in ("D", "DD", "DD_10")),
        *_columns(MESS_DATUM="time", STATIONS_ID="station", P="pressure:hPa"),
        *(Column(h, "wind_speed:m/s") for h in ("F", "FF", "FF_10", "FM")),
        *(Column(h, "wind_gust:m/s") for h in ("FX", "FX_10", "FX_911")),
        *(
            Column(h, "temperature:degC")
            for h in ("TT_TU", "TT_10", "TT", "TT_STD", "TT_TER", "TMK")
        ),
        *(Column(h, "humidity:%") for h in ("RF_TU", "RF_10", "RF_STD", "RF_TER", "UPM")),
        *(Column(h, "dew_point:degC") for h in ("TD", "TD_10", "TD_STD")),
        *(Column(h, "station_pressure:hPa") for h in ("P0", "PP_10", "PM")),
        *(Column(h, "precipitation:mm") for h in ("R1", "RWS_10", "RSK")),
    ),
    zone="UTC",
)
_DWD_TEN_MINUTES = dataclasses.replace(
    _DWD, signature=(*_DWD.signature, r"\w+_10"), cet_before="2000-01-01"
)

_KNMI = Dialect(
    "KNMI",
    signature=("STN", "YYYYMMDD"),
    columns=(
        *(Column(h, "wind_direction:deg", _missing(0, 990)) for h in ("DD", "DDVEC")),
        Column("RH", "precipitation:0.1 mm", {-1: 0}),
        *_columns(HH="hour", H="hour"),
        # FF covers the same ten minutes as DD. FH is the hour's mean.
        *(Column(h, "wind_speed:0.1 m/s") for h in ("FF", "FH", "FG")),
        *(Column(h, "wind_gust:0.1 m/s") for h in ("FX", "FXX")),
        *(Column(h, "temperature:0.1 degC") for h in ("T", "TG")),
        *(Column(h, "humidity:%") for h in ("U", "UG")),
        *(Column(h, "pressure:0.1 hPa") for h in ("P", "PG")),
        Column("TD", "dew_point:0.1 degC"),
        *(Column(h, "-:0.1 m/s") for h in ("FHVEC", "FHX", "FHN")),
        *(Column(h, "-:0.1 degC") for h in ("TX", "TN", "T10N")),
        *(Column(h, "-:0.1 hPa") for h in ("PX", "PN")),
        *(Column(h, "-:0.1 h", {-1: 0}) for h in ("SQ", "DR")),
        *(Column(h, "-:0.1 mm", {-1: 0}) for h in ("RHX", "EV24")),
    ),
    zone="UTC",
)

_TOA5 = Dialect("Campbell TOA5", opening=rb'"?TOA5"?[,;\t]', about=preambles.logger)

_OPEN_METEO = Dialect(
    "Open-Meteo",
    opening=rb"(location_id.)?latitude.longitude.elevation.utc_offset_seconds",
    zone="UTC",
    about=preambles.locations,
    prepare=preambles.longest_block,
)

_METEOSTAT = Dialect(
    "Meteostat",
    signature=("wspd", "wpgt|coco|tsun|tavg|dwpt|wspd_source"),
    columns=_columns(
        wspd="wind_speed:km/h",
        wdir="wind_direction:deg",
        wpgt="wind_gust:km/h",
        temp="temperature:degC",
        tavg="temperature:degC",
        dwpt="dew_point:degC",
        rhum="humidity:%",
        pres="pressure:hPa",
        prcp="precipitation:mm",
    ),
)
_METEOSTAT_BULK = dataclasses.replace(
    _METEOSTAT,
    signature=(),
    opening=rb"\d{4}-\d\d-\d\d,\d\d?(,[-\d.]*){11}\s*$",
    headers=(
        *("date", "hour", "temp", "dwpt", "rhum", "prcp", "snow"),
        *("wdir", "wspd", "wpgt", "pres", "tsun", "coco"),
    ),
    zone="UTC",
)

_AIRPORT = Dialect(
    "the airport data set",
    signature=("DateTime", "V", "DIR", "TP", "SLP"),
    columns=_columns(
        V="wind_speed:m/s",
        VX="wind_u:m/s",
        VY="wind_v:m/s",
        DIR="wind_direction:deg",
        TP="temperature:K",
        RH="humidity:%",
        SLP="pressure:hPa",
    ),
)


ANY = Dialect()
METAR = Dialect("METAR")
_DIALECTS = (
    *(_MESONET, _ISD, _ISD_RECORDS, _ISD_LITE, _NDBC, _DWD_TEN_MINUTES, _DWD, _KNMI, _TOA5),
    *(_GHCNH, _OPEN_METEO, _METEOSTAT, _METEOSTAT_BULK, _AIRPORT),
)
# Read by their names alone, the columns of these would lose their units.
_IN_ANY_CASE = (_MESONET, _METEOSTAT)
_MAX_HEADERS = 200  # As many as are looked at.


def by_opening(content: bytes) -> Dialect:
    line = content[:4096].lstrip().partition(b"\n")[0]
    return next((d for d in _DIALECTS if d.opening and re.match(d.opening, line)), ANY)


def by_headers(headers: Sequence[str]) -> Dialect:
    """Returns the producer whose headers these are, in whatever case they were saved."""
    headers = headers[:_MAX_HEADERS]
    for dialect in _DIALECTS:
        if _fits(dialect, headers):
            return dialect
    written = {header.lower().replace(" ", "_"): header for header in headers}
    for dialect in _IN_ANY_CASE:
        if _fits(dialect, written):
            columns = (c._replace(header=written.get(c.header, c.header)) for c in dialect.columns)
            return dataclasses.replace(dialect, columns=tuple(columns))
    return ANY


def _fits(dialect: Dialect, headers: Collection[str]) -> bool:
    found = (any(re.fullmatch(sign, header) for header in headers) for sign in dialect.signature)
    return bool(dialect.signature) and all(found)
