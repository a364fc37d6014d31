"""What a GRIB message holds: a name that no other field has, and its CF attributes."""

from typing import Any

from wx_jax.io.arrays import fields

Message = Any  # cfgrib's, which maps ecCodes' keys to their values.

_SINGLE_LEVELS = ("surface", "meanSea", "entireAtmosphere", "atmosphere", "atmosphereSingleLayer")
LEVELS = (*_SINGLE_LEVELS, "heightAboveGround", "isobaricInhPa")
_METHODS = ("avg", "max", "min")
_MEANS = (0, 1)  # Of an ensemble, in GRIB2's table 4.7.
_SPREADS = (2, 4)  # Its standard deviation and its spread, in the same table.
_ERRORS = (6, 7)  # Of a forecast and of an analysis, in table 4.3.
# GRIB1's parameters below 128 are the WMO's in these centres' tables too, which ecCodes may lack.
_TABLES_LIKE_THE_WMO_S = (1, 2, 3, 253)
_WMO = {
    1: ("pres", "Pa", "air_pressure"),
    2: ("msl", "Pa", "air_pressure_at_mean_sea_level"),
    11: ("t", "K", "air_temperature"),
    17: ("dpt", "K", "dew_point_temperature"),
    31: ("wdir", "degree", "wind_from_direction"),
    32: ("ws", "m s-1", "wind_speed"),
    33: ("u", "m s-1", "eastward_wind"),
    34: ("v", "m s-1", "northward_wind"),
    61: ("tp", "kg m-2", "precipitation_amount"),
}


def header(message: Message) -> str:
    """Returns a field's name, with its statistic and its level."""
    name, _, _ = _parameter(message)
    kind, level = message["typeOfLevel"], message["level"]
    method = message["stepType"]
    if method in _METHODS and not name.startswith(("mx", "mn", *_METHODS)):
        name += f"_{method}"
    if kind == "isobaricInhPa":
        name += f"_{level:g}hPa"
    elif kind == "heightAboveGround" and f"{level:g}" not in name:
        name += f"_{level:g}m"
    elif name == "t":
        name = "skin_t"
    return "_".join(filter(None, (name, _statistic(message))))


def attributes(message: Message) -> dict[str, Any]:
    """Returns what `fields.parse` reads."""
    _, unit, standard_name = _parameter(message)
    attrs = {
        "units": unit,
        "long_name": message["name"],
        "standard_name": standard_name,
        "GRIB_stepType": message["stepType"],
        fields.LEVEL_KIND: message["typeOfLevel"],
        fields.RELATIVE: message.get("uvRelativeToGrid", 0),
    }
    statistic = _statistic(message)
    if statistic:
        unit = "%" if statistic.startswith("probability") else unit
        return {"units": unit, "GRIB_stepType": "instant", "standard_name": "about_another_field"}
    if message["typeOfLevel"] == "heightAboveGround":
        attrs[fields.HEIGHT] = message["level"]
    return attrs


def _parameter(message: Message) -> tuple[str, str, str]:
    """Its name, its unit and its CF standard name."""
    if message["cfVarName"] != "unknown":
        return message["cfVarName"], message["units"], message["cfName"]
    if message["edition"] == 1:
        table, number = message["table2Version"], message["indicatorOfParameter:int"]
        unknown = f"parameter{table}_{number}", "", ""
        return _WMO.get(number, unknown) if table in _TABLES_LIKE_THE_WMO_S else unknown
    keys = ("discipline", "parameterCategory", "parameterNumber")
    numbers = [message[f"{key}:int"] for key in keys]
    return "parameter" + "_".join(map(str, numbers if numbers[0] else numbers[1:])), "", ""


def _statistic(message: Message) -> str:
    """The statistic that a field holds, such as `spread`. Empty for a plain value or a mean."""
    percent = message.get("percentileValue")
    if percent is not None:
        return f"percentile{percent}"
    if message.get("probabilityType") is not None:
        return f"probability{message.get('forecastProbabilityNumber')}"
    derived = message.get("derivedForecast:int", 0)
    if derived not in _MEANS or message.get("dataType") == "es":
        return "spread" if derived in (*_MEANS, *_SPREADS) else f"statistic{derived}"
    return "error" if message.get("typeOfGeneratingProcess:int") in _ERRORS else ""
