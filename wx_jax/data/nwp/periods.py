"""One NWP run on a regular step: interpolated, or for sums and extremes taken by their periods."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.gaps import last_known
from wx_jax.data.base.rules import Rule
from wx_jax.data.nwp import sunshine
from wx_jax.meteo import kinds, wind
from wx_jax.meteo.kinds import IRRADIANCE
from wx_jax.meteo.variables import SPEED, U, V

Series = Float[np.ndarray, "valid *series"]
Times = Int[np.ndarray, " valid"]


def on_step(
    run: Float[np.ndarray, "valid *series variable"],
    valid_times: Times,
    times: Int[np.ndarray, " time"],
    step: int,
    rules: Sequence[Rule],
    gap: int,
    places: sunshine.Places | None = None,
) -> Float[np.ndarray, "time *series variable"]:
    """Puts one run on a regular step.

    Args:
        run: Its values. A sum, an extreme or an irradiance is of the period before its time.
        valid_times: Their times, in seconds.
        times: The regular times.
        step: The seconds between those.
        rules: How each variable is aggregated.
        gap: The longest interval that is interpolated, or that an amount is spread over.
        places: Those of the last axis of the series, if they are known.

    Returns:
        At each time t, the aggregate over (t - step, t], or NaN where the run does not cover that.
    """
    times_with_values = valid_times[has_values(run)]
    shortest_interval = int(np.diff(times_with_values).min(initial=step))
    parts = max(step // shortest_interval, 1)
    part = step // parts
    moments = (times[:, None] - np.arange(parts) * part).ravel()
    values = _interpolate(run, valid_times, moments, gap)
    names = [rule.name for rule in rules]
    if {SPEED, U, V} <= set(names):
        # Between a run's own times the speed is that of the interpolated vector, plus whatever
        # the run's speed has over its vector's (as an ensemble mean does).
        speed, u, v = map(names.index, (SPEED, U, V))
        lengths = _interpolate(np.hypot(run[..., u], run[..., v]), valid_times, moments, gap)
        values[..., speed] += np.nan_to_num(np.hypot(values[..., u], values[..., v]) - lengths)
    by_part = values.reshape(len(times), parts, *run.shape[1:])
    result = by_part.mean(axis=1)

    def mean_over_step(series: Series) -> np.ndarray:
        at_moments = _interpolate(series, valid_times, moments, gap)
        return at_moments.reshape(by_part.shape[:-1]).mean(axis=1)

    for column, rule in enumerate(rules):
        if rule.aggregate == "vector":
            result[..., column] = wind.as_vectors(run[..., column], mean_over_step)
        elif rule.aggregate != "mean" or rule.kind == IRRADIANCE:
            shares = _by_period(
                run[..., column], valid_times, moments, part, max(gap, step), rule, places
            )
            reduce = getattr(np, rule.aggregate)
            result[..., column] = reduce(shares.reshape(by_part.shape[:-1]), axis=1)
    return result


def lengths(ends: Times, alone: int) -> Times:
    """Returns the length of the period that each time ends, or `alone` for a single time.

    A run's spacing only grows, so where it shrinks again a value is missing.
    """
    gaps = np.diff(ends)
    if not len(gaps):
        return np.full(len(ends), alone)
    return np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1]))


def has_values(values: Series) -> Bool[np.ndarray, " valid"]:
    """Marks the times at which some series has a value."""
    return ~np.isnan(values).reshape(len(values), -1).all(1)


def _by_period(
    values: Series,
    valid_times: Times,
    moments: Int[np.ndarray, " moment"],
    part: int,
    longest: int,
    rule: Rule,
    places: sunshine.Places | None,
) -> Float[np.ndarray, "moment *series"]:
    """The value of the period that holds each moment. Of a sum, the share of `part` seconds."""
    present = has_values(values)
    if not present.any():
        return np.full((len(moments), *values.shape[1:]), np.nan, values.dtype)
    ends = valid_times[present]
    periods = lengths(ends, alone=part)
    place = np.searchsorted(ends, moments).clip(max=len(ends) - 1)
    end, period = ends[place], periods[place]
    covered = (moments <= end) & (moments > end - period) & (period <= longest)
    share = part / period if rule.aggregate == "sum" else 1
    factor = np.where(covered, share, np.nan).astype(values.dtype)
    at_moments = values[present][place]
    is_finer = covered & (period > part)
    if rule.is_smoothed and rule.aggregate == "mean" and is_finer.any():
        parts = sunshine.Spans(
            np.maximum(moments - part, end - period)[is_finer], moments[is_finer]
        )
        at_moments[is_finer] = sunshine.means(
            values[present],
            sunshine.Spans(ends - periods, ends),
            parts,
            place[is_finer],
            places if kinds.follows_the_clear_sky(rule.name) else None,
        )
    return (at_moments.T * factor).T


def _interpolate(
    values: Float[np.ndarray, "valid *series"],
    valid_times: Int[np.ndarray, " valid"],
    times: Int[np.ndarray, " time"],
    gap: int,
) -> Float[np.ndarray, "time *series"]:
    """Linear between each series' known values that are at most `gap` apart, and NaN elsewhere."""
    last = len(values) - 1
    known = ~np.isnan(values)
    row_before = np.maximum(np.searchsorted(valid_times, times, "right") - 1, 0)
    row_after = np.searchsorted(valid_times, times).clip(0, last)
    before = last_known(known)[row_before]
    after = last - last_known(known[::-1])[last - row_after]  # The same search, run backwards.
    before, after = before.clip(0, last), after.clip(0, last)
    elapsed = (times - valid_times[before].T).T
    width = valid_times[after] - valid_times[before]
    share = (elapsed / np.maximum(width, 1)).astype(np.float32)
    low = np.take_along_axis(values, before, 0)
    high = np.take_along_axis(values, after, 0)
    between = (elapsed >= 0) & (elapsed <= width) & (width <= gap)
    return np.where(between, low + share * (high - low), np.nan)
