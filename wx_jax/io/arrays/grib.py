"""GRIB through cfgrib, message by message, so that any mix of levels and steps can be read."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from wx_jax.data import canonical
from wx_jax.data.nwp.ensembles import DETERMINISTIC
from wx_jax.errors import InputError, listing, missing_extra
from wx_jax.io.arrays import axes, fields, grib_names, stencils
from wx_jax.io.arrays.grib_names import Message
from wx_jax.io.arrays.stencils import Stencil
from wx_jax.io.context import SKIP, NotDataError, ReadContext
from wx_jax.io.input_files import InputFile
from wx_jax.meteo.variables import ACCUMULATED_SINCE, AVERAGED_SINCE, DIRECTION

_MAX_POINTS = 100_000_000
_ALONG_PARALLELS = ("regular_ll", "regular_gg", "mercator")
_MEMBER_TEMPLATES = (1, 11)  # GRIB2's, for a member at one time and over a period.
_NO_MEMBER = -1
_RUNNING = {"accum": ACCUMULATED_SINCE, "avg": AVERAGED_SINCE}  # By the type of step.
_REANALYSES = ("ea", "ei", "e4", "l5", "ep", "rr", "ur")  # ECMWF's classes, from ERA5 on.


class _Key(NamedTuple):
    header: str
    run_time: np.datetime64
    lead: np.timedelta64
    member: int  # _NO_MEMBER for a deterministic run.


def read(file: InputFile, context: ReadContext) -> canonical.FrameOrDataset:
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
    levels: dict[str, tuple[str, float]] = {}
    unused, classes = set(), set()
    with file.on_disk() as path:
        for _, message in cfgrib.FileStream(str(path), errors="raise").items():
            if message["typeOfLevel"] not in grib_names.LEVELS:
                unused.add(f"{message['typeOfLevel']} levels")
                continue
            key = _key(message, levels)
            start = _period_start(message, key)
            # Of two sums that end at one time, the one from the run's start counts.
            if context.hints.columns.get(key.header) == SKIP or start > starts.get(key, start):
                continue
            grid = message["md5GridSection"]
            if grid not in grids:
                grids[grid] = _stencil(message, places)
            attrs[key.header] = grib_names.attributes(message)
            circular = fields.parse(key.header, attrs[key.header]).kind == DIRECTION
            values = _at_stations(message, grids[grid], circular)
            is_repeat = starts.get(key) == start
            if is_repeat and not np.allclose(
                values, rows[key], rtol=1e-3, atol=1e-2, equal_nan=True
            ):
                raise InputError(
                    f"it has two different fields of {key.header} for {key.run_time + key.lead}. "
                    f"Split the file, or leave both out with --columns='{key.header}=-'."
                )
            starts[key] = start
            rows[key] = values
            classes.add(message.get("marsClass"))
    if unused:
        context.note(f"Not used: {listing(sorted(unused))}")
    if not rows:
        raise NotDataError("it has no field at the surface, at a height or at a pressure level.")
    angles = [stencil.angle for stencil in grids.values()]
    if any(not np.allclose(angle, angles[0], atol=0.01) for angle in angles):
        raise InputError("it has grids of different projections. Split it by grid.")
    leads = {key.lead for key in rows if attrs[key.header]["GRIB_stepType"] == "instant"}
    runs = {key.run_time for key in rows if not key.lead}
    is_analysis = classes <= set(_REANALYSES) or (
        len(runs) > 1 and len(leads) == 1 and not any(leads)
    )
    if is_analysis:
        rows = _by_valid_time(rows, starts, attrs)
    for header, field_attrs in attrs.items():
        step_type = field_attrs["GRIB_stepType"]
        if step_type in _RUNNING and not is_analysis:
            restarts = {start for key, start in starts.items() if key.header == header}
            field_attrs[_RUNNING[step_type]] = sorted(restarts)
    arrays, labels = _stacked(rows, attrs)
    if not context.is_nwp or (labels["member"] == DETERMINISTIC).all():
        del labels["member"]
        if context.is_nwp:
            arrays = {header: array.squeeze("member") for header, array in arrays.items()}
    arrays = fields.standardised(arrays, angles[0], context)
    return axes.assembled(arrays, labels | {"station": axes.stations(places)})


def _key(message: Message, levels: dict[str, tuple[str, float]]) -> _Key:
    """Returns a message's field, run, lead and member.

    `levels` records the level at which each name first came. At another level, the name gets that
    level as a suffix.
    """
    name = grib_names.header(message)
    level_kind, level = message["typeOfLevel"], message["level"]
    if levels.setdefault(name, (level_kind, level)) != (level_kind, level):
        name += f"_{level_kind}"
        if level:
            name += f"{level:g}"
    run, valid = (
        pd.Timestamp(f"{message[f'{key}Date']:08}T{message[f'{key}Time']:04}").as_unit("s").asm8
        for key in ("data", "validity")
    )
    return _Key(name, run, valid - run, _member(message))


def _by_valid_time(
    rows: dict[_Key, Float[np.ndarray, " station"]],
    starts: dict[_Key, int],
    attrs: dict[str, dict[str, Any]],
) -> dict[_Key, Float[np.ndarray, " station"]]:
    """Each field as an analysis. A total becomes the amount since the one before it."""
    found = {}
    totals: dict[tuple[object, ...], np.ndarray] = {}
    for key in sorted(rows, key=lambda key: key.lead):
        values = rows[key]
        if attrs[key.header]["GRIB_stepType"] == "accum":
            series = (key.header, key.run_time, key.member, starts[key])
            previous_total = totals.get(series, 0)
            totals[series] = values
            values = values - previous_total
        found[key._replace(run_time=key.run_time + key.lead, lead=np.timedelta64(0, "s"))] = values
    return found


def _member(message: Message) -> int:
    number, size = message.get("number", 0), message.get("totalNumber", 0)
    labelled = message.get("productDefinitionTemplateNumber") in _MEMBER_TEMPLATES
    is_member = number or labelled or (size and message.get("derivedForecast") is None)
    return number if is_member or message.get("dataType") == "cf" else _NO_MEMBER


def _period_start(message: Message, key: _Key) -> int:
    """The lead, in seconds, at which a sum or an extreme begins. The steps may be in any unit."""
    first, last = message.get("startStep:int", 0), message.get("endStep:int", 0)
    return int(key.lead / np.timedelta64(1, "s")) * first // last if last else 0


def _stencil(message: Message, places: pd.DataFrame) -> Stencil:
    """The stations' stencil in a message's grid. Its columns index the flat list of values."""
    if message["numberOfDataPoints"] > _MAX_POINTS:
        raise InputError(f"its grid has more than {_MAX_POINTS:,} points.")
    if message["gridType"] in ("unstructured_grid", "sh"):
        raise InputError("its grid has no coordinates in the file. Use a latitude-longitude one.")
    try:
        latitude, longitude = (np.atleast_1d(message[key]) for key in ("latitudes", "longitudes"))
    except Exception:  # ecCodes raises types of its own, and cfgrib a KeyError.
        raise InputError(
            f"its grid, of the type {message['gridType']}, is one whose coordinates cannot be "
            "worked out. Regrid it to latitudes and longitudes, for example with cdo remapbil."
        ) from None
    if message["gridType"].startswith("reduced"):
        return stencils.scattered(latitude, longitude, places)
    order = "F" if message.get("jPointsAreConsecutive") else "C"
    index = np.arange(len(latitude)).reshape(message["Nj"], message["Ni"], order=order)  # type: ignore[call-overload]
    if message.get("iScansNegatively"):
        index = index[:, ::-1]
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
    keys = pd.DataFrame(list(rows))
    values = np.array(list(rows.values()), np.float32)
    codes = {dim: pd.factorize(keys[dim], sort=True) for dim in _Key._fields[1:]}
    sizes = {dim: len(labels) for dim, (_, labels) in codes.items()} | {"station": values.shape[1]}
    canonical.check_size(sizes, len(attrs), "file")
    arrays = {}
    for header, field_rows in keys.groupby("header", sort=False).indices.items():
        array = np.full(tuple(sizes.values()), np.nan, np.float32)
        cells = tuple(positions[field_rows] for positions, _ in codes.values())
        array[cells] = values[field_rows]
        arrays[header] = xr.Variable(list(sizes), array, attrs[header])
    labels = {dim: xr.Variable(dim, codes[dim][1].to_numpy()) for dim in ("run_time", "lead")}
    members = [DETERMINISTIC if n == _NO_MEMBER else str(n) for n in codes["member"][1]]
    return arrays, labels | {"member": xr.Variable("member", np.array(members, object))}
