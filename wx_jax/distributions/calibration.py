"""Conformal calibration: held-out residuals turn any forecast into a distribution.

A residual is the truth minus the forecast's centre, over the forecast's spread and its station's
factor. A quantile is then the centre plus that much of the residuals' quantile at the same
variable and lead. For a forecast that has quantiles of its own, the residual is the truth's normal
score among those, so its shape is kept and only corrected.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from wx_jax.data.base.layout import lead_nearness
from wx_jax.distributions import knots

Field = Float[np.ndarray, "issue lead station target"]

# Quantiles are stored at these levels, and interpolated between them.
LEVELS = np.array([0.001, 0.002, 0.005, *np.arange(1, 100) / 100, 0.995, 0.998, 0.999])
ENOUGH_PER_LEAD = 100
_POOLED_WEIGHT = 5  # In issues: how far a station's factor is drawn to that of all.
_OWN_HORIZONS = 30  # How long a block must be to count as much as a model's own distribution.
_AMPLE_HORIZONS = 30  # A record as long as this is not widened.
_FEWEST_HORIZONS = 4  # A shorter one is widened no further.
_STUDENT_EXCESS = 2  # From n cases, Student's interval is about 1 + this / n times the normal's.
_IMPUTATION_ROUNDS = 6
_MAX_SCORE = 12  # Of a truth among a forecast's own quantiles.
_LEAD_WIDTH = 0.3  # In log lead: how far a lead with few residuals borrows its size.
_MAX_GAPS, _PATCHING_ROUNDS = 0.25, 32  # For the whole issues that make scenarios.
_MAX_VECTORS, _MIN_VECTORS, _MAX_VALUES = 512, 64, 2**21


class LocationScale(NamedTuple):
    """A forecast in physical units. A point model's centre is its mean, and its spread is 1."""

    mean: Field
    center: Field
    spread: Field
    quantiles: Float[np.ndarray, "issue lead station target knot"] | None = None

    def of(self, *index: Any) -> "LocationScale":
        """Returns the part at an index of the four axes."""
        quantiles = None if self.quantiles is None else self.quantiles[index]
        return LocationScale(self.mean[index], self.center[index], self.spread[index], quantiles)

    def times(self, factor: Float[np.ndarray, "issue 1 station target"]) -> "LocationScale":
        """Returns the forecast of a target that is `factor` times as large."""
        quantiles = None if self.quantiles is None else self.quantiles * factor[..., None]
        return LocationScale(
            self.mean * factor, self.center * factor, self.spread * factor, quantiles
        )

    def residual(self, values: np.ndarray | float) -> np.ndarray:
        """Returns the residual that `values` would have."""
        if self.quantiles is None:
            return (values - self.center) / self.spread
        values = np.broadcast_to(np.asarray(values, np.float32), self.center.shape)
        scores = np.empty(values.shape, np.float32)
        for issue, quantiles in enumerate(self.quantiles):  # One at a time bounds the memory.
            by_knot = np.ascontiguousarray(np.moveaxis(quantiles, -1, 0))  # For NumPy's speed.
            scores[issue] = knots.score(by_knot, values[issue])
        return scores.clip(-_MAX_SCORE, _MAX_SCORE)

    def values(self, residuals: np.ndarray) -> np.ndarray:
        """The inverse of `residual`. Both have a further last axis, of any length."""
        if self.quantiles is None:
            return self.center[..., None] + self.spread[..., None] * residuals
        padding = (1,) * (self.quantiles.ndim - residuals.ndim)
        return knots.value(self.quantiles, residuals.reshape(*padding, *residuals.shape))


class Calibration(NamedTuple):
    station_factor: Float[np.ndarray, "station target"]
    quantiles: Float[np.ndarray, "level lead target"]
    residuals: Float[np.ndarray, "sample lead station target"]  # Whole issues, for scenarios.
    limits: Float[np.ndarray, "2 station target"]  # The lowest and the highest forecast.
    # For each level, the rank among the drawn directions that holds it. See `with_fitted_arcs`.
    arc_ranks: Float[np.ndarray, "level lead"]
    issue_times: Int[np.ndarray, " sample"] | None = None  # Of `residuals`, from format 5 on.


