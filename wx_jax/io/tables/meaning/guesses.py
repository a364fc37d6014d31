"""What a column is by its unit and its values, where its name leaves that open."""

import re

import numpy as np
import pandas as pd

from wx_jax.data.base.rules import Rule
from wx_jax.data.quality.plausibility import FASTEST_WRITTEN
from wx_jax.io.context import ReadContext
from wx_jax.io.standard_columns import MISSING, NINES
from wx_jax.io.tables import values
from wx_jax.io.tables.sheet import Sheet
from wx_jax.meteo import column_names, kinds, units
from wx_jax.meteo.column_names import Match, Name
from wx_jax.meteo.variables import DIRECTION, SPEED, STANDARD, U

_SAMPLE_ROWS = 5000
_POSSIBLE_SHARE = 0.9  # More than this share of a sample must lie in the variable's range.
_NOT_OF_THE_WIND = re.compile(
    r"rotor|blade|pitch|yaw|nacelle|tip|zenith|azimuth|sun|solar|tilt|phase|heading|course|ship"
    r"|water|sea|flow|river|cloud|friction|^w\b|star|^sig"
)
_JUST_WIND = re.compile(r"(?i)wind|vind|vento?|viento")  # It may be the wind's generation.
_METRES = re.compile(r"\d ?m(?![a-z/])")  # Stated heights decide between rivals.
_CHANNEL = re.compile(r"(ch|channel|analog|sensor) ")  # A logger's name that says nothing.
# Rivals are columns whose names fit one variable. One with less than this share of the fullest
# one's values holds gusts, or has no sensor.
_SPARSE = 0.5


def borne_out(parsed: dict[int, Name], sheet: Sheet, context: ReadContext) -> dict[int, Name]:
    """Returns the columns' names, less the guesses that the other columns or the values deny."""
    found = dict(parsed)
    unexplained = {
        _ending(sheet.headers[at]) for at, name in parsed.items() if name.kind and not name.unit
    }
    for at, name in parsed.items():
        header = sheet.headers[at]
        if name.kind and len(name.unit) == 1 and name.unit == _ending(header) in unexplained:
            found[at] = name._replace(unit="")  # As F in TA_F, beside WS_F.
        elif _JUST_WIND.fullmatch(header) and not name.unit and not context.meaning(header, at + 1):
            sample = _sample(sheet.cells[at])
            too_fast = (sample > FASTEST_WRITTEN).sum()
            if too_fast > max((1 - _POSSIBLE_SHARE) * len(sample), 1):  # One may be a fault.
                found[at] = Name(header)
                context.note(f"{header} is no speed, by its values")
    return found


def _ending(header: str) -> str:
    return header.rpartition("_")[2]


def _sample(column: pd.Series) -> np.ndarray:
    first = pd.to_numeric(column.iloc[:_SAMPLE_ROWS], errors="coerce")
    return first[first.notna() & ~first.isin((*MISSING, *NINES))].to_numpy(float)


def _are_one(kind: str, names: list[Name], columns: list[pd.Series]) -> bool:
    """Whether some columns are the same values in different units."""
    conversions = [units.conversion(name.unit, STANDARD[kind].units) for name in names]
    if None in conversions or len(set(conversions)) < len(names):
        return False
    factor, offset = np.array(conversions, float).T
    table = pd.concat([column.iloc[:_SAMPLE_ROWS] for column in columns], axis=1)
    table = table.apply(pd.to_numeric, errors="coerce").dropna().to_numpy(float) * factor + offset
    return len(table) > 0 and np.mean(np.ptp(table, axis=1) <= factor.max()) > _POSSIBLE_SHARE


def refined(parsed: dict[int, Name], sheet: Sheet, context: ReadContext) -> dict[int, Name]:
    """Returns the columns' names, with the kinds and fits that their units and values show."""
    parsed = dict(parsed)
    for kind in (SPEED, DIRECTION, "temperature", "pressure"):
        rivals = [at for at, name in parsed.items() if name.kind == kind and name.fit < Match.NONE]
        if len(rivals) > 1 and not any(_METRES.search(sheet.headers[at]) for at in rivals):
            counts = {at: sheet.cells[at].count() for at in rivals}
            for at in rivals:
                is_sparse = counts[at] < _SPARSE * max(counts.values())
                if is_sparse and parsed[at].fit != Match.EXACT:
                    parsed[at] = parsed[at]._replace(fit=Match.NONE)
        if len(rivals) > 1 and _are_one(
            kind, [parsed[at] for at in rivals], [sheet.cells[at] for at in rivals]
        ):
            best = min(rivals, key=lambda at: parsed[at].fit)
            parsed |= {at: parsed[at]._replace(fit=Match.NONE) for at in rivals if at != best}
        present = {name.kind for name in parsed.values() if name.fit < Match.NONE}
        if rivals or (kind in (SPEED, DIRECTION) and U in present):
            continue
        if kind == DIRECTION and SPEED not in present:
            continue
        fitting = {}
        for at, name in parsed.items():
            if not name.kind:
                unit = _unit_if_it_fits(kind, name, sheet.column(at))
                if unit:
                    fitting[at] = unit
        if len(fitting) == 1:
            ((at, unit),) = fitting.items()
            parsed[at] = parsed[at]._replace(unit=unit, kind=kind, fit=Match.QUALIFIED)
            context.assume(
                f"{sheet.headers[at]} is taken as the {kind}, by its unit and its values. "
                f"--columns='{sheet.headers[at]}=-' leaves it out.",
                quietly=kind not in (SPEED, DIRECTION),
            )
    return parsed


def _unit_if_it_fits(kind: str, name: Name, column: pd.Series) -> str:
    header = str(column.name)
    words = column_names.words(header)
    if column_names.is_other_quantity(header) or column_names.is_relative(header):
        return ""
    if _NOT_OF_THE_WIND.search(words):
        return ""
    if Rule.suggested(header).kind not in (kinds.OTHER, kinds.ANGLE):
        return ""
    if kind == DIRECTION and values.has_compass_points(column):
        return "deg"
    if kind not in (SPEED, DIRECTION) and not _CHANNEL.match(words):
        return ""
    unit = name.unit or column_names.unit_in(header) or header.rpartition("_")[2]
    conversion = units.conversion(unit, STANDARD[kind].units)
    if not conversion or units.spelling(unit) == "ms" or column.dtype.kind not in "fiu":
        return ""
    sample = column.iloc[:_SAMPLE_ROWS].dropna().to_numpy() * conversion[0] + conversion[1]
    low, high = STANDARD[kind].possible
    is_possible = (sample >= low) & (sample <= high)
    return unit if len(sample) and np.mean(is_possible) > _POSSIBLE_SHARE else ""
