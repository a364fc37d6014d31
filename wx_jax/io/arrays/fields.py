"""Named arrays at stations to the standard variables: their names, units and wind rotation."""

import re

import numpy as np
import xarray as xr
from jaxtyping import Float

from wx_jax.data.canonical import LARGEST
from wx_jax.errors import InputError, listing
from wx_jax.io import evidence, standard_columns
from wx_jax.io.context import SKIP, ReadContext
from wx_jax.io.evidence import Source, Unit
from wx_jax.io.standard_columns import Meaning
from wx_jax.meteo import column_names, kinds
from wx_jax.meteo.column_names import Match, Name
from wx_jax.meteo.variables import (
    ACCUMULATED_SINCE,
    AVERAGED_SINCE,
    CALLED_ACCUMULATED,
    DIRECTION,
    PER_PERIOD,
    SPEED,
    STANDARD,
    U,
    V,
)

_KINDS = {variable.standard_name: name for name, variable in STANDARD.items()} | {
    "wind_to_direction": DIRECTION,
    "x_wind": U,
    "y_wind": V,
    "grid_eastward_wind": U,
    "grid_northward_wind": V,
    "air_pressure_at_sea_level": "pressure",
    "air_pressure_at_mean_sea_level": "pressure",
    "surface_air_pressure": "pressure",
}
_RELATED = {"wind_speed_of_gust": SPEED, "dew_point_temperature": "temperature"}
_DESCRIPTIONS = ("GRIB_stepType", "standard_name", "long_name", "description")
_UNTURNED = np.deg2rad(0.5)
# In a field's attributes.
HEIGHT, LEVEL_KIND, RELATIVE = "height_above_ground", "GRIB_typeOfLevel", "GRIB_uvRelativeToGrid"
_NEAR_THE_GROUND = (None, "heightAboveGround", "meanSea")
_BAROMETER_HEIGHT = 10
MEMBER = "number|members?|realization|ens(emble)?(_member)?"  # The names of such a dimension.
_TOWARD = "wind_to_direction"


def is_member(dim: object) -> bool:
    """Whether a dimension holds versions of one value."""
    return bool(re.fullmatch(f"{MEMBER}|expver", str(dim)))


def parse(header: str, attrs: dict) -> Name:
    """A field's meaning, from its CF standard name if it has one, and else from its own."""
    name = _by_standard_name(header, attrs)
    height = attrs.get(HEIGHT, name.height)
    # A field at the level "surface" counts too, if its name gives a height.
    near_the_ground = (*_NEAR_THE_GROUND, "surface") if name.height else _NEAR_THE_GROUND
    if name.kind == "pressure":
        height = 0 if attrs.get("standard_name") == "surface_air_pressure" else name.height
        if attrs.get(HEIGHT, 0) > _BAROMETER_HEIGHT:
            name = name._replace(fit=Match.NONE)
    elif attrs.get(LEVEL_KIND) not in near_the_ground:
        name = name._replace(fit=Match.NONE)
    elif HEIGHT in attrs and name.kind and name.bare.lower() in STANDARD and height not in (2, 10):
        name = name._replace(bare=f"{header}_{height:g}m")
    over_a_period = attrs.get("GRIB_stepType", "instant") != "instant"
    is_extreme = re.search("m(ax|in)imum", str(attrs.get("cell_methods")))
    long_name = str(attrs.get("long_name", ""))
    if name.fit != Match.EXACT and (
        over_a_period or is_extreme or column_names.is_relative(long_name)
    ):
        name = name._replace(fit=Match.NONE)
    name = name._replace(unit=str(attrs.get("units", "")) or name.unit, height=height)
    return name if attrs.get("standard_name") in _KINDS else evidence.unless_contradicted(name)


