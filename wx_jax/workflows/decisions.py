"""What to work out from a forecast's distribution, as users state it."""

import dataclasses
import math
import os
import pathlib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from wx_jax.data.base.layout import Layout
from wx_jax.data.forecasts import TOTAL
from wx_jax.distributions.derived import POWER, Curve, DecisionPlan, Event, Runway
from wx_jax.errors import InputError, unknown, warn
from wx_jax.io import power_curves
from wx_jax.meteo import units, variables
from wx_jax.meteo.kinds import GUST, KINDS, Kind
from wx_jax.meteo.variables import SPEED, U, V

Amount = float | str
_LOWEST_CUT_OUT = 18  # m/s.


@dataclasses.dataclass(frozen=True)
class Decisions:
    """Probabilities, runway winds and turbine power, which join a forecast as further variables.

    Example:
        wx.Decisions(exceed={"wind_speed": "25kt"}, runways=[44, 134], crosswind_limit="20kt")

    Attributes:
        exceed: Thresholds by variable, each a number in its standard unit or text with a unit.
        runways: Headings in degrees from true north, for all stations or by station.
        crosswind_limit: A threshold for the crosswind on every runway.
        power_curve: A file of `wind_speed,power`, or such pairs. Its last speed is the cut-out.
        hub_height: In metres. Without it, the forecast speed is taken as the hub's.
        measured_height: The height of the observed speed, which `hub_height` needs.
        shear: The exponent of the power law between the two heights.
        crosswind_gusts: Adds each runway's crosswind in gusts, to which the limit then applies.
            A gust must be among the targets.
        total: Variables to sum over the stations, as one more station named `total`.
    """

    exceed: Mapping[str, Amount | Sequence[Amount]] = dataclasses.field(default_factory=dict)
    runways: Sequence[Amount] | Mapping[str, Sequence[Amount]] = ()
    crosswind_limit: Amount | None = None
    power_curve: str | os.PathLike[str] | Sequence[Sequence[float]] | None = None
    hub_height: float | None = None
    measured_height: float | None = None
    shear: float = 1 / 7
    crosswind_gusts: bool = False
    total: str | Sequence[str] = ()


def plan(decisions: Decisions | None, layout: Layout) -> DecisionPlan:
    """Raises InputError for what a forecast of this layout cannot give."""
    if decisions is None:
        return DecisionPlan()
    runways, curve = _runways(decisions, layout), _curve(decisions, layout)
    winds = [name for runway in runways for name in runway.names]
    known = [*layout.targets, *winds, *([POWER] if curve else [])]
    asked = [(name, one) for name, given in decisions.exceed.items() for one in _several(given)]
    if decisions.crosswind_limit is not None:
        if not runways:
            raise InputError("crosswind_limit needs runways.")
        asked += [(runway.names[-1], decisions.crosswind_limit) for runway in runways]
    events = {}
    for name, given in asked:
        if name not in known:
            raise unknown("variable for a threshold", name, known)
        label = re.sub(r"[\s/]", "", given) if isinstance(given, str) else f"{given:g}"
        threshold = _amount(SPEED if name in winds else name, given, KINDS[layout.rule(name).kind])
        events[f"p_{name}_above_{label}"] = Event(name, threshold)
    totals, summable = _several(decisions.total), [*layout.targets, *([POWER] if curve else [])]
    for name in totals:
        if name not in summable:
            raise unknown("variable in --total", name, summable)
    if totals and TOTAL in layout.stations:
        raise InputError(
            f"--total adds a station named {TOTAL}, and there is one already. Rename that station, "
            "or leave --total out."
        )
    return DecisionPlan(events, runways, curve, tuple(totals))


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _amount(name: str, given: Amount, kind: Kind) -> float:
    """In the variable's standard unit."""
    written = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*)", str(given))
    if written:
        conversion = units.conversion(written[2], kind.units)
        if conversion:
            return conversion[0] * float(written[1]) + conversion[1]
    if not written or (written[2] and name not in variables.STANDARD):
        example = "12 or 25kt" if name in variables.WIND else "12, in the data's own unit"
        raise InputError(f"The threshold {given!r} for {name} must be a number such as {example}.")
    factor, offset = variables.conversion(name, written[2]) if written[2] else (1, 0)
    return factor * float(written[1]) + offset


