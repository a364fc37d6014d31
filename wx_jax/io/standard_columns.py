"""Which of a file's columns are the standard variables, and whether their values bear that out."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wx_jax.data.quality import plausibility
from wx_jax.errors import InputError, listing
from wx_jax.io import evidence
from wx_jax.io.context import ReadContext, Stated
from wx_jax.io.evidence import Source, Unit
from wx_jax.meteo import column_names, units, variables
from wx_jax.meteo.column_names import Match, Name
from wx_jax.meteo.variables import DIRECTION, SPEED, STANDARD, U, V

_HEIGHTS = {SPEED: 10, U: 10, V: 10, DIRECTION: 10, "temperature": 2, "humidity": 2}
# Loggers' and archives' marks for a missing value. The second kind counts only where it is no
# possible value of a standard variable.
MISSING = (-999, -999.9, -999.99, -7999, -9999, -9999.9, -9999.99, -99999)
NINES = (-99, -99.9, -99.99, 99.9, 99.99, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 99999)
_FASTEST_MARK = 50  # m/s. A speed of 99.9 that is faster than this is a mark too.
_COLDEST_KELVIN = 200
_SAMPLE = 100_000  # About so many values of a column are looked at, to judge its unit.


class Meaning(NamedTuple):
    header: str
    name: str
    unit: str = ""
    kind: str = ""  # The standard variable whose unit it is converted to.
    station: str = ""
    source: Source = Source.NAME  # Of the name.
    unit_source: Source = Source.FILE

    @classmethod
    def stated(cls, header: str, stated: Stated, unit: Unit) -> "Meaning":
        """The meaning that the user gave a header. Their unit overrides the file's `unit`."""
        kind = column_names.parse(stated.name).kind
        if kind and stated.unit:
            variables.conversion(kind, stated.unit)
        text, unit_source = evidence.strongest(Unit(stated.unit, Source.FLAG), unit)
        return cls(header, stated.name, text, kind, stated.station, Source.FLAG, unit_source)


def choose(
    headers: Sequence[str],
    parsed: Sequence[Name],
    taken: dict[str, Name],
    context: ReadContext,
    numbers: Sequence[int] = (),
) -> list[Meaning]:
    """Gives each standard name to the column that fits it best. The others keep their own.

    Args:
        headers: Of the columns that the user has not described.
        parsed: What each of those headers says.
        taken: The standard names that other columns already have.
        context: Gets the heights, the aliases and the doubts.
        numbers: Each column's number in its table, for messages about headers that repeat.
    """
    chosen: dict[int, str] = {}
    taken = dict(taken)
    paired = {U, V} <= {*taken, *(name.kind for name in parsed)}
    for kind in (kind for kind in STANDARD if kind not in taken):
        rivals = {i: n for i, n in enumerate(parsed) if n.kind == kind and n.fit < Match.NONE}
        # A lone `u` or `V` could be anything.
        if kind in (U, V) and not paired:
            rivals = {i: name for i, name in rivals.items() if len(name.bare) > 1}
        beside = taken[SPEED].height if kind == DIRECTION and SPEED in taken else None
        best = _best(kind, rivals, beside, context.is_nwp)
        if len(best) > 1:
            number = numbers[best[0]] if numbers else None
            _undecided(kind, [headers[i] for i in best], number, context)
        elif best:
            chosen[best[0]] = kind
            taken[kind] = parsed[best[0]]
            _note_height(kind, taken[kind].height, context)
    others = [name.bare for i, name in enumerate(parsed) if i not in chosen]
    uses = collections.Counter([*taken, *others])
    meanings = []
    for i, (header, name) in enumerate(zip(headers, parsed, strict=True)):
        plain_name = name.bare if uses[name.bare] == 1 else header
        if header in headers[:i] and not name.kind and name.bare != "power":
            # A header may repeat, as that of a flag after each value does.
            plain_name += f"_{headers[:i].count(header) + 1}"
        if i in chosen and name.bare != chosen[i]:
            context.aliases[name.bare] = chosen[i]
        meanings.append(Meaning(header, chosen.get(i, plain_name), name.unit, name.kind))
    return meanings


