"""The baseline of what is usual: a station's mean, its daily cycle and its seasons.

Each is kept only as far as separate parts of the record agree on it. A mean of a few noisy values
for each hour would be so poor a baseline that beating it would be no skill.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wx_jax.durations import DAY, HOUR, YEAR
from wx_jax.models.contract import (
    Fit,
    HeldOut,
    Inputs,
    Issues,
    Prediction,
    Problem,
    Weights,
    calibration_issues,
)

_HOURS, _MONTHS = 24, 12
_PARTS = 8  # Days are dealt out to so many.
_FEWEST_YEARS = 1.9  # One year cannot tell a season from that year's weather.

_Record = Float[np.ndarray, "time station target"]  # With NaN for gaps.
_Labels = Int[np.ndarray, " time"]


class _Effect(NamedTuple):
    table: Float[np.ndarray, "cell station target"]
    held_out: _Record  # At each time, from the other parts of the record.


def fit(config: object, problem: Problem) -> Fit:
    layout, panel, _ = problem.inputs
    values = np.where(panel.observed, panel.obs, np.nan)[..., layout.target_columns]
    values = values.astype(np.float64)
    hours, seasons = _cells(problem.inputs)
    seconds = np.arange(len(values)) * layout.step
    parts = seconds // max(DAY, layout.step) % _PARTS

    level = _level(values, parts)
    daily = _effect(values - level, hours, _HOURS, parts)
    tables, held_out = {"hourly_mean": level + daily.table}, level + daily.held_out
    observed = seconds[~np.isnan(values).all((1, 2))]
    if len(observed) and np.ptp(observed) >= _FEWEST_YEARS * YEAR:
        rest, years = values - tables["hourly_mean"][hours], (seconds // YEAR).astype(int)
        seasonal = _effect(rest, seasons, _MONTHS * _HOURS, years)
        tables["seasonal"], held_out = seasonal.table, held_out + seasonal.held_out
    issues = calibration_issues(problem.train.real, layout)
    forecasts = issues, Prediction(held_out[layout.future(issues)][None].astype(np.float32))
    weights = Weights({name: table.astype(np.float32) for name, table in tables.items()}, {})
    return Fit(weights, None, HeldOut(*forecasts, without_obs=forecasts))


def predict(config: object, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    hours, seasons = (cells[inputs.layout.future(issues)] for cells in _cells(inputs))
    mean = weights.common["hourly_mean"][hours]
    if "seasonal" in weights.common:
        mean = mean + weights.common["seasonal"][seasons]
    return Prediction(mean[None])


def _cells(inputs: Inputs) -> tuple[_Labels, _Labels]:
    """The hour of the day, and that hour of the month."""
    hours = np.rint(inputs.panel.time_of_day * DAY).astype(int) // HOUR % _HOURS
    months = (inputs.panel.time_of_year * _MONTHS).astype(int) % _MONTHS
    return hours, months * _HOURS + hours


def _level(values: _Record, parts: _Labels) -> Float[np.ndarray, "station target"]:
    """Each station's mean, drawn to that of all where they differ by no more than chance."""
    total, count = (table[:, 0] for table in _sums(values, np.zeros_like(parts), 1, parts))
    own = np.ma.divide(total.sum(0), count.sum(0))
    noise = np.ma.divide(total, count).var(0, ddof=1) / np.count_nonzero(count, 0)
    between = np.maximum(own.var(0) - noise.mean(0), 0)
    trust = np.ma.divide(between, between + noise).filled(1)
    common = own.mean(0).filled(0)
    return common + trust * (own - common).filled(0)


def _effect(values: _Record, cells: _Labels, size: int, parts: _Labels) -> _Effect:
    """The mean in each of `size` cells, less the share of its variance that is chance."""
    total, count = _sums(values, cells, size, parts)
    whole, by_part = np.ma.divide(total.sum(0), count.sum(0)), np.ma.divide(total, count)
    by_part -= by_part.mean(1, keepdims=True)  # The weather of a part's days is no cycle.
    noise = (by_part.var(0, ddof=1) / np.count_nonzero(count, 0)).mean(0)
    signal_to_noise = np.ma.divide(whole.var(0), noise + 1e-12 * whole.var(0)).mean(0)
    trust = 1 - 1 / np.maximum(signal_to_noise.filled(np.inf), 1)
    others = np.ma.divide(total.sum(0) - total, count.sum(0) - count).filled(0)
    return _Effect(trust * whole.filled(0), trust * others[parts, cells])


def _sums(
    values: _Record, cells: _Labels, size: int, parts: _Labels
) -> Float[np.ndarray, "2 part cell station target"]:
    """The total and the count of the values."""
    sums = np.zeros((2, parts.max() + 1, size, *values.shape[1:]))
    np.add.at(sums[0], (parts, cells), np.nan_to_num(values))
    np.add.at(sums[1], (parts, cells), ~np.isnan(values))
    return sums
