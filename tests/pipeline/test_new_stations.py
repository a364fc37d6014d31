"""Forecasts at stations that training never saw."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, TASK, trained
from tests.daily import FIRST, score
from wx_jax.cli.main import main
from wx_jax.io import writers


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
        f"station,yy,xx\nnew,{place['latitude'].item()},{place['longitude'].item()}\n"
    )
    for name in ("blend", "mhstn"):
        trained(name).save(name)
    flags = ["forecast", "--nwp=nwp.csv", "--new_stations", f"--issue_time={ISSUE}", "--out=f.csv"]
    more = ["--stations=sites.csv", "--columns=yy=latitude,xx=longitude"]
    more += ["--report", "--total=wind_speed", "--runways=044"]
    assert main([*flags, "--model_dir=blend", *more]) == 0
    assert f"stations: {obs.sizes['station'] + 1};" in capsys.readouterr().out
    table = pd.read_csv("f.csv").query("variable == 'wind_u'").groupby("station")["mean"].mean()
    assert list(table.index) == ["new", *obs["station"].values]
    assert table["new"] == pytest.approx(table[FIRST], abs=1)
    assert main([*flags, "--model_dir=blend"]) == main([*flags, "--model_dir=mhstn"]) == 2
    errors = capsys.readouterr().err
    assert "new station new has no coordinates" in errors
    assert "mhstn cannot forecast at stations that it was not trained on" in errors
