"""Issue times on a local clock, between steps and in lists, and the window of the next day."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, hourly, said, trained
from wx_jax.cli.main import main
from wx_jax.io import writers
from wx_jax.pipeline import predicting
from wx_jax.report.page import backtest as backtest_page
from wx_jax.report.page.display import Display

HOUR = np.timedelta64(1, "h")
BID = wx.Task(["wind_speed"], 6, issue_hours=[11], issue_zone="Europe/Berlin", window="next_day")


@pytest.fixture
def clock(monkeypatch):
    return lambda time: monkeypatch.setattr("time.time", lambda: pd.Timestamp(time).timestamp())


@functools.cache
def year():
    """In 2020, Berlin's summer time lasted from 29 March to 25 October."""
    obs, nwp = wx.simulate(2, "310d", nwp_every="24h", nwp_reach="48h", gaps=0)
    return obs[["wind_speed", "wind_direction"]], nwp[["wind_speed", "wind_direction"]]


def local_times(forecast, zone="Europe/Berlin"):
    times = forecast["time"].values[forecast["wind_speed"].isel(station=0).notnull()]
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone)


@pytest.mark.parametrize(
    ("issued", "day", "hours"),
    [
        ("2020-03-27T10:00", "2020-03-28", 24),
        ("2020-03-28T10:00", "2020-03-29", 23),
        ("2020-03-29T09:00", "2020-03-30", 24),
        ("2020-10-24T09:00", "2020-10-25", 25),
        ("2020-10-25T10:00", "2020-10-26", 24),
    ],
)
@pytest.mark.parametrize("live_obs", [True, False])
def test_the_next_local_day_from_the_newest_run(issued, day, hours, live_obs, clock):
    obs, nwp = year()
    model = wx.fit("nwp", BID, obs.head(time=24 * 30), nwp)
    clock(np.datetime64(issued) + np.timedelta64(10, "m"))
    known = obs.sel(time=slice(issued)) if live_obs else None
    forecast, words = said(model, known, nwp.sel(run_time=[issued[:10]]), None)
    assert (forecast["issue_time"].item(), words) == (pd.Timestamp(issued), "")
    starts = local_times(forecast) - pd.Timedelta("1h")
    assert forecast.sizes["lead"] == hours
    assert starts.strftime("%F").tolist() == [day] * hours
    expected = nwp["wind_speed"].sel(
        run_time=issued[:10], lead=forecast["time"].values[0] - np.datetime64(issued[:10])
    )
    np.testing.assert_allclose(forecast["wind_speed"][0], expected, rtol=1e-5)


def test_a_zone_that_is_half_an_hour_off_issues_between_steps():
    task = dataclasses.replace(BID, issue_zone="Asia/Kolkata")
    forecast = wx.fit("persistence", task, year()[0]).forecast(
        year()[0].sel(time=slice("2020-02-01"))
    )
    assert forecast["issue_time"] == np.datetime64("2020-02-01T05:30")
    times = local_times(forecast, "Asia/Kolkata").strftime("%d %R")
    assert (times[0], times[-1], len(times)) == ("02 00:30", "02 23:30", 24)


def test_the_horizon_holds_the_window_or_is_refused():
    fit = functools.partial(wx.fit, "persistence", obs=year()[0])
    assert "horizon: 38h" in repr(fit(BID))
    assert "horizon: 38h" in repr(fit(dataclasses.replace(BID, horizon="37h")))
    with pytest.raises(wx.InputError, match="horizon=36h does not reach the end of the next day"):
        fit(dataclasses.replace(BID, horizon="36h"))
    with pytest.raises(wx.InputError, match="Train it with --window=next_day"):
        fit(wx.Task(horizon=12)).forecast(year()[0], window="next_day")
    with pytest.raises(wx.InputError, match="train it with --issue_zone=Asia/Tokyo"):
        fit(BID).forecast(year()[0], issue_zone="Asia/Tokyo")
    for field, words in (("window", "Unknown window"), ("issue_zone", "zone tomorrow is unknown")):
        with pytest.raises(wx.InputError, match=words):
            wx.Task(**{field: "tomorrow"})


