"""A forecast's inputs are no longer like those of training."""

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import said, trained
from tests.daily import FIRST, NOW, WIND, farm, times, turbines


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda o, n: (o, times(n, 3.6)), "wind_speed in the NWP seems to be in km/h at all"),
        (lambda o, n: (None, times(n, 3.6)), "wind_speed in the NWP seems to be in km/h"),
        (lambda o, n: (times(o, 1.944), n), "wind_speed in the observations seems to be in knots"),
        (
            lambda o, n: (times(o, xr.where(o["station"] == FIRST, 3.6, 1)), n),
            f"observations seems to be in km/h at {FIRST}:",
        ),
        (
            lambda o, n: (
                o,
                times(n, xr.where(n["run_time"] > NOW - np.timedelta64(12, "h"), 3.6, 1)),
            ),
            "NWP seems to be in km/h",
        ),
        (
            lambda o, n: (o.assign(temperature=o["temperature"] * 1.8 + 32), n),
            "temperature in the observations seems to be in °F",
        ),
        (lambda o, n: (o, times(n, 0, ["humidity"])), "humidity in the NWP is 0 at every lead"),
    ],
)
def test_a_changed_feed_is_named_with_its_likely_cause(change, words, simulated):
    assert words in said(trained("nwp"), *change(*simulated))[1]


def test_a_storm_in_both_feeds_is_no_fault(simulated):
    obs, nwp = simulated

    def storm(time):
        return 1 + 4 * np.exp(-(((time - NOW) / np.timedelta64(18, "h")) ** 2))

    stormy = times(obs, storm(obs["time"])), times(nwp, storm(nwp["run_time"] + nwp["lead"]))
    forecast, words = said(trained("nwp"), *stormy)
    assert not words
    assert (
        forecast["wind_speed"].min() > 3 * said(trained("nwp"), *simulated)[0]["wind_speed"].min()
    )


def test_a_header_in_another_unit_is_converted_or_refused():
    obs = turbines()
    megawatts = obs.assign(power=(obs["power"] / 1000).assign_attrs(units="MW"))
    forecast, words = said(farm(), megawatts, None)
    assert "converted to kW" in words
    xr.testing.assert_allclose(forecast, said(farm(), obs, None)[0], rtol=1e-4)
    with pytest.raises(wx.InputError, match="in kWh, and was in kW in training"):
        said(farm(), obs.assign(power=obs["power"].assign_attrs(units="kWh")), None)
    assert "MW for kW" in said(farm(), megawatts.drop_attrs(), None)[1]


def test_a_value_far_beyond_training_is_not_used():
    obs = turbines()
    newest = (obs["time"] == NOW) & (obs["station"] == FIRST)
    forecast, words = said(farm(), obs.where(~newest, 65535), None)
    assert f"power in the observations is 65535 at {FIRST}" in words
    xr.testing.assert_allclose(forecast, said(farm(), obs.where(~newest), None)[0])


@pytest.mark.slow
def test_a_turbine_that_stands_in_the_wind_and_a_curtailment_that_ended(simulated):
    model, obs, nwp = farm("blend", 800), turbines(800), simulated[1][WIND]
    speed = nwp["wind_speed"].isel(lead=slice(12, 15)).mean(["lead", "station"])[10:-5]
    windy = str((speed.idxmax().values + np.timedelta64(11, "h")).astype("M8[m]"))
    capped, words = said(model, obs, nwp, windy)
    assert not words
    assert capped["power_quantiles"].max() == 800
    stopped = (obs["station"] == FIRST) & (
        obs["time"] > np.datetime64(windy) - np.timedelta64(3, "D")
    )
    assert f"power stands still at {FIRST}," in said(model, obs.where(~stopped, 0), nwp, windy)[1]
    free, words = said(model, turbines(), nwp, windy)
    assert "beyond the limit of 800" in words
    assert 900 < free["power_quantiles"].max() <= 2000
    assert free["power"].mean() > capped["power"].mean()


def test_a_new_station_s_inputs_are_checked_too(simulated):
    obs, nwp = simulated
    alone = nwp.isel(station=[0]).assign_coords(obs.isel(station=[0], time=0, drop=True).coords)
    alone = alone.assign_coords(station=["new"])
    assert not said(trained("nwp"), None, alone, new_stations=True)[1]
    words = said(trained("nwp"), obs, times(alone, 3.6), new_stations=True)[1]
    assert "seems to be in km/h at new" in words
    assert "only the new stations are forecast" in words
