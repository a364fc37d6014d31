"""A trained model meets missing feeds, outages and questions about its forecast."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests import cases
from tests.cases import ISSUE, SMALL, TASK, said, trained
from tests.daily import FIRST, NOW, POWER, farm, score, turbines, width


@pytest.mark.parametrize("name", ["blend", "mhstn", "nwp"])
def test_a_stored_model_forecasts_from_the_nwp_alone(name, simulated, tmp_path):
    trained(name).save(tmp_path / "model")
    alone, words = said(wx.load(tmp_path / "model"), None, simulated[1])
    assert not words
    xr.testing.assert_allclose(alone, said(trained(name), None, simulated[1])[0])
    assert width(alone).mean() >= 0.99 * width(said(trained(name), *simulated)[0]).mean()


def test_without_observations_the_issue_time_is_the_newest_that_has_come(simulated, monkeypatch):
    monkeypatch.setattr("time.time", lambda: NOW.astype("M8[s]").astype(int) + 5400)
    assert trained("nwp").forecast(None, simulated[1])["issue_time"] == NOW


def test_stale_observations_are_an_error_that_names_the_way_out(simulated):
    with pytest.raises(wx.InputError, match=r"too stale.*leave --obs out"):
        trained("nwp").forecast(simulated[0].head(time=99), simulated[1], issue_time=ISSUE)
    with pytest.raises(wx.InputError, match="needs observations"):
        trained("persistence").forecast(None, simulated[1])


@pytest.mark.parametrize(
    ("name", "least"), [("blend", 1.15), ("mhstn", 1.4), ("dpi", 1.15), ("persistence", 3)]
)
def test_a_silent_station_s_intervals_widen_most_at_the_first_lead(name, least, simulated):
    obs, nwp = simulated
    silent, words = said(trained(name), obs.drop_sel(station=FIRST), nwp)
    assert f"Silent station {FIRST}" in words
    usual = said(trained(name), obs, nwp)[0]
    first, *_, last = (width(silent) / width(usual)).sel(station=FIRST).values
    assert first > least
    assert first > last >= 1


@pytest.mark.parametrize("name", ["blend", "nwp"])
def test_a_station_that_leaves_both_feeds_gets_its_climate(name, simulated):
    forecast, words = said(trained(name), *(data.drop_sel(station=FIRST) for data in simulated))
    assert f"nothing for station {FIRST}" in words
    climate = simulated[0]["wind_u"].sel(station=FIRST)
    np.testing.assert_allclose(forecast["wind_u"].sel(station=FIRST), climate.mean(), atol=0.2)
    assert (width(forecast).sel(station=FIRST) > 2.5 * climate.std()).all()
    others = forecast["wind_u"].drop_sel(station=FIRST)
    assert abs(others - said(trained(name), *simulated)[0]["wind_u"]).max() < 1


def test_a_delay_and_no_observations_cost_what_they_must(simulated):
    run = functools.partial(wx.backtest, task=TASK, obs=simulated[0], nwp=simulated[1], folds=1)
    late = run(["persistence"], obs_delay="2h")
    issued = late.forecasts["issue_time"]
    known = simulated[0]["wind_u"].sel(time=issued - np.timedelta64(2, "h")).drop_vars("time")
    forecast = late.forecasts["wind_u"].isel(model=0, lead=0)
    assert abs(forecast - known).max() < 1e-5
    assert score(late, "persistence", "width90") > score(
        run(["persistence"]), "persistence", "width90"
    )
    assert set(run(["baselines"], live_obs=False).scores["model"]) == {"climatology", "nwp"}
    with pytest.raises(wx.InputError, match="needs live observations"):
        run(["persistence"], live_obs=False)


@pytest.mark.slow
def test_a_backtest_without_observations_reads_none(simulated):
    obs, nwp = simulated
    run = functools.partial(wx.backtest, ["blend"], TASK, nwp=nwp, folds=1, seeds=2, live_obs=False)
    result = run(obs=obs, settings=SMALL["blend"])
    assert score(result, "blend", "skill") > 0.1
    assert 0.82 < score(result, "blend", "coverage90") < 0.97
    tested = obs["time"] > result.forecasts["issue_time"].values[0]
    other = run(obs=obs.where(~tested, obs * 0.9), settings=SMALL["blend"])
    xr.testing.assert_allclose(other.forecasts, result.forecasts)


def test_marked_outages_are_left_out_of_training_and_scores():
    obs = turbines()
    down = (obs["time"].dt.day % 7 == 0) & (obs["station"] == FIRST)
    marked = obs.where(~down, 0).assign(down=down.astype(float))
    task = dataclasses.replace(POWER, outages="down")
    result = wx.backtest(["climatology"], task, marked, folds=1)
    emptied = wx.backtest(["climatology"], POWER, obs.where(~down), folds=1)
    pd.testing.assert_frame_equal(result.scores, emptied.scores)
    with pytest.raises(wx.InputError, match="--outages 'down'"):
        wx.backtest(["climatology"], task, obs)


def test_a_total_has_the_quantiles_of_the_summed_scenarios():
    forecast = said(farm(), turbines(), None, decisions=wx.Decisions(total="power"))[0]
    futures = farm().scenarios(turbines(), issue_time=ISSUE, count=2000)["power"].sum("station")
    total, each = forecast.sel(station="total"), forecast.drop_sel(station="total")
    np.testing.assert_allclose(total["power"], each["power"].sum("station"))
    np.testing.assert_allclose(
        total["power_quantiles"].sel(quantile=0.25), futures.quantile(0.25, "scenario"), atol=60
    )
    assert (width(total, "power") < width(each, "power").sum("station")).all()


def test_a_crosswind_in_gusts_is_larger_by_the_gust_factor():
    rng = np.random.default_rng(0)
    speed = 10 + 0.1 * rng.normal(size=200)
    obs = cases.hourly(wind_speed=speed, wind_direction=np.full(200, 30), gust=1.5 * speed)
    model = wx.fit("persistence", wx.Task(["wind_speed", "wind_direction", "gust"], 2, 1), obs)
    asked = wx.Decisions(runways=[360], crosswind_limit=6, crosswind_gusts=True)
    forecast = model.forecast(obs, decisions=asked)
    assert forecast["crosswind_360"].item() == pytest.approx(5, abs=0.2)
    assert forecast["crosswind_gust_360"].item() == pytest.approx(7.5, abs=0.3)
    assert forecast["p_crosswind_gust_360_above_6"].item() > 0.99


def test_outages_may_be_marked_in_words(tmp_path):
    rows = (f"2020-01-01T0{at}:00Z,1,{word}\n" for at, word in enumerate(["no", "repair", "", "0"]))
    (tmp_path / "a.csv").write_text("".join(["time,power,power_flag\n", *rows]))
    marks = wx.read_observations(tmp_path / "a.csv", outages="power_flag")["power_flag"]
    assert marks.fillna(0).values.ravel().tolist() == [0, 1, 0, 0]


def test_a_feed_without_the_column_of_outages_is_used_with_a_warning():
    obs = turbines()
    model = wx.fit(
        "persistence",
        dataclasses.replace(POWER, outages="down"),
        obs.assign(down=0 * obs["power"].drop_attrs()),
    )
    forecast, words = said(model, obs, None)
    assert "have no down column" in words
    xr.testing.assert_allclose(forecast["power"], said(farm(), obs, None)[0]["power"])
