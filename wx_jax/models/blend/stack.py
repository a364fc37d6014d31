"""The weights: how much each forecast counts, at each lead, from their out-of-sample errors."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from wx_jax.arithmetic import ceil_div
from wx_jax.data.base.layout import Layout, lead_nearness
from wx_jax.distributions import knots
from wx_jax.models.contract import Prediction

PARTS = ("network", "ridge", "nwp", "persistence")

_NETWORK_PRIOR = 0.8  # With ample data. It has half of that at this many horizons:
_NETWORK_HORIZONS = 80
_PRIOR_STRENGTH = 0.03  # Beside the mean loss: keeps near-identical forecasts evenly weighted.
# Out of fold there is one network, where a forecast has the mean of four. This is the share of
# the squared error that the mean is credited with removing.
_ENSEMBLE_GAIN = 0.015
_TRUSTED_HORIZONS = 6  # With this much data, half of the weight lies on the NWP or persistence.
_BLIND_PRIOR = 0.2  # The share of the forecast without observations, where they are fresh.
_LEAD_WIDTH = 0.4  # In log lead: how far each lead borrows from its neighbours.
_REWEIGHTINGS = 5
_MAX_SAMPLES = 4096

_Shares = Float[np.ndarray, "seed 2 lead target part"]  # For the mean, and for the median.


class Parts(NamedTuple):
    """The networks' forecasts, and the other parts', in the panel's scale."""

    mean: Float[np.ndarray, "seed station issue lead target"]
    quantiles: Float[np.ndarray, "seed station issue lead target knot"]
    others: Float[np.ndarray, "station issue lead target 3"]
    limits: Float[np.ndarray, "2 station target"]

    def candidates(
        self, seed: int, median: bool
    ) -> Float[np.ndarray, "station issue lead target 4"]:
        """All parts' means or medians, within the limits."""
        own = self.quantiles[seed, ..., knots.MEDIAN] if median else self.mean[seed]
        both = np.concatenate([own[..., None], self.others], -1)
        return both.clip(*self.limits[:, :, None, None, :, None], out=both)


def fit(
    layout: Layout, parts: Parts, truth: Float[np.ndarray, "station issue lead target"], steps: int
) -> _Shares:
    """The less data there is, the harder the weights are drawn to the NWP and persistence."""
    horizons = steps / max(layout.horizon, layout.day)
    doubt = 1 / (1 + (horizons / _TRUSTED_HORIZONS) ** 2)
    network = _NETWORK_PRIOR * horizons / (horizons + _NETWORK_HORIZONS)
    prior = np.tile([network, 1 - network, 0, 0], (layout.horizon, 1))
    shares = np.zeros(
        (len(parts.mean), 2, layout.horizon, len(layout.targets), len(PARTS)), np.float32
    )
    for seed, kind in np.ndindex(len(shares), 2):
        all_errors = parts.candidates(seed, median=bool(kind)) - truth[..., None]
        for target in range(len(layout.targets)):
            errors = all_errors[..., target, :].reshape(-1, layout.horizon, len(PARTS))
            errors = errors[:: ceil_div(len(errors), _MAX_SAMPLES)]
            found = weights(errors, prior, _PRIOR_STRENGTH + doubt, bool(kind))
            plain = weights(errors[..., 2:], np.full((layout.horizon, 2), 0.5), 1e-3, bool(kind), 0)
            shares[seed, kind, :, target] = (1 - doubt) * found + doubt * np.pad(
                plain, ((0, 0), (2, 0))
            )
    return shares


def fit_blind_share(
    informed: Prediction, blind: Prediction, truth: Float[np.ndarray, "station issue lead target"]
) -> Float[np.ndarray, "seed lead target"]:
    """Returns how much the forecast without observations counts beside the one with them."""
    seeds, _, horizon, _, targets = informed.mean.shape
    prior = np.tile([1 - _BLIND_PRIOR, _BLIND_PRIOR], (horizon, 1))
    shares = np.zeros((seeds, horizon, targets), np.float32)
    for seed, target in np.ndindex(seeds, targets):
        means = np.stack([forecast.mean[seed, ..., target] for forecast in (informed, blind)], -1)
        errors = np.moveaxis(means, 2, 0) - truth[..., target, None]
        errors = errors.reshape(-1, horizon, 2)
        errors = errors[:: ceil_div(len(errors), _MAX_SAMPLES)]
        found = weights(errors, prior, _PRIOR_STRENGTH, absolute=False, credit=0)
        shares[seed, :, target] = found[:, 1]
    return shares


