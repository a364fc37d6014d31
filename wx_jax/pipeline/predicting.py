"""Runs a model's `predict`, and takes its output to physical units."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from wx_jax.arithmetic import ceil_div, next_power_of_two
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.panel.scaling import Scaling
from wx_jax.distributions import knots
from wx_jax.distributions.calibration import LocationScale
from wx_jax.models import conformance, registry
from wx_jax.models.contract import Inputs, Prediction, Weights
from wx_jax.pipeline import leak_check
from wx_jax.storage.fitted import Fitted
from wx_jax.verify.splits import Rows

_MAX_ISSUES_AT_ONCE = 256
_MAX_SAMPLES_AT_ONCE = 2**14  # Issues × stations.


def predictor(fitted: Fitted) -> leak_check.Predictor:
    """Returns the function from some data and issues to a trained model's own prediction."""
    return functools.partial(
        predict_raw, fitted.name, fitted.config, fitted.weights, len(fitted.seeds), fitted.scaling
    )


def predict_raw(
    name: str,
    config: Any,
    weights: Weights,
    seed_count: int,
    scaling: Scaling,
    data: Aligned,
    issues: Rows,
) -> Prediction:
    """The model's own prediction, in the panel's scale."""
    model = registry.model(name)
    panel = data.panel(scaling, sites=model.reads_sites, runs=model.reads_runs)
    return in_chunks(name, config, weights, seed_count, Inputs(data.layout, panel, scaling), issues)


def _chunk_size(issue_count: int, layout: Layout) -> int:
    """A power of two, so that few shapes are compiled."""
    limit = np.clip(_MAX_SAMPLES_AT_ONCE // len(layout.stations), 1, _MAX_ISSUES_AT_ONCE)
    return next_power_of_two(min(issue_count, int(limit)))


def first_chunk(issues: Rows, layout: Layout) -> Rows:
    """Forecasting these alone needs no program that forecasting all of `issues` does not."""
    return issues[: _chunk_size(len(issues), layout)]


def in_chunks(
    name: str, config: Any, weights: Weights, seed_count: int, inputs: Inputs, issues: Rows
) -> Prediction:
    """Returns a model's prediction from `inputs`, made a bounded number of issues at a time."""
    size = _chunk_size(len(issues), inputs.layout)
    chunks = np.resize(issues, (ceil_div(len(issues), size), size)).astype(np.int32)
    parts = [registry.model(name).predict(config, weights, inputs, chunk) for chunk in chunks]
    conformance.check_prediction(name, parts[0], inputs.layout, max(seed_count, 1), size)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, 1)[:, : len(issues)], *parts)


def physical(
    prediction: Prediction,
    gaussian: bool,
    scaling: Scaling,
    untrained: Bool[np.ndarray, "station target"],
    data: Aligned,
    issues: Rows,
) -> tuple[LocationScale, Float[np.ndarray, "seed issue lead station target"]]:
    """Undoes the scaling and joins the seeds, Gaussian ones as a mixture.

    Where nothing was learned, the NWP stands in.
    """
    offset, factor, mean = (figure[:, data.layout.target_columns] for figure in scaling.obs)

    def unscaled(values: np.ndarray) -> np.ndarray:
        values = values * factor + offset
        if not untrained.any():
            return values
        nwp_forecast = data.nwp_forecast(issues)
        return np.where(untrained, np.where(np.isnan(nwp_forecast), mean, nwp_forecast), values)

    by_seed = unscaled(prediction.mean)
    if prediction.quantiles is not None:
        quantiles = prediction.quantiles.mean(0)
        median = unscaled(quantiles[..., knots.MEDIAN])
        quantiles -= quantiles[..., knots.MEDIAN, None].copy()
        quantiles *= factor[..., None]
        quantiles += median[..., None]
        spread = (quantiles[..., -1] - quantiles[..., 0]) / np.ptp(knots.SCORES)
        return LocationScale(by_seed.mean(0), median, spread, quantiles), by_seed
    center = by_seed if prediction.center is None else unscaled(prediction.center)
    spread = np.ones_like(by_seed[:1]) if prediction.spread is None else prediction.spread * factor
    spread = np.sqrt((spread**2).mean(0) + by_seed.var(0)) if gaussian else spread.mean(0)
    return LocationScale(by_seed.mean(0), center.mean(0), spread), by_seed
