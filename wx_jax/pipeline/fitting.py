"""What is done once, around every model: scaling, dead stations, diverged seeds, calibration."""

import dataclasses
import functools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from wx_jax import durations
from wx_jax.data.base.buffers import release_freed
from wx_jax.data.panel import buckets
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.panel.arrays import Samples
from wx_jax.distributions import limits, nights, staleness
from wx_jax.distributions.calibration import (
    Calibration,
    Field,
    LocationScale,
    calibrate,
    toward_normal,
    widened_if_short,
)
from wx_jax.distributions.distribution import Distribution
from wx_jax.errors import InputError, listing, warn
from wx_jax.models import conformance, registry
from wx_jax.models.contract import (
    Fit,
    HeldOut,
    Inputs,
    Model,
    Prediction,
    Problem,
    Weights,
    calibration_issues,
)
from wx_jax.pipeline import leak_check, predicting
from wx_jax.storage.fitted import Fitted
from wx_jax.training.trainees import Varied
from wx_jax.verify import metrics
from wx_jax.verify.splits import Rows, Split

_MIN_SAMPLES = 8
_FEW_HORIZONS = 20
_SEED_LIMIT = 2**31


class Predicted(NamedTuple):
    """A model's forecast in physical units."""

    distribution: Distribution  # Of the seeds together.
    by_seed: Float[np.ndarray, "seed issue lead station target"]  # Each seed's own mean.


def seed_values(seeds: int | Sequence[int]) -> tuple[int, ...]:
    """Returns the seeds as a tuple. A count stands for that many seeds from 0."""
    values = tuple(seeds if isinstance(seeds, Sequence | np.ndarray) else range(seeds))
    valid = all(isinstance(seed, numbers.Integral) and 0 <= seed < _SEED_LIMIT for seed in values)
    if not values or not valid or len(set(values)) < len(values):
        raise InputError("seeds must be a count of 1 or more, or different whole numbers from 0.")
    return tuple(map(int, values))


def check(name: str, config: Any, data: Aligned, split: Split, where: str = "") -> None:
    """Raises InputError if the model cannot be fitted. It trains nothing."""
    model, layout = registry.model(name), data.layout
    model.check(config, layout)
    if model.nwp == "targets" and (absent := set(layout.targets) - set(layout.nwp_variables)):
        raise InputError(
            f"The {name} model needs NWP of {listing(sorted(absent))}. Leave that variable out of "
            "--targets, leave this model out, or give --nwp that has it."
        )
    if len(split.train) < _MIN_SAMPLES or not len(split.validation):
        if not model.learns and len(split.validation) + len(split.train):
            return
        step = durations.format_duration(layout.step)
        raise InputError(
            f"Too little history{where}: {name} has {len(split.train)} samples to train on and "
            f"{len(split.validation)} to validate on, and needs at least {_MIN_SAMPLES} and 1. "
            f"A sample is {layout.history} + {layout.horizon} steps of {step}. Give "
            "more data or more --issue_hours, or shorten --history or --horizon."
        )
    if model.learns and model.nwp == "optional" and not layout.nwp_variables:
        warn(f"There is no NWP, so {name} runs on history alone.")
    if model.learns and np.ptp(split.train) < _FEW_HORIZONS * layout.horizon:
        warn(
            f"{name} has under {_FEW_HORIZONS} horizons of data to learn from, so its forecasts "
            "may be poor. Give more data if you can."
        )


