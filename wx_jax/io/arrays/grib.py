"""GRIB through cfgrib, message by message, so that any mix of levels and steps can be read."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from wx_jax.data import canonical
from wx_jax.data.ensembles import DETERMINISTIC
from wx_jax.data.variables import ACCUMULATED_SINCE, DIRECTION
from wx_jax.errors import InputError, listing, missing_extra
from wx_jax.io.arrays import axes, fields, stencils
from wx_jax.io.arrays.stencils import Stencil
from wx_jax.io.context import SKIP, NotDataError, ReadContext
from wx_jax.io.sources import Source

_MAX_POINTS = 100_000_000
_SINGLE_LEVELS = ("surface", "meanSea", "entireAtmosphere", "atmosphere", "atmosphereSingleLayer")
_ALONG_PARALLELS = ("regular_ll", "regular_gg", "mercator")
_METHODS = ("avg", "max", "min")
_MEMBER_TEMPLATES = (1, 11)  # GRIB2's, for a member at one time and over a period.
_NO_MEMBER = -1

Message = Any  # cfgrib's, which maps ecCodes' keys to their values.


class _Key(NamedTuple):
    header: str
    run_time: np.datetime64
    lead: np.timedelta64
    member: int  # _NO_MEMBER for a deterministic run.


def read(source: Source, context: ReadContext) -> canonical.TableOrDataset:
    try:
        import cfgrib
    except (ImportError, RuntimeError):
        raise missing_extra("Reading GRIB", "grib") from None
    places = stencils.located(context.places)
    context.note("GRIB, interpolated to the stations")
    rows: dict[_Key, Float[np.ndarray, " station"]] = {}
    starts: dict[_Key, int] = {}
    attrs: dict[str, dict[str, Any]] = {}
    grids: dict[str, Stencil] = {}
    unused = set()
    with source.on_disk() as path:
        for _, message in cfgrib.FileStream(str(path), errors="raise").items():
            if reason := _unused(message):
                unused.add(reason)
                continue
            key = _key(message)
            start = _period_start(message, key)
            # Of two sums that end at one time, the one from the run's start counts.
            if context.hints.columns.get(key.header) == SKIP or start > starts.get(key, start):
                continue
            if (grid := message["md5GridSection"]) not in grids:
                grids[grid] = _stencil(message, places)
            starts[key], attrs[key.header] = start, _attributes(message)
            circular = fields.parse(key.header, attrs[key.header]).kind == DIRECTION
            rows[key] = _at_stations(message, grids[grid], circular)
    if unused:
        context.note(f"Not used: {listing(sorted(unused))}")
    if not rows:
        raise NotDataError("it has no field at the surface, at a height or at a pressure level.")
    angles = [stencil.angle for stencil in grids.values()]
    if any(not np.allclose(angle, angles[0], atol=0.01) for angle in angles):
        raise InputError("it has grids of different projections. Split it by grid.")
    for header, own in attrs.items():
        if own["GRIB_stepType"] == "accum":
            own[ACCUMULATED_SINCE] = sorted(
                {s for key, s in starts.items() if key.header == header}
            )
    arrays, labels = _stacked(rows, attrs)
    if not context.is_nwp or (labels["member"] == DETERMINISTIC).all():
        del labels["member"]
        arrays = {h: a.squeeze("member") if context.is_nwp else a for h, a in arrays.items()}
    arrays = fields.standardised(arrays, angles[0], context)
    return axes.assembled(arrays, labels | {"station": axes.stations(places)})


def _unused(message: Message) -> str:
    """Why a field is not read, if it is not. A spread has the name of the value that it is of."""
    if message["typeOfLevel"] not in (*_SINGLE_LEVELS, "heightAboveGround", "isobaricInhPa"):
        return f"{message['typeOfLevel']} levels"
    shares = any(message.get(key) is not None for key in ("percentileValue", "probabilityType"))
    is_mean = message.get("derivedForecast:int", 0) in (0, 1)
    return "spreads, percentiles and probabilities" if shares or not is_mean else ""


def _key(message: Message) -> _Key:
    name, kind, level, method = (
        message[k] for k in ("cfVarName", "typeOfLevel", "level", "stepType")
    )
    if name == "unknown":
        name = f"parameter{message.get('parameterCategory')}_{message.get('parameterNumber')}"
    if method in _METHODS and not name.startswith(("mx", "mn", *_METHODS)):
        name += f"_{method}"
    if kind == "isobaricInhPa":
        name += f"_{level:g}hPa"
    elif kind == "heightAboveGround" and f"{level:g}" not in name:
        name += f"_{level:g}m"
    elif name == "t":
        name = "skin_t"
    run, valid = (
        pd.Timestamp(f"{message[f'{key}Date']:08}T{message[f'{key}Time']:04}").as_unit("s").asm8
        for key in ("data", "validity")
    )
    return _Key(name, run, valid - run, _member(message))


def _member(message: Message) -> int:
    number, size = message.get("number", 0), message.get("totalNumber", 0)
    labelled = message.get("productDefinitionTemplateNumber") in _MEMBER_TEMPLATES
    is_member = number or labelled or (size and message.get("derivedForecast") is None)
    return number if is_member or message.get("dataType") == "cf" else _NO_MEMBER


def _period_start(message: Message, key: _Key) -> int:
    """The lead, in seconds, at which a sum or an extreme begins. The steps may be in any unit."""
    first, last = message.get("startStep:int", 0), message.get("endStep:int", 0)
    return int(key.lead / np.timedelta64(1, "s")) * first // last if last else 0


def _attributes(message: Message) -> dict[str, Any]:
    attrs = {
        "units": message["units"],
        "long_name": message["name"],
        "standard_name": message["cfName"],
        "GRIB_stepType": message["stepType"],
        fields.LEVEL_KIND: message["typeOfLevel"],
        fields.RELATIVE: message.get("uvRelativeToGrid", 0),
    }
    above = message["typeOfLevel"] == "heightAboveGround"
    return attrs | ({fields.HEIGHT: message["level"]} if above else {})


def _stencil(message: Message, places: pd.DataFrame) -> Stencil:
    """As a stencil whose columns index the message's flat list of values."""
    if message["numberOfDataPoints"] > _MAX_POINTS:
        raise InputError(f"its grid has more than {_MAX_POINTS:,} points.")
    if message["gridType"] in ("unstructured_grid", "sh"):
        raise InputError("its grid has no coordinates in the file. Use a latitude-longitude one.")
    latitude, longitude = (np.atleast_1d(message[key]) for key in ("latitudes", "longitudes"))
    if message["gridType"].startswith("reduced"):
        return stencils.scattered(latitude, longitude, places)
    order = "F" if message.get("jPointsAreConsecutive") else "C"
    index = np.arange(len(latitude)).reshape(message["Nj"], message["Ni"], order=order)  # type: ignore[call-overload]
    index = index[:, ::-1] if message.get("iScansNegatively") else index
    if message["gridType"] in _ALONG_PARALLELS:
        stencil = stencils.regular(latitude[index[:, 0]], longitude[index[0]], places)
    else:
        stencil = stencils.projected(latitude[index], longitude[index], places)
    if message.get("alternativeRowScanning"):  # ecCodes gives the coordinates as if it were not.
        index = np.where(np.arange(len(index))[:, None] % 2, index[:, ::-1], index)
    return stencil._replace(column=index[stencil.row, stencil.column])


