"""What users decide on, from the forecast distribution: runway winds, power and probabilities."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.distributions.distribution import Distribution
from wx_jax.meteo.variables import SPEED, U, V

POWER = "turbine_power"
_CALM = 1e-3  # m/s.
_POWER_LEVELS = (np.arange(200) + 0.5) / 200

Cells = Float[np.ndarray, "issue lead station"]
_Values = Float[np.ndarray, "station *any"]


class Runway(NamedTuple):
    heading: float  # Degrees from true north.
    stations: Bool[np.ndarray, " station"]
    gust: str = ""  # The target whose gusts make one more crosswind.

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its `winds`. The last is the crosswind that a limit applies to."""
        parts = ["headwind", "crosswind"]
        if self.gust:
            parts.append("crosswind_gust")
        return tuple(f"{part}_{self.heading:03g}" for part in parts)

    def winds(self, wind: Mapping[str, _Values]) -> dict[str, _Values]:
        """A tailwind is a negative headwind. A crosswind is a size, from either side.

        A gust is taken to blow from where the mean wind does.
        """
        u, v = wind[U], wind[V]
        east, north = np.sin(np.deg2rad(self.heading)), np.cos(np.deg2rad(self.heading))
        headwind = -(u * east + v * north)
        crosswind = np.abs(u * north - v * east)
        winds = [headwind, crosswind]
        if self.gust:
            speed = np.maximum(np.hypot(u, v), _CALM)
            winds.append(crosswind * np.maximum(wind[self.gust] / speed, 1))
        return {
            name: np.where(self.stations, values.T, np.nan).T
            for name, values in zip(self.names, winds, strict=True)
        }


class Curve(NamedTuple):
    """A turbine's power curve. It is zero below its first speed and past its last, the cut-out."""

    speed: Float[np.ndarray, " point"]
    power: Float[np.ndarray, " point"]
    to_hub: float  # The hub's speed over the measured one.

    def __call__(self, speed: Float[np.ndarray, "*any"]) -> Float[np.ndarray, "*any"]:
        return np.interp(self.to_hub * speed, self.speed, self.power, left=0, right=0)


class Event(NamedTuple):
    variable: str
    threshold: float


@dataclasses.dataclass(frozen=True)
class DecisionPlan:
    events: Mapping[str, Event] = dataclasses.field(default_factory=dict)
    runways: Sequence[Runway] = ()
    curve: Curve | None = None
    totals: tuple[str, ...] = ()

    def at_stations(self, chosen: Int[np.ndarray, " chosen"]) -> "DecisionPlan":
        """Returns the plan for some of its stations."""
        runways = [runway._replace(stations=runway.stations[chosen]) for runway in self.runways]
        return dataclasses.replace(self, runways=runways)

    def of_targets(self, targets: Sequence[str]) -> "DecisionPlan":
        """Returns the part of the plan that a forecast of some of its targets can give."""
        runways = [one for one in self.runways if {U, V, one.gust or U} <= set(targets)]
        curve = self.curve if SPEED in targets else None
        known = {*targets, *(name for runway in runways for name in runway.names)}
        known |= {POWER} if curve else set()
        events = {name: event for name, event in self.events.items() if event.variable in known}
        return DecisionPlan(events, runways, curve)

    def summed_scenarios(
        self, distribution: Distribution, stations: Bool[np.ndarray, " station"]
    ) -> dict[str, Float[np.ndarray, "scenario issue lead"]]:
        """Returns each of the `totals` over some stations, in all of the scenarios."""
        if not self.totals:
            return {}
        futures = distribution.scenarios(len(distribution.calibration.residuals), seed=0)
        if self.curve:
            futures[POWER] = self.curve(futures[SPEED])
        return {name: futures[name][..., stations].sum(-1) for name in self.totals}

    def forecast(
        self, distribution: Distribution, levels: Sequence[float]
    ) -> tuple[dict[str, Cells], dict[str, Float[np.ndarray, "issue lead station level"]]]:
        """Means and probabilities, and the quantiles. Without `levels`, probabilities alone."""
        means: dict[str, list[np.ndarray]] = {}
        quantiles: dict[str, list[np.ndarray]] = {}
        for name, draws in self._draws(distribution):
            if levels:
                means.setdefault(name, []).append(draws.mean(-1).T)
                quantiles.setdefault(name, []).append(np.quantile(draws, levels, -1).T)
            for event, (variable, threshold) in self.events.items():
                if variable == name:
                    means.setdefault(event, []).append(_above(draws, threshold).mean(-1).T)
        found = {name: np.array(parts, np.float32) for name, parts in means.items()}
        for event, (variable, threshold) in self.events.items():
            if variable in distribution.layout.targets:
                found[event] = distribution.exceedance(variable, threshold)
        return found, {name: np.array(parts, np.float32) for name, parts in quantiles.items()}

    def without_events(self) -> str:
        """The first of the runways and the curve that no probability is asked of, if any."""
        asked = {event.variable for event in self.events.values()}
        for runway in self.runways:
            if asked.isdisjoint(runway.names):
                return runway.names[-1]
        if self.curve and POWER not in asked:
            return POWER
        return ""

    def happened(self, truth: Mapping[str, Cells]) -> dict[str, Cells]:
        """1 or 0 for each event, or NaN without a truth."""
        values = dict(truth)
        for runway in self.runways:
            winds = runway.winds({name: observed.T for name, observed in truth.items()})
            values |= {name: component.T for name, component in winds.items()}
        if self.curve:
            values[POWER] = self.curve(truth[SPEED])
        return {
            name: _above(values[variable], threshold)
            for name, (variable, threshold) in self.events.items()
        }

    def _draws(
        self, distribution: Distribution
    ) -> Iterator[tuple[str, Float[np.ndarray, "station lead draw"]]]:
        """Yields the draws of each runway wind and of the turbine's power, issue by issue.

        A power curve falls at the cut-out, so it must act on draws, not on quantiles.
        """
        if self.runways:
            gusts = {runway.gust for runway in self.runways if runway.gust}
            names = [U, V, *gusts]
            for joint in distribution.joint(names):
                wind = {
                    name: draws.swapaxes(0, 1) for name, draws in zip(names, joint, strict=True)
                }
                for runway in self.runways:
                    yield from runway.winds(wind).items()
        if self.curve:
            for speeds in distribution.at_levels(SPEED, _POWER_LEVELS):
                yield POWER, self.curve(speeds.swapaxes(0, 1))


def _above(values: Float[np.ndarray, "*any"], threshold: float) -> Float[np.ndarray, "*any"]:
    return np.where(np.isnan(values), np.nan, values > threshold)
