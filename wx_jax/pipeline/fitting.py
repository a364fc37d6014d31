"""Trains any model: its scaling, dead stations and diverged seeds, and then its calibration."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from wx_jax import durations
from wx_jax.data.base import footprint
from wx_jax.data.base.buffers import release_freed
from wx_jax.data.panel import buckets, preparation
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.panel.arrays import Samples
from wx_jax.data.panel.preparation import Preparation
from wx_jax.distributions import limits, nights, staleness
from wx_jax.distributions.calibration import Calibration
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
from wx_jax.pipeline import plant_history
from wx_jax.pipeline.calibrating import Calibrator, HeldOutForecast
from wx_jax.pipeline.raw_model import RawModel
from wx_jax.storage.fitted import Fitted
from wx_jax.training.trainees import Varied
from wx_jax.verify.splits import Rows, Split

_MIN_SAMPLES = 8
_FEW_HORIZONS = 20
_UNKNOWN_SITE = np.float32(1.2)  # The errors are this much larger where the bias is not known.
_SEED_LIMIT = 2**31
_ALL_SEASONS = 270 * durations.DAY


class _Setup(NamedTuple):
    """What a fit starts from."""

    problem: Problem
    data: Aligned  # As the model reads it.
    preparation: Preparation | None
    limits: limits.Learned  # Of that data.
    limits_in_units: limits.Learned
    is_short: Bool[np.ndarray, "station variable"]  # These series are hidden from the model.


def seed_values(seeds: int | Sequence[int]) -> tuple[int, ...]:
    """Returns the seeds as a tuple. A count stands for that many seeds from 0."""
    values = tuple(seeds if isinstance(seeds, Sequence | np.ndarray) else range(seeds))
    valid = all(isinstance(seed, numbers.Integral) and 0 <= seed < _SEED_LIMIT for seed in values)
    if not values or not valid or len(set(values)) < len(values):
        raise InputError("seeds must be a count of 1 or more, or different whole numbers from 0.")
    return tuple(map(int, values))


def check(name: str, config: Any, data: Aligned, split: Split, where: str = "") -> None:
    """Raises InputError if a model cannot be fitted. It trains nothing.

    Args:
        name: The model's name in the registry.
        config: Its config.
        data: All of the data.
        split: The issues to train and to validate on.
        where: Words for the message, such as " in fold 2".
    """
    model = registry.model(name)
    layout = data.layout
    model.check(config, layout)
    nwp_values = sum(source.values.size for source in data.runs.sources) if data.runs else 0
    footprint.check_fit(len(layout.stations), data.obs.size, nwp_values, model.learns)
    absent = set(layout.targets) - set(layout.nwp_variables)
    if model.nwp == "targets" and absent:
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
    at_new_stations: bool = False,
) -> Fitted:
    """Trains a model and calibrates its intervals.

    Args:
        name: The model's name in the registry.
        config: Its config.
        data: All of the data. The model sees only the split's visible rows.
        split: The issues to train and to validate on.
        seeds: The seeds to train. One that diverges is left out, with a warning.
        for_nwp_alone: Whether to calibrate for forecasts without observations too.
        at_new_stations: Whether to train the model's `at_new_stations` in its place.

    Returns:
        The weights, with the scaling and the calibration that belong to them.
    """
    model_id = registry.ModelId(name, at_new_stations)
    model = model_id.model()
    problem, data, prepared, read_limits, in_units, is_short = _setup(model, data, split, seeds)
    result = model.fit(config, problem)
    conformance.check_fit(str(model_id), model, result)
    result, seeds = _without_diverged(str(model_id), result, seeds if model.learns else ())
    untrained = _untrained(model, data, problem, result)
    _warn_of_untrained(str(model_id), data, untrained)

    raw = RawModel(model_id, config, result.weights, len(seeds), problem.inputs.scaling, untrained)
    held_out = _held_out(raw, problem, result, data, split)
    del problem, result
    with_obs = _physical(raw, data, held_out.issues, held_out.prediction)
    blind = held_out.without_obs
    del held_out
    release_freed()

    dark = nights.find(data, split.visible)
    calibrator = Calibrator(
        data, read_limits.of_forecasts, dark, raw.gaussian, by_station=not at_new_stations
    )
    squared_size = prepared.size**2 if prepared else np.float32(1)
    errors = {"with_obs": squared_size * calibrator.squared_errors(with_obs)}

    def calibrated(forecast: HeldOutForecast) -> Calibration:
        found = calibrator.calibrated(forecast)
        doubt = np.where(is_short[:, data.layout.target_columns], _UNKNOWN_SITE, np.float32(1))
        factor = found.station_factor * doubt
        return found._replace(station_factor=factor, limits=in_units.of_forecasts)

    widening = calibration_without_obs = None
    if blind:
        without_obs = _physical(raw, data, *blind)
        widening = calibrator.widening(with_obs, without_obs)
        staleness.widen(with_obs.forecast, widening, data, with_obs.issues)
        if for_nwp_alone:
            calibration_without_obs = calibrated(without_obs)
            errors["without_obs"] = squared_size * calibrator.squared_errors(without_obs)
    return Fitted(
        model_id,
        config,
        data.layout,
        raw.scaling,
        raw.weights,
        seeds,
        untrained,
        calibrated(with_obs),
        widening=widening,
        without_obs=calibration_without_obs,
        squared_errors=errors,
        limit_basis=in_units.basis,
        nights=dark,
        preparation=prepared,
    )


def stacked_forecasts(
    name: str, config: Any, data: Aligned, split: Split, seeds: tuple[int, ...], varied: Varied
) -> Float[np.ndarray, "seed issue lead station target"]:
    """Trains a sweep's stack of trials, without calibration.

    Args:
        name: The model's name in the registry.
        config: The config that the trials share.
        data: All of the data.
        split: The issues to train on, to validate on and to forecast.
        seeds: Each trial's seeds in turn.
        varied: The settings of each of those.

    Returns:
        Each seed's mean on the test issues, or NaN for a seed that diverged.
    """
    model = registry.model(name)
    setup = _setup(model, data, split, seeds)
    problem, data = setup.problem._replace(varied=varied), _as_read(model, data)
    sizes = setup.preparation.sizes(data, split.test)[:, None] if setup.preparation else 1
    data = setup.preparation.of(data) if setup.preparation else data
    result = model.fit(config, problem)
    raw = RawModel(
        registry.ModelId(name),
        config,
        result.weights,
        len(seeds) if model.learns else 0,
        problem.inputs.scaling,
        _untrained(model, setup.data, problem, result),
    )
    if name in registry.added():  # A sweep has many fits, and the built-in models are tested.
        raw.check_for_leaks(data, split.test)
    means = Prediction(raw.predict(data, split.test).mean)
    _, by_seed = raw.physical(means, data, split.test)
    if result.diverged is not None:
        by_seed[result.diverged] = np.nan
    return np.broadcast_to(by_seed * sizes, (len(seeds), *by_seed.shape[1:]))


def build_problem(model: Model, data: Aligned, split: Split, seeds: tuple[int, ...]) -> Problem:
    """Returns what a model's `fit` gets.

    Args:
        model: Says which scaling and which arrays it wants.
        data: All of the data.
        split: Its visible rows are shown, scaled on its training issues.
        seeds: The seeds to train.
    """
    return _setup(model, data, split, seeds).problem


def _setup(model: Model, data: Aligned, split: Split, seeds: tuple[int, ...]) -> _Setup:
    data, prepared = _as_read(model, data), None
    if model.pools:
        data = plant_history.as_of_today(data, split.visible)
    in_units = read_limits = limits.learn(data, split.visible)
    if model.pools:
        prepared, data = preparation.learn(data, split.visible)
        if prepared.follows_capacity.any():
            read_limits = limits.learn(data, split.visible)

    train = split.train if model.learns else np.concatenate([split.train, split.validation])
    scaling, shown = data.scaling(model.scaling, train), data
    is_short = np.zeros(data.obs.shape[1:], bool)
    if prepared and model.scaling != "pooled":  # With one scale for all, none is a station's own.
        is_short = preparation.short_stations(data, split.visible)
        follows_capacity = prepared.follows_capacity
        shown, scale = preparation.without_series(data, is_short, scaling.obs, follows_capacity)
        scaling = scaling._replace(obs=scale)
    panel = shown.panel(scaling, split.visible, model.reads_sites, model.reads_runs)
    center, spread, _ = (figure[:, data.layout.target_columns] for figure in scaling.obs)
    capacity = buckets.capacity(split.capacity)
    problem = Problem(
        inputs=Inputs(data.layout, panel, scaling),
        train=Samples.padded(train, capacity),
        validation=Samples.padded(split.validation, capacity),
        seeds=seeds,
        limits=(read_limits.of_training - center) / spread,
    )
    return _Setup(problem, data, prepared, read_limits, in_units, is_short)


def _as_read(model: Model, data: Aligned) -> Aligned:
    return data.without_nwp() if model.nwp == "unused" else data


def _held_out(raw: RawModel, problem: Problem, result: Fit, data: Aligned, split: Split) -> HeldOut:
    """The model's own out-of-sample forecasts, or else those of its validation block."""
    if result.held_out is None:
        candidates = split.validation if raw.model_id.model().learns else problem.train.real
        issues = calibration_issues(candidates, data.layout)
        prediction = raw.predict_from(problem.inputs, issues)
        if not np.isfinite(prediction.mean).any():
            raise InputError(
                f"{raw.model_id} gave no finite forecast of the data that it was trained on. Look "
                "for extreme inputs with wx-jax inspect."
            )
        found = HeldOut(issues, prediction)
    else:
        found = HeldOut(*result.held_out)
    if found.without_obs or raw.model_id.at_new_stations:
        return found
    blind = raw.predict(data.without_obs(), found.issues)
    return found._replace(without_obs=(found.issues, blind))