def fit(
    name: str,
    config: Any,
    data: Aligned,
    split: Split,
    seeds: tuple[int, ...],
    for_nwp_alone: bool = False,
) -> Fitted:
    """Trains a model and calibrates its intervals.

    Args:
        name: The model's name in the registry.
        config: Its config.
        data: All of the data. The model sees only the split's visible rows.
        split: The issues to train and to validate on.
        seeds: The seeds to train. One that diverges is left out, with a warning.
        for_nwp_alone: Whether to calibrate for forecasts without observations too.

    Returns:
        The weights, with the scaling and the calibration that belong to them.
    """
    model = registry.model(name)
    data = data.without_nwp() if model.nwp == "unused" else data
    learned_limits = limits.learn(data, split.visible)
    problem = _problem(model, data, split, seeds, learned_limits.of_training)
    layout, _, scaling = problem.inputs
    result = model.fit(config, problem)
    conformance.check_fit(name, model, result)
    result, seeds = _without_diverged(name, result, seeds if model.learns else ())

    untrained = _untrained(model, problem, result)
    if untrained.any():
        stations = listing(np.array(layout.stations)[untrained.any(1)])
        warn(
            f"{stations}: a target has no observation to train on, so {name} gives the NWP there, "
            "or with no NWP the other stations' mean. The intervals there are a guess."
        )

    held_out = _held_out(name, config, problem._replace(seeds=seeds), result, data, split)
    result = Fit(result.weights)
    del problem
    gaussian = model.gaussian(config)
    ends, limit_basis = learned_limits.of_forecasts, learned_limits.basis
    dark = nights.find(data, split.visible)
    by_station = not name.endswith(registry.AT_NEW_STATIONS)

    def physical(issues: Rows, prediction: Prediction) -> LocationScale:
        return predicting.physical(prediction, gaussian, scaling, untrained, data, issues)[0]

    def calibrated(forecast: LocationScale, issues: Rows) -> Calibration:
        truth = data.comparable_truth(issues)
        if dark:  # The night is certain, and its errors would only dilute the day's.
            is_night = dark.at(data, issues)
            has_daylight = (~is_night & ~np.isnan(truth)).any((0, 1, 2))
            truth[is_night & has_daylight] = np.nan
        return _calibration(forecast, truth, gaussian, data, issues, ends, by_station)

    def squared_errors(forecast: LocationScale, issues: Rows) -> np.ndarray:
        mean = np.where(dark.at(data, issues), 0, forecast.mean) if dark else forecast.mean
        squares = (mean - data.comparable_truth(issues)) ** 2
        return metrics.defined_mean(squares, (0,)).astype(np.float32)

    usual, issues = physical(*held_out[:2]), held_out.issues
    blind_held_out = held_out.without_obs
    del held_out
    release_freed()
    errors = {"with_obs": squared_errors(usual, issues)}
    widening = without_obs = None
    if blind_held_out:
        blind, blind_issues = physical(*blind_held_out), blind_held_out[0]
        same = np.isin(issues, blind_issues)
        widening = staleness.widening(
            staleness.error_size(usual.of(same), data.comparable_truth(issues[same]), ends),
            staleness.error_size(blind, data.comparable_truth(blind_issues), ends),
        )
        staleness.widen(usual, widening, data, issues)
        if for_nwp_alone:
            without_obs = calibrated(blind, blind_issues)
            errors["without_obs"] = squared_errors(blind, blind_issues)
    return Fitted(
        name,
        config,
        layout,
        scaling,
        result.weights,
        seeds,
        untrained,
        calibrated(usual, issues),
        widening=widening,
        without_obs=without_obs,
        squared_errors=errors,
        limit_basis=limit_basis,
        nights=dark,
    )


def stacked_forecasts(
    name: str, config: Any, data: Aligned, split: Split, seeds: tuple[int, ...], varied: Varied
) -> Float[np.ndarray, "seed issue lead station target"]:
    """Trains a sweep's stack of trials, without calibration.

    It takes the arguments of `fit`, and in `varied` each seed's own settings. It returns each
    seed's mean on the test issues, or NaN for a seed that diverged.
    """
    model = registry.model(name)
    data = data.without_nwp() if model.nwp == "unused" else data
    problem = build_problem(model, data, split, seeds)._replace(varied=varied)
    result = model.fit(config, problem)
    scaling = problem.inputs.scaling
    seed_count = len(seeds) if model.learns else 0
    forecast = functools.partial(
        predicting.predict_raw, name, config, result.weights, seed_count, scaling
    )
    if name in registry.added():  # A sweep has many fits, and the built-in models are tested.
        leak_check.check(name, forecast, data, predicting.first_chunk(split.test, data.layout))
    means = Prediction(forecast(data, split.test).mean)
    untrained = _untrained(model, problem, result)
    _, by_seed = predicting.physical(means, False, scaling, untrained, data, split.test)
    if result.diverged is not None:
        by_seed[result.diverged] = np.nan
    return np.broadcast_to(by_seed, (len(seeds), *by_seed.shape[1:]))


