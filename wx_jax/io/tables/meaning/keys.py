"""Which columns of a sheet say when and where a row is."""

import re

import pandas as pd

from wx_jax.errors import InputError
from wx_jax.io.context import EVERY, ReadContext
from wx_jax.io.tables import appearance, roles
from wx_jax.io.tables.roles import Role
from wx_jax.io.tables.sheet import Sheet, twice
from wx_jax.io.tables.time.clocks import is_clock
from wx_jax.meteo import column_names
from wx_jax.meteo.variables import PLACE

ROLES = (*roles.TEXT, *PLACE, "lead", "offset", "value")
_SAMPLE_ROWS = 50
_START = re.compile(r"\b(start|begin|beginn|beginning|anfang|von|from|debut)(time|date)?\b")
_END = re.compile(r"\b(end|ende|ending|bis|to|until|stop|fin)(time|date)?\b")
_COMPACT_TIME = re.compile(r"(19|20)\d{10}(\d\d)?")
_STATED, _PRODUCED = -3, -2  # The ranks of the user's word and of a dialect's.

Keys = dict[str, int]  # Each role's column.


def of_stations(sheet: Sheet, context: ReadContext) -> Keys:
    """In a list of stations an `id` outranks a name, since that is what observations carry."""
    claims = _claims(sheet, context)
    ids = {at: Role("station", 1) for at in claims if sheet.headers[at].lower() in ("id", "numéro")}
    return _winners(claims | {at: role for at, role in ids.items() if claims[at].rank > 0})


def of_series(sheet: Sheet, context: ReadContext, has_leads: bool) -> Keys:
    """With `has_leads`, the columns of values say how long after a row's time they are valid."""
    claims = {
        at: role
        for at, role in _claims(sheet, context).items()
        if role.rank <= _PRODUCED or _credible(role, sheet.column(at), context)
    }
    if "max" in map(str.lower, sheet.headers):
        claims = {at: role for at, role in claims.items() if role != roles.of("min")}
    if context.is_nwp:
        claims |= _valid_and_run(sheet, claims)
    claims |= _start_and_end(sheet, claims) or _readable_time(sheet, claims)
    found = _winners(claims)
    for at, role in claims.items():
        sure = role.name in ("time", "station") and role.rank < 1
        if sure and found[role.name] != at and claims[found[role.name]] == role:
            raise twice(sheet, role.name, found[role.name], at)
    if not {"latitude", "longitude"} <= found.keys():
        found = {role: at for role, at in found.items() if role not in PLACE}
    if not {"variable", "value"} <= found.keys():
        found = {r: at for r, at in found.items() if r not in ("variable", "value", "unit")}
    if "offset" in found and "time" not in found:  # It counts from a base time.
        bases = (at for at in sheet.cells if roles.of(sheet.headers[at]).name == "run_time")
        found |= zip(["time"], (at for at in bases if at not in found.values()), strict=False)
    elif "offset" in found and claims[found["offset"]].rank > _STATED:
        del found["offset"]
    found |= _times_by_content(sheet, found, claims)
    if not context.is_nwp and "run_time" not in found:
        found.pop("lead", None)
    elif context.is_nwp and not has_leads:
        _check_run(sheet, found, claims)
    return found


def _claims(sheet: Sheet, context: ReadContext) -> dict[int, Role]:
    """Each column's role: by the user's word, or else by the dialect, or else by its name."""
    produced = {column.header: column.meaning for column in sheet.dialect.columns}
    claims = dict(enumerate(roles.of_row(sheet.headers)))
    for at, header in enumerate(sheet.headers):
        stated = context.meaning(header, at + 1)
        if stated:
            claims[at] = Role(stated.name, _STATED)
        elif header in produced:
            claims[at] = Role(produced[header], _PRODUCED)
    unused = ("",) if context.is_nwp else ("", *roles.OF_NWP)
    return {at: role for at, role in claims.items() if role.name not in unused}


