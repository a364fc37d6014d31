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

    Between the `levels` and beyond them, the quantiles are linear in the normal score. An interval
    that reaches beyond them is not scored.

    Args:
        name: The variable. Direction is scored as turns from its mean, and has no PIT.
        mean: The forecast's mean.
        quantiles: The forecast's quantiles, at `levels`.
        levels: Two or more, rising.
        bounds: The variable's lowest and highest possible value.
        truth: What was observed, or NaN.
    """
    scores = special.ndtri(levels)
    pit = None
    if name == DIRECTION:
        turns = wind.turn(quantiles, mean[..., None])

        def arc(asked: Sequence[float]) -> np.ndarray:
            return np.stack([_at(turns, scores, level) for level in asked], -1)

        terms = metrics.arc_terms(mean, arc, truth)
    else:
        ordered = np.sort(quantiles)
        pit = _pit(ordered, scores, truth, bounds)
        quantile = functools.partial(_at, ordered, scores)
        terms = metrics.quantile_terms(lambda q: quantile(q).clip(*bounds), truth, levels, pit)
    for percent, (low, high) in metrics.INTERVALS.items():
        if low < levels[0] or high > levels[-1]:
            del terms[f"coverage{percent}"], terms[f"width{percent}"]
    return terms, pit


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
