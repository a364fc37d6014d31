"""What users decide on, from the forecast distribution: runway winds, power and probabilities."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wx_jax.data.variables import SPEED, U, V
from wx_jax.verify.distribution import Distribution

POWER = "turbine_power"
_POWER_LEVELS = (np.arange(200) + 0.5) / 200

Cells = Float[np.ndarray, "issue lead station"]
_Values = Float[np.ndarray, "station *any"]


class Runway(NamedTuple):
    heading: float  # Degrees from true north.
    stations: Bool[np.ndarray, " station"]

    @property
    def names(self) -> tuple[str, str]:
        return f"headwind_{self.heading:03g}", f"crosswind_{self.heading:03g}"

    def winds(self, u: _Values, v: _Values) -> dict[str, _Values]:
        """A tailwind is a negative headwind. A crosswind is a size, from either side."""
        east, north = np.sin(np.deg2rad(self.heading)), np.cos(np.deg2rad(self.heading))
        winds = -(u * east + v * north), np.abs(u * north - v * east)
        return {
            name: np.where(self.stations, wind.T, np.nan).T
            for name, wind in zip(self.names, winds, strict=True)
        }


class Curve(NamedTuple):
    """No power below its first speed, nor past its last, which is the cut-out."""

    speed: Float[np.ndarray, " point"]
    power: Float[np.ndarray, " point"]
    to_hub: float  # The hub's speed over the measured one.

    def __call__(self, speed: Float[np.ndarray, "*any"]) -> Float[np.ndarray, "*any"]:
        return np.interp(self.to_hub * speed, self.speed, self.power, 0, 0)


class Event(NamedTuple):
    variable: str
    threshold: float


@dataclasses.dataclass(frozen=True)
class DecisionPlan:
    events: Mapping[str, Event] = dataclasses.field(default_factory=dict)
    runways: Sequence[Runway] = ()
    curve: Curve | None = None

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
        groups = [runway.names[::-1] for runway in self.runways] + [(POWER,)] * bool(self.curve)
        return next((names[0] for names in groups if asked.isdisjoint(names)), "")

    def happened(self, truth: Mapping[str, Cells]) -> dict[str, Cells]:
        """1 or 0 for each event, or NaN without a truth."""
        values = dict(truth)
        for runway in self.runways:
            values |= {name: x.T for name, x in runway.winds(truth[U].T, truth[V].T).items()}
        if self.curve:
            values[POWER] = self.curve(truth[SPEED])
        return {name: _above(values[of], above) for name, (of, above) in self.events.items()}

    def _draws(
        self, distribution: Distribution
    ) -> Iterator[tuple[str, Float[np.ndarray, "station lead draw"]]]:
        """Issue by issue. A curve falls at cut-out, so it must act on draws, not on quantiles."""
        for u, v in distribution.joint_winds() if self.runways else ():
            for runway in self.runways:
                yield from runway.winds(u.swapaxes(0, 1), v.swapaxes(0, 1)).items()
        if self.curve:
            for speeds in distribution.at_levels(SPEED, _POWER_LEVELS):
                yield POWER, self.curve(speeds.swapaxes(0, 1))


def _above(values: Float[np.ndarray, "*any"], threshold: float) -> Float[np.ndarray, "*any"]:
    return np.where(np.isnan(values), np.nan, values > threshold)
