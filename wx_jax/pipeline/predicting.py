"""A trained model's calibrated forecasts, from data that is aligned."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions import limits, staleness
from wx_jax.distributions.distribution import Distribution
from wx_jax.errors import InputError
from wx_jax.pipeline.raw_model import RawModel
from wx_jax.storage.fitted import Fitted
from wx_jax.verify.splits import Rows


class Predicted(NamedTuple):
    """A model's forecast in physical units."""

    distribution: Distribution  # Of the seeds together.
    by_seed: Float[np.ndarray, "seed issue lead station target"]  # Each seed's own mean.


def predict(fitted: Fitted, data: Aligned, issues: Rows, live_obs: bool = True) -> Predicted:
    """Forecasts from each of some rows.

    Args:
        fitted: The trained model.
        data: The observations and the NWP.
        issues: The issue rows.
        live_obs: If False, it reads no observation, and is calibrated for that.
    """
    if not live_obs:
        data = data.without_obs()
    raw, read = RawModel.of(fitted), _as_read(fitted, data)
    location_scale, by_seed = raw.physical(raw.predict(read, issues), read, issues)
    if fitted.preparation and fitted.follows_capacity.any():
        sizes = fitted.preparation.sizes(data, issues)[:, None]
        location_scale, by_seed = location_scale.times(sizes), by_seed * sizes
    if not all(np.isfinite(part).all() for part in location_scale if part is not None):
        raise InputError(
            f"{fitted.model_id} gave a forecast that is not finite. Look for extreme inputs with "
            "wx-jax inspect."
        )
    calibration = fitted.calibration
    if not live_obs and fitted.without_obs:
        calibration = fitted.without_obs
    elif fitted.widening is not None:
        staleness.widen(location_scale, fitted.widening, data, issues)
    distribution = Distribution(fitted.layout, calibration, location_scale)
    if fitted.limit_basis:
        in_force = limits.in_force(calibration.limits, fitted.limit_basis, data, issues)
        distribution = distribution.with_limits(in_force, is_scaled=fitted.follows_capacity)
    if fitted.nights:
        distribution = distribution.without_output(fitted.nights.at(read, issues))
    return Predicted(distribution, by_seed)


def predict_delayed(fitted: Fitted, data: Aligned, issues: Rows, steps_late: int) -> Predicted:
    """As `predict`, with observations that arrive late.

    Args:
        fitted: The trained model.
        data: The observations and the NWP.
        issues: The issue rows.
        steps_late: Each issue lacks this many of its newest steps of observations.
    """
    layout = data.layout
    # Issues that lie this far apart read none of each other's rows, and share a copy of the data.
    spacing = 2 * (layout.history + layout.horizon) + steps_late
    groups = issues % spacing
    parts = []
    for group in np.unique(groups):
        rows = issues[groups == group]
        hidden = np.zeros(len(data.times), bool)
        hidden[rows[:, None] - np.arange(steps_late)] = True
        parts.append(predict(fitted, data.without_obs(hidden), rows))
    order = np.argsort(np.argsort(groups, kind="stable"))  # From group by group, back to `issues`.
    forecast = jax.tree.map(
        lambda *pieces: np.concatenate(pieces)[order],
        *(part.distribution.location_scale for part in parts),
    )
    ends = np.concatenate([part.distribution.limits_by_issue() for part in parts], 1)[:, order]
    return Predicted(
        dataclasses.replace(parts[0].distribution, location_scale=forecast, changed_limits=ends),
        np.concatenate([part.by_seed for part in parts], 1)[:, order],
    )


def check_for_leaks(fitted: Fitted, data: Aligned, issues: Rows) -> None:
    """Raises InputError if a model's forecasts depend on what came after their issue times.

    Args:
        fitted: The trained model.
        data: The observations and the NWP, with the future in them.
        issues: Rising issue rows. A few of the first are probed.
    """
    RawModel.of(fitted).check_for_leaks(_as_read(fitted, data), issues)


def _as_read(fitted: Fitted, data: Aligned) -> Aligned:
    if not fitted.layout.nwp_variables:
        data = data.without_nwp()
    return fitted.preparation.of(data) if fitted.preparation else data