def _at_stations(
    message: Message, stencil: Stencil, circular: bool
) -> Float[np.ndarray, " station"]:
    if message["numberOfValues"] > message["numberOfDataPoints"]:
        raise InputError("it is damaged: a field has more values than its grid has points.")
    message["missingValue"] = 1e36
    return stencil.apply(np.atleast_1d(message["values"])[stencil.column], circular)


def _stacked(
    rows: dict[_Key, Float[np.ndarray, " station"]], attrs: dict[str, dict[str, Any]]
) -> tuple[dict[str, xr.Variable], axes.Labels]:
    """Each field by run, lead, member and station."""
    keys, values = pd.DataFrame(list(rows)), np.array(list(rows.values()), np.float32)
    codes = {dim: pd.factorize(keys[dim], sort=True) for dim in _Key._fields[1:]}
    sizes = {dim: len(labels) for dim, (_, labels) in codes.items()} | {"station": values.shape[1]}
    canonical.check_size(sizes, len(attrs), "file")
    arrays = {}
    for header, own in keys.groupby("header", sort=False).indices.items():
        array = np.full(tuple(sizes.values()), np.nan, np.float32)
        array[tuple(places[own] for places, _ in codes.values())] = values[own]
        arrays[header] = xr.Variable(list(sizes), array, attrs[header])
    labels = {dim: xr.Variable(dim, codes[dim][1].to_numpy()) for dim in ("run_time", "lead")}
    members = [DETERMINISTIC if n == _NO_MEMBER else str(n) for n in codes["member"][1]]
    return arrays, labels | {"member": xr.Variable("member", np.array(members, object))}
