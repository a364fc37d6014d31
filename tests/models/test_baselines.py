import numpy as np

import wx_jax as wx
from tests.cases import hourly

TASK = wx.Task(targets=("power",), history=4, horizon=26)


def forecast(name, values, nwp=None):
    obs = hourly(power=values)
    return (
        wx.fit(name, TASK, obs, nwp)
        .forecast(obs, nwp, issue_time="2020-01-03T23:00")["power"]
        .values.ravel()
    )


def test_persistence_is_the_last_observation():
    values = np.arange(72.0)
    values[-2:] = np.nan
    np.testing.assert_array_equal(forecast("persistence", values), [69] * 26)


def test_yesterday_is_the_same_hour_on_the_last_day_that_has_it():
    values = np.arange(72.0)
    values[49] = np.nan
    np.testing.assert_array_equal(forecast("yesterday", values), [48, 25, *range(50, 72), 48, 25])


def test_climatology_is_the_mean_of_each_hour():
    np.testing.assert_array_equal(forecast("climatology", range(72)), [*range(24, 48), 24, 25])


def test_nwp_is_passed_through():
    np.testing.assert_array_equal(
        forecast("nwp", range(72), hourly(power=2 * np.arange(99))), 2 * np.arange(72, 98)
    )
