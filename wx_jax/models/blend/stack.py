"""Step 4: how much each forecast counts, at each lead, from their out-of-sample errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from wx_jax.arithmetic import ceil_div
from wx_jax.data.panel import Layout, lead_nearness
from wx_jax.models.contract import Prediction

PARTS = ("network", "ridge", "nwp", "persistence")

_NETWORK_PRIOR = 0.8  # With ample data. It has half of that at this many horizons:
_NETWORK_HORIZONS = 80
_PRIOR_STRENGTH = 0.03  # Beside the mean loss: keeps near-identical forecasts evenly weighted.
# Out of fold there is one network, where a forecast has the mean of four. This is the share of
# the squared error that the mean is credited with removing.
_ENSEMBLE_GAIN = 0.015
_TRUSTED_HORIZONS = 6  # With this much data, half of the weight lies on the NWP or persistence.
_REWEIGHTINGS = 5
_MAX_SAMPLES = 4096

_Shares = Float[np.ndarray, "seed 2 lead target part"]  # For the mean, and for the median.


class Parts(NamedTuple):
    """The networks' forecasts, and the other parts', in the panel's scale."""

    mean: Float[np.ndarray, "seed station issue lead target"]
    median: Float[np.ndarray, "seed station issue lead target"]
    spread: Float[np.ndarray, "seed station issue lead target"]
    others: Float[np.ndarray, "station issue lead target 3"]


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
    for seed, kind, target in np.ndindex(len(shares), 2, len(layout.targets)):
        forecasts = np.concatenate(
            [parts[kind][seed, ..., target, None], parts.others[..., target, :]], -1
        )
        errors = (forecasts - truth[..., target, None]).reshape(-1, layout.horizon, len(PARTS))
        errors = errors[:: ceil_div(len(errors), _MAX_SAMPLES)]
        found = weights(errors, prior, _PRIOR_STRENGTH + doubt, bool(kind))
        plain = weights(errors[..., 2:], np.full((layout.horizon, 2), 0.5), 1e-3, bool(kind), 0)
        shares[seed, kind, :, target] = (1 - doubt) * found + doubt * np.pad(
            plain, ((0, 0), (2, 0))
        )
    return shares


def blended(parts: Parts, shares: _Shares) -> Prediction:
    mean, median = (
        own * share[:, None, None, ..., 0]
        + np.einsum("siltp,eltp->esilt", parts.others, share[..., 1:])
        for own, share in zip(parts[:2], shares.swapaxes(0, 1), strict=True)
    )
    return Prediction(*(values.transpose(0, 2, 3, 1, 4) for values in (mean, median, parts.spread)))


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
    nearness = lead_nearness(len(errors), 0.4)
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
    found = optimize.nnls(np.vstack([root, np.ones(len(prior))]), np.eye(len(prior) + 1)[-1])[0]
    return found / found.sum() if found.any() else prior
