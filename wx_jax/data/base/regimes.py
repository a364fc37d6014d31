"""Splits daily figures into regimes: stretches of days that each keep to one level."""

import numpy as np
from jaxtyping import Float, Int

_STEP_LEVEL, _NORMAL_STEP = 2 / 3, 1.368  # That quantile of the gap between two normal draws.
_FEWEST_STEPS = 8


def deviation(figures: Float[np.ndarray, "day series"]) -> Float[np.ndarray, " series"]:
    """Returns how much the figures vary within a regime, or 0 where too few days tell."""
    steps = np.sort(abs(np.diff(figures, axis=0, append=np.nan)), 0)  # NaN comes last.
    count = np.count_nonzero(~np.isnan(steps), 0)
    step = np.take_along_axis(steps, (_STEP_LEVEL * count).astype(int)[None], 0)[0]
    return np.where(count >= _FEWEST_STEPS, step / _NORMAL_STEP, 0)


def first_days(
    figures: Float[np.ndarray, "day series"], price: float, fewest_days: int, spell: float = 0
) -> Int[np.ndarray, "day series"]:
    """Finds the best split of each series, by optimal partitioning (Jackson and others, 2005).

    Args:
        figures: With NaN for a day that says nothing.
        price: A change of level must lower the sum of squared departures by this much.
        fewest_days: Of a regime, not counting those that say nothing. The first may have fewer.
        spell: A regime of so few days has twice the price, and a shorter one more.

    Returns:
        For each day, the first day of the regime that it ends, in the best split up to there.
    """
    sums, counts = (
        np.pad(daily.cumsum(0), ((1, 0), (0, 0)))
        for daily in (np.nan_to_num(figures), ~np.isnan(figures))
    )
    best = np.zeros(sums.shape)  # The squares that the days before each explain, less the prices.
    first = np.zeros(figures.shape, int)
    for end in range(1, len(sums)):
        days = counts[end] - counts[:end]
        worth = best[:end] + (sums[end] - sums[:end]) ** 2 / np.maximum(days, 1)
        may_begin = (days >= fewest_days) & ~np.isnan(figures[:end])
        prices = price * (1 + spell / np.maximum(days, 1))
        worth[1:] = np.where(may_begin, worth - prices, -np.inf)[1:]
        first[end - 1], best[end] = worth.argmax(0), worth.max(0)
    return first


def split(figures: Float[np.ndarray, " day"], price: float, fewest_days: int) -> list[slice]:
    """Returns the days of each regime of one series. The arguments are those of `first_days`."""
    first = first_days(figures[:, None], price, fewest_days)[:, 0]
    found, end = [], len(figures)
    while end:
        found.append(slice(int(first[end - 1]), end))
        end = found[-1].start
    return found[::-1]
