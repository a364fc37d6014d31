"""Which of a file's columns are the standard variables, and whether their values bear that out."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wx_jax.data import names, units, variables
from wx_jax.data.names import Fit, Name
from wx_jax.data.variables import DIRECTION, SPEED, STANDARD, U, V
from wx_jax.errors import InputError, listing
from wx_jax.io.reading import Reading, Stated

_HEIGHTS = {SPEED: 10, U: 10, V: 10, DIRECTION: 10, "temperature": 2, "humidity": 2}
# Loggers' and archives' marks for a missing value. The second kind counts only where it is no
# possible value of a standard variable.
MISSING = (-999, -999.9, -999.99, -7999, -9999, -9999.9, -9999.99, -99999)
_NINES = (-99, -99.9, -99.99, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 99999)
_STRONGEST_USUAL_WIND = 30  # m/s. No site has a median above it.
_SAMPLE = 100_000


class Meaning(NamedTuple):
    header: str
    name: str
    unit: str = ""
    kind: str = ""  # The standard variable whose unit it is converted to.
    station: str = ""

    @classmethod
    def stated(cls, header: str, stated: Stated, unit: str) -> "Meaning":
        """`unit` is what the file itself says, which the user's word overrides."""
        kind = names.parse(stated.name).kind
        if kind and stated.unit:
            variables.conversion(kind, stated.unit)
        return cls(header, stated.name, stated.unit or unit, kind, stated.station)


def choose(
    headers: Sequence[str], parsed: Sequence[Name], taken: dict[str, Name], reading: Reading
) -> list[Meaning]:
    """Gives each standard name to the column that fits it best. The others keep their own.

    `taken` holds the standard names that other columns already have.
    """
    chosen: dict[int, str] = {}
    taken = dict(taken)
    for kind in STANDARD:
        rivals = [i for i, name in enumerate(parsed) if name.kind == kind and name.fit < Fit.NONE]
        if kind in (U, V) and not {U, V} <= {*taken, *(name.kind for name in parsed)}:
            rivals = [i for i in rivals if parsed[i].fit == Fit.EXACT]
        if kind in taken or not rivals:
            continue
        beside = taken[SPEED].height if kind == DIRECTION and SPEED in taken else None
        best = _best(kind, {i: parsed[i] for i in rivals}, beside, reading.is_nwp)
        which = listing(headers[i] for i in best)
        if len(best) == 1:
            chosen[best[0]], taken[kind] = kind, parsed[best[0]]
        elif best and kind == SPEED and not reading.is_nwp:
            raise InputError(
                f"{which} could each be the {SPEED}. Choose with "
                f"--columns='{headers[best[0]]}={SPEED}'. If each is a station, "
                f"give --columns='*={SPEED}'."
            )
        elif best:
            reading.assume(
                f"{which} could each be the {kind}, so each keeps its own name. Choose with "
                f"--columns='{headers[best[0]]}={kind}'."
            )
    bare = collections.Counter([*taken, *(n.bare for i, n in enumerate(parsed) if i not in chosen)])
    meanings = []
    for i, (header, name) in enumerate(zip(headers, parsed, strict=True)):
        own = name.bare if bare[name.bare] == 1 else header
        own = f"other_{own}" if own in taken and name.fit != Fit.EXACT and own != header else own
        meanings.append(Meaning(header, chosen.get(i, own), name.unit, name.kind))
    return meanings


def _best(kind: str, rivals: dict[int, Name], beside: float | None, is_nwp: bool) -> list[int]:
    """The likeliest columns. A vane belongs with the anemometer `beside` it."""
    usual = beside or _HEIGHTS.get(kind)

    def rank(name: Name) -> tuple[bool, bool, Fit]:
        elsewhere = name.height is not None and name.height != usual
        return name.fit != Fit.EXACT, elsewhere, name.fit

    lowest = min(map(rank, rivals.values()))
    # An NWP's heights and levels may lie in several files, so one alone proves nothing.
    if lowest[1] and (is_nwp or kind in (U, V)):
        return []
    return [
        i for i, name in rivals.items() if rank(name)[: 3 - lowest[1]] == lowest[: 3 - lowest[1]]
    ]


