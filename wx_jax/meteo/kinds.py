"""The kinds of variable, and how each is known. A kind decides units, bounds and aggregation."""

import math
import re
from typing import NamedTuple

from wx_jax.meteo import column_names, units
from wx_jax.meteo.units import Units
from wx_jax.meteo.variables import DIRECTION, SPEED, STANDARD, UNBOUNDED

_NOT_NEGATIVE = (0, math.inf)


class Kind(NamedTuple):
    """What holds for all variables of one kind.

    Attributes:
        aggregate: How values become one for a longer step: `mean`, `sum`, `max` or `vector`.
        unit: The standard unit. Without one, a variable keeps its own.
        units: What is converted to that.
        possible: A value outside this range is a fault.
        bounds: A forecast is held within this range.
        often_zero: Whether exactly zero is a common value.
    """

    aggregate: str = "mean"
    unit: str = ""
    units: Units = {}  # noqa: RUF012
    possible: tuple[float, float] = UNBOUNDED
    bounds: tuple[float, float] = UNBOUNDED
    often_zero: bool = False


GUST = "gust"
PRECIPITATION = "precipitation"
RATE = "precipitation rate"
IRRADIANCE = "irradiance"
POWER = "power"
DEW_POINT = "dew point"
ANGLE = "angle"
OTHER = "other"
KINDS = {
    GUST: Kind("max", "m s-1", units.SPEED, (0, 150), _NOT_NEGATIVE),
    # The differences of a packed accumulation dip just below zero, as does a pyranometer by night.
    PRECIPITATION: Kind("sum", "mm", units.DEPTH, (-0.1, math.inf), _NOT_NEGATIVE, True),
    RATE: Kind("mean", "mm h-1", units.DEPTH_RATE, (-0.1, math.inf), _NOT_NEGATIVE, True),
    IRRADIANCE: Kind("mean", "W m-2", units.IRRADIANCE, (-50, math.inf), _NOT_NEGATIVE, True),
    POWER: Kind(often_zero=True),  # A standing turbine draws a little, so its data sets its floor.
    DEW_POINT: Kind("mean", "degC", units.TEMPERATURE, (-110, 45)),
    ANGLE: Kind("vector"),
    OTHER: Kind(),
}

# ECMWF's totals since the run's start, by their short names and by their numbers, as cdo has them.
_ECMWF_RAIN = r"tp(?!\w)|var (142|143|228)"
_ECMWF_RADIATION = r"s[st]rdc?|[st]src?|fdir|tisr|var (169|175|176|178)"
# Each is searched for in the words of a name. The first that is found counts.
_NAMES = {
    GUST: r"\w*gusts?|i? ?(10 )?fg( 10)?|wpgt|\w*boee?n?|rafales?|rajada|rachas?|windstoot",
    PRECIPITATION: r"precip\w*|rain(fall|n?c)?|prcp|a?pcp|t?prate|showers|niederschlag\w*"
    rf"|neerslag|pluie|chuva|lluvia|{_ECMWF_RAIN}",
    IRRADIANCE: r"irradian\w+|irradiation|radiation|ghi|dni|dhi|poa|s?dswrf|swdown|rsds"
    rf"|solar ?rad|shortwave|\w*strahlung|radiacao|{_ECMWF_RADIATION}",
    DEW_POINT: r"dew ?(point|pt)|dewp|dwpt|d 2 m|td(?= 2 m|$)|taupunkt\w*",
    POWER: r"\w*power|leistung|puissance",
}
# A name with one of these says something about a quantity, and is not the quantity.
_ABOUT = re.compile(
    r"\b(prob\w*|chance|type|duration|hours|days|flag|qc|quality|status|code|count|factor|ratio"
    r"|std?|sd|stdd?ev|sigma|dev|deviation|diff|error|bias|anomaly|depression|spread|dispersion|time|reactive)\b"
)
_THERMAL = re.compile(r"\b(thermal|long ?wave|terrestrial|infrared|strd?c?|var 175)\b")
_FACING_THE_SUN = re.compile(r"\b(dni|normal|poa|tilted)\b")
_CAMEL_CASE = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])")
_MAXIMUM = re.compile(
    r"\b([a-z]*max|max(imum|imo|ima)?|max(temp|wind)\w*|peak|hi (speed|temp)|mx 2 t)\b"
)
_MINIMUM = re.compile(r"\b((t|temp|ws|speed|rh)?min|min(imum|imo|ima|temp)?|mn 2 t)\b")
_ACCUMULATED = re.compile(
    rf"\b(acc|accum\w*|cumul\w*|integral|rainn?c|apcp|{_ECMWF_RAIN}|{_ECMWF_RADIATION})\b"
)


def infer(name: str, unit: str = "") -> tuple[str, str]:
    """Returns the kind and the aggregation that a variable's name and unit suggest."""
    if name in STANDARD:
        kind = ANGLE if name == DIRECTION else OTHER
        return kind, KINDS[kind].aggregate
    words = column_names.without_periods(column_names.words(_CAMEL_CASE.sub(" ", name)))
    kind = _kind(name, words, unit)
    if kind != ANGLE and not _ABOUT.search(words):
        if _MAXIMUM.search(words):
            return kind, "max"
        if _MINIMUM.search(words):
            return kind, "min"
    return kind, KINDS[kind].aggregate


def says_accumulated(name: str) -> bool:
    """Returns whether a name says that its values are running totals."""
    return bool(_ACCUMULATED.search(column_names.words(name)))


def says_thermal(name: str) -> bool:
    """Returns whether the name of an irradiance says that it is not the sun's."""
    return bool(_THERMAL.search(column_names.words(name)))


def follows_the_clear_sky(name: str) -> bool:
    """Returns whether an irradiance rises and falls about as the sun's on a level surface does."""
    return not says_thermal(name) and not _FACING_THE_SUN.search(column_names.words(name))


def is_ecmwf_s_rain(name: str) -> bool:
    """Returns whether a name is ECMWF's for rain, which it gives in metres."""
    return bool(re.fullmatch(_ECMWF_RAIN, column_names.words(name)))


def _kind(name: str, words: str, unit: str) -> str:
    measures = column_names.parse(name).kind
    if column_names.is_direction(name) or column_names.is_direction(words):
        return ANGLE
    if _ABOUT.search(words):
        return OTHER
    named = (kind for kind, pattern in _NAMES.items() if re.search(rf"\b(?:{pattern})\b", words))
    kind = next(named, OTHER)
    if kind == IRRADIANCE and "net" in words.split():  # It is negative by night.
        return OTHER
    if kind == OTHER and measures == SPEED and _MAXIMUM.search(words):
        return GUST
    if kind == OTHER and not measures:
        return _by_unit(unit)
    is_rate = re.search(r"rate\b|intensity", words) or units.conversion(unit, units.DEPTH_RATE)
    if kind == PRECIPITATION and is_rate:
        kind = RATE
    known_units = KINDS[kind].units
    if kind == IRRADIANCE:
        known_units = known_units | units.RADIANT_ENERGY
    contradicted = unit and known_units and not units.conversion(unit, known_units)
    return OTHER if contradicted else kind


def _by_unit(unit: str) -> str:
    if units.conversion(unit, units.ANGLE) == (1, 0):
        return ANGLE
    return POWER if units.spelling(unit) in ("kw", "mw", "gw") else OTHER