def _by_standard_name(header: str, attrs: dict) -> Name:
    name = column_names.parse("t2m" if header == "T2" else header)  # T2 is WRF's.
    standard = str(attrs.get("standard_name"))
    if name.fit != Match.EXACT:
        name = name._replace(bare=header)
    if standard in _KINDS:
        fit = name.fit if name.kind == _KINDS[standard] else Match.QUALIFIED
        return name._replace(kind=_KINDS[standard], fit=fit)
    if standard in _RELATED:
        return Name(standard if name.fit == Match.EXACT else header, kind=_RELATED[standard])
    if re.fullmatch("[a-z]+(_[a-z]+)+", standard) and not column_names.parse(standard).kind:
        return Name(standard if name.fit == Match.EXACT else header)
    if not name.kind:
        described = column_names.parse(str(attrs.get("long_name", "")))
        if described.kind:
            return described._replace(bare=header, fit=max(described.fit, Match.QUALIFIED))
    return name


def standardised(
    fields: dict[str, xr.Variable],
    angle: Float[np.ndarray, " station"] | None,
    context: ReadContext,
) -> dict[str, xr.Variable]:
    """Returns the fields with standard names and units, and their winds toward east and north.

    Args:
        fields: The values at the stations, by their names in the file.
        angle: The radians from east to the grid's x axis at each station. None without a grid.
        context: Has the user's hints, and gets what is understood and assumed.
    """
    parsed = {header: parse(header, field.attrs) for header, field in fields.items()}
    fields = fields | _turned(fields, parsed, angle, context)
    hinted = {header: context.meaning(header) for header in fields}
    stated = {header: hint for header, hint in hinted.items() if hint}
    meanings = [
        Meaning.stated(h, s, Unit(parsed[h].unit, Source.FILE))
        for h, s in stated.items()
        if s.name != SKIP
    ]
    taken = {m.name: parsed[m.header] for m in meanings if m.name in STANDARD}
    free = [header for header in fields if header not in stated and not context.keeps_only_named]
    meanings += standard_columns.choose(free, [parsed[header] for header in free], taken, context)
    standard_columns.describe(meanings, context)
    marks = () if context.is_nwp else context.hints.missing_numbers  # An NWP states its own.
    found: dict[str, xr.Variable] = {}
    for meaning in meanings:
        if meaning.name in found:
            raise InputError(
                f"more than one variable is {meaning.name}. Leave all but one out with "
                "--columns=VARIABLE=-."
            )
        field = fields[meaning.header]
        values = np.where(abs(field.values) < LARGEST, field.values, np.nan).astype(np.float32)
        plain = meaning.header == meaning.name and not meaning.unit
        values = standard_columns.without_marks(values, marks)
        values = standard_columns.standard_values(values, meaning, context, plain)
        if field.attrs.get("standard_name") == _TOWARD:
            values = (values + 180) % 360
        found[meaning.name] = xr.Variable(field.dims, values)
        _note_accumulation(meaning.name, field.attrs, context)
    return _member_means(found, context)


def _note_accumulation(name: str, attrs: dict, context: ReadContext) -> None:
    described = " ".join(str(attrs.get(key)) for key in _DESCRIPTIONS)
    for since in {ACCUMULATED_SINCE, AVERAGED_SINCE} & set(attrs):
        known = context.attributes.setdefault(name, {})
        known[since] = sorted({*known.get(since, ()), *np.atleast_1d(attrs[since]).tolist()})
    if PER_PERIOD in attrs:
        context.attributes.setdefault(name, {})[PER_PERIOD] = 1
    elif ACCUMULATED_SINCE not in attrs and kinds.says_accumulated(described):
        context.attributes.setdefault(name, {})[CALLED_ACCUMULATED] = 1


