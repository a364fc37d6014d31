"""The forecast distribution: its mean, quantiles and joint scenarios, within physical bounds."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.arithmetic import ceil_div
from wx_jax.data import forecasts
from wx_jax.data.base.daylight import METER_OFFSET
from wx_jax.data.base.layout import Layout
from wx_jax.distributions import calibration, knots
from wx_jax.distributions.calibration import Calibration, Field, LocationScale
from wx_jax.errors import InputError
from wx_jax.meteo import column_names, wind
from wx_jax.meteo.kinds import DEW_POINT, GUST
from wx_jax.meteo.variables import DIRECTION, SPEED, STANDARD, U, V

DEFAULT_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
_ARC_DRAWS, _ARC_SAMPLES = 400, 1500
_EVEN_LEVELS = (np.arange(100) + 0.5) / 100
_PAST_EVERY_LEVEL = 0.9999
_SCREEN_HEIGHT, _ANEMOMETER_HEIGHT = 2, 10  # Metres.
_ARC_STATIONS = 128  # Whose draws are held at once.

_Draws = Float[np.ndarray, "lead station draw"]


def checked_levels(levels: Sequence[float | str]) -> tuple[float, ...]:
    """Returns the user's quantile levels as rising numbers, or raises InputError."""
    low, high = calibration.LEVELS[[0, -1]]
    try:
        values = sorted({float(level) for level in levels})
    except (ValueError, TypeError):
        values = []
    if not values or not all(low <= value <= high for value in values):
        raise InputError(f"quantiles must be levels from {low} to {high}, such as 0.1,0.5,0.9.")
    return tuple(values)


