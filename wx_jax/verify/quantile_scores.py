"""Scores forecasts that are known only by their mean and a few quantiles."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from wx_jax.meteo import wind
from wx_jax.meteo.variables import DIRECTION
from wx_jax.verify import metrics
from wx_jax.verify.metrics import Terms

Cells = Float[np.ndarray, "issue lead station"]
Quantiles = Float[np.ndarray, "issue lead station level"]
_MIN_STEP = 1e-9
_NUDGE = 1e-6  # Takes a truth to either side of the quantiles that equal it.


def spread_terms(
    name: str,
    mean: Cells,
    quantiles: Quantiles,
    levels: Sequence[float],
    bounds: tuple[float, float],
    truth: Cells,
) -> tuple[Terms, Float[np.ndarray, "issue lead station 2"] | None]:
    """Returns the terms of a variable's distribution, and its PIT.

    Each forecast may have any two or more of the `levels`. Between those and beyond them, the
    quantiles are linear in the normal score. An interval is scored where they reach its ends.

    Args:
        name: The variable. Direction is scored as turns from its mean, and has no PIT.
        mean: The forecast's mean.
        quantiles: The forecast's quantiles at `levels`, or NaN.
        levels: Rising.
        bounds: The variable's lowest and highest possible value.
        truth: What was observed, or NaN.
    """
    terms: Terms = {}
    pits = np.full((*truth.shape, 2), np.nan, np.float32)
    is_given = ~np.isnan(quantiles)
    is_given[np.isnan(mean)] = is_given.any((0, 1, 2))  # A calm has no direction.
    for has_level in np.unique(is_given[~np.isnan(truth)], axis=0):
        if has_level.sum() < 2:
            continue
        cells = (is_given == has_level).all(-1)
        own_levels, observed = np.array(levels)[has_level], np.where(cells, truth, np.nan)
        scores, given = special.ndtri(own_levels), quantiles[..., has_level]
        if name == DIRECTION:
            arc = functools.partial(_arc, wind.turn(given, mean[..., None]), scores)
            found = metrics.arc_terms(mean, arc, observed)
        else:
            ordered = np.sort(given)
            pits[cells] = _pit(ordered, scores, observed, bounds)[cells]
            quantile = functools.partial(_within, bounds, ordered, scores)
            found = metrics.quantile_terms(quantile, observed, levels, pits)
        for percent, (low, high) in metrics.INTERVALS.items():
            if low < own_levels[0] or high > own_levels[-1]:
                found |= dict.fromkeys(metrics.interval_terms(percent), np.zeros(truth.shape))
        terms = {term: terms.get(term, 0) + part for term, part in found.items()}
    return terms, None if name == DIRECTION else pits


def _arc(
    turns: Quantiles, scores: Float[np.ndarray, " level"], asked: Sequence[float]
) -> np.ndarray:
    return np.stack([_at(turns, scores, level) for level in asked], -1)


def _within(
    bounds: tuple[float, float],
    quantiles: Quantiles,
    scores: Float[np.ndarray, " level"],
    level: float,
) -> Cells:
    return _at(quantiles, scores, level).clip(*bounds)


def _at(quantiles: Quantiles, scores: Float[np.ndarray, " level"], level: float) -> Cells:
    score = special.ndtri(level)
    below = int(np.clip(np.searchsorted(scores, score) - 1, 0, len(scores) - 2))
    share = (score - scores[below]) / (scores[below + 1] - scores[below])
    return (1 - share) * quantiles[..., below] + share * quantiles[..., below + 1]


def _pit(
    quantiles: Quantiles,
    scores: Float[np.ndarray, " level"],
    truth: Cells,
    bounds: tuple[float, float],
) -> Float[np.ndarray, "issue lead station 2"]:
    """As `Distribution.pit`. Quantiles that equal the truth are a mass on it."""

    def level(nudge: float) -> np.ndarray:
        steps = np.maximum(np.diff(quantiles), _MIN_STEP)
        shares = ((truth[..., None] - quantiles[..., :-1]).astype(float) + nudge) / steps
        lowest, highest = np.zeros(len(scores) - 1), np.ones(len(scores) - 1)
        lowest[0], highest[-1] = -np.inf, np.inf
        return special.ndtr(scores[0] + shares.clip(lowest, highest) @ np.diff(scores))

    on_a_mass = (quantiles == truth[..., None]).sum(-1) > 1
    below = np.where(on_a_mass, level(-_NUDGE), level(0))
    up_to = np.where(on_a_mass, level(_NUDGE), level(0))
    ends = np.where(truth <= bounds[0], 0, below), np.where(truth >= bounds[1], 1, up_to)
    return np.stack(ends, -1).clip(0, 1 - 1e-7).astype(np.float32)
