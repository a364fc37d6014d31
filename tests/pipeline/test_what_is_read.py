"""What a model reads is decided in training, whatever a forecast is then given."""

import pathlib
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK, said, trained, without_run_times
from wx_jax.data import alignment
from wx_jax.data.live import forecast_data
from wx_jax.data.live.forecast_data import Request
from wx_jax.data.panel import windows
from wx_jax.models.regression import nwp_terms
from wx_jax.monitoring import reach

NOW = np.datetime64(ISSUE)
HOUR = np.timedelta64(1, "h")
EARLIER_RUNS = "Give the earlier runs too"


def newest_run(nwp):
    return nwp.sel(run_time=slice(NOW - 6 * HOUR)).tail(run_time=1)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(pathlib.Path(__file__).parents[1] / "released/situations_3.zip", folder)
    return folder


def test_the_newest_run_alone_gives_a_forecast_and_a_warning(simulated):
    obs, nwp = simulated
    usual, no_words = said(trained("blend"), obs, nwp)
    alone, words = said(trained("blend"), obs, newest_run(nwp))
    assert EARLIER_RUNS in words and not no_words
    assert abs(alone["wind_u"] - usual["wind_u"]).mean() < 0.5


def test_without_observations_the_newest_run_is_all_that_is_read(simulated):
    alone, words = said(trained("blend"), None, newest_run(simulated[1]))
    xr.testing.assert_allclose(alone, said(trained("blend"), None, simulated[1])[0], atol=1e-4)
    assert not words


@pytest.mark.parametrize("step", ["1h", "2h", "3h", "6h", "1d"])
def test_the_newest_run_alone_reaches_as_far_past_the_horizon_as_models_read(step):
    obs, nwp = wx.simulate(1, "60d", nwp_reach="144h")
    task = wx.Task(["wind_speed"], history=2, horizon=2, step=step)
    layout = alignment.for_training(task, obs, nwp).layout
    issue = int(np.datetime64("2020-02-25T00", "s").astype(int))
    newest = nwp.sel(run_time=["2020-02-24T12"])
    request = Request(obs, newest, [issue])
    data, rows, _ = forecast_data.for_forecast(task, layout, request, errors_reach=0)
    leads = np.arange(1, layout.horizon + nwp_terms.offsets(layout).max() + 1)
    assert not np.isnan(data.runs.at(rows, leads)).any()


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_fewer_runs_change_nothing_or_draw_a_warning(count, simulated):
    obs, nwp = simulated[0], simulated[1].sel(run_time=slice(NOW - 6 * HOUR))
    forecast, words = said(trained("blend"), obs, nwp.tail(run_time=count))
    moved = abs(forecast["wind_u"] - said(trained("blend"), obs, nwp)[0]["wind_u"]).max() > 1e-4
    assert moved == (EARLIER_RUNS in words) == (count == 1)


@pytest.mark.parametrize("hours", [(), (10,)])
def test_all_the_runs_draw_no_warning_at_any_hour_or_an_hour_later(hours, simulated):
    task = wx.Task(issue_hours=hours)
    data = alignment.for_training(task, *simulated)
    issues = windows.issue_rows(data)
    usual = reach.usual(data, issues)
    with warnings.catch_warnings():
        warnings.simplefilter("error", wx.DataWarning)
        for row in issues[-30:-5].tolist():
            reach.warn_if_short(usual, data, row + 1, reads_history=True)


def test_trained_on_runs_and_given_none(simulated):
    obs, nwp = simulated
    series = without_run_times(nwp)
    forecast, words = said(trained("blend"), obs, series)
    assert "trained on the NWP with run times, and it has none now" in words
    assert abs(forecast["wind_u"] - said(trained("blend"), obs, nwp)[0]["wind_u"]).mean() < 1
    xr.testing.assert_allclose(
        forecast, said(trained("blend"), obs, series.sel(time=slice(NOW + 4 * HOUR)))[0]
    )


def test_the_lack_of_run_times_is_said_in_training_and_not_with_every_forecast(simulated):
    obs, series = simulated[0], without_run_times(simulated[1])
    with pytest.warns(wx.DataWarning, match="known in advance"):
        model = wx.fit("nwp", TASK, obs, series)
    assert not said(model, obs, series)[1]


def test_the_newest_run_is_all_empty(simulated):
    obs, nwp = simulated
    words = said(trained("nwp"), obs, nwp.where(nwp["run_time"] != NOW - 11 * HOUR))[1]
    assert "run of 2020-02-25T00:00 is late. That of 2020-02-24T12:00 stands in" in words


@pytest.mark.slow
def test_the_row_past_the_horizon_is_not_read_although_it_holds_the_answer():
    random, days = np.random.default_rng(0), pd.date_range("2018-01-01", periods=900)
    truth = pd.Series(random.normal(10, 3, len(days)), days)
    obs = pd.DataFrame({"time": days, "temperature": truth})
    nwp = obs.assign(temperature=truth + random.normal(0, 1, len(days)), today=truth.shift())
    settings = SMALL["blend"] | {"max_epochs": 6}
    model = wx.fit("blend", wx.Task(["temperature"], 3, 1), obs[:700], nwp, settings=settings)
    issues = days[700:-2]
    archive = said(model, obs, nwp, issues[:3])[0]
    for day in issues[:3]:
        live = said(model, obs[:day], nwp[: day + pd.Timedelta("1D")], day)[0]
        xr.testing.assert_allclose(live, archive.sel(issue_time=[day]))
    forecast = said(model, obs, nwp, issues)[0].squeeze()
    observed = truth[forecast["time"].values].to_numpy()
    assert np.sqrt(((forecast["temperature"] - observed) ** 2).mean()) == pytest.approx(
        0.95, abs=0.1
    )
    low, high = forecast["temperature_quantiles"].sel(quantile=[0.05, 0.95]).T
    assert ((low < observed) & (observed < high)).mean() > 0.84

    runs = nwp.assign(run_time=nwp["time"] - pd.Timedelta("2D"))
    forecast, words = said(model, obs, runs, issues[0])
    assert "trained on the NWP without run times, and it has them now" in words
    xr.testing.assert_allclose(forecast, archive.isel(issue_time=[0]), atol=1e-4)


def test_a_stored_model_warns_when_the_rows_past_its_horizon_are_absent(stored):
    folder, issue = stored / "no_run_times", "2020-02-25T12:00"
    obs, nwp = (xr.load_dataset(folder / f"{name}.nc") for name in ("obs", "nwp_"))
    wx.load(folder / "blend").save(stored / "saved_again")
    for model in map(wx.load, (folder / "blend", stored / "saved_again")):
        assert "past the horizon" not in said(model, obs, nwp, issue)[1]
        words = said(model, obs, nwp.sel(time=slice("2020-02-25T15")), issue)[1]
        assert "up to 6h past the horizon, and those rows are absent" in words


def test_a_stored_model_forecasts_from_the_newest_run_alone(stored):
    folder, issue = stored / "runs", "2020-02-25T12:00"
    obs, nwp = (xr.load_dataset(folder / f"{name}.nc") for name in ("obs", "nwp_"))
    forecast, words = said(wx.load(folder / "blend"), obs, nwp.isel(run_time=[-2]), issue)
    assert EARLIER_RUNS in words
    then = xr.load_dataset(folder / "blend_everything.nc")
    assert abs(forecast["wind_u"] - then["wind_u"]).mean() < 0.5
