"""The correction of a forecast's location and width that a window of errors calls for.

The location is a ridge regression of the errors on a constant, the first leads, the forecast and
the time of day. It shifts most targets, and scales those that start from zero.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from wx_jax.adaptation.applying import stretched
from wx_jax.adaptation.evidence import Evidence, by_day, is_rain, ratio
from wx_jax.adaptation.record import TAIL, Cases, Record
from wx_jax.data.base.layout import Layout
from wx_jax.durations import DAY, HOUR

_Terms = Float[np.ndarray, "case series term"]
_BySeries = Float[np.ndarray, " series"]

_MEMORY = 3 * HOUR  # For about this long, a model sees its bias in the observations by itself.
_FURTHEST_LEVEL = 2.5  # Deviations from the window's mean forecast.
_OUTLIER_WIDTHS, _OUTLIER_ERRORS = 2, 4  # An error counts for no more than the larger of these.
# In days of evidence that nothing is wrong.
_PRIOR = np.array([4, 4, 10, 2, 2], np.float32)
_WIDTH_PRIOR = 2
_WIDTH_ROUNDS = 2  # Errors are not normal, so one round falls short of a large change.
_RAIN_CAUTION = 12  # For rain, both priors are this many times as large.
_LEVEL_TERMS = slice(2)  # A change frees these from their prior.
_SURE = 4  # Standard errors.
_CHANCE = 1.0  # The mean squared t of terms that explain nothing.
_OWN_SHARE = 0.5  # The rest of a station's evidence is that of all stations.
_MOST_MISSES = 10  # Times the expected. A day with more counts as no worse.
_MAX_FACTOR = 10


class Correction(NamedTuple):
    """For each series.

    Attributes:
        is_scaled: Marks those that are multiplied, and not shifted.
        usual: The window's mean of each term but the first two.
        deviation: That of the window's forecasts.
        weights: Of the terms.
        width: The factor on the distribution's width.
    """

    is_scaled: Bool[np.ndarray, " series"]
    usual: Float[np.ndarray, "series 3"]
    deviation: _BySeries
    weights: Float[np.ndarray, "series term"]
    width: _BySeries

    def at(
        self,
        layout: Layout,
        mean: Cases,
        lead: Int[np.ndarray, " case"],
        time: Int[np.ndarray, " case"],
    ) -> tuple[Cases, Cases]:
        """Returns a factor and a shift. A scaled series has no shift, and any other no factor."""
        terms = _terms(self, layout, _conditions(mean, time), lead)
        return _factor_and_shift(self, terms)


def fit(
    record: Record, evidence: Evidence, layout: Layout, is_scaled: Bool[np.ndarray, " series"]
) -> Correction:
    """Returns the correction that the `evidence` in a window's `record` calls for."""
    day, counts, day_weight, _, certainty, _ = evidence
    cases_of_day = by_day(counts, day, len(day_weight))
    weight = counts * ratio(day_weight, np.broadcast_to(cases_of_day.max(0), day_weight.shape))[day]
    base = np.where(is_scaled, record.mean, np.float32(1))  # What the correction is a share of.
    leverage = weight * base**2

    conditions = _conditions(record.mean, record.time)
    usual = ratio(np.einsum("cs,csk->sk", leverage, conditions), leverage.sum(0)[:, None])
    variance = ratio((leverage * (record.mean - usual[:, 0]) ** 2).sum(0), leverage.sum(0))
    nothing = np.zeros((len(is_scaled), len(_PRIOR)), np.float32)
    correction = Correction(is_scaled, usual, np.sqrt(variance), nothing, np.ones_like(variance))
    terms = _terms(correction, layout, conditions, record.lead)

    caution = np.where(is_rain(layout), _RAIN_CAUTION, 1)
    prior = np.outer(caution, _PRIOR).astype(np.float32)
    doubt = 1 / (1 + (certainty / _SURE) ** 8)
    prior[:, _LEVEL_TERMS] *= np.maximum(doubt, 1e-3)[:, None]
    one_day = ratio(leverage.sum(0), weight.sum(0))
    penalty = prior * np.where(one_day > 0, one_day, 1)[:, None]
    gram = (terms * leverage[..., None]).transpose(1, 2, 0) @ terms.swapaxes(0, 1)
    pull = terms * (weight * base * _errors(record, counts))[..., None]
    pulls = by_day(pull, day, len(day_weight))
    gram += penalty[..., None] * np.eye(len(_PRIOR), dtype=np.float32)
    weights = np.linalg.solve(gram, pulls.sum(0)[..., None])[..., 0]
    trust = _trust(pulls, len(layout.targets))
    correction = correction._replace(weights=weights * (1 - doubt[:, None] * (1 - trust)))
    factor, shift = _factor_and_shift(correction, terms)
    interval = record.interval * factor[..., None] + shift[..., None]
    median = (record.median * factor + shift)[..., None]
    width = np.ones_like(variance)
    for _ in range(_WIDTH_ROUNDS):
        corrected = record._replace(
            interval=stretched(interval, median, width[:, None], is_scaled[:, None])
        )
        width = width * _stretch(corrected, width, evidence, caution, len(layout.targets))
    return correction._replace(width=width)