def _winners(claims: dict[int, Role]) -> Keys:
    found: Keys = {}
    for at in sorted(claims, key=lambda at: claims[at].rank):
        if claims[at].name in (*ROLES, *roles.OF_NWP):
            found.setdefault(claims[at].name, at)
    return found


def _credible(role: Role, column: pd.Series, context: ReadContext) -> bool:
    """A name has a role only where its cells bear it out: a `Mast` may be a column of speeds."""
    first = [str(cell).strip() for cell in column.iloc[:_SAMPLE_ROWS].dropna()]
    if role.name == "station" and role.rank > 0:
        wide = EVERY in context.hints.columns and not context.keeps_only_named and role.rank > 1
        # An id has no fraction. In a table with a column per station, any number is a value.
        value = r"-?\d+([.,]\d*[1-9]\d*)?" if wide else r"-?\d+([.,]\d*[1-9]\d*)"
        if any(re.fullmatch(value, cell) for cell in first):
            return False
        return role.rank < roles.WEAK_STATION or column.nunique() <= max(len(column) / 2, 1)
    if role.name in roles.OF_NWP:
        numbers = column.dtype.kind in "fiu"
        if role.name == "source" and numbers:
            return False
        labels = column.dropna().unique()
        whole = not numbers or not (labels % 1).any()
        return whole and len(labels) > 0 and (role.rank < 1 or len(labels) <= len(column) / 2)
    if role.name == "run_time" and column.name != "run_time":
        return context.is_nwp and (_dated(column) or any(re.match(r"\d{8}", c) for c in first))
    if role.name in ("hour", "minute") and role.rank > 0:  # A `Min` may be a minimum.
        return all(cell.isdecimal() for cell in first[:5])
    if role.name == "time" and role.rank > 1:
        return _dated(column) or any(re.search(r":|\d{4}", cell) for cell in first)
    return True


def _dated(column: pd.Series) -> bool:
    first = column.iloc[:20].dropna()
    return column.dtype.kind == "M" or any(appearance.is_date(str(cell).strip()) for cell in first)


def is_time(column: pd.Series) -> bool:
    """Returns whether a column has whole times, which may be written as 202206130500."""
    first = column.iloc[:20].dropna().astype(str).str.removesuffix(".0")
    return _dated(column) or (len(first) > 0 and bool(first.str.fullmatch(_COMPACT_TIME).all()))


def _start_and_end(sheet: Sheet, claims: dict[int, Role]) -> dict[int, Role]:
    """Two columns that are named so and hold times, unless another is plainly the time."""

    def named(pattern: re.Pattern[str]) -> list[int]:
        headers = (
            (at, re.sub("(?<=[a-z])(?=[A-Z])", " ", sheet.headers[at])) for at in sheet.cells
        )
        places = (at for at, header in headers if pattern.search(column_names.words(header)))
        return [at for at in places if is_time(sheet.cells[at]) or _clocks(sheet, [at])]

    starts, ends = ([at] for at in sheet.interval) if sheet.interval else map(named, (_START, _END))
    if len(starts) != 1 or len(ends) != 1 or starts == ends:
        return {}
    (start,), (end,) = starts, ends
    others = (role for at, role in claims.items() if at not in (start, end))
    has_time = any(role.name == "time" and role.rank < 2 for role in others)
    stated = [claims[at].name for at in (start, end) if claims.get(at, Role()).rank == _STATED]
    is_overruled = claims.get(end) == Role("time", _STATED) or set(stated) - {"time", "end"}
    if is_overruled or (has_time and not stated):
        return {}
    return {start: Role("time", _STATED), end: Role("end")}


