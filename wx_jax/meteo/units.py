"""Units as people spell them, and what takes each to the standard one."""

import math
import re
import unicodedata

# A value in the standard unit is `factor * value + offset`. The keys are as `spelling` gives them.
Units = dict[str, tuple[float, float]]


def _spelled(spellings: str, factor: float, offset: float = 0) -> Units:
    return dict.fromkeys(spellings.split(), (factor, offset))


SPEED: Units = {
    **_spelled("m/s ms-1 ms mps m/sec meter/second metre/second meters/second metres/second", 1),
    **_spelled("kt kts kn knot knots", 1852 / 3600),
    **_spelled("km/h kmh-1 kmh kph kmph km/hr km/hour kilometers/hour kilometres/hour", 1 / 3.6),
    **_spelled("mph mp/h mi/h miles/hour", 0.44704),
    **_spelled("ft/s", 0.3048),
    **_spelled("cm/s cms-1", 0.01),
}
ANGLE: Units = {
    **_spelled("deg degt degtrue degn degnorth grad gr", 1),
    **_spelled("rad radian radians", 180 / math.pi),
}
TEMPERATURE: Units = {
    **_spelled("degc oc c gradc celsius degcelsius", 1),
    **_spelled("k degk kelvin degkelvin", 1, -273.15),
    **_spelled("degf of f fahrenheit degfahrenheit", 5 / 9, -160 / 9),
}
HUMIDITY: Units = {**_spelled("% percent pct %rh", 1), **_spelled("fraction 1 0-1", 100)}
PRESSURE: Units = {
    **_spelled("hpa mbar mb millibar millibars hectopascal hectopascals", 1),
    **_spelled("pa pascal pascals", 0.01),
    **_spelled("inhg in", 33.8639),
    **_spelled("kpa", 10),
    **_spelled("mmhg", 1.333224),
    **_spelled("bar", 1000),
}
LENGTH: Units = {**_spelled("m meter meters metre metres", 1), **_spelled("ft feet", 0.3048)}
DEPTH: Units = {
    **_spelled("mm millimeter millimeters millimetre millimetres kgm-2 kg/m2 l/m2", 1),
    **_spelled("cm", 10),
    **_spelled("m meter meters metre metres mofwaterequivalent", 1000),
    **_spelled("in inch inches", 25.4),
}
DEPTH_RATE: Units = {
    **_spelled("mm/h mm/hr mmh-1 mm/hour", 1),
    **_spelled("kgm-2s-1 kg/m2/s mm/s mms-1", 3600),
    **_spelled("in/h in/hr inch/h", 25.4),
}
IRRADIANCE: Units = {**_spelled("w/m2 wm-2 watts/m2", 1), **_spelled("kw/m2 kwm-2", 1000)}
RADIANT_ENERGY: Units = {  # To J/m².
    **_spelled("j/m2 jm-2 ws/m2 wsm-2 wm-2s", 1),
    **_spelled("kj/m2 kjm-2", 1e3),
    **_spelled("j/cm2 jcm-2", 1e4),
    **_spelled("mj/m2 mjm-2", 1e6),
    **_spelled("wh/m2 whm-2", 3600),
    **_spelled("kwh/m2 kwhm-2", 3.6e6),
}
POWER: Units = {  # To kW.
    **_spelled("kw kilowatt kilowatts", 1),
    **_spelled("w watt watts", 1e-3),
    **_spelled("mw megawatt megawatts", 1e3),
    **_spelled("gw", 1e6),
}
ENERGY: Units = {"wh": (1e-3, 0), "kwh": (1, 0), "mwh": (1e3, 0), "gwh": (1e6, 0)}  # To kWh.
BEAUFORT = ("bft", "beaufort")  # Forces, which no factor turns into speeds.
_QUANTITIES = (POWER, ENERGY, SPEED, TEMPERATURE, PRESSURE, LENGTH, DEPTH, IRRADIANCE)
_OF_STANDARD_AND_HEIGHTS = SPEED | ANGLE | TEMPERATURE | HUMIDITY | PRESSURE | LENGTH


def spelling(unit: str) -> str:
    """Returns one spelling for many: `m s**-1` is `ms-1`, and `°C` and `degrees_C` are `degc`."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°").replace("˚", "°")).lower()
    text = re.sub(r"degrees?|â?°", "deg", text.replace("−", "-"))
    return re.sub(r"[\s_*^.()\[\]]", "", re.sub(r"[\s_]per[\s_]", "/", text))


def conversion(unit: str, known: Units = _OF_STANDARD_AND_HEIGHTS) -> tuple[float, float] | None:
    """Returns the factor and offset from `unit` to the standard, or None if it is not `known`."""
    scale, rest = scaled(unit)
    found = known.get(spelling(rest))
    return found and (found[0] * scale, found[1])


def is_known(unit: str) -> bool:
    """Returns whether some text is a unit of any quantity."""
    return any(
        conversion(unit, known)
        for known in (_OF_STANDARD_AND_HEIGHTS, DEPTH_RATE, RADIANT_ENERGY, *_QUANTITIES)
    )


def between(unit: str, other: str) -> tuple[float, float] | None:
    """Returns the factor and offset from `unit` to `other`, or None if none is known."""
    if spelling(unit) == spelling(other):
        return 1, 0
    for known in _QUANTITIES:
        start, end = conversion(unit, known), conversion(other, known)
        if start and end:
            return start[0] / end[0], (start[1] - end[1]) / end[0]
    return None


def scaled(unit: str) -> tuple[float, str]:
    """Returns a unit's multiple and its plain unit: `0.1 mm` is a tenth of `mm`."""
    unit = re.sub(r"^(1/10|tenths( of)?)\s*", "0.1 ", unit.strip())
    multiple = re.fullmatch(r"(0[.,]0*1|10+)(?:'?s )?\s*([^\d\s].*)", unit)
    if not multiple:
        return 1, unit
    return float(multiple[1].replace(",", ".")), multiple[2]
