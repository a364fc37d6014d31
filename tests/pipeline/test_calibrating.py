"""What a fit's calibration leaves out, and what it takes from the model."""

import numpy as np
import pytest

import wx_jax as wx
from tests.cases import hourly
from tests.distributions.test_nights import solar
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.distributions import nights
from wx_jax.distributions.calibration import LEVELS, LocationScale
from wx_jax.pipeline.calibrating import Calibrator, HeldOutForecast

TASK = wx.Task(["power"], 1, 1, quality_control=False)
UNLIMITED = np.array([-np.inf, np.inf])[:, None, None]


def held_out(data, errors):
    """Forecasts that miss by what `errors` makes of the truth, with a spread of 1."""
    issues = windows.issue_rows(data)
    mean = data.truth(issues) - errors(data.truth(issues))
    return HeldOutForecast(issues, LocationScale(mean, mean, np.ones_like(mean)))


def upper_end(calibration):
    return (
        calibration.quantiles[np.argmin(abs(LEVELS - 0.95))] * calibration.station_factor
    ).item()


def test_a_solar_plant_s_errors_by_night_do_not_count():
    obs = solar()[0].assign_coords(latitude=("station", [52.0]), longitude=("station", [150.0]))
    data = alignment.for_training(TASK, obs, None)
    found = nights.find(data, slice(None))
    is_night = found.at(data, windows.issue_rows(data))
    forecast = held_out(data, lambda truth: np.where(is_night, 50.0, 2.0))
    calibrator = Calibrator(data, UNLIMITED, found, gaussian=False, by_station=True)
    assert upper_end(calibrator.calibrated(forecast)) == pytest.approx(2)
    assert calibrator.squared_errors(forecast).item() == pytest.approx(4 * (~is_night).mean(), 0.01)


def test_after_a_short_block_a_gaussian_model_keeps_much_of_its_own_interval():
    data = alignment.for_training(TASK, hourly(power=range(11)), None)
    calibrator = Calibrator(data, UNLIMITED, None, gaussian=True, by_station=True)
    exact = held_out(data, lambda truth: np.full_like(truth, 1e-3))
    assert 0.5 * 1.645 < upper_end(calibrator.calibrated(exact)) < 1.645
