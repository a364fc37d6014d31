"""NWP columns that are versions of one variable: an ensemble's members, earlier runs, or leads."""

import collections
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from wx_jax import durations
from wx_jax.durations import HOUR
from wx_jax.io import ensemble_files
from wx_jax.io.context import NotDataError, ReadContext, Stated
from wx_jax.io.tables import roles
from wx_jax.io.tables.meaning import measures
from wx_jax.io.tables.meaning.columns import ValueColumn
from wx_jax.io.tables.sheet import Sheet

_SUFFIX = re.compile(r"_previous_day(?P<days>\d)|_member(?P<member>\d+)")

_LEAD = re.compile(r"(?i)(?:^|[._ ]+)(?:k|lead[_ ]?|fh|t ?\+ ?|\+)(\d{1,3})h?(?=$| ?[(\[])")


class Version(NamedTuple):
    days: int = 0  # Its run is at least this much older than its valid time.
    member: int = ensemble_files.CONTROL
    lead: int = 0  # Seconds after its row's time, which is then the run's.


Versions = dict[Version, dict[str, pd.Series]]  # The cells of each, by their plain header.


def leads(sheet: Sheet, context: ReadContext) -> dict[int, tuple[str, int]]:
    """Returns the plain header and the seconds of each column of one lead, such as `Ta.k3`."""
    stated, named = {}, {}
    firsts: dict[Stated, str] = {}  # The first column of a variable stands for all of its leads.
    has_key = any(roles.of(header).name == "lead" for header in sheet.headers)
    for at in sheet.cells if context.is_nwp else ():
        header = sheet.headers[at]
        meaning, suffix = context.meaning(header, at + 1), _LEAD.search(header)
        if meaning and meaning.lead:
            plain = firsts.setdefault(meaning._replace(lead=""), header)
            stated[at] = plain, durations.seconds(meaning.lead, "lead")
        elif suffix and not (meaning or has_key or context.keeps_only_named):
            named[at] = _LEAD.sub("", header).strip() or "value", HOUR * int(suffix[1])
    uses = collections.Counter(plain for plain, _ in named.values())
    named = {at: found for at, found in named.items() if uses[found[0]] > 1}
    if named:
        header = sheet.headers[next(iter(named))]
        context.assume(
            f"Columns such as {header} are taken as leads in hours, and each row as a run. "
            f"--columns='{header}=NAME+90min' states another lead.",
        )
    return named | stated


def set_aside(sheet: Sheet, context: ReadContext) -> tuple[Sheet, Versions]:
    """Takes out columns such as `wind_member01`. Each variable keeps one plain column."""
    if not context.is_nwp:
        return sheet, {}
    found: Versions = {}
    headers = list(sheet.headers)
    cells, of_leads = sheet.cells, leads(sheet, context)
    for at in sheet.cells:
        # The groups of `_SUFFIX` are named after the fields of `Version`.
        suffixes = _SUFFIX.finditer(headers[at])
        numbers = {str(suffix.lastgroup): int(suffix[suffix.lastindex or 0]) for suffix in suffixes}
        plain = _SUFFIX.sub("", headers[at])
        if at in of_leads:
            plain, numbers["lead"] = of_leads[at]
        if at in of_leads or (numbers and not context.meaning(headers[at], at + 1)):
            found.setdefault(Version(**numbers), {})[plain] = sheet.cells[at]
            if plain in headers and plain != headers[at]:
                cells = cells.drop(columns=at)
            else:
                headers[at] = plain
    if found:
        unchanged = (at for at in cells if headers[at] == sheet.headers[at] and at not in of_leads)
        usual = {sheet.headers[at]: cells[at] for at in unchanged}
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
    has_leads = any(version.lead for version in versions)
    frames, refusals = [], []
    for (days, member, lead), by_header in versions.items():
        present = [v for v in variables if sheet.headers[v.place] in by_header]
        if not present:
            continue
        cells = pd.DataFrame({v.place: by_header[sheet.headers[v.place]] for v in present})
        try:
            measured = measures.read(sheet._replace(cells=cells), present, False, context)
        except NotDataError as refusal:  # This version has text alone, such as remarks.
            refusals.append(refusal)
            continue
        keys = frame
        if has_members:
            keys = keys.assign(member=member)
        if has_runs:
            keys = keys.assign(run_time=keys["time"] - pd.Timedelta(days=days))
        if has_leads:
            run_time = keys["run_time" if "run_time" in keys else "time"]
            keys = keys.assign(run_time=run_time, time=run_time + np.timedelta64(lead, "s"))
        frames.append(measures.added(keys, measured))
    if refusals and not frames:
        raise refusals[0]
    if has_runs:
        context.note("A previous_dayN column is from a run N days before its time, or an older one")
    if has_members:
        members = {version.member for version in versions}
        context.note(f"The columns of {len(members)} members are one ensemble")
    return pd.concat(frames, ignore_index=True)
