"""Which days of a record count, and for how much.

A day's errors come from one spell of weather, so the day is the unit of evidence. Only the days
since the last change count, and newer ones for more.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from wx_jax.adaptation.record import TAIL, Record
from wx_jax.data.base import regimes
from wx_jax.data.base.layout import Layout
from wx_jax.distributions.distribution import Distribution
from wx_jax.meteo.kinds import POWER, PRECIPITATION, RATE

Days = Float[np.ndarray, "day series"]

_INTERVAL_DEVIATIONS = -2 * special.ndtri(TAIL)
# A day's score is capped at this, unless most of the day erred by over a deviation that way.
_ORDINARY_SCORE = 1.5
_MOST_OF_A_DAY = 0.8
_LEAST_DEVIATION = 0.45
_WILD = 4  # Deviations of a day's mean score from those of its neighbours.
_CHANGE_PRICE = 12  # In variances of a day's mean score.
_FEWEST_DAYS = 2  # Of a regime.
_SPELL = 4  # Days. The weather alone can mislead a forecast for so long.


class Evidence(NamedTuple):
    """Days run from the oldest, and the last ends with the newest observation.

    Attributes:
        day: Of each case.
        counts: Marks the cases that count.
        weight: Of each day. It is 0 for one that does not count.
        scores: Each day's mean error in the forecasts' deviations, or 0 if it does not count.
        certainty: Their weighted mean in standard errors.
        has_changed: Marks the series whose earlier days are left out, as unlike the later.
    """

    day: Int[np.ndarray, " case"]
    counts: Bool[np.ndarray, "case series"]
    weight: Days
    scores: Days
    certainty: Float[np.ndarray, " series"]
    has_changed: Bool[np.ndarray, " series"]

    @property
    def days(self) -> Int[np.ndarray, " series"]:
        """How many count."""
        return np.count_nonzero(self.weight, 0)


def daily_deviation(forecast: Distribution) -> Float[np.ndarray, " series"]:
    """Returns how much a day's mean error varied in training, in deviations of single errors."""
    layout = forecast.layout
    residuals = forecast.calibration.residuals[:, : layout.day]
    deviation = ratio(residuals.mean(1).std((0, 1)), residuals.std((0, 1, 2)))
    return np.tile(np.maximum(deviation, _LEAST_DEVIATION), len(layout.stations))


def weigh(
    record: Record,
    layout: Layout,
    last_row: int,
    day_count: int,
    deviation: Float[np.ndarray, " series"],
) -> Evidence:
    """Returns what a window's cases are worth.

    Args:
        record: The window's.
        layout: The model's.
        last_row: The window's last.
        day_count: Its length.
        deviation: What `daily_deviation` gave.
    """
    day = day_count - 1 - (last_row - record.row) // layout.day
    counts = ~np.isnan(record.truth) & ~_in_standstills(record, layout)
    scores = _daily_scores(record, counts, day, day_count, is_rain(layout))
    # After a plant has grown, its errors vary more with the weather. That is no further change.
    usual_step = np.maximum(deviation, regimes.deviation(scores))
    scores[_is_wild(scores / usual_step)] = np.nan

    days = np.arange(day_count)[:, None]
    first = regimes.first_days(scores / usual_step, _CHANGE_PRICE, _FEWEST_DAYS, _SPELL)[-1]
    is_kept = (days >= first) & ~np.isnan(scores)
    weight = is_kept * np.exp((days - days[-1]) / day_count, dtype=np.float32)
    scores = np.where(is_kept, scores, 0)
    certainty = ratio((weight * scores).sum(0), deviation * np.linalg.norm(weight, axis=0))
    return Evidence(day, counts & is_kept[day], weight, scores, certainty, first > 0)


def is_rain(layout: Layout) -> Bool[np.ndarray, " series"]:
    """Marks rain. A month's falls in a few spells, whose errors say little however large."""
    return _of_kinds(layout, PRECIPITATION, RATE)


def _of_kinds(layout: Layout, *kinds: str) -> Bool[np.ndarray, " series"]:
    marks = [layout.rule(name).kind in kinds for name in layout.targets]
    return np.tile(marks, len(layout.stations))


def by_day(values: np.ndarray, day: Int[np.ndarray, " case"], day_count: int) -> np.ndarray:
    """Returns `values[case, ...]` summed over each day's cases."""
    is_of_day = np.equal.outer(np.arange(day_count), day).astype(np.float32)
    return np.tensordot(is_of_day, values.astype(np.float32), 1)


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Returns the quotient, or 0 where there is nothing to divide by."""
    return above / np.where(below > 0, below, np.inf)


def _daily_scores(
    record: Record,
    counts: Bool[np.ndarray, "case series"],
    day: Int[np.ndarray, " case"],
    day_count: int,
    is_rain: Bool[np.ndarray, " series"],
) -> Days:
    """Each day's mean error in the forecasts' deviations, or NaN for a day without cases."""
    deviation = record.width / _INTERVAL_DEVIATIONS
    error = record.truth - record.mean
    errors, deviations, below, above = (
        by_day(np.where(counts, of_cases, 0), day, day_count)
        for of_cases in (
            error,
            deviation,
            deviation * (-error > deviation),
            deviation * (error > deviation),
        )
    )
    lowest, highest = (
        np.where((far > _MOST_OF_A_DAY * deviations) & ~is_rain, np.inf, _ORDINARY_SCORE)
        for far in (below, above)
    )
    scores = ratio(errors, deviations).clip(-lowest, highest)
    return np.where(by_day(counts, day, day_count) > 0, scores, np.nan)


def _is_wild(scores: Days) -> Bool[np.ndarray, "day series"]:
    """Marks each day that is unlike both of its neighbours. The newest has only the one before."""
    order = np.argsort(np.isnan(scores), 0, kind="stable")  # The days with a score come first.
    steps = np.diff(np.take_along_axis(scores, order, 0), axis=0, prepend=0, append=np.nan)
    rise, fall = steps[:-1], -steps[1:]
    fall = np.where(np.isnan(fall), rise, fall)
    stands_out = (rise * fall > 0) & (np.minimum(abs(rise), abs(fall)) > _WILD)
    return np.take_along_axis(stands_out, np.argsort(order, 0), 0)


def _in_standstills(record: Record, layout: Layout) -> Bool[np.ndarray, "case series"]:
    """Marks where a plant gave nothing for a day or more, which is taken for an outage."""
    is_plant = _of_kinds(layout, POWER)
    if not is_plant.any():
        return np.zeros(record.truth.shape, bool)
    rows = record.row[:, None]
    works = record.truth > 0
    before = np.maximum.accumulate(np.where(works, rows, rows[0] - 1))
    after = np.minimum.accumulate(np.where(works, rows, rows[-1] + 1)[::-1])[::-1]
    return (after - before > layout.day) & is_plant