@pytest.mark.slow
def test_an_nwp_that_has_the_next_day_and_no_more():
    obs, nwp = year()
    task = wx.Task(["wind_speed"], 6, issue_hours=[6], window="next_day")
    nwp = nwp.isel(lead=slice(25, 49))
    model = wx.fit("blend", task, obs.head(time=24 * 60), nwp, settings=SMALL["blend"])
    forecast = model.forecast(None, nwp.sel(run_time=["2020-03-10"]))
    truth = obs["wind_speed"].sel(time=forecast["time"].values[0]).values
    assert np.abs(forecast["wind_speed"][0] - truth).mean() < 1.5


@pytest.mark.slow
def test_a_backtest_and_verify_score_the_window_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    obs, nwp = year()
    obs = obs.sel(time=slice("2020-02-01", "2020-04-05"))
    obs.to_netcdf("obs.nc"), nwp.to_netcdf("nwp.nc")
    files = ["--obs=obs.nc", "--nwp=nwp.nc"]
    bid = ["--issue_zone=Europe/Berlin", "--window=next_day"]
    task = ["--issue_hours=11", "--history=6"]
    run = ["--models=nwp", "--folds=1", "--test_span=14d", "--out=run"]
    assert main(["backtest", *files, *bid, *task, *run]) == 0
    assert "day after each issue time is scored, in Europe/Berlin" in capsys.readouterr().out
    result = wx.load_backtest("run")
    issued = pd.DatetimeIndex(result.forecasts["issue_time"])
    assert set(issued.tz_localize("UTC").tz_convert("Europe/Berlin").hour) == {11}
    forecast = result.forecasts["wind_speed"].sel(model="nwp")
    assert sorted(forecast.count("lead")[:, 0].values) == [23] + [24] * 13
    rmse = np.sqrt(((forecast - obs["wind_speed"].sel(time=forecast["time"])) ** 2).mean()).item()

    def score(folder, model):
        scores = pd.read_csv(f"{folder}/scores.csv").set_index(["model", "variable", "metric"])
        return scores["value"][model, "wind_speed", "rmse"]

    assert score("run", "nwp") == pytest.approx(rmse, rel=1e-5)
    assert set(result.by_lead["lead"]) == set(range(14, 38))
    page = backtest_page.gather(vars(result), Display())
    assert (page["quality"]["overall"][0], page["step"]) == (0, 3600)

    times = "--issue_time=" + ",".join(issued.strftime("%FT%R"))
    assert main(["train", *files, "--model=nwp", "--horizon=38", "--out=hourly"]) == 0
    assert main(["forecast", *files, "--model_dir=hourly", times, "--out=all.csv"]) == 0
    assert main(["forecast", *files, "--model_dir=hourly", times, *bid, "--out=bids.csv"]) == 0
    counts = pd.read_csv("bids.csv")["variable"].value_counts()
    assert set(counts) == {2 * (14 * 24 - 1)}
    for archive, flags in (("all.csv", bid), ("bids.csv", [])):
        assert main(["verify", *files, f"--forecasts={archive}", *flags, "--out=record"]) == 0
        assert score("record", "issued") == pytest.approx(rmse, rel=1e-4)
        assert score("record", "nwp") == pytest.approx(rmse, rel=1e-4)


def test_a_job_that_summer_time_puts_before_its_hour(clock):
    obs = year()[0].sel(time=slice("2020-03-29T09:00"))
    clock("2020-03-29T09:00")
    in_utc = wx.fit("persistence", wx.Task(horizon=38, issue_hours=[10]), obs)
    words = said(in_utc, obs, None, None)[1]
    assert "23 of its 38 leads are past" in words and "--issue_zone" in words
    forecast, words = said(wx.fit("persistence", BID, obs), obs, None, None)
    assert (forecast["issue_time"].item(), words) == (pd.Timestamp("2020-03-29T09:00"), "")


def daily():
    """Each run's values are its day of the year."""
    noons = pd.date_range("2020-01-01T12:00", periods=60)
    obs = hourly(noons[0], "D", temperature=np.arange(60) % 7)
    values = np.repeat(np.arange(1.0, 61), 4).reshape(60, 4)
    coords = {"run_time": noons, "lead": pd.to_timedelta(range(4), "D")}
    return obs, xr.Dataset({"temperature": (list(coords), values)}, coords)


