"""What each column of a sheet means: by the user's word, by its dialect, or by its name."""

from typing import NamedTuple

import pandas as pd

from wx_jax.data import names, units
from wx_jax.data.names import Fit
from wx_jax.data.variables import PLACE, STANDARD
from wx_jax.errors import InputError, listing
from wx_jax.io import naming
from wx_jax.io.naming import Meaning
from wx_jax.io.reading import EVERY, SKIP, Reading, Stated
from wx_jax.io.tables import roles, structure, values
from wx_jax.io.tables.dialects import Column
from wx_jax.io.tables.sheet import Sheet

_ROLES = (*roles.TEXT, *PLACE, "lead", "value")
_MOST_VARIABLES = 200  # In a table that has a row per variable.


class Variable(NamedTuple):
    place: int
    meaning: Meaning
    column: Column = Column("", "")


def keys(sheet: Sheet, reading: Reading, listed: bool = False) -> dict[str, int]:
    """The place of each column that has a role. In a `listed` table each station comes once."""
    ranked: list[tuple[int, int, str]] = []
    produced = {column.header: column.meaning for column in sheet.dialect.columns}
    for at, header in enumerate(sheet.headers):
        if stated := reading.meaning(header or str(at + 1)):
            ranked.append((-3, at, stated.name))
        elif header in produced:
            ranked.append((-2, at, produced[header]))
        elif (role := roles.of(header)).name and (listed or _credible(role, sheet.cells[at])):
            ranked.append((role.rank, at, role.name))
    found: dict[str, int] = {}
    for rank, at, name in sorted(ranked):
        if name in _ROLES and name not in found:
            found[name] = at
        elif name in ("time", "station") and (rank, found[name], name) in ranked and rank < 1:
            raise _twice(name, sheet.headers[found[name]], sheet.headers[at])
    if not found.keys() & {"time", "date", "run_time", "month"}:
        dated = [at for at in sheet.cells if at not in found.values() and _dated(sheet.cells[at])]
        found |= {"time": dated[0]} if dated else {}
    if "run_time" in found and not found.keys() & {"time", "date", "lead", "month"}:
        found["time"] = found.pop("run_time")
    if "lead" in found and "run_time" not in found:
        del found["lead"]
    if "value" not in found:
        found = {name: at for name, at in found.items() if name not in ("variable", "unit")}
    elif "variable" not in found:
        del found["value"]
    return found


def spread(sheet: Sheet, found: dict[str, int]) -> Sheet:
    """A table with a row per variable gets a column per variable."""
    if "variable" not in found:
        return sheet
    labels = pd.DataFrame(
        {
            key: values.labels(sheet.cells[found[key]])
            for key in ("variable", "unit")
            if key in found
        }
    )
    groups = labels.groupby(list(labels), observed=True, dropna=False).ngroup().to_numpy()
    kinds = labels.assign(group=groups).drop_duplicates("group").dropna(subset="variable")
    if len(kinds) > _MOST_VARIABLES:
        raise InputError(f"it names {len(kinds)} variables, and the limit is {_MOST_VARIABLES}.")
    value, width = sheet.cells[found["value"]], len(sheet.headers)
    added = {width + i: value.where(groups == group) for i, group in enumerate(kinds["group"])}
    stated = (
        kinds["unit"].astype(object).fillna("").tolist() if "unit" in kinds else [""] * len(kinds)
    )
    # Any other column, such as a quality flag, belongs to one row's variable and not to its time.
    kept = sheet.cells[sorted(found.values())]
    return sheet._replace(
        headers=[*sheet.headers, *kinds["variable"]],
        units=[*sheet.units, *stated],
        cells=pd.concat([kept, pd.DataFrame(added)], axis=1),
    )


def variables(sheet: Sheet, found: dict[str, int], stem: str, reading: Reading) -> list[Variable]:
    """The columns of values. `stem` is the name of the file or sheet, which may be a variable's."""
    headers = sheet.headers
    free = [at for at in sheet.cells if at not in found.values()]
    parsed = {at: _parsed(headers[at], sheet.units[at]) for at in free}
    settled: list[Variable] = []
    for at in list(free):
        if stated := reading.meaning(headers[at] or str(at + 1)):
            free.remove(at)
            if stated.name != SKIP and stated.name not in _ROLES:
                settled.append(_stated(sheet, at, stated, parsed[at].unit))
    if spare := [at for at in free if _is_bookkeeping(headers[at], found)]:
        free = [at for at in free if at not in spare]
        if filled := [headers[at] or f"column {at + 1}" for at in spare if sheet.cells[at].count()]:
            reading.note(f"Not used, unless --columns names them: {listing(filled)}")
    if sheet.dialect.columns:
        return _unique(settled + _produced(sheet, free, settled, reading))
    if whole := _of_the_file(stem, [parsed[at] for at in free], "station" in found, reading):
        single = len(free) == 1 and (
            "station" in found or roles.of(headers[free[0]]).name == "value"
        )
        for at in free:
            station, unit = names.split_unit(headers[at])
            unit = unit if units.conversion(unit) or units.spelling(unit) in ("kw", "mw") else ""
            station = "" if single else station if unit else headers[at]
            unit = unit or sheet.units[at] or whole.unit
            settled.append(Variable(at, whole._replace(unit=whole.unit or unit, station=station)))
        if free and not single:
            reading.note(f"A column per station, of {whole.name}")
        return _unique(settled)
    taken = {v.meaning.name: parsed[v.place] for v in settled if v.meaning.name in STANDARD}
    meanings = naming.choose(
        [headers[at] for at in free], [parsed[at] for at in free], taken, reading
    )
    if len(free) > 1 and not (settled or "station" in found or any(m.kind for m in meanings)):
        _doubt_stations([headers[at] for at in free], reading)
    return _unique(settled + [Variable(at, m) for at, m in zip(free, meanings, strict=True)])