def predict(fitted: Fitted, data: Aligned, issues: Rows, live_obs: bool = True) -> Predicted:
    """Returns a trained model's calibrated forecast from each of the rows `issues` of `data`.

    Without `live_obs` it reads no observation, and is calibrated for that.
    """
    data = data if fitted.layout.nwp_variables else data.without_nwp()
    data = data if live_obs else data.without_obs()
    prediction = predicting.predictor(fitted)(data, issues)
    location_scale, by_seed = predicting.physical(
        prediction, fitted.gaussian, fitted.scaling, fitted.untrained, data, issues
    )
    if not all(np.isfinite(part).all() for part in location_scale if part is not None):
        raise InputError(
            f"{fitted.name} gave a forecast that is not finite. Look for extreme inputs with "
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
        distribution = distribution.with_limits(in_force)
    if fitted.nights:
        distribution = distribution.without_output(fitted.nights.at(data, issues))
    return Predicted(distribution, by_seed)


def predict_delayed(fitted: Fitted, data: Aligned, issues: Rows, delay: int) -> Predicted:
    """As `predict`, but each issue lacks its newest `delay` steps of observations.

    Issues that lie far enough apart share one copy of the data.
    """
    layout = data.layout
    groups = issues % (2 * (layout.history + layout.horizon) + delay)
    parts = []
    for group in np.unique(groups):
        own, hidden = issues[groups == group], np.zeros(len(data.times), bool)
        hidden[own[:, None] - np.arange(delay)] = True
        parts.append(predict(fitted, data.without_obs(hidden), own))
    order = np.argsort(np.argsort(groups, kind="stable"))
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
    """Raises InputError if the model's forecasts from `issues` depend on later rows of `data`."""
    data = data if fitted.layout.nwp_variables else data.without_nwp()
    leak_check.check(
        fitted.name, predicting.predictor(fitted), data, predicting.first_chunk(issues, data.layout)
    )


def build_problem(model: Model, data: Aligned, split: Split, seeds: tuple[int, ...]) -> Problem:
    """Returns what `model.fit` gets: the split's visible rows, scaled on its training issues."""
    return _problem(model, data, split, seeds, limits.learn(data, split.visible).of_training)


def _problem(
    model: Model, data: Aligned, split: Split, seeds: tuple[int, ...], ends: limits.Limits
) -> Problem:
    train = split.train if model.learns else np.concatenate([split.train, split.validation])
    scaling = data.scaling(model.scaling, train)
    panel = data.panel(scaling, split.visible, model.reads_sites, model.reads_runs)
    center, spread, _ = (figure[:, data.layout.target_columns] for figure in scaling.obs)
    capacity = buckets.capacity(split.capacity)
    return Problem(
        inputs=Inputs(data.layout, panel, scaling),
        train=Samples.padded(train, capacity),
        validation=Samples.padded(split.validation, capacity),
        seeds=seeds,
        limits=(ends - center) / spread,
    )


def _held_out(
    name: str, config: Any, problem: Problem, result: Fit, data: Aligned, split: Split
) -> HeldOut:
    """The model's own out-of-sample forecasts, or else those of its validation block."""
    model, weights, seed_count = registry.model(name), result.weights, len(problem.seeds)
    if result.held_out is None:
        candidates = split.validation if model.learns else problem.train.real
        issues = calibration_issues(candidates, data.layout)
        prediction = predicting.in_chunks(name, config, weights, seed_count, problem.inputs, issues)
        if not np.isfinite(prediction.mean).any():
            raise InputError(
                f"{name} gave no finite forecast of the data that it was trained on. Look for "
                "extreme inputs with wx-jax inspect."
            )
        found = HeldOut(issues, prediction)
    else:
        found = HeldOut(*result.held_out)
    if found.without_obs or name.endswith(registry.AT_NEW_STATIONS):
        return found
    blind = predicting.predict_raw(
        name, config, weights, seed_count, problem.inputs.scaling, data.without_obs(), found.issues
    )
    return found._replace(without_obs=(found.issues, blind))


def _calibration(
    held_out: LocationScale,
    truth: Field,
    gaussian: bool,
    data: Aligned,
    issues: Rows,
    ends: Float[np.ndarray, "2 station target"],
    by_station: bool,
) -> Calibration:
    layout = data.layout
    calibration = calibrate(held_out, truth, ends, by_station)
    horizons = len(np.unique(layout.future(issues))) / layout.horizon
    if gaussian:
        calibration = toward_normal(calibration, horizons)
    if layout.with_direction:
        calibration = Distribution(layout, calibration, held_out).with_fitted_arcs(truth)
    # After the arcs, whose fit would undo it.
    return calibration if gaussian else widened_if_short(calibration, horizons)


def _untrained(model: Model, problem: Problem, result: Fit) -> Bool[np.ndarray, "station target"]:
    layout, panel, _ = problem.inputs
    rows = problem.train.real
    if result.held_out:  # A model that holds out its own rows has trained on the validation block.
        rows = np.concatenate([rows, problem.validation.real])
    seen = panel.observed[np.unique(layout.future(rows))].any(0)
    return ~seen[:, layout.target_columns] & model.learns


def _without_diverged(
    name: str, result: Fit, seeds: tuple[int, ...]
) -> tuple[Fit, tuple[int, ...]]:
    weights, diverged, held_out = result
    if diverged is None or not diverged.any():
        return result, seeds
    if diverged.all():
        raise InputError(
            f"{name} diverged with every seed. Try a lower rate, with --set=learning_rate=VALUE."
        )
    warn(f"{name} diverged with seed {listing(np.array(seeds)[diverged])}, which is left out.")

    def kept(tree: Any) -> Any:
        return jax.tree.map(lambda by_seed: by_seed[~diverged], tree)

    if held_out:
        issues, prediction, blind = HeldOut(*held_out)
        held_out = HeldOut(issues, kept(prediction), blind and (blind[0], kept(blind[1])))
    weights = Weights(weights.common, kept(weights.by_seed))
    return Fit(weights, None, held_out), tuple(kept(np.array(seeds)).tolist())
