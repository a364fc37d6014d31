"""What each column of values means: by the user's word, by its dialect, or by its name."""

import re
from typing import NamedTuple

import pandas as pd

from wx_jax.errors import InputError, listing
from wx_jax.io import evidence, standard_columns
from wx_jax.io.context import EVERY, SKIP, ReadContext, Stated
from wx_jax.io.evidence import Source, Unit
from wx_jax.io.standard_columns import Meaning
from wx_jax.io.tables import roles, values
from wx_jax.io.tables.dialects import Column
from wx_jax.io.tables.meaning import guesses
from wx_jax.io.tables.meaning.keys import ROLES, Keys, is_time
from wx_jax.io.tables.sheet import Sheet, twice
from wx_jax.meteo import column_names, units
from wx_jax.meteo.column_names import Match, Name
from wx_jax.meteo.variables import DIRECTION, SPEED, STANDARD

_MAX_VARIABLES = 200  # In a table that has a row per variable.
_UNLISTED = Column("", "")


class _Said(NamedTuple):
    name: Name
    source: Source
    unit_source: Source


class ValueColumn(NamedTuple):
    place: int
    meaning: Meaning
    column: Column = _UNLISTED


def spread(sheet: Sheet, found: Keys, context: ReadContext) -> Sheet:
    """A table with a row per variable gets a column per variable."""
    if "variable" not in found:
        return sheet
    named = values.labels(sheet.cells[found["variable"]])
    value = sheet.column(found["value"])
    if len(named.categories) > _MAX_VARIABLES:
        raise InputError(f"it names over {_MAX_VARIABLES} variables, which is the limit.")
    unit = values.labels(sheet.cells[found["unit"]]) if "unit" in found else None
    added = {}
    stated = []
    for at, name in enumerate(named.categories, len(sheet.headers)):
        added[at] = value.where(named == name)
        used = [] if unit is None else list(unit[named == name].dropna().unique())
        if len(used) > 1:
            added[at], used = _in_one_unit(added[at].rename(name), unit, sheet, context)
        stated.append("".join(used))
    # Any other column, such as a quality flag, belongs to one row's variable and not to its time.
    kept = sheet.cells[sorted(found.values())]
    return sheet._replace(
        headers=[*sheet.headers, *named.categories],
        units=[*sheet.units, *stated],
        cells=pd.concat([kept, pd.DataFrame(added)], axis=1),
    )


def with_units_beside(sheet: Sheet, context: ReadContext) -> Sheet:
    """A column such as `speed_unit` gives its unit to the column `speed`."""
    places = {column_names.words(sheet.headers[at]): at for at in sheet.cells}
    for words, at in places.items():
        owner, is_of_units = re.subn(r" units?$", "", words)
        if not is_of_units or owner not in places or sheet.cells[at].dtype.kind != "O":
            continue
        unit, stated = values.labels(sheet.cells[at]), list(sheet.units)
        column, used = sheet.column(places[owner]), list(unit.categories)
        if len(used) > 1:
            column, used = _in_one_unit(column, unit, sheet, context)
        cells = sheet.cells.drop(columns=at)
        cells[places[owner]], stated[places[owner]] = column, "".join(used)
        sheet = sheet._replace(cells=cells, units=stated)
    return sheet