def mixed(
    informed: Prediction,
    blind: Prediction,
    blind_share: Float[np.ndarray, "seed lead target"],
    staleness: Float[np.ndarray, "issue station target"],
) -> Prediction:
    """Returns the mix of both forecasts, which is all `blind` at a staleness of 1."""
    assert informed.quantiles is not None
    assert blind.quantiles is not None
    share = (1 - blind_share[:, None, :, None]) * (1 - staleness[:, None])
    quantiles = informed.quantiles - blind.quantiles
    quantiles *= share[..., None]
    quantiles += blind.quantiles
    return Prediction(blind.mean + share * (informed.mean - blind.mean), quantiles=quantiles)


def without_obs(
    expected: Float[np.ndarray, "station issue lead target"],
    nwp: Float[np.ndarray, "station issue lead target"],
) -> Float[np.ndarray, "station issue lead target 3"]:
    """Returns `Parts.others`, with the MOS in the places of the ridge and of persistence."""
    return np.stack([expected, nwp, expected], -1)


def blended(parts: Parts, shares: _Shares) -> Prediction:
    """The quantiles move with the median, so they keep their shape and their mass on a bound."""
    means, quantiles = np.empty_like(parts.mean), np.empty_like(parts.quantiles)
    for seed, (of_mean, of_median) in enumerate(shares):
        means[seed] = np.einsum("siltp,ltp->silt", parts.candidates(seed, median=False), of_mean)
        medians = parts.candidates(seed, median=True)
        shift = np.einsum("siltp,ltp->silt", medians, of_median) - medians[..., 0]
        np.add(parts.quantiles[seed], shift[..., None], out=quantiles[seed])
    return Prediction(np.moveaxis(means, 1, 3), quantiles=np.moveaxis(quantiles, 1, 3))


def weights(
    errors: Float[np.ndarray, "sample lead candidate"],
    prior: Float[np.ndarray, "lead candidate"],
    strength: float,
    absolute: bool,
    credit: float = 1,
) -> Float[np.ndarray, "lead candidate"]:
    """Weights that are not negative and sum to 1, for the least squared or absolute error.

    NaN errors are skipped. Each lead borrows from those near it, and is drawn toward `prior`.
    """
    errors = errors.swapaxes(0, 1).astype(np.float64)
    errors = np.where(np.isnan(errors).any(-1, keepdims=True), 0, errors)
    nearness = lead_nearness(len(errors), _LEAD_WIDTH)
    found = prior
    for _ in range(_REWEIGHTINGS if absolute else 1):
        counted = errors
        if absolute:  # Least squares, with each error divided by its size, is least absolute error.
            size = np.abs(errors @ found[..., None])
            counted = errors / (size + 0.05 * size.mean(1, keepdims=True) + 1e-12)
        grams = counted.mT @ errors
        grams[:, 0, 0] *= 1 - credit * _ENSEMBLE_GAIN
        grams /= grams.diagonal(axis1=1, axis2=2).min(1)[:, None, None] + 1e-12
        grams = np.einsum("kl,lab->kab", nearness / nearness.sum(1, keepdims=True), grams)
        found = np.array(
            [_on_simplex(gram, start, strength) for gram, start in zip(grams, prior, strict=True)]
        )
    return found.astype(np.float32)


def _on_simplex(
    gram: Float[np.ndarray, "candidate candidate"],
    prior: Float[np.ndarray, " candidate"],
    strength: float,
) -> Float[np.ndarray, " candidate"]:
    """With weights that sum to 1, |w - prior|² is a quadratic form too, so one NNLS does it all."""
    departure = np.eye(len(prior)) - prior[:, None]
    values, vectors = np.linalg.eigh(gram + strength * departure.T @ departure)
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    with_sum = np.vstack([root, np.ones(len(prior))])
    found, _ = scipy.optimize.nnls(with_sum, np.eye(len(prior) + 1)[-1])
    return found / found.sum() if found.any() else prior
