"""A distribution of any shape, as its quantiles at a few normal scores.

Between the knots the quantile function is linear in the score, and so it is beyond the outer ones.
The quantiles may lie past a variable's bound. What lies past it is the mass on the bound.
"""

import numpy as np
from scipy import special

from wx_jax.data.base.runs import AnyArray, namespace

SCORES = np.array([-2.326, -1.645, -1, -0.5, 0, 0.5, 1, 1.645, 2.326], np.float32)
LEVELS = special.ndtr(SCORES)  # From 1% to 99%.
MEDIAN = len(SCORES) // 2
WIDTHS = np.diff(SCORES)

_MIN_STEP = 1e-9


def segment(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the knot below each score, and the share of the way from there to the next."""
    below = (np.searchsorted(SCORES, scores) - 1).clip(0, len(WIDTHS) - 1)
    return below, ((scores - SCORES[below]) / WIDTHS[below]).astype(np.float32)


def value(quantiles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Returns the values at some scores.

    Args:
        quantiles: `[*cells, knot]`.
        scores: `[*cells, count]`, or what broadcasts to that with as many axes.

    Returns:
        `[*cells, count]`.
    """
    below, share = segment(scores)
    low, high = (np.take_along_axis(quantiles, below + side, -1) for side in (0, 1))
    return low + share * (high - low)


def score(quantiles: AnyArray, values: AnyArray) -> AnyArray:
    """Returns the score of each of `values[*cells]` among `quantiles[knot, *cells]`."""
    xp = namespace(quantiles)
    shares = (values - quantiles[:-1]) / xp.maximum(xp.diff(quantiles, axis=0), _MIN_STEP)
    widths = WIDTHS.reshape(-1, *[1] * (shares.ndim - 1))
    lowest, highest = np.zeros_like(widths), np.ones_like(widths)
    lowest[0], highest[-1] = -np.inf, np.inf
    return SCORES[0] + (xp.clip(shares, lowest, highest) * widths).sum(0)
