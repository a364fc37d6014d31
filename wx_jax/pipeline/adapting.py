"""Forecasts that are corrected from the model's recent errors, around any model.

It keeps no state. Past forecasts are made again from the data that is given, and what a forecast
learns from them depends on its issue time alone. So a backtest and a live forecast agree.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax import durations
from wx_jax.adaptation import applying, correction, evidence, news, record
from wx_jax.adaptation.applying import Moves
from wx_jax.adaptation.window import Adaptation, Windows
from wx_jax.arithmetic import ceil_div
from wx_jax.data import capacity
from wx_jax.data.base.obs_delay import Arrival, ObsDelay
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions import limits
from wx_jax.distributions.distribution import Distribution
from wx_jax.errors import InputError
from wx_jax.models import registry
from wx_jax.models.contract import Prediction
from wx_jax.pipeline import leak_check, predicting
from wx_jax.pipeline.predicting import Predicted
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task
from wx_jax.verify.splits import Rows

_DEFAULT_WINDOW = "30d"
_PROBED_ISSUES = 64


class Adapted(NamedTuple):
    """A forecast, and what it learned."""

    distribution: Distribution
    by_seed: Float[np.ndarray, "seed issue lead station target"]
    days: Int[np.ndarray, " issue"]  # Whose errors counted, where there were most.
    changes: tuple[news.Change, ...] = ()  # Those that the last issue saw.


def as_asked(fitted: Fitted, task: Task, data: Aligned, visible: slice) -> Fitted:
    """Returns a new fit, set to adapt as the task says.

    Args:
        fitted: The model.
        task: Without an `adapt`, only the default model adapts.
        data: What it was trained on.
        visible: The rows of that which it saw.
    """
    adaptation = Adaptation.after(data, visible, seconds_of(task, fitted.name))
    return dataclasses.replace(fitted, adaptation=adaptation)


def changed(fitted: Fitted, task: Task, adapt: str) -> Fitted:
    """Returns a trained model of some task, set to adapt otherwise."""
    seconds = seconds_of(dataclasses.replace(task, adapt=adapt), fitted.name)
    if seconds and not fitted.inputs:
        raise InputError(
            "This model is from an earlier wx_jax, and does not know when its training ended, so "
            "it cannot adapt. Train it again."
        )
    return dataclasses.replace(fitted, adaptation=fitted.adaptation._replace(seconds=seconds))


def seconds_of(task: Task, model: str) -> int:
    """Returns the length of the errors that a new fit of `model` is to learn from."""
    default = _DEFAULT_WINDOW if model == registry.DEFAULT else "0"
    return durations.seconds(default if task.adapt is None else task.adapt, "adapt")


def newly_sized(
    fitted: Fitted, task: Task, data: Aligned
) -> Bool[np.ndarray, "station target"] | bool:
    """Marks the plants whose past a capacity that is given for one forecast would falsify."""
    given = capacity.stated(task.capacity, (), data.layout, data.times[:1])
    if given is None or not fitted.limit_basis:
        return False
    is_new = np.isfinite(given[0]) & (given[0] != fitted.limit_basis.last_capacity)
    highest = np.fmax.reduce(data.obs[..., data.layout.target_columns], 0)
    return is_new & (fitted.follows_capacity | (highest > (1 + limits.PAST_A_LIMIT) * given[0]))


def predict(
    fitted: Fitted,
    data: Aligned,
    issues: Rows,
    delay: ObsDelay,
    left_alone: Bool[np.ndarray, "station target"] | bool = False,
) -> Adapted:
    """Forecasts from each of some rows.

    Args:
        fitted: The trained model.
        data: The observations and the NWP, with the past that its adaptation reaches.
        issues: Rising issue rows.
        delay: How the observations arrive.
        left_alone: Marks the series whose errors teach nothing.
    """
    windows = fitted.adaptation.windows(data, issues, delay)
    replayed = fitted.adaptation.replayed(data, windows)
    if not len(replayed):
        return Adapted(*_uncorrected(fitted, data, issues, delay), np.zeros(len(issues), int))
    (forecast, by_seed), past = _with_replays(fitted, data, issues, delay, replayed)
    # The errors are those of means within the limits, so the correction starts from such a mean.
    ends = forecast.limits_by_issue()
    within = forecast.location_scale._replace(mean=forecast.location_scale.mean.clip(*ends))
    forecast, by_seed = dataclasses.replace(forecast, location_scale=within), by_seed.clip(*ends)
    errors = record.of(applying.centred(past, np.array([True])), data, replayed)
    errors = errors._replace(truth=np.where(np.ravel(left_alone), np.nan, errors.truth))
    moves, days, changes = _learned(errors, windows, forecast, data, issues, fitted.adaptation)
    centred = applying.centred(forecast, days > 0)
    by_seed = by_seed + (centred.location_scale.mean - forecast.location_scale.mean)
    forecast = centred
    if not delay.arrives:
        forecast = _with_ceiling_lifted(forecast, fitted, data, issues, windows[:, 1])
    return Adapted(applying.moved(forecast, moves), moves.of_means(by_seed), days, changes)


def check_for_leaks(fitted: Fitted, data: Aligned, issues: Rows, delay: ObsDelay) -> None:
    """Raises InputError if a model or its corrections depend on what came after an issue time.

    The arguments are those of `predict`. A few of the first issues are probed.
    """
    predicting.check_for_leaks(fitted, data, issues)
    if not fitted.adaptation.seconds or delay.arrival is Arrival.NEVER:
        return
    if delay.arrives:  # Late observations would take a pass for each issue.
        delay = ObsDelay(Arrival.LIVE)

    def corrected(data: Aligned, issues: Rows) -> Prediction:
        forecast = predict(fitted, data, issues, delay).distribution
        mean, center, spread, _ = forecast.location_scale
        mean = mean.clip(*forecast.limits_by_issue())
        return Prediction(mean[None], spread=spread[None], center=center[None])

    first = min(np.searchsorted(issues, issues[0] + delay.steps), len(issues) - 1)
    leak_check.check(str(fitted.model_id), corrected, data, issues[first:][:_PROBED_ISSUES])


def _learned(
    errors: record.Record,
    windows: Windows,
    forecast: Distribution,
    data: Aligned,
    issues: Rows,
    adaptation: Adaptation,
) -> tuple[Moves, Int[np.ndarray, " issue"], tuple[news.Change, ...]]:
    """Each issue's correction, the days that it rests on, and the changes that the last one saw."""
    layout, shape = data.layout, forecast.location_scale.mean.shape
    is_scaled = applying.scaled_series(forecast)
    day_count = ceil_div(adaptation.seconds, layout.day * layout.step)
    means = forecast.location_scale.mean
    deviation = evidence.daily_deviation(forecast)
    leads = np.arange(1, layout.horizon + 1)
    moves, days = Moves.none(shape), np.zeros(len(issues), int)
    changes: tuple[news.Change, ...] = ()
    for issue, (after, last) in enumerate(windows.tolist()):
        recent = errors.between(after, last)
        if not len(recent.row):
            continue
        found = evidence.weigh(recent, layout, last, day_count, deviation)
        learned = correction.fit(recent, found, layout, is_scaled)
        times = data.times[issues[issue] + leads]
        factor, shift = learned.at(layout, means[issue].reshape(len(leads), -1), leads, times)
        for move, values in zip(moves, (learned.width, factor, shift), strict=True):
            move[issue] = values.reshape(-1, *shape[2:])
        days[issue] = found.days.max()
        if issue == len(issues) - 1:
            changes = news.changes(recent, found, forecast)
    return moves, days, changes


