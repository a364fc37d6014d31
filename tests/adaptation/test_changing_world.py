"""blend, trained once, when a plant or its NWP changes."""

import functools

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.adaptation import worlds
from tests.adaptation.worlds import CHANGED, FIRST, TRAINED, day, during, forecast, with_news
from tests.models.test_blend_cases import sunshine

pytestmark = pytest.mark.slow
TASK = wx.Task(["power"], issue_hours=[0])
SIZES = (4, 1e5, 1e5)
EITHER_WAY = pytest.mark.parametrize("live_obs", [True, False])


def nwp():
    return worlds.weather()[1]


def trained_on(obs):
    return wx.fit("blend", TASK, obs.sel(time=slice(TRAINED)), nwp())


@functools.cache
def model():
    return trained_on(worlds.farms(SIZES))


def three_weeks_on(obs, runs, **options):
    found, news = with_news(forecast, model(), obs, runs, day(21), 28, **options)
    return worlds.scores(found, obs, "power", FIRST), news


@EITHER_WAY
@pytest.mark.parametrize("growth", [1.5, 3, 0.5])
def test_a_small_farm_beside_large_ones_changes_its_size(growth, live_obs):
    obs = worlds.farms(SIZES)
    obs = obs * xr.where(during(obs, CHANGED, station=FIRST), growth, 1)
    scores, _ = three_weeks_on(obs, nwp(), live_obs=live_obs)
    assert abs(scores["bias"]) < 0.1
    assert 0.85 < scores["held"] < 0.97
    _, (news,) = with_news(forecast, model(), obs, nwp(), day(28), live_obs=live_obs)
    assert FIRST in news


@EITHER_WAY
def test_the_nwp_is_upgraded(live_obs):
    runs = nwp()
    runs = runs.assign(wind_speed=runs["wind_speed"] * xr.where(runs["run_time"] < CHANGED, 1, 1.2))
    adapted, plain = (
        three_weeks_on(worlds.farms(SIZES), runs, live_obs=live_obs, adapt=adapt)[0]
        for adapt in (None, "0")
    )
    assert plain["bias"] > 0.2
    assert abs(adapted["bias"]) < 0.1
    assert 0.85 < adapted["held"] < 0.97


@EITHER_WAY
def test_a_steady_record_comes_to_no_harm(live_obs):
    (adapted, news), (plain, _) = (
        three_weeks_on(worlds.farms(SIZES), nwp(), live_obs=live_obs, adapt=adapt)
        for adapt in (None, "0")
    )
    assert adapted["rmse"] < 1.01 * plain["rmse"]
    assert news == []


@pytest.mark.parametrize("value", [0, np.nan, 1.7], ids=["stopped", "silent", "stuck"])
def test_an_outage_teaches_nothing(value):
    obs = worlds.farms(SIZES)
    stopped = obs.where(~during(obs, day(15), day(20), FIRST), value)
    found, usual = (forecast(model(), one, nwp(), day(23), 5) for one in (stopped, obs))
    means = (one["power"].sel(station=FIRST).mean() for one in (found, usual))
    np.testing.assert_allclose(*means, rtol=0.04)


def test_a_mean_past_the_ceiling_is_corrected_alike_whatever_later_issues_see():
    obs, runs = worlds.farms(SIZES), nwp()
    runs = runs.assign(wind_speed=runs["wind_speed"] * xr.where(runs["run_time"] < CHANGED, 1, 1.5))
    capped = trained_on(obs * xr.where(obs["time"].dt.day % 2, 0.97, 1) ** obs["time"].dt.hour)
    grown = obs * xr.where(during(obs, day(31)), 2, 1)
    among, alone = (forecast(capped, grown, runs, day(10), days) for days in (30, 20))
    xr.testing.assert_allclose(among.head(issue_time=20), alone, rtol=1e-3, atol=1)


@pytest.mark.parametrize("capacity", [2, 8])
def test_a_capacity_for_one_forecast_is_not_taken_for_the_pasts(capacity):
    obs = worlds.farms(SIZES)
    rated = trained_on(obs.assign(capacity=xr.DataArray(list(SIZES), {"station": obs["station"]})))
    (found, news), (plain, _) = (
        with_news(forecast, rated, obs, nwp(), day(21), capacity={FIRST: capacity}, adapt=adapt)
        for adapt in (None, "0")
    )
    np.testing.assert_allclose(found["power"][..., 0], plain["power"][..., 0], rtol=1e-4)
    assert news == []


def test_a_farm_that_doubled_a_month_before_training_is_learned_at_its_new_size():
    obs = worlds.farms(SIZES)
    obs = obs * xr.where(during(obs, np.datetime64("2020-01-31"), station=FIRST), 2, 1)
    with pytest.warns(wx.DataWarning, match=f"A plant has changed.*{FIRST} to 2 times"):
        doubled = trained_on(obs)
    scores = worlds.scores(forecast(doubled, None, nwp(), day(0), 40), obs, "power", FIRST)
    assert abs(scores["bias"]) < 0.1
    assert scores["held"] > 0.85


def test_the_zeros_before_commissioning_are_as_good_as_deleted():
    obs = worlds.farms(SIZES)
    is_unbuilt = during(obs, obs["time"][0].values, np.datetime64("2020-02-10"), FIRST)
    with pytest.warns(wx.DataWarning, match=f"Not yet commissioned.*{FIRST} until 2020-02-10"):
        models = [trained_on(obs.where(~is_unbuilt, value)) for value in (0, np.nan)]
    found = (forecast(one, None, nwp(), day(0), 40) for one in models)
    np.testing.assert_allclose(
        *(worlds.scores(one, obs, "power", FIRST)["rmse"] for one in found), rtol=0.02
    )


@functools.cache
def solar_plant():
    ghi, runs = sunshine("2020-01-01", 110, "1h", latitude=45)
    obs = (ghi / 10).to_dataset(name="power")
    return wx.fit("blend", TASK, obs.sel(time=slice(TRAINED)), runs), obs, runs


@EITHER_WAY
def test_snow_is_followed_within_two_days_and_so_is_the_thaw(live_obs):
    plant, obs, runs = solar_plant()
    snowed = obs * xr.where(during(obs, day(15), day(21)), 0.03, 1)
    found, usual = (
        forecast(plant, one, runs, day(15), 12, live_obs=live_obs)["power"].sum(("lead", "station"))
        for one in (snowed, obs)
    )
    share = (found / usual).values
    assert share[2:6].max() < 0.2
    np.testing.assert_allclose(share[8:], 1, atol=0.2)
