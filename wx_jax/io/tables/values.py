"""Cells to numbers: missing marks, decimal commas, compass points and coordinates."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax.io import standard_columns
from wx_jax.io.context import ReadContext
from wx_jax.io.tables.sheet import refuse
from wx_jax.meteo.column_names import narrow
from wx_jax.meteo.variables import DIRECTION, SPEED

COMMON_MISSING = ["", "NA", "NaN", "nan", "NAN", "N/A", "null", "NULL", "M", "MM", "-"]
MISSING = {
    *(mark.lower() for mark in COMMON_MISSING),
    *("n.a.", "n.a", "none", "nil", "nat", "<na>", "missing", "nodata", "no data", "mq", "\\n"),
    *("#n/a", "#na", "#nv", "#n/d", "#value!", "#div/0!", "#num!", "#ref!", "k.a.", "n/d", "n/e"),
    *("inf", "-inf", "+inf", "-nan", "?", "–", "—", "."),
}
GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}

_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_WORDS: dict[str, dict[str, float]] = {
    "": dict.fromkeys(("no precipitation", "trace of precipitation", "trace"), 0.0),
    SPEED: dict.fromkeys(("calm", "clm", "c"), 0.0),
    DIRECTION: {point: 22.5 * at for at, point in enumerate(_POINTS.split())}
    | dict.fromkeys(("calm", "clm", "c", "vrb", "var", "variable", "vr", "v"), math.nan),
}
# Other languages' letters for east, south and west: Dutch, German, and French or Spanish. The key
# is the letter that tells the language, and the first key that a column has counts.
_OTHER_POINTS = {"z": "ozw", "w": "osw", "e": "eso"}
_BLOWING = re.compile(r"^(wind )?(blowing )?from( the)? |, no wind$| wind direction$")
_NORMAL = re.compile(r"0([.,]0*)?|no?|false|ok|normal|running|available")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_BAD, _UNSURE = math.inf, -math.inf  # What a cell gives that is no number, or could be two.


def numbers(
    column: pd.Series,
    kind: str,
    decimal: str,
    context: ReadContext,
    codes: Mapping[float | str, float] | None = None,
) -> Float[np.ndarray, " row"] | None:
    """A column's values, or None if it is plainly text. `kind` is its standard variable."""
    codes = codes or {}
    missing_marks = [str(mark).strip().lower() for mark in context.hints.missing]
    if column.dtype.kind in "mM":
        return None
    if column.dtype.kind in "fiub":
        found = column.to_numpy(float, na_value=np.nan)
    else:
        words = _directions(column) if kind == DIRECTION else _WORDS.get(kind, {})
        words = words | dict.fromkeys(missing_marks, math.nan)
        words |= {code.lower(): value for code, value in codes.items() if isinstance(code, str)}
        sure = bool(context.hints.decimal) or any("," in str(c) for c in column.dropna().unique())
        if kind and kind != "pressure":  # The other variables need no thousands mark.
            decimal, sure = "any", True
        found = each(column, lambda cell: _number(cell, words, decimal, sure))
        bad, unsure = found == _BAD, found == _UNSURE
        if bad.sum() > np.isfinite(found).sum() + unsure.sum():
            return None
        refuse(
            column,
            unsure,
            "--decimal=point or --decimal=comma to tell a decimal mark from a thousands mark",
        )
        refuse(
            column,
            bad,
            "a number like 4.5, or an empty cell. --missing names other marks, and "
            f"--columns='{column.name}=-' leaves the column out",
        )
    for code, value in codes.items():
        if not isinstance(code, str):
            found = np.where(found == code, value, found)
    return standard_columns.without_marks(found, context.hints.missing_numbers)


def marks(column: pd.Series) -> Float[np.ndarray, " row"]:
    """Returns 0 where a status says that all is normal, and 1 elsewhere. Empty cells stay so."""
    return each(column, lambda cell: float(cell not in MISSING and not _NORMAL.fullmatch(cell)))


def has_compass_points(column: pd.Series) -> bool:
    if column.dtype.kind in "fiu":
        return False
    first = [_abbreviated(str(cell).strip().lower()) for cell in column.iloc[:50].dropna()]
    return sum(cell in _POINTS.split() for cell in first) > len(first) / 2


def _directions(column: pd.Series) -> dict[str, float]:
    """O is east in German and Dutch, and west in French and Spanish. The other points tell."""
    cells = (str(cell).strip().lower() for cell in column.dropna().unique())
    letters = set("".join(cell for cell in cells if re.fullmatch("[neoswz]{1,3}", cell)))
    local_letters = next((points for mark, points in _OTHER_POINTS.items() if mark in letters), "")
    if not local_letters or not letters & {"o", "z"}:
        return _WORDS[DIRECTION]
    spelled = _POINTS.translate(str.maketrans("esw", local_letters)).split()
    return _WORDS[DIRECTION] | {point: 22.5 * at for at, point in enumerate(spelled)}


def _abbreviated(cell: str) -> str:
    return re.sub(r"(?<=[a-z])(orth|outh|ast|est)|[\s-]", "", _BLOWING.sub("", cell))


def labels(column: pd.Series) -> pd.Categorical:
    """Ids without padding, and without the apostrophe that keeps a spreadsheet from running one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, different = column.cat.codes, column.cat.categories
    else:
        codes, different = pd.factorize(column)
    texts = (str(int(i)) if isinstance(i, float) and i.is_integer() else str(i) for i in different)
    ids = [re.sub(r"^'(?=[=+\-@])", "", text.strip()) or None for text in texts]
    places, categories = pd.factorize(np.array([*ids, None], object))
    return pd.Categorical.from_codes(
        places.astype(np.min_scalar_type(-len(places)))[codes], categories, validate=False
    )


def each(column: pd.Series, read: Callable[[str], float]) -> Float[np.ndarray, " row"]:
    """Reads each different text once. A long column may have cells that are numbers already."""

    def value_of(cell: Any) -> float:
        if isinstance(cell, str):
            return read(narrow(cell).strip().lower().replace("−", "-"))
        return float(cell) if math.isfinite(cell) else math.nan

    codes, different = pd.factorize(column)
    found = [value_of(cell) for cell in different]
    return np.array([*found, math.nan], float)[codes]


def _number(cell: str, words: Mapping[str, float], decimal: str, sure: bool) -> float:
    if cell in words:
        return words[cell]
    if cell in MISSING or not cell.strip("-*/"):
        return math.nan
    short = _abbreviated(cell)
    if short in words:
        return words[short]
    cell = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))|\s*[°%]$", "", cell)
    if "," in cell and "." in cell:
        grouping = min(",.", key=cell.index)
        decimal_mark = "." if grouping == "," else ","
        whole_part = cell.rpartition(decimal_mark)[0]
        if not GROUPED[grouping].fullmatch(whole_part):
            return _BAD
        cell = cell.replace(grouping, "")
    elif decimal == "." and GROUPED[","].fullmatch(cell):
        cell = cell.replace(",", "")
    elif decimal == "?" and GROUPED[","].fullmatch(cell):
        return _UNSURE
    elif decimal == "," and GROUPED["."].fullmatch(cell):
        if not sure:
            return _UNSURE
        cell = cell.replace(".", "")
    cell = cell.replace(",", ".")
    return min(max(float(cell), -1e300), 1e300) if NUMBER.fullmatch(cell) else _BAD