def variables(sheet: Sheet, found: Keys, stem: str, context: ReadContext) -> list[ValueColumn]:
    """The columns of values. `stem` is the name of the file or sheet, which may be a variable's."""
    headers = sheet.headers
    free = []  # The columns of which the user said nothing.
    settled = []
    said = {at: _said(sheet, at) for at in sheet.cells if at not in found.values()}
    parsed = guesses.borne_out({at: one.name for at, one in said.items()}, sheet, context)
    for at in parsed:
        stated = context.meaning(headers[at], at + 1)
        if stated is None:
            is_measured = headers[at] and roles.of(headers[at]).name != "counter"
            if is_measured and not context.keeps_only_named:
                free.append(at)
        elif stated.name not in (SKIP, *ROLES):
            settled.append(_stated(sheet, at, stated, Unit(parsed[at].unit, said[at].unit_source)))
    measured = [at for at in free if not _repeats_a_key(sheet.column(at), found)]
    whole = _of_the_file(stem, [parsed[at] for at in measured], "station" in found, context)
    if sheet.dialect.columns:
        rest = _produced(sheet, measured, settled)
    elif whole and len(measured) == 1 and ("station" in found or _is_value(headers[measured[0]])):
        rest = [
            ValueColumn(at, whole._replace(unit=whole.unit or parsed[at].unit)) for at in measured
        ]
    elif whole:
        context.note(f"A column per station, of {whole.name}")
        rest = [
            _of_a_station(sheet, at, whole, context)
            for at in free
            if at in measured or _numeric(sheet, at)
        ]
    else:
        taken = {v.meaning.name: parsed[v.place] for v in settled if v.meaning.name in STANDARD}
        measured_headers = [headers[at] for at in measured]
        names = {at: parsed[at] for at in measured}
        if SPEED not in taken:
            names = guesses.refined(names, sheet, context)
        meanings = standard_columns.choose(
            measured_headers, list(names.values()), taken, context, [at + 1 for at in measured]
        )
        rest = []
        for at, meaning in zip(measured, meanings, strict=True):
            source = said[at].source if names[at].kind == parsed[at].kind else Source.VALUES
            rest.append(
                ValueColumn(at, meaning._replace(source=source, unit_source=said[at].unit_source))
            )
        alike = len({m.unit for m in meanings}) == 1 and not any(m.kind for m in meanings)
        if len(measured) > 1 and alike and not settled and "station" not in found:
            _doubt_stations(measured_headers, context)
    used = {variable.place for variable in rest}
    unused = [headers[at] for at in free if at not in used]
    if unused:
        context.note(f"Not used, unless --columns names them: {listing(unused, 40)}")
    seen: dict[tuple[str, str], int] = {}
    for at, meaning, _ in settled + rest:
        key = (meaning.name, meaning.station)
        if seen.setdefault(key, at) != at:
            raise twice(sheet, " at ".join(filter(None, key)), seen[key], at)
    return settled + rest


def _in_one_unit(
    column: pd.Series, unit: pd.Categorical | None, sheet: Sheet, context: ReadContext
) -> tuple[pd.Series, list[str]]:
    """Converts a variable whose rows are in several units, and returns it with its one unit."""
    kind = column_names.parse(str(column.name)).kind
    row_units = pd.Series(unit, column.index)[column.notna()]
    known = {
        name: units.conversion(name, STANDARD[kind].units) if kind else None
        for name in row_units.dropna().unique()
    }
    numbers = values.numbers(column, kind, sheet.decimal, context)
    if numbers is None or not all(known.values()):
        raise InputError(f"{column.name} is in several units: {listing(known)}. Convert it to one.")
    factors = {name: conversion[0] for name, conversion in known.items() if conversion}
    offsets = {name: conversion[1] for name, conversion in known.items() if conversion}
    factor = row_units.astype(object).map(factors)
    offset = row_units.astype(object).map(offsets)
    return pd.Series(numbers, column.index) * factor + offset, [STANDARD[kind].unit]


def _repeats_a_key(column: pd.Series, found: Keys) -> bool:
    """A part of the time, or a second column of a role that another has."""
    header = str(column.name)
    role = roles.of(header)
    is_text = column.dtype.kind == "O"
    if re.search("(?i)time|date", header) and (
        is_time(column) or (is_text and role.name == "time")
    ):
        return True
    repeatable = found.keys() - {"variable", *roles.OF_NWP}
    return role.rank < 1 if role.name in roles.CLOCK else role.name in repeatable


def _is_value(header: str) -> bool:
    return roles.of(header).name == "value"


def _numeric(sheet: Sheet, at: int) -> bool:
    """Whether a column named like a key holds values: a wide table may have a station DAY."""
    first = sheet.cells[at].iloc[:50].astype(str)
    # Whole numbers count only under a header in capitals, as stations' ids are.
    number = r"-?\d+([.,]\d+)?" if sheet.headers[at].isupper() else r"-?\d+([.,]\d+)"
    return bool(first.str.fullmatch(number).any())


def _said(sheet: Sheet, at: int) -> _Said:
    """What a column's header and the file's other words make of it."""
    header = sheet.headers[at]
    name, source = column_names.parse(header), Source.NAME
    unit = evidence.strongest(evidence.of_header(header, name), Unit(sheet.units[at], Source.FILE))
    described = column_names.parse(sheet.descriptions.get(header, ""))
    if described.kind and not name.kind:
        fit = max(described.fit, Match.QUALIFIED)
        name, source = described._replace(bare=name.bare, fit=fit), Source.FILE
    if name.kind == SPEED and values.has_compass_points(sheet.cells[at]):
        name = name._replace(kind=DIRECTION, fit=Match.QUALIFIED)
    elif name.kind == SPEED and units.conversion(sheet.units[at], units.ANGLE):
        # Campbell's wind vector: speed, direction and its deviation, under one name.
        if "(2)" in name.bare:
            name = Name(name.bare, "", DIRECTION, Match.QUALIFIED)
        else:
            name = Name(name.bare)
    name = evidence.unless_contradicted(name._replace(unit=unit.text))
    return _Said(name, source, unit.source)


