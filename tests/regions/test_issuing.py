"""`nwp` learns nothing across stations, so by regions its means are those of a plain fit."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK, said
from tests.regions.network import SIZE, regions_of, simulated, trained, without
from wx_jax.distributions.calibration import Calibration
from wx_jax.regions import scenarios


def assert_same_means(obs, nwp, **options):
    """Returns the forecast by regions, and its warnings."""
    forecast, words = said(trained(), obs, nwp, **options)
    plain, _ = said(trained(size=None), obs, nwp, **options)
    xr.testing.assert_allclose(forecast["wind_speed"], plain["wind_speed"])
    return forecast, words


def test_many_issue_times_and_a_runway_at_one_station():
    decisions = wx.Decisions(runways={"simulated_07": [90]}, exceed={"wind_speed": 5})
    times = ["2020-02-25T17:20", ISSUE]
    forecast, _ = assert_same_means(*simulated(), issue_time=times, decisions=decisions)
    has_runway = forecast["crosswind_090"].notnull().any(["issue_time", "lead"])
    assert forecast["station"][has_runway].values.tolist() == ["simulated_07"]


@pytest.mark.parametrize("failed", [0, 2])
def test_a_region_whose_observations_have_stopped_does_not_hold_the_others_back(failed):
    obs, nwp = simulated()
    stations = regions_of(trained())[failed].stations
    stopped = obs.where(
        ~obs["station"].isin(stations) | (obs["time"] < np.datetime64("2020-02-20"))
    )
    for given in (stopped, without(obs, stations)):
        forecast, words = assert_same_means(given, nwp, issue_time=None)
        assert forecast["issue_time"].item() == np.datetime64("2020-02-29T23:00", "s").item()
        assert "Silent station" in words


@pytest.mark.parametrize("failed", [0, 2])
def test_a_region_that_the_nwp_lacks_gets_its_usual_weather(failed):
    obs, nwp = simulated()
    stations = regions_of(trained())[failed].stations
    for given in (nwp.where(~nwp["station"].isin(stations)), without(nwp, stations)):
        _, words = assert_same_means(obs, given)
        assert "The NWP has nothing for station" in words


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda obs, nwp: (obs, nwp.isel(run_time=slice(20))), "does not cover the horizon"),
        (lambda obs, nwp: (obs.isel(time=slice(100)), nwp), "too stale"),
        (lambda obs, nwp: (obs[["temperature"]], nwp), "need both wind_speed"),
        (lambda obs, nwp: (obs, None), "so it needs NWP"),
        (lambda obs, nwp: (obs.assign_coords(station=list("abcdefghijkl")), nwp), "station a, b"),
        (lambda obs, nwp: (obs, nwp.assign_coords(station=list("abcdefghijkl"))), "only a, b"),
    ],
)
def test_what_all_stations_lack_is_refused(change, cause):
    with pytest.raises(wx.InputError, match=cause):
        trained().forecast(*change(*simulated()), issue_time=ISSUE)


def test_from_the_nwp_alone_and_from_one_that_all_stations_share():
    _, nwp = simulated()
    assert_same_means(None, nwp, issue_time=None)
    assert_same_means(None, nwp.isel(station=0, drop=True))


@pytest.mark.parametrize("failed", [0, 2])
def test_a_region_whose_runs_have_stopped_does_not_hold_the_others_back(failed):
    _, nwp = simulated()
    stations = regions_of(trained())[failed].stations
    stopped = nwp.where(~nwp["station"].isin(stations) | (nwp["run_time"] < nwp["run_time"][-2]))
    assert_same_means(None, stopped, issue_time=None)


@pytest.mark.slow
def test_a_new_station_is_forecast_by_the_region_that_is_nearest():
    obs, nwp = simulated()
    nwp = nwp.assign_coords(latitude=obs["latitude"], longitude=obs["longitude"])
    new = ["simulated_03", "simulated_08"]
    model = wx.fit("nwp", TASK, without(obs, new), nwp, stations_per_region=SIZE)
    options = {"issue_time": ISSUE, "new_stations": True}
    total = wx.Decisions(total="wind_speed")
    forecast = model.forecast(obs, nwp, decisions=total, **options)
    assert forecast["station"].values.tolist() == [*model.stations, *new, "total"]
    known = trained().forecast(obs, nwp, issue_time=ISSUE)
    xr.testing.assert_allclose(*(f["wind_speed"].sel(station=new) for f in (forecast, known)))
    only_new = model.forecast(None, nwp.sel(station=new), **options)
    xr.testing.assert_identical(only_new, forecast.sel(station=new))


@pytest.mark.slow
def test_every_region_adapts():
    obs, nwp = simulated()
    warmer = obs.assign(temperature=obs["temperature"] + 6 * (obs["time"].dt.dayofyear > 40))
    task = dataclasses.replace(TASK, targets=("temperature",))
    model = wx.fit("nwp", task, obs.isel(time=slice(24 * 35)), nwp, stations_per_region=SIZE)
    before, after = (said(model, warmer, nwp, adapt=span)[0] for span in ("0", "14d"))
    assert "adapted_days" not in before.attrs and after.attrs["adapted_days"] == 14
    assert ((after - before)["temperature"].mean(["issue_time", "lead"]) > 4).all()


@pytest.mark.parametrize("gap", [False, True])
def test_a_total_over_regions_keeps_its_correlation(gap):
    """All stations have the same errors. Independent regions would give 58% of the total's width."""
    obs, nwp = (data[["temperature"]] for data in simulated())
    obs, nwp = (xr.zeros_like(d).fillna(0) + d.isel(station=0, drop=True) for d in (obs, nwp))
    if gap:  # Then that region's errors are drawn in another order.
        is_out = obs["station"].isin(regions_of(trained())[1].stations)
        obs = obs.where(~is_out | (obs["time"].dt.day != 10))
    task = dataclasses.replace(TASK, targets=("temperature",))
    model = wx.fit("nwp", task, obs, nwp, stations_per_region=SIZE)
    forecast, _ = said(model, obs, nwp, decisions=wx.Decisions(total="temperature"))
    ends = forecast["temperature_quantiles"].sel(quantile=[0.1, 0.9])
    width = ends.diff("quantile").mean(["issue_time", "lead", "quantile"]).values
    assert width[-1] == pytest.approx(width[:-1].sum(), rel=0.05)
    drawn = model.scenarios(obs, nwp, count=200, issue_time=ISSUE)["temperature"]
    assert np.corrcoef(drawn.isel(issue_time=0, lead=0).T).min() > 0.9