def _note_height(kind: str, height: float | None, context: ReadContext) -> None:
    """Records a standard variable's height, and warns if an earlier file had another."""
    if not height:
        return
    earlier = context.heights.setdefault(kind, height)
    if earlier != height:
        context.assume(
            f"{kind} is at {earlier:g} m in one file, {height:g} m in another. They are "
            "joined as one series, with no correction for height."
        )


def _best(kind: str, rivals: dict[int, Name], beside: float | None, is_nwp: bool) -> list[int]:
    """The likeliest columns. A vane belongs with the anemometer `beside` it."""
    numbers = {int(n) for name in rivals.values() for n in re.findall("[0-9]+", name.bare[:200])}
    if not rivals or {9, 10} <= numbers:  # Those number sensors or turbines, and are no heights.
        return list(rivals)
    usual = beside or _HEIGHTS.get(kind)
    at_usual_height = {i: name for i, name in rivals.items() if name.height in (None, usual)}
    if at_usual_height:
        best_fit = min(name.fit for name in at_usual_height.values())
        return [i for i, name in at_usual_height.items() if name.fit == best_fit]
    if is_nwp or kind in (U, V):  # Its levels may lie in several files, so one proves nothing.
        return [i for i, name in rivals.items() if name.fit == Match.EXACT]
    return list(rivals)


def _undecided(kind: str, headers: list[str], number: int | None, context: ReadContext) -> None:
    doubt = f"{listing(headers)} could each be the {kind}"
    first = number if headers.count(headers[0]) > 1 else headers[0]
    flag = f"Choose by name or number, as in --columns='{first}={kind}'."
    if kind == SPEED and not context.is_nwp:
        raise InputError(f"{doubt}. {flag} If each is a station, give --columns='*={SPEED}'.")
    context.assume(f"{doubt}, so each keeps its own name. {flag}")


def standard_values(
    values: Float[np.ndarray, "*shape"], meaning: Meaning, context: ReadContext, plain: bool = False
) -> Float[np.ndarray, "*shape"]:
    """Returns a column in its standard unit, and checks that its values bear the unit out.

    Args:
        values: As the file has them.
        meaning: The column's variable and unit.
        context: Gets what is assumed.
        plain: Whether the file is in the canonical form, where a missing unit draws no remark.
    """
    header, name, unit, kind, *_ = meaning
    if not kind:
        return _own_values(values, meaning, context)
    found = units.conversion(unit, STANDARD[kind].units)
    if units.spelling(unit) in units.BEAUFORT:
        raise InputError(f"column {header}: Beaufort forces are no speeds. Convert them to m/s.")
    factor, offset = found or (1, 0)
    low, high = STANDARD[kind].possible
    converted = values if (factor, offset) == (1, 0) else values * factor + offset
    if kind == SPEED:
        high = _FASTEST_MARK
    wild = (converted < low) | (converted > high)
    if wild.any():
        wild &= _among(values, NINES)
        values, converted = np.where(wild, np.nan, values), np.where(wild, np.nan, converted)
    if name not in STANDARD:
        if found:
            context.units[name] = STANDARD[kind].unit
        return converted
    sample = sampled(values)
    sample = sample[np.isfinite(sample)]
    if kind == DIRECTION and factor == 1 and plausibility.is_signed(sample):
        context.assume(
            f"{header} has negative angles, and -90 is taken as 270. If they are relative to a "
            f"nacelle, give --columns='{header}=-'."
        )
        return converted % 360
    if plausibility.is_absent_sensor(sample, kind):
        context.assume(f"{header} is 0 throughout, as from an absent sensor, and is not used.")
        context.absent.add(name)
        return np.full_like(converted, np.nan)
    other = plausibility.other_unit(sample, kind, found)
    if other == "k" and not found and sample.min() > _COLDEST_KELVIN:
        context.assume(f"{header} has no unit, and by its values is taken as kelvin.")
        return converted + np.float32(units.TEMPERATURE["k"][1])
    if other == "pa" and not found:
        context.assume(f"{header} has no unit, and by its values is taken as Pa.")
        return converted * np.float32(units.PRESSURE["pa"][0])
    if other:
        raise InputError(
            f"column {header}: its values, from {sample.min():.5g} to {sample.max():.5g}, are not "
            f"{kind} in {unit if found else STANDARD[kind].unit}. If they are in {other}, give "
            f"--columns='{header}={kind}:{other}'."
        )
    reduced = bool(re.search(r"(?i)sea|slp|msl|qnh", header))
    at_sea_level = (reduced or not found) and column_names.parse(header).height != 0
    doubt = plausibility.doubtful_unit(sample * factor + offset, kind, at_sea_level)
    if doubt and not context.stated.get(header) and (kind == "pressure" or not found):
        context.assume(
            f"{header} is taken as {STANDARD[kind].unit.replace('m s-1', 'm/s')}, but its values, "
            f"from {sample.min():.5g} to {sample.max():.5g}, look like {doubt}. If so, give "
            f"--columns='{header}={kind}:{doubt}'."
        )
    elif not found and not plain:
        said = f"a unit that is not known ({unit})" if unit else "no unit"
        context.assume(
            f"{header} has {said}, and is taken as {STANDARD[kind].unit.replace('m s-1', 'm/s')}. "
            f"--columns='{header}={kind}:UNIT' states one.",
            quietly=not unit and kind not in (SPEED, U, V),
        )
    return converted


