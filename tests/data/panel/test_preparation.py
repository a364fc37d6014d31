import dataclasses

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import TASK
from wx_jax.data import alignment
from wx_jax.data.panel import preparation, windows

ALL_ROWS = slice(None)
LAST_WEEK = np.datetime64("2020-02-23")


def plants(simulated, capacity):
    """Three plants at half of their capacity, which is stated for the first two."""
    times = simulated[0]["wind_speed"].drop_attrs() * 0
    capacity = (times + xr.DataArray(capacity, dims=times.dims)).fillna(1)
    stated = capacity.where(capacity["station"] != capacity["station"][2])
    obs = xr.Dataset({"power": capacity / 2 + times, "capacity": stated})
    return alignment.for_training(
        wx.Task(["power"], 6, 4, quality_control=False), obs, simulated[1]
    )


def test_output_is_a_share_of_the_capacity_at_its_time(simulated):
    capacity = np.tile([4.0, 1e5, 30], (simulated[0].sizes["time"], 1))
    capacity[:500, 0], capacity[-100:, 1] = 0, 2e5
    data = plants(simulated, capacity)
    learned, prepared = preparation.learn(data, ALL_ROWS)
    shares = prepared.obs[..., 0]
    assert np.isnan(shares[:500, 0]).all()  # A plant that is not there yet teaches nothing.
    np.testing.assert_allclose([np.nanmin(shares, 0), np.nanmax(shares, 0)], [[0.5, 0.5, 1]] * 2)
    np.testing.assert_allclose(learned.sizes(data, np.array([600]))[0, :, 0], [4, 1e5, 15])
    unstated = dataclasses.replace(data, capacity=None)
    np.testing.assert_allclose(learned.sizes(unstated, np.array([600]))[0, :, 0], [4, 2e5, 15])


def test_ample_data_without_a_capacity_stays_as_it_is(simulated):
    data = alignment.for_training(TASK, *simulated)
    learned, prepared = preparation.learn(data, ALL_ROWS)
    assert prepared is data
    assert learned.of(data) is data


def test_variables_of_the_last_week_are_left_out_and_named(simulated):
    obs, nwp = simulated
    obs = obs.assign(temperature=obs["temperature"].where(obs["time"] > LAST_WEEK))
    nwp = nwp.assign(cloud=(nwp["wind_u"].drop_attrs() ** 2).where(nwp["run_time"] > LAST_WEEK))
    data = alignment.for_training(TASK, obs, nwp)
    with pytest.warns(wx.DataWarning) as caught:
        learned, prepared = preparation.learn(data, ALL_ROWS)
    assert sorted(str(one.message).split(" for under")[0] for one in caught) == [
        "cloud: in the NWP",
        "temperature: observed",
    ]
    is_gone = np.isnan(learned.of(data).runs.at(np.array([1400]), np.array([1]))).all((0, 1, 2))
    assert np.array(data.layout.nwp_variables)[is_gone].tolist() == ["cloud"]
    unseen = prepared.scaling("zscore", windows.issue_rows(data)).obs.unseen
    assert np.array(data.layout.variables)[unseen].tolist() == ["temperature"]


def test_a_second_source_of_a_week_is_left_out_and_the_first_is_kept(simulated):
    obs, nwp = simulated
    sources = {"old": nwp, "new": (nwp + 5).sel(run_time=slice(LAST_WEEK, None))}
    data = alignment.for_training(TASK, obs, sources)
    with pytest.warns(wx.DataWarning, match="wind_u@new"):
        learned, _ = preparation.learn(data, ALL_ROWS)
    rows, alone = np.array([1400]), alignment.for_training(TASK, obs, nwp)
    np.testing.assert_allclose(learned.of(data).nwp_forecast(rows), alone.nwp_forecast(rows))


def test_a_station_with_twelve_reports_is_hidden_and_borrows_the_others_scale(simulated):
    data = alignment.for_training(TASK, *simulated)
    obs = data.obs.copy()
    obs[:-12, 2] = np.nan
    data = dataclasses.replace(data, obs=obs)
    scale = data.scaling("zscore", windows.issue_rows(data)).obs
    with pytest.warns(wx.DataWarning, match="under a week of reports"):
        is_short = preparation.short_stations(data, ALL_ROWS)
    shown, borrowed = preparation.without_series(data, is_short, scale, np.zeros((3, 3), bool))
    assert np.isnan(shown.obs).all((0, 2)).tolist() == [False, False, True]
    np.testing.assert_allclose(borrowed.spread[2], scale.spread[:2].mean(0), rtol=1e-6)
    np.testing.assert_array_equal(borrowed.spread[:2], scale.spread[:2])
