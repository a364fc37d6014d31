"""A small summary of each input as training saw it, which a model keeps."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.arithmetic import ceil_div
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions import knots
from wx_jax.meteo import kinds
from wx_jax.meteo.variables import SPEED
from wx_jax.monitoring import levels, reach, series
from wx_jax.monitoring.series import Series

_ISSUES, _MIN_ISSUES = 160, 10  # At which the levels are compared.
_MAX_VALUES, _MIN_ROWS = 2**22, 500  # Of the sample that the quantiles come from.
_ROWS_PER_ISSUE = 150  # About what one comparison holds.
_DOUBT_AT_A_NEW_STATION = 1.2  # Its climate is less well known than its neighbour's.
_MIN_CONSTANT = 4  # Values.
_AT_WORK = 0.3  # Of a station's highest power.
_MIN_CORRELATION = 0.6  # Of a speed or an irradiance that drives it.


class InputSummary(NamedTuple):
    """The series are those of `series.of`.

    Attributes:
        span: The first and the last time.
        extremes: The lowest and the highest value.
        quantiles: At the `knots`.
        mean: The mean.
        constant_share: How often an NWP's field kept one value throughout a forecast.
        levels: The mean and the standard deviation of `levels.compare`.
        working: For each target that is a power, how high a series that drives it usually is
            while the station works. NaN for the others.
        nwp_reach: What `reach.usual` gives. A model of format 3 lacks it.
    """

    span: Int[np.ndarray, " 2"]
    extremes: Float[np.ndarray, "2 station series"]
    quantiles: Float[np.ndarray, "knot station series"]
    mean: Float[np.ndarray, "station series"]
    constant_share: Float[np.ndarray, " series"]
    levels: Float[np.ndarray, "2 against window station_and_all watched"]
    working: Float[np.ndarray, "target station series"]
    nwp_reach: reach.Reach | None = None

    def borrowed(self, nearest: Int[np.ndarray, " new"]) -> "InputSummary":
        """Returns the summary for new stations, which each take that of a trained one."""
        by_station = self.levels[:, :, :, nearest]
        by_station[:, levels.Against.OTHER_STATIONS] = np.nan
        by_station[1, levels.Against.CLIMATE] *= _DOUBT_AT_A_NEW_STATION
        return self._replace(
            extremes=self.extremes[:, nearest],
            quantiles=self.quantiles[:, nearest],
            mean=self.mean[nearest],
            levels=np.concatenate([by_station, by_station.mean(3, keepdims=True)], 3),
            working=self.working[:, nearest],
        )


def summarize(data: Aligned, issues: Int[np.ndarray, " issue"]) -> InputSummary:
    """Returns the summary of `data`, up to the last of the rows `issues`."""
    watched, rng = series.of(data.layout), np.random.default_rng(0)
    end = int(issues[-1]) + 1
    at_once = max(_MAX_VALUES // (data.obs.shape[1] * len(watched)), _MIN_ROWS)
    sample = series.past(data, watched, rng.permutation(end)[:at_once])
    extremes = np.full((2, *sample.shape[1:]), np.nan, np.float32)
    for first in range(0, end, at_once):
        values = series.past(data, watched, np.arange(first, min(first + at_once, end)))
        extremes[0] = np.fmin(extremes[0], np.fmin.reduce(values))
        extremes[1] = np.fmax(extremes[1], np.fmax.reduce(values))
    rows = rng.permutation(issues)[:_ISSUES]
    groups = np.array_split(rows, min(ceil_div(len(rows) * _ROWS_PER_ISSUE, at_once), len(rows)))
    constant = np.concatenate([is_constant(series.ahead(data, watched, group)) for group in groups])
    compared = np.concatenate(
        [levels.compare(data, levels.watched(watched), group) for group in groups]
    )
    compared[:, (~np.isnan(compared)).sum(0) < _MIN_ISSUES] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's word on empty series.
        return InputSummary(
            span=data.times[[0, end - 1]],
            extremes=extremes,
            quantiles=np.nanquantile(sample, knots.LEVELS, 0).astype(np.float32),
            mean=np.nanmean(sample, 0),
            constant_share=constant.mean((0, 1)),
            levels=np.stack([np.nanmean(compared, 0), np.nanstd(compared, 0)]),
            working=np.array(
                [_working(sample, watched, int(at)) for at in data.layout.target_columns]
            ),
            nwp_reach=reach.usual(data, rows),
        )


def is_constant(
    values: Float[np.ndarray, "*issue lead station series"],
) -> Bool[np.ndarray, "*issue station series"]:
    """Marks the series that have several values, all of them the same."""
    enough = (~np.isnan(values)).sum(-3) >= _MIN_CONSTANT
    return enough & (np.fmax.reduce(values, -3) == np.fmin.reduce(values, -3))


def _working(
    sample: Float[np.ndarray, "row station series"], watched: list[Series], target: int
) -> Float[np.ndarray, "station series"]:
    found = np.full(sample.shape[1:], np.nan, np.float32)
    if watched[target].quantity != kinds.POWER:
        return found
    power = sample[..., target]
    at_work = power > _AT_WORK * np.fmax.reduce(power)
    for at, one in enumerate(watched):
        driver = sample[..., at]
        known = ~np.isnan(driver + power)
        if one.quantity in (SPEED, kinds.IRRADIANCE) and known.any():
            shares = (power / np.fmax.reduce(power))[known]
            if np.corrcoef(driver[known], np.nan_to_num(shares))[0, 1] > _MIN_CORRELATION:
                found[:, at] = np.nanmedian(np.where(at_work, driver, np.nan), 0)
    return found
