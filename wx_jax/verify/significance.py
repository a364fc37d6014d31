"""Whether one model beats another: the circular block bootstrap over issue times, and a t-test.

Errors of nearby issues share their weather, and so do all stations and leads of one issue. So
issues are drawn whole and in blocks, and both models of a pair are scored on the same draws.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from wx_jax.arithmetic import ceil_div
from wx_jax.durations import DAY

_DRAWS = 1000
_MIN_BLOCKS, _MIN_ISSUES = 2, 7
_GROWTH = 0.75  # In a test of n days, a block then has about 1.3 √n days.
_FREEDOM_PER_BLOCK = 1.5  # Blocks that overlap tell half as much again as separate ones.
_WEATHER_SPELL = 3 * DAY


def block_length(issue_times: Int[np.ndarray, " issue"], horizon: int) -> int:
    """Returns how many issues lie in three days, or in two horizons if that is longer.

    The times and the horizon are in seconds.
    """
    spacing = np.median(np.diff(issue_times)) if len(issue_times) > 1 else 1
    return int(np.ceil(max(_WEATHER_SPELL, 2 * horizon) / spacing))


class Bootstrap(NamedTuple):
    """Draws of issue numbers, and how well they tell a score's variance.

    Attributes:
        draws: Each is as many issues as there are.
        shortfall: The share of the true variance that the draws show.
        freedom: The degrees of freedom of that variance, or NaN with too few issues to go by.
    """

    draws: Int[np.ndarray, "draw issue"]
    shortfall: float
    freedom: float

    @classmethod
    def of(cls, strata: Sequence[int], block: int) -> "Bootstrap":
        """Draws within each of the consecutive strata of the given sizes.

        A block has at least `block` issues. It grows with the test, which shows slower changes.
        """
        rng, count = np.random.default_rng(0), sum(strata)
        draws, first, shown, freedom = [], 0, 0, 0.0
        for size in strata:
            length = max(block, round(_GROWTH * math.sqrt(size * block)))
            length = max(min(length, size // _MIN_BLOCKS), 1)
            starts = rng.integers(size, size=(_DRAWS, ceil_div(size, length), 1), dtype=np.int32)
            within_block = np.arange(length, dtype=np.int32)
            # A block that passes the end of its stratum goes on at the start.
            draws.append(first + (starts + within_block).reshape(_DRAWS, -1)[:, :size] % size)
            first += size
            shown += size - length
            freedom += _FREEDOM_PER_BLOCK * (size / length - 1)
        is_enough = shown > 0 and count >= max(_MIN_ISSUES, _MIN_BLOCKS * block)
        return cls(
            np.concatenate(draws, 1), max(shown, 1) / count, freedom if is_enough else np.nan
        )

    def margin(
        self, drawn: Float[np.ndarray, "draw *any"], miss: float | np.ndarray = 0.05
    ) -> np.ndarray:
        """Returns the half-width of Student's interval that misses so often, or NaN."""
        deviation = np.ma.masked_invalid(drawn).std(0) / np.sqrt(self.shortfall)
        return np.asarray(
            special.stdtrit(self.freedom, 1 - miss / 2) * np.ma.filled(deviation, np.nan)
        )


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
