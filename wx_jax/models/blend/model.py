"""blend's `fit` and `predict`: the four steps in turn."""

import jax
import numpy as np
import threadpoolctl
from jaxtyping import Float, Int

from wx_jax.data.panel import Layout, Samples
from wx_jax.models.blend import features, linear, mos, network, plan, series, stack
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.folds import ALL, FOLDS, FoldIndices
from wx_jax.models.blend.mos import Anomalies
from wx_jax.models.contract import (
    RATES,
    Fit,
    Inputs,
    Issues,
    Model,
    Prediction,
    Problem,
    Table,
    Weights,
)
from wx_jax.training import engine
from wx_jax.training.loop import Shared
from wx_jax.training.members import Tree, members_for
from wx_jax.training.placement import Placement

_SEASONAL_SECONDS = 330 * 86400  # With less, a yearly cycle would be a guess at the months unseen.
# The noise is as configured with this many horizons of data, and within limits more with fewer.
_AMPLE_HORIZONS, _REGULARIZATION_RANGE = 300, (0.7, 1.6)


def fit(config: Config, problem: Problem) -> Fit:
    layout, panel, _ = problem.inputs
    columns = layout.target_columns
    steps = int(panel.observed[..., columns].any((1, 2)).sum())
    seasonal = steps * layout.step >= _SEASONAL_SECONDS
    stations, rows, times = series.for_fit(problem.inputs, seasonal)
    loss_mask = stations.loss_mask(layout)
    work = plan.make(problem, times, loss_mask.sum(2) > 0)

    # Each CPU device factorises its own small matrices. BLAS threads on top of those wait for
    # each other's cores, which can make a fit many times slower.
    with threadpoolctl.threadpool_limits(1, "blas"):
        expected = mos.fit(layout, stations, rows, work.valid_rows)
        anomalies = mos.anomalies(layout, expected, stations, rows, work.row_folds)
        ridge, pooled = linear.fit(
            config, layout, linear.Tables.of(anomalies, rows), work.emphasis, work.issues, work.pool
        )

    real = work.pool.real[:, work.places]
    held, held_ridge = work.pool.rows[:, work.places][real], pooled[:, :, work.places][:, real]
    truth = np.where(loss_mask, stations.obs[..., columns], np.nan)[:, layout.future(held)]
    units = features.fit_units(layout, anomalies.departure, held, truth - held_ridge)
    regularization_scale = float(
        np.clip(np.sqrt(_AMPLE_HORIZONS * layout.horizon / steps), *_REGULARIZATION_RANGE)
    )
    data = Placement.default().replicate(
        _data(layout, stations, anomalies, rows, work.pool, pooled, units, regularization_scale)
    )
    members, trainer = problem.members(fold=FOLDS), network.Trainer(config, layout)
    sizes = config.epoch_steps * config.batch_size, network.VALIDATION_SAMPLES
    shared = Shared(data, *(Samples.padded(np.arange(size), size) for size in sizes))
    trained = engine.train(trainer, config, members, shared, "blend networks")
    by_fold = engine.apply(
        network.apply, trainer, members, trained.params["mean"], (data, work.places)
    )
    outputs = jax.tree.map(lambda values: values.swapaxes(1, 2)[:, :, real], by_fold)

    parts = _parts(layout, stations, anomalies, held, held_ridge, outputs)
    shares = stack.fit(layout, parts, truth, steps)
    covered = stations.covered[:, layout.future(held), None].transpose(1, 2, 0, 3)
    held_out = jax.tree.map(
        lambda values: np.where(covered, values, np.nan), stack.blended(parts, shares)
    )
    common = {
        "seasonal": np.array(seasonal),
        "expectation": expected[:, ALL:],
        "ridge": ridge._asdict(),
        "units": units._asdict(),
    }
    weights = Weights(common, {"network": trained.params["mean"], "shares": shares})
    return Fit(weights, trained.diverged_seeds, (times[held], held_out))


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    layout, shares = inputs.layout, weights.by_seed["shares"]
    stations, anomalies, ridge, data = read(weights, inputs, issues)
    members = members_for(shares, fold=FOLDS)
    places = np.arange(len(issues), dtype=np.int32)
    by_fold = engine.apply(
        network.apply,
        network.Trainer(config, layout),
        members,
        weights.by_seed["network"],
        (data, places),
    )
    outputs = jax.tree.map(lambda values: values.mean(1), by_fold)
    return stack.blended(
        _parts(layout, stations, anomalies, data.pool.rows[0], ridge, outputs), shares
    )


def read(
    weights: Weights, inputs: Inputs, issues: Issues
) -> tuple[
    series.Stations,
    Anomalies,
    Float[np.ndarray, "station issue lead target"],
    features.FeatureTables,
]:
    """Steps 1 and 2 at the issues, and what the networks read there."""
    layout, common = inputs.layout, weights.common
    stations, rows, at = series.for_issues(inputs, issues, bool(common["seasonal"]))
    anomalies = mos.anomalies(
        layout, common["expectation"], stations, rows, np.zeros_like(rows.stretch)
    )
    ridge = linear.predict(
        layout, linear.RidgeWeights(**common["ridge"]), linear.Tables.of(anomalies, rows), at
    )
    pool, units = (
        FoldIndices(at[None], np.array([len(at)], np.int32)),
        features.Units(**common["units"]),
    )
    return (
        stations,
        anomalies,
        ridge,
        _data(layout, stations, anomalies, rows, pool, ridge[:, None], units),
    )


def explain(weights: Weights, layout: Layout) -> dict[str, Table]:
    """Each part's weight in the mean forecast, averaged over the leads."""
    shares = weights.by_seed["shares"][:, 0].mean((0, 1))
    return {"weight": Table(shares, {"target": layout.targets, "part": stack.PARTS})}


def _data(
    layout: Layout,
    stations: series.Stations,
    anomalies: Anomalies,
    rows: series.Rows,
    pool: FoldIndices,
    ridge: Float[np.ndarray, "station fold place lead target"],
    units: features.Units,
    regularization_scale: float = 0,
) -> features.FeatureTables:
    departure, guide = anomalies.departure, None if layout.nwp_variables else ridge
    return features.FeatureTables(
        anomalies.value,
        departure,
        departure.mean(0),
        features.anchors(layout, departure),
        stations.nwp,
        stations.loss_mask(layout),
        rows,
        pool,
        guide,
        units,
        np.array(regularization_scale, np.float32),
    )


def _parts(
    layout: Layout,
    stations: series.Stations,
    anomalies: Anomalies,
    rows: Int[np.ndarray, " issue"],
    ridge: Float[np.ndarray, "station issue lead target"],
    outputs: Tree,
) -> stack.Parts:
    """Where the NWP lacks a target, the MOS stands in for it."""
    columns, future = layout.target_columns, layout.future(rows)
    nwp = (
        stations.nwp[:, future] @ stations.gain[:, None][..., columns]
        + stations.offset[:, None, None, columns]
    )
    guide = np.where(layout.nwp_columns >= 0, nwp, anomalies.expected[:, future][..., columns])
    last = np.broadcast_to(anomalies.value[:, rows][:, :, None, columns], ridge.shape)
    return stack.Parts(
        nwp + outputs.mean, nwp + outputs.median, outputs.spread, np.stack([ridge, guide, last], -1)
    )


MODEL = Model(
    Config,
    fit,
    predict,
    reads_past_nwp=True,
    stacked=(*RATES, "weight_decay", "noise", "history_noise"),
    explain=explain,
)
