"""Gusts as METAR reports them."""

import dataclasses

import numpy as np
import pytest

import wx_jax as wx
from tests.cases import ISSUE, TASK
from wx_jax.data import alignment

GUSTS = dataclasses.replace(TASK, targets=("wind_speed", "Gust"))


@pytest.fixture(scope="module")
def gusty(simulated):
    speed = simulated[0]["wind_speed"].drop_attrs()
    factor = 1.1 + np.random.default_rng(0).exponential(0.15, speed.shape)
    return simulated[0][["wind_speed"]].assign(Gust=speed * factor)


@pytest.fixture(scope="module")
def threshold(gusty):
    return round(float(gusty["Gust"].quantile(0.88)), 1)


@pytest.fixture(scope="module")
def metar(gusty, threshold):
    return gusty.assign(Gust=gusty["Gust"].where(gusty["Gust"] > threshold))


def test_the_chance_of_a_gust_is_how_often_one_comes(metar, threshold):
    decisions = wx.Decisions(exceed={"Gust": threshold})
    result = wx.backtest(["persistence"], GUSTS, metar, folds=1, decisions=decisions)
    chance = result.forecasts[f"p_Gust_above_{threshold:g}"].mean()
    share = metar["Gust"].sel(time=result.forecasts["time"]).notnull().mean()
    assert float(chance) == pytest.approx(float(share), abs=0.04)


def test_a_sensor_s_outage_is_unknown_and_not_a_lull(gusty):
    obs = gusty.copy(deep=True)
    obs["Gust"][200:700] = np.nan
    assert np.isnan(alignment.for_training(GUSTS, obs, None).obs[200:700, :, 1]).all()


def test_a_forecast_gust_is_never_below_the_speed_even_with_none_in_the_feed(metar, tmp_path):
    wx.fit("yesterday", GUSTS, metar, out=tmp_path / "model")
    model, calm_feed = wx.load(tmp_path / "model"), metar.drop_vars("Gust")
    exceed = wx.Decisions(exceed={"Gust": "10kt", "wind_speed": "10kt"})
    forecast = model.forecast(calm_feed, issue_time=ISSUE, decisions=exceed)
    np.testing.assert_allclose(forecast["Gust"], forecast["wind_speed"])
    assert (forecast["Gust_quantiles"] >= forecast["wind_speed_quantiles"]).all()
    assert (forecast["p_Gust_above_10kt"] >= forecast["p_wind_speed_above_10kt"]).all()
    drawn = model.scenarios(calm_feed, issue_time=ISSUE)
    assert (drawn["Gust"] >= drawn["wind_speed"]).all()
