import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import hourly
from wx_jax.data import canonical


def test_row_station_and_dimension_order_do_not_matter(simulated):
    for data, tidy in zip(simulated, (canonical.observations, canonical.nwp), strict=True):
        frame = canonical.to_frame(data).sample(frac=1, random_state=0)
        xr.testing.assert_equal(tidy(frame[frame.columns[::-1]]), data)
        backwards = data.isel({dim: slice(None, None, -1) for dim in data.dims}).transpose()
        xr.testing.assert_equal(tidy(backwards), data)


def test_nwp_by_run_and_valid_time_becomes_run_and_lead(simulated):
    nwp = simulated[1].isel(run_time=slice(3))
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


def test_repeats_take_the_mean_of_their_different_values_and_conflicts_are_counted():
    frame = canonical.to_frame(hourly(wind_speed=range(10), wind_direction=[350] * 10))
    other = frame[1:2].assign(wind_speed=9.0, wind_direction=20.0)
    repeated = pd.concat([frame, frame[:2], other])
    for rows in (repeated, repeated[::-1]):
        with pytest.warns(wx.DataWarning, match="disagree at 1 place[.]"):
            obs = canonical.observations(rows).squeeze()
        np.testing.assert_allclose(obs["wind_speed"][:3], [0, 5, 2])
        np.testing.assert_allclose(obs["wind_direction"][:3], [np.nan, 5, 350], atol=1e-4)
    with pytest.raises(wx.InputError, match="COLUMN=station"):
        canonical.observations(pd.concat([frame, frame.assign(wind_speed=20.0)]))
