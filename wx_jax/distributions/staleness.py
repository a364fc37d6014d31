"""Intervals that widen as a station's observations grow stale.

The widening is measured for a station with no observation in its whole history. On the way there
it grows with the root of the age, as the error of a random walk does.
"""

import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions.calibration import Field, LocationScale

_MAX_WIDENING = 100


def error_size(
    forecast: LocationScale, truth: Field, limits: Float[np.ndarray, "2 station target"]
) -> Float[np.ndarray, "lead target"]:
    """Returns the mean size of the residuals.

    Args:
        forecast: Forecasts of rows that the model did not train on.
        truth: What was observed there, or NaN.
        limits: The lowest and the highest value. A truth on one is left out, since it does not
            show how large its residual is.
    """
    sizes = np.abs(forecast.residual(truth))
    counted = (truth > limits[0]) & (truth < limits[1]) & ~np.isnan(sizes)
    return sizes.sum((0, 2), float, where=counted) / np.maximum(counted.sum((0, 2)), 1)


def widening(
    usual: Float[np.ndarray, "lead target"], without_obs: Float[np.ndarray, "lead target"]
) -> Float[np.ndarray, "lead target"]:
    """Returns the factor on a silent station's spread, from two `error_size`s. It is 1 or more."""
    ratio = np.divide(without_obs, usual, out=np.ones_like(usual), where=usual > 0)
    return ratio.clip(1, _MAX_WIDENING).astype(np.float32)


def widen(
    forecast: LocationScale,
    factor: Float[np.ndarray, "lead target"],
    data: Aligned,
    issues: Int[np.ndarray, " issue"],
) -> None:
    """Stretches `forecast` in place, wherever a target was not observed at the issue time.

    Args:
        forecast: Its spread changes, and its quantiles if it has any.
        factor: What `widening` gave: the stretch where the whole history is missing.
        data: The observations, which tell how old each station's newest is.
        issues: The rows that `forecast` is from.
    """
    ages = _ages(data, issues)
    issue, station, target = np.nonzero(ages)
    share = np.sqrt(ages[issue, station, target] / data.layout.history, dtype=np.float32)
    stretch = 1 + share[:, None] * (factor.T[target] - 1)
    cells = issue, slice(None), station, target
    forecast.spread[cells] *= stretch
    if forecast.quantiles is not None:
        center = forecast.center[cells][..., None]
        stretched = stretch[..., None] * (forecast.quantiles[cells] - center)
        forecast.quantiles[cells] = center + stretched


def _ages(
    data: Aligned, issues: Int[np.ndarray, " issue"]
) -> Int[np.ndarray, "issue station target"]:
    """The steps since the newest observation, up to the length of the history."""
    layout = data.layout
    ages = np.zeros((len(issues), len(layout.stations), len(layout.targets)), np.int32)
    missing = np.ones(ages.shape, bool)
    for back in range(layout.history):
        rows = np.maximum(issues - back, 0)
        missing &= np.isnan(data.obs[rows][..., layout.target_columns])
        if not missing.any():
            break
        ages += missing
    return ages
