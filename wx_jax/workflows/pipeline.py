"""What is done once, around every model: scaling, dead stations, diverged seeds, calibration."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from wx_jax import durations
from wx_jax.arithmetic import ceil_div, next_power_of_two
from wx_jax.data import forecasts, knots
from wx_jax.data.aligned import Aligned
from wx_jax.data.panel import Layout, Samples
from wx_jax.data.scaling import Scaling
from wx_jax.errors import InputError, listing, warn
from wx_jax.models import conformance, registry
from wx_jax.models.contract import (
    Fit,
    Inputs,
    Model,
    Prediction,
    Problem,
    Weights,
    calibration_issues,
)
from wx_jax.storage.fitted import Fitted
from wx_jax.training.members import Varied
from wx_jax.verify import limits
from wx_jax.verify.calibration import Calibration, LocationScale, calibrate, toward_normal
from wx_jax.verify.distribution import Distribution
from wx_jax.verify.splits import Rows, Split
from wx_jax.workflows import leak_check

_MIN_SAMPLES = 8
_FEW_HORIZONS = 20
_MAX_ISSUES_AT_ONCE = 256
_MAX_SAMPLES_AT_ONCE = 2**14  # Issues × stations.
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
            f"The {name} model needs NWP of {listing(sorted(absent))}. Leave that out of "
            "--targets, leave this model out, or give --nwp that has it."
        )
    if len(split.train) < _MIN_SAMPLES or not len(split.validation):
        if not model.learns and len(split.validation) + len(split.train):
            return
        step = durations.format_duration(layout.step)
        raise InputError(
            f"Too little history{where}: {name} has {len(split.train)} samples to train on and "
            f"{len(split.validation)} to validate on, and needs {_MIN_SAMPLES} and 1. A sample "
            f"is {layout.history} + {layout.horizon} steps of {step}. Give "
            "more data or more --issue_hours, or shorten --history or --horizon."
        )
    if model.learns and model.nwp == "optional" and not layout.nwp_variables:
        warn(f"There is no NWP, so {name} runs on history alone.")
    if model.learns and np.ptp(split.train) < _FEW_HORIZONS * layout.horizon:
        warn(f"{name} has under {_FEW_HORIZONS} horizons of data to learn from. Trust it little.")


def fit(name: str, config: Any, data: Aligned, split: Split, seeds: tuple[int, ...]) -> Fitted:
    """Trains a model and calibrates its intervals.

    Args:
        name: The model's name in the registry.
        config: Its config.
        data: All of the data. The model sees only the split's visible rows.
        split: The issues to train and to validate on.
        seeds: The seeds to train. One that diverges is left out, with a warning.

    Returns:
        The weights, with the scaling and the calibration that belong to them.
    """
    model = registry.model(name)
    data = data.without_nwp() if model.nwp == "unused" else data
    problem = build_problem(model, data, split, seeds)
    layout, _, scaling = problem.inputs
    result = model.fit(config, problem)
    conformance.check_fit(name, model, result)
    result, seeds = _without_diverged(name, result, seeds if model.learns else ())

    untrained = _untrained(model, problem, result)
    if untrained.any():
        stations = listing(np.array(layout.stations)[untrained.any(1)])
        warn(
            f"{stations}: a target has no observation to train on, so {name} gives the NWP there, "
            "or with no NWP the other stations' mean. Its intervals are a guess."
        )

    if result.held_out is None:
        candidates = split.validation if model.learns else problem.train.real
        issues = calibration_issues(candidates, layout)
        prediction = _in_chunks(name, config, result.weights, len(seeds), problem.inputs, issues)
        if not np.isfinite(prediction.mean).any():
            raise InputError(f"{name} gave no finite forecast of the data that it was trained on.")
    else:
        issues, prediction = result.held_out
    gaussian = model.gaussian(config)
    held_out, _ = _physical(prediction, gaussian, scaling, untrained, data, issues)
    calibration = _calibration(held_out, gaussian, data, split, issues)
    return Fitted(name, config, layout, scaling, result.weights, seeds, untrained, calibration)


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
    forecast = functools.partial(_predict_raw, name, config, result.weights, seed_count, scaling)
    if name in registry.added():  # A sweep has many fits, and the built-in models are tested.
        leak_check.check(name, forecast, data, _first_chunk(split.test, data.layout))
    means = Prediction(forecast(data, split.test).mean)
    untrained = _untrained(model, problem, result)
    _, by_seed = _physical(means, False, scaling, untrained, data, split.test)
    if result.diverged is not None:
        by_seed[result.diverged] = np.nan
    return np.broadcast_to(by_seed, (len(seeds), *by_seed.shape[1:]))


def predict(fitted: Fitted, data: Aligned, issues: Rows) -> Predicted:
    """Returns a trained model's calibrated forecast from each of the rows `issues` of `data`."""
    data = data if fitted.layout.nwp_variables else data.without_nwp()
    prediction = _predictor(fitted)(data, issues)
    location_scale, by_seed = _physical(
        prediction, fitted.gaussian, fitted.scaling, fitted.untrained, data, issues
    )
    if not all(np.isfinite(part).all() for part in location_scale if part is not None):
        raise InputError(
            f"{fitted.name} gave a forecast that is not finite. Look for extreme inputs with "
            "wx-jax inspect."
        )
    return Predicted(Distribution(fitted.layout, fitted.calibration, location_scale), by_seed)


