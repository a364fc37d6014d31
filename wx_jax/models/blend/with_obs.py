"""The regressions of the forecast with observations: a MOS, and a ridge on its recent errors."""

from typing import Any

import numpy as np
import threadpoolctl
from jaxtyping import Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.models.blend import autoregression
from wx_jax.models.blend.autoregression import RidgeTables, RidgeWeights
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.plan import FitPlan
from wx_jax.models.blend.samples import remembered
from wx_jax.models.blend.tables import (
    Cells,
    FeatureTables,
    Groundwork,
    Observed,
    Surroundings,
    typical_error,
)
from wx_jax.models.contract import Inputs, Issues
from wx_jax.models.regression import mos
from wx_jax.models.regression.folds import ALL, FoldIndices
from wx_jax.models.regression.mos import Anomalies

_ANCHORS = 24
_SHRINKAGE = 1e-3
_AMPLY_EXPLAINED = 0.3  # Of the MOS's error variance.
_MIN_SQUARES = 1e-3
_OWN_STALENESS = 0.5


def fit(
    config: Config, inputs: Inputs, around: Surroundings, work: FitPlan, truth: Cells
) -> tuple[dict[str, Any], Groundwork]:
    """Returns the weights, and the groundwork for the held-out issues, whose `truth` is given."""
    layout, panel, _ = inputs
    held, held_folds = work.held
    mos_weights, anomalies = mos.fit(inputs, around.cycles, work.time_folds)
    expected, raw = mos.ahead(inputs, around.cycles, mos_weights, held, held_folds)

    rows = work.pool.rows[:, work.places] if panel.runs else work.pool.rows
    ridge_tables = RidgeTables.of(anomalies, around.cycles.daily)
    ridge_weights, pooled = autoregression.fit(
        config, layout, ridge_tables, work.emphasis, work.issues, rows
    )
    ridge = expected + pooled[:, :, work.places][:, work.is_held]

    units = {
        "memory": _fit_memory(layout, anomalies, held, truth - raw),
        "error": typical_error(truth - ridge, around.sky, layout.future(held)),
        "history_gain": _history_gain(truth - expected, truth - ridge),
    }
    weights = {"mos": mos_weights[:, ALL:], "ridge": ridge_weights._asdict(), "units": units}
    tables = _tables(layout, around, anomalies, work.pool, pooled, units)
    others = _others(layout, anomalies, held, expected, raw, ridge)
    return weights, Groundwork(tables, others, expected)


@threadpoolctl.threadpool_limits.wrap(1, "blas")
def read(
    weights: dict[str, Any], inputs: Inputs, around: Surroundings, issues: Issues
) -> Groundwork:
    """Returns the groundwork for `issues`, from the weights that `fit` gave."""
    layout, calendar = inputs.layout, around.cycles
    anomalies = mos.anomalies(inputs, calendar, weights["mos"][:, 0])
    expected, raw = mos.ahead(inputs, calendar, weights["mos"], issues, np.zeros_like(issues))
    ridge_tables = RidgeTables.of(anomalies, calendar.daily)
    ridge = autoregression.predict(layout, RidgeWeights(**weights["ridge"]), ridge_tables, issues)
    pool = FoldIndices.of_one(issues)
    tables = _tables(layout, around, anomalies, pool, ridge[:, None], weights["units"])
    others = _others(layout, anomalies, issues, expected, raw, expected + ridge)
    return Groundwork(tables, others, expected)


def staleness(
    layout: Layout, tables: FeatureTables, issues: Issues
) -> Float[np.ndarray, "issue station target"]:
    """Returns 0 for observations of the issue time, and 1 where no station has any in its history.

    A station that is silent alone still learns from the others.
    """
    assert tables.observed
    age = tables.observed.anomalies.age[:, issues].swapaxes(0, 1)
    of_each = np.minimum(age / mos.max_age(layout), 1, dtype=np.float32)
    of_the_freshest = of_each.min(1, keepdims=True)
    return of_the_freshest + _OWN_STALENESS * (of_each - of_the_freshest)


def _tables(
    layout: Layout,
    around: Surroundings,
    anomalies: Anomalies,
    pool: FoldIndices,
    ridge: Float[np.ndarray, "station fold place lead target"],
    units: dict[str, np.ndarray],
) -> FeatureTables:
    count, parts = len(layout.stations), (anomalies.anomaly, anomalies.correction)
    chosen = np.linspace(0, count - 1, min(count, _ANCHORS)).astype(int)
    anchors = np.stack([part[chosen][..., layout.target_columns].swapaxes(0, 1) for part in parts])
    observed = Observed(
        anomalies,
        regional_mean=np.stack([part.mean(0) for part in parts]),
        anchors=anchors.reshape(*anchors.shape[:2], -1),
        ridge=None if around.runs else ridge,
        memory=units["memory"],
        gain=units["history_gain"],
    )
    return FeatureTables(around, pool, units["error"], observed)


def _others(
    layout: Layout, anomalies: Anomalies, issues: Issues, expected: Cells, raw: Cells, ridge: Cells
) -> Float[np.ndarray, "station issue lead target 3"]:
    """The ridge, the NWP and persistence."""
    newest = anomalies.anomaly[:, issues] + anomalies.expected[:, issues]
    persistence = newest[:, :, None, layout.target_columns]
    nwp = mos.raw_where_given(layout, expected, raw)
    return np.stack(np.broadcast_arrays(ridge, nwp, persistence), -1)


def _fit_memory(
    layout: Layout, anomalies: Anomalies, issues: Int[np.ndarray, " issue"], departures: Cells
) -> Float[np.ndarray, "3 lead target"]:
    """The weights of `remembered` for all stations together, by least squares."""
    cells = slice(None), layout.past(issues)[:, ::-1, None], layout.target_columns
    recent = anomalies.anomaly[cells] + anomalies.correction[cells]
    recent = recent.reshape(-1, layout.history, len(layout.targets))
    future = departures.reshape(len(recent), layout.horizon, -1)
    terms = np.stack(np.broadcast_arrays(*remembered(layout, recent))) * ~np.isnan(future)
    terms = terms.transpose(2, 3, 0, 1)  # The lead, the target, the term and the sample.
    gram = terms @ terms.mT + _SHRINKAGE * len(future) * np.eye(terms.shape[2])
    cross = terms @ np.nan_to_num(future).transpose(1, 2, 0)[..., None]
    return np.moveaxis(np.linalg.solve(gram, cross)[..., 0], -1, 0).astype(np.float32)


def _history_gain(mos_errors: Cells, ridge_errors: Cells) -> Float[np.ndarray, " lead"]:
    """It grows with what the history was worth to the ridge.

    Where that is little, a network would use the history only to recognise its training cases.
    """
    without, with_history = (np.nansum(errors**2, (0, 1)) for errors in (mos_errors, ridge_errors))
    explained = (1 - with_history / np.maximum(without, _MIN_SQUARES)).max(1).clip(0)
    return np.sqrt(np.minimum(explained / _AMPLY_EXPLAINED, 1)).astype(np.float32)
