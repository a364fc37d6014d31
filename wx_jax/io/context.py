"""What a user says about their files, and the record of what was understood and assumed."""

import codecs
import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from wx_jax import durations
from wx_jax.errors import InputError, unknown, warn
from wx_jax.meteo import column_names

SKIP, EVERY = "-", "*"  # In `columns`: a meaning that leaves a column out, and any header.
ZONE, STAMPS = "The time", "--stamps"  # In `ReadContext.stated`, beside the headers.
COLUMNS_FLAG = "--columns"  # As the readers' messages write it.
_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "grid_winds": ("earth", "grid"),
    "stamps": ("start", "end"),
}


class NotDataError(InputError):
    """A file holds no series. That is no mistake where it only lies beside the data."""


class DamageError(InputError):
    """A library could not make sense of a file."""


class Stated(NamedTuple):
    """One meaning in `columns`: `name[:unit][@station][+lead]`. A time's unit is its format."""

    name: str
    unit: str = ""
    station: str = ""
    lead: str = ""

    @classmethod
    def of(cls, text: str) -> "Stated":
        text, *lead = re.split(r"\+(?=\d+(?:min|h|d)$)", text)
        meaning, _, station = text.partition("@")
        name, _, unit = meaning.partition(":")
        return cls(name.strip(), unit.strip(), station.strip(), *lead)


@dataclasses.dataclass(frozen=True)
class Hints:
    """What settles the things that a file leaves open. `read_observations` describes each."""

    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[str | float] = ()
    file_station: str | None = None
    start: str | None = None
    interval: str | None = None
    grid_winds: str | None = None
    stamps: str | None = None
    month: str | None = None
    outages: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise unknown(name, getattr(self, name), choices)
        for header, meaning in self.columns.items():
            if not Stated.of(meaning).name:
                raise InputError(f"--columns gives {header} no name. Write {header}=NAME[:UNIT].")
        if self.timezone and durations.zone(self.timezone) is None:
            raise InputError(
                f"timezone={self.timezone} is unknown. Write it like Europe/Paris, UTC or +05:30."
            )
        if self.month and not re.fullmatch(r"(19|20)\d\d-(0[1-9]|1[012])", self.month):
            raise InputError(f"month={self.month} is no month. Write it like 2024-05.")
        if self.interval and not (self.start and durations.seconds(self.interval, "interval")):
            raise InputError("--interval needs --start, and must be above zero.")
        try:
            re.compile(self.file_station or "")
            b"a".decode(codecs.lookup(self.encoding or "utf-8").name, "ignore")
        except re.error as error:
            raise InputError(f"file_station is no regular expression: {error}.") from None
        except LookupError:
            raise InputError(f"encoding={self.encoding} is unknown. Try cp1250 or gbk.") from None

    @property
    def missing_numbers(self) -> list[float]:
        """Those of the marks in `missing` that are numbers."""
        numbers = (pd.to_numeric(str(mark).strip(), errors="coerce") for mark in self.missing)
        return [float(number) for number in numbers if pd.notna(number)]


def checked_hints(given: dict[str, Any]) -> Hints:
    """Returns a reader's keywords as hints, or raises InputError for one that is unknown."""
    for name in given.keys() - Hints.__annotations__.keys():
        raise unknown("argument", name, Hints.__annotations__)
    if isinstance(given.get("missing"), str | int | float):
        given = given | {"missing": [given["missing"]]}
    return Hints(**{name: value for name, value in given.items() if value is not None})


@dataclasses.dataclass
class ReadContext:
    """The state of one call of a reader: the user's hints, and what the files have shown so far."""

    hints: Hints
    is_nwp: bool = False
    columns_flag: str = COLUMNS_FLAG  # The one that gave `hints.columns`.
    places: pd.DataFrame | None = None  # By station.
    capacities: list[pd.DataFrame] = dataclasses.field(default_factory=list)  # Files' own.
    station_ids: set[str] = dataclasses.field(default_factory=set)  # Known without places.
    only: frozenset[str] | None = None  # The ids to read, where not all are wanted.
    understood: dict[str, None] = dataclasses.field(default_factory=dict)  # Ordered sets.
    assumed: dict[str, None] = dataclasses.field(default_factory=dict)
    headers: dict[str, None] = dataclasses.field(default_factory=dict)
    # The unit or zone that hints gave, by header.
    stated: dict[str, str] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)  # Of users' own variables.
    # What else is known of a variable, for its attributes.
    attributes: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    heights: dict[str, float] = dataclasses.field(default_factory=dict)  # Of the standard ones.
    absent: set[str] = dataclasses.field(default_factory=set)  # Sensors that a logger lacks.
    # See `data/aliases.py`.
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)
    station_aliases: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def timezone_flag(self) -> str:
        return "--nwp_timezone" if self.is_nwp else "--timezone"

    @property
    def stamps_flag(self) -> str:
        return "--nwp_stamps" if self.is_nwp else "--stamps"

    @property
    def keeps_only_named(self) -> bool:
        """Whether `columns` leaves out all variables that it does not name."""
        return self.hints.columns.get(EVERY) == SKIP and bool(self.meaning(EVERY))

    def worded(self, message: str) -> str:
        """Returns `message`, with its remedy naming the flag that these files obey."""
        return message.replace(COLUMNS_FLAG, self.columns_flag)

    def note(self, fact: str) -> None:
        self.understood[self.worded(fact)] = None

    def assume(self, assumption: str, *, quietly: bool = False) -> None:
        assumption = self.worded(assumption)
        if assumption not in self.assumed and not quietly:
            warn(f"In the NWP: {assumption}" if self.is_nwp else assumption)
        self.assumed[assumption] = None

    def meaning(self, header: str, number: int | None = None) -> Stated | None:
        """What `columns` says of a header: in any case, without its unit, or by its number."""
        key = self._key_in_columns(header, number)
        stated = None if key is None else Stated.of(self.hints.columns[key])
        self.headers[key or header] = None
        self.stated[key or header] = stated.unit if stated else ""
        return stated

    def _key_in_columns(self, header: str, number: int | None) -> str | None:
        columns = self.hints.columns
        if header in columns:
            return header
        if str(number) in columns:
            return str(number)
        without_unit, _ = column_names.split_unit(header)
        for key in columns:
            if key.lower() in (header.lower(), without_unit.lower()):
                return key
        return None


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Puts a file's name before the errors within."""
    try:
        yield
    except InputError as error:
        joint = "," if str(error).startswith(("line ", "column ", "sheet ")) else ":"
        raise type(error)(f"{place}{joint} {error}") from None


@contextlib.contextmanager
def damage_refused(kind: str) -> Iterator[None]:
    """Turns a library's errors into DamageError. On a damaged file they can be of any type."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        raise DamageError(f"it is damaged, or is not {kind} that can be read ({cause}).") from None
