"""Variables and their units as a reader knows them."""

import re
from collections.abc import Mapping
from typing import Any

from wx_jax.meteo import variables

_UNITS = {"m s-1": "m/s", "degree": "°", "degC": "°C", "W m-2": "W/m²", "mm h-1": "mm/h", "1": ""}
_THRESHOLD_UNITS = {"kmh": "km/h", "ms": "m/s", "degC": "°C", "degF": "°F"}
_WORDS = {variables.U: "eastward wind", variables.V: "northward wind"}
_RUNWAY = re.compile(r"(headwind|crosswind)(_gust)?_(\d+(?:\.\d+)?)")
_PROBABILITY = re.compile(r"p_(.+)_above_([-+]?[\d.]+(?:e[-+]?\d+)?)(.*)")


def unit(name: str, attributes: Mapping[Any, Any] | None = None) -> str:
    """Returns the unit that a variable's attributes state, or else its standard one."""
    stated = (attributes or variables.attributes(name)).get("units", "")
    return _UNITS.get(stated, stated)


def threshold(name: str, units: Mapping[str, str]) -> str:
    """Returns a probability's threshold, such as `15 kt`. A bare number is in `units`."""
    probability = _PROBABILITY.fullmatch(name)
    assert probability
    variable, number, stated = probability.groups()
    usual = unit(variables.SPEED) if _RUNWAY.fullmatch(variable) else units.get(variable, "")
    return f"{number} {_THRESHOLD_UNITS.get(stated, stated) or usual}".strip()


def title(name: str, units: Mapping[str, str]) -> str:
    """Returns a heading, such as `Chance of crosswind on heading 044° above 15 kt`."""
    if probability := _PROBABILITY.fullmatch(name):
        return f"Chance of {_words(probability[1])} above {threshold(name, units)}"
    words = _words(name)
    return words.capitalize() if words.islower() else words


def _words(name: str) -> str:
    if runway := _RUNWAY.fullmatch(name):
        return f"{runway[1]}{' in gusts' * bool(runway[2])} on heading {runway[3]}°"
    return _WORDS.get(name, name.replace("_", " "))