@pytest.mark.parametrize("hours", [(), (12,), (19,)])
@pytest.mark.parametrize("live_obs", [True, False])
def test_a_daily_model_uses_the_run_of_this_afternoon(hours, live_obs, clock):
    obs, nwp = daily()
    model = wx.fit("nwp", wx.Task(["temperature"], 2, 2, hours), obs, nwp)
    obs = obs if live_obs else None
    clock("2020-02-29T19:00")
    for issue_time in (None, "2020-02-29T19:00"):
        forecast = said(model, obs, nwp, issue_time)[0]
        assert forecast["temperature"].values.ravel().tolist() == [60, 60]
        assert forecast["time"][0, 0] == np.datetime64("2020-03-01T12:00")
    assert forecast["issue_time"] == np.datetime64("2020-02-29T19:00")
    clock("2020-02-29T17:00")
    assert said(model, obs, nwp, None)[0]["temperature"].values.ravel().tolist() == [59, 59]


def test_a_backtest_between_steps_has_the_runs_that_were_out_and_no_others():
    for hour, days_old in ((17, 1), (18, 0)):
        task = wx.Task(["temperature"], 2, 2, [hour])
        forecast = wx.backtest(["nwp"], task, *daily(), folds=1).forecasts["temperature"]
        issued = forecast["issue_time"].dt
        assert (issued.hour == hour).all()
        assert (forecast == issued.dayofyear - days_old).all()


@pytest.mark.parametrize("ahead", [9 * HOUR, 24 * 365 * HOUR])
def test_a_row_that_is_dated_ahead_of_the_clock_is_left_out(ahead, simulated, clock):
    obs, nwp = simulated[0].sel(time=slice(ISSUE)), simulated[1]
    stray = obs.isel(time=[-1], station=[1]).assign_coords(time=[np.datetime64(ISSUE) + ahead])
    clock(ISSUE)
    forecast, words = said(
        trained("nwp"),
        xr.concat([obs, stray], "time", join="outer", coords="minimal", compat="override"),
        nwp,
        None,
    )
    assert "Reports of simulated_2 are dated ahead of the clock" in words
    xr.testing.assert_allclose(forecast, said(trained("nwp"), obs, nwp)[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["blend", "persistence"])
def test_a_list_of_issue_times_gives_what_each_gives_alone(name, simulated, tmp_path):
    times = [ISSUE, "2020-02-10T05:00", "2020-02-12T23:20", "2020-02-25T05:00"]
    model = trained(name)
    together = model.forecast(*simulated, issue_time=times, report=tmp_path / "page.html")
    alone = xr.concat([model.forecast(*simulated, issue_time=time) for time in times], "issue_time")
    xr.testing.assert_allclose(together, alone, atol=1e-3)
    assert together["issue_time"].values.tolist() == pd.to_datetime(times).tolist()
    assert len(writers.forecast_table(together)) == 4 * 4 * 3 * 4
    futures = model.scenarios(*simulated, count=2, issue_time=together["issue_time"][:1])
    xr.testing.assert_allclose(futures, model.scenarios(*simulated, count=2, issue_time=ISSUE))
    with pytest.raises(wx.InputError, match="empty list"):
        model.forecast(*simulated, issue_time=[])


def test_a_list_is_one_pass(simulated, monkeypatch):
    model, calls, predict = trained("nwp"), [], predicting.predict
    monkeypatch.setattr(predicting, "predict", lambda *a, **k: calls.append(a) or predict(*a, **k))
    model.forecast(*simulated, issue_time=pd.date_range("2020-02-01T05:00", periods=40, freq="6h"))
    assert [len(call[2]) for call in calls] == [40]


def test_a_run_that_comes_out_after_midnight_does_not_move_the_window():
    obs, nwp = wx.simulate(1, "20d", nwp_every="6h", nwp_reach="72h", gaps=0)
    task = dataclasses.replace(BID, step="6h", issue_hours=[22], nwp_delay="5h")
    forecast = wx.fit("nwp", task, obs, nwp).forecast(obs.sel(time=slice("2020-01-15T21")), nwp)
    assert forecast["issue_time"] == np.datetime64("2020-01-15T21:00")


def test_a_daily_step_ends_at_the_window_s_midnight():
    task = dataclasses.replace(BID, step="1d", issue_zone="Australia/Brisbane")
    forecast = wx.fit("persistence", task, year()[0]).forecast(
        year()[0], issue_time="2020-06-01T11:00+10:00"
    )
    assert local_times(forecast, "Australia/Brisbane").strftime("%F %R").tolist() == [
        "2020-06-03 00:00"
    ]
