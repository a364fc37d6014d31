"""blend as plants and networks really are: growing, newly built, and in a season that it never saw."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from wx_jax.meteo import sun

pytestmark = pytest.mark.slow

LEVELS = (0.05, 0.5, 0.95)
END = np.datetime64("2020-02-10T11:00")  # Twelve hours after row 960 of the simulated data.


def forecasts(model, obs, nwp, issues, name, **options):
    """The mean, the quantiles and the truth."""
    given = obs if options.pop("live", True) else None
    found = model.forecast(given, nwp, issue_time=list(issues), quantiles=LEVELS, **options)
    return found[name], found[f"{name}_quantiles"], obs[name].sel(time=found["time"])


def rmse(mean, truth):
    return np.sqrt(((mean - truth) ** 2).mean()).item()


def held(quantiles, truth):
    inside = (truth >= quantiles.sel(quantile=0.05)) & (truth <= quantiles.sel(quantile=0.95))
    return inside.where(truth.notnull()).mean().item()


def daily(first, days):
    return pd.date_range(first, periods=days, freq="D")


@pytest.mark.parametrize("reports", [12, 24 * 8])
def test_a_station_with_few_reports_is_no_worse_than_its_nwp(reports):
    obs, nwp = wx.simulate(3, "60d", seed=0)
    new = obs["station"].values[2]
    obs = obs.where((obs["station"] != new) | (obs["time"] > END - np.timedelta64(reports, "h")))
    task, scores = wx.Task(["wind_speed"]), {}
    for name in ("nwp", "blend"):
        model = wx.fit(name, task, obs.sel(time=slice(END)), nwp)
        found = forecasts(model, obs, nwp, daily("2020-02-11", 17), "wind_speed")
        mean, quantiles, truth = (part.sel(station=new) for part in found)
        scores[name] = rmse(mean, truth)
    assert scores["blend"] < 1.02 * scores["nwp"]
    assert held(quantiles, truth) > 0.83


def test_an_nwp_variable_of_a_week_changes_nothing():
    obs, nwp = wx.simulate(3, "60d", seed=0)
    is_recent = nwp["run_time"] > END - np.timedelta64(7, "D")
    more = nwp.assign(pressure=(1000 + nwp["run_time"].dt.dayofyear + 0 * nwp["wind_u"]))
    more["pressure"] = more["pressure"].drop_attrs().where(is_recent)
    scores = []
    for given in (nwp, more):
        model = wx.fit("blend", wx.Task(["wind_speed"]), obs.sel(time=slice(END)), given)
        mean, quantiles, truth = forecasts(model, obs, given, daily("2020-02-11", 17), "wind_speed")
        scores.append([rmse(mean, truth), held(quantiles, truth)])
    np.testing.assert_allclose(*scores, rtol=0.025)


def test_a_farm_that_grows_is_forecast_at_its_new_size(tmp_path):
    obs, nwp = wx.simulate(3, "90d", seed=0)
    share = ((obs["wind_speed"].drop_attrs() - 2) / 7).clip(0, 1) ** 2
    growth = xr.where(obs["time"] > np.datetime64("2020-01-31"), 2, 1)
    growth = growth * xr.where(obs["time"] > np.datetime64("2020-03-01"), 1.5, 1)
    capacity = growth * xr.DataArray([4, 2000, 1e5], {"station": obs["station"]})
    farms = xr.Dataset({"power": share * capacity, "capacity": capacity})
    task = wx.Task(["power"], 12, 12)
    wx.fit("blend", task, farms.sel(time=slice("2020-02-29")), nwp, out=tmp_path / "model")
    model, issues = wx.load(tmp_path / "model"), pd.date_range("2020-03-03", periods=54, freq="12h")
    mean, quantiles, truth = forecasts(model, farms, nwp, issues, "power")
    np.testing.assert_allclose(*(v.mean(("issue_time", "lead")) for v in (mean, truth)), rtol=0.1)
    assert held(quantiles, truth) > 0.85

    sizes = [dict(zip(obs["station"].values, [4 * n, 2000, 1e5], strict=True)) for n in (1, 5)]
    small, large = (model.forecast(None, nwp, issue_time=issues[0], capacity=c) for c in sizes)
    np.testing.assert_allclose(large["power"][..., 0], 5 * small["power"][..., 0], rtol=1e-4)


def sunshine(start, days, step, latitude):
    """An irradiance with a steady relative error, and its hourly NWP."""
    times = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq="15min")[1:]
    middles = times.as_unit("s").asi8 - 450
    clear = sun.clear_sky(sun.position(middles).direction(latitude, 10)[2])
    rng, knots = np.random.default_rng(0), np.arange(0, len(times) + 24, 24)
    index, error = (
        np.interp(np.arange(len(times)), knots, draws)
        for draws in (rng.uniform(0.3, 0.9, len(knots)), rng.normal(1, 0.15, len(knots)))
    )
    place = {"station": ["A"], "latitude": ("station", [latitude]), "longitude": ("station", [10])}

    def means(values, step):
        array = xr.DataArray(values[:, None], {"time": times, **place}, ("time", "station"))
        return array.resample(time=step, closed="right", label="right").mean()

    return means(clear * index * error, step), means(clear * index, "1h").to_dataset(name="ghi")


@pytest.mark.parametrize("live", [True, False])
def test_intervals_from_december_hold_in_the_sun_of_march(live):
    ghi, nwp = sunshine("2020-11-20", 131, "1h", latitude=55)
    obs = ghi.to_dataset(name="ghi")
    model = wx.fit("blend", wx.Task(["ghi"]), obs.sel(time=slice("2020-12-31")), nwp)
    _, quantiles, truth = forecasts(model, obs, nwp, daily("2021-02-01", 56), "ghi", live=live)
    assert 0.8 < held(quantiles, truth.where(truth > 0)) < 0.97


def test_power_every_quarter_hour_from_hourly_irradiance_is_no_staircase():
    ghi, nwp = sunshine("2021-04-01", 61, "15min", latitude=48)
    obs, task = (ghi / 10).to_dataset(name="power"), wx.Task(["power"], "6h", "24h")
    model = wx.fit("blend", task, obs.sel(time=slice("2021-05-10")), nwp)
    mean, quantiles, truth = forecasts(
        model, obs, nwp, daily("2021-05-11", 19), "power", live=False
    )
    morning = mean.mean(("issue_time", "station")).diff("lead").values[20:32]
    by_quarter = morning.reshape(3, 4).mean(0)
    np.testing.assert_allclose(by_quarter, by_quarter.mean(), rtol=0.2)
    assert 0.83 < held(quantiles, truth.where(truth > 0)) < 0.97
