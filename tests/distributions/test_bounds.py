"""What a forecast may say: no more than a plant can give, and no impossible air."""

import dataclasses
import pathlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests import cases
from tests.cases import ISSUE, said
from wx_jax.cli.main import main
from wx_jax.io import writers

TASK = wx.Task(["power"], 6, 12)
EXTREMES = {"quantiles": [0.001, 0.5, 0.999]}
STATIONS = ["simulated_1", "simulated_2", "simulated_3"]


def farm():
    """It is seldom near its highest output, which is 100."""
    speed = cases.simulated()[0]["wind_speed"].drop_attrs()
    return (100 * (speed / speed.max("time")) ** 2).to_dataset(name="power")


def highest(forecast):
    return forecast["power_quantiles"].max(["issue_time", "lead", "quantile"]).values.tolist()


def windiest(obs):
    return obs["time"].values[obs["power"][24:-24].min("station").argmax("time").item() + 24]


def test_unstated_it_stays_below_the_highest_output_however_seldom_that_was():
    obs = farm()
    forecast = wx.fit("persistence", TASK, obs).forecast(obs, issue_time=windiest(obs), **EXTREMES)
    assert highest(forecast) == [100] * 3


@pytest.mark.parametrize(
    ("stated", "most"),
    [
        (lambda obs: (obs, 105), [105] * 3),
        (lambda obs: (obs, "simulated_1=105,simulated_3=0"), [105, 100, 0]),
        (
            lambda obs: (obs.assign_coords(capacity=("station", [105, np.nan, 50])), None),
            [105, 100, 50],
        ),
        (
            lambda obs: (obs.assign(Capacity=obs["power"] * 0 + 103), {"simulated_1": 60}),
            [60, 103, 103],
        ),
    ],
)
def test_nothing_exceeds_a_stated_capacity(stated, most, tmp_path):
    obs, capacity = stated(farm())
    wx.fit("persistence", dataclasses.replace(TASK, capacity=capacity), obs, out=tmp_path / "model")
    model, issue = wx.load(tmp_path / "model"), {"issue_time": windiest(obs)}
    forecast = model.forecast(farm(), **issue, **EXTREMES, decisions=wx.Decisions({"power": 105}))
    assert highest(forecast) == most
    assert (forecast["power"] <= most).all() and not forecast["p_power_above_105"].any()
    assert (model.scenarios(farm(), **issue)["power"] <= most).all()


def test_a_capacity_that_changes_counts_from_when_it_is_known():
    obs = farm()
    changes = pd.to_datetime(["2020-01-01", "2020-02-20", "2020-02-25"])
    capacity = xr.DataArray([100.0, 20, 150], {"time": changes}).reindex(time=obs["time"])
    obs["capacity"] = capacity.broadcast_like(obs["power"])
    model = wx.fit("persistence", TASK, obs.sel(time=slice("2020-02-15")))
    issues = ["2020-02-19T23:00", "2020-02-24T23:00", "2020-02-25T00:00"]
    forecast, words = said(model, obs.assign(power=obs["power"] * 0 + 99), None, issues, **EXTREMES)
    assert forecast["power_quantiles"].max(["lead", "station", "quantile"])[:2].values.tolist() == [
        100,
        20,
    ]
    assert 100 < forecast["power_quantiles"].max() <= 150
    assert "The capacity is 150 at all stations" in words and "above the capacity of 20" in words
    assert highest(said(model, obs, None, issues[0], capacity=7, **EXTREMES)[0]) == [7] * 3

    def derated(**options):
        nwp = cases.simulated()[1]
        result = wx.backtest(["climatology"], TASK, obs, nwp, folds=1, test_span="14d", **options)
        return result.forecasts["power_quantiles"].sel(issue_time="2020-02-20T01:00").max()

    assert derated() == 20 < min(derated(obs_delay="2h"), derated(live_obs=False))


def test_a_capacity_in_the_list_of_stations_and_in_another_unit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = farm().reset_coords(drop=True).to_dataframe().rename(columns={"power": "power (kW)"})
    table.to_csv("obs.csv")
    writers.write_data(cases.simulated()[1].isel(station=0, drop=True), tmp_path / "nwp.csv")

    def forecast(capacities, *flags):
        rows = "".join(f"{at};{size}\n" for at, size in zip(STATIONS, capacities, strict=True))
        pathlib.Path("sites.csv").write_text(f"Turbine;Rated capacity (MW)\n{rows}")
        if not pathlib.Path("model").exists():
            train = ["--obs=obs.csv", "--stations=sites.csv", "--targets=power", "--out=model"]
            assert main(["train", "--model=climatology", *train]) == 0
        given = ["--model_dir=model", "--obs=obs.csv", "--quantiles=0.999", "--out=f.csv"]
        assert main(["forecast", *given, *flags]) == 0
        return pd.read_csv("f.csv").groupby("station")["q99.9"].max().tolist()

    assert forecast(["0,03", "0,04", "0,05"]) == [30, 40, 50]
    assert forecast(["0,01", "", "0,02"], "--stations=sites.csv") == [10, 40, 20]
    assert forecast([1, 1, 1], "--capacity=simulated_2=5") == [30, 5, 50]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"capacity": "2MW"}, "Give a number above zero"),
        ({"capacity": {"A": -1}}, "Give a number above zero"),
        ({"capacity": {"simulated_7": 1}}, "Unknown station in --capacity"),
        ({"capacity": 1, "targets": ["temperature"]}, "A capacity bounds a plant's output"),
    ],
)
def test_a_capacity_that_cannot_be_meant_is_refused(fields, message, simulated):
    with pytest.raises(wx.InputError, match=message):
        wx.fit("persistence", dataclasses.replace(TASK, **fields), farm().assign(simulated[0]))