def check_for_leaks(fitted: Fitted, data: Aligned, issues: Rows) -> None:
    """Raises InputError if the model's forecasts from `issues` depend on later rows of `data`."""
    data = data if fitted.layout.nwp_variables else data.without_nwp()
    leak_check.check(fitted.name, _predictor(fitted), data, _first_chunk(issues, data.layout))


def build_problem(model: Model, data: Aligned, split: Split, seeds: tuple[int, ...]) -> Problem:
    """Returns what `model.fit` gets: the split's visible rows, scaled on its training issues."""
    train = split.train if model.learns else np.concatenate([split.train, split.validation])
    scaling = data.scaling(model.scaling, train)
    panel = data.panel(scaling, split.visible, model.reads_sites, model.reads_runs)
    center, spread, _ = (figure[:, data.layout.target_columns] for figure in scaling.obs)
    return Problem(
        inputs=Inputs(data.layout, panel, scaling),
        train=Samples.padded(train, split.capacity),
        validation=Samples.padded(split.validation, split.capacity),
        seeds=seeds,
        limits=(_limits(data, split) - center) / spread,
    )


def _limits(data: Aligned, split: Split) -> Float[np.ndarray, "2 station target"]:
    found = limits.find(data.layout, data.obs[split.visible])
    by_target = zip(data.layout.targets, np.moveaxis(found, -1, 0), strict=True)
    return np.stack([forecasts.bounded(name, ends) for name, ends in by_target], -1)


def _calibration(
    held_out: LocationScale, gaussian: bool, data: Aligned, split: Split, issues: Rows
) -> Calibration:
    layout, truth = data.layout, data.comparable_truth(issues)
    calibration = calibrate(held_out, truth, _limits(data, split))
    if gaussian:
        horizons = len(np.unique(layout.future(issues))) / layout.horizon
        calibration = toward_normal(calibration, horizons)
    if layout.with_direction:
        calibration = Distribution(layout, calibration, held_out).with_fitted_arcs(truth)
    return calibration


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
        raise InputError(f"{name} diverged with every seed. Try a lower --set=learning_rate.")
    warn(f"{name} diverged with seed {listing(np.array(seeds)[diverged])}, which is left out.")

    def kept(tree: Any) -> Any:
        return jax.tree.map(lambda by_seed: by_seed[~diverged], tree)

    held_out = held_out and (held_out[0], kept(held_out[1]))
    weights = Weights(weights.common, kept(weights.by_seed))
    return Fit(weights, None, held_out), tuple(kept(np.array(seeds)).tolist())


def _predictor(fitted: Fitted) -> leak_check.Predictor:
    return functools.partial(
        _predict_raw, fitted.name, fitted.config, fitted.weights, len(fitted.seeds), fitted.scaling
    )


def _predict_raw(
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
    return _in_chunks(
        name, config, weights, seed_count, Inputs(data.layout, panel, scaling), issues
    )


def _chunk_size(issue_count: int, layout: Layout) -> int:
    """A power of two, so that few shapes are compiled."""
    limit = np.clip(_MAX_SAMPLES_AT_ONCE // len(layout.stations), 1, _MAX_ISSUES_AT_ONCE)
    return next_power_of_two(min(issue_count, int(limit)))


def _first_chunk(issues: Rows, layout: Layout) -> Rows:
    """Forecasting these alone needs no program that forecasting all of `issues` does not."""
    return issues[: _chunk_size(len(issues), layout)]


def _in_chunks(
    name: str, config: Any, weights: Weights, seed_count: int, inputs: Inputs, issues: Rows
) -> Prediction:
    size = _chunk_size(len(issues), inputs.layout)
    chunks = np.resize(issues, (ceil_div(len(issues), size), size)).astype(np.int32)
    parts = [registry.model(name).predict(config, weights, inputs, chunk) for chunk in chunks]
    conformance.check_prediction(name, parts[0], inputs.layout, max(seed_count, 1), size)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, 1)[:, : len(issues)], *parts)


def _physical(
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
        quantiles = (quantiles - quantiles[..., knots.MEDIAN, None]) * factor[..., None]
        quantiles += median[..., None]
        spread = (quantiles[..., -1] - quantiles[..., 0]) / np.ptp(knots.SCORES)
        return LocationScale(by_seed.mean(0), median, spread, quantiles), by_seed
    center = by_seed if prediction.center is None else unscaled(prediction.center)
    spread = np.ones_like(by_seed[:1]) if prediction.spread is None else prediction.spread * factor
    spread = np.sqrt((spread**2).mean(0) + by_seed.var(0)) if gaussian else spread.mean(0)
    return LocationScale(by_seed.mean(0), center.mean(0), spread), by_seed