@pytest.mark.slow
def test_the_uncalibrated_errors_of_a_total_are_independent_between_regions():
    obs, nwp = simulated()
    task = dataclasses.replace(TASK, targets=("temperature",))
    model = wx.fit("dpi", task, obs, nwp, settings=SMALL["dpi"], stations_per_region=2)
    total = wx.Decisions(total="temperature")
    forecast, _ = said(model, obs, nwp, decisions=total, calibrated=False)
    ends = forecast["temperature_quantiles"].sel(quantile=[0.1, 0.9])
    width = ends.diff("quantile").mean(["issue_time", "lead", "quantile"]).values
    assert width[-1] == pytest.approx(np.linalg.norm(width[:-1]), rel=0.15)


def test_a_time_that_a_region_lacks_gets_one_that_is_left_over():
    times = np.array([30, 10, 41, 20])
    residuals = times.astype(np.float32).reshape(-1, 1, 1, 1)
    calibration = Calibration._make([None, None, residuals, None, None, times])
    ordered = scenarios._in_order(calibration, np.array([10, 20, 30, 25]))
    assert ordered.residuals.ravel().tolist() == [10, 20, 30, 41]
    wanted = scenarios.commonest([{"a": times}, {"a": times[:2]}, {"a": np.array([7, 20])}])
    assert wanted["a"].tolist() == [30, 10, 20, 41]


@pytest.mark.slow
def test_blend_draws_the_same_times_in_a_region_that_began_late():
    obs, nwp = simulated()
    is_late = obs["station"].isin(regions_of(trained())[0].stations)
    obs = obs.where(~is_late | (obs["time"] > np.datetime64("2020-01-25")))
    model = wx.fit("blend", TASK, obs, nwp, settings=SMALL["blend"], stations_per_region=SIZE)
    first, *others = (scenarios.issue_times(model._fitted.load(n)) for n in (1, 2, 3))
    assert set(first) == {"with_obs", "without_obs", "at_new_stations"}
    for kind, times in first.items():
        assert all((times == other[kind]).mean() > 0.95 for other in others), kind