def _conditions(mean: Cases, time: Int[np.ndarray, " case"]) -> Float[np.ndarray, "case series 3"]:
    angle = (2 * np.pi * (time[:, None] % DAY) / DAY).astype(np.float32)
    return np.stack(np.broadcast_arrays(mean, np.sin(angle), np.cos(angle)), -1)


def _terms(
    correction: Correction,
    layout: Layout,
    conditions: Float[np.ndarray, "case series 3"],
    lead: Int[np.ndarray, " case"],
) -> _Terms:
    unseen = -np.expm1(-np.arange(layout.horizon + 1) * layout.step / _MEMORY)
    late = (unseen / unseen[-1]).astype(np.float32)[lead, None, None]
    anomalies = conditions - correction.usual
    level = ratio(anomalies[..., 0], correction.deviation)
    anomalies[..., 0] = level.clip(-_FURTHEST_LEVEL, _FURTHEST_LEVEL)
    constant = np.ones_like(anomalies[..., :1])
    return np.concatenate([late * constant, (1 - late) * constant, late * anomalies], -1)


def _factor_and_shift(correction: Correction, terms: _Terms) -> tuple[Cases, Cases]:
    amount = np.einsum("cst,st->cs", terms, correction.weights)
    factor = (1 + amount * correction.is_scaled).clip(1e-3, _MAX_FACTOR)
    return factor, amount * ~correction.is_scaled


def _errors(record: Record, counts: Bool[np.ndarray, "case series"]) -> Cases:
    errors = np.where(counts, record.truth - record.mean, 0)
    typical = ratio(abs(errors).sum(0), counts.sum(0, np.float32))
    largest = np.maximum(_OUTLIER_WIDTHS * record.width, _OUTLIER_ERRORS * typical)
    return errors.clip(-largest, largest)


def _trust(
    pulls: Float[np.ndarray, "day series term"], target_count: int
) -> Float[np.ndarray, "series term"]:
    """The share of each weight that is more than chance, from how well the days agree on it."""
    squared_t = ratio(pulls.sum(0) ** 2, (pulls**2).sum(0))
    squared_t = _with_others(squared_t, target_count)
    return ratio(np.maximum(squared_t - _CHANCE, 0), squared_t)


def _with_others(figure: np.ndarray, target_count: int) -> np.ndarray:
    """Mixes each series' figure with the mean of its target's at all stations."""
    by_station = figure.reshape(-1, target_count, *figure.shape[1:])
    mixed = _OWN_SHARE * by_station + (1 - _OWN_SHARE) * by_station.mean(0)
    return mixed.reshape(figure.shape)


def _stretch(
    record: Record, so_far: _BySeries, evidence: Evidence, caution: _BySeries, target_count: int
) -> _BySeries:
    """The further stretch that would have had a normal distribution miss as often as it should."""
    is_watched = record.can_miss & evidence.counts[..., None]
    misses, chances = (
        by_day(marks, evidence.day, len(evidence.weight)).sum(-1)
        for marks in (record.misses & is_watched, is_watched)
    )
    excess = np.minimum(misses, _MOST_MISSES * TAIL * chances + 1) - TAIL * chances
    weight = ratio(evidence.weight, np.broadcast_to(chances.max(0), chances.shape))
    excess, days = (
        _with_others((weight * of_days).sum(0), target_count) for of_days in (excess, chances)
    )
    prior = caution * _WIDTH_PRIOR  # On such days, the interval was right before any stretch.
    excess += prior * (special.ndtr(so_far * special.ndtri(TAIL)) - TAIL)
    share = (TAIL + excess / (days + prior)).clip(TAIL / 10, 0.35)
    return (special.ndtri(TAIL) / special.ndtri(share)).astype(np.float32)