def _uncorrected(fitted: Fitted, data: Aligned, issues: Rows, delay: ObsDelay) -> Predicted:
    if delay.arrival is Arrival.LATE:
        return predicting.predict_delayed(fitted, data, issues, delay.steps)
    return predicting.predict(fitted, data, issues, delay.arrives)


def _with_replays(
    fitted: Fitted, data: Aligned, issues: Rows, delay: ObsDelay, replayed: Rows
) -> tuple[Predicted, Distribution]:
    """The forecasts from `issues` and from `replayed`, by one program where that can be."""
    if delay.arrival is Arrival.LATE:  # By now, the past issues' observations have come.
        past = predicting.predict(fitted, data, replayed).distribution
        return _uncorrected(fitted, data, issues, delay), past
    rows = np.union1d(issues, replayed)
    both, by_seed = _uncorrected(fitted, data, rows, delay)
    asked, again = np.searchsorted(rows, issues), np.searchsorted(rows, replayed)
    return Predicted(both.of_issues(asked), by_seed[:, asked]), both.of_issues(again)


def _with_ceiling_lifted(
    forecast: Distribution, fitted: Fitted, data: Aligned, issues: Rows, newest: Rows
) -> Distribution:
    """A forecast from the NWP alone has not seen that a plant has passed its highest output."""
    basis = fitted.limit_basis
    if not basis:
        return forecast
    _, reached = limits.lifted(forecast.calibration.limits, basis.span, data, newest)
    low, high = forecast.limits_by_issue()
    is_free = np.isinf(basis.capacity(data, issues))[:, None] & (high > low)
    high = np.where(is_free, np.maximum(high, reached[:, None]), high)
    return dataclasses.replace(forecast, changed_limits=np.stack([low, high]))
