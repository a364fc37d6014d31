"""GRIB through cfgrib, message by message, so that any mix of levels and steps can be read."""

import bisect
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import canonical
from wx_jax.data.variables import DIRECTION
from wx_jax.errors import InputError, listing, missing_extra
from wx_jax.io.arrays import cf, fields, stencils
from wx_jax.io.arrays.stencils import Stencil
from wx_jax.io.reading import SKIP, NotDataError, Reading, damage_refused
from wx_jax.io.sources import Source

MOST_POINTS = 100_000_000
_SINGLE_LEVELS = ("surface", "meanSea", "entireAtmosphere", "atmosphere", "atmosphereSingleLayer")
_ALONG_PARALLELS = ("regular_ll", "regular_gg", "mercator")


def read(source: Source, reading: Reading) -> canonical.Data:
    try:
        import cfgrib
    except (ImportError, RuntimeError):
        raise missing_extra("Reading GRIB", "grib") from None
    places = stencils.located(reading.places)
    reading.note("GRIB, interpolated to the stations")
    rows: dict[tuple[str, int, int], dict[int, np.ndarray]] = {}
    attrs: dict[str, dict[str, Any]] = {}
    grids: dict[str, Stencil] = {}
    unused: dict[str, None] = {}
    with damage_refused("GRIB"), cf.on_disk(source) as path:
        for _, message in cfgrib.FileStream(str(path), errors="raise").items():
            if not (header := _header(message)):
                unused[message["typeOfLevel"]] = None
            elif reading.hints.columns.get(header) != SKIP:
                attrs[header] = _attributes(message)
                if (grid := message["md5GridSection"]) not in grids:
                    grids[grid] = _stencil(message, places)
                circular = fields.parse(header, attrs[header]).kind == DIRECTION
                members = rows.setdefault((header, *_times(message)), {})
                members[message.get("number", 0)] = _at_stations(message, grids[grid], circular)
    if unused:
        reading.note(f"Not used: the levels of the kinds {listing(unused)}")
    if not rows:
        raise NotDataError("it has no field at the surface, at a height or at a pressure level.")
    angles = [stencil.angle for stencil in grids.values()]
    if any(not np.allclose(angle, angles[0], atol=0.01) for angle in angles):
        raise InputError("it has grids of different projections. Split it by grid.")
    arrays, labels = _stacked(rows, attrs, reading)
    arrays = fields.standardised(arrays, angles[0], reading)
    labels["station"] = xr.Variable("station", places.index.to_numpy(object))
    return cf.assembled(arrays, labels)


def _header(message: Any) -> str:
    """ecCodes' name, with the level where that does not say it. Empty for other kinds of level."""
    name, kind, level = (message[key] for key in ("cfVarName", "typeOfLevel", "level"))
    name = (
        f"parameter{message.get('parameterCategory')}_{message.get('parameterNumber')}"
        if name == "unknown"
        else name
    )
    name += (
        f"_{message['stepType']}"
        if message["stepType"] in ("avg", "max", "min")
        and not name.startswith(("mx", "mn", "max", "min", "avg"))
        else ""
    )
    if kind == "heightAboveGround":
        return name if f"{level:g}" in name else f"{name}_{level:g}m"
    if kind == "isobaricInhPa":
        return f"{name}_{level:g}hPa"
    return ("skin_t" if name == "t" else name) if kind in _SINGLE_LEVELS else ""


def _attributes(message: Any) -> dict[str, Any]:
    attrs = {
        "units": message["units"],
        "long_name": message["name"],
        "standard_name": "unknown"
        if message["typeOfLevel"] == "surface" and message["cfVarName"] == "t"
        else message["cfName"],
        fields.RELATIVE: message.get("uvRelativeToGrid", 0),
    }
    above = message["typeOfLevel"] == "heightAboveGround"
    return attrs | ({fields.HEIGHT: message["level"]} if above else {})


def _times(message: Any) -> tuple[int, int]:
    """The run's time, and the lead, in seconds."""
    run, valid = (
        int(pd.Timestamp(f"{message[f'{key}Date']:08}T{message[f'{key}Time']:04}").timestamp())
        for key in ("data", "validity")
    )
    return run, valid - run


def _stencil(message: Any, places: pd.DataFrame) -> Stencil:
    """As a stencil whose columns index the message's flat list of values."""
    if message["numberOfDataPoints"] > MOST_POINTS:
        raise InputError(f"its grid has more than {MOST_POINTS:,} points.")
    if message["gridType"] in ("unstructured_grid", "sh"):
        raise InputError("its grid has no coordinates in the file. Use a latitude-longitude one.")
    latitude, longitude = (np.atleast_1d(message[key]) for key in ("latitudes", "longitudes"))
    if message["gridType"].startswith("reduced") or message.get("alternativeRowScanning"):
        return stencils.scattered(latitude, longitude, places)
    points, shape = np.arange(len(latitude)), (message["Nj"], message["Ni"])
    index = (
        points.reshape(shape[::-1]).T
        if message.get("jPointsAreConsecutive")
        else points.reshape(shape)
    )
    index = index[:, ::-1] if message.get("iScansNegatively") else index
    if message["gridType"] in _ALONG_PARALLELS:
        stencil = stencils.regular(latitude[index[:, 0]], longitude[index[0]], places)
    else:
        stencil = stencils.projected(latitude[index], longitude[index], places)
    return stencil._replace(column=index[stencil.row, stencil.column])


def _at_stations(message: Any, stencil: Stencil, circular: bool) -> np.ndarray:
    if message["numberOfValues"] > message["numberOfDataPoints"]:
        raise InputError("it is damaged: a field has more values than its grid has points.")
    message["missingValue"] = 1e36
    return stencil.apply(np.atleast_1d(message["values"])[stencil.column], circular)


def _stacked(
    rows: dict[tuple[str, int, int], dict[int, np.ndarray]],
    attrs: dict[str, dict[str, Any]],
    reading: Reading,
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """Each field by run, lead and station, as the mean of its members."""
    runs, leads = (sorted({key[at] for key in rows}) for at in (1, 2))
    count = len(next(iter(next(iter(rows.values())).values())))
    sizes = {"run_time": len(runs), "lead": len(leads), "station": count}
    canonical.check_size(sizes, len(attrs), "file")
    arrays = {h: np.full(tuple(sizes.values()), np.nan, np.float32) for h in attrs}
    for (header, run, lead), members in rows.items():
        values = np.array(list(members.values()))
        if len(values) > 1:
            reading.note("The mean is taken over the ensemble's members")
        if fields.parse(header, attrs[header]).kind == DIRECTION:
            values = np.rad2deg(np.angle(np.exp(1j * np.deg2rad(values)).mean(0)))[None] % 360
        arrays[header][bisect.bisect_left(runs, run), bisect.bisect_left(leads, lead)] = (
            values.mean(0)
        )
    labels = {
        "run_time": xr.Variable("run_time", np.array(runs, "datetime64[s]")),
        "lead": xr.Variable("lead", np.array(leads, "timedelta64[s]")),
    }
    return {h: xr.Variable(list(sizes), arrays[h], attrs[h]) for h in attrs}, labels
