"""Conformal calibration: held-out residuals turn any forecast into a distribution.

A residual is the truth minus the forecast's centre, over the forecast's spread and its station's
factor. A quantile is then the centre plus that much of the residuals' quantile at the same
variable and lead.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from wx_jax.data.panel import lead_nearness

Field = Float[np.ndarray, "issue lead station target"]

# Quantiles are stored at these levels, and interpolated between them.
LEVELS = np.array([0.001, 0.002, 0.005, *np.arange(1, 100) / 100, 0.995, 0.998, 0.999])
ENOUGH_PER_LEAD = 100
_NETWORK_WEIGHT = 5  # In issues: how far a station's factor is drawn to the network's.
_OWN_HORIZONS = 30  # How long a block must be to count as much as a model's own distribution.
_MAX_VECTORS, _MIN_VECTORS, _MAX_VALUES = 512, 64, 2**21


class LocationScale(NamedTuple):
    """A forecast in physical units. A point model's centre is its mean, and its spread is 1."""

    mean: Field
    center: Field
    spread: Field


class Calibration(NamedTuple):
    station_factor: Float[np.ndarray, "station target"]
    quantiles: Float[np.ndarray, "level lead target"]
    residuals: Float[np.ndarray, "sample lead station target"]  # Whole issues, for scenarios.
    limits: Float[np.ndarray, "2 station target"]  # The lowest and the highest forecast.
    # For each level, the rank among the drawn directions that holds it. See `with_fitted_arcs`.
    arc_ranks: Float[np.ndarray, "level lead"]


def calibrate(
    held_out: LocationScale, truth: Field, limits: Float[np.ndarray, "2 station target"]
) -> Calibration:
    """Fits the residuals' distribution. A pair with NaN on either side is skipped.

    Args:
        held_out: Forecasts of rows that the model did not train on.
        truth: What was observed there.
        limits: The lowest and the highest value to forecast.

    Returns:
        The calibration.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's word on empty stations and leads.
        errors = (truth - held_out.center) / held_out.spread
        factor = _station_factor(errors)
        residuals = errors / factor
        quantiles = np.stack([_quantiles(target) for target in np.moveaxis(residuals, -1, 0)], -1)
    ranks = np.tile(LEVELS[:, None], truth.shape[1]).astype(np.float32)
    return Calibration(factor, quantiles.astype(np.float32), _vectors(residuals), limits, ranks)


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
    own = standard_normal(calibration).quantiles / typical
    return calibration._replace(
        station_factor=share * typical + (1 - share) * calibration.station_factor,
        quantiles=share * own + (1 - share) * calibration.quantiles,
    )


def _station_factor(errors: Field) -> Float[np.ndarray, "station target"]:
    """Each station's typical error, so that a sheltered site and an exposed one share quantiles."""
    network = np.nanmean(np.abs(errors), (0, 1, 2))
    weight = _NETWORK_WEIGHT * errors.shape[1]
    count = (~np.isnan(errors)).sum((0, 1))
    factor = (np.nansum(np.abs(errors), (0, 1)) + weight * network) / (count + weight)
    return np.where(factor > 0, factor, 1).astype(np.float32)


def _quantiles(
    residuals: Float[np.ndarray, "issue lead station"],
) -> Float[np.ndarray, "level lead"]:
    """Rank level × (n + 1), which is what gives conformal intervals their coverage.

    A lead with few residuals takes the shape of all leads' together, at the size of the
    leads near it.
    """
    by_lead = residuals.swapaxes(0, 1).reshape(residuals.shape[1], -1)
    count = (~np.isnan(by_lead)).sum(1)
    if not count.any():
        return np.zeros((len(LEVELS), len(by_lead)))
    own = np.nanquantile(by_lead, LEVELS, axis=1, method="weibull")
    if count.min() >= ENOUGH_PER_LEAD:
        return own
    nearness = lead_nearness(len(by_lead), 0.3)
    size = nearness @ np.nansum(np.abs(by_lead), 1) / (nearness @ count)
    shape = np.nanquantile(by_lead / np.maximum(size, 1e-12)[:, None], LEVELS, method="weibull")
    return np.where(count >= ENOUGH_PER_LEAD, own, shape[:, None] * size)


def at_level(stored: Float[np.ndarray, "level lead"], level: float) -> Float[np.ndarray, " lead"]:
    """Returns each lead's value at `level`, interpolated between those stored at `LEVELS`."""
    place = np.interp(level, LEVELS, np.arange(len(LEVELS)))
    below = min(int(place), len(LEVELS) - 2)
    low, high = stored[below : below + 2].astype(float)
    return (low + (place - below) * (high - low)).astype(np.float32)


def _vectors(residuals: Field) -> Float[np.ndarray, "sample lead station target"]:
    """The most complete issues, with each gap patched from one other vector as far as possible."""
    rng = np.random.default_rng(0)
    count = int(np.clip(_MAX_VALUES // residuals[0].size, _MIN_VECTORS, _MAX_VECTORS))
    residuals = residuals[rng.permutation(len(residuals))]
    gaps = np.isnan(residuals).mean((1, 2, 3))
    kept = residuals[np.argsort(gaps > 0.25, kind="stable")[:count]]
    vectors = kept.swapaxes(1, 2).reshape(-1, kept.shape[1], kept.shape[3])
    for _ in range(32):
        if not len(gappy := np.flatnonzero(np.isnan(vectors).any((1, 2)))):
            break
        donors = vectors[rng.integers(len(vectors), size=len(gappy))]
        vectors[gappy] = np.where(np.isnan(vectors[gappy]), donors, vectors[gappy])
    whole = np.nan_to_num(vectors).reshape(len(kept), kept.shape[2], kept.shape[1], -1)
    return np.ascontiguousarray(whole.swapaxes(1, 2), np.float32)
