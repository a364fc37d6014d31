"""A trained model meets missing feeds, new stations and changed inputs."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests import cases
from tests.cases import ISSUE, SMALL, TASK, said, trained
from wx_jax.cli.main import main
from wx_jax.io import writers

NOW = np.datetime64(ISSUE)
FIRST = "simulated_1"
WIND = ["wind_speed", "wind_u", "wind_v"]


def width(forecast, name="wind_u"):
    quantiles = forecast[f"{name}_quantiles"].isel(issue_time=0)
    return quantiles.sel(quantile=0.95) - quantiles.sel(quantile=0.05)


def times(data, factor, names=WIND):
    return data.assign({name: data[name] * factor for name in names})


def score(result, model, metric, variable="wind_u"):
    return result.scores.set_index(["model", "variable", "metric"])["value"][
        model, variable, metric
    ]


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
    ("name", "least"), [("blend", 1.15), ("mhstn", 1.4), ("dpi", 1.3), ("persistence", 3)]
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


@pytest.fixture(scope="module")
def hills():
    """The NWP's temperature misses the height of each station, and a trend from west to east."""
    obs, nwp = (data[["temperature"]] for data in wx.simulate(30, "30d", nwp_every="24h"))
    height = xr.DataArray(np.random.default_rng(0).uniform(0, 900, 30), {"station": obs["station"]})
    obs = obs + 1.5 * obs["longitude"] - 0.0065 * (height - 450)
    return obs.assign_coords(elevation=height), nwp


def test_held_out_stations_gain_from_their_neighbours_and_their_elevation(hills):
    obs, nwp = hills
    task = dataclasses.replace(TASK, targets=["temperature"])
    run = functools.partial(wx.backtest, None, task, nwp=nwp, folds=1, hold_out_stations=0.2)
    result, flat = run(obs=obs), run(obs=obs.drop_vars("elevation"))
    held = obs["station"].values[::5].tolist()
    assert result.run["held_out_stations"] == held == result.truth["station"].values.tolist()
    rmse = functools.partial(score, metric="rmse", variable="temperature")
    assert rmse(result, "blend") < 0.8 * rmse(flat, "blend") < 0.8 * rmse(flat, "nwp")
    assert score(result, "blend", "coverage90", "temperature") > 0.8
    other = run(obs=obs + 3 * obs["station"].isin(held))
    xr.testing.assert_allclose(other.forecasts, result.forecasts)


def test_a_new_station_is_forecast_from_the_command_line(simulated, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    obs, nwp = simulated
    twin = nwp.sel(station=[FIRST]).assign_coords(station=["new"])
    writers.write_data(xr.concat([nwp, twin], "station").tail(run_time=16), tmp_path / "nwp.csv")
    place = obs.sel(station=FIRST)
    (tmp_path / "sites.csv").write_text(
        f"station,latitude,longitude\nnew,{place['latitude'].item()},{place['longitude'].item()}\n"
    )
    for name in ("blend", "mhstn"):
        trained(name).save(name)
    flags = ["forecast", "--nwp=nwp.csv", "--new_stations", f"--issue_time={ISSUE}", "--out=f.csv"]
    more = ["--stations=sites.csv", "--report", "--total=wind_speed", "--runways=044"]
    assert main([*flags, "--model_dir=blend", *more]) == 0
    table = pd.read_csv("f.csv").query("variable == 'wind_u'").groupby("station")["mean"].mean()
    assert list(table.index) == ["new", *obs["station"].values]
    assert table["new"] == pytest.approx(table[FIRST], abs=1)
    assert main([*flags, "--model_dir=blend"]) == main([*flags, "--model_dir=mhstn"]) == 2
    errors = capsys.readouterr().err
    assert "new station new has no coordinates" in errors
    assert "mhstn cannot forecast at stations that it was not trained on" in errors


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda o, n: (o, times(n, 3.6)), "wind_speed in the NWP seems to be in km/h at all"),
        (lambda o, n: (None, times(n, 3.6)), "wind_speed in the NWP seems to be in km/h"),
        (lambda o, n: (times(o, 1.944), n), "wind_speed in the observations seems to be in knots"),
        (
            lambda o, n: (times(o, xr.where(o["station"] == FIRST, 3.6, 1)), n),
            f"observations seems to be in km/h at {FIRST}:",
        ),
        (
            lambda o, n: (
                o,
                times(n, xr.where(n["run_time"] > NOW - np.timedelta64(12, "h"), 3.6, 1)),
            ),
            "NWP seems to be in km/h",
        ),
        (
            lambda o, n: (o.assign(temperature=o["temperature"] * 1.8 + 32), n),
            "temperature in the observations seems to be in °F",
        ),
        (lambda o, n: (o, times(n, 0, ["humidity"])), "humidity in the NWP is 0 at every lead"),
    ],
)
def test_a_changed_feed_is_named_with_its_likely_cause(change, words, simulated):
    assert words in said(trained("nwp"), *change(*simulated))[1]


