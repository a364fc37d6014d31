"""JSON and DWD's MOSMIX, as the tables that they hold."""

import collections
import io
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import defusedxml
import numpy as np
import pandas as pd
from defusedxml import ElementTree

from wx_jax.data import canonical
from wx_jax.errors import InputError, listing
from wx_jax.io.context import NotDataError, ReadContext, Stated
from wx_jax.io.tables import appearance, offsets, roles
from wx_jax.io.tables.formats.cells import MAX_COLUMNS

_DEEPEST = 6
_INHERITED = ("station", "latitude", "longitude", "elevation", "run_time", "zone")
_SMALL_TABLE, _SPARSEST = 5_000_000, 20
_AHEAD = re.compile(r"\bnext_(\d{1,3})_hours?\b")
_UPDATED = re.compile(r"(?i)updated?_?(at|time)")  # A forecast was out by then.
_MOSMIX = {
    "FF": "wind_speed (m/s)",
    "DD": "wind_direction (deg)",
    "FX1": "wind_gust (m/s)",
    "TTT": "temperature (K)",
    "Td": "dew_point (K)",
    "PPPP": "pressure (Pa)",
    "RR1c": "precipitation (mm)",
    "Rad1h": "irradiance (kJ/m2)",
    "N": "cloud_cover (%)",
}


class _Table(NamedTuple):
    path: tuple[str | int, ...]  # The keys and indices that lead to it.
    rows: pd.DataFrame
    around: dict[str, Any]  # What the objects that hold it say, by role.


def from_json(content: bytes, context: ReadContext) -> pd.DataFrame:
    """Returns the longest table that has times: a list of records, or lists side by side.

    Tables with the same columns are joined. If they name no station, their keys do.
    """
    document = _loaded(content)
    alike = collections.defaultdict(list)
    for table in _tables(document, (), {}, context):
        alike[frozenset(table.rows)].append(table)
    if not alike:
        raise NotDataError(
            "it is JSON, but holds no list with a known name for the time. If it has one, give "
            "--columns=COLUMN=time."
        )

    def merit(tables: list[_Table]) -> tuple[bool, int]:
        return "hourly" in tables[0].path, sum(len(table.rows) for table in tables)

    *others, chosen = sorted(alike.values(), key=merit)
    unused = [".".join(map(str, tables[0].path)) or "the top" for tables in others]
    if unused:
        context.assume(f"Of the JSON's tables, these are not read: {listing(unused, 4)}.")
    parts = []
    for path, rows, around in chosen:
        station = _distinguishing_key(path, chosen)
        if station is not None:
            around = {"station": station} | around
        column_roles = {_role(name, context) for name in rows}
        inherited = {
            name: value for name, value in around.items() if roles.of(name).name not in column_roles
        }
        parts.append(rows.assign(**inherited))
    context.note("JSON")
    first = document[0] if isinstance(document, list) else document
    table = _at_period_ends(pd.concat(parts, ignore_index=True), context)
    return _with_headers(table, dict(_units(first, 0)))


def _distinguishing_key(path: tuple[str | int, ...], tables: list[_Table]) -> str | int | None:
    """The key of `path` at the first depth at which the tables' paths differ, if they do."""
    for depth, key in enumerate(path):
        if len({table.path[depth : depth + 1] for table in tables}) > 1:
            return key
    return None


def _tables(
    node: Any, path: tuple[str | int, ...], around: dict[str, Any], context: ReadContext
) -> Iterator[_Table]:
    """Yields each table with times at or below `node`, which `path` leads to."""
    rows = pd.DataFrame()
    parts = {}
    if isinstance(node, list) and node and all(isinstance(row, dict) for row in node):
        parts = dict(enumerate(node))
        holds_tables = any(_holds_records(part) and "time" in part for part in node[0].values())
        if not holds_tables:
            _check_keys(node)
            rows = pd.json_normalize(node, max_level=_DEEPEST)
    elif isinstance(node, dict):
        if {"columns", "data"} <= node.keys() and isinstance(node["columns"], list):
            rows = pd.DataFrame(node["data"], node.get("index"), node["columns"])
            if not _has_times(rows, context):
                rows = rows.reset_index(names="time")
        else:
            lists = {name: part for name, part in node.items() if isinstance(part, list)}
            if lists:
                length = max(map(len, lists.values()))
                longest = {name: cells for name, cells in lists.items() if len(cells) == length}
                rows = pd.DataFrame(longest)
        around = around | _about(node, context.is_nwp)
        parts = node
    rows = rows[[name for name, column in rows.items() if not _is_nested(column)]]
    if _has_times(rows, context):
        yield _Table(path, rows, around)
        if not isinstance(node, dict) and not _holds_records(node[0]):
            return  # Its parts are the rows of this table, and hold no other.
    if len(path) < _DEEPEST:
        for key, part in parts.items():
            if _holds_a_list(part):
                yield from _tables(part, (*path, key), around, context)


