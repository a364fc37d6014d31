import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from wx_jax.meteo import geography


def test_offsets_are_in_kilometres_and_cross_the_date_line():
    origins = geography.on_sphere(np.array([60.0, 0]), np.array([10, 179.5]))
    ends = geography.on_sphere(np.array([59.0, 0]), np.array([10, -179.5]))
    np.testing.assert_allclose(
        geography.offsets(origins, ends), [[0, -111.19], [111.19, 0]], atol=0.01
    )


def test_clusters_are_near_in_kilometres_and_not_in_degrees():
    points = geography.on_sphere(np.array([80.0, 81, 80, 81]), np.array([0.0, 0, 3, 3]))
    assert geography.clusters(points, 2).tolist() == [0, 1, 0, 1]


@pytest.fixture(scope="module")
def two_farms():
    obs, nwp = wx.simulate(4, "20d")
    places = {"latitude": [50, 55, 50.2, 55.2], "longitude": [0.0] * 4}
    return obs.assign_coords({name: ("station", at) for name, at in places.items()}), nwp


def test_a_forecast_of_clusters_is_of_their_members_mean(two_farms, tmp_path):
    (obs, nwp), issued = two_farms, "2020-01-15T12:00"
    task = wx.Task(["wind_speed"], 2, 2, clusters=2, step="3h", quality_control=False)
    wx.fit("persistence", task, obs).save(tmp_path / "model")
    forecast = wx.load(tmp_path / "model").forecast(obs, issue_time=issued)
    assert forecast["station"].values.tolist() == ["cluster_1", "cluster_2"]
    assert forecast["members"][0] == "simulated_1, simulated_3"
    np.testing.assert_allclose(forecast["latitude"], [50.1, 55.1])
    frame = obs["wind_speed"].sel(time=slice("2020-01-15T10", issued)).mean("time")
    np.testing.assert_allclose(
        forecast["wind_speed"][0, 0], frame.values.reshape(2, 2).mean(0), 1e-5
    )

    def nwp_forecast(**more):
        return wx.backtest(
            "nwp", wx.Task(["wind_u"], 2, 2, **more), obs, nwp, out=tmp_path / str(len(more))
        ).forecasts["wind_u"]

    xr.testing.assert_allclose(
        nwp_forecast(clusters=2).isel(station=0, drop=True),
        nwp_forecast()[..., ::2].mean("station"),
        atol=1e-5,
    )


def test_impossible_clusters_are_refused(two_farms):
    with pytest.raises(wx.InputError, match="more than the stations' 4 places"):
        wx.fit("persistence", wx.Task(clusters=5), two_farms[0])
    with pytest.raises(wx.InputError, match="needs the coordinates"):
        wx.fit(
            "persistence", wx.Task(clusters=2), two_farms[0].drop_vars(["latitude", "longitude"])
        )
    with pytest.raises(wx.InputError, match="whole number"):
        wx.Task(clusters=0)
