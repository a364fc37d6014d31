"""Producers' table layouts, declared as data and recognised by their headers."""

import dataclasses
from collections.abc import Collection, Mapping

from wx_jax.data import canonical, variables
from wx_jax.errors import InputError

_OWN_NAMES = (*canonical.KEYS, *variables.STANDARD, *variables.PLACE)


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How one producer's table maps onto the canonical one.

    Attributes:
        name: What `inspect` calls it.
        signature: The headers that, together, identify it.
        columns: Header to `name` or `name:unit`. Other columns keep their headers as names.
        time_format: A `strptime` format, or ISO8601.
    """

    name: str
    signature: tuple[str, ...] = ()
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    time_format: str = "ISO8601"

    def meaning(self, header: str, overrides: Mapping[str, str]) -> tuple[str, str]:
        """A column's name and unit. The unit is empty if it is the standard one."""
        plain = "_".join(header.lower().split())
        own = plain if plain in _OWN_NAMES else header
        if (stated := overrides.get(header, self.columns.get(header))) is None:
            return own, ""
        name, _, unit = stated.partition(":")
        if not name:
            raise InputError(f"--columns gives {header} no name. Write {header}=NAME or NAME:UNIT.")
        return name, unit


CANONICAL = Dialect("canonical")
_DIALECTS = (
    Dialect(
        name="airport",
        signature=("DateTime", "V", "DIR"),
        columns={
            "DateTime": "time",
            "V": "wind_speed",
            "VX": "wind_u",
            "VY": "wind_v",
            "DIR": "wind_direction",
            "TP": "temperature:K",
            "RH": "humidity",
            "SLP": "pressure",
        },
        time_format="%Y-%m-%d-%H:%M:%S",
    ),
)


def recognise(headers: Collection[str]) -> Dialect:
    return next((d for d in _DIALECTS if set(d.signature) <= set(headers)), CANONICAL)