def _member_means(fields: dict[str, xr.Variable], context: ReadContext) -> dict[str, xr.Variable]:
    """Averages ERA5's versions, and members that were given as observations. An NWP keeps its own.

    The speed is the mean of the members' speeds, which exceeds that of their mean wind.
    """

    def is_averaged(dim: object) -> bool:
        return dim == "expver" if context.is_nwp else is_member(dim)

    if SPEED not in fields and {U, V} <= fields.keys() and any(map(is_averaged, fields[U].dims)):
        fields = fields | {SPEED: (fields[U] ** 2 + fields[V] ** 2) ** 0.5}
    means = {}
    for name, field in fields.items():
        members = [dim for dim in field.dims if is_averaged(dim)]
        if any(field.sizes[dim] > 1 for dim in members):
            context.note(f"The mean is taken over {listing(members)}")
        if members and column_names.is_direction(name):
            mean = field.copy(data=np.exp(1j * np.deg2rad(field.values))).mean(members, skipna=True)
            means[name] = mean.copy(data=np.rad2deg(np.angle(mean.values)) % 360)
        else:
            means[name] = field.mean(members) if members else field
    return means


def _turned(
    fields: dict[str, xr.Variable],
    parsed: dict[str, Name],
    angle: Float[np.ndarray, " station"] | None,
    context: ReadContext,
) -> dict[str, xr.Variable]:
    """The winds that are given along a grid's axes, turned to east and north."""
    if angle is not None and abs(np.angle(np.exp(1j * angle))).max() < _UNTURNED:
        return {}
    winds = [h for h in fields if parsed[h].kind in (U, V, DIRECTION) and not _skipped(h, context)]
    relative = [
        h for h in winds if _is_relative(h, fields[h].attrs, parsed[h], angle is not None, context)
    ]
    if not relative:
        return {}
    if angle is None:
        raise InputError(
            f"{relative[0]} lies along a grid's axes, and the file has no grid to turn it by. If "
            "those axes are east and north, give --grid_winds=earth."
        )
    turned = {}
    turn = xr.Variable("station", angle)
    cos, sin = turn.copy(data=np.cos(angle)), turn.copy(data=np.sin(angle))
    for header in relative:
        if parsed[header].kind == DIRECTION:
            turned[header] = (fields[header] - turn * 180 / np.pi) % 360
        elif parsed[header].kind == U:
            partner = _partner(header, relative, parsed)
            if partner:
                u, v = fields[header], fields[partner]
                turned[header] = u * cos - v * sin
                turned[partner] = u * sin + v * cos
    alone = [header for header in relative if header not in turned]
    if alone:
        raise InputError(
            f"{alone[0]} lies along the grid's axes, and turning it needs the other component. "
            "Join both in one file."
        )
    context.note("Winds along the grid's axes are turned to east and north")
    return turned


def _skipped(header: str, context: ReadContext) -> bool:
    return context.hints.columns.get(header) == SKIP


def _is_relative(
    header: str, attrs: dict, name: Name, on_a_grid: bool, context: ReadContext
) -> bool:
    """Whether a wind is given along the grid's axes, and not toward east and north."""
    standard = str(attrs.get("standard_name"))
    if context.hints.grid_winds:
        return context.hints.grid_winds == "grid" and name.kind != DIRECTION
    if RELATIVE in attrs and on_a_grid:  # Converters write "eastward" whatever the GRIB said.
        return bool(int(attrs[RELATIVE]))
    if re.match("[xy]_wind|grid_", standard):
        return True
    if name.kind == DIRECTION or "ward_wind" in standard or not on_a_grid:
        return False
    raise InputError(
        f"its grid is projected, and {header} does not say whether it lies along the grid's axes "
        "(as in WRF) or toward east and north. Give --grid_winds=grid or --grid_winds=earth."
    )


def _partner(header: str, others: list[str], parsed: dict[str, Name]) -> str | None:
    """The v whose name is that of the u, but for the letter or the word that tells them apart."""

    def rest(name: str) -> str:
        return re.sub("east|north|[uvxy]", "", name.lower())

    return next((h for h in others if parsed[h].kind == V and rest(h) == rest(header)), None)
