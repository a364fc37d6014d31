"""Whether one model beats another: the circular block bootstrap over issue times, and a t-test.

Errors of nearby issues share their weather, and so do all stations and leads of one issue. So
issues are drawn whole and in blocks, and both models of a pair are scored on the same draws.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from wx_jax.arithmetic import ceil_div

_DRAWS = 1000
_MIN_BLOCKS = 4
_WEATHER_SPELL = 3 * 86400


def block_length(issue_times: Int[np.ndarray, " issue"], horizon: int) -> int:
    """Returns how many issues lie in three days, or in two horizons if that is longer.

    The times and the horizon are in seconds.
    """
    spacing = np.median(np.diff(issue_times)) if len(issue_times) > 1 else 1
    return int(np.ceil(max(_WEATHER_SPELL, 2 * horizon) / spacing))


def block_draws(strata: Sequence[int], block: int) -> Int[np.ndarray, "draw issue"]:
    """Issue numbers, resampled within each of the consecutive strata of the given sizes."""
    rng = np.random.default_rng(0)
    draws = []
    first = 0
    for size in strata:
        length = max(min(block, size // _MIN_BLOCKS), 1)
        starts = rng.integers(size, size=(_DRAWS, ceil_div(size, length), 1), dtype=np.int32)
        within_block = np.arange(length, dtype=np.int32)
        # A block that passes the end of its stratum goes on at the start.
        draws.append(first + (starts + within_block).reshape(_DRAWS, -1)[:, :size] % size)
        first += size
    return np.concatenate(draws, 1)


def interval(differences: Float[np.ndarray, " draw"], issues: int) -> tuple[float, float]:
    """The central 95% of the draws. With a handful of issues there is nothing to go by."""
    if issues < 2 * _MIN_BLOCKS:
        return np.nan, np.nan
    low, high = np.nanquantile(differences, [0.025, 0.975])
    return float(low), float(high)


def paired_t(losses: Float[np.ndarray, " issue"], rival: Float[np.ndarray, " issue"]) -> float:
    """The DPI paper's one-tailed paired t-test: the p-value for `losses` being the lower.

    It takes the issues as independent, which those less than a day apart are far from.
    """
    differences = losses - rival
    differences = differences[np.isfinite(differences)]
    if len(differences) < 2:
        return np.nan
    deviation = differences.std(ddof=1)
    if not deviation:
        return np.nan
    statistic = differences.mean() / deviation * np.sqrt(len(differences))
    return float(special.stdtr(len(differences) - 1, statistic))