def _credible(role: roles.Role, column: pd.Series) -> bool:
    """Some names have a role only by their cells: an `id` may number the rows."""
    if role.name == "station" and role.rank == roles.WEAK_STATION:
        return column.nunique() <= max(len(column) / 2, 1) or len(column) < 2
    if (role.name == "run_time" and role.rank) or (role.name == "time" and role.rank > 1):
        first = column.dropna().iloc[:1].astype(str)
        return _dated(column) or bool(first.str.contains(r":|\d{8}").any())
    return True


def _dated(column: pd.Series) -> bool:
    first = column.iloc[:20].dropna()
    return column.dtype.kind == "M" or any(structure.is_date(str(cell).strip()) for cell in first)


def _is_bookkeeping(header: str, found: dict[str, int]) -> bool:
    """A column without a name, a counter, a part of the time, or a second of some role."""
    role = roles.of(header)
    timed = role.name in roles.CLOCK and role.rank < 1
    return not header or timed or role.name in {"counter", *found} - {"variable"}


def _parsed(header: str, unit: str) -> names.Name:
    name = names.parse(header)
    return name._replace(unit=name.unit or unit)


def _stated(sheet: Sheet, at: int, stated: Stated, unit: str) -> Variable:
    """A dialect's column keeps its unit and codes under the user's name for it."""
    header = sheet.headers[at]
    known = [column for column in sheet.dialect.columns if column.header == header]
    column = next((c for c in known if Stated.of(c.meaning).name == stated.name), None)
    column = column or (known[0] if known else Column("", ""))
    if not unit and units.conversion(bracketed := names.split_unit(header)[1]):
        unit = bracketed
    unit = Stated.of(column.meaning).unit or unit
    return Variable(at, Meaning.stated(header or str(at + 1), stated, unit), column)


def _produced(
    sheet: Sheet, free: list[int], settled: list[Variable], reading: Reading
) -> list[Variable]:
    places = {sheet.headers[at]: at for at in free}
    places |= {v.meaning.header: v.place for v in settled if v.column.part}
    named, found = {v.meaning.name for v in settled}, []
    for column in sheet.dialect.columns:
        name, unit, _ = Stated.of(column.meaning)
        if column.header in places and name not in (*named, *_ROLES):
            named.add(name)
            meaning = Meaning(column.header, name, unit, names.parse(name).kind)
            found.append(Variable(places[column.header], meaning, column))
    if unused := [sheet.headers[at] for at in free if at not in {v.place for v in found}]:
        reading.note(f"Not used, unless --columns names them: {listing(unused, 40)}")
    return found


def _of_the_file(
    stem: str, parsed: list[names.Name], has_stations: bool, reading: Reading
) -> Meaning | None:
    """The one variable of a table whose columns name none."""
    for key in (stem, EVERY):
        if key in reading.hints.columns and (stated := reading.meaning(key)):
            if key == EVERY and has_stations and len(parsed) > 1:
                continue
            return Meaning.stated(key, stated, names.parse(stem).unit)
    name = names.parse(stem)
    silent = not any(column.kind or column.bare == "power" for column in parsed)
    if (len(parsed) == 1 or not has_stations) and silent and parsed:
        if name.fit <= Fit.PLAIN:
            return Meaning(stem, name.kind, name.unit, name.kind)
        if name.bare == "power":
            return Meaning(stem, name.bare, name.unit)
    return None


def _doubt_stations(headers: list[str], reading: Reading) -> None:
    advice = "If each is a station, name their variable: --columns='*=wind_speed:m/s'."
    listed = reading.places is not None and set(headers) <= set(reading.places.index)
    if listed or all(header.isdecimal() for header in headers):
        raise InputError(
            f"nothing says what the columns {listing(headers, 5)} hold. {advice} If each is a "
            f"variable, name them: --columns={headers[0]}=wind_speed:m/s."
        )
    reading.assume(
        f"The columns {listing(headers, 5)} are taken as the variables of one station. {advice}",
        quietly=reading.is_nwp or "power" in map(str.lower, headers),
    )


def _unique(found: list[Variable]) -> list[Variable]:
    seen: dict[tuple[str, str], str] = {}
    for _, meaning, _ in found:
        if (key := (meaning.name, meaning.station)) in seen:
            raise _twice(" at ".join(filter(None, key)), seen[key], meaning.header)
        seen[key] = meaning.header
    return found


def _twice(name: str, first: str, second: str) -> InputError:
    return InputError(
        f"more than one column is {name}: {first} and {second}. Rename one, or leave it out with "
        f"--columns='{second}=-'."
    )