def _holds_a_list(node: Any, depth: int = 0) -> bool:
    if not isinstance(node, dict):
        return isinstance(node, list)
    return depth < _DEEPEST and any(_holds_a_list(part, depth + 1) for part in node.values())


def _check_keys(records: list[dict[str, Any]]) -> None:
    """Refuses records whose table would be vast, or all but empty, before it is made."""
    uses: collections.Counter[tuple[str, ...]] = collections.Counter()

    def count(node: dict[str, Any], path: tuple[str, ...]) -> None:
        for name, part in node.items():
            if isinstance(part, dict) and len(path) < _DEEPEST:
                count(part, (*path, name))
            else:
                uses[(*path, name)] += 1

    for record in records:
        count(record, ())
    if len(uses) > MAX_COLUMNS or len(uses) * len(records) > max(
        _SMALL_TABLE, _SPARSEST * uses.total()
    ):
        raise InputError(
            f"its {len(records):,} records have {len(uses):,} different keys. The limit is "
            f"{MAX_COLUMNS:,}, and in a large table {_SPARSEST} times those of one record."
        )


def _at_period_ends(table: pd.DataFrame, context: ReadContext) -> pd.DataFrame:
    """Moves the values under a key such as `next_6_hours` to the time at which that ends."""
    ahead = {name: int(found[1]) for name in table if (found := _AHEAD.search(str(name)))}
    time = next((name for name in table if _role(name, context) == "time"), None)
    if not ahead or time is None:
        return table
    keys = [name for name in table if name == time or _role(name, context) in _INHERITED]
    table = table.assign(**{time: pd.to_datetime(table[time], format="ISO8601", utc=True)})
    moved = table.drop(columns=list(ahead))
    for hours in sorted(set(ahead.values())):
        names = [name for name in ahead if ahead[name] == hours]
        part = table[keys + names].dropna(how="all", subset=names)
        part[time] += pd.Timedelta(hours=hours)
        moved = moved.merge(part, "outer", keys)
    context.note("The values of a period that looks ahead are put at its end")
    return moved[list(table)]


def _about(node: dict[str, Any], is_nwp: bool) -> dict[str, Any]:
    """What an object says of the tables within it."""
    found: dict[str, Any] = {}
    for name, value in node.items():
        if isinstance(value, str | int | float):
            role = roles.of(name).name
            if role in _INHERITED:
                found["timezone" if role == "zone" else role] = value
    meta = node.get("meta")
    for name, value in (node | (meta if isinstance(meta, dict) else {})).items() if is_nwp else ():
        if isinstance(value, str) and _UPDATED.fullmatch(name) and appearance.is_date(value):
            found.setdefault("run_time", value)
    offset = node.get("utc_offset_seconds")
    if isinstance(offset, int):
        found["timezone"] = offsets.written(offset)
    geometry = node.get("geometry")
    point = geometry.get("coordinates") if isinstance(geometry, dict) else None
    if isinstance(point, list) and all(isinstance(part, int | float) for part in point):
        found |= dict(zip(("longitude", "latitude", "elevation"), point, strict=False))
    return found


def _role(path: object, context: ReadContext) -> str:
    name = str(path).rpartition(".")[2]
    return Stated.of(context.hints.columns.get(name, "")).name or roles.of(name).name


def _has_times(rows: pd.DataFrame, context: ReadContext) -> bool:
    return len(rows) > 0 and any(_role(name, context) in ("time", "date", "year") for name in rows)


def _is_nested(column: pd.Series) -> bool:
    return column.dtype == object and any(isinstance(cell, list | dict) for cell in column)


