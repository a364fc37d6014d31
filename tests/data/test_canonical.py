import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import hourly
from wx_jax.data import canonical, quality


def test_row_station_and_dimension_order_do_not_matter(network):
    for data, tidy in zip(network, (canonical.observations, canonical.nwp), strict=True):
        frame = canonical.to_frame(data).sample(frac=1, random_state=0)
        xr.testing.assert_equal(tidy(frame[frame.columns[::-1]]), data)
        backwards = data.isel({dim: slice(None, None, -1) for dim in data.dims}).transpose()
        xr.testing.assert_equal(tidy(backwards), data)


def test_nwp_by_run_and_valid_time_becomes_run_and_lead(network):
    nwp = network[1].isel(run_time=slice(3))
    by_time = canonical.to_frame(nwp).set_index(["run_time", "time", "station"]).to_xarray()
    xr.testing.assert_equal(canonical.nwp(by_time), nwp)


def test_units_and_zones_are_converted():
    obs = hourly(temperature=[273.15, 283.15])
    obs["temperature"].attrs["units"] = "K"
    np.testing.assert_allclose(canonical.observations(obs)["temperature"][:, 0], [0, 10], atol=1e-4)
    local = pd.DataFrame(
        {"time": pd.date_range("2020-01-01 05:30", periods=1, tz="Asia/Kolkata"), "power": 1}
    )
    assert canonical.observations(local)["time"][0] == np.datetime64("2020-01-01T00:00")


def test_repeats_merge_and_conflicts_are_masked():
    frame = canonical.to_frame(hourly(wind_speed=range(10)))
    repeated = pd.concat([frame, frame[:1], frame[1:2].assign(wind_speed=9.0)])
    with pytest.warns(wx.DataWarning, match="disagree at 1"):
        speed = canonical.observations(repeated)["wind_speed"][:3, 0]
    np.testing.assert_array_equal(speed, [0, np.nan, 2])
    with pytest.raises(wx.InputError, match="COLUMN=station"):
        canonical.observations(pd.concat([frame, frame.assign(wind_speed=20.0)]))


def test_an_impossible_speed_is_masked_with_its_vector_and_a_calm_survives():
    obs = canonical.observations(
        hourly(wind_speed=[468, 0, 60, 3], wind_direction=[90, 0, 90, 999])
    )
    with pytest.warns(wx.DataWarning, match="1 wind_(speed|direction) value outside"):
        clean = quality.control(obs, "observations").squeeze()
    np.testing.assert_array_equal(clean["wind_speed"], [np.nan, 0, 60, 3])
    np.testing.assert_array_equal(clean["wind_u"], [np.nan, 0, -60, np.nan])
    np.testing.assert_array_equal(clean["wind_direction"], [90, np.nan, 90, np.nan])
    assert obs["wind_speed"][0] == 468


def test_kelvin_taken_for_celsius_is_refused():
    with pytest.raises(wx.InputError, match="temperature:UNIT"):
        quality.control(canonical.observations(hourly(temperature=[280, 281])), "observations")