def standard_values(
    values: Float[np.ndarray, "*shape"], meaning: Meaning, reading: Reading, plain: bool = False
) -> Float[np.ndarray, "*shape"]:
    """A column in its standard unit. `plain` is the canonical form, which needs to state none."""
    header, name, unit, kind, _ = meaning
    if not kind:
        scale, unit = units.scaled(unit)
        reading.units |= {name: unit} if unit else {}
        return values if scale == 1 else values * scale
    found = units.conversion(unit, STANDARD[kind].units)
    factor, offset = found or (1, 0)
    if not found and units.spelling(unit) in ("bft", "beaufort"):
        raise InputError(f"column {header}: Beaufort forces are no speeds. Convert them to m/s.")
    low, high = STANDARD[kind].possible
    converted = values if (factor, offset) == (1, 0) else values * factor + offset
    if (outside := (converted < low) | (converted > high)).any():
        converted = np.where(outside & _among(values, _NINES), np.nan, converted)
        values = np.where(np.isnan(converted), np.nan, values)
    if name not in STANDARD:
        reading.units |= {name: STANDARD[kind].unit} if found else {}
        return converted
    sample = values.ravel()[:: max(values.size // _SAMPLE, 1) | 1]
    sample = sample[np.isfinite(sample)]
    if kind == DIRECTION and factor == 1 and _signed(sample):
        reading.assume(f"{header} runs from -180 to 180, and -90 is taken as 270.", quietly=True)
        return converted % 360
    if doubt := _contradiction(sample, kind, factor, offset, bool(found)):
        raise InputError(
            f"column {header}: its values, from {sample.min():.5g} to {sample.max():.5g}, are not "
            f"{kind} in {unit if found else STANDARD[kind].unit}. If they are in {doubt}, give "
            f"--columns='{header}={kind}:{doubt}'."
        )
    if not found and not plain:
        said = f"a unit that is not known ({unit})" if unit else "no unit"
        reading.assume(
            f"{header} has {said}, and is taken as {STANDARD[kind].unit.replace('m s-1', 'm/s')}. "
            f"--columns='{header}={kind}:UNIT' states one.",
            quietly=kind not in (SPEED, U, V),
        )
    return converted


def without_marks(
    values: Float[np.ndarray, "*shape"], marks: Sequence[float]
) -> Float[np.ndarray, "*shape"]:
    suspect = (values <= max(MISSING)).any() or len(marks)
    return np.where(_among(values, (*MISSING, *marks)), np.nan, values) if suspect else values


def describe(meanings: Sequence[Meaning], reading: Reading) -> None:
    for header, name, unit, kind, _ in meanings:
        if header != name:
            reading.note(f"{header} is {name}" + f" in {unit}" * bool(unit))
        elif kind and units.conversion(unit, STANDARD[kind].units) not in (None, (1, 0)):
            reading.note(f"{name} is in {unit}")


def _among(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    return np.isin(values, np.array(marks, values.dtype))


def _signed(sample: Float[np.ndarray, " value"]) -> bool:
    negative = sample[sample < 0]
    plenty = len(negative) > len(sample) / 20 and len(np.unique(negative)) > 2
    return bool(plenty and 2 * np.pi < abs(sample).max() <= 180)


def _contradiction(
    sample: Float[np.ndarray, " value"], kind: str, factor: float, offset: float, stated: bool
) -> str:
    """The unit that the values suggest, if they cannot be in the one that they were read in.

    A few wild values, or one that a dead sensor repeats, are left to quality control.
    """
    low, high = STANDARD[kind].possible

    def wild(factor: float, offset: float) -> np.ndarray:
        return sample[(sample * factor + offset < low) | (sample * factor + offset > high)]

    if not len(sample):
        return ""
    different, impossible = len(np.unique(sample)), wild(factor, offset)
    varied = len(np.unique(impossible)) > 2 and len(impossible) > len(sample) / 10
    if (
        (varied or len(impossible) == len(sample))
        and sample.any()
        and (different > 1 or not stated)
    ):
        others = sorted(variables.unit_choices(kind), key=lambda unit: unit != "k")
        for other in (*others, f"0.1 {variables.unit_choices(kind)[0]}"):
            if len(wild(*variables.conversion(kind, other))) <= len(impossible) / 20:
                return other
    if stated:
        return ""
    if kind == SPEED and len(sample) >= 48 and np.median(sample) > _STRONGEST_USUAL_WIND:
        return "km/h"
    if kind == "humidity" and different > 2 and sample.max() <= 1.1:
        return "fraction"
    if kind == DIRECTION and different > 12 and abs(sample).max() <= 2 * np.pi + 0.01:
        return "rad"
    return ""
