"""The tables that the networks' samples are drawn from, and the units of their outputs."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.base.runs import Runs
from wx_jax.data.panel import buckets
from wx_jax.data.panel.scaling import Scaling
from wx_jax.models.blend.samples import remembered
from wx_jax.models.regression.cycles import Cycles
from wx_jax.models.regression.folds import FoldIndices
from wx_jax.models.regression.mos import Anomalies

_ANCHORS = 24
_SHRINKAGE = 1e-3
_DEVIATION_PER_MAE = 1.25  # Of a normal distribution.
_AMPLY_EXPLAINED = 0.3  # Of the MOS's error variance.
_MIN_ERROR = 1e-3


class Units(NamedTuple):
    """What the networks' outputs are measured from, and in."""

    memory: Float[np.ndarray, "3 lead target"]  # The weights of `remembered`.
    error: Float[np.ndarray, "lead target"]  # The ridge's typical error.
    history_gain: Float[np.ndarray, " lead"]  # From 0 to 1: how far the history is listened to.


class FeatureTables(NamedTuple):
    """What `DrawnSamples` reads."""

    anomalies: Anomalies
    regional_mean: Float[
        np.ndarray, "2 time variable"
    ]  # All stations' mean anomaly and correction.
    anchors: Float[np.ndarray, "2 time series"]  # The same of the targets at a few stations.
    cycles: Cycles
    runs: Runs | None
    scaling: Scaling
    nearest: Int[np.ndarray, "station other"]  # Whose NWP each station reads.
    pool: FoldIndices
    ridge: Float[np.ndarray, "station fold place lead target"] | None  # Its anomalies.
    units: Units

    def padded(self) -> "FeatureTables":
        """Returns the tables with their times and places rounded up to buckets."""
        by_time = functools.partial(buckets.padded, axis=1)
        return self._replace(
            anomalies=Anomalies(*map(by_time, self.anomalies)),
            regional_mean=by_time(self.regional_mean),
            anchors=by_time(self.anchors),
            cycles=Cycles(*map(buckets.padded, self.cycles)),
            runs=buckets.padded_runs(self.runs),
            pool=self.pool._replace(rows=buckets.padded(self.pool.rows, axis=1)),
            ridge=None if self.ridge is None else buckets.padded(self.ridge, axis=2),
        )


def fit_units(
    layout: Layout,
    anomalies: Anomalies,
    issues: Int[np.ndarray, " issue"],
    departures: Float[np.ndarray, "station issue lead target"],
    mos_errors: Float[np.ndarray, "station issue lead target"],
    ridge_errors: Float[np.ndarray, "station issue lead target"],
) -> Units:
    """Three weights per lead and target for all stations together, by least squares."""
    known, past = ~np.isnan(ridge_errors), layout.past(issues)[:, ::-1, None]
    cells = slice(None), past, layout.target_columns
    recent = (anomalies.anomaly[cells] + anomalies.correction[cells]).reshape(
        -1, layout.history, len(layout.targets)
    )
    future = np.nan_to_num(departures).reshape(len(recent), layout.horizon, -1)
    x = np.stack(np.broadcast_arrays(*remembered(layout, recent))) * known.reshape(future.shape)
    x = x.transpose(2, 3, 0, 1)
    gram = x @ x.mT + _SHRINKAGE * len(future) * np.eye(x.shape[2])
    memory = np.linalg.solve(gram, x @ future.transpose(1, 2, 0)[..., None])[..., 0]
    mean_error = np.nansum(np.abs(ridge_errors), (0, 1)) / np.maximum(known.sum((0, 1)), 1)
    error = np.where(mean_error > 0, np.maximum(_DEVIATION_PER_MAE * mean_error, _MIN_ERROR), 1)
    gain = _history_gain(mos_errors, ridge_errors)
    return Units(*(own.astype(np.float32) for own in (np.moveaxis(memory, -1, 0), error, gain)))


def _history_gain(
    mos_errors: Float[np.ndarray, "station issue lead target"],
    ridge_errors: Float[np.ndarray, "station issue lead target"],
) -> Float[np.ndarray, " lead"]:
    """It grows with what the history was worth to the ridge.

    Where that is little, a network would use the history only to recognise its training cases.
    """
    without, with_history = (np.nansum(errors**2, (0, 1)) for errors in (mos_errors, ridge_errors))
    explained = (1 - with_history / np.maximum(without, _MIN_ERROR)).max(1).clip(0)
    return np.sqrt(np.minimum(explained / _AMPLY_EXPLAINED, 1))


def summaries(layout: Layout, anomalies: Anomalies) -> tuple[np.ndarray, np.ndarray]:
    """Returns the `regional_mean` and the `anchors`, which show the weather of the whole region."""
    count, parts = len(layout.stations), (anomalies.anomaly, anomalies.correction)
    chosen = np.linspace(0, count - 1, min(count, _ANCHORS)).astype(int)
    anchors = np.stack([part[chosen][..., layout.target_columns].swapaxes(0, 1) for part in parts])
    return np.stack([part.mean(0) for part in parts]), anchors.reshape(*anchors.shape[:2], -1)
