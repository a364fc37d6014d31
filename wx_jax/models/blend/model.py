"""blend's `fit` and `predict`: the four steps in turn."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl
from jaxtyping import Float, Int

from wx_jax.arithmetic import FLOAT32_BYTES, next_power_of_two
from wx_jax.data.base.buffers import release_freed
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel import buckets
from wx_jax.data.panel.arrays import Samples
from wx_jax.distributions import knots
from wx_jax.models import censoring
from wx_jax.models.blend import autoregression, features, named_weights, plan, stack, training
from wx_jax.models.blend.autoregression import RidgeTables, RidgeWeights
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.formats import format_1
from wx_jax.models.blend.tables import FeatureTables, Units, fit_units, summaries
from wx_jax.models.contract import (
    RATES,
    Fit,
    HeldOut,
    Inputs,
    Issues,
    Model,
    Prediction,
    Problem,
    Table,
    Weights,
)
from wx_jax.models.kriging import model as kriging
from wx_jax.models.regression import cycles, folds, mos
from wx_jax.models.regression.folds import ALL, FOLDS, FoldIndices
from wx_jax.training import engine, rehearsal
from wx_jax.training.loop import Shared
from wx_jax.training.placement import Placement
from wx_jax.training.trainees import trainees_for

# The noise is as configured with this many horizons of data, and within limits more with fewer.
_AMPLE_HORIZONS, _REGULARIZATION_RANGE = 300, (0.45, 1.6)
# An epoch has `epoch_steps` with this many station-times, and within limits in proportion to them.
_USUAL_SIZE, _EPOCH_RANGE = 250_000, (0.5, 1.5)
_NWP_NEIGHBOURS = 8
_SIMILARITY_SAMPLES = 256
_BLIND_EVERY, _MIN_BLIND_PLACES = 4, 32

_Cells = Float[np.ndarray, "station issue lead target"]


_NetworkForecasts = tuple[np.ndarray, np.ndarray]  # The first two of `stack.Parts`.


class _LinearForecasts(NamedTuple):
    """Steps 1 and 2 at some issues."""

    expected: _Cells
    raw: _Cells  # The NWP, or the mean for a target that it lacks. NaN in its holes.
    ridge: _Cells


class _LinearFit(NamedTuple):
    """What steps 1 and 2 leave for the others."""

    weights: dict[str, Any]
    tables: FeatureTables
    work: plan.FitPlan
    steps: int  # The times that have a truth.
    held: Issues  # Those that are forecast out of fold, as are the rest of these.
    forecasts: _LinearForecasts
    others: Float[np.ndarray, "station issue lead target 3"]
    truth: _Cells


def fit(config: Config, problem: Problem) -> Fit:
    layout = problem.inputs.layout
    linear_fit = _fit_linear_steps(config, problem)
    work, limits = linear_fit.work, censoring.limits(problem)
    trained, networks, networks_without_obs = _fit_networks(config, problem, linear_fit, limits)
    held, before, truth = linear_fit.held, linear_fit.forecasts, linear_fit.truth
    others, weights, steps = linear_fit.others, linear_fit.weights, linear_fit.steps
    blind = np.nonzero(work.pool.real[:, work.places])[1] < _places_without_obs(work)
    del linear_fit
    release_freed()

    def weighed(parts: stack.Parts, issues: np.ndarray | slice) -> tuple[np.ndarray, Prediction]:
        shares = stack.fit(layout, parts, truth[:, issues], steps)
        prediction = stack.blended(parts, shares)
        holes = np.isnan(before.raw[:, issues]).transpose(1, 2, 0, 3)
        for values in jax.tree.leaves(prediction):
            values[:, holes] = np.nan
        return shares, prediction

    shares, held_out = weighed(stack.Parts(*networks, others, limits), slice(None))
    others = stack.without_obs(others[:, blind], before.expected[:, blind])
    silent_shares, without_obs = weighed(stack.Parts(*networks_without_obs, others, limits), blind)
    by_seed = {"network": trained.params, "shares": shares, "silent_shares": silent_shares}
    return Fit(
        Weights(weights | {"limits": limits}, by_seed),
        trained.diverged_seeds,
        HeldOut(held, held_out, (held[blind], without_obs)),
    )


def _fit_linear_steps(config: Config, problem: Problem) -> _LinearFit:
    inputs = problem.inputs
    layout, panel, _ = inputs
    targets = layout.target_columns
    has_truth = np.asarray(panel.observed[..., targets].any(2)).T
    active = np.asarray(has_truth.any(0))
    steps = int(active.sum())
    time_folds = folds.of_times(active, layout)
    seasonal = cycles.is_seasonal(layout, steps)
    weekly = cycles.is_weekly(layout, panel, time_folds)
    calendar = cycles.of(panel, seasonal, weekly)
    work = plan.make(problem, time_folds, has_truth)
    real = work.pool.real[:, work.places]
    held, held_folds = work.pool.rows[:, work.places][real], np.nonzero(real)[0]

    # Each core factorises its own small matrices. BLAS threads on top of those wait for each
    # other's cores, which can make a fit many times slower.
    with threadpoolctl.threadpool_limits(1, "blas"):
        mos_weights, anomalies = mos.fit(inputs, calendar, time_folds)
        rows = work.pool.rows[:, work.places] if panel.runs else work.pool.rows
        ridge_tables = RidgeTables.of(anomalies, calendar.daily)
        ridge, pooled = autoregression.fit(
            config, layout, ridge_tables, work.emphasis, work.issues, rows
        )
        expected, raw = mos.ahead(inputs, calendar, mos_weights, held, held_folds)
    before = _LinearForecasts(expected, raw, expected + pooled[:, :, work.places][:, real])

    future = layout.future(held)
    truth = np.where(panel.observed[future][..., targets], panel.obs[future][..., targets], np.nan)
    truth = np.where(np.isnan(raw), np.nan, truth.transpose(2, 0, 1, 3))
    units = fit_units(layout, anomalies, held, truth - raw, truth - expected, truth - before.ridge)
    nearest = _nearest(problem)
    weights = {
        "seasonal": np.array(seasonal),
        "weekly": np.array(weekly),
        "mos": mos_weights[:, ALL:],
        "ridge": ridge._asdict(),
        "units": units._asdict(),
        "nearest": nearest,
    }
    tables = _tables(inputs, anomalies, calendar, nearest, work.pool, pooled, units)
    others = _others(layout, anomalies, held, before)
    return _LinearFit(weights, tables, work, steps, held, before, others, truth)


def _fit_networks(
    config: Config,
    problem: Problem,
    linear_fit: _LinearFit,
    limits: Float[np.ndarray, "2 station target"],
) -> tuple[engine.Trained, _NetworkForecasts, _NetworkForecasts]:
    """The networks, and their out-of-fold forecasts with the observations and without them."""
    (layout, panel, _), work = problem.inputs, linear_fit.work
    release_freed()
    horizons = linear_fit.steps / layout.horizon
    scale = np.clip(np.sqrt(_AMPLE_HORIZONS / horizons), *_REGULARIZATION_RANGE)
    obs, observed = map(buckets.padded, (panel.obs, panel.observed))
    data = training.TrainingData(
        linear_fit.tables.padded(), obs, observed, limits, np.array(scale, np.float32)
    )
    data = Placement.default().replicate(data)
    met = tuple(map(tuple, np.argwhere(censoring.often_met(problem)).tolist()))
    trainees = problem.trainees(fold=FOLDS)
    size = len(panel.obs) * len(layout.stations)
    epoch_steps = math.ceil(config.epoch_steps * np.clip(size / _USUAL_SIZE, *_EPOCH_RANGE))
    sizes = epoch_steps * config.batch_size, training.VALIDATION_SAMPLES
    samples = (Samples.padded(np.arange(size), buckets.capacity(size)) for size in sizes)
    shared = Shared(data, *samples)

    count, blind = len(work.places), _places_without_obs(work)
    places = np.concatenate([work.places, work.places[:blind]])
    hidden = np.repeat(np.array([0, layout.history], np.int32), [count, blind])
    capacity = _place_capacity(layout, len(places))
    given = data.tables, Samples.padded(places, capacity), np.resize(hidden, capacity)

    names = features.chosen(layout)

    @rehearsal.rehearsed
    def train() -> tuple[engine.Trained, _NetworkForecasts]:
        trainer = training.Trainer(config, layout, names, met)
        trained = engine.train(trainer, config, trainees, shared, "blend networks")
        release_freed()
        params, trainer = trained.params["mean"], training.Trainer(config, layout, names)
        return trained, engine.apply(training.apply, trainer, trainees, params, given)

    trained, by_fold = train()
    sizes_of_weights = training.Trainer(config, layout, names).sizes(data.tables)
    trained = trained._replace(
        params=named_weights.as_tree(trained.params["mean"], sizes_of_weights)
    )

    def forecasts(marks: np.ndarray) -> _NetworkForecasts:
        real = work.pool.real[:, places] & marks
        by_station = (np.moveaxis(values[:, :, : len(places)], 3, 1) for values in by_fold)
        mean, quantiles = (values[:, :, real] for values in by_station)
        return mean, quantiles

    return trained, forecasts(hidden == 0), forecasts(hidden > 0)


def _place_capacity(layout: Layout, places: int) -> int:
    cells = places * len(layout.stations) * layout.horizon * len(layout.targets)
    return buckets.capacity(places, FLOAT32_BYTES * cells * len(knots.LEVELS))


def _places_without_obs(work: plan.FitPlan) -> int:
    """How many of each fold's held-out issues are forecast once more, with nothing observed."""
    return min(len(work.places), max(len(work.places) // _BLIND_EVERY, _MIN_BLIND_PLACES))


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    if format_1.stores(weights):
        return format_1.predict(config, weights, inputs, issues)
    layout, shares = inputs.layout, weights.by_seed["shares"]
    tables, others, expected = read(weights, inputs, issues)
    trainees, places = trainees_for(shares, fold=FOLDS), np.arange(len(issues), dtype=np.int32)
    tree = weights.by_seed["network"]
    trainer = training.Trainer(config, layout, named_weights.names_of(tree))
    params = named_weights.as_vectors(tree)
    shared = tables, Samples.padded(places, len(places)), np.zeros_like(places)
    mean, quantiles = engine.apply(training.apply, trainer, trainees, params, shared)
    mean, quantiles = (by_fold.mean(1).swapaxes(1, 2) for by_fold in (mean, quantiles))
    parts = stack.Parts(mean, quantiles, others, weights.common["limits"])
    prediction = stack.blended(parts, shares)
    silent = tables.anomalies.age[:, tables.pool.rows[0]].swapaxes(0, 1)[:, None] == mos.NEVER
    if silent.any() and "silent_shares" in weights.by_seed:  # Format 2 has none.
        parts = parts._replace(others=stack.without_obs(others, expected))
        blind = stack.blended(parts, weights.by_seed["silent_shares"])
        prediction = prediction._replace(
            mean=np.where(silent, blind.mean, prediction.mean),
            quantiles=np.where(silent[..., None], blind.quantiles, prediction.quantiles),  # type: ignore[arg-type]
        )
    return prediction


def read(
    weights: Weights, inputs: Inputs, issues: Issues
) -> tuple[FeatureTables, Float[np.ndarray, "station issue lead target 3"], _Cells]:
    """Returns what the networks read, the forecasts to blend with theirs, and the MOS."""
    layout, common = inputs.layout, weights.common
    inputs, issues = _around(inputs, issues)
    calendar = cycles.of(inputs.panel, bool(common["seasonal"]), bool(common["weekly"]))
    with threadpoolctl.threadpool_limits(1, "blas"):
        anomalies = mos.anomalies(inputs, calendar, common["mos"][:, 0])
        expected, raw = mos.ahead(inputs, calendar, common["mos"], issues, np.zeros_like(issues))
        ridge_tables = RidgeTables.of(anomalies, calendar.daily)
        ridge = autoregression.predict(
            layout, RidgeWeights(**common["ridge"]), ridge_tables, issues
        )
    pool = FoldIndices(issues[None], np.array([len(issues)], np.int32))
    tables = _tables(
        inputs,
        anomalies,
        calendar,
        common["nearest"],
        pool,
        ridge[:, None],
        Units(**common["units"]),
    )
    others = _others(layout, anomalies, issues, _LinearForecasts(expected, raw, expected + ridge))
    return tables, others, expected


def explain(weights: Weights, layout: Layout) -> dict[str, Table]:
    """Each part's weight in the mean forecast, averaged over the leads."""
    shares = weights.by_seed["shares"][:, 0].mean((0, 1))
    return {"weight": Table(shares, {"target": layout.targets, "part": stack.PARTS})}


def _around(inputs: Inputs, issues: Issues) -> tuple[Inputs, Issues]:
    """The times that some issues read, a power of two long, and the issues' rows among them."""
    layout, panel, _ = inputs
    first = int(issues.min()) - 2 * layout.history  # A gap is filled from a history before it.
    count = next_power_of_two(int(issues.max()) + layout.horizon + 1 - first)
    times = np.arange(first, first + count)
    rows = times.clip(0, len(panel.obs) - 1)
    assert panel.time_of_week is not None
    panel = panel._replace(
        obs=panel.obs[rows],
        observed=panel.observed[rows] & (rows == times)[:, None, None],
        nwp_row=panel.nwp_row[rows],
        time_of_day=panel.time_of_day[rows],
        time_of_week=panel.time_of_week[rows],
        time_of_year=panel.time_of_year[rows],
    )
    if runs := panel.runs:
        sources = tuple(source.cropped(first, count) for source in runs.sources)
        panel = panel._replace(runs=runs._replace(sources=sources))
    return inputs._replace(panel=panel), issues - np.int32(first)


def _nearest(problem: Problem) -> Int[np.ndarray, "station other"]:
    """The stations whose NWP each one reads. There are none if all share one NWP."""
    layout, panel, _ = problem.inputs
    count = len(layout.stations)
    if not panel.runs or all(source.values.shape[2] == 1 for source in panel.runs.sources):
        return np.zeros((count, 0), np.int32)
    rows = np.random.default_rng(0).permutation(problem.train.real)[:_SIMILARITY_SAMPLES]
    series = panel.obs[rows][..., layout.target_columns].swapaxes(0, 1).reshape(count, -1)
    return layout.nearest(min(_NWP_NEIGHBOURS, count - 1), series).astype(np.int32)


def _tables(
    inputs: Inputs,
    anomalies: mos.Anomalies,
    calendar: cycles.Cycles,
    nearest: Int[np.ndarray, "station other"],
    pool: FoldIndices,
    ridge: Float[np.ndarray, "station fold place lead target"],
    units: Units,
) -> FeatureTables:
    layout, panel, scaling = inputs
    regional_mean, anchors = summaries(layout, anomalies)
    guide = None if panel.runs else ridge
    return FeatureTables(
        anomalies,
        regional_mean,
        anchors,
        calendar,
        panel.runs,
        scaling,
        nearest,
        pool,
        guide,
        units,
    )


def _others(
    layout: Layout, anomalies: mos.Anomalies, issues: Issues, before: _LinearForecasts
) -> Float[np.ndarray, "station issue lead target 3"]:
    """The ridge, the NWP and persistence. The MOS stands in for an NWP that lacks the target."""
    nwp = np.where((layout.nwp_columns >= 0) & ~np.isnan(before.raw), before.raw, before.expected)
    last = (anomalies.anomaly[:, issues] + anomalies.expected[:, issues])[
        :, :, None, layout.target_columns
    ]
    return np.stack(np.broadcast_arrays(before.ridge, nwp, last), -1)


MODEL = Model(
    Config,
    fit,
    predict,
    reads_past_nwp=True,
    reads_runs=True,
    stacked=(*RATES, "weight_decay", "noise", "history_noise"),
    explain=explain,
    at_new_stations=kriging.MODEL,
)
