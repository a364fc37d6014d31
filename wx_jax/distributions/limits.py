"""The ends that a user's own target does not pass, such as a turbine's zero and its rated power."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.capacity import plant_targets
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import DAY
from wx_jax.meteo import variables
from wx_jax.meteo.kinds import KINDS, POWER
from wx_jax.meteo.variables import STANDARD

Limits = Float[np.ndarray, "2 station target"]  # The lowest and the highest value.
LimitsByIssue = Float[np.ndarray, "2 issue station target"]

_BAND = 0.05  # Of the range.
_PLATEAU = 0.005  # An inverter's is so narrow that it shows however seldom it is reached.
_FEWEST, _MIN_SHARE, _CROWDING = 10, 0.01, 1.5
_SHORT_RECORD = 5 * DAY  # Its highest output says little of a plant.
PAST_A_LIMIT = 0.05  # The share by which a value must pass a limit, to count as past it.
_MIN_PAST_STEPS = 2


class Basis(NamedTuple):
    """What training's limits rest on, which tells when they no longer hold.

    Attributes:
        span: The range of the observations.
        is_clipped: Whether the output had a plateau at the ceiling, which a capacity leaves alone.
        highest_capacity: Of those that were stated, or 0.
        last_capacity: It holds until another is stated. Infinite if none was.
    """

    span: Float[np.ndarray, "station target"]
    is_clipped: Bool[np.ndarray, "station target"]
    highest_capacity: Float[np.ndarray, "station target"]
    last_capacity: Float[np.ndarray, "station target"]

    @classmethod
    def without_capacity(
        cls,
        span: Float[np.ndarray, "station target"],
        is_clipped: Bool[np.ndarray, "station target"],
    ) -> "Basis":
        return cls(span, is_clipped, np.zeros_like(span), np.full_like(span, np.inf))

    def capacity(
        self, data: Aligned, issues: Int[np.ndarray, " issue"]
    ) -> Float[np.ndarray, "issue station target"]:
        """Returns the capacity at each issue time: the data's, or else training's last."""
        if data.capacity is None:
            return np.broadcast_to(self.last_capacity, (len(issues), *self.span.shape))
        return np.where(np.isinf(data.capacity[issues]), self.last_capacity, data.capacity[issues])


class Learned(NamedTuple):
    """The limits of one fit.

    Attributes:
        of_training: Those that a model is trained on. A ceiling that is seldom met is not among
            them, since it would teach the model to keep its upper quantiles away from it.
        of_forecasts: With each plant's capacity, or else its highest output, as its ceiling.
        basis: What those rest on.
    """

    of_training: Limits
    of_forecasts: Limits
    basis: Basis


def find(layout: Layout, obs: Float[np.ndarray, "time station variable"]) -> Limits:
    """Returns each target's lowest and highest value by station, from its kind and from `obs`.

    It is infinite where neither sets a limit, and for standard variables, which have their own.
    """
    limits = np.full((2, len(layout.stations), len(layout.targets)), np.inf, np.float32)
    limits[0] = -np.inf
    for target, (name, column) in enumerate(
        zip(layout.targets, layout.target_columns, strict=True)
    ):
        if name in STANDARD:
            continue
        values = obs[..., column]
        kind = KINDS[layout.rule(name).kind]
        if not kind.unit:  # A kind with a standard unit is weather, which has no ceiling.
            for station, series in enumerate(values.T):
                series = series[~np.isnan(series)]
                limits[:, station, target] = -_ceiling(-series), _ceiling(series)
        if (values == 0).any() and not (values < 0).any():
            limits[0, :, target] = 0
        if kind.often_zero:
            floor = min(np.fmin.reduce(values, axis=None), 0)
            limits[0, :, target] = np.fmax(limits[0, :, target], floor)
        limits[..., target] = limits[..., target].clip(*kind.bounds)
    return limits


def learn(data: Aligned, visible: slice) -> Learned:
    """Finds the limits of one fit.

    Args:
        data: All of the data.
        visible: Its rows that training sees.
    """
    layout = data.layout
    clips = _clips(data, visible)
    found = find(layout, data.obs[visible])
    if data.capacity is not None:
        # A winter's clear noons crowd against their highest too, so here only a clip counts.
        is_stated = np.isfinite(data.capacity[visible]).any(0)
        found[1, is_stated & np.isinf(clips)] = np.inf
    for target, name in enumerate(layout.targets):
        found[..., target] = found[..., target].clip(*variables.bounds(name))
    return Learned(found, *_of_plants(found, clips, data, visible))


def _of_plants(
    found: Limits, clips: Float[np.ndarray, "station target"], data: Aligned, visible: slice
) -> tuple[Limits, Basis]:
    """Lowers the ceilings to each plant's capacity, or else to its highest output."""
    layout = data.layout
    obs = data.obs[visible][..., layout.target_columns]
    capacity = np.full_like(obs[:1], np.inf) if data.capacity is None else data.capacity[visible]
    highest = capacity.max(0, initial=0, where=np.isfinite(capacity))
    unstated = found[1].copy()
    for target, name in enumerate(layout.targets):
        if layout.rule(name).kind == POWER:
            seen = _highest_output(obs[..., target], layout.step)
            unstated[:, target] = np.minimum(unstated[:, target], seen)
    ceiling = np.where(highest > 0, np.minimum(clips, highest), unstated)
    span = np.fmax.reduce(obs) - np.fmin.reduce(obs)
    return np.stack([found[0], ceiling]), Basis(span, np.isfinite(clips), highest, capacity[-1])


