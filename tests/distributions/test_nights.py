"""A solar plant gives nothing by night, and no more by day than it can."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from tests import cases
from tests.cases import SMALL, said
from tests.distributions.test_bounds import EXTREMES, TASK, farm, highest
from wx_jax.meteo import sun


@functools.cache
def solar(latitude=52.0, longitude=150.0):
    """A year of a plant whose inverter clips at 80 in under 1% of the hours, and its sunshine."""
    times, random = pd.date_range("2021-01-01", "2021-12-31", freq="h"), np.random.default_rng(0)
    middles = times.as_unit("s").asi8 - 1800
    height = np.sin(np.deg2rad(sun.position(middles).elevation(latitude, longitude))).clip(0)
    clear = np.repeat(random.uniform(0.2, 1, 365), 24)[: len(times)]
    power = height * (clear + random.normal(0, 0.05, len(times))).clip(0.05)
    power = (80 * power / np.quantile(power, 0.991)).clip(max=80)
    return cases.hourly(times[0], power=power), cases.hourly(times[0], ghi=1000 * height * clear)


@pytest.mark.parametrize("months", [("01", "02"), ("03", "03"), ("06", "07")])
@pytest.mark.parametrize("place", [None, (52, 150), (52, 0)], ids=["unknown", "right", "wrong"])
def test_nights_are_learned_in_one_season_and_take_no_daylight_of_another(months, place):
    obs = solar()[0]
    if place:
        obs = obs.assign_coords(latitude=("station", [place[0]]), longitude=("station", [place[1]]))
    trained_on = obs.sel(time=slice(*(f"2021-{month}" for month in months)))
    model = wx.fit("persistence", wx.Task(["power"], 2, 24, capacity=80), trained_on)
    noons = pd.date_range("2021-01-02T02:00", "2021-12-28", freq="7D")
    forecast = model.forecast(obs, issue_time=noons, **EXTREMES)
    truth = obs["power"].sel(time=forecast["time"])
    is_zero = (forecast["power"] == 0) & (forecast["power_quantiles"] == 0).all("quantile")
    assert truth.where(is_zero).max() < 2
    assert is_zero.sum() > (0.9 if place == (52, 150) else 0.5) * (truth == 0).sum()


def test_a_wind_farm_has_no_nights():
    obs = farm().where(farm() > 20, 0)
    forecast = wx.fit("climatology", TASK, obs).forecast(obs, issue_time=obs["time"][100:124])
    assert (forecast["power"] > 0).all()


@pytest.mark.slow
def test_a_solar_plant_gives_nothing_by_night_and_no_more_than_its_inverter():
    obs, nwp = solar()
    task, issues = wx.Task(["power"], 6, 24), pd.date_range("2021-01-02", "2021-12-28", freq="3D")
    model = wx.fit("blend", task, obs, nwp, settings=SMALL["blend"])
    for given in (obs, None):
        forecast = model.forecast(given, nwp * 1.2, issue_time=issues, **EXTREMES)
        is_night = obs["power"].sel(time=forecast["time"]) == 0
        assert not forecast.where(is_night, 0).to_dataarray().any()
        assert forecast["power"].max() <= forecast["power_quantiles"].max() == 80
    broken = model.forecast(obs, nwp * 0, issue_time="2021-06-20", **EXTREMES)
    assert broken["power_quantiles"].max() > 0


def test_a_solar_plant_without_a_capacity_or_a_summer_draws_a_warning():
    with pytest.warns(wx.DataWarning, match="No capacity is stated for A"):
        wx.fit("persistence", TASK, solar()[0].sel(time="2021-01"))


def test_an_inverter_that_sleeps_by_night_and_summer_s_early_hours():
    obs = solar()[0]
    task = wx.Task(["power"], 24, 24, issue_hours=[1], capacity=80)
    for record in (obs, obs.where(obs > 0)):
        model = wx.fit("persistence", task, record.sel(time=slice("2021-02-10")))
        futures = model.scenarios(record, issue_time="2021-06-20T01:00")["power"].squeeze()
        truth = obs["power"].sel(time=futures["time"].values).values[:, 0]
        assert (futures.std("scenario")[truth > 1] > 0.1).all()
        assert not futures.sel(lead=slice("12h", "14h")).any()


def test_a_stated_capacity_allows_more_than_a_winter_s_clear_noons_gave():
    hours = np.arange(24 * 40)
    sunshine = np.sin(2 * np.pi * (hours - 6) / 24).clip(0)
    obs = cases.hourly(power=30 * sunshine * np.random.default_rng(0).normal(1, 0.003, len(hours)))
    for capacity, most in ((None, obs["power"].max().item()), (100, 100)):
        model = wx.fit("nwp", dataclasses.replace(TASK, capacity=capacity), obs, obs)
        forecast = model.forecast(obs, 4 * obs, issue_time="2020-02-01T06:00")
        assert forecast["power"].max().item() == pytest.approx(most)


def test_a_capacity_leaves_a_plain_clip_alone_and_a_reduced_one_draws_no_warning():
    obs = solar()[0]
    issue = {"issue_time": "2021-06-20T02:00", **EXTREMES}
    unstated, stated = (
        wx.fit("persistence", dataclasses.replace(TASK, capacity=c), obs) for c in (None, 100)
    )
    assert (
        highest(unstated.forecast(obs, capacity=100, **issue))
        == highest(stated.forecast(obs, **issue))
        == [80]
    )
    assert highest(stated.forecast(obs, capacity=110, **issue)) == [pytest.approx(88)]
    assert not said(stated, obs, None, "2021-06-20T14:00", capacity=30)[1]