def _stated(sheet: Sheet, at: int, stated: Stated, unit: Unit) -> ValueColumn:
    """A dialect's column keeps its unit and codes under the user's name for it."""
    header = sheet.headers[at]
    known = [column for column in sheet.dialect.columns if column.header == header]
    column = next((c for c in known if Stated.of(c.meaning).name == stated.name), None)
    column = column or next(iter(known), _UNLISTED)
    produced = Unit(Stated.of(column.meaning).unit, Source.PRODUCER)
    unit = evidence.strongest(unit, produced, Unit(column_names.unit_in(header)))
    return ValueColumn(at, Meaning.stated(header or str(at + 1), stated, unit), column)


def _produced(sheet: Sheet, free: list[int], settled: list[ValueColumn]) -> list[ValueColumn]:
    """The columns that the sheet's dialect lists, but for variables that the user has named."""
    places = {sheet.headers[at]: at for at in free}
    places |= {v.meaning.header: v.place for v in settled if v.column.part}
    named = {v.meaning.name for v in settled}
    found: dict[str, ValueColumn] = {}
    for column in sheet.dialect.columns:
        name, unit, *_ = Stated.of(column.meaning)
        at = places.get(column.header)
        if at is None or name in (SKIP, *named, *ROLES):
            continue
        if name not in found or sheet.cells[found[name].place].isna().all():
            unit, unit_source = evidence.strongest(
                Unit(unit, Source.PRODUCER),
                Unit(sheet.units[at] * bool(units.conversion(sheet.units[at])), Source.FILE),
            )
            kind = column_names.parse(name).kind
            meaning = Meaning(column.header, name, unit, kind, "", Source.PRODUCER, unit_source)
            found[name] = ValueColumn(at, meaning, column)
    return list(found.values())


def _of_the_file(
    stem: str, parsed: list[Name], has_stations: bool, context: ReadContext
) -> Meaning | None:
    """The one variable of a table whose columns name none, by its `stem` or the user's word."""
    if not parsed or (has_stations and len(parsed) > 1) or Match.EXACT in (n.fit for n in parsed):
        return None
    name = column_names.parse(stem)
    if not name.kind:  # As in pressure_test.
        first = column_names.parse(re.split("[_ -]", stem)[0])
        if first.fit == Match.EXACT:
            name = first._replace(fit=Match.QUALIFIED)
    for key in (stem, EVERY):
        if key not in context.hints.columns:
            continue
        stated = context.meaning(key)
        if stated:
            return Meaning.stated(key, stated, Unit(name.unit))
    if any(column.kind or column.bare == "power" for column in parsed):
        return None
    alike = len(parsed) > 1 and not any(column.unit for column in parsed)
    if name.fit == Match.QUALIFIED and alike:
        context.assume(
            f"By its name, {stem} is taken to hold the {name.kind}, with one column for each "
            "station."
        )
    if name.fit <= Match.PLAIN or (name.fit == Match.QUALIFIED and alike):
        return Meaning(stem, name.kind, name.unit, name.kind)
    return Meaning(stem, name.bare, name.unit) if name.bare == "power" else None


def _of_a_station(sheet: Sheet, at: int, whole: Meaning, context: ReadContext) -> ValueColumn:
    station, unit = column_names.split_unit(sheet.headers[at])
    if units.is_known(unit):
        context.station_aliases[sheet.headers[at]] = station
    else:
        station, unit = sheet.headers[at], sheet.units[at]
    return ValueColumn(at, whole._replace(unit=whole.unit or unit, station=station))


def _doubt_stations(headers: list[str], context: ReadContext) -> None:
    advice = (
        "If each is a station, name their variable, as in --columns='*=wind_speed:m/s'. If one is "
        f"the wind, say so, as in --columns='{headers[0]}=wind_speed:m/s'."
    )
    listed = context.places is not None and set(headers) <= set(context.places.index)
    if listed or all(header.isdecimal() for header in headers):
        raise InputError(f"nothing says what the columns {listing(headers, 5)} hold. {advice}")
    context.assume(
        f"The columns {listing(headers, 5)} are taken as the variables of one station. {advice}",
        quietly=context.is_nwp or "power" in map(str.lower, headers),
    )