@pytest.mark.slow
def test_real_farms_in_a_windier_season_than_training_saw(data_dir):
    data = cases.load_dataset("gefcom2012", data_dir)
    obs, nwp = (own.sel(station=["wp1", "wp2", "wp3"]) for own in (100 * data.obs, data.nwp))
    summer = obs.sel(time=slice("2010-07-01", "2010-10-28"))
    issues = pd.date_range("2010-11-01", "2010-12-29", freq="12h")
    forecast = wx.fit("blend", data.task, summer, nwp).forecast(obs, nwp, issue_time=issues)
    assert (forecast["power_quantiles"] <= obs["power"].sel(time=slice("2010")).max("time")).all()
    assert 80 < forecast["power"].max() <= 100


def test_output_past_a_limit_is_scored_as_a_miss():
    obs = farm()
    task = dataclasses.replace(TASK, capacity=10)
    scores = wx.backtest(["persistence"], task, obs + 11, folds=1).scores
    assert scores.set_index("metric")["value"]["coverage90"] == 0


@pytest.mark.parametrize("name", ["dew_point", "Dew Point 2m"])
def test_the_dew_point_is_never_above_the_temperature(name, simulated):
    air = simulated[0]["temperature"]
    obs = air.to_dataset().assign({name: air - (simulated[0]["humidity"] - 70).clip(0).values / 5})
    model = wx.fit("climatology", wx.Task(["temperature", name], 6, 12), obs)
    asked = wx.Decisions({"temperature": 14, name: 14})
    forecast = model.forecast(
        obs, issue_time=ISSUE, decisions=asked, quantiles=list(np.arange(1, 100) / 100)
    )
    futures = model.scenarios(obs, issue_time=ISSUE, count=500)
    assert (futures[name] <= futures["temperature"]).all()
    assert (futures[name] < futures["temperature"]).mean() > 0.3
    for form in ("{}", "{}_quantiles", "p_{}_above_14"):
        assert (forecast[form.format(name)] <= forecast[form.format("temperature")]).all()


def test_verify_takes_a_model_s_capacities_for_the_stations_that_it_scores():
    obs, task = farm(), dataclasses.replace(TASK, capacity=dict.fromkeys(STATIONS, 100))
    model = wx.fit("persistence", task, obs)
    archive = model.forecast(obs, issue_time=obs["time"][-200::24])
    scored = wx.verify_forecasts(archive, obs.sel(station=STATIONS[:1]), model=model)
    assert scored.run["task"]["capacity"] == {STATIONS[0]: 100}


def test_a_capacity_that_was_reduced_when_training_ended_draws_a_warning():
    obs = farm()
    obs["capacity"] = xr.where(obs["time"] < obs["time"][-3], 100, 0).broadcast_like(obs["power"])
    model = wx.fit("climatology", TASK, obs)
    assert "capacity is taken as 0 at all stations" in said(model, farm(), None)[1]
    assert not said(model, obs, None)[1]


def test_a_capacity_in_a_unit_that_the_target_does_not_have():
    obs = farm()
    in_megawatts = obs.assign(capacity_mw=obs["power"] * 0 + 0.105)
    with pytest.warns(wx.DataWarning, match="beside a capacity of 0.105 mw is taken as kW"):
        model = wx.fit("persistence", TASK, in_megawatts)
    forecast = model.forecast(in_megawatts, issue_time=windiest(obs), **EXTREMES)
    assert highest(forecast) == pytest.approx([105] * 3)
    in_megawatts["power"].attrs["units"] = "kWh"
    with pytest.warns(wx.DataWarning, match="so it is not used"):
        wx.fit("persistence", TASK, in_megawatts)


def test_a_list_of_stations_whose_capacity_is_text_still_gives_its_coordinates(tmp_path):
    (tmp_path / "A.csv").write_text("time,wind_speed\n2020-01-01T00:00Z,3\n")
    (tmp_path / "sites.txt").write_text("station,latitude,longitude,capacity\nA,50,8,2 MW\n")
    with pytest.warns(wx.DataWarning, match="capacity is not used"):
        obs = wx.read_observations(tmp_path / "A.csv", stations=tmp_path / "sites.txt")
    assert obs["latitude"] == 50


@pytest.mark.parametrize("form", ["converted.csv", "converted.nc", "own.nc"])
def test_a_capacity_lasts_through_convert_and_netcdf(form, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    obs = farm()
    obs["power"].attrs["units"] = "kW"
    obs.assign(capacity=("station", [0.03, 0.04, 0.05], {"units": "MW"})).to_netcdf("own.nc")
    if form != "own.nc":
        assert main(["convert", "--obs=own.nc", f"--out={form}"]) == 0
        assert "wind" not in capsys.readouterr().err
    read = wx.read_observations(form)
    forecast = wx.fit("climatology", TASK, read).forecast(read, **EXTREMES)
    assert highest(forecast) == pytest.approx([30, 40, 50])


def test_a_capacity_of_a_misspelt_station_draws_a_warning(tmp_path):
    writers.write_data(farm(), tmp_path / "obs.csv")
    (tmp_path / "sites.csv").write_text(
        "station,capacity\nsimulated_1,5\nsimulated_2,5\nSIMULATED_3,5\n"
    )
    with pytest.warns(wx.DataWarning, match="no capacity for simulated_3, and has one for SIM"):
        wx.read_observations(tmp_path / "obs.csv", stations=tmp_path / "sites.csv")
