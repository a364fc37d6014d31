"""Calibrates a trained model on its forecasts of rows that it did not train on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions import calibration, staleness
from wx_jax.distributions.calibration import Calibration, LocationScale
from wx_jax.distributions.distribution import Distribution
from wx_jax.distributions.limits import Limits
from wx_jax.distributions.nights import Nights
from wx_jax.verify import metrics
from wx_jax.verify.splits import Rows


class HeldOutForecast(NamedTuple):
    """Out-of-sample forecasts in physical units."""

    issues: Rows
    forecast: LocationScale


class Calibrator(NamedTuple):
    """What all calibrations of one fit share.

    Attributes:
        data: It has the truth.
        limits: The lowest and the highest value to forecast.
        nights: Those of a solar target.
        gaussian: Whether the model has intervals of its own.
        by_station: Whether each station gets a factor of its own. A new station can have none.
    """

    data: Aligned
    limits: Limits
    nights: Nights | None
    gaussian: bool
    by_station: bool

    def calibrated(self, held_out: HeldOutForecast) -> Calibration:
        """Returns the calibration that makes the intervals of `held_out` hold."""
        layout = self.data.layout
        issues, forecast = held_out
        truth = self.data.comparable_truth(issues)
        if self.nights:  # The night is certain, and its errors would only dilute the day's.
            is_night = self.nights.at(self.data, issues)
            has_daylight = (~is_night & ~np.isnan(truth)).any((0, 1, 2))
            truth[is_night & has_daylight] = np.nan
        times = self.data.times[issues]
        found = calibration.calibrate(forecast, truth, self.limits, self.by_station, times)
        horizons = len(np.unique(layout.future(issues))) / layout.horizon
        if self.gaussian:
            found = calibration.toward_normal(found, horizons)
        if layout.with_direction:
            found = Distribution(layout, found, forecast).with_fitted_arcs(truth)
        # After the arcs, whose fit would undo it.
        return found if self.gaussian else calibration.widened_if_short(found, horizons)

    def squared_errors(self, held_out: HeldOutForecast) -> Float[np.ndarray, "lead station target"]:
        """Returns the mean squared errors of `held_out`."""
        mean = held_out.forecast.mean
        if self.nights:
            mean = np.where(self.nights.at(self.data, held_out.issues), 0, mean)
        squares = (mean - self.data.comparable_truth(held_out.issues)) ** 2
        return metrics.defined_mean(squares, (0,)).astype(np.float32)

    def widening(
        self, with_obs: HeldOutForecast, without_obs: HeldOutForecast
    ) -> Float[np.ndarray, "lead target"]:
        """Returns how much larger the errors are `without_obs` than `with_obs`."""
        shared = np.isin(with_obs.issues, without_obs.issues)
        same_issues = HeldOutForecast(with_obs.issues[shared], with_obs.forecast.of(shared))
        return staleness.widening(self._error_size(same_issues), self._error_size(without_obs))

    def _error_size(self, held_out: HeldOutForecast) -> Float[np.ndarray, "lead target"]:
        truth = self.data.comparable_truth(held_out.issues)
        return staleness.error_size(held_out.forecast, truth, self.limits)