@dataclasses.dataclass(frozen=True)
class Distribution:
    layout: Layout
    calibration: Calibration
    location_scale: LocationScale
    # Where they differ from the calibration's: with the capacity, and by night.
    changed_limits: Float[np.ndarray, "2 issue #lead station target"] | None = None

    def limits_by_issue(self) -> Float[np.ndarray, "2 issue #lead station target"]:
        """The lowest and the highest value of each forecast."""
        limits = self._limits
        return np.broadcast_to(limits, (2, len(self.location_scale.mean), *limits.shape[2:]))

    def ends(self, target: int) -> Float[np.ndarray, "2 #issue #lead station"]:
        """The lowest and the highest value of one target, within its physical bounds."""
        return forecasts.bounded(self.layout.targets[target], self._limits[..., target])

    def of_issues(self, chosen: Int[np.ndarray, " chosen"]) -> "Distribution":
        """Returns some of the forecasts."""
        limits = None if self.changed_limits is None else self.limits_by_issue()[:, chosen]
        return Distribution(self.layout, self.calibration, self.location_scale.of(chosen), limits)

    def with_limits(
        self,
        limits: Float[np.ndarray, "2 issue station target"],
        is_scaled: Bool[np.ndarray, "station target"] | bool = False,
    ) -> "Distribution":
        """Returns the distribution within other `limits` than the calibration's.

        The mean moves by as much as those limits move the mean of the quantiles. It stays where the
        forecast `is_scaled` to the capacity, and so has allowed for them.
        """
        is_changed = (limits != self.calibration.limits[:, None]).any((0, 1, 2))
        if not is_changed.any():
            return self
        changed = dataclasses.replace(self, changed_limits=limits[:, :, None])
        mean = self.location_scale.mean.clip(*self._limits)
        for target in np.flatnonzero(is_changed):
            name = self.layout.targets[target]
            after = changed.at_levels(name, _EVEN_LEVELS)
            before = self.at_levels(name, _EVEN_LEVELS)
            mean[..., target] += [
                (new - old).mean(-1) for new, old in zip(after, before, strict=True)
            ]
        mean = np.where(is_scaled, self.location_scale.mean, mean)
        return dataclasses.replace(changed, location_scale=self.location_scale._replace(mean=mean))

    def without_output(
        self, cells: Bool[np.ndarray, "issue lead station target"]
    ) -> "Distribution":
        """At `cells`, nothing lies above zero."""
        limits = np.where(cells, np.minimum(self._limits, 0), self._limits)
        return dataclasses.replace(self, changed_limits=limits)

    def mean(self) -> dict[str, Float[np.ndarray, "issue lead station"]]:
        return self.named(self.location_scale.mean)

    def mean_of_quantiles(self) -> Float[np.ndarray, "issue lead station target"]:
        """Unlike `mean`, it allows for a bias that the calibration found."""
        by_target = (self.at_levels(name, _EVEN_LEVELS) for name in self.layout.targets)
        return np.stack([[one.mean(-1) for one in issues] for issues in by_target], -1, dtype="f4")

    def uncalibrated(self) -> "Distribution":
        """For a Gaussian model, its own distribution."""
        return dataclasses.replace(self, calibration=calibration.standard_normal(self.calibration))

    def named(
        self, values: Float[np.ndarray, "*any station target"]
    ) -> dict[str, Float[np.ndarray, "*any station"]]:
        """Values of the targets by name, within their bounds and with direction added."""
        named = forecasts.outputs(self.layout, values.clip(*self._limits))
        return named | {
            name: hold(named[name], named[by]) for name, (hold, by) in self._held.items()
        }

    def quantile(self, name: str, level: float) -> Float[np.ndarray, "issue lead station"]:
        """One quantile of a target. It rises with the level, so quantiles never cross."""
        target = self.layout.targets.index(name)
        residual = calibration.at_level(self.calibration.quantiles[..., target], level)
        residuals = residual[:, None] * self.calibration.station_factor[:, target]
        values = self._of(target).values(residuals[..., None])[..., 0].clip(*self.ends(target))
        return self._in_order(name, values, lambda other: self.quantile(other, level))

    def arc(self, levels: Sequence[float]) -> Float[np.ndarray, "issue lead station level"]:
        """Direction's quantiles as signed turns from its mean, from joint residuals of u and v.

        So the arc is wide where the wind is light beside its error, and narrow where it is strong.
        """
        stored = self.calibration.arc_ranks
        ranks = np.stack([calibration.at_level(stored, level) for level in levels], -1)
        arcs = []
        for turns in self._drawn_turns():
            count = turns.shape[-1]
            places = np.rint(ranks * (count + 1) - 1).astype(int).clip(0, count - 1)
            arcs.append(np.take_along_axis(np.sort(turns), places[:, None], -1))
        return np.array(arcs)

    def with_fitted_arcs(self, truth: Field) -> Calibration:
        """For held-out forecasts: the calibration, with the ranks where the truth fell.

        The drawn directions alone are too narrow where the error depends on the forecast, as that
        of persistence does.
        """
        stride = ceil_div(truth[:, 0, :, 0].size, _ARC_SAMPLES)
        few = dataclasses.replace(self, location_scale=self.location_scale.of(np.s_[::stride]))
        seen = wind.turn(
            forecasts.outputs(self.layout, truth[::stride])[DIRECTION], few.mean()[DIRECTION]
        )
        below = np.empty(seen.shape)
        for first in range(0, seen.shape[2], _ARC_STATIONS):
            stations = np.s_[first : first + _ARC_STATIONS]
            for issue, turns in enumerate(few._at_stations(stations)._drawn_turns()):
                below[issue, :, stations] = (turns < seen[issue, :, stations, None]).mean(-1)
        by_lead = np.where(np.isnan(seen), np.nan, below).swapaxes(0, 1).reshape(seen.shape[1], -1)
        ranks = self.calibration.arc_ranks.copy()
        for lead, of_lead in enumerate(by_lead):
            for sample in (of_lead, by_lead):
                if np.count_nonzero(~np.isnan(sample)) >= calibration.ENOUGH_PER_LEAD:
                    ranks[:, lead] = np.nanquantile(sample, calibration.LEVELS, method="weibull")
                    break
        return self.calibration._replace(arc_ranks=ranks)

    def quantiles(
        self, levels: Sequence[float]
    ) -> dict[str, Float[np.ndarray, "issue lead station level"]]:
        found = {
            name: np.stack([self.quantile(name, level) for level in levels], -1)
            for name in self.layout.targets
        }
        if self.layout.with_direction:
            found[DIRECTION] = wind.wrap(self.mean()[DIRECTION][..., None] + self.arc(levels))
        return found

    def scenarios(
        self, count: int, seed: int
    ) -> dict[str, Float[np.ndarray, "scenario issue lead station"]]:
        """Whole residual vectors laid on the forecast. All come once before any repeats."""
        residuals = self.calibration.residuals
        chosen = np.resize(np.random.default_rng(seed).permutation(len(residuals)), count)
        drawn = np.moveaxis(residuals[chosen] * self.calibration.station_factor, 0, -1)
        return self.named(np.moveaxis(self.location_scale.values(drawn), -1, 0))

    def exceedance(self, name: str, threshold: float) -> Float[np.ndarray, "issue lead station"]:
        """The probability of a value above the threshold: the inverse of `quantile`."""
        target = self.layout.targets.index(name)
        above = 1 - self._level_of(target, threshold)
        # A threshold below the lowest value is surely passed, and one from the highest on is not.
        is_certain, is_possible = threshold < self.ends(target)
        above = above.clip(is_certain, is_possible).astype(np.float32)
        return self._in_order(name, above, lambda other: self.exceedance(other, threshold))

    def pit(
        self, name: str, truth: Float[np.ndarray, "issue lead station"]
    ) -> Float[np.ndarray, "issue lead station 2"]:
        """The probability integral transform: the chance of less than the truth, and of no more.

        The two differ where the truth lies on a bound. A randomised PIT is uniform between them.
        """
        target = self.layout.targets.index(name)
        low, high = self.ends(target)
        # Only a sensor's error passes a standard variable's bound.
        offset = np.inf if name in STANDARD else METER_OFFSET * np.fmax.reduce(abs(truth), (0, 1))
        is_past = truth > high + offset
        truth = np.minimum(truth, high)
        level = np.where(is_past, _PAST_EVERY_LEVEL, self._level_of(target, truth))
        below = np.where((truth <= low) & ~is_past, 0, level)
        up_to = np.where(truth >= high, 1, level)
        return np.stack([below, up_to], -1, dtype=np.float32)

    def at_levels(
        self, name: str, levels: Float[np.ndarray, " level"]
    ) -> Iterator[Float[np.ndarray, "lead station level"]]:
        """Many quantiles of a target, issue by issue."""
        target = self.layout.targets.index(name)
        stored = self.calibration.quantiles[..., target].T
        residuals = np.array([np.interp(levels, calibration.LEVELS, of_lead) for of_lead in stored])
        residuals = residuals[:, None] * self.calibration.station_factor[:, target, None]
        ends = forecasts.bounded(name, self.limits_by_issue()[..., target, None])
        for issue, values in enumerate(self._by_issue(target, residuals)):
            yield values.clip(*ends[:, issue])

    def joint(self, names: Sequence[str]) -> Iterator[tuple[_Draws, ...]]:
        """For each issue, draws of some targets whose errors occurred together, at any station."""

        def draws(name: str) -> Iterator[_Draws]:
            target = self.layout.targets.index(name)
            pooled = self.calibration.residuals[..., target].transpose(1, 2, 0)
            pooled = pooled.reshape(self.layout.horizon, 1, -1)
            count = pooled.shape[-1]
            evenly_spaced = np.linspace(0, count - 1, min(_ARC_DRAWS, count), dtype=int)
            chosen = pooled[..., evenly_spaced]
            return self._by_issue(target, chosen * self.calibration.station_factor[:, target, None])

        return zip(*map(draws, names), strict=True)

    def _at_stations(self, stations: slice) -> "Distribution":
        """The forecast of some stations. Its draws still come from the errors of all."""
        whole = self.calibration
        return dataclasses.replace(
            self,
            calibration=whole._replace(
                station_factor=whole.station_factor[stations], limits=whole.limits[:, stations]
            ),
            location_scale=self.location_scale.of(np.s_[:], np.s_[:], stations),
        )

    def _drawn_turns(self) -> Iterator[Float[np.ndarray, "lead station draw"]]:
        """For each issue, the turns from the mean direction that the `joint` draws give."""
        for (u, v), mean in zip(self.joint((U, V)), self.mean()[DIRECTION], strict=True):
            # As `wind.turn`, but without its remainder, which costs more than all the rest.
            turns = np.rad2deg(np.arctan2(-u, -v)) - mean[..., None] + 180
            yield turns + np.float32(360) * (turns < 0) - np.float32(360) * (turns >= 360) - 180

    @functools.cached_property
    def _held(self) -> dict[str, tuple[np.ufunc, str]]:
        """The targets that never pass another one: how each is held, and by which."""
        held: dict[str, tuple[np.ufunc, str]] = {}
        for gust in _gusts(self.layout):
            held[gust] = np.maximum, SPEED
        for dew_point, temperature in _dew_points(self.layout).items():
            held[dew_point] = np.minimum, temperature
        return held

    def _in_order(
        self, name: str, figure: np.ndarray, of_target: Callable[[str], np.ndarray]
    ) -> np.ndarray:
        """A quantile or a chance of exceeding, held by that of the target that it never passes."""
        if name not in self._held:
            return figure
        hold, other = self._held[name]
        return hold(figure, of_target(other))

    @property
    def _limits(self) -> Float[np.ndarray, "2 #issue #lead station target"]:
        if self.changed_limits is None:
            return self.calibration.limits[:, None, None]
        return self.changed_limits

    def _of(self, target: int) -> LocationScale:
        return self.location_scale.of(np.s_[:], np.s_[:], np.s_[:], target)

    def _level_of(
        self, target: int, values: np.ndarray | float
    ) -> Float[np.ndarray, "issue lead station"]:
        residuals = self._of(target).residual(values) / self.calibration.station_factor[:, target]
        stored = self.calibration.quantiles[..., target].T
        levels = [
            np.interp(residuals[:, lead], of_lead, calibration.LEVELS)
            for lead, of_lead in enumerate(stored)
        ]
        return np.stack(levels, 1)

    def _by_issue(self, target: int, residuals: _Draws) -> Iterator[_Draws]:
        """Each issue's values at the same residuals, whose places among the knots are shared."""
        forecast = self._of(target)
        if forecast.quantiles is None:
            yield from (forecast.of(issue).values(residuals) for issue in range(len(forecast.mean)))
            return
        below, share = knots.segment(residuals)
        cells = np.arange(below[..., 0].size).reshape(*below.shape[:-1], 1)
        places = cells * len(knots.SCORES) + below
        for quantiles in forecast.quantiles:
            flat = quantiles.ravel()
            yield flat.take(places) + share * np.diff(flat).take(places)


def _gusts(layout: Layout) -> list[str]:
    """The targets that are never below the speed. A gust at a height of its own may be."""
    if SPEED not in layout.targets:
        return []
    gusts = (name for name in layout.targets if layout.rule(name).kind == GUST)
    return [name for name in gusts if column_names.parse(name).height in (None, _ANEMOMETER_HEIGHT)]


def _dew_points(layout: Layout) -> dict[str, str]:
    """Each dew point's temperature: the air's at the same height, put on the step alike."""
    pairs = {}
    for dew, air in itertools.permutations(layout.targets, 2):
        of_dew, of_air = column_names.parse(dew), column_names.parse(air)
        is_air = of_air.kind == "temperature" and of_air.fit <= column_names.Match.PLAIN
        is_level = (of_dew.height or _SCREEN_HEIGHT) == (of_air.height or _SCREEN_HEIGHT)
        is_alike = layout.rule(dew).aggregate == layout.rule(air).aggregate
        if layout.rule(dew).kind == DEW_POINT and is_air and is_level and is_alike:
            pairs[dew] = air
    return {} if layout.before_format_4 else pairs
