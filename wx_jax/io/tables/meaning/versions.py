"""NWP columns that are versions of one variable: an ensemble's members, or earlier runs."""

import re
from typing import NamedTuple

import pandas as pd

from wx_jax.io import ensemble_files
from wx_jax.io.context import ReadContext
from wx_jax.io.tables.meaning import measures
from wx_jax.io.tables.meaning.columns import ValueColumn
from wx_jax.io.tables.sheet import Sheet

_SUFFIX = re.compile(r"_previous_day(?P<days>\d)|_member(?P<member>\d+)")


class Version(NamedTuple):
    days: int = 0  # Its run is at least this much older than its valid time.
    member: int = ensemble_files.CONTROL


Versions = dict[Version, dict[str, pd.Series]]  # The cells of each, by their plain header.


def set_aside(sheet: Sheet, context: ReadContext) -> tuple[Sheet, Versions]:
    """Takes out columns such as `wind_member01`. Each variable keeps one plain column."""
    if not context.is_nwp:
        return sheet, {}
    found: Versions = {}
    headers = list(sheet.headers)
    cells = sheet.cells
    for at in sheet.cells:
        # The groups of `_SUFFIX` are named after the fields of `Version`.
        suffixes = _SUFFIX.finditer(headers[at])
        numbers = {str(suffix.lastgroup): int(suffix[suffix.lastindex or 0]) for suffix in suffixes}
        if numbers and not context.meaning(headers[at], at + 1):
            plain = _SUFFIX.sub("", headers[at])
            found.setdefault(Version(**numbers), {})[plain] = sheet.cells[at]
            if plain in headers:
                cells = cells.drop(columns=at)
            else:
                headers[at] = plain
    if found:
        usual = {sheet.headers[at]: cells[at] for at in cells if headers[at] == sheet.headers[at]}
        found[Version()] = usual | found.get(Version(), {})
    return sheet._replace(headers=headers, cells=cells), found


def stacked(
    frame: pd.DataFrame,
    sheet: Sheet,
    variables: list[ValueColumn],
    versions: Versions,
    context: ReadContext,
) -> pd.DataFrame:
    """Returns a frame of keys once for each version, with that version's values."""
    has_runs = any(version.days for version in versions)
    has_members = any(version.member for version in versions)
    frames = []
    for (days, member), by_header in versions.items():
        present = [v for v in variables if sheet.headers[v.place] in by_header]
        if not present:
            continue
        cells = pd.DataFrame({v.place: by_header[sheet.headers[v.place]] for v in present})
        measured = measures.read(sheet._replace(cells=cells), present, False, context)
        keys = frame
        if has_members:
            keys = keys.assign(member=member)
        if has_runs:
            keys = keys.assign(run_time=keys["time"] - pd.Timedelta(days=days))
        frames.append(measures.added(keys, measured))
    if has_runs:
        context.note("A previous_dayN column is from a run N days before its time, or an older one")
    if has_members:
        members = {version.member for version in versions}
        context.note(f"The columns of {len(members)} members are one ensemble")
    return pd.concat(frames, ignore_index=True)
