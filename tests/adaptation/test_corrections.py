"""Adaptation around the plain `nwp` model, which trains at once."""

import dataclasses
import functools

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.adaptation import worlds
from tests.adaptation.worlds import CHANGED, FIRST, TRAINED, day, during, forecast, with_news
from wx_jax.adaptation.window import Adaptation
from wx_jax.report import text

TASK = wx.Task(["temperature"], issue_hours=[0], adapt="30d")


def temperatures(warmer=0.0, last=None):
    obs = worlds.weather()[0][["temperature"]]
    return obs + warmer * during(obs, CHANGED, last, FIRST)


def nwp():
    return worlds.weather()[1][["temperature"]]


@functools.cache
def model():
    return wx.fit("nwp", TASK, temperatures().sel(time=slice(TRAINED)), nwp())


def moved(obs, issue, **options):
    """How far the first station's forecast is from that of an unchanged world."""
    changed, usual = (forecast(model(), o, nwp(), issue, **options) for o in (obs, temperatures()))
    return (changed - usual)["temperature"].sel(station=FIRST).mean().item()


@pytest.mark.parametrize("live_obs", [True, False])
def test_a_lasting_bias_is_gone_after_three_weeks(live_obs):
    assert moved(temperatures(6), day(21), live_obs=live_obs) == pytest.approx(6, rel=0.15)


def test_a_change_is_told_once_with_its_station_size_and_date():
    _, news = with_news(forecast, model(), temperatures(9), nwp(), day(20), days=3)
    (told,) = news
    assert f"temperature at {FIRST} has been" in told
    assert "above the model since about 2020-03-10" in told
    assert float(told.split("has been ")[1].split()[0]) == pytest.approx(9, abs=2)
    assert "simulated_2" not in told


def test_a_steady_record_is_no_news():
    for issue in range(0, 50, 7):
        assert with_news(forecast, model(), temperatures(), nwp(), day(issue))[1] == []


@pytest.mark.parametrize("days_later", [1, 3])
def test_one_wild_day_does_not_swing_it(days_later):
    obs = temperatures()
    obs = obs + 15 * during(obs, day(25), day(26), FIRST)
    assert abs(moved(obs, day(25 + days_later))) < 0.3


def test_intervals_widen_when_the_errors_do():
    obs = temperatures()
    noise = np.random.default_rng(0).normal(0, 2, obs["temperature"].shape)
    obs = obs + during(obs, CHANGED) * obs["temperature"].copy(data=noise)
    held = {
        adapt: worlds.scores(
            forecast(model(), obs, nwp(), day(21), 20, adapt=adapt), obs, "temperature"
        )["held"]
        for adapt in ("0", "30d")
    }
    assert held["0"] < 0.75
    assert 0.85 < held["30d"] < 0.95


def test_a_bias_that_the_calibration_knows_is_not_corrected_twice():
    obs = temperatures()
    scores = worlds.scores(forecast(model(), obs, nwp(), day(21), 20), obs, "temperature")
    assert abs(scores["bias"]) < 0.02
    assert 0.85 < scores["held"] < 0.95


@pytest.mark.parametrize(("issue", "days"), [(-9, 0), (-4, 5), (40, 30)])
def test_only_issues_after_training_count(issue, days):
    found = forecast(model(), temperatures(), nwp(), day(issue))
    assert found.attrs["adapted_days"] == days
    assert text.forecast(found).endswith(f"days of errors learned from: {days}.")


def test_without_recent_data_it_does_nothing():
    found, plain = (forecast(model(), None, nwp(), day(40), adapt=adapt) for adapt in (None, "0"))
    xr.testing.assert_equal(found, plain)
    assert found.attrs["adapted_days"] == 0
    assert "adapted_days" not in plain.attrs