def _readable_time(sheet: Sheet, claims: dict[int, Role]) -> dict[int, Role]:
    """If the column that is named as the time holds none: another, best one with a zone."""
    named = _winners(claims).get("time")
    if named is None or claims[named].rank <= _PRODUCED:
        return {}
    first = sheet.cells[named].iloc[:_SAMPLE_ROWS].dropna().astype(str).str.strip()
    if any(map(appearance.is_value, first)) or is_clock(sheet.cells[named]):
        return {}
    others = [
        at
        for at in sheet.cells
        if claims.get(at, Role("time")).name == "time" and is_time(sheet.cells[at])
    ]
    zoned = [at for at in others if roles.zone(sheet.headers[at])]
    chosen = zoned or others
    return {chosen[0]: Role("time", _PRODUCED)} if len(chosen) == 1 else {}


def _valid_and_run(sheet: Sheet, claims: dict[int, Role]) -> dict[int, Role]:
    """Beside a valid time, another time is the run's, as in a table made with cfgrib."""
    timed = [at for at, role in claims.items() if role.name == "time" and _dated(sheet.cells[at])]
    other = [at for at in timed if "valid" not in sheet.headers[at].lower()]
    free = not any(role.name == "run_time" for role in claims.values())
    settled = free and (len(timed), len(other)) == (2, 1) and claims[other[0]].rank > _STATED
    return {other[0]: Role("run_time")} if settled else {}


def _times_by_content(sheet: Sheet, found: Keys, claims: dict[int, Role]) -> Keys:
    """The time where no name gave it, and the time of day that goes with a date."""
    unclaimed = [at for at in sheet.cells if at not in claims]
    if not found.keys() & {"time", "date", "run_time", "month", "day_of_year"}:
        first = next((at for at in unclaimed if _dated(sheet.cells[at])), None)
        if first is None:
            return {}
        role = "date" if _clocks(sheet, unclaimed) else "time"
        found = {role: first}
        return found | _times_by_content(sheet, found, claims | {first: Role("date")})
    if "date" in found and not found.keys() & {"time", "hour"}:
        clocks = _clocks(sheet, unclaimed)
        return {"time": clocks[0]} if clocks else {}
    if {"date", "time"} <= found.keys() and is_clock(sheet.cells[found["time"]]):
        zone = roles.zone(sheet.headers[found["date"]])
        timed = (at for at, role in claims.items() if role.name == "time")
        alike = [at for at in timed if roles.zone(sheet.headers[at]) == zone]
        return {"time": alike[0]} if alike and found["time"] not in alike else {}
    return {}


def _clocks(sheet: Sheet, places: list[int]) -> list[int]:
    texts = (at for at in places if sheet.cells[at].dtype.kind not in "fiuM")
    return [
        at for at in texts if any(appearance.is_clock(str(c)) for c in sheet.cells[at].iloc[:5])
    ]


def _check_run(sheet: Sheet, found: Keys, claims: dict[int, Role]) -> None:
    """A run time that is mistaken or lost lets a backtest see the future."""
    headers = sheet.headers
    timed = found.keys() & {"time", "date", "month"}
    if "run_time" in found:
        if not timed and "lead" not in found:
            raise InputError(
                f"{headers[found['run_time']]} is the run's time, and no column says when each row "
                "is valid. Name it with --columns=COLUMN=time or --columns=COLUMN=lead."
            )
    elif "lead" in found and timed:
        at = found[min(timed, key=roles.CLOCK.index)]
        if "valid" not in headers[at].lower() and claims.get(at, Role()).rank > _STATED:
            raise InputError(
                f"beside the lead {headers[found['lead']]}, {headers[at]} could be the run's time "
                f"or the valid time. Give --columns='{headers[at]}=run_time' (or =time)."
            )
    else:
        unclaimed = [at for at in sheet.cells if at not in claims and at not in found.values()]
        dated = [headers[at] for at in unclaimed if _dated(sheet.cells[at])]
        if dated:
            raise InputError(
                f"{dated[0]} is a second column of times. If it is the run's start, give "
                f"--columns='{dated[0]}=run_time', and else '{dated[0]}=-'."
            )