def calibrate(
    held_out: LocationScale,
    truth: Field,
    limits: Float[np.ndarray, "2 station target"],
    by_station: bool = True,
    issue_times: Int[np.ndarray, " issue"] | None = None,
) -> Calibration:
    """Fits the residuals' distribution. A pair with NaN on either side is skipped.

    Args:
        held_out: Forecasts of rows that the model did not train on.
        truth: What was observed there.
        limits: The lowest and the highest value to forecast.
        by_station: Whether each station has a factor of its own. A new station can have none.
        issue_times: Those of the forecasts, if the scenarios are to know theirs.

    Returns:
        The calibration.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's word on empty stations and leads.
        errors = held_out.residual(truth)
        are_scores = held_out.quantiles is not None
        # With the sign turned, an upper bound is a lower one.
        for sign, on_bound in ((1, truth <= limits[0]), (-1, truth >= limits[1])):
            errors = sign * _imputed(sign * errors, on_bound, are_scores)
        factor = _station_factor(errors) if by_station else np.ones(limits.shape[1:], np.float32)
        residuals = errors / factor
        quantiles = np.stack([_quantiles(target) for target in np.moveaxis(residuals, -1, 0)], -1)
    ranks = np.tile(LEVELS[:, None], truth.shape[1]).astype(np.float32)
    vectors, chosen = _vectors(residuals)
    times = None if issue_times is None else issue_times[chosen]
    return Calibration(factor, quantiles.astype(np.float32), vectors, limits, ranks, times)


def standard_normal(like: Calibration) -> Calibration:
    """No calibration: what a Gaussian model says itself, with independent errors."""
    levels = LEVELS.astype(np.float32)
    return like._replace(
        station_factor=np.ones_like(like.station_factor),
        quantiles=np.broadcast_to(special.ndtri(levels)[:, None, None], like.quantiles.shape),
        residuals=np.random.default_rng(0).standard_normal(like.residuals.shape, np.float32),
        arc_ranks=np.broadcast_to(levels[:, None], like.arc_ranks.shape),
    )


def toward_normal(calibration: Calibration, horizons: float) -> Calibration:
    """Returns a mix of `calibration` and a Gaussian model's own quantiles.

    The fewer `horizons` the calibration block spans, the more the model's own count: a short block
    holds a few spells of weather, whose bias and calm do not last.
    """
    share = np.float32(_OWN_HORIZONS / (_OWN_HORIZONS + horizons))
    typical = np.float32(np.sqrt(2 / np.pi))  # A standard normal's station factor.
    normal_quantiles = standard_normal(calibration).quantiles / typical
    return calibration._replace(
        station_factor=share * typical + (1 - share) * calibration.station_factor,
        quantiles=share * normal_quantiles + (1 - share) * calibration.quantiles,
    )


def widened_if_short(calibration: Calibration, horizons: float) -> Calibration:
    """Returns `calibration`, stretched about its median if its errors span only a few `horizons`.

    Errors within a horizon, and at nearby stations, come from the same weather. So a short record
    has about one independent case per horizon, however many errors it holds.
    """
    if horizons >= _AMPLE_HORIZONS:
        return calibration
    shortfall = 1 / max(horizons, _FEWEST_HORIZONS) - 1 / _AMPLE_HORIZONS
    stretch = np.float32(1 + _STUDENT_EXCESS * shortfall)
    median = calibration.quantiles[len(LEVELS) // 2]
    at_stations = median[:, None]
    return calibration._replace(
        quantiles=median + stretch * (calibration.quantiles - median),
        residuals=at_stations + stretch * (calibration.residuals - at_stations),
    )


def _imputed(
    errors: Field, censored: Bool[np.ndarray, "issue lead station target"], are_scores: bool
) -> Field:
    """Draws the residuals of truths on a lower bound, which are only known to be that low or lower.

    Each is drawn from all residuals of its lead that are, a few times over, which converges on
    the Kaplan-Meier estimate. So the mass on the bound comes out as often as it is met.
    """
    errors = errors.copy()
    rng = np.random.default_rng(0)
    for lead, target in np.argwhere(censored.any((0, 2))):
        of_lead = errors[:, lead, :, target]  # A view, so the draws go into `errors`.
        unknown = censored[:, lead, :, target] & ~np.isnan(of_lead)
        ceilings = of_lead[unknown]
        draws = 1 - rng.random(np.count_nonzero(unknown))
        size = 1 if are_scores else np.sqrt(np.nanmean(of_lead**2))
        if not size > 0:
            continue
        # The first draws are from a normal distribution that is cut off at each ceiling.
        first = size * special.ndtri_exp(special.log_ndtr(ceilings / size) + np.log(draws))
        of_lead[unknown] = np.minimum(first, ceilings)
        for _ in range(_IMPUTATION_ROUNDS):
            ordered = np.sort(of_lead[~np.isnan(of_lead)])
            below = np.searchsorted(ordered, ceilings, side="right")
            ranks = np.ceil(rng.permutation(draws) * below).astype(int)
            of_lead[unknown] = ordered[ranks - 1]
    return errors


def _station_factor(errors: Field) -> Float[np.ndarray, "station target"]:
    """Each station's typical error, so that a sheltered site and an exposed one share quantiles."""
    pooled = np.nanmean(np.abs(errors), (0, 1, 2))
    weight = _POOLED_WEIGHT * errors.shape[1]
    count = (~np.isnan(errors)).sum((0, 1))
    factor = (np.nansum(np.abs(errors), (0, 1)) + weight * pooled) / (count + weight)
    return np.where(factor > 0, factor, 1).astype(np.float32)