def _physical(
    raw: RawModel, data: Aligned, issues: Rows, prediction: Prediction
) -> HeldOutForecast:
    forecast, _ = raw.physical(prediction, data, issues)
    return HeldOutForecast(issues, forecast)


def _warn_of_untrained(
    name: str, data: Aligned, untrained: Bool[np.ndarray, "station target"]
) -> None:
    if untrained.any():
        stations = listing(np.array(data.layout.stations)[untrained.any(1)])
        warn(
            f"{stations}: a target has no observation to train on, so {name} gives the NWP there, "
            "or with no NWP the other stations' mean. The intervals there are a guess."
        )


def _untrained(
    model: Model, data: Aligned, problem: Problem, result: Fit
) -> Bool[np.ndarray, "station target"]:
    layout = data.layout
    rows = problem.train.real
    if result.held_out:  # A model that holds out its own rows has trained on the validation block.
        rows = np.concatenate([rows, problem.validation.real])
    target_rows = np.unique(layout.future(rows))
    seen = ~np.isnan(data.obs[target_rows]).all(0)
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
        if blind:
            blind_issues, blind_prediction = blind
            blind = blind_issues, kept(blind_prediction)
        held_out = HeldOut(issues, kept(prediction), blind)
    weights = Weights(weights.common, kept(weights.by_seed))
    return Fit(weights, None, held_out), tuple(kept(np.array(seeds)).tolist())


def warn_of_a_low_sun(fitted: Fitted, data: Aligned) -> None:
    """Warns if a solar plant is capped at the highest output of only some seasons.

    Its highest output in winter is far from its capacity.
    """
    if not fitted.nights or not fitted.limit_basis or np.ptp(data.times) >= _ALL_SEASONS:
        return
    is_capped = fitted.nights.is_solar & np.isfinite(fitted.calibration.limits[1])
    stations = (is_capped & np.isinf(fitted.limit_basis.last_capacity)).any(1)
    if stations.any():
        warn(
            f"No capacity is stated for {listing(np.array(fitted.layout.stations)[stations], 6)}, "
            "so forecasts stay below the highest output seen. A sunnier season may give more than "
            "these months did. State --capacity to allow for it."
        )