def test_a_storm_in_both_feeds_is_no_fault(simulated):
    obs, nwp = simulated

    def storm(time):
        return 1 + 4 * np.exp(-(((time - NOW) / np.timedelta64(18, "h")) ** 2))

    stormy = times(obs, storm(obs["time"])), times(nwp, storm(nwp["run_time"] + nwp["lead"]))
    forecast, words = said(trained("nwp"), *stormy)
    assert not words
    assert (
        forecast["wind_speed"].min() > 3 * said(trained("nwp"), *simulated)[0]["wind_speed"].min()
    )


POWER = dataclasses.replace(TASK, targets=["power"])


def turbines(rated=2000):
    obs = cases.simulated()[0]
    power = (2000 * (obs["wind_speed"] / 6) ** 2).clip(0, rated).assign_attrs(units="kW")
    return obs.assign(power=power)[["power"]]


@functools.cache
def farm(name="persistence", rated=2000):
    nwp = cases.simulated()[1][WIND]
    return wx.fit(name, POWER, turbines(rated), nwp, settings=SMALL.get(name))


def test_a_header_in_another_unit_is_converted_or_refused():
    obs = turbines()
    megawatts = obs.assign(power=(obs["power"] / 1000).assign_attrs(units="MW"))
    forecast, words = said(farm(), megawatts, None)
    assert "converted to kW" in words
    xr.testing.assert_allclose(forecast, said(farm(), obs, None)[0], rtol=1e-4)
    with pytest.raises(wx.InputError, match="in kWh, and was in kW in training"):
        said(farm(), obs.assign(power=obs["power"].assign_attrs(units="kWh")), None)
    assert "MW for kW" in said(farm(), megawatts.drop_attrs(), None)[1]


def test_a_value_far_beyond_training_is_not_used():
    obs = turbines()
    newest = (obs["time"] == NOW) & (obs["station"] == FIRST)
    forecast, words = said(farm(), obs.where(~newest, 65535), None)
    assert f"power in the observations is 65535 at {FIRST}" in words
    xr.testing.assert_allclose(forecast, said(farm(), obs.where(~newest), None)[0])


@pytest.mark.slow
def test_a_turbine_that_stands_in_the_wind_and_a_curtailment_that_ended(simulated):
    model, obs, nwp = farm("blend", 800), turbines(800), simulated[1][WIND]
    speed = nwp["wind_speed"].isel(lead=slice(12, 15)).mean(["lead", "station"])[10:-5]
    windy = str((speed.idxmax().values + np.timedelta64(11, "h")).astype("M8[m]"))
    capped, words = said(model, obs, nwp, windy)
    assert not words
    assert capped["power_quantiles"].max() == 800
    stopped = (obs["station"] == FIRST) & (
        obs["time"] > np.datetime64(windy) - np.timedelta64(3, "D")
    )
    assert f"power stands still at {FIRST}," in said(model, obs.where(~stopped, 0), nwp, windy)[1]
    free, words = said(model, turbines(), nwp, windy)
    assert "beyond the limit of 800" in words
    assert 900 < free["power_quantiles"].max() <= 2000
    assert free["power"].mean() > capped["power"].mean()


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


def test_a_new_station_s_inputs_are_checked_too(simulated):
    obs, nwp = simulated
    alone = nwp.isel(station=[0]).assign_coords(obs.isel(station=[0], time=0, drop=True).coords)
    alone = alone.assign_coords(station=["new"])
    assert not said(trained("nwp"), None, alone, new_stations=True)[1]
    words = said(trained("nwp"), obs, times(alone, 3.6), new_stations=True)[1]
    assert "seems to be in km/h at new" in words
    assert "only the new stations are forecast" in words


def test_outages_may_be_marked_in_words(tmp_path):
    rows = (f"2020-01-01T0{at}:00Z,1,{word}\n" for at, word in enumerate(["no", "repair", "", "0"]))
    (tmp_path / "a.csv").write_text("".join(["time,power,power_flag\n", *rows]))
    marks = wx.read_observations(tmp_path / "a.csv", outages="power_flag")["power_flag"]
    assert marks.fillna(0).values.ravel().tolist() == [0, 1, 0, 0]
