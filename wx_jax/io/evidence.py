"""The order in which a reader believes what it is told of a column."""

import enum
import re
from typing import NamedTuple

from wx_jax.meteo import column_names, units
from wx_jax.meteo.column_names import Match, Name
from wx_jax.meteo.variables import STANDARD

_SHORTEST_CLEAR_UNIT = 2  # Letters. One alone may be a remark.


class Source(enum.IntEnum):
    """The lowest wins. A weaker source never overrules a stronger one."""

    FLAG = enum.auto()
    FILE = enum.auto()
    PRODUCER = enum.auto()
    NAME = enum.auto()
    VALUES = enum.auto()

    def __str__(self) -> str:
        return ("--columns", "the file", "its producer", "its name", "its values")[self - 1]


class Unit(NamedTuple):
    text: str = ""
    source: Source = Source.NAME


def strongest(*claims: Unit) -> Unit:
    """Returns the unit to believe. One that is known goes before what may be only a remark."""
    made = [claim for claim in claims if claim.text]

    def doubt(claim: Unit) -> tuple[bool, Source]:
        return claim.source > Source.FLAG and not units.is_known(claim.text), claim.source

    return min(made, key=doubt, default=Unit())


def of_header(header: str, name: Name) -> Unit:
    """Returns the unit of a parsed header. In brackets it is stated, and at its end a guess."""
    is_stated = re.search(rf"[(\[]\s*{re.escape(name.unit)}", column_names.narrow(header))
    return Unit(name.unit, Source.FILE if is_stated else Source.NAME)


def unless_contradicted(name: Name) -> Name:
    """Drops what a name suggests if the unit is that of another quantity, as MW is for `Wind`."""
    if (
        not name.kind
        or name.fit == Match.EXACT
        or units.conversion(name.unit, STANDARD[name.kind].units)
    ):
        return name
    is_clear = len(units.spelling(name.unit)) >= _SHORTEST_CLEAR_UNIT
    is_degrees = units.conversion(name.unit, units.ANGLE)  # A temperature is in those too.
    return (
        Name(name.bare, name.unit)
        if is_clear and units.is_known(name.unit) and not is_degrees
        else name
    )
