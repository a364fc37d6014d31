"""The usual names of the columns that say when and where a row is."""

import functools
import re
from typing import NamedTuple

from wx_jax.data import names

CLOCK = ("time", "date", "year", "month", "day", "hour", "minute", "second")
TEXT = (*CLOCK, "run_time", "station", "variable", "unit", "latitude", "longitude")

# Each role's names, without spaces or brackets. An earlier one wins over a later one.
_NAMES = {
    "run_time": (
        "runtime|(forecast)?reference(date)?time|reftime|init(ial|iali[sz]ation)?(date)?time",
        "issue(d|time|dat)?|init|run|modelrun|basetime|forecastrun",
    ),
    "time": (
        "time|(valid|forecast|target)(date)?time|valid",
        "date(and)?times?(stamp)?|timestamps?|datumzeit|zeitstempel|dateheure|fechahora|tmstamp"
        "|obs(ervation)?time|timehour|dtg|dtiso",
        "zeit|uhrzeit|heure|hora|tijd|timeofday|clock|dt|epoch|unixtime",
    ),
    "date": ("date|datum|fecha|yyyymmdd|validdate",),
    "year": ("year|yyyy|yr|jahr|annee",),
    "month": ("month|mo|mon|monat|mois",),
    "day": ("day|dy|tag|jour",),
    "hour": ("hour|hh|hr|hhmm|hourending|stunde|uur",),
    "minute": ("minute|minutes|mi|mn", "min"),
    "second": ("second",),
    "lead": ("lead|leadtime|leadhours?|forecasthours?|fhour|fhr|step|horizon",),
    "station": (
        "station",
        "(station|stations|stn|site|turbine|wtg|mast|location|sensor|asset)(id|code|no|number)"
        "|stn|stid|site|turbine|turbid|wtg|icao|wmo(id)?|numersta",
        "(station|site|turbine|windturbine)name|location|city|airport|mast",
        "id|numero|name",
    ),
    "latitude": ("latitude|lat|breite|geobreite",),
    "longitude": ("longitude|lon|long|lng|laenge|geolaenge",),
    "elevation": ("elevation|elev|altitude|stationheight|stationshoehe",),
    "variable": ("variable|parameter|element|quantity|measurement|var|param|signal",),
    "value": ("value|val|wert|valeur",),
    "unit": ("unit|units",),
    "counter": ("record|recno|index|unnamed0",),
}
WEAK_STATION = 3  # The rank of the names that could as well number the rows.
_ZONE = re.compile(
    r"(?i)(?<![a-z])((?:utc|gmt)(?: ?[+-]\d\d?(?::?\d\d)?)?|[a-z]{4,}/[a-z_]+(?=[)\]]))(?![a-z])"
)
_REMARK = re.compile(r"(?i)[(\[].*[)\]]|(?<![a-z])(utc|gmt|local|lst|deg|degrees|m)(?![a-z]).*?")


class Role(NamedTuple):
    name: str = ""
    rank: int = 0


@functools.lru_cache(maxsize=4096)
def of(header: str) -> Role:
    if not header or header[0] in "0123456789+-" or len(header) > 80:
        return Role()
    plain = names.words(_REMARK.sub("", _ZONE.sub("", header))).replace(" ", "")
    for role, spellings in _NAMES.items():
        for rank, pattern in enumerate(spellings):
            if re.fullmatch(pattern, plain):
                return Role(role, -1 if role == "time" and zone(header) else rank)
    return Role()


def zone(header: str) -> str:
    """The zone in a header such as `Time (UTC+1)`."""
    found = _ZONE.search(header)
    return found[1] if found else ""