def test_last_months_export_corrects_a_forecast_from_the_nwp_alone():
    export = temperatures(6).sel(time=slice(day(25)))
    with pytest.warns(wx.DataWarning, match="from the NWP alone"):
        found = forecast(model(), export, nwp(), day(45))
    plain = forecast(model(), None, nwp(), day(45))
    assert (found - plain)["temperature"].sel(station=FIRST).mean() > 5
    with pytest.raises(wx.InputError, match="too stale"):
        forecast(model(), export, nwp(), day(45), adapt="0")


def test_a_forecast_depends_on_the_folder_and_the_known_data_alone(tmp_path):
    obs = temperatures(3)
    among_others = forecast(model(), obs, nwp(), day(20), days=9).isel(issue_time=[4])
    model().save(tmp_path / "model")
    known = obs.sel(time=slice(day(24)))
    alone = forecast(wx.load(tmp_path / "model"), known, nwp(), day(24))
    xr.testing.assert_allclose(alone, among_others, atol=1e-4)


def backtest(obs, **options):
    return wx.backtest(["nwp"], TASK, obs, nwp(), folds=1, test_span="70d", **options)


def test_the_backtest_does_what_the_live_forecast_does():
    obs = temperatures(6)
    result = backtest(obs)
    tested = result.forecasts["temperature"].sel(model="nwp", drop=True)
    trained = wx.fit("nwp", TASK, obs.sel(time=slice(tested["issue_time"][0])), nwp())
    live = forecast(trained, obs, nwp(), day(20), days=10)["temperature"]
    np.testing.assert_allclose(live, tested.sel(issue_time=live["issue_time"]), atol=1e-3)
    assert "Corrected from their own recent errors: nwp" in text.backtest(
        result.scores, result.comparison, result.run
    )


def test_a_backtest_learns_from_late_observations_but_not_from_absent_ones():
    def rmse(**options):
        return backtest(temperatures(6), **options).scores.query("metric == 'rmse'")["value"].item()

    assert rmse() < rmse(obs_delay="14d") < 0.9 * rmse(live_obs=False)


def test_the_leak_check_covers_the_corrections(monkeypatch):
    windows = Adaptation.windows
    monkeypatch.setattr(Adaptation, "windows", lambda *given: windows(*given) + 24)
    with pytest.raises(wx.InputError, match="reads later data"):
        backtest(temperatures())


def test_a_baseline_does_not_adapt_unless_it_is_asked_to():
    plain = dataclasses.replace(TASK, adapt=None)
    trained = wx.fit("nwp", plain, temperatures().sel(time=slice(TRAINED)), nwp())
    found, off = (
        forecast(one, temperatures(6), nwp(), day(21), adapt=adapt)
        for one, adapt in ((trained, None), (model(), "0"))
    )
    xr.testing.assert_identical(found, off)


def test_rain_is_scaled_and_keeps_its_chance_of_none():
    obs, runs = worlds.weather()
    obs, runs = (
        (data["wind_speed"].drop_attrs() - 5).clip(0).to_dataset(name="precipitation")
        for data in (obs, runs)
    )
    task = dataclasses.replace(TASK, targets=["precipitation"])
    trained = wx.fit("nwp", task, obs.sel(time=slice(TRAINED)), runs)
    wetter = obs * xr.where(during(obs, CHANGED), 3, 1)
    options = {"decisions": wx.Decisions({"precipitation": 0}), "days": 10}
    found, plain = (
        forecast(trained, wetter, runs, day(30), adapt=adapt, **options) for adapt in (None, "0")
    )
    assert found["precipitation"].mean() > 1.3 * plain["precipitation"].mean()
    chances = (one["p_precipitation_above_0"].mean() for one in (found, plain))
    np.testing.assert_allclose(*chances, atol=0.03)


@pytest.mark.parametrize("adapt", ["3h", "400d", "soon"])
def test_an_impossible_window_is_refused(adapt):
    with pytest.raises(wx.InputError, match="adapt"):
        wx.Task(adapt=adapt)