def _quantiles(
    residuals: Float[np.ndarray, "issue lead station"],
) -> Float[np.ndarray, "level lead"]:
    """Each lead's quantiles of the residuals, at `LEVELS`.

    A quantile is taken at rank level × (n + 1), which gives conformal intervals their coverage. A
    lead with few residuals takes the shape of all leads' together, at the size of those near it.
    """
    by_lead = residuals.swapaxes(0, 1).reshape(residuals.shape[1], -1)
    count = (~np.isnan(by_lead)).sum(1)
    if not count.any():
        return np.zeros((len(LEVELS), len(by_lead)))
    quantiles = np.nanquantile(by_lead, LEVELS, axis=1, method="weibull")
    if count.min() >= ENOUGH_PER_LEAD:
        return quantiles
    nearness = lead_nearness(len(by_lead), _LEAD_WIDTH)
    size = nearness @ np.nansum(np.abs(by_lead), 1) / (nearness @ count)
    shape = np.nanquantile(by_lead / np.maximum(size, 1e-12)[:, None], LEVELS, method="weibull")
    return np.where(count >= ENOUGH_PER_LEAD, quantiles, shape[:, None] * size)


def at_level(stored: Float[np.ndarray, "level lead"], level: float) -> Float[np.ndarray, " lead"]:
    """Returns each lead's value at `level`, interpolated between those stored at `LEVELS`."""
    place = np.interp(level, LEVELS, np.arange(len(LEVELS)))
    below = min(int(place), len(LEVELS) - 2)
    low, high = stored[below : below + 2].astype(float)
    return (low + (place - below) * (high - low)).astype(np.float32)


def _vectors(
    residuals: Field,
) -> tuple[Float[np.ndarray, "sample lead station target"], Int[np.ndarray, " sample"]]:
    """The most complete issues, and which they are.

    Each gap is patched from one other vector, as far as possible.
    """
    rng = np.random.default_rng(0)
    count = int(np.clip(_MAX_VALUES // residuals[0].size, _MIN_VECTORS, _MAX_VECTORS))
    shuffled = rng.permutation(len(residuals))
    residuals = _without_empty_leads(residuals[shuffled])
    gaps = np.isnan(residuals).mean((1, 2, 3))
    complete_first = np.argsort(gaps > _MAX_GAPS, kind="stable")[:count]
    kept = residuals[complete_first]
    # A vector is all leads and targets of one issue at one station.
    vectors = kept.swapaxes(1, 2).reshape(-1, kept.shape[1], kept.shape[3])
    for _ in range(_PATCHING_ROUNDS):
        gappy = np.flatnonzero(np.isnan(vectors).any((1, 2)))
        if not len(gappy):
            break
        donors = vectors[rng.integers(len(vectors), size=len(gappy))]
        vectors[gappy] = np.where(np.isnan(vectors[gappy]), donors, vectors[gappy])
    whole = np.nan_to_num(vectors).reshape(len(kept), kept.shape[2], kept.shape[1], -1)
    return np.ascontiguousarray(whole.swapaxes(1, 2), np.float32), shuffled[complete_first]


def _without_empty_leads(residuals: Field) -> Field:
    """In place. A lead that was always night, or past the NWP, takes the nearest other's."""
    for target, has_values in enumerate(~np.isnan(residuals).all((0, 2)).T):
        filled = np.flatnonzero(has_values)
        if not len(filled):
            continue
        for lead in np.flatnonzero(~has_values):
            nearest = filled[abs(filled - lead).argmin()]
            residuals[:, lead, :, target] = residuals[:, nearest, :, target]
    return residuals
