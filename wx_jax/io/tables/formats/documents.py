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
from wx_jax.io.context import NotDataError, ReadContext
from wx_jax.io.tables import roles

_DEEPEST = 6
_INHERITED = ("station", "latitude", "longitude", "elevation", "run_time", "zone")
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
    return _with_headers(pd.concat(parts, ignore_index=True), dict(_units(first, 0)))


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
        around = around | _about(node)
        parts = node
    rows = rows[[name for name, column in rows.items() if not _is_nested(column)]]
    if _has_times(rows, context):
        yield _Table(path, rows, around)
        if not isinstance(node, dict) and not _holds_records(node[0]):
            return  # Its parts are the rows of this table, and hold no other.
    if len(path) < _DEEPEST:
        for key, part in parts.items():
            yield from _tables(part, (*path, key), around, context)


def _about(node: dict[str, Any]) -> dict[str, Any]:
    """What an object says of the tables within it."""
    found: dict[str, Any] = {}
    for name, value in node.items():
        if isinstance(value, str | int | float):
            role = roles.of(name).name
            if role in _INHERITED:
                found["timezone" if role == "zone" else role] = value
    offset = node.get("utc_offset_seconds")
    if isinstance(offset, int):
        sign = "-" if offset < 0 else "+"
        hours, minutes = divmod(abs(offset) // 60, 60)
        found["timezone"] = f"UTC{sign}{hours:02}:{minutes:02}"
    geometry = node.get("geometry")
    point = geometry.get("coordinates") if isinstance(geometry, dict) else None
    if isinstance(point, list) and all(isinstance(part, int | float) for part in point):
        found |= dict(zip(("longitude", "latitude", "elevation"), point, strict=False))
    return found


def _role(path: object, context: ReadContext) -> str:
    name = str(path).rpartition(".")[2]
    return context.hints.columns.get(name) or roles.of(name).name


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
            stated = table.filter(regex=rf"^{re.escape(owner)}\.unit").dropna().to_numpy().ravel()
            unit = str(next(iter(stated), "")).rpartition(":")[2].replace("_(angle)", "")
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