def _holds_records(row: Any) -> bool:
    return isinstance(row, dict) and any(
        isinstance(part, list) and len(part) > 1 for part in row.values()
    )


def _loaded(content: bytes) -> Any:
    try:
        try:
            return json.loads(content)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in content.splitlines() if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is JSON that is damaged or cut short ({error}).") from None


def _units(node: Any, depth: int) -> Iterator[tuple[str, str]]:
    """Yields each variable and its unit, from objects with names such as `hourly_units`."""
    if not isinstance(node, dict) or depth >= _DEEPEST:
        return
    for name, part in node.items():
        if isinstance(part, dict) and name.lower().endswith("units"):
            yield from ((key, unit) for key, unit in part.items() if isinstance(unit, str))
        else:
            yield from _units(part, depth + 1)


def _with_headers(table: pd.DataFrame, units: dict[str, str]) -> pd.DataFrame:
    """Names each column by the last part of its dotted path, and by its unit.

    More parts are kept where the last says too little. Of an object such as
    `{"value": 3, "unit": "m/s"}` only the value is a column, which takes the object's name.
    """
    table = table.rename(columns=str)
    columns = {}
    for path, column in table.items():
        owner, _, last = str(path).rpartition(".")
        owner_has_value = f"{owner}.value" in table
        if owner_has_value and last != "value":
            continue
        unit = units.get(last, "")
        if owner_has_value:
            stated = table.filter(regex=rf"^{re.escape(owner)}\.unit").iloc[:, :1].squeeze(axis=1)
            stated = stated.replace(r"^.*:|_\(angle\)", "", regex=True)
            different = pd.unique(stated[column.notna()].dropna().to_numpy().ravel())
            unit = str(different[0]) if len(different) == 1 else ""
            if len(different) > 1:
                columns[tuple(f"{owner}_unit".split(".")), ""] = stated
        dotted = owner if owner_has_value else str(path)
        columns[tuple(dotted.split(".")), unit] = column
    lasts = collections.Counter(parts[-1] for parts, _ in columns)
    named = {}
    for (parts, unit), column in columns.items():
        is_vague = lasts[parts[-1]] > 1 or parts[-2:-1] == ("wind",)
        header = "_".join(parts[-3:]) if is_vague else parts[-1]
        if unit and not roles.of(header).name:
            header = f"{header} ({unit})"
        named[header] = column
    return pd.DataFrame(named)


def from_mosmix(content: bytes, context: ReadContext) -> pd.DataFrame:
    """Returns the usual elements of each station's forecast, or any that `--columns` names."""
    wanted = _MOSMIX | {name: name for name in context.hints.columns}
    run_time = None
    times = []
    tables: list[pd.DataFrame] = []
    try:
        for _, element in ElementTree.iterparse(io.BytesIO(content), forbid_dtd=True):
            tag = element.tag.rpartition("}")[2]
            if tag == "IssueTime":
                run_time = element.text
            elif tag == "TimeStep":
                times.append(element.text)
            elif tag == "Placemark" and run_time:
                canonical.check_size(
                    {"time": len(times), "station": len(tables)}, len(wanted), "file"
                )
                tables.append(_placemark(element, times, wanted))
                element.clear()
    except defusedxml.DefusedXmlException:
        raise InputError("its XML declares a DTD or entities, which are not read.") from None
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"it is KML that is damaged or cut short ({error}).") from None
    if not tables:
        raise NotDataError("it is KML, but no MOSMIX forecast.")
    context.note("DWD's MOSMIX")
    return pd.concat(tables, ignore_index=True).assign(run_time=run_time)


def _placemark(element: Any, times: list[str], wanted: dict[str, str]) -> pd.DataFrame:
    columns = {"time": times, "station": element.findtext("{*}name")}
    point = element.findtext(".//{*}coordinates", "").strip().split(",")
    if len(point) > 1:
        columns |= zip(("longitude", "latitude", "elevation"), map(float, point), strict=False)
    for forecast in element.iterfind(".//{*}Forecast"):
        name = next((v for key, v in forecast.items() if key.endswith("elementName")), "")
        if name in wanted:
            cells = forecast.findtext("{*}value", "").split()
            columns[wanted[name]] = [np.nan if cell == "-" else float(cell) for cell in cells]
    return pd.DataFrame(columns)
