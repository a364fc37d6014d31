"""What the rows above a table's header say, read as names and values."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from wx_jax.durations import zone
from wx_jax.io.context import ReadContext
from wx_jax.io.tables import appearance, offsets, roles
from wx_jax.io.tables.meaning import places
from wx_jax.meteo import column_names, units
from wx_jax.meteo.variables import STANDARD

_PAIR = re.compile(
    r"([^\W\d][\w ()\[\]./-]{0,40}?)\s*[:=]\s*"
    r"((?:[^:=]|(?<=\d):(?=\d))*?)\s*(?=$|[,;]\s*[^\W\d])"
)
_ZONE_NAMES = re.compile(
    r"((data|logger|file) ?)?(time ?zone|tz|zeitzone|fuseau( horaire)?"
    r"|utc ?offset|offset from utc)( \w+)?"
)
_ZONE_IN_WORDS = re.compile(
    r"(?i)\b(?:times?|timestamps?|zeit\w*)\b(?: \w+){0,3} in "
    r"((?:utc|gmt)(?: ?[-+][\d:]+)?|[a-z]{3,4})\b"
)
_OFFSET = re.compile(r"(?i)(?:utc|gmt) ?[-+] ?\d\d?(?::?\d\d|\.\d+)?")
_SUMMER_TIME = re.compile(r"(?i)(?<!no )(?<!without )(daylight|dst\b|summer|sommer)")
_STANDARD_TIME = re.compile(r"(?i:local standard time|normalzeit|winterzeit)|\bLST\b")
_LEGEND = re.compile(r"[- ]*(.*)[(\[]([^()\[\]]+)[)\]]")  # As in `wdsp: Mean speed (knot)`.
_HEIGHT = re.compile(r"-?\d+([.,]\d+)?")
_STATION_NAMES = re.compile(r"codigo|estacao|estacion")
_MAX_ROWS, _MAX_CELLS = 200, 60
_SECONDS_FROM, _MINUTES_FROM = 900, 15  # The sizes from which a bare offset is not in hours.


def about(title: Sequence[Sequence[str]], context: ReadContext) -> dict[str, object]:
    """Returns the `station`, `latitude`, `longitude`, `elevation` and `zone`, where stated."""
    found: dict[str, object] = {}
    stations = []
    for name, value in pairs(title):
        role = roles.of(name)
        words = column_names.words(name)
        angle = _angle(words, value) if role.name in ("latitude", "longitude") else np.nan
        height = _HEIGHT.match(_ungrouped(value)) if role.name == "elevation" else None
        if _ZONE_NAMES.fullmatch(words):
            found.setdefault("zone", _zone(value, context))
        elif np.isfinite(angle):
            found.setdefault(role.name, angle)
        elif height:
            in_feet = re.search(r"\b(ft|feet)\b", column_names.words(f"{name} {value}"))
            factor = units.LENGTH["ft" if in_feet else "m"][0]
            found.setdefault("elevation", factor * float(height[0].replace(",", ".")))
        elif role.name == "station" and role.rank < roles.WEAK_STATION - 1:
            stations.append((role.rank, value))
        elif _STATION_NAMES.match(words):
            is_code = words.startswith("codigo")  # A station's code wins over its name.
            rank = roles.WEAK_STATION - 1 if is_code else roles.WEAK_STATION
            stations.append((rank, value))
    for row in title[:_MAX_ROWS]:
        said = _ZONE_IN_WORDS.search(" ".join(row))
        if said:
            zone_name = said[1].lower().replace(" ", "")
            if np.isfinite(offsets.offset_of(zone_name)):
                found.setdefault("zone", zone_name.upper())
    if not (abs(found.get("latitude", np.inf)) <= 90 and "longitude" in found):  # type: ignore[arg-type]
        found = {name: found[name] for name in found if name == "zone"}
    if stations:
        best_rank, station = min(stations)
        if all(value == station for rank, value in stations if rank == best_rank):
            found["station"] = station
    return {name: value for name, value in found.items() if value != ""}


def with_units(
    stated: list[str], headers: Sequence[str], title: Sequence[Sequence[str]]
) -> list[str]:
    """Returns the columns' units: those `stated`, or else those that the title gives.

    The title may have a row of units, a pair such as `Speed units: m/s`, or a legend.
    """
    named = {
        re.sub(r" ?\bunits?\b ?", "", column_names.words(name)): value
        for name, value in pairs(title)
        if re.search(r"\bunits?\b", column_names.words(name))
    }
    legends = {header: unit for header, (_, unit) in legend(headers, title).items()}
    rows = (row for row in title[::-1][:3] if abs(len(row) - len(headers)) <= 1)
    above = next((row for row in rows if _is_of_units(row) and not legends.keys() & set(row)), ())
    found = []
    for at, (header, unit) in enumerate(zip(headers, stated, strict=True)):
        over = above[at].strip("()[] ") if at < len(above) and not roles.of(header).name else ""
        kind = column_names.parse(header).kind
        of_its_kind = [
            named_unit
            for name, named_unit in named.items()
            if kind
            and (not name or column_names.parse(name).kind == kind)
            and units.conversion(named_unit, STANDARD[kind].units)
        ]
        said = named.get(column_names.words(header)) or legends.get(header)
        found.append(unit or over or said or next(iter(of_its_kind), ""))
    return found


def legend(headers: Sequence[str], title: Sequence[Sequence[str]]) -> dict[str, tuple[str, str]]:
    """Returns the description and the unit that the title gives each header.

    That is a pair such as `wdsp: Mean speed (knot)`, or a row with the header and then a unit.
    """
    found = {}
    by_words = {column_names.words(header): header for header in headers}
    for name, value in pairs(title):
        entry = _LEGEND.fullmatch(value)
        if entry and units.is_known(entry[2]):
            described = name if name in headers else by_words.get(column_names.words(name), name)
            found[described] = entry[1].strip(), entry[2]
    named = {header for header in headers if not roles.of(header).name}
    for row in title[:_MAX_ROWS]:
        header, *rest = next(
            (row[at:_MAX_CELLS] for at in range(2) if named & set(row[at : at + 1])), [""]
        )
        stated = [cell for cell in rest if units.is_known(cell) and not cell.isdecimal()]
        if len(stated) == 1 and not named.intersection(rest):
            found.setdefault(header, (" ".join(rest[: rest.index(stated[0])]), stated[0]))
    return found


def says_standard_time(lines: Iterable[str]) -> bool:
    """Returns whether some lines say that the times ignore summer time."""
    return any(_STANDARD_TIME.search(line[:300]) for line in lines)


def pairs(title: Sequence[Sequence[str]]) -> Iterator[tuple[str, str]]:
    """Yields each `name: value`, `name=value`, row of both, and name over its value."""
    rows = [[cell.strip("#% ") for cell in row[:_MAX_CELLS]] for row in title[:_MAX_ROWS]]
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        filled = [cell for cell in row if cell]
        is_header = sum(bool(roles.of(cell).name) for cell in row) > 1 and len(below) == len(row)
        if is_header and not any(roles.of(cell).name for cell in below):
            found = list(zip(row, below, strict=True))
        elif _alternates(filled):
            found = list(zip(filled[::2], filled[1::2], strict=True))
        elif len(filled) == 2 and not re.search(r"[:=].", filled[0]):
            found = [(filled[0].rstrip(":= "), filled[1])]
        else:
            line = re.sub(r"(?<=\d), (?=\d)", ",", ", ".join(filled)[:500])
            found = _PAIR.findall(re.sub(r"^[^:=]*=(?=[^\W\d][\w ]*:)", "", line))
        yield from ((name.strip(), value) for name, value in found if value.strip("- "))


def _alternates(cells: Sequence[str]) -> bool:
    """Whether a row is name, value, name, value, with numbers for most values."""
    are_values = list(map(appearance.is_value, cells))
    is_even = len(cells) > 2 and not len(cells) % 2
    return is_even and not any(are_values[::2]) and sum(are_values) > len(cells) / 4


def _angle(name: str, value: str) -> float:
    """Its hemisphere may be spelled out, or stand in its name."""
    plain = column_names.narrow(value).lower().replace("−", "-")
    angle = places.degrees(re.sub(r"(?<=[nsew])(orth|outh|ast|est)", "", plain))
    return -angle if angle > 0 and re.search(r"\b(s|w|south|west)$", name) else angle


def _ungrouped(value: str) -> str:
    return re.sub(r"(?<=\d),(?=\d{3}\b)", "", value)


def _is_of_units(row: Sequence[str]) -> bool:
    known = [units.is_known(cell) for cell in row]
    return sum(known) >= max(sum(map(bool, row)) / 2 - 1, 1) and not any(":" in c for c in row)


def _zone(value: str, context: ReadContext) -> str:
    """The zone as an offset, a name or an abbreviation. If it is none, "" and a warning."""
    if re.fullmatch(r"[-+]?\d+(\.\d+)?", value) and not re.fullmatch(r"[-+]\d{4}", value):
        value = _bare_offset(value)
    else:
        named = next(filter(zone, re.findall(r"[A-Za-z]+/[\w+/-]+", value)), None)
        offset = _OFFSET.search(value)
        if named:
            value = named
        elif offset and not _SUMMER_TIME.search(value):
            value = offset[0].replace(" ", "")
    if np.isfinite(offsets.offset_of(value.lower())) or zone(value):
        return value
    if not context.hints.timezone:
        context.assume(
            f"The zone above the header, {value}, is unknown. Give {context.timezone_flag}."
        )
    return ""


def _bare_offset(number: str) -> str:
    """A number of hours, minutes or seconds, which its size tells apart, as in `UTC+01:00`."""
    size = abs(float(number))
    if size >= _SECONDS_FROM:
        minutes = round(size / 60)
    elif size >= _MINUTES_FROM:
        minutes = round(size)
    else:
        minutes = round(size * 60)
    return offsets.written(60 * (-minutes if number.startswith("-") else minutes))