def sampled(values: np.ndarray) -> np.ndarray:
    """Returns evenly spaced values of an array of any shape: enough to judge their unit by."""
    stride = max(values.size // _SAMPLE, 1) | 1  # Odd, so as not to skip every other station.
    return values.ravel()[::stride]


def _own_values(
    values: Float[np.ndarray, "*shape"], meaning: Meaning, context: ReadContext
) -> Float[np.ndarray, "*shape"]:
    """A user's own variable keeps its unit, which must be the same in all files."""
    header, name = meaning.header, meaning.name
    scale, unit = units.scaled(meaning.unit)
    if unit:
        earlier = context.units.setdefault(name, unit)
        if units.spelling(earlier) != units.spelling(unit):
            raise InputError(
                f"column {header}: {name} is in {unit} here, and in {earlier} elsewhere. "
                f"{_way_to_agree(meaning, earlier)}"
            )
    return values if scale == 1 else values * scale


def _way_to_agree(meaning: Meaning, unit: str) -> str:
    """`--columns` can state a power of ten of `unit`, and no other factor."""
    factor, _ = units.between(meaning.unit, unit) or (1, 0)
    multiple = f"{np.format_float_positional(factor, 6, fractional=False, trim='-')} {unit}"
    if units.scaled(multiple)[0] == 1:
        return "Convert one of the files."
    return f"Give the factor, as in --columns='{meaning.header}={meaning.name}:{multiple}'."


def without_marks(
    values: Float[np.ndarray, "*shape"], marks: Sequence[float]
) -> Float[np.ndarray, "*shape"]:
    """Returns `values` with NaN for the usual marks of a missing value, and for `marks`."""
    suspect = (values <= max(MISSING)).any() or len(marks)
    return np.where(_among(values, (*MISSING, *marks)), np.nan, values) if suspect else values


def describe(meanings: Sequence[Meaning], context: ReadContext) -> None:
    """Notes each column that is renamed or converted, for `inspect` to show."""
    for header, name, unit, kind, _, source, unit_source in meanings:
        in_unit = f" in {unit}" if unit else ""
        by_unit = f", and the unit by {unit_source}" if unit and unit_source != source else ""
        if header != name:
            context.note(f"{header} is {name}{in_unit}, by {source}{by_unit}")
        elif kind and units.conversion(unit, STANDARD[kind].units) not in (None, (1, 0)):
            context.note(f"{name} is in {unit}, by {unit_source}")


def _among(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    return np.isin(values, np.array(marks, values.dtype))