def in_force(
    trained: Limits, basis: Basis, data: Aligned, issues: Int[np.ndarray, " issue"]
) -> LimitsByIssue:
    """Returns training's limits, as what is known at each issue time changes them.

    They move out to recent observations that have passed them. A capacity takes the ceiling's
    place, unless the plant clips below it. Then the ceiling grows as the capacity does.

    Args:
        trained: The limits of the forecasts, as training found them.
        basis: What those rest on.
        data: The observations, and the capacities if any are stated.
        issues: The issue rows.
    """
    low, high = lifted(trained, basis.span, data, issues)
    capacity = basis.capacity(data, issues)
    was_stated = basis.highest_capacity > 0
    growth = np.divide(capacity, basis.highest_capacity, np.ones(high.shape), where=was_stated)
    high = np.minimum(high * np.maximum(growth, 1), capacity)
    high = np.where(np.isfinite(capacity) & ~basis.is_clipped, capacity, high)
    return np.stack([np.minimum(low, high), high], dtype=np.float32)


def lifted(
    trained: Limits,
    span: Float[np.ndarray, "station target"],
    data: Aligned,
    issues: Int[np.ndarray, " issue"],
) -> LimitsByIssue:
    """Returns the limits, moved out to the observations that have lately passed them.

    Args:
        trained: The limits of the forecasts, as training found them.
        span: The range of training's observations. To count, a value must pass a limit by
            `PAST_A_LIMIT` of it.
        data: The observations.
        issues: The issue rows. Each looks back over the layout's `reach`.
    """
    layout = data.layout
    moved = np.repeat(trained[:, None], len(issues), 1)
    for target, name in enumerate(layout.targets):
        if name in STANDARD:
            continue
        values = data.obs[..., layout.target_columns[target]]
        for side, outward in enumerate((-1, 1)):
            limit = trained[side, :, target]
            is_past = outward * (values - limit) > PAST_A_LIMIT * span[:, target]
            is_past &= limit != KINDS[layout.rule(name).kind].bounds[side]
            if not is_past.any():
                continue
            for issue, row in enumerate(issues.tolist()):
                recent = slice(max(row - layout.reach, 0), row + 1)
                stations = is_past[recent].sum(0) >= _MIN_PAST_STEPS
                furthest = outward * np.fmax.reduce(outward * values[recent][:, stations])
                moved[side, issue, stations, target] = furthest
    return moved


def _clips(data: Aligned, visible: slice) -> Float[np.ndarray, "station target"]:
    """The plateau that an inverter or a curtailment holds each plant at, or infinity.

    Where the capacity has changed, a plateau may be a former capacity, and does not count.
    """
    layout = data.layout
    clips = np.full((len(layout.stations), len(layout.targets)), np.inf, np.float32)
    for name in plant_targets(map(layout.rule, layout.targets)):
        by_station = data.obs[visible, :, layout.variables.index(name)].T
        plateaus = [
            _ceiling(series[~np.isnan(series)], _PLATEAU, min_share=0) for series in by_station
        ]
        clips[:, layout.targets.index(name)] = plateaus
    if data.capacity is not None:
        capacity = data.capacity[visible]
        has_changed = ((capacity > capacity.min(0)) & np.isfinite(capacity)).any(0)
        clips[has_changed] = np.inf
    return clips


def _highest_output(
    power: Float[np.ndarray, "time station"], step: int
) -> Float[np.ndarray, " station"]:
    """A station that has hardly reported, or never worked, gets the highest of all."""
    highest = np.fmax.reduce(power)
    reported_seconds = step * (~np.isnan(power)).sum(0)
    is_known = (highest > 0) & (reported_seconds >= _SHORT_RECORD)
    of_all = np.fmax.reduce(highest) if is_known.any() else np.inf
    return np.where(is_known, highest, of_all)


def _ceiling(
    series: Float[np.ndarray, " time"], width: float = _BAND, min_share: float = _MIN_SHARE
) -> float:
    """The highest value, if the values crowd into the band of this `width` below it."""
    if not len(series) or not np.ptp(series):
        return np.inf
    depth = (series.max() - series) / (width * np.ptp(series))
    in_top_band = np.count_nonzero(depth // 1 == 0)
    in_next_band = np.count_nonzero(depth // 1 == 1)
    # The root of a count is its standard deviation.
    beyond_chance = _CROWDING * in_next_band + 3 * in_next_band**0.5
    is_crowded = in_top_band >= max(_FEWEST, min_share * len(series), beyond_chance)
    return float(series.max()) if is_crowded else np.inf