def _runways(decisions: Decisions, layout: Layout) -> list[Runway]:
    given = decisions.runways
    where: dict[float, np.ndarray] = {}
    by_station = given if isinstance(given, Mapping) else dict.fromkeys(layout.stations, given)
    place_of = {station: place for place, station in enumerate(layout.stations)}
    for station, headings in by_station.items():
        if station not in place_of:
            raise unknown("station", station, layout.stations)
        for heading in map(_heading, _several(headings)):
            where.setdefault(heading, np.zeros(len(layout.stations), bool))
            where[heading][place_of[station]] = True
    if where and not {U, V} <= set(layout.targets):
        raise InputError("Runway winds need wind_direction among the --targets in training.")
    gust = ""
    if decisions.crosswind_gusts:
        gusts = [name for name in layout.targets if layout.rule(name).kind == GUST]
        if not where or len(gusts) != 1:
            raise InputError(
                "crosswind_gusts needs runways, and one gust among the --targets in training."
            )
        (gust,) = gusts
    return [Runway(heading, where[heading], gust) for heading in sorted(where)]


def _heading(given: Amount) -> float:
    """Text such as 04 or 22L is a runway's number: magnetic, and in tens of degrees."""
    text = given.strip() if isinstance(given, str) else f"{float(given):05.1f}"
    if re.fullmatch(r"([0-2]?\d|3[0-6])[LRC]?", text, re.IGNORECASE):
        raise InputError(
            f"{given} looks like a runway's number. Give its heading from true north, in three "
            "digits such as 044."
        )
    if not re.fullmatch(r"\d+(\.\d+)?", text) or float(text) > 360:
        raise InputError(f"The runway heading {given!r} must be degrees from 0 to 360.")
    return float(text)


def _curve(decisions: Decisions, layout: Layout) -> Curve | None:
    given, heights = decisions.power_curve, (decisions.hub_height, decisions.measured_height)
    if decisions.shear != Decisions.shear and heights == (None, None):
        raise InputError("shear needs hub_height and measured_height.")
    if given is None:
        if heights != (None, None):
            raise InputError("hub_height and measured_height need a power_curve.")
        return None
    if SPEED not in layout.targets:
        raise InputError("A power curve needs wind_speed among the --targets in training.")
    if heights != (None, None) and not all(height and 0 < height < math.inf for height in heights):
        raise InputError("Give both hub_height and measured_height, in metres above 0.")
    if not 0 <= decisions.shear <= 1:
        raise InputError(f"shear={decisions.shear} must be from 0 to 1.")
    is_file = isinstance(given, str | os.PathLike)
    pairs = np.array(power_curves.read(pathlib.Path(given)) if is_file else given, float)  # type: ignore[arg-type]
    if pairs.shape[1:] != (2,) or len(pairs) < 2 or not np.isfinite(pairs).all():
        raise InputError("A power curve needs two or more pairs of speed and power.")
    if (np.diff(pairs[:, 0]) < 0).any() or not 0 <= pairs[0, 0] < pairs[-1, 0] <= 100:
        raise InputError(
            "A power curve's speeds must be in the first column, and rise from 0 to 100 m/s at "
            "most."
        )
    if pairs[-1, 0] < _LOWEST_CUT_OUT and pairs[-1, 1] == pairs[:, 1].max():
        warn(
            f"The power curve ends at {pairs[-1, 0]:g} m/s, which is an unlikely cut-out, and "
            "power is zero above it. Add a last row at the cut-out speed, often 25 m/s."
        )
    ratio = (heights[0] or 1) / (heights[1] or 1)
    return Curve(pairs[:, 0], pairs[:, 1], ratio**decisions.shear)
