"""Columns that qualify another's values: quality codes, and where each value came from."""

import re

import pandas as pd

from wx_jax.errors import listing
from wx_jax.io.context import ReadContext
from wx_jax.io.tables.sheet import Sheet
from wx_jax.meteo import column_names

_QUALIFIERS = (
    "quality code|measurement code|report type|source code|source station id|source"
    "|qc agg|qartod|(?:quality|qc|qa)(?: flag)?|flag|qual"
)
_AFTER, _BEFORE = re.compile(f"(.+?) ({_QUALIFIERS})"), re.compile(f"({_QUALIFIERS}) (.+)")
_BAD_WORDS = r"(?i:bad|fail(ed)?|invalid|erroneous|error|rejected|missing)"
# By the qualifier: the cells that rule a value out, and why.
_RULED_OUT = {
    # ISD's two codes for "erroneous", and the letters of the checks that GHCNh adds. The capitals
    # with which ISD accepts a value are not among those, and it has no small letter.
    "quality code": (rf"[37a-zLFDWKTSVNEH]|{_BAD_WORDS}", "flagged as erroneous"),
    "qc agg": ("4", "flagged as erroneous"),
    "qartod": ("4", "flagged as erroneous"),
    "source": (r"(?i:.*(mosmix|forecast|model|era5|reanalysis|interpol|filled).*)", "from a model"),
}
_DESCRIPTIVE = ("measurement code", "report type", "source code", "source station id")


def applied(sheet: Sheet, context: ReadContext) -> Sheet:
    """Returns observations without such columns, and without the values that they rule out."""
    if context.is_nwp:
        return sheet
    words = {
        at: column_names.words(column_names.split_unit(sheet.headers[at])[0]) for at in sheet.cells
    }
    places = {name: at for at, name in words.items()}
    cells = sheet.cells
    unknown = []
    for at, name in words.items():
        owner, qualifier = _owner_and_qualifier(name)
        if not owner or owner not in places or context.meaning(sheet.headers[at], at + 1):
            continue
        if sheet.headers[at] == context.hints.outages:
            continue
        marks = sheet.cells[at].dropna()
        cells = cells.drop(columns=at)
        if qualifier in _DESCRIPTIVE or places[owner] not in cells:
            continue
        pattern, reason = _RULED_OUT.get(qualifier, (_BAD_WORDS, "flagged as erroneous"))
        different = {mark: str(mark).strip().removesuffix(".0") for mark in pd.unique(marks)}
        bad = [mark for mark, text in different.items() if re.fullmatch(pattern, text)]
        column = cells[places[owner]]
        ruled_out = sheet.cells[at].isin(bad) & column.notna()
        if ruled_out.any():
            context.assume(
                f"Values of {sheet.headers[places[owner]]} that are {reason} are not used."
            )
            cells[places[owner]] = column.mask(ruled_out)
        elif qualifier not in _RULED_OUT and len(different) > 1:
            unknown.append(sheet.headers[at])
    if unknown:
        context.assume(
            f"The codes in {listing(unknown, 4)} mean different things to different producers, so "
            "no value is left out for them. If a code marks a value as bad, delete that value from "
            "the file."
        )
    return sheet._replace(cells=cells)


def _owner_and_qualifier(name: str) -> tuple[str, str]:
    """Splits `wind speed qc` or `qc wind speed`. Both parts are empty for any other name."""
    after = _AFTER.fullmatch(name)
    if after:
        return after[1], after[2]
    before = _BEFORE.fullmatch(name)
    if before:
        return before[2], before[1]
    return "", ""
