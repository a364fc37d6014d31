"""The usual names of the columns that say when and where a row is."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from wx_jax.io.tables import offsets
from wx_jax.meteo import column_names

CLOCK = ("time", "date", "year", "month", "day", "day_of_year", "hour", "minute", "second", "half")
TEXT = (*CLOCK, "end", "run_time", "zone", "station", "variable", "unit", "latitude", "longitude")
OF_NWP = ("member", "source")  # In observations, a column with such a name is a variable.

# Each role's names, without spaces or brackets. An earlier one wins over a later one.
_NAMES = {
    "run_time": (
        "runtime|(forecast)?reference(date)?time|reftime|init(ial|iali[sz]ation)?(date)?time",
        "(issued?|init|run|analysis|base|created|origin)(at|time|date|datetime)?|(model|forecast)run",
    ),
    "time": (
        "time|(valid|forecast|target)(date)?time|valid",
        "date(and)?times?(stamp)?|timestamps?|datumzeit|zeitstempel|dateheure|fechahora|tmstamp"
        "|obs(ervation)?time|timehour|dtg|dtiso|年月日時|日時",
        "zeit|uhrzeit|heure|hora|ora|время|時刻|时间|tijd|tid|timeofday|clock|dt|epoch|unixtime|(interval)?endtime",
        "(interval)?starttime|timestampstart",
    ),
    "date": ("(valid|obs|observation)?date|datum|data|dato|дата|日付|日期|fecha|yyyymmdd",),
    "year": ("year|yyyy|yr|jahr|annee",),
    "month": ("month|mo|mon|monat|mois",),
    "day": ("day|dy|tag|jour",),
    "day_of_year": ("doy|dayofyear|jday|julianday",),
    "hour": (
        "hour|hh|hr|hhmm|hrmn|hourending|he|hourofday|stunde|uur|(run|init)hour",
        "cycle",
    ),
    "minute": ("minute|minutes|mi|mn", "min"),
    "second": ("second",),
    "offset": ("timeoffset",),
    "half": ("ampm",),
    "zone": ("timezone|tz",),
    "lead": (
        "(lead(time)?|(forecast)?(step|horizon)|forecastperiod)(h|hrs?|hours?|min|minutes|days)?"
        "|forecasthours?|fhour|fhr|fxx",
    ),
    "station": (
        "station",
        "(station|stations|stn|site|turbine|wtg|mast|location|sensor|asset)(id|code|no|number|abbr)"
        "|stn|stid|site|turbine|turbid|wtg|icao|wmo(id)?|numersta",
        "(station|site|turbine|windturbine)name|location|city|airport|aerodrome|mast|buoy",
        "id|numero|name",
    ),
    "member": (
        "(ens(emble)?)?member(id|no|number)?|reali[sz]ation|perturbation(number)?",
        "ens(emble)?(id|no|number)?|mbr|number",
    ),
    "source": ("source", "(nwp|weather|forecast)?model(name|id)?|nwp"),
    "latitude": ("latitude|lat(dd)?|breite|geobreite",),
    "longitude": ("longitude|lon(dd)?|long|lng|laenge|geolaenge",),
    "elevation": ("elevation|elev|altitude|stationheight|stationshoehe",),
    "variable": ("variable|parameter|element|quantity|measurement|var|param|signal",),
    "value": ("value|val|wert|valeur",),
    "unit": ("unit|units",),
    "counter": ("record|recno|index|unnamed0",),
}
SINCE = re.compile(r"(?i)\b(second|minute|hour|day)s?[ _]since[ _](\d{4}-\d\d?-\d\d?[ T\d:]*)")
WEAK_STATION = 3  # The rank of the names that could as well number the rows.
_ZONE = re.compile(
    r"(?i)(?<![a-z])((?:utc|gmt)(?: ?[-+−] ?\d\d?(?::?\d\d|\.\d\d?)?)?"
    r"|[a-z]{4,}/[a-z_]+(?=[)\]]))(?![a-z])"
)
# Only abbreviations of standard time. By CET or EST people often mean local time, in summer too.
_ABBREVIATION = re.compile(r"(?<![A-Za-z])(MST|PST|HST|JST|AEST|AWST|MEZ|^EST$)(?![A-Za-z])")
_REMARK = re.compile(
    r"(?i)[(\[].*[)\]]|(?<![a-z])(utc|gmt|local|[mplh]st|deg|degrees|m|ft|feet)(?![a-z])"
)


class Role(NamedTuple):
    """What a column is for. Of several columns with one role, the lowest rank wins."""

    name: str = ""
    rank: int = 0


@functools.lru_cache(maxsize=4096)
def of(header: str) -> Role:
    if not header or header[0] in "0123456789+-" or len(header) > 80:
        return Role()
    header = column_names.narrow(header)
    if header.upper() in ("UTC", "GMT") or _ABBREVIATION.fullmatch(header):
        return Role("time", 1)
    if SINCE.search(header):
        return Role("time", 1)
    plain = column_names.words(_REMARK.sub("", _ZONE.sub("", header))).replace(" ", "")
    for role, spellings in _NAMES.items():
        for rank, pattern in enumerate(spellings):
            if re.fullmatch(pattern, plain):
                states_its_zone = role in ("time", "date") and zone(header)
                return Role(role, -1 if states_its_zone else rank)
    return Role()


def of_row(headers: Sequence[str]) -> list[Role]:
    """Each header's role. `MM` and `DD` are a month and a day only where they follow a year."""
    found = [of(header) for header in headers]
    lower = [header.lower() for header in headers]
    for at in range(len(headers)):
        if re.fullmatch("(yy|yyyy|year) mm? dd?", " ".join(lower[at : at + 3])):
            clock = re.match(r"(hh?|hour)( mm?\b)?", " ".join(lower[at + 3 : at + 5]))
            parts = ["year", "month", "day"]
            if clock:
                parts += ["hour", "minute"] if clock[2] else ["hour"]
            found[at : at + len(parts)] = map(Role, parts)
    return found


def zone(header: str) -> str:
    """The zone in a header such as `Time (UTC+1)`."""
    header = column_names.narrow(header)
    for pair, name in offsets.WITH_SUMMER_TIME.items():
        if pair in header:
            return name
    found = _ZONE.search(header)
    if found:
        return found[1].replace("−", "-").replace(" ", "")
    abbreviation = _ABBREVIATION.search(header)
    if not abbreviation:
        return ""
    return offsets.written(int(offsets.offset_of(abbreviation[0].lower())))
